"""Finding the kinds among the thumbnails of some items.

Items that are among each other's nearest are linked. The connected parts are then merged, the least separated first,
until all that are left lie clearly apart. `benchmarks.quality.kinds` checks the constants.
"""

from dataclasses import dataclass
from itertools import combinations, compress

import numpy as np

from rfpca_cli.arrays import Bools, Floats, Ints
from rfpca_cli.detection.kinds.routing import distances_between
from rfpca_cli.detection.reference import components

MOST_KINDS = 16
LINKS, MIN_PART, MIN_KIND = 7, 3, 10  # in items
LARGE_KIND = 25  # items; enough for a detector of its own, and for its spread to be known well
# Parts lie apart if the gap between them is as wide as the wider of them; or twice that, if either is not large. Large
# parts also lie apart if they are this many deviations from each other, along the line through their means.
FISHER_DEVIATIONS = 5.0
OTHER_SIZE = 0.1  # half the gap is enough between pictures whose sizes differ by this share
# Without --clean, a part with under this share of the largest one's items is a small group of faults.
LEAST_SHARE = 1 / 7
# Two sets of pictures show one product if their patterns are about as near to the other's as to their own: within
# this factor, plus this squared distance. Uncorrelated patterns lie 2 apart.
SAME_FACTOR, SAME_PATTERN, OTHER_PATTERN = 1.5, 0.2, 0.5


@dataclass(frozen=True)
class Clusters:
    kinds: list[Ints]  # the places of each one's typical items, the largest kind first
    rejected: list[Ints]  # groups that are taken for faults
    too_many: bool  # whether kinds were merged to keep within MOST_KINDS


def find_kinds(thumbnails: Floats, noise: Bools, shapes: Ints, *, clean: bool) -> Clusters:
    """`noise` marks the items that are blank or pure noise. `shapes` has each one's size as it was stored."""
    # Overall brightness varies much within a kind, so only half of it counts.
    evened = thumbnails.astype(np.float64)
    evened[:, :-1] -= _means(evened[:, :-1]) / 2
    distances, rejected = distances_between(evened, evened), []
    parts = _linked_parts(distances)
    if not clean:
        rejected = [part for part in parts if noise[part].mean() > 0.5]
        parts = [part for part in parts if noise[part].mean() <= 0.5]
    parts, too_many = _merged(parts, distances, evened, shapes, None if clean else thumbnails)
    large = [part for part in parts if len(part) >= MIN_KIND]
    if not large:
        return Clusters([], rejected, too_many)
    # Many items of a loose kind have no mutual link, so each item counts for the part that it is nearest to.
    nearest_part = np.argmin([distances[:, part].min(axis=1) for part in (*large, *rejected)], axis=0)
    sizes = np.bincount(nearest_part, minlength=len(large))[: len(large)]
    enough = (sizes >= LEAST_SHARE * sizes.max()) | clean
    kinds, rejected = list(compress(large, enough)), [*rejected, *compress(large, ~enough)]
    # A smaller part is left to the detector of the nearest kind, as a single odd item is.
    for part in (part for part in parts if len(part) < MIN_KIND):
        nearest = np.argmin([distances[np.ix_(part, kind)].min() for kind in kinds])
        kinds[nearest] = np.concatenate([kinds[nearest], part])
    return Clusters(sorted(kinds, key=len, reverse=True), rejected, too_many)


def same_product(some: Floats, others: Floats, within: float = SAME_PATTERN) -> bool:
    """Whether two sets of pictures' thumbnails differ in no more than brightness, contrast, sharpness or noise."""
    patterns = np.concatenate([some[:, :-1], others[:, :-1]], dtype=np.float64)
    patterns -= _means(patterns)
    patterns /= np.sqrt(_means(np.square(patterns))) + 1e-12
    distances, count = distances_between(patterns, patterns), len(some)
    apart = np.where(distances < 1e-9, np.inf, distances)  # not an item and itself, or its repeats
    own = min(np.median(part.min(axis=1)) for part in (apart[:count, :count], apart[count:, count:]))
    across = max(np.median(distances[:count, count:].min(axis=axis)) for axis in (0, 1))
    return bool(across < SAME_FACTOR * min(own, 2) + within)


def _means(planes: Floats) -> Floats:
    seen = ~np.isnan(planes)
    means: Floats = np.nansum(planes, axis=(1, 2, 3)) / np.maximum(seen.sum(axis=(1, 2, 3)), 1)
    return means[:, None, None, None]


def _linked_parts(distances: Floats) -> list[Ints]:
    places = np.arange(len(distances))[:, None]
    nearest = np.argsort(distances + np.diag(np.full(len(places), np.inf)), axis=1)[:, :LINKS]
    # Only mutual links count, so that an odd item between two kinds does not join them.
    links = np.where((nearest[nearest] == places[:, None]).any(axis=2), nearest, places)
    return [np.flatnonzero(part) for part in components(np.ones(len(links), bool), links) if part.sum() >= MIN_PART]


def _merged(
    found: list[Ints], distances: Floats, evened: Floats, shapes: Ints, pictures: Floats | None
) -> tuple[list[Ints], bool]:
    """With `pictures`, parts that show one product are merged too."""
    parts, points, too_many = dict(enumerate(found)), np.nan_to_num(evened.reshape(len(evened), -1)), False
    spreads = {at: np.median(distances[np.ix_(part, part)]) + 1e-12 for at, part in parts.items()}

    def separation(first: int, second: int) -> float:
        small, large = sorted((parts[first], parts[second]), key=len)
        across = distances[np.ix_(small, large)]
        gap = max(np.sort(across.min(axis=axis))[across.shape[1 - axis] // 10] for axis in (0, 1))
        ratio = float(gap / max(spreads[first], spreads[second]))
        if len(small) < LARGE_KIND:
            ratio /= 2
        else:
            line = points[small].mean(axis=0) - points[large].mean(axis=0)
            deviation = np.sqrt((points[small] @ line).var() + (points[large] @ line).var()) + 1e-30
            ratio = max(ratio, float(line @ line / deviation / FISHER_DEVIATIONS))
        if not np.allclose(np.median(shapes[small], axis=0), np.median(shapes[large], axis=0), rtol=OTHER_SIZE):
            return 2 * ratio
        if ratio >= 1 and len(small) >= MIN_KIND and pictures is not None:
            return 0.99 if same_product(pictures[small], pictures[large]) else ratio
        return ratio

    apart = {pair: separation(*pair) for pair in combinations(parts, 2)}
    while apart:
        kept, gone = min(apart, key=apart.__getitem__)
        if apart[kept, gone] >= 1:
            if sum(len(part) >= MIN_KIND for part in parts.values()) <= MOST_KINDS:
                break
            too_many = True
        parts[kept] = np.concatenate([parts[kept], parts.pop(gone)])
        spreads[kept] = np.median(distances[np.ix_(parts[kept], parts[kept])]) + 1e-12
        apart = {
            pair: separation(*pair) if kept in pair else value for pair, value in apart.items() if gone not in pair
        }
    return list(parts.values()), too_many
