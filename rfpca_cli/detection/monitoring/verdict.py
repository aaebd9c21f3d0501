"""Judging a batch as a whole, from its scores: whether chance explains them, and which of them are discoveries."""

import math
from collections import Counter
from typing import Literal

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.options import DEFAULT_THRESHOLD

Verdict = Literal["empty", "normal", "faults", "changed"]

USUAL_MEDIAN = math.log10(2)
# All are checked by `python -m benchmarks.quality.verdicts`.
RAISED_SCORE = 0.8  # a sixth of the normal items score higher; good batches from another day have medians up to 0.75
SIGNIFICANCE = 0.002  # for each test
LEVELS = (0, 0.5, 1, 2, 4, 8)  # items are counted at these distances above the threshold
TAIL_SLOPE = 0.5  # real normal items have a longer tail than the calibration's, so a higher score counts for less
UNCLEAN_RATE = 3.0  # times the stated rate, where a fit without --clean has taken rare normal items for faults


class Histogram:
    """Numbers counted to four decimals, so that an endless feed needs bounded memory. NaN is left out."""

    def __init__(self) -> None:
        self.counts: Counter[float] = Counter()

    def add(self, values: Floats) -> None:
        rounded = np.round(np.clip(values, -1e300, 1e300), 4)
        self.counts.update(rounded[~np.isnan(rounded)].tolist())

    def above(self, level: float) -> int:
        return sum(count for value, count in self.counts.items() if value > level)

    @property
    def median(self) -> float | None:
        if not self.counts:
            return None
        values = sorted(self.counts)
        ranks = np.cumsum([self.counts[value] for value in values])
        total = ranks[-1]
        low, high = np.searchsorted(ranks, [(total + 1) // 2, total // 2 + 1]).tolist()
        return round(float(values[low] + values[high]) / 2, 4)


def judge(scores: Histogram, threshold: float, references: float, *, clean: bool) -> Verdict:
    """The verdict on these scores, which are calibrated on `references` items, with or without --clean."""
    items = scores.counts.total()
    if not items:
        return "empty"

    def beyond_chance(level: float) -> bool:
        discount = (1 - TAIL_SLOPE) * max(level - DEFAULT_THRESHOLD, 0)
        rate = 10 ** -(level - discount)
        if not clean and level >= DEFAULT_THRESHOLD:
            rate *= UNCLEAN_RATE
        return beta_binomial_tail(scores.above(level), items, rate, references) < SIGNIFICANCE

    if 2 * scores.above(RAISED_SCORE) > items and beyond_chance(RAISED_SCORE):
        return "changed"
    return "faults" if any(beyond_chance(threshold + step) for step in LEVELS) else "normal"


def beta_binomial_tail(count: int, items: int, rate: float, references: float) -> float:
    """The chance that at least `count` of so many normal items pass a level at which the stated rate is `rate`.

    The level was estimated from `references` items, so the true rate has a beta distribution around the stated one.
    This is `scipy.stats.betabinom.sf`, which takes longer to import than scoring a file does.
    """
    if not count or rate >= 1:
        return 1.0
    passing = max(rate, 1e-300) * (references + 1)
    others = (1 - rate) * (references + 1)
    log_of_none = np.log1p(-passing / (passing + others + np.arange(items))).sum()
    fewer = np.arange(count - 1)
    log_ratios = np.log((items - fewer) * (fewer + passing) / ((fewer + 1) * (items - fewer - 1 + others)))
    chances_of_fewer = np.exp(log_of_none + np.r_[0, np.cumsum(log_ratios)])
    return max(1 - float(chances_of_fewer.sum()), 0)


def discovery_threshold(scores: Floats, share: float) -> float:
    """Benjamini and Hochberg's (1995) rule: about `share` of the items that score above the result are normal."""
    ordered = -np.sort(-scores[~np.isnan(scores)])
    count = max(len(ordered), 1)
    needed = -np.log10(share * np.arange(1, count + 1) / count)
    passing = np.flatnonzero(ordered > needed[: len(ordered)])
    return float(needed[passing.max(initial=0)])
