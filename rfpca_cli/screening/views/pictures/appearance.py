"""The whole picture as a pretrained network sees it."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Self

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.model.items import PATCHES
from rfpca_cli.screening.calibration.scores import Statistic
from rfpca_cli.screening.features.features import Features
from rfpca_cli.screening.pooling import softened
from rfpca_cli.screening.reference.neighbours import Neighbours
from rfpca_cli.screening.results import Explanation
from rfpca_cli.screening.views.pictures.network import crops, patch_heat
from rfpca_cli.screening.views.protocol import FlaggedItem, ViewFit, ViewFitter, ViewSample, ViewSpec

SENTENCE = "As a whole it looks unlike the normal items. Look for a wrong shape, colour, count or arrangement."


@dataclass(frozen=True)
class WholePicture:
    """The module `patches.appearance` compares the pictures. This view only turns its maps into a statistic."""

    reasons: ClassVar[tuple[str, ...]] = ("appearance",)
    statistics: tuple[Statistic, ...] = (Statistic(),)

    @classmethod
    def plan(cls, spec: ViewSpec) -> Self | None:
        return cls() if spec.pretrained else None

    def measure(self, features: Features) -> Floats:
        maps: Floats = features.extras[PATCHES][:, 1].copy()
        return maps

    def fitter(self, sample: ViewSample) -> ViewFitter:
        return lambda reference: ViewFit(reference.patch_maps[:, 1], lambda: self)

    def compare(self, measured: Floats, neighbours: Neighbours) -> Floats:
        return measured

    def evidence(self, departures: Floats) -> Floats:
        logs: Floats = np.log(np.maximum(departures.mean(axis=(1, 2)), 1e-6))[:, None]
        return logs

    def explain(self, case: FlaggedItem) -> Explanation | None:
        if case.strongest is None:
            return None
        heat = partial(patch_heat, softened(np.maximum(case.departures, 0)), case.features)
        return case.explained("appearance", SENTENCE, heat, as_taken=not crops(case))
