"""Turning a measure of oddness into −log10 of the chance that a normal item reaches it."""

import math
from dataclasses import dataclass

import numpy as np

from rfpca_cli.model.items import Floats

KNOTS = 17
TAIL_SHARE = 0.2
MIN_TAIL_ITEMS = 4
CLIP_SHARE = 0.1  # of the tail: its largest values count only as "at least this large"


@dataclass(frozen=True)
class Tail:
    """Empirical up to the last knot, and exponential beyond it."""

    knots: Floats
    knot_scores: Floats
    scale: float
    support: float  # how many items `scale` rests on; inf to take it as exact

    @classmethod
    def fit(cls, values: Floats, min_scale: float, *, exact: bool = False) -> "Tail":
        ordered = np.sort(values.astype(np.float64))
        count = len(ordered)
        in_tail = min(max(round(TAIL_SHARE * count), MIN_TAIL_ITEMS), count - 2)
        ranks = np.linspace(0, count - in_tail - 1, KNOTS)
        knots = np.interp(ranks, np.arange(count), ordered)
        measured = in_tail - math.ceil(CLIP_SHARE * in_tail)
        excess = ordered[-in_tail:] - knots[-1]
        scale = float(np.minimum(excess, excess[measured - 1]).sum() / measured)
        return cls(
            knots, -np.log10((count - ranks) / (count + 1)), max(scale, min_scale), math.inf if exact else measured
        )

    def __call__(self, values: Floats) -> Floats:
        values = values.astype(np.float64)
        beyond = np.maximum(values - self.knots[-1], 0) / self.scale
        if math.isfinite(self.support):
            # Averaging over the doubt about `scale` keeps the rate honest when there are few items.
            beyond = self.support * np.log1p(beyond / self.support)
        below = np.maximum(self.knots[0] - values, 0) / self.scale
        scores: Floats = np.interp(values, self.knots, self.knot_scores) / (1 + below) + beyond / math.log(10)
        return scores
