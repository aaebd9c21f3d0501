"""The paper's distance δ, which is high for a noisy or wild item and low for a blank or blurred one."""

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
from rfpca_cli.detection.reference import Neighbours, appended, padded
from rfpca_cli.detection.results import Explanation
from rfpca_cli.detection.views.protocol import MINOR, FlaggedItem, ViewFit, ViewFitter, ViewSample, ViewSpec
from rfpca_cli.matrix_t.fitting.start import median_and_mad
from rfpca_cli.matrix_t.whitening import log_distances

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
        if too_near or grain < -self.lost_grain or (case.normaliser is not None and _has_soft_edges(features)):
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
