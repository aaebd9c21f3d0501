"""How bright a picture was overall, before that was divided out."""

from dataclasses import dataclass, field, replace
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

MOST_ODD = 0.4  # of a mixed folder, as when a lamp fails for part of a night; checked by `quality robustness`
SENTENCE = "It is {percent:.0f}% {way} overall than the usual picture. Look at the lamp, the exposure and the lens."


@dataclass(frozen=True)
class Lighting:
    """Its departure is how far the gain lies outside the normal range, in tolerances."""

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
        if (light := spec.light) is None:
            return None
        # Rounding to whole grey levels moves the gain of a dark picture by several percent.
        level = 0 if light.white is None else (light.white - light.black) / 255
        return cls(light.tolerance + min(level / float(np.median(light.levels[light.levels > 0])), light.tolerance / 2))

    def measure(self, features: Features) -> Floats:
        assert features.normalised is not None
        assert features.normalised.gains is not None
        return features.normalised.gains[:, None]

    def fitter(self, sample: ViewSample) -> ViewFitter:
        def fit(reference: ReferenceSet) -> ViewFit:
            logs = np.log(np.maximum(sample.measured[:, 0], 1e-3))
            darkest, brightest = np.exp(normal_range(logs, reference, np.log1p(self.tolerance), MOST_ODD)).tolist()
            view = replace(self, darkest=darkest, brightest=brightest)
            return ViewFit(view.compare(sample.measured, reference.neighbours), lambda: view)

        return fit

    def allowing(self, measured: Floats) -> Self:
        return replace(self, accepted=np.append(self.accepted, np.maximum(measured, 1e-3)))

    def compare(self, measured: Floats, neighbours: Neighbours) -> Floats:
        darkest, brightest = (np.append(self.accepted, end) for end in (self.darkest, self.brightest))
        beyond = np.maximum(1 - measured / darkest, measured / brightest - 1).min(axis=1, keepdims=True)
        departures: Floats = np.maximum(beyond, 0) / self.tolerance
        return departures

    def evidence(self, departures: Floats) -> Floats:
        return limit_score(departures)

    def explain(self, case: FlaggedItem) -> Explanation | None:
        normalised = case.features.normalised
        assert normalised is not None and normalised.gains is not None and normalised.unevenness is not None  # noqa: PT018
        gain, grey = float(normalised.gains[0]), normalised.grey[0]
        if (case.departures[0] <= 1 and case.strongest is None) or np.ptp(grey) < 1e-3:
            return None
        if normalised.unevenness[0] > self.even_within + abs(np.log(max(gain, 1e-3))) / 2:
            return None
        sentence = SENTENCE.format(percent=100 * abs(gain - 1), way="brighter" if gain > 1 else "darker")
        return case.explained("lighting", sentence, lambda: softened(softened(grey - grey.min())))
