"""How a detector scores the items that the user has accepted, and later ones like them.

Accepted items become further prototypes, which moves what an item is compared with. The views' covariances and the
calibration still describe the fitted items, so under a new condition normal evidence can be higher or vary more. An
allowance maps such evidence back to the fitted items' level and spread.
"""

from dataclasses import dataclass

import numpy as np

from rfpca_cli.model.items import Floats
from rfpca_cli.screening.neighbours import Neighbours
from rfpca_cli.screening.seen import Seen


@dataclass(frozen=True, eq=False)
class Allowances:
    first_slot: int  # the prototypes from this one on are accepted items
    # (accepted prototypes, columns of evidence): near that prototype, evidence e counts as slope × e + shift.
    slopes: Floats
    shifts: Floats
    # One for each acceptance. Its corrections are the logs of the factors that make the very same items pass.
    known: tuple[Seen, ...] = ()

    def shares(self, neighbours: Neighbours) -> Floats:
        """(n, accepted prototypes): how much of each item's positive weight goes to each."""
        weights = np.maximum(neighbours.matrix(self.first_slot + len(self.slopes)), 0).astype(np.float64)
        shares: Floats = weights[:, self.first_slot :] / weights.sum(axis=1, keepdims=True)
        return shares

    def lowered(self, evidence: Floats, neighbours: Neighbours) -> Floats:
        shares = self.shares(neighbours)
        changes = (shares @ (self.slopes - 1)) * evidence + shares @ self.shifts
        lowered: Floats = evidence + np.minimum(changes, 0)
        return lowered
