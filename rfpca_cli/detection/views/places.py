"""The views that judge an item area by area: by the places of a grid, or by a pretrained network's patches.

The package `patches` makes the network's maps.
"""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Self

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.detection.calibration import Statistic
from rfpca_cli.detection.explain.heat import covering, spot_heat, widespread
from rfpca_cli.detection.features.extractor import Features
from rfpca_cli.detection.features.pooling import pooled, softened, spread_out, worst
from rfpca_cli.detection.normalise.warping import Frame, inverted
from rfpca_cli.detection.reference import Neighbours, ReferenceSet
from rfpca_cli.detection.results import Explanation
from rfpca_cli.detection.views.protocol import MINOR, FlaggedItem, ViewFit, ViewFitter, ViewSample, ViewSpec
from rfpca_cli.detection.views.sites import SiteView, with_trust
from rfpca_cli.matrix_t.items import PATCHES

SPOT = "A {size} area around row {row}, column {col} differs from the same area in similar items."
UNFAMILIAR = "Much of it is unlike any normal item. Look for a wrong, turned, shifted or widely damaged one."
IN_BACKGROUND = "Something in the background, around row {row}, column {col}, is not in similar items."
BACKGROUND_WORST_SHARE = 0.01
BACKGROUND_DETAIL_FLOOR = 0.1  # added before the log is taken, so that a flat background has a finite one

ODD_PATCH = "The surface around row {row}, column {col} is unlike any in the normal items."
ODD_PATCHES = "Much of it is unlike any normal item. Look for a wrong or widely damaged one."
APPEARANCE = "As a whole it looks unlike the normal items. Look for a wrong shape, colour, count or arrangement."


@dataclass(frozen=True)
class Places(SiteView):
    """The main view, of the texture, level and colour at each place.

    Its statistics are the worst places, and their contrast with the median place.
    """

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
    # Checked by the reasons in tests/detection/test_detector.py.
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
        fit_sites = super().fitter(sample)
        trust = sample.measured[..., -1].copy()

        def fit(reference: ReferenceSet) -> ViewFit:
            found = fit_sites(reference)
            held_out, in_sample = (np.stack([each, trust], axis=1) for each in (found.departures, found.as_scored))
            return ViewFit(held_out, found.view, in_sample)

        return fit

    def compare(self, measured: Floats, neighbours: Neighbours) -> Floats:
        """(n, 2, places): each place's departure, and its trust."""
        return np.stack([super().compare(measured, neighbours), measured[..., -1]], axis=1)

    def evidence(self, departures: Floats) -> Floats:
        found, trust = departures.swapaxes(0, 1)
        speck = worst(found, self.speck_share) / (trusted_median(found, trust) + 1) ** self.speck_contrast
        return np.cbrt(np.stack([worst(found, self.worst_share), speck], axis=1) + 1e-6)

    def explain(self, case: FlaggedItem) -> Explanation:
        features = case.features
        departures, _ = case.departures
        places = departures.reshape(features.grid_shape)
        usual = len(self.sites.spread)  # a normal place departs by 1 for each feature
        excess = np.sort(np.maximum(departures - usual, 0))
        few = max(round(self.spot_area * len(excess)), 1)
        is_concentrated = excess[-few:].sum() > self.spot_share * excess.sum()
        if is_concentrated and np.mean(np.abs(features.level) > self.wide_level) < self.wide_area:
            cover = partial(covering, places, usual, features)
            return case.explained("spot", SPOT, partial(spot_heat, places, features), cover)
        return case.explained("unfamiliar", UNFAMILIAR, partial(widespread, places, features.shape))


@dataclass(frozen=True)
class Whole(SiteView):
    """The item as a whole: one site, whose features are the mean of the places'."""

    reasons: ClassVar[tuple[str, ...]] = ()
    statistics: tuple[Statistic, ...] = (Statistic(MINOR),)  # checked by the faces in `quality detection`
    border: int = 3  # in places; checked by the shifted camera in `quality conditions`

    @classmethod
    def plan(cls, spec: ViewSpec) -> Self:
        return cls()

    def measure(self, features: Features) -> Floats:
        # A mean over other places than usual is another measure, so the item is trusted only as far as its worst place.
        trust = features.relative_place_trust.reshape(features.count, *features.grid_shape)
        if features.poses is None:
            return with_trust(features.whole, np.sqrt(trust.min(axis=(1, 2)))[:, None])
        # Every aligned picture lacks some of its border, so there the places count only by their mean.
        inner = trust[:, self.border : -self.border, self.border : -self.border]
        overall = np.sqrt(inner.min(axis=(1, 2))) * trust.mean(axis=(1, 2))
        return with_trust(features.whole, overall[:, None])

    def evidence(self, departures: Floats) -> Floats:
        return np.cbrt(departures + 1)

    def explain(self, case: FlaggedItem) -> None:
        """Leaves every item to `Places`, since it has no map of its own."""


