"""The views of an item's overall condition: its distance δ, and a picture's light and pose.

δ is high for a noisy or wild item, and low for a blank or blurred one. The light and the pose are held to the normal
items' range, plus a tolerance.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar, Self

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.detection.calibration import Statistic
from rfpca_cli.detection.explain.heat import SOFTENINGS, distance_heat, missing_detail
from rfpca_cli.detection.features.extractor import Features
from rfpca_cli.detection.features.pooling import softened
from rfpca_cli.detection.features.texture import ENERGY, GRAIN
from rfpca_cli.detection.reference import Neighbours, ReferenceSet, appended, padded
from rfpca_cli.detection.results import Explanation
from rfpca_cli.detection.views.protocol import MINOR, FlaggedItem, ViewFit, ViewFitter, ViewSample, ViewSpec
from rfpca_cli.matrix_t.fitting.start import median_and_mad
from rfpca_cli.matrix_t.whitening import log_distances
from rfpca_cli.options import DEFAULT_THRESHOLD

FAR, NEAR = range(2)  # the statistics
CLEAR_SCORE = 2.0  # above this, either gives the reason even if another statistic is stronger
GRAIN_DEVIATIONS = 3.5
BLUR_CORRELATION = 0.5  # the defects of `quality photos` stay under it
TRUST_POWER = 0.25  # δ fades with an item's gaps, but far more slowly than a place does
EXTREME = (
    "Its values lie much further from normal than usual, most of all at row {row}, column {col}. "
    "Look for noise, or a wrong level or scale."
)
TOO_SMOOTH = "It has much less detail than normal. Look for a blank, blurred, dark or frozen item."

# In a mixed folder, the range starts as the shortest one that leaves out no more items than the view allows. It then
# runs on to the first gap that is wider than the tolerance, and than this share of the starting range.
# Checked by `quality robustness` and `false_alarms`.
WIDE_GAP = 0.5
# A small sample's range is shorter than the true one, by a share of about SHORTFALL / items. Each end is moved out by
# that share of the range. A small sample also has wide gaps by chance, so GAP_SHORTFALLS times that share is added to
# WIDE_GAP. Checked by `false_alarms`.
SHORTFALL = 8.0
GAP_SHORTFALLS = 8
MOST_ODD_GAINS = 0.4  # of a mixed folder, as when a lamp fails for part of a night; checked by `quality robustness`
# If more of a mixed folder lies apart than this, the part has no usual position. Checked by the silhouettes in
# `false_alarms`.
MOST_ODD_POSES = 0.1
LEAST_GAIN = 1e-3  # so that a black picture's gain has a log
ANGLE = 2  # the last of a pose's three numbers

LIGHTING = "It is {percent:.0f}% {way} overall than the usual picture. Look at the lamp, the exposure and the lens."
SHIFTED = "It lies well outside the positions of the normal items. Look for a misplaced part or a moved camera."
TURNED = "It is turned well beyond the angles of the normal items. Look for a misplaced part or a turned camera."


@dataclass(frozen=True)
class Distance:
    """Compares log δ with that of the normal items.

    A high δ shows noise in an item with so many gaps that no place is trusted. A low one only names the reason.
    """

    reasons: ClassVar[tuple[str, ...]] = ("extreme", "too-smooth")
    # Too far, and too near. The second is coarse, so that no local fault is called too smooth by chance.
    statistics: tuple[Statistic, ...] = (Statistic(2 * MINOR, resolution=0.001), Statistic(None, resolution=0.05))
    # An item is `extreme` only if three quarters of its places have gained this share of what log δ has. Otherwise the
    # fault is in a part of it. Checked by the reasons in tests/detection/test_detector.py.
    evenness: float = 0.5
    # An item is also `too-smooth` if its median place has lost this much of its log grain. It is raised to
    # GRAIN_DEVIATIONS where the normal items vary more.
    lost_grain: float = 0.5
    centres: Floats = field(default_factory=lambda: np.zeros(3))
    # (prototypes, 3): how far each accepted item lay from `centres`, and 0 for the fitted ones. Empty if none is.
    offsets: Floats = field(default_factory=lambda: np.empty((0, 3), np.float32))

    @classmethod
    def plan(cls, spec: ViewSpec) -> Self:
        return cls()

    def measure(self, features: Features) -> Floats:
        # Cells differ in how much of δ they usually hold, so δ says less when some are filled in.
        trust = features.trust(lambda loss: loss.mean(axis=(1, 2))[:, None], relative=True)
        count = features.places.shape[1]
        quiet = np.sort(features.places[..., ENERGY])[:, count // 4]
        grain = np.sort(features.places[..., GRAIN])[:, count // 2]
        return np.column_stack([log_distances(features.whitened), quiet, grain, trust[:, 0] ** TRUST_POWER])

    def fitter(self, sample: ViewSample) -> ViewFitter:
        usual = sample.measured[sample.inliers]
        _, grain_spread = median_and_mad(usual[:, 2])
        lost_grain = max(self.lost_grain, GRAIN_DEVIATIONS * grain_spread)
        view = replace(self, lost_grain=lost_grain, centres=np.median(usual[:, :3], axis=0))
        return partial(ViewFit.of, view, sample)

    def with_prototypes(self, measured: Floats, first_slot: int) -> Self:
        offsets = appended(padded(self.offsets, first_slot), first_slot, measured[:, :3] - self.centres)
        return replace(self, offsets=offsets)

    def deviations(self, measured: Floats, neighbours: Neighbours) -> Floats:
        return np.pad(self.compare(measured, neighbours), ((0, 0), (0, 1)))

    def compare(self, measured: Floats, neighbours: Neighbours) -> Floats:
        """How far above normal three logs are: of δ, of a quiet place's energy, and of the median place's grain."""
        centres = self.centres + neighbours.blend(self.offsets) if len(self.offsets) else self.centres
        logs, trust = np.split(measured, [3], axis=1)
        return (logs - centres) * trust

    def evidence(self, departures: Floats) -> Floats:
        return departures[:, :1] * np.array([1, -1])

    def explain(self, case: FlaggedItem) -> Explanation | None:
        features = case.features
        overall, quiet, grain = case.departures
        too_near = case.scores[NEAR] > CLEAR_SCORE or case.strongest == NEAR
        mean_shows_focus = case.normaliser is not None and not len(self.offsets)  # accepted pictures may be softer
        if too_near or grain < -self.lost_grain or (mean_shows_focus and _has_soft_edges(features)):
            return case.explained("too-smooth", TOO_SMOOTH, partial(missing_detail, features))
        too_far = case.scores[FAR] > CLEAR_SCORE or case.strongest == FAR
        if too_far and quiet > self.evenness * overall:
            heat = partial(distance_heat, features.extractor.model, features.whitened)
            return case.explained("extreme", EXTREME, heat)
        return None


def _has_soft_edges(features: Features) -> bool:
    """Whether a picture departs as the mean would if it were blurred. The sensor's noise can leave its grain intact."""
    mean = features.extractor.model.mean
    blur = softened(mean, times=SOFTENINGS) - mean
    residuals = features.whitened.residuals[0].astype(np.float64)
    return bool(np.mean(blur * residuals) > BLUR_CORRELATION * blur.std() * residuals.std())


