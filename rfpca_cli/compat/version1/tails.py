"""Turning a measure of oddness into −log10 of the chance that a normal item reaches it."""

import math
from dataclasses import dataclass

import numpy as np

from rfpca_cli.arrays import Floats


@dataclass(frozen=True)
class Tail:
    """Empirical up to the last knot, and exponential beyond it."""

    knots: Floats
    knot_scores: Floats
    scale: float
    support: float  # how many items `scale` rests on; inf to take it as exact

    def __call__(self, values: Floats) -> Floats:
        values = values.astype(np.float64)
        beyond = np.maximum(values - self.knots[-1], 0) / self.scale
        if math.isfinite(self.support):
            # Averaging over the doubt about `scale` keeps the rate honest when there are few items.
            beyond = self.support * np.log1p(beyond / self.support)
        below = np.maximum(self.knots[0] - values, 0) / self.scale
        scores: Floats = np.interp(values, self.knots, self.knot_scores) / (1 + below) + beyond / math.log(10)
        return scores