@dataclass(frozen=True, kw_only=True)
class Background(SiteView):
    """What lies outside the box that a picture was cropped to, such as a second part or a stray object.

    Its sites are the places of the picture as it was taken. Those near the box are not trusted.
    """

    reasons: ClassVar[tuple[str, ...]] = ("spot",)
    taken: Frame
    box: Frame
    # Dust on the background matters less than a flaw on the part. Checked by `quality robustness`.
    statistics: tuple[Statistic, ...] = (Statistic(MINOR, resolution=0.3),)

    @classmethod
    def plan(cls, spec: ViewSpec) -> Self | None:
        alignment = spec.alignment
        return cls(taken=alignment.taken, box=alignment.frame) if alignment and alignment.cropped else None

    def measure(self, features: Features) -> Floats:
        picture = None if features.normalised is None else features.normalised.uncropped
        assert picture is not None
        assert features.poses is not None
        grid = features.extractor.grid
        detail = np.abs(np.diff(picture, axis=1))[:, :, 1:] + np.abs(np.diff(picture, axis=2))[:, 1:]
        own = np.stack([pooled(picture, grid), np.log(pooled(detail, grid) + BACKGROUND_DETAIL_FLOOR)], axis=-1)
        # How much of each place the box covers is worked out on a grid four times as fine.
        frame = Frame(self.taken.extent, (4 * own.shape[1], 4 * own.shape[2]))
        down, across = frame.placed(inverted(features.poses))
        depth = np.minimum(self.box.extent[0] / 2 - np.abs(down), self.box.extent[1] / 2 - np.abs(across))
        covered = np.clip(depth / np.float32(frame.spacing.max()) + 0.5, 0, 1)
        trust = np.maximum(1 - pooled(covered, grid), 0) ** 4
        return with_trust(own.reshape(features.count, -1, 2), trust.reshape(features.count, -1))

    def evidence(self, departures: Floats) -> Floats:
        return np.cbrt(worst(departures, BACKGROUND_WORST_SHARE))[:, None]

    def explain(self, case: FlaggedItem) -> Explanation | None:
        if case.strongest is None:
            return None
        places = case.departures.reshape(min(case.features.extractor.grid, self.taken.shape[0]), -1)
        return case.explained("spot", IN_BACKGROUND, partial(spread_out, places, self.taken.shape), as_taken=True)


def trusted_median(departures: Floats, trust: Floats) -> Floats:
    """(n,): the median place, weighted by trust. An untrusted place's faded departure would drag a plain one down."""
    if trust.min() == 1:
        return np.sort(departures, axis=1)[:, departures.shape[1] // 2]
    order = np.argsort(departures, axis=1)
    weights = np.take_along_axis(np.square(trust) + np.float32(1e-12), order, axis=1).cumsum(axis=1)
    middle = (weights <= weights[:, -1:] / 2).sum(axis=1)
    ordered = np.take_along_axis(departures, order, axis=1)
    return ordered[np.arange(len(ordered)), middle]


@dataclass(frozen=True)
class _NetworkView:
    statistics: tuple[Statistic, ...] = (Statistic(),)

    @classmethod
    def plan(cls, spec: ViewSpec) -> Self | None:
        return cls() if spec.pretrained else None

    def compare(self, measured: Floats, neighbours: Neighbours) -> Floats:
        return measured


@dataclass(frozen=True)
class Network(_NetworkView):
    """Judges each patch of a picture against the most similar patches anywhere in the normal pictures."""

    reasons: ClassVar[tuple[str, ...]] = ("spot", "unfamiliar")
    # These are checked by `pretrained photos`. Softening favours a fault that adjacent patches agree on.
    worst_share: float = 0.003
    softening: float = 0.5
    power: float = 2.0  # of the worst patches' mean
    # An item is `unfamiliar` if its median patch is beyond a normal picture's worst, and this share of its own worst.
    evenness: float = 0.4
    clear_score: float = 3.5  # from this score on, it gives the reason even if another statistic is stronger

    def measure(self, features: Features) -> Floats:
        return self._softened(features.extras[PATCHES][:, 0])

    def _softened(self, maps: Floats) -> Floats:
        return np.array([(1 - self.softening) * each + self.softening * softened(each) for each in maps])

    def fitter(self, sample: ViewSample) -> ViewFitter:
        return lambda reference: ViewFit(self._softened(reference.patch_maps[:, 0]), lambda: self)

    def evidence(self, departures: Floats) -> Floats:
        return worst(departures.reshape(len(departures), -1), self.worst_share)[:, None] ** self.power

    def explain(self, case: FlaggedItem) -> Explanation | None:
        # A small flaw also moves the whole picture's mean, and is better named by its place.
        if case.strongest is None and case.scores[0] < self.clear_score:
            return None
        if np.median(case.departures) > max(1, self.evenness * case.departures.max()):
            return _explained(case, "unfamiliar", ODD_PATCHES, case.departures)
        return _explained(case, "spot", ODD_PATCH, case.departures)


@dataclass(frozen=True)
class WholePicture(_NetworkView):
    """Judges the picture as a whole, by the mean of its appearance map."""

    reasons: ClassVar[tuple[str, ...]] = ("appearance",)

    def measure(self, features: Features) -> Floats:
        return features.extras[PATCHES][:, 1].copy()

    def fitter(self, sample: ViewSample) -> ViewFitter:
        return lambda reference: ViewFit(reference.patch_maps[:, 1], lambda: self)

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
