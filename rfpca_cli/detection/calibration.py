"""From the views' statistics to a score: −log10 of the chance that a normal item looks this odd.

Each statistic becomes a chance of its own, by its distribution among the held-out normal items. Those chances are
joined into one number, and that number is ranked among the same items. docs/method.md says why the rate then holds.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.options import DEFAULT_THRESHOLD

KNOTS = 17
ROUNDING = 5e-7  # a few steps of float32
# The rest are checked by `false_alarms` on one side, and by the recall in `ablation` on the other.
# An exponential is fitted to the highest values. It takes at most this share of them, and for the joined number at most
# this many times the root of their count, so that a large sample relies less on that shape.
TAIL_SHARE, JOINED_TAIL_ROOTS, MIN_TAIL_ITEMS = 0.3, 3.0, 4
# Where the highest values may be faults and are censored, a tail takes more, so that enough of it is left to estimate
# its scale from. Each statistic's then takes up to this share.
WIDEST_TAIL_SHARE = 0.5
# The highest values of a tail, this share of them, count only as "at least as high as the next one". So a few faults
# among the normal items cannot stretch it.
CENSORED_SHARE = 0.15
MIN_JOINED_SCALE = 0.3  # an exact chance would give 1 / ln 10 = 0.43
# If k normal items lie above a value, that count has a standard deviation of √k. The fitted tail may expect fewer than
# k there, but by no more than this many deviations.
COUNT_DEVIATIONS = 0.6
# A fitted item that scores up to this many times log10 of the number of items may be a fault, or the long tail of the
# normal items. The limit is lower for a few items, whose tail already allows much for its own uncertainty.
DOUBTFUL_LOGS, DOUBTFUL_RANGE = 3.0, (5.0, 9.0)


@dataclass(frozen=True)
class Tail:
    """Calling it gives −log10 of the chance of a higher value: counted up to the last knot, exponential beyond."""

    knots: Floats
    knot_scores: Floats
    scale: float
    support: int | None  # how many values `scale` was estimated from; None to take it as exact

    @classmethod
    def fit(cls, values: Floats, tail_items: float, min_scale: float, censored: float = 0) -> "Tail":
        """At least the highest `censored` values are censored."""
        ordered = np.sort(values.astype(np.float64))
        count = len(ordered)
        in_tail = min(max(round(tail_items), MIN_TAIL_ITEMS), count - 2)
        ranks = np.linspace(0, count - in_tail - 1, KNOTS)
        knots = np.interp(ranks, np.arange(count), ordered)
        support = max(in_tail - max(math.ceil(CENSORED_SHARE * in_tail), int(censored)), 1)
        excess = ordered[-in_tail:] - knots[-1]
        scale = float(np.minimum(excess, excess[support - 1]).sum() / support)
        return cls(knots, -np.log10((count - ranks) / (count + 1)), max(scale, min_scale), support)

    def checked(self, values: Floats, floor: Callable[[Floats], Floats] = np.zeros_like) -> "Tail":
        """Lowered wherever more of `values` lie above a score than its chance allows, but not below `floor` of it."""
        ordered, count = np.sort(values), len(values)
        highest = np.interp(count - np.geomspace(1, TAIL_SHARE * count, KNOTS), np.arange(count), ordered)
        knots = np.sort(np.concatenate([self.knots, highest, [self.value_at(10**-DEFAULT_THRESHOLD)]]))
        above = np.interp(knots, ordered, np.arange(count, 0, -1))
        counted = -np.log10((above - COUNT_DEVIATIONS * np.sqrt(above)) / (count + 1))
        scores = self(knots)
        allowed = np.where(knots > ordered[-1], counted + scores - self(ordered[-1]), counted)
        return replace(self, knots=knots, knot_scores=np.minimum(scores, np.maximum(allowed, floor(scores))))

    def __call__(self, values: Floats) -> Floats:
        # Where knots are tied the score jumps, and another CPU may round a value to just below them.
        values = values + ROUNDING * np.abs(values, dtype=np.float64)
        beyond = np.maximum(values - self.knots[-1], 0) / self.scale
        if self.support is not None:
            # The chance, averaged over the scales that so few values leave possible.
            beyond = self.support * np.log1p(beyond / self.support)
        below = np.maximum(self.knots[0] - values, 0) / self.scale  # keeps the lowest values in order
        scores: Floats = np.interp(values, self.knots, self.knot_scores) / (1 + below) + beyond / math.log(10)
        return scores

    def value_at(self, chance: float) -> float:
        """The value that this share of the normal items exceed, with `scale` taken as exact."""
        score = -math.log10(chance)
        beyond = max(score - self.knot_scores[-1], 0) * math.log(10) * self.scale
        return float(np.interp(score, self.knot_scores, self.knots) + beyond)


@dataclass(frozen=True)
class Statistic:
    """How the calibration treats one column of a view's evidence."""

    # log10 of its weight, which is its share of the false alarms relative to the main statistic's. With None it has no
    # part in the score, and only helps to choose the reason.
    log_weight: float | None = 0.0
    # Differences in the evidence that are smaller than this mean nothing, however closely the normal items agree.
    resolution: float = 0.01
    # The evidence is already a score, because it measures against a limit that the user set.
    is_score: bool = False


