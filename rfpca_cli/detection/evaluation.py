"""How well scores separate normal from faulty items."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from natsort import natsorted

from rfpca_cli.arrays import Floats
from rfpca_cli.detection.results import Row
from rfpca_cli.options import DEFAULT_THRESHOLD

THRESHOLDS = (1.0, 1.5, DEFAULT_THRESHOLD, 2.5, 3.0, 4.0, 6.0, 10.0)
WORST = 5
SWAPPED_BELOW = 0.3  # an AUROC; a model that cannot tell the items apart gets about 0.5
# These two apply where there are no faulty items.
FEWEST_NORMAL = 19  # fewer would allow over 5% of false alarms
MARGIN = 0.2  # the threshold lies at most this far above the normal score that sets it
RULE = "the largest share of faults found less share of false alarms, midway between the two scores around it"
NO_RULE = "the default, because no threshold flags a larger share of the faulty items than of the normal ones"


@dataclass(frozen=True)
class Threshold:
    """What one threshold would flag."""

    threshold: float
    """Items that score above this are flagged."""
    found: int
    """How many faulty items do."""
    false_alarms: int
    """How many normal items do."""


@dataclass(frozen=True)
class FaultyInput:
    """The result for one of the faulty inputs, against all the normal items."""

    input: str
    """The file or folder, as it was given."""
    items: int
    """How many of its items could be scored."""
    auroc: float
    """The chance that one of them scores higher than a normal item."""
    found: int
    """How many score above the recommended threshold."""
    found_by_default: int
    """How many score above the model's own threshold."""


@dataclass(frozen=True)
class KindResult:
    """The result for the items that were compared with one of the model's kinds."""

    kind: str
    """Its name."""
    normal: int
    """How many of the normal items."""
    faulty: int
    """How many of the faulty items."""
    auroc: float | None
    """The chance that one of those faulty items scores higher than one of those normal ones, if there are both."""
    found: int
    """How many of the faulty ones score above the recommended threshold."""
    false_alarms: int
    """How many of the normal ones do."""


@dataclass(frozen=True)
class Evaluation:
    """How well a model separates items that are known to be normal from those known to be faulty."""

    auroc: float | None
    """The chance that a faulty item outscores a normal one: 1 is perfect, and 0.5 is guessing. None without any."""
    best_threshold: float
    """The recommended threshold."""
    rule: str
    """How that was chosen."""
    thresholds: tuple[Threshold, ...]
    """Some round thresholds and the recommended one, in rising order."""
    normal: int
    """How many normal items were scored."""
    faulty: int
    """How many faulty items were scored."""
    unscored: int
    """How many items were unreadable or unusable. They are in no other figure."""
    by_input: tuple[FaultyInput, ...]
    """The result for each faulty input."""
    lowest_faulty: tuple[Row, ...]
    """The worst misses: the five faulty items with the lowest scores."""
    highest_normal: tuple[Row, ...]
    """The five normal items with the highest scores."""
    by_kind: tuple[KindResult, ...] = ()
    """With a model of several kinds, the result for each that was met."""
    default_threshold: float = DEFAULT_THRESHOLD
    """The threshold that the model has."""
    against: "Evaluation | None" = None
    """The same for a second model, if one was given."""

    @property
    def all_normal_flagged(self) -> bool:
        """Whether the model flags every normal item. They are then no fair sample, or the model is stale."""
        return any(at.threshold == self.default_threshold and at.false_alarms == self.normal for at in self.thresholds)


