"""An example of a view: the one cell that lies furthest from what the model predicts."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.detection.calibration import Statistic
from rfpca_cli.detection.features.extractor import Features
from rfpca_cli.detection.reference import Neighbours, ReferenceSet
from rfpca_cli.detection.results import Explanation
from rfpca_cli.detection.views.protocol import FlaggedItem, ViewFit, ViewFitter, ViewSample, ViewSpec


@dataclass(frozen=True)
class Peak:
    reasons: ClassVar[tuple[str, ...]] = ("spot",)
    # It needs a chance 10 times smaller than the main statistic does.
    statistics: tuple[Statistic, ...] = (Statistic(log_weight=-1.0),)
    usual: float = 1.0

    @classmethod
    def plan(cls, spec: ViewSpec) -> Self | None:
        """The view before it has learnt anything, or None to leave it out of a model."""
        return None if spec.pictures else cls()

    def measure(self, features: Features) -> Floats:
        """One row of numbers for each item."""
        return np.abs(features.whitened.values).reshape(features.count, -1).max(axis=1, keepdims=True)

    def fitter(self, sample: ViewSample) -> ViewFitter:
        """A function that fits the view. It is called for each choice of normal items that is tried."""

        def fitter(reference: ReferenceSet) -> ViewFit:
            usual = float(np.median(sample.measured[reference.members]))
            return ViewFit.of(replace(self, usual=usual), sample, reference)

        return fitter

    def compare(self, measured: Floats, neighbours: Neighbours) -> Floats:
        return measured / self.usual

    def evidence(self, departures: Floats) -> Floats:
        """One column for each statistic. Among normal items, its upper tail should be roughly exponential."""
        return departures

    def explain(self, case: FlaggedItem) -> Explanation | None:
        """The reason for a flag, or None to pass the item on to the next view."""
        if case.strongest is None:  # another view's statistic set the score
            return None
        sentence = "The cell at row {row}, column {col} is far off."
        return case.explained("spot", sentence, lambda: np.square(case.features.whitened.values[0]))
