"""The detector: a model, its filter bank, a reference and a calibration, joined to judge blocks of items."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from rfpca_cli.arrays import Floats, Ints
from rfpca_cli.compat.version1.filters import FilterBank
from rfpca_cli.compat.version1.heat import heat_map
from rfpca_cli.compat.version1.reference import Reference
from rfpca_cli.compat.version1.views import SENTENCES, Calibration, Reason, evidence
from rfpca_cli.compat.version1.wild_lines import settle_reasons
from rfpca_cli.model.distribution import MatrixT, expected_weights
from rfpca_cli.model.fingerprints import Fingerprints, fingerprints
from rfpca_cli.model.items import CACHE_CELLS, Block
from rfpca_cli.model.whitening import Whitener
from rfpca_cli.screening.results import Explanation, Predictions, Stored


@dataclass(frozen=True)
class Seen:
    """The calibration sample's evidence, taken while each item was held out.

    An item that helped to make the model looks too typical under it. So it is recognised by its fingerprint, and gets
    the verdict that it would have had as a new item.
    """

    prints: Fingerprints  # ascending
    evidence: Floats
    slots: Ints  # its place among the prototypes, or -1

    def find(self, block: Block) -> Ints:
        """Each item's position here, or -1."""
        prints = fingerprints(block)
        at = np.minimum(np.searchsorted(self.prints, prints), len(self.prints) - 1)
        return np.where(self.prints[at] == prints, at, -1)


@dataclass(frozen=True)
class Detector:
    format_version: ClassVar[int] = 1
    copy_model: ClassVar[None] = None
    normal_spectra: ClassVar[None] = None
    adaptable: ClassVar[bool] = False
    # Format 1 has none of these.
    normalisation: ClassVar[None] = None
    network: ClassVar[None] = None
    image_statistics: ClassVar[None] = None
    usual_length: ClassVar[None] = None
    model: MatrixT
    filters: FilterBank
    reference: Reference
    calibration: Calibration
    seen: Seen
    stored: Stored  # as it was read, so that it can be saved again

    @property
    def calibrated_on(self) -> int:
        return self.calibration.count

    def check(self, item: Block) -> None:
        self.predict(item).check()

    @cached_property
    def whitener(self) -> Whitener:
        return Whitener(self.model)

    def predict(self, block: Block) -> Predictions:
        weights, measured = [], []
        for chunk in block.chunks(CACHE_CELLS):
            whitened = self.whitener(chunk)
            weights.append(expected_weights(whitened.distances, self.model.df, whitened.observed))
            measured.append(self.filters(whitened))
        log_distances, shares, features = self.filters.split(np.concatenate(measured))
        at = self.seen.find(block)
        departures = self.reference.departures(features, shares, np.where(at >= 0, self.seen.slots[at], -1))
        found = evidence(self.filters.groups, log_distances, departures)
        found[at >= 0] = self.seen.evidence[at[at >= 0]]
        reasons = self.calibration.reasons(found)

        def explain(at: int, reason: Reason | None = None) -> Explanation:
            whitened = self.whitener(block.item(at))
            if reason is None:
                reason = Reason(settle_reasons(self.model, whitened.white, reasons[at : at + 1])[0])
            heat = partial(heat_map, self.model, self.filters, whitened, reason, departures[at])
            return Explanation(reason.word, SENTENCES[reason], heat)

        scores = self.calibration.scores(found)
        return Predictions(np.concatenate(weights), scores, explain, partial(explain, reason=Reason.EXTREME), at >= 0)
