"""What a detector keeps of the items that the user has accepted, beside the prototypes that they became."""

from dataclasses import dataclass, replace

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.detection.in_sample import InSampleCorrection
from rfpca_cli.detection.reference import Neighbours
from rfpca_cli.detection.views.ensemble import Measures
from rfpca_cli.matrix_t.items import Block


@dataclass(frozen=True, eq=False)
class Recalibration:
    """The sensors' new gains and offsets. Calling it takes them out of some items."""

    gains: Floats
    offsets: Floats

    def __call__(self, block: Block) -> Block:
        return replace(block, values=block.values / self.gains - self.offsets)


@dataclass(frozen=True, eq=False)
class Change:
    """How a new condition differs from similar fitted items: perhaps in its cells, and then in its measures."""

    cells: Recalibration | None  # applied before an item is measured
    places: Floats
    by_view: tuple[Floats, ...]

    def undone(self, measures: Measures) -> Measures:
        by_view: list[Floats] = [own - change for own, change in zip(measures.by_view, self.by_view, strict=True)]
        return replace(measures, places=measures.places - self.places, by_view=by_view)


@dataclass(frozen=True, eq=False)
class Adaptation:
    """The corrections that let a detector pass the accepted items and their like.

    The views' covariances and the calibration describe the fitted items, so under a new condition normal evidence
    can be higher, or vary more. The slopes and shifts map it back to the fitted items' level and spread.
    """

    first_slot: int  # the prototypes from this one on are accepted items
    # (accepted prototypes, columns of evidence): near that prototype, evidence e counts as slope × e + shift.
    slopes: Floats
    shifts: Floats
    # An item is also scored with each of these undone, and gets the lowest of its scores.
    changes: tuple[Change, ...] = ()
    # One for each acceptance. Its corrections are the logs of the factors that make the very same items pass.
    known: tuple[InSampleCorrection, ...] = ()

    def lowered(self, evidence: Floats, neighbours: Neighbours) -> Floats:
        """The evidence, corrected by each accepted prototype in proportion to its weight. It is never raised."""
        weights = np.maximum(neighbours.matrix(self.first_slot + len(self.slopes)), 0).astype(np.float64)
        shares = weights[:, self.first_slot :] / weights.sum(axis=1, keepdims=True)
        correction = (shares @ (self.slopes - 1)) * evidence + shares @ self.shifts
        return evidence + np.minimum(correction, 0)
