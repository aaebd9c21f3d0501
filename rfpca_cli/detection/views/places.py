"""The main view: the texture, level and colour at each place of a grid, against the same place in similar items."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Self

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.detection.calibration import Statistic
from rfpca_cli.detection.explain.heat import around_peak, covering, widespread
from rfpca_cli.detection.features.extractor import Features
from rfpca_cli.detection.features.pooling import worst
from rfpca_cli.detection.reference import Neighbours, ReferenceSet
from rfpca_cli.detection.results import Explanation
from rfpca_cli.detection.views.protocol import MINOR, FlaggedItem, ViewFit, ViewFitter, ViewSample, ViewSpec
from rfpca_cli.detection.views.sites import SiteView, with_trust

# MERGED screening.views.general.places

SPOT = "A {size} area around row {row}, column {col} differs from the same area in similar items."
UNFAMILIAR = "Much of it is unlike any normal item. Look for a wrong, turned, shifted or widely damaged one."


@dataclass(frozen=True)
class Places(SiteView):
    """Its statistics are the worst places, and their contrast with the median place."""

    reasons: ClassVar[tuple[str, ...]] = ("spot", "unfamiliar")
    # The settings that make the evidence are checked by `quality photos` and `quality detection`.
    statistics: tuple[Statistic, ...] = (Statistic(), Statistic(MINOR))
    # In a picture, this share of what all places have in common is taken off each, so that it does not count once for
    # every place. Unrelated sensors have nothing in common.
    common_share: float = 0.5
    worst_share: float = 0.03
    speck_share: float = 0.015
    speck_contrast: float = 0.7  # the power of the median place that the worst ones are divided by
    # An item is a `spot` if `spot_area` of its places hold over `spot_share` of all that it departs beyond the usual.
    # Checked by the reasons in tests/screening/test_detector.py.
    spot_area: float = 0.1
    spot_share: float = 0.48
    # A large black area departs mostly along its edge, and would pass that test. So an item is not a `spot` if a share
    # `wide_area` of its cells lie over `wide_level` deviations from the mean. Checked by `quality robustness`.
    wide_area: float = 0.25
    wide_level: float = 5.0

    @classmethod
    def plan(cls, spec: ViewSpec) -> Self:
        return cls() if spec.pictures else cls(common_share=0.0)

    def measure(self, features: Features) -> Floats:
        # Repeated, because NumPy broadcasts slowly along so short an axis as the features'.
        common = np.repeat(np.float32(self.common_share) * features.whole, features.places.shape[1], axis=1)
        return with_trust(np.subtract(features.places, common, out=common), features.place_trust)

    def fitter(self, sample: ViewSample) -> ViewFitter:
        fitter, trust = super().fitter(sample), sample.measured[..., -1].copy()

        def fit(reference: ReferenceSet) -> ViewFit:
            found = fitter(reference)
            return ViewFit(np.stack([found.departures, trust], 1), found.view, np.stack([found.as_scored, trust], 1))

        return fit

    def compare(self, measured: Floats, neighbours: Neighbours) -> Floats:
        """(n, 2, places): each place's departure, and its trust."""
        return np.stack([super().compare(measured, neighbours), measured[..., -1]], axis=1)

    def evidence(self, departures: Floats) -> Floats:
        found, trust = departures.swapaxes(0, 1)
        speck = worst(found, self.speck_share) / (trusted_median(found, trust) + 1) ** self.speck_contrast
        roots: Floats = np.cbrt(np.stack([worst(found, self.worst_share), speck], axis=1) + 1e-6)
        return roots

    def explain(self, case: FlaggedItem) -> Explanation:
        features, departures = case.features, case.departures[0]
        grid = departures.reshape(min(features.extractor.grid, features.rows), -1)
        excess = np.sort(np.maximum(departures - len(self.sites.spread), 0))  # one for each feature is usual
        concentrated = excess[-max(round(self.spot_area * len(excess)), 1) :].sum() > self.spot_share * excess.sum()
        cover = partial(covering, grid, len(self.sites.spread), features)
        if concentrated and np.mean(np.abs(features.level) > self.wide_level) < self.wide_area:
            return case.explained("spot", SPOT, partial(around_peak, grid, features), cover)
        return case.explained("unfamiliar", UNFAMILIAR, partial(widespread, grid, features))


def trusted_median(departures: Floats, trust: Floats) -> Floats:
    """(n,). A place with little trust has a faded departure, which would drag a plain median down."""
    if trust.min() == 1:
        return np.sort(departures, axis=1)[:, departures.shape[1] // 2]
    order = np.argsort(departures, axis=1)
    weights = np.take_along_axis(np.square(trust) + np.float32(1e-12), order, axis=1).cumsum(axis=1)
    middle = (weights <= weights[:, -1:] / 2).sum(axis=1)
    median: Floats = np.take_along_axis(departures, order, axis=1)[np.arange(len(order)), middle]
    return median


# MERGED screening.views.general.whole
# The item as a whole: its places' features, averaged.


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
