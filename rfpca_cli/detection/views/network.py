"""The views through a pretrained network. The package `patches` makes the maps that they summarise."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.detection.calibration import Statistic
from rfpca_cli.detection.features.extractor import Features
from rfpca_cli.detection.features.pooling import softened, spread_out, worst
from rfpca_cli.detection.reference import Neighbours
from rfpca_cli.detection.results import Explanation
from rfpca_cli.detection.views.protocol import FlaggedItem, ViewFit, ViewFitter, ViewSample, ViewSpec
from rfpca_cli.matrix_t.items import PATCHES

SPOT = "The surface around row {row}, column {col} is unlike any in the normal items."
UNFAMILIAR = "Much of it is unlike any normal item. Look for a wrong or widely damaged one."
APPEARANCE = "As a whole it looks unlike the normal items. Look for a wrong shape, colour, count or arrangement."


@dataclass(frozen=True)
class Network:
    """Judges each patch of a picture against the most similar patches anywhere in the normal pictures."""

    reasons: ClassVar[tuple[str, ...]] = ("spot", "unfamiliar")
    statistics: tuple[Statistic, ...] = (Statistic(),)
    # These are checked by `pretrained photos`. Softening favours a fault that adjacent patches agree on.
    worst_share: float = 0.003
    softening: float = 0.5
    power: float = 2.0  # of the worst patches' mean
    # An item is `unfamiliar` if its median patch is beyond a normal picture's worst, and this share of its own worst.
    evenness: float = 0.4
    clear_score: float = 3.5  # from this score on, it gives the reason even if another statistic is stronger

    @classmethod
    def plan(cls, spec: ViewSpec) -> Self | None:
        return cls() if spec.pretrained else None

    def measure(self, features: Features) -> Floats:
        return self._softened(features.extras[PATCHES][:, 0])

    def _softened(self, maps: Floats) -> Floats:
        return np.array([(1 - self.softening) * each + self.softening * softened(each) for each in maps])

    def fitter(self, sample: ViewSample) -> ViewFitter:
        return lambda reference: ViewFit(self._softened(reference.patch_maps[:, 0]), lambda: self)

    def compare(self, measured: Floats, neighbours: Neighbours) -> Floats:
        return measured

    def evidence(self, departures: Floats) -> Floats:
        return worst(departures.reshape(len(departures), -1), self.worst_share)[:, None] ** self.power

    def explain(self, case: FlaggedItem) -> Explanation | None:
        # A small flaw also moves the whole picture's mean, and is better named by its place.
        if case.strongest is None and case.scores[0] < self.clear_score:
            return None
        if np.median(case.departures) > max(1, self.evenness * case.departures.max()):
            return _explained(case, "unfamiliar", UNFAMILIAR, case.departures)
        return _explained(case, "spot", SPOT, case.departures)


@dataclass(frozen=True)
class WholePicture:
    """Judges the picture as a whole, by the mean of its appearance map."""

    reasons: ClassVar[tuple[str, ...]] = ("appearance",)
    statistics: tuple[Statistic, ...] = (Statistic(),)

    @classmethod
    def plan(cls, spec: ViewSpec) -> Self | None:
        return cls() if spec.pretrained else None

    def measure(self, features: Features) -> Floats:
        return features.extras[PATCHES][:, 1].copy()

    def fitter(self, sample: ViewSample) -> ViewFitter:
        return lambda reference: ViewFit(reference.patch_maps[:, 1], lambda: self)

    def compare(self, measured: Floats, neighbours: Neighbours) -> Floats:
        return measured

    def evidence(self, departures: Floats) -> Floats:
        return np.log(np.maximum(departures.mean(axis=(1, 2)), 1e-6))[:, None]

    def explain(self, case: FlaggedItem) -> Explanation | None:
        if case.strongest is None:
            return None
        return _explained(case, "appearance", APPEARANCE, softened(np.maximum(case.departures, 0)))


def _explained(case: FlaggedItem, reason: str, sentence: str, patches: Floats) -> Explanation:
    """An explanation that lights the patches above the median one."""

    def heat() -> Floats:
        above = np.maximum(patches - np.median(patches), 0) + np.float32(1e-9) * patches
        return spread_out(np.square(above), case.features.shape)

    # The network sees the picture as it was taken, unless that is cropped.
    is_cropped = case.normaliser is not None and "crop" in case.normaliser.steps
    return case.explained(reason, sentence, heat, as_taken=not is_cropped)
