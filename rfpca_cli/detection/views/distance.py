"""The paper's distance δ, which is high for a noisy or wild item and low for a blank or blurred one."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar, Self

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.detection.calibration import Statistic
from rfpca_cli.detection.explain.heat import distance_heat, missing_detail
from rfpca_cli.detection.features.extractor import Features
from rfpca_cli.detection.features.texture import ENERGY, GRAIN
from rfpca_cli.detection.reference import Neighbours, appended, padded
from rfpca_cli.detection.results import EXTREME, Explanation
from rfpca_cli.detection.views.protocol import MINOR, FlaggedItem, ViewFit, ViewFitter, ViewSample, ViewSpec
from rfpca_cli.matrix_t.fitting.start import median_and_mad
from rfpca_cli.matrix_t.whitening import log_distances

GRAIN_DEVIATIONS = 3.5
TOO_SMOOTH = "It has much less detail than normal. Look for a blank, blurred, dark or frozen item."


@dataclass(frozen=True)
class Distance:
    """A high δ shows noise in an item with so many gaps that no place is trusted. A low one only names the reason."""

    reasons: ClassVar[tuple[str, ...]] = ("extreme", "too-smooth")
    # Too far, and too near. The second is coarse, so that no local fault is called too smooth by chance.
    statistics: tuple[Statistic, ...] = (Statistic(2 * MINOR, resolution=0.001), Statistic(None, resolution=0.05))
    # An item is `extreme` only if three quarters of its places have gained this share of what log δ has. Otherwise the
    # fault is in a part of it. Checked by the reasons in tests/screening/test_detector.py.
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
        quiet, grain = (
            np.sort(features.places[..., kind])[:, at] for kind, at in ((ENERGY, count // 4), (GRAIN, count // 2))
        )
        return np.column_stack([log_distances(features.whitened), quiet, grain, trust[:, 0] ** 0.25])

    def fitter(self, sample: ViewSample) -> ViewFitter:
        usual = sample.measured[sample.inliers]
        lost_grain = max(self.lost_grain, GRAIN_DEVIATIONS * median_and_mad(usual[:, 2])[1])
        view = replace(self, lost_grain=lost_grain, centres=np.median(usual[:, :3], axis=0))
        return lambda reference: ViewFit(view.compare(sample.measured, reference.neighbours), lambda: view)

    def with_prototypes(self, measured: Floats, first_slot: int) -> Self:
        offsets = appended(padded(self.offsets, first_slot), first_slot, measured[:, :3] - self.centres)
        return replace(self, offsets=offsets)

    def deviations(self, measured: Floats, neighbours: Neighbours) -> Floats:
        return np.pad(self.compare(measured, neighbours), ((0, 0), (0, 1)))

    def compare(self, measured: Floats, neighbours: Neighbours) -> Floats:
        """How far above normal three logs are: of δ, of a quiet place's energy, and of the median place's grain."""
        centres = self.centres + neighbours.blend(self.offsets) if len(self.offsets) else self.centres
        return (measured[:, :3] - centres) * measured[:, 3:]

    def evidence(self, departures: Floats) -> Floats:
        too_far_and_too_near: Floats = departures[:, :1] * np.array([1, -1])
        return too_far_and_too_near

    def explain(self, case: FlaggedItem) -> Explanation | None:
        features, (far, near), (overall, quiet, grain) = case.features, case.scores, case.departures
        if near > 2 or case.strongest == 1 or grain < -self.lost_grain:
            return case.explained("too-smooth", TOO_SMOOTH, partial(missing_detail, features))
        if (far > 2 or case.strongest == 0) and quiet > self.evenness * overall:
            return case.explained(
                "extreme", EXTREME, partial(distance_heat, features.extractor.model, features.whitened)
            )
        return None
