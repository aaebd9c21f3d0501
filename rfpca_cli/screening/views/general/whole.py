"""The item as a whole: its places' features, averaged."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.screening.calibration.scores import Statistic
from rfpca_cli.screening.features.features import Features
from rfpca_cli.screening.views.protocol import MINOR, FlaggedItem, ViewSpec
from rfpca_cli.screening.views.sites import SiteView, with_trust


@dataclass(frozen=True)
class Whole(SiteView):
    reasons: ClassVar[tuple[str, ...]] = ()
    statistics: tuple[Statistic, ...] = (Statistic(MINOR),)  # checked by the faces in `quality detection`
    border: int = 3  # in places; checked by the shifted camera in `quality conditions`

    @classmethod
    def plan(cls, spec: ViewSpec) -> Self:
        return cls()

    def measure(self, features: Features) -> Floats:
        # A mean over other places than usual is another measure, so the item is trusted only as far as its worst place.
        trust = features.relative_place_trust.reshape(features.count, min(features.extractor.grid, features.rows), -1)
        if features.poses is None:
            return with_trust(features.whole, np.sqrt(trust.min(axis=(1, 2)))[:, None])
        # Every aligned picture lacks some of its border, so there the places count only by their mean.
        inner = trust[:, self.border : -self.border, self.border : -self.border]
        return with_trust(features.whole, (np.sqrt(inner.min(axis=(1, 2))) * trust.mean(axis=(1, 2)))[:, None])

    def evidence(self, departures: Floats) -> Floats:
        return np.cbrt(departures + 1)

    def explain(self, case: FlaggedItem) -> None:
        """It has no map, so the view of the places explains for it."""
