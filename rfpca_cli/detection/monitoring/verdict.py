"""Judging a batch as a whole, from its scores: whether chance explains them, and which of them are discoveries."""

import math
from collections import Counter
from typing import Literal

import numpy as np

from rfpca_cli.arrays import Floats

Verdict = Literal["empty", "normal", "unclear", "faults", "changed"]

USUAL_MEDIAN = math.log10(2)
# All are checked by `python -m benchmarks.quality.verdicts`.
RAISED_SCORE = 0.8  # a sixth of the normal items score higher; good batches from another day have medians up to 0.75
CLEAR_FAULT = 3.0  # items that score higher are no part of the batch's bulk
LEAST_BULK = 0.2  # of the batch. With more clear faults than the rest, the lowest of them count as its bulk.
BASE_SCORE = 1.2  # the test adds up each score's excess over this
MEAN_EXCESS = 0.5  # of real normal items; an exact chance would give 1 / ln 10 = 0.43
SIGNIFICANT = 0.01
SUGGESTIVE = 0.05
MOST_MILD = 6.0  # a rare normal item in a mixed folder can score this
# The sum of a large batch hardly shows one bad item. So an item also gives `faults` by itself if it scores GROSS_SCORE,
# plus 2 for each power of ten in the batch's size. In the fault-free scenes of the benchmark `false_alarms`, this adds
# at most one wrong verdict in 200 batches.
GROSS_SCORE = 4.0
# That limit is high because normal photographs and recordings sometimes score very high. The frames of a run do not. So
# their limit is the score that some frame of a normal run reaches with this chance. Checked by `stacks verdicts`.
GROSS_IN_A_RUN = SIGNIFICANT / 10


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


def has_changed(scores: Histogram, references: float) -> bool:
    """Whether most of the batch's bulk, apart from its clear faults, has raised scores."""
    items = scores.counts.total()
    raised = scores.above(RAISED_SCORE)
    bulk = max(items - scores.above(CLEAR_FAULT), LEAST_BULK * items)
    if items - raised >= bulk / 2:
        return False
    return bool(chances_of_more(raised, items, 10**-RAISED_SCORE, references)[-1] < SIGNIFICANT)


def has_gross_item(scores: Histogram, threshold: float, *, by_order: bool) -> bool:
    items = scores.counts.total()
    gross = math.log10(items / GROSS_IN_A_RUN) if by_order else GROSS_SCORE + 2 * math.log10(items)
    return scores.above(max(gross, threshold)) > 0


def chance_of_excess(scores: Histogram, base: float, rate: float, references: float) -> float:
    """The chance that a normal batch's scores exceed `base` by as much in all, if `rate` of them exceed it.

    Each excess is exponential. So their sum is higher just if their number exceeds a Poisson count with that mean.
    """
    excess = sum(count * (value - base) for value, count in scores.counts.items() if value > base) / MEAN_EXCESS
    if not excess:
        return 1.0
    items = scores.counts.total()
    terms = int(min(items, 2 * excess + 30))  # the Poisson count is hardly ever higher
    log_poisson = np.r_[0, np.cumsum(np.log(excess / np.arange(1, terms)))] - excess
    return float(np.exp(log_poisson) @ chances_of_more(terms, items, rate, references))


def chances_of_more(terms: int, items: int, rate: float, references: float) -> Floats:
    """For each count under `terms`, the chance that more of so many normal items pass a level of this stated `rate`.

    The level was estimated from `references` items, so the true rate has a beta distribution around the stated one.
    This is `scipy.stats.betabinom.sf`, which takes longer to import than scoring a file does.
    """
    passing = max(rate, 1e-300) * (references + 1)
    others = (1 - rate) * (references + 1)
    log_of_none = np.log1p(-passing / (passing + others + np.arange(items))).sum()
    fewer = np.arange(terms - 1)
    log_ratios = np.log((items - fewer) * (fewer + passing) / ((fewer + 1) * (items - fewer - 1 + others)))
    return np.maximum(1 - np.cumsum(np.exp(log_of_none + np.r_[0, np.cumsum(log_ratios)])), 0)


def discovery_threshold(scores: Floats, share: float) -> float:
    """Benjamini and Hochberg's (1995) rule: about `share` of the items that score above the result are normal."""
    ordered = -np.sort(-scores[~np.isnan(scores)])
    count = max(len(ordered), 1)
    needed = -np.log10(share * np.arange(1, count + 1) / count)
    passing = np.flatnonzero(ordered > needed[: len(ordered)])
    return float(needed[passing.max(initial=0)])