@dataclass(frozen=True)
class Lighting:
    """Judges a picture's gain: how bright it was overall, before that was divided out.

    Its departure is how far the gain lies outside the normal range, in tolerances.
    """

    reasons: ClassVar[tuple[str, ...]] = ("lighting",)
    tolerance: float
    darkest: float = 1.0
    brightest: float = 1.0
    accepted: Floats = field(default_factory=lambda: np.empty(0))  # further gains, each with the tolerance around it
    statistics: tuple[Statistic, ...] = (Statistic(is_score=True),)
    # The light is blamed only if the picture's areas agree on the gain to within this share of it. More is allowed for
    # a large gain, which clips some areas. Checked by `quality places`.
    even_within: float = 0.25

    @classmethod
    def plan(cls, spec: ViewSpec) -> Self | None:
        light = None if spec.normaliser is None else spec.normaliser.light
        if light is None:
            return None
        # Rounding to whole grey levels moves the gain of a dark picture by several percent.
        grey_level = 0 if light.white is None else (light.white - light.black) / 255
        rounding = grey_level / float(np.median(light.levels[light.levels > 0]))
        return cls(light.tolerance + min(rounding, light.tolerance / 2))

    def measure(self, features: Features) -> Floats:
        assert features.normalised is not None
        assert features.normalised.gains is not None
        return features.normalised.gains[:, None]

    def fitter(self, sample: ViewSample) -> ViewFitter:
        def fit(reference: ReferenceSet) -> ViewFit:
            logs = np.log(np.maximum(sample.measured[:, 0], LEAST_GAIN))
            ends = _normal_range(logs, reference, tolerance=np.log1p(self.tolerance), most_odd=MOST_ODD_GAINS)
            darkest, brightest = np.exp(ends).tolist()
            return ViewFit.of(replace(self, darkest=darkest, brightest=brightest), sample, reference)

        return fit

    def allowing(self, measured: Floats) -> Self:
        return replace(self, accepted=np.append(self.accepted, np.maximum(measured, LEAST_GAIN)))

    def compare(self, measured: Floats, neighbours: Neighbours) -> Floats:
        darkest, brightest = (np.append(self.accepted, end) for end in (self.darkest, self.brightest))
        beyond = np.maximum(1 - measured / darkest, measured / brightest - 1).min(axis=1, keepdims=True)
        return np.maximum(beyond, 0) / self.tolerance

    def evidence(self, departures: Floats) -> Floats:
        return _limit_score(departures)

    def explain(self, case: FlaggedItem) -> Explanation | None:
        normalised = case.features.normalised
        assert normalised is not None
        assert normalised.unevenness is not None
        gain = float(self.measure(case.features)[0, 0])
        grey = normalised.grey[0]
        is_within_limits = case.departures[0] <= 1 and case.strongest is None
        is_blank = np.ptp(grey) < 1e-3
        is_uneven = normalised.unevenness[0] > self.even_within + abs(np.log(max(gain, LEAST_GAIN))) / 2
        if is_within_limits or is_blank or is_uneven:
            return None
        sentence = LIGHTING.format(percent=100 * abs(gain - 1), way="brighter" if gain > 1 else "darker")
        return case.explained("lighting", sentence, lambda: softened(grey - grey.min(), times=2))


