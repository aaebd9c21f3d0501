"""Where the part lay in the picture, before it was moved onto the template."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar, Self

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.screening.calibration.scores import Statistic
from rfpca_cli.screening.features.features import Features
from rfpca_cli.screening.pooling import softened
from rfpca_cli.screening.reference.neighbours import Neighbours
from rfpca_cli.screening.reference.reference_set import ReferenceSet
from rfpca_cli.screening.results import Explanation
from rfpca_cli.screening.views.limits import limit_score, normal_range
from rfpca_cli.screening.views.protocol import FlaggedItem, ViewFit, ViewFitter, ViewSample, ViewSpec

# If more of a mixed folder lies apart than this, the part has no usual position.
# Checked by the silhouettes in `false_alarms`.
MOST_ODD = 0.1
SHIFTED = "It lies well outside the positions of the normal items. Look for a misplaced part or a moved camera."
TURNED = "It is turned well beyond the angles of the normal items. Look for a misplaced part or a turned camera."


@dataclass(frozen=True)
class Position:
    """Its departures are how far the pose lies outside the normal range, down, across and in angle, in tolerances."""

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
            view = replace(self, usual_angle=float(np.angle(np.exp(1j * sample.measured[reference.members, 2]).sum())))
            pairs = zip(view._unwrapped(sample.measured).T, self.tolerances, strict=True)
            low, high = np.transpose([normal_range(values, reference, limit, MOST_ODD) for values, limit in pairs])
            view = replace(view, middle=(low + high) / 2, reach=(high - low) / 2)
            return ViewFit(view.compare(sample.measured, reference.neighbours), lambda: view)

        return fit

    def _unwrapped(self, poses: Floats) -> Floats:
        return np.column_stack([poses[:, :2], _within_half_turn(poses[:, 2] - self.usual_angle)])

    def allowing(self, measured: Floats) -> Self:
        return replace(self, accepted=np.vstack([self.accepted, measured]))

    def compare(self, measured: Floats, neighbours: Neighbours) -> Floats:
        from_range = np.maximum(np.abs(self._unwrapped(measured) - self.middle) - self.reach, 0)
        from_accepted = measured[:, None] - self.accepted
        from_accepted[..., 2] = _within_half_turn(from_accepted[..., 2])
        beyond = np.concatenate([from_range[:, None], np.abs(from_accepted)], axis=1) / self.tolerances
        nearest: Floats = beyond[np.arange(len(beyond)), beyond.max(axis=2).argmin(axis=1)]
        return nearest

    def evidence(self, departures: Floats) -> Floats:
        return limit_score(departures.max(axis=1, keepdims=True))

    def explain(self, case: FlaggedItem) -> Explanation | None:
        features = case.features
        if case.strongest is None and (case.departures.max() <= 1 or not self._matches(features)):
            return None
        sentence = TURNED if case.departures.argmax() == 2 else SHIFTED
        return case.explained("position", sentence, partial(_outline, features))

    def _matches(self, features: Features) -> bool:
        residuals, mean = features.whitened.residuals[0], features.extractor.model.mean
        return bool(np.var(residuals, dtype=np.float64) < self.matching_within * np.var(mean))


def _within_half_turn(angles: Floats) -> Floats:
    return (angles + np.pi) % (2 * np.pi) - np.pi


def _outline(features: Features) -> Floats:
    return softened(np.hypot(*np.gradient(softened(features.extractor.model.mean))))
