"""How many rows a recording had, before it was padded or stretched."""

from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.model.items import LENGTHS
from rfpca_cli.screening.calibration.scores import Statistic
from rfpca_cli.screening.features.features import Features
from rfpca_cli.screening.reference.neighbours import Neighbours
from rfpca_cli.screening.reference.reference_set import ReferenceSet
from rfpca_cli.screening.results import Explanation
from rfpca_cli.screening.views.protocol import MINOR, FlaggedItem, ViewFit, ViewFitter, ViewSample, ViewSpec
from rfpca_cli.settings import DEFAULT_THRESHOLD

SENTENCE = "It has {rows:,.0f} rows, and the usual recording has {usual:,.0f}. Look for a cycle that {what}."


@dataclass(frozen=True)
class Length:
    """It has two statistics: too short, and too long."""

    reasons: ClassVar[tuple[str, ...]] = ("length",)
    # The resolution lets a row or two pass where all normal recordings are equally long.
    # Checked by `recordings tightening`.
    statistics: tuple[Statistic, ...] = (Statistic(MINOR, resolution=0.005), Statistic(MINOR, resolution=0.005))
    usual: float = 1.0
    accepted: Floats = field(default_factory=lambda: np.empty(0))  # further lengths that count as usual

    @classmethod
    def plan(cls, spec: ViewSpec) -> Self | None:
        return cls() if spec.from_tables else None

    def measure(self, features: Features) -> Floats:
        return features.extras[LENGTHS].astype(np.float64)[:, None]

    def fitter(self, sample: ViewSample) -> ViewFitter:
        def fit(reference: ReferenceSet) -> ViewFit:
            view = replace(self, usual=float(np.median(sample.measured[reference.members])))
            return ViewFit(view.compare(sample.measured, reference.neighbours), lambda: view)

        return fit

    def allowing(self, measured: Floats) -> Self:
        return replace(self, accepted=np.union1d(self.accepted, measured))

    def compare(self, measured: Floats, neighbours: Neighbours) -> Floats:
        """The log of each length over the nearest usual one."""
        logs = np.log(measured / np.append(self.accepted, self.usual))
        return np.take_along_axis(logs, np.abs(logs).argmin(axis=1, keepdims=True), axis=1)

    def evidence(self, departures: Floats) -> Floats:
        short_and_long: Floats = departures * np.array([-1, 1])
        return short_and_long

    def explain(self, case: FlaggedItem) -> Explanation | None:
        if case.strongest is None and case.scores.max() <= DEFAULT_THRESHOLD:
            return None
        what = "stopped early" if case.departures[0] < 0 else "ran on"
        rows = case.features.extras[LENGTHS][0]
        sentence = SENTENCE.format(rows=rows, usual=rows / np.exp(case.departures[0]), what=what)
        at_the_end = np.zeros((case.features.rows, case.features.cols))
        at_the_end[-1] = 1
        return case.explained("length", sentence, lambda: at_the_end)
