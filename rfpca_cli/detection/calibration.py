"""From the views' statistics to a score: −log10 of the chance that a normal item looks this odd.

Each statistic becomes a chance of its own, by its distribution among the held-out normal items. Those chances are
joined into one number, and that number is ranked among the same items. docs/method.md says why the rate then holds.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.options import DEFAULT_THRESHOLD, MIXED_THRESHOLD

KNOTS = 17
ROUNDING = 5e-7  # a few steps of float32

# The rest are checked by `false_alarms` on one side, and by the recall in `ablation` on the other.
TAIL_SHARE = 0.3  # an exponential is fitted to the highest values, and takes at most this share of them
MIN_TAIL_ITEMS = 4
# The joined number's tail also takes at most this many times the root of the count, so that a large sample relies less
# on the exponential shape.
JOINED_TAIL_ROOTS = 3.0
# Where the highest values may be faults and are censored, a tail takes at least this many times their number. Its scale
# then rests on the bulk of the items, which faults hardly move.
OWN_WIDENING = 3.5
JOINED_WIDENING = 2.5
# A statistic with a lower log weight mostly names the reason, so it takes a narrow tail if that is shorter.
NAMING_WEIGHT = -1.0
# The highest values of a tail, this share of them, count only as "at least as high as the next one". So a few faults
# among the normal items cannot stretch it.
CENSORED_SHARE = 0.15
MIN_JOINED_SCALE = 0.3  # an exact chance would give 1 / ln 10 = 0.43
# If k normal items lie above a value, that count has a standard deviation of √k. The fitted tail may expect fewer than
# k there, but by no more than this many deviations.
COUNT_DEVIATIONS = 0.6
# Without --clean, a fitted item is *doubtful* if it scores up to this many times log10 of the number of items: it may
# be a fault, or a rare normal item. The limit is lower for a few items, whose tail allows much for its uncertainty.
DOUBTFUL_LOGS = 4.0
DOUBTFUL_RANGE = (5.0, 11.0)
CLEAR_GAP = 2.0  # rare normal items continue the others' range, so an item that scores this many times the next is not
RARE_SHARE = 0.039  # the most doubtful items that count as normal, so that under 8% pass the default threshold
# Real normal items have a longer tail than their bulk suggests, so between these scores an allowance grows to this.
LONG_TAIL_SCORES = (0.7, 1.7)
LONG_TAIL_ALLOWANCE = 0.25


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

    def checked(self, values: Floats) -> "Tail":
        """The tail, lowered wherever more of `values` lie above a score than its chance allows."""
        ordered = np.sort(values)
        count = len(values)
        highest = np.interp(count - np.geomspace(1, TAIL_SHARE * count, KNOTS), np.arange(count), ordered)
        knots = np.sort(np.concatenate([self.knots, highest, [self.value_at(10**-DEFAULT_THRESHOLD)]]))
        above = np.interp(knots, ordered, np.arange(count, 0, -1))
        counted = -np.log10((above - COUNT_DEVIATIONS * np.sqrt(above)) / (count + 1))
        scores = self(knots)
        allowed = np.where(knots > ordered[-1], counted + scores - self(ordered[-1]), counted)
        return replace(self, knots=knots, knot_scores=np.minimum(scores, np.maximum(allowed, 0)))

    def with_doubtful(self, values: Floats) -> "Tail":
        """The tail of a mixed folder's bulk, lowered for the rare normal items among the folder's `values`.

        A few doubtful items above a score all count as normal. The more there are, the more of them count as faults.
        """
        assert self.support is not None
        count = len(values)
        limit = np.clip(DOUBTFUL_LOGS * math.log10(count), *DOUBTFUL_RANGE).item()
        scores = np.sort(self.exact_scores(values))
        after_a_gap = scores[1:] > CLEAR_GAP * np.maximum(scores[:-1], DEFAULT_THRESHOLD)
        doubtful = scores[scores < scores[1:][after_a_gap].min(initial=limit)][::-1]
        ranks = np.geomspace(1, len(doubtful), 4 * KNOTS)
        highest = np.interp(ranks, np.arange(1, len(doubtful) + 1), doubtful)
        start = self.knot_scores[-1]
        beyond = np.sort(np.r_[np.maximum(highest, start), np.linspace(start, limit + 1, KNOTS)])
        stretch = np.exp((beyond - start) * math.log(10) / self.support)  # inverts `exact_scores`
        levels = np.r_[self.knot_scores, beyond]
        # The count fades out within one point of score above the highest doubtful item.
        share = np.interp(levels, np.r_[highest[::-1], highest[0] + 1], np.r_[ranks[::-1] - 0.5, 0]) / (count + 1)
        by_count = share * RARE_SHARE / (share + RARE_SHARE)
        by_bulk = 10 ** (np.interp(levels, LONG_TAIL_SCORES, (0, LONG_TAIL_ALLOWANCE)) - levels)
        knots = np.r_[self.knots, self.knots[-1] + self.scale * self.support * (stretch - 1)]
        # Faults can only lengthen a tail, so one that is fitted to every item bounds the chance.
        by_all = 10 ** -Tail.fit(values, _joined_items(count), MIN_JOINED_SCALE).exact_scores(knots)
        chances = np.maximum(np.minimum(by_bulk, by_all), by_count)
        return Tail(knots, -np.log10(chances), self.scale * stretch[-1].item(), self.support)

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
    # Whether all its items were taken as normal. Formats 2 to 4 do not say.
    clean: bool | None = field(default=True, metadata={"earlier": None})

    @property
    def default_threshold(self) -> float:
        return MIXED_THRESHOLD if self.clean is False else DEFAULT_THRESHOLD

    @classmethod
    def fit(cls, normal: Floats, statistics: tuple[Statistic, ...], censored: float = 0) -> "Calibration":
        """Fits the held-out evidence of normal items, (n, statistics). The highest `censored` may be faults."""
        count = len(normal)

        def own_tail(evidence: Floats, statistic: Statistic) -> Tail:
            wide = Tail.fit(evidence, max(TAIL_SHARE * count, OWN_WIDENING * censored), statistic.resolution, censored)
            if statistic.log_weight is not None and statistic.log_weight >= NAMING_WEIGHT:
                return wide
            narrow = Tail.fit(evidence, TAIL_SHARE * count, statistic.resolution)
            return min(narrow, wide, key=lambda tail: tail.value_at(10**-DEFAULT_THRESHOLD))

        joined_items = max(_joined_items(count), JOINED_WIDENING * censored)
        # Allowing fully for each tail's uncertain scale costs recall, and the joined tail already does it. With all the
        # items as their support, these tails are widened only in a very small sample.
        tails = tuple(
            replace(own_tail(evidence, statistic), support=count)
            for statistic, evidence in zip(statistics, normal.T, strict=True)
        )
        unjoined = cls(statistics, tails, tails[0], count)
        joined = unjoined._joined(unjoined.statistic_scores(normal))
        return replace(unjoined, joined_tail=Tail.fit(joined, joined_items, MIN_JOINED_SCALE, censored))

    def checked(self, normal: Floats) -> "Calibration":
        """The calibration, corrected where it would flag more of these normal items than it states."""
        return replace(self, joined_tail=self.joined_tail.checked(self._joined(self.statistic_scores(normal))))

    def with_doubtful(self, evidence: Floats) -> "Calibration":
        """The calibration of a mixed folder's bulk, made to hold for its rare normal items too."""
        joined = self._joined(self.statistic_scores(evidence))
        return replace(self, joined_tail=self.joined_tail.with_doubtful(joined), clean=False)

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
        return np.asarray(self._limit_scores(statistic_scores).max(axis=1))

    def strongest(self, statistic_scores: Floats) -> int:
        """Which of one item's statistics does most to set its score."""
        by_limits = self._limit_scores(statistic_scores)
        joined_score = self.joined_tail(self._joined(statistic_scores[None]))[0]
        if by_limits.max() > joined_score:
            return int(by_limits.argmax())
        return int(self._weighted(statistic_scores).argmax())

    def _limit_scores(self, statistic_scores: Floats) -> Floats:
        """The scores against the user's limits, which pass the default threshold there. The others are 0."""
        is_score = [statistic.is_score for statistic in self.statistics]
        return np.where(is_score, statistic_scores * (self.default_threshold / DEFAULT_THRESHOLD), 0)

    def _weighted(self, statistic_scores: Floats) -> Floats:
        logs = [-math.inf if each.is_score or each.log_weight is None else each.log_weight for each in self.statistics]
        return statistic_scores + np.array(logs)

    def _joined(self, statistic_scores: Floats) -> Floats:
        return self._soft_maximum(self._weighted(statistic_scores))

    def _soft_maximum(self, scores: Floats) -> Floats:
        """The highest of each row, and a little more where others agree with it."""
        power = self.sharpness * math.log(10)
        return np.logaddexp.reduce(scores * power, axis=1) / power


def _joined_items(count: int) -> float:
    return min(TAIL_SHARE * count, JOINED_TAIL_ROOTS * math.sqrt(count))
