"""Each band of each sensor's spectrum, against the same band in similar items. It finds a faint tone."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.screening.calibration.scores import Statistic
from rfpca_cli.screening.features.features import Features
from rfpca_cli.screening.views.protocol import FlaggedItem, ViewSpec
from rfpca_cli.screening.views.sites import SiteView, with_trust


@dataclass(frozen=True)
class Bands(SiteView):
    reasons: ClassVar[tuple[str, ...]] = ("spectrum",)
    statistics: tuple[Statistic, ...] = (Statistic(),)
    spectra: int = 0  # the last so many columns

    @classmethod
    def plan(cls, spec: ViewSpec) -> Self | None:
        return cls(spectra=spec.spectra) if spec.spectra else None

    def measure(self, features: Features) -> Floats:
        whitened, own = features.whitened, np.s_[..., -self.spectra :]
        levels = (whitened.residuals[own] + features.extractor.model.mean[own]).reshape(features.count, -1)
        read = np.ones_like(levels) if features.holes is None else 1.0 - features.holes[own].reshape(levels.shape)
        return with_trust(levels[..., None], read)

    def evidence(self, departures: Floats) -> Floats:
        roots: Floats = np.cbrt(departures.max(axis=1, keepdims=True))
        return roots

    def explain(self, case: FlaggedItem) -> None:
        """The detector gives this reason, to any item whose spectra depart more than its curves."""