@dataclass(frozen=True)
class Position:
    """Judges a part's pose: where it lay in the picture, before it was moved onto the template.

    Its departures are how far the pose lies outside the normal range, down, across and in angle, in tolerances.
    """

    reasons: ClassVar[tuple[str, ...]] = ("position",)
    usual_angle: float = 0.0
    middle: Floats = field(default_factory=lambda: np.zeros(3))
    reach: Floats = field(default_factory=lambda: np.zeros(3))
    accepted: Floats = field(default_factory=lambda: np.empty((0, 3)))  # further poses, with the tolerances around each
    # In units of the longer side, and in radians. Checked by `quality robustness`.
    tolerances: Floats = field(default_factory=lambda: np.array([0.05, 0.05, np.radians(10)]))
    statistics: tuple[Statistic, ...] = (Statistic(is_score=True),)
    # A pose means nothing unless the picture matches the template there. So it is blamed only if the residual has under
    # this share of the usual picture's variance. Checked by `quality places`.
    matching_within: float = 0.5

    @classmethod
    def plan(cls, spec: ViewSpec) -> Self | None:
        return None if spec.alignment is None else cls()

    def measure(self, features: Features) -> Floats:
        assert features.poses is not None
        return features.poses

    def fitter(self, sample: ViewSample) -> ViewFitter:
        def fit(reference: ReferenceSet) -> ViewFit:
            directions = np.exp(1j * sample.measured[reference.members, ANGLE])
            view = replace(self, usual_angle=float(np.angle(directions.sum())))
            ranges = [
                _normal_range(values, reference, tolerance=tolerance, most_odd=MOST_ODD_POSES)
                for values, tolerance in zip(view._unwrapped(sample.measured).T, self.tolerances, strict=True)
            ]
            low, high = np.transpose(ranges)
            return ViewFit.of(replace(view, middle=(low + high) / 2, reach=(high - low) / 2), sample, reference)

        return fit

    def _unwrapped(self, poses: Floats) -> Floats:
        return np.column_stack([poses[:, :ANGLE], _within_half_turn(poses[:, ANGLE] - self.usual_angle)])

    def allowing(self, measured: Floats) -> Self:
        return replace(self, accepted=np.vstack([self.accepted, measured]))

    def compare(self, measured: Floats, neighbours: Neighbours) -> Floats:
        from_range = np.maximum(np.abs(self._unwrapped(measured) - self.middle) - self.reach, 0)
        from_accepted = measured[:, None] - self.accepted
        from_accepted[..., ANGLE] = _within_half_turn(from_accepted[..., ANGLE])
        beyond = np.concatenate([from_range[:, None], np.abs(from_accepted)], axis=1) / self.tolerances
        nearest = beyond.max(axis=2).argmin(axis=1)
        return beyond[np.arange(len(beyond)), nearest]

    def evidence(self, departures: Floats) -> Floats:
        return _limit_score(departures.max(axis=1, keepdims=True))

    def explain(self, case: FlaggedItem) -> Explanation | None:
        features = case.features
        if case.strongest is None and (case.departures.max() <= 1 or not self._matches(features)):
            return None
        sentence = TURNED if case.departures.argmax() == ANGLE else SHIFTED
        usual = features.extractor.model.mean  # its edges are the heat map
        return case.explained("position", sentence, lambda: softened(np.hypot(*np.gradient(softened(usual)))))

    def _matches(self, features: Features) -> bool:
        variance = np.var(features.whitened.residuals[0], dtype=np.float64)
        return bool(variance < self.matching_within * np.var(features.extractor.model.mean))


