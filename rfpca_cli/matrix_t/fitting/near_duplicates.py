"""Finding near-duplicates: many frames of one part, as a camera takes while its line is paused.

Counted one by one, they would be the most typical items, and could make all the others look odd. But the frames of a
fixed scene also differ by noise alone, and there the other items are the faults. The difference is where the duplicates
lie: a fixed scene is the centre of its faults, while a paused part is one among the other parts.

A run is one part's near-duplicates, and a single is an item in no run. All distances here are squared.
"""

from dataclasses import dataclass

import numpy as np

from rfpca_cli.arrays import Bools, Floats, Ints
from rfpca_cli.matrix_t.items import Block, Items, only

THUMBNAIL_SIDE = 16  # items are compared by thumbnails, which average the noise away
SEARCHED_ITEMS = 512
MIN_RUN = 10  # items, and there must be as many singles
JUMP = 3.0  # every other item is this many times as far as those of the run
# The singles' distance from a run, over that from one another. It is 0.5 for their centre, and 1 for a part.
TYPICAL_RATIOS = 0.65, 3.0
MAX_RESCALING = 4  # of a column whose spread is unlike the others', since sensors can have any units
NOISE_ITEMS = 8  # so many items show whether a group differs by noise alone
MAX_NOISE_CORRELATION = 0.5  # between adjacent cells of a difference that is only noise
MIN_SINGLE_SHARE = 0.2  # fewer singles than this are taken for faults, unless they share a pattern as one product does
LARGEST = 1e15  # values are clipped to this, so that sums of their squares stay finite


@dataclass(frozen=True)
class NearDuplicates:
    originals: Ints  # for each run, the id of the one item that counts
    centres: Floats  # their thumbnails
    radii: Floats
    units: Floats  # of a thumbnail's columns

    def runs_of(self, block: Block) -> Ints:
        """For each item, the place in `originals` of the run that it belongs to, or -1."""
        within = _distances(_flat(_thumbnails(block) / self.units), self.centres) < self.radii
        return np.where(within.any(axis=1), within.argmax(axis=1), -1)


def find_near_duplicates(items: Items, ids: Ints, seed: int) -> NearDuplicates | None:
    searched = np.sort(np.random.default_rng(seed).permutation(ids)[:SEARCHED_ITEMS])
    if len(searched) < 2 * MIN_RUN:
        return None
    thumbnails = np.concatenate(list(only(items, ids, searched).map(_thumbnails)))
    spreads = np.sqrt(thumbnails.var(axis=0).mean(axis=0))
    units = np.clip(np.median(spreads), spreads / MAX_RESCALING, spreads * MAX_RESCALING) + np.finfo(np.float32).tiny
    points = _flat(thumbnails / units)
    distances = _distances(points, points)
    centres, radii, single = _tight_groups(distances)
    if not centres or single.sum() < max(MIN_RUN, len(centres)):
        return None

    def differ_by_noise(places: Ints) -> bool:
        some = only(items, ids, searched[places[:NOISE_ITEMS]])
        return _differ_by_noise(Block.joined(list(some.map(lambda block: block))))

    between_singles = np.sort(distances[np.ix_(single, single)], axis=1)[:, 1:]
    share_a_pattern = points[single].mean(axis=0).var() * points.shape[1] > np.median(between_singles) / 2
    singles_are_parts = share_a_pattern or single.mean() >= MIN_SINGLE_SHARE
    if not singles_are_parts or differ_by_noise(np.flatnonzero(single)):
        return None
    to_nearest_single = np.median(between_singles[:, 0])
    to_typical_single = np.maximum(np.median(between_singles, axis=1), 1e-30)
    low, high = TYPICAL_RATIOS
    runs = []
    for at in centres:
        lies_among_singles = low < np.median(distances[at, single] / to_typical_single) < high
        if radii[at] < to_nearest_single and lies_among_singles and differ_by_noise(np.argsort(distances[at])):
            runs.append(at)
    return NearDuplicates(searched[runs], points[runs], radii[runs], units) if runs else None


def _tight_groups(distances: Floats) -> tuple[list[int], Floats, Bools]:
    """The groups that a jump in distance sets apart: their central items, each item's radius, and the singles."""
    count = len(distances)
    ordered = np.sort(distances, axis=1)[:, MIN_RUN - 1 :]
    jumps = ordered[:, 1:] > JUMP * ordered[:, :-1]
    before_jump = ordered[np.arange(count), jumps.argmax(axis=1)]
    radii = np.where(jumps.any(axis=1), 2 * before_jump, 0)
    centres = []
    single = np.ones(count, bool)
    for at in np.argsort(ordered[:, 0]):  # so that each group is found from its most central item
        group = distances[at] < radii[at]
        if single[at] and 0 < group.sum() <= count - MIN_RUN:
            centres.append(at)
            single &= ~group
    return centres, radii, single


def _thumbnails(block: Block) -> Floats:
    _, rows, cols = block.values.shape
    tops, lefts = (np.arange(min(side, THUMBNAIL_SIDE)) * side // min(side, THUMBNAIL_SIDE) for side in (rows, cols))
    sums = np.add.reduceat(np.add.reduceat(_finite(block), tops, axis=1, dtype=np.float64), lefts, axis=2)
    return sums / np.outer(np.diff(tops, append=rows), np.diff(lefts, append=cols))


def _finite(block: Block) -> Floats:
    values = np.clip(block.values, -LARGEST, LARGEST) if block.values.dtype.kind == "f" else block.values
    return np.nan_to_num(values) if block.gaps else values


def _flat(thumbnails: Floats) -> Floats:
    count, rows, cols = thumbnails.shape
    return thumbnails.reshape(count, rows * cols)


def _distances(some: Floats, others: Floats) -> Floats:
    some, others = some - others[0], others - others[0]  # a large offset would drown the differences in rounding
    return np.maximum(np.vecdot(some, some)[:, None] + np.vecdot(others, others) - 2 * some @ others.T, 0)


def _differ_by_noise(block: Block) -> bool:
    """Whether the items differ from one another by noise alone, along their longer side."""
    changes = np.diff(_finite(block).astype(np.float64), axis=0)
    if changes.shape[1] < changes.shape[2]:
        changes = changes.mT
    return bool(np.sum(changes[:, 1:] * changes[:, :-1]) <= MAX_NOISE_CORRELATION * np.square(changes).sum())
