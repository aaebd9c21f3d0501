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
TAIL_SHARE = 0.3  # an exponential is fitted to the highest values, and takes at most this share of them
MIN_TAIL_ITEMS = 4
# The joined number's tail also takes at most this many times the root of the count, so that a large sample relies less
# on the exponential shape.
JOINED_TAIL_ROOTS = 3.0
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
DOUBTFUL_LOGS = 3.0
DOUBTFUL_RANGE = (5.0, 9.0)


@dataclass(frozen=True)
class Tail:
    """The distribution of a number among normal items: empirical up to the last knot, and exponential beyond it.

    Calling it gives each value's score, which is −log10 of the chance of a higher value.
    """

    knots: Floats
    knot_scores: Floats
    scale: float
    support: int | None  # how many values `scale` was estimated from; None to take it as exact

    @classmethod
    def fit(cls, values: Floats, tail_items: float, min_scale: float, censored: float = 0) -> "Tail":
        """Fits the exponential to the highest `tail_items` values, of which at least `censored` are censored."""
        ordered = np.sort(values.astype(np.float64))
        count = len(ordered)
        in_tail = min(max(round(tail_items), MIN_TAIL_ITEMS), count - 2)
        ranks = np.linspace(0, count - in_tail - 1, KNOTS)
        knots = np.interp(ranks, np.arange(count), ordered)
        knot_scores = -np.log10((count - ranks) / (count + 1))
        censored = max(math.ceil(CENSORED_SHARE * in_tail), int(censored))
        support = max(in_tail - censored, 1)
        excess = ordered[-in_tail:] - knots[-1]
        scale = float(np.minimum(excess, excess[support - 1]).sum() / support)
        return cls(knots, knot_scores, max(scale, min_scale), support)

    def checked(self, values: Floats, floor: Callable[[Floats], Floats] = np.zeros_like) -> "Tail":
        """The tail, lowered wherever more of `values` lie above a score than its chance allows.

        No score s falls below `floor(s)`.
        """
        ordered = np.sort(values)
        count = len(values)
        highest = np.interp(count - np.geomspace(1, TAIL_SHARE * count, KNOTS), np.arange(count), ordered)
        knots = np.sort(np.concatenate([self.knots, highest, [self.value_at(10**-DEFAULT_THRESHOLD)]]))
        above = np.interp(knots, ordered, np.arange(count, 0, -1))
        counted = -np.log10((above - COUNT_DEVIATIONS * np.sqrt(above)) / (count + 1))
        scores = self(knots)
        allowed = np.where(knots > ordered[-1], counted + scores - self(ordered[-1]), counted)
        return replace(self, knots=knots, knot_scores=np.minimum(scores, np.maximum(allowed, floor(scores))))

    def __call__(self, values: Floats) -> Floats:
        # Where knots are tied the score jumps, and another CPU may round a value to just below them.
        return self.exact_scores(values + ROUNDING * np.abs(values, dtype=np.float64))

    def exact_scores(self, values: Floats) -> Floats:
        """The scores with no allowance for rounding."""
        beyond = np.maximum(values - self.knots[-1], 0) / self.scale
        if self.support is not None:
            # The chance, averaged over the scales that so few values leave possible.
            beyond = self.support * np.log1p(beyond / self.support)
        below = np.maximum(self.knots[0] - values, 0) / self.scale  # keeps the lowest values in order
        return np.interp(values, self.knots, self.knot_scores) / (1 + below) + beyond / math.log(10)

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
    """A tail for each statistic, and one for the number that joins them."""

    statistics: tuple[Statistic, ...]
    tails: tuple[Tail, ...]
    joined_tail: Tail
    count: int  # of the normal items
    # The statistics are joined by a power mean of their chances. The higher this power, the less a second statistic
    # adds to the strongest.
    sharpness: float = 1.0

    @classmethod
    def fit(cls, normal: Floats, statistics: tuple[Statistic, ...], censored: float = 0) -> "Calibration":
        """Fits the held-out evidence of normal items, (n, statistics). The highest `censored` may be faults."""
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
        """The calibration, corrected where it would flag more of these normal items than it states."""
        return replace(self, joined_tail=self.joined_tail.checked(self._joined(self.statistic_scores(normal))))

    def hedged(self, evidence: Floats) -> "Calibration":
        """Allows for the doubtful items of a mixed folder, which may be faults or rare normal items.

        They count as normal, so their scores fall, but never to the default threshold: they are still flagged there.
        If they were normal, a stricter threshold then flags far fewer of them.
        """
        limit = np.clip(DOUBTFUL_LOGS * math.log10(len(evidence)), *DOUBTFUL_RANGE).item()

        def floor(scores: Floats) -> Floats:
            return DEFAULT_THRESHOLD + (scores - DEFAULT_THRESHOLD) / (limit - DEFAULT_THRESHOLD)

        joined = self._joined(self.statistic_scores(evidence))
        doubtful = joined[self.joined_tail(joined) < limit]
        return replace(self, joined_tail=self.joined_tail.checked(doubtful, floor))

    def scores(self, evidence: Floats) -> Floats:
        return self.item_scores(self.statistic_scores(evidence))

    def statistic_scores(self, evidence: Floats) -> Floats:
        """(n, statistics): the score of each statistic on its own."""
        columns = zip(self.statistics, self.tails, evidence.T, strict=True)
        return np.stack([found if statistic.is_score else tail(found) for statistic, tail, found in columns], axis=1)

    def item_scores(self, statistic_scores: Floats) -> Floats:
        """(n,): the joined score, or the score against one of the user's limits if that is higher."""
        return np.maximum(self.joined_tail(self._joined(statistic_scores)), self.by_limits(statistic_scores))

    def by_limits(self, statistic_scores: Floats) -> Floats:
        """(n,): the highest score against one of the user's limits."""
        return np.asarray(statistic_scores[:, self._is_score].max(axis=1, initial=0))

    def strongest(self, statistic_scores: Floats) -> int:
        """Which of one item's statistics does most to set its score."""
        by_limits = np.where(self._is_score, statistic_scores, -np.inf)
        joined_score = self.joined_tail(self._joined(statistic_scores[None]))[0]
        if by_limits.max() > joined_score:
            return int(by_limits.argmax())
        return int(self._weighted(statistic_scores).argmax())

    @property
    def _is_score(self) -> list[bool]:
        return [statistic.is_score for statistic in self.statistics]

    def _weighted(self, statistic_scores: Floats) -> Floats:
        logs = [-math.inf if each.is_score or each.log_weight is None else each.log_weight for each in self.statistics]
        return statistic_scores + np.array(logs)

    def _joined(self, statistic_scores: Floats) -> Floats:
        return self._soft_maximum(self._weighted(statistic_scores))

    def _soft_maximum(self, scores: Floats) -> Floats:
        """The highest of each row, and a little more where others agree with it."""
        power = self.sharpness * math.log(10)
        return np.logaddexp.reduce(scores * power, axis=1) / power