def _normal_range(values: Floats, reference: ReferenceSet, tolerance: float, most_odd: float) -> Floats:
    """The lowest and the highest normal value. In a mixed folder, a share of up to `most_odd` may lie outside."""
    shortfall = SHORTFALL / reference.inliers.sum()

    def without_odd(ordered: Floats) -> Floats:
        if reference.clean or len(ordered) < 3:
            return ordered
        # The other views do not see this measure, so they let the items pass that are faulty in it alone.
        span = len(ordered) - 1 - max(int(most_odd * len(ordered)), 1)
        widths = ordered[span:] - ordered[:-span]
        first = int(widths.argmin())
        widest_gap = max(tolerance, (WIDE_GAP + GAP_SHORTFALLS * shortfall) * widths[first])
        runs = np.concatenate([[0], np.cumsum(np.diff(ordered) > widest_gap)])
        return ordered[(runs >= runs[first]) & (runs <= runs[first + span])]

    by_kind = [without_odd(np.sort(values[reference.inliers & kind])) for kind in reference.kinds]
    normal = np.concatenate(by_kind)
    margin = shortfall * np.ptp(normal)
    return np.array([normal.min() - margin, normal.max() + margin])


def _limit_score(tolerances: Floats) -> Floats:
    """The score of a measure that lies this many tolerances outside the range. It passes the default threshold at 1."""
    return DEFAULT_THRESHOLD * np.minimum(tolerances, 1) ** 4 + 10 * np.log10(np.maximum(tolerances, 1))


def _within_half_turn(angles: Floats) -> Floats:
    return (angles + np.pi) % (2 * np.pi) - np.pi
