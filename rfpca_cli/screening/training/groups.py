"""Finding groups of items that resemble one another and lie clearly apart from the rest.

Such items are each other's neighbours, so no view finds them while they are in the reference. The search starts from
the items in dense regions, and admits every item whose neighbourhood that core can account for. What is left over is a
group only if a gap separates it from the admitted items, which is not so at the end of a smooth range.

The constants are checked by the mixed folders of `ablation`, against `false_alarms`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from rfpca_cli.arrays import Bools, Floats, Ints
from rfpca_cli.model.fitting.guard import MIN_ITEMS
from rfpca_cli.screening.reference.reference_set import Candidates
from rfpca_cli.settings import DEFAULT_THRESHOLD

# The largest groups that are looked for: first to flag them, and then to warn of them.
SMALL_SHARE, LARGE_SHARE = 0.115, 0.25
SPARE_SHARE = 0.13  # the first core leaves out the largest group's share of the items, and this much more
MOST_FLAGGED = 0.14  # if small groups together make up more of the items than this, the folder has several normal kinds
NEIGHBOURHOOD = 12  # how many of an item's nearest items make up its neighbourhood
ADMITTED_SCORE = 1.5  # an item is admitted if the median score of its neighbourhood is lower
# A group lies apart if most of it is GAP times as far from the nearest admitted items as those are from one another, in
# squared distance, and cannot be reached by steps of under STEP times that. The end of a range can be.
GAP, STEP = 1.5, 1.2
MEMBER_SHARE = 0.5  # of a group's median score; an item that scores less is a normal one beside the group
LINKS = 4  # a left-over item joins the group of any left-over item among this many of its nearest


@dataclass(frozen=True)
class Groups:
    small: Bools  # the items of the small groups, which are kept out of the reference
    large: Bools  # those of a larger group, which stay in it


def find_groups(candidates: Candidates, scores_under: Callable[[Bools], Floats]) -> Groups:
    """The small groups, or else one large group. `scores_under` scores every item with these items as the reference."""
    pool, none = candidates.pool, np.zeros_like(candidates.inliers)
    if len(pool) * SMALL_SHARE < MIN_ITEMS - 1:
        return Groups(none, none)
    distances = np.maximum(candidates.distances, 0, dtype=np.float32) + 1
    distances[pool, np.arange(len(pool))] = np.inf
    order = np.argsort(distances, axis=1).astype(np.int16)
    search = partial(_search, candidates, distances, order, scores_under)
    groups, shares = search(SMALL_SHARE)
    if groups and max(shares) <= SMALL_SHARE and sum(shares) <= MOST_FLAGGED:
        return Groups(np.logical_or.reduce(groups), none)
    groups, shares = search(LARGE_SHARE)
    if not groups or max(shares) <= SMALL_SHARE:
        return Groups(none, none)
    # A folder of many kinds has no odd one.
    group = groups[np.argmax(shares)]
    kinds = sum(len(slots) > SMALL_SHARE * len(pool) for slots in _linked(~group[pool], order[pool, :LINKS]))
    return Groups(none, group if kinds == 1 else none)


def _search(
    candidates: Candidates, distances: Floats, order: Ints, scores_under: Callable[[Bools], Floats], share: float
) -> tuple[list[Bools], list[float]]:
    """The groups of up to about this share, and the share of the items that each would add to the flagged ones."""
    pool, usual = candidates.pool, candidates.inliers
    reach = int(len(pool) * share)
    neighbourhoods = pool[order[:, : min(NEIGHBOURHOOD, reach)]]

    def lowest(values: Floats, share: float, cut: float = np.inf) -> Bools:
        return usual & (values <= min(float(np.quantile(values[usual], share)), cut))

    # The distance to a neighbour so far down the order is high for all the items of a group, however tight it is.
    sparsity = np.log(distances[np.arange(len(order)), order[:, reach]])[neighbourhoods].mean(axis=1)
    sparsity -= np.median(sparsity[pool[order[:, : 2 * reach]]], axis=1)  # so that a loose normal kind is kept
    scores = scores_under(lowest(sparsity, 1 - share - SPARE_SHARE))
    around = np.median(scores[neighbourhoods], axis=1)
    if np.count_nonzero(around[pool] > ADMITTED_SCORE) < MIN_ITEMS - 1:  # the first core accounts for nearly all
        return [], []
    scores = scores_under(lowest(around, 1 - share, ADMITTED_SCORE))
    left_over = np.median(scores[neighbourhoods[pool]], axis=1) > ADMITTED_SCORE
    apart = [
        slots
        for slots in _linked(left_over, order[pool, :LINKS])
        if len(slots) >= MIN_ITEMS
        and np.median(scores[pool[slots]]) > DEFAULT_THRESHOLD
        and _lies_apart(distances[pool], slots, np.flatnonzero(~left_over))
    ]
    # A few of a group's kind may have been admitted, and would make it look normal. So its close neighbours join it.
    groups = [usual & _beside(slots, order[:, : 2 * LINKS], pool) for slots in apart]
    groups = [items & (scores > MEMBER_SHARE * np.median(scores[items])) for items in groups]
    return groups, [float(np.sum(scores[pool[slots]] > DEFAULT_THRESHOLD)) / len(pool) for slots in apart]


def _linked(chosen: Bools, nearest: Ints) -> list[Ints]:
    """The connected sets of the chosen items."""
    slots = np.flatnonzero(chosen)
    reached = (nearest[slots, :, None] == slots).any(axis=1) | np.eye(len(slots), dtype=bool)
    reached |= reached.T
    for _ in range(len(slots).bit_length()):
        reached = reached.astype(np.float32) @ reached > 0
    return [slots[row] for row in np.unique(reached, axis=0)]


def _lies_apart(distances: Floats, group: Ints, rest: Ints) -> bool:
    if len(rest) < len(group):
        return False
    across, within = distances[np.ix_(group, rest)], distances[np.ix_(group, group)]
    facing = rest[np.argsort(across.mean(axis=0))[: max(len(group), NEIGHBOURHOOD)]]
    # For each item, the longest step on the easiest path to it from the rest, by way of the group's other items.
    steps = across.min(axis=1)
    for _ in group:
        steps = np.minimum(steps, np.maximum(within, steps).min(axis=1))
    spacing = np.median(np.sort(distances[np.ix_(facing, rest)])[:, 2])
    return bool(np.quantile(across.min(axis=1), 0.25) > GAP * spacing and np.median(steps) > STEP * spacing)


def _beside(slots: Ints, nearest: Ints, pool: Ints) -> Bools:
    items: Bools = np.isin(nearest, slots).mean(axis=1) > 0.25
    items[pool[slots]] = True
    return items