@dataclass(frozen=True)
class Calibration:
    statistics: tuple[Statistic, ...]
    tails: tuple[Tail, ...]
    joined_tail: Tail
    count: int  # of the normal items
    # The statistics are joined by a power mean of their chances. The higher this power, the less a second statistic
    # adds to the strongest.
    sharpness: float = 1.0

    @classmethod
    def fit(cls, normal: Floats, statistics: tuple[Statistic, ...], censored: float = 0) -> "Calibration":
        """From the held-out evidence of normal items, (n, statistics). The highest `censored` of them may be faults."""
        count = len(normal)
        own_items = min(TAIL_SHARE * count + 2 * censored, WIDEST_TAIL_SHARE * count)
        joined_items = min(TAIL_SHARE * count, max(JOINED_TAIL_ROOTS * math.sqrt(count), 3 * censored))
        # Allowing fully for each tail's uncertain scale costs recall, and the joined tail already does it. With all the
        # items as their support, these tails are widened only in a very small sample.
        tails = tuple(
            replace(Tail.fit(evidence, own_items, statistic.resolution, censored), support=count)
            for statistic, evidence in zip(statistics, normal.T, strict=True)
        )
        unjoined = cls(statistics, tails, tails[0], count)
        joined = unjoined._joined(unjoined.statistic_scores(normal))
        return replace(unjoined, joined_tail=Tail.fit(joined, joined_items, MIN_JOINED_SCALE, censored))

    def checked(self, normal: Floats) -> "Calibration":
        """Corrected where it would flag more of these normal items than it states."""
        return replace(self, joined_tail=self.joined_tail.checked(self._joined(self.statistic_scores(normal))))

    def hedged(self, evidence: Floats) -> "Calibration":
        """With the doubtful items of a mixed folder counted as normal, but still flagged at the default threshold.

        If they were normal, a stricter threshold then flags far fewer of them.
        """
        limit = np.clip(DOUBTFUL_LOGS * math.log10(len(evidence)), *DOUBTFUL_RANGE).item()

        def floor(scores: Floats) -> Floats:
            lowest: Floats = DEFAULT_THRESHOLD + (scores - DEFAULT_THRESHOLD) / (limit - DEFAULT_THRESHOLD)
            return lowest

        joined = self._joined(self.statistic_scores(evidence))
        doubtful = joined[self.joined_tail(joined) < limit]
        return replace(self, joined_tail=self.joined_tail.checked(doubtful, floor))

    def scores(self, evidence: Floats) -> Floats:
        return self.item_scores(self.statistic_scores(evidence))

    def statistic_scores(self, evidence: Floats) -> Floats:
        columns = zip(self.statistics, self.tails, evidence.T, strict=True)
        return np.stack([found if statistic.is_score else tail(found) for statistic, tail, found in columns], axis=1)

    def item_scores(self, statistic_scores: Floats) -> Floats:
        limits = statistic_scores[:, [statistic.is_score for statistic in self.statistics]].max(axis=1, initial=0)
        scores: Floats = np.maximum(self.joined_tail(self._joined(statistic_scores)), limits)
        return scores

    def strongest(self, statistic_scores: Floats) -> int:
        """Which of one item's statistics does most to set its score."""
        item = statistic_scores[None]
        limits = np.where([statistic.is_score for statistic in self.statistics], statistic_scores, -np.inf)
        by_limit = limits.max() > self.joined_tail(self._joined(item))[0]
        return int((limits if by_limit else self._weighted(item)[0]).argmax())

    def _weighted(self, statistic_scores: Floats) -> Floats:
        weighted: Floats = statistic_scores + np.array(
            [-math.inf if each.is_score or each.log_weight is None else each.log_weight for each in self.statistics]
        )
        return weighted

    def _joined(self, statistic_scores: Floats) -> Floats:
        return self._highest(self._weighted(statistic_scores))

    def _highest(self, scores: Floats) -> Floats:
        """The highest of each row, and a little more where others agree with it."""
        power = self.sharpness * math.log(10)
        highest: Floats = np.logaddexp.reduce(scores * power, axis=1) / power
        return highest
