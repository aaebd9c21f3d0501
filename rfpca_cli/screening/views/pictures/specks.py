"""Single cells that stand out from those around them, such as hot pixels."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from rfpca_cli.model.items import Floats
from rfpca_cli.screening.calibration.scores import Statistic
from rfpca_cli.screening.features.features import Features
from rfpca_cli.screening.features.texture import ENERGY
from rfpca_cli.screening.pooling import spread_out, windows
from rfpca_cli.screening.reference.neighbours import Neighbours
from rfpca_cli.screening.results import Explanation
from rfpca_cli.screening.views.protocol import FlaggedItem, Sample, ViewFit, ViewFitter, ViewSpec

SENTENCE = "A speck or a fine line stands out from the pixels around it, most of all at row {row}, column {col}."
MIN_SIDE = 32  # in a smaller picture, a place holds too few cells to compare one with


@dataclass(frozen=True)
class Specks:
    """It measures the largest ratio of a cell's whitened energy to that of its surroundings.

    Its settings are checked by the hot pixels in `quality detection` and `quality robustness`.
    """

    reasons: ClassVar[tuple[str, ...]] = ("spot",)
    statistics: tuple[Statistic, ...] = (Statistic(-1.5),)
    grid: int = 8  # the surroundings are one of this many windows along each side
    clear_score: float = 2.5  # from this score on, it gives the reason even if another statistic is stronger

    @classmethod
    def plan(cls, spec: ViewSpec) -> Self | None:
        return cls() if spec.pictures and min(spec.shape) >= MIN_SIDE else None

    def measure(self, features: Features) -> Floats:
        highest: Floats = self._contrasts(features).reshape(features.count, -1).max(axis=1, keepdims=True)
        return highest

    def _contrasts(self, features: Features) -> Floats:
        energy = features.maps[ENERGY]
        around = windows(features.rows, self.grid) @ energy @ windows(features.cols, self.grid).T
        # Half of it is the whole picture's, so that a blank area is not held to nothing.
        around = (around + around.mean(axis=(1, 2), keepdims=True)) / 2 + np.float32(1e-3)
        contrasts: Floats = energy * spread_out(1 / around, (features.rows, features.cols))
        return contrasts

    def fitter(self, sample: Sample) -> ViewFitter:
        return lambda reference: ViewFit(sample.measured, lambda: self)

    def compare(self, measured: Floats, neighbours: Neighbours) -> Floats:
        return measured

    def evidence(self, departures: Floats) -> Floats:
        return np.cbrt(departures)

    def explain(self, case: FlaggedItem) -> Explanation | None:
        if case.strongest is None and case.scores[0] < self.clear_score:
            return None
        return case.explained("spot", SENTENCE, lambda: self._contrasts(case.features)[0])
