"""A view of format 2: single cells that stand out from those around them, such as hot pixels."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.screening.calibration.scores import Statistic
from rfpca_cli.screening.features.features import Features
from rfpca_cli.screening.pooling import spread_out, windows
from rfpca_cli.screening.reference.neighbours import Neighbours
from rfpca_cli.screening.results import Explanation
from rfpca_cli.screening.views.protocol import FlaggedItem

SENTENCE = "A speck or a fine line stands out from the pixels around it, most of all at row {row}, column {col}."


@dataclass(frozen=True)
class Specks:
    """It measures the largest ratio of a cell's whitened energy to that of its surroundings.

    Only models of format 2 have it. The other views find the same faults.
    """

    reasons: ClassVar[tuple[str, ...]] = ("spot",)
    statistics: tuple[Statistic, ...]
    grid: int  # the surroundings are one of this many windows along each side
    clear_score: float  # from this score on, it gives the reason even if another statistic is stronger

    def measure(self, features: Features) -> Floats:
        highest: Floats = self._contrasts(features).reshape(features.count, -1).max(axis=1, keepdims=True)
        return highest

    def _contrasts(self, features: Features) -> Floats:
        energy = np.square(features.whitened.white, dtype=np.float32)
        around = windows(features.rows, self.grid) @ energy @ windows(features.cols, self.grid).T
        # Half of it is the whole picture's, so that a blank area is not held to nothing.
        around = (around + around.mean(axis=(1, 2), keepdims=True)) / 2 + np.float32(1e-3)
        contrasts: Floats = energy * spread_out(1 / around, (features.rows, features.cols))
        return contrasts

    def compare(self, measured: Floats, neighbours: Neighbours) -> Floats:
        return measured

    def evidence(self, departures: Floats) -> Floats:
        return np.cbrt(departures)

    def explain(self, case: FlaggedItem) -> Explanation | None:
        if case.strongest is None and case.scores[0] < self.clear_score:
            return None
        return case.explained("spot", SENTENCE, lambda: self._contrasts(case.features)[0])
