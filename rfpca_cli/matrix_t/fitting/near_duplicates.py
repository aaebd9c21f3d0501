"""Finding near-copies: many frames of one part, as a camera takes while its line is paused.

Counted one by one, they would be the most typical items, and could make all the others look odd. But the frames of a
fixed scene also differ by noise alone, and there the other items are the faults. The difference is where the copies
lie: a fixed scene is the centre of its faults, while a paused part is one among the other parts.
"""

from dataclasses import dataclass

import numpy as np

from rfpca_cli.arrays import Floats, Ints
from rfpca_cli.matrix_t.items import Block, Items, only

SIDE = 16  # items are compared by thumbnails, which average the noise away
SEARCHED = 512  # items
MIN_COPIES = 10  # and as many other items
JUMP = 3.0  # every other item is this many times as far as the copies are; all distances are squared
# The other items' distance from the copies, over that from one another. It is 0.5 for their centre, and 1 for a part.
TYPICAL = 0.65, 3.0
MOST_CORRELATION = 0.5  # between adjacent cells of a difference that is only noise
FEW_SHARE = 0.2  # fewer other items than this are taken for faults, unless they share a pattern as one product does
LARGEST = 1e15  # sums of its squares stay finite


@dataclass(frozen=True)
class NearCopies:
    originals: Ints  # for each run of copies, the id of the one that counts
    centres: Floats  # their thumbnails
    radii: Floats
    units: Floats  # of a thumbnail's columns

    def runs_of(self, block: Block) -> Ints:
        """For each item, the place in `originals` of the run that it belongs to, or -1."""
        within = _distances(_flat(_thumbnails(block) / self.units), self.centres) < self.radii
        return np.where(within.any(axis=1), within.argmax(axis=1), -1)


def find_near_copies(items: Items, ids: Ints, seed: int) -> NearCopies | None:
    searched = np.sort(np.random.default_rng(seed).permutation(ids)[:SEARCHED])
    if len(searched) < 2 * MIN_COPIES:
        return None
    thumbnails = np.concatenate(list(only(items, ids, searched).map(_thumbnails)))
    # Sensors can have any units, so columns of a very different spread are brought nearer to the others.
    spreads = np.sqrt(thumbnails.var(axis=0).mean(axis=0))
    units = np.clip(np.median(spreads), spreads / 4, spreads * 4) + np.finfo(np.float32).tiny
    points = _flat(thumbnails / units)
    distances = _distances(points, points)
    ordered = np.sort(distances, axis=1)[:, MIN_COPIES - 1 :]
    jumps = ordered[:, 1:] > JUMP * ordered[:, :-1]
    radii = np.where(jumps.any(axis=1), 2 * ordered[np.arange(len(points)), jumps.argmax(axis=1)], 0)
    runs, single = [], np.ones(len(points), bool)
    for at in np.argsort(ordered[:, 0]):  # so that each run is found from its most central item
        if single[at] and (run := distances[at] < radii[at]).any() and run.sum() <= len(run) - MIN_COPIES:
            runs.append(at)
            single &= ~run
    if not runs or single.sum() < max(MIN_COPIES, len(runs)):
        return None

    def only_noise(some: Ints) -> bool:
        return _differ_by_noise(Block.joined(list(only(items, ids, searched[some[:8]]).map(lambda block: block))))

    others = np.sort(distances[np.ix_(single, single)], axis=1)[:, 1:]
    pattern = (thumbnails[single] / units).mean(axis=0).var() * points.shape[1] > np.median(others) / 2
    if only_noise(np.flatnonzero(single)) or not (pattern or single.mean() >= FEW_SHARE):
        return None
    runs = [
        at
        for at in runs
        if radii[at] < np.median(others[:, 0])
        and TYPICAL[0] < np.median(distances[at, single] / np.maximum(np.median(others, axis=1), 1e-30)) < TYPICAL[1]
        and only_noise(np.argsort(distances[at]))
    ]
    return NearCopies(searched[runs], points[runs], radii[runs], units) if runs else None


def _thumbnails(block: Block) -> Floats:
    down, across = (np.arange(min(side, SIDE)) * side // min(side, SIDE) for side in block.values.shape[1:])
    sums = np.add.reduceat(np.add.reduceat(_finite(block), down, axis=1, dtype=np.float64), across, axis=2)
    heights, widths = np.diff(down, append=block.values.shape[1]), np.diff(across, append=block.values.shape[2])
    means: Floats = sums / np.outer(heights, widths)
    return means


def _finite(block: Block) -> Floats:
    values = np.clip(block.values, -LARGEST, LARGEST) if block.values.dtype.kind == "f" else block.values
    return np.nan_to_num(values) if block.gaps else values


def _flat(thumbnails: Floats) -> Floats:
    return thumbnails.reshape(len(thumbnails), thumbnails.shape[1] * thumbnails.shape[2])


def _distances(some: Floats, others: Floats) -> Floats:
    some, others = some - others[0], others - others[0]
    squared: Floats = np.vecdot(some, some)[:, None] + np.vecdot(others, others) - 2 * some @ others.T
    return np.maximum(squared, 0)


def _differ_by_noise(block: Block) -> bool:
    """Whether the items differ from one another by noise alone, along their longer side."""
    changes = np.diff(_finite(block).astype(np.float64), axis=0)
    changes = changes if changes.shape[1] >= changes.shape[2] else changes.mT
    return bool(np.sum(changes[:, 1:] * changes[:, :-1]) <= MOST_CORRELATION * np.square(changes).sum())