def evaluation_of(
    normal: Sequence[Row], faulty: Sequence[tuple[str, Sequence[Row]]], unscored: int, default: float
) -> Evaluation:
    """Compare the normal rows with those of each named faulty input.

    Every row has a score, and no sequence of rows is empty. `default` is the model's own threshold.
    """
    all_faulty = [row for _, rows in faulty for row in rows]
    good = _sorted_scores(normal)
    bad = _sorted_scores(all_faulty)
    best, rule = _by_youdens_index(good, bad, default) if faulty else _by_false_alarms(good, default)
    thresholds = sorted({*THRESHOLDS, default, best})
    by_input = []
    for name, rows in faulty:
        own = _sorted_scores(rows)
        found = _above(own, best)
        by_input.append(FaultyInput(name, len(own), _auroc(good, own), found, found_by_default=_above(own, default)))
    kinds = {row.kind for row in (*normal, *all_faulty) if row.kind is not None}
    return Evaluation(
        auroc=_auroc(good, bad) if faulty else None,
        best_threshold=best,
        rule=rule,
        thresholds=tuple(Threshold(at, found=_above(bad, at), false_alarms=_above(good, at)) for at in thresholds),
        normal=len(good),
        faulty=len(bad),
        unscored=unscored,
        by_input=tuple(by_input),
        lowest_faulty=tuple(sorted(all_faulty, key=lambda row: row.score or 0)[:WORST]),
        highest_normal=tuple(sorted(normal, key=lambda row: -(row.score or 0))[:WORST]),
        by_kind=tuple(_of_kind(kind, normal, all_faulty, best) for kind in natsorted(kinds)),
        default_threshold=default,
    )


def _of_kind(kind: str, normal: Sequence[Row], faulty: Sequence[Row], threshold: float) -> KindResult:
    good = _sorted_scores([row for row in normal if row.kind == kind])
    bad = _sorted_scores([row for row in faulty if row.kind == kind])
    auroc = _auroc(good, bad) if len(good) and len(bad) else None
    return KindResult(
        kind, len(good), len(bad), auroc, found=_above(bad, threshold), false_alarms=_above(good, threshold)
    )


def _sorted_scores(rows: Sequence[Row]) -> Floats:
    return np.sort(np.array([row.score for row in rows], np.float64))


def _above(ordered: Floats, threshold: float) -> int:
    return len(ordered) - int(np.searchsorted(ordered, threshold, "right"))


def _auroc(good: Floats, bad: Floats) -> float:
    """The area under the ROC curve, by the Mann–Whitney count. A tie counts as half."""
    return float((np.searchsorted(good, bad, "left") + np.searchsorted(good, bad, "right")).mean() / (2 * len(good)))


def _by_youdens_index(good: Floats, bad: Floats, default: float) -> tuple[float, str]:
    """The threshold with the best Youden index, and its rule. Of equals, the highest has the fewest false alarms."""
    scores = np.union1d(good, bad)
    gains = np.searchsorted(good, scores, "right") * len(bad) - np.searchsorted(bad, scores, "right") * len(good)
    if gains.max() <= 0:
        return default, NO_RULE
    at = int(np.flatnonzero(gains == gains.max())[-1])
    return _between(*scores[at : at + 2].tolist()), RULE


def _by_false_alarms(good: Floats, default: float) -> tuple[float, str]:
    """A threshold from the normal items alone, and its rule.

    A new normal item outscores the kth highest of n in k of n + 1 cases, whatever the scores' distribution.
    """
    count = len(good)
    if count < FEWEST_NORMAL and good[-1] <= default:
        return default, f"the default, because under {FEWEST_NORMAL} normal items are too few to lower it"
    rank = max(int((count + 1) * 10**-DEFAULT_THRESHOLD), 1)
    lowest = float(good[-rank])
    threshold = _between(lowest, lowest + MARGIN)
    allowed = "the highest" if rank == 1 else f"all but {rank - 1:,}"
    return (
        threshold,
        f"just above {allowed} of the normal items, so that about 1 new one in {(count + 1) / rank:.0f} is flagged",
    )


def _between(low: float, high: float) -> float:
    """A round number midway on a log scale, since the lowest of a few faults can be far above later ones."""
    middle = math.sqrt((1 + low) * (1 + high)) - 1
    leeway = min(middle - low, high - middle) / 2
    for digits in range(1, 16):
        if abs(round(middle, digits) - middle) <= leeway:
            return round(middle, digits)
    return middle
