"""Finding the kinds among the thumbnails of some items.

Items that are among each other's nearest are linked. The connected *parts* are then merged, the least separated first,
until all that are left lie clearly apart. `benchmarks.quality.kinds` checks the constants.

A *variant* is a group of pictures that are like a larger group but for one area, or for the colour of a large one.
Another colour is taken for another flavour of the product. Any other change is taken for a fault that many items share,
unless it is about as common as its absence.
"""

from collections import Counter
from dataclasses import dataclass, field, replace
from itertools import combinations, compress

import numpy as np

from rfpca_cli.arrays import Bools, Floats, Ints
from rfpca_cli.detection.kinds.routing import thumbnail_distances
from rfpca_cli.detection.reference import components

MOST_KINDS = 16
LINKS = 7  # an item may be linked to this many of its nearest
MIN_PART = 3  # items
MIN_KIND = 10  # items
LARGE_KIND = 25  # items; enough for a detector of its own, and for its spread to be known well
FISHER_DEVIATIONS = 5.0  # large parts lie apart if they are this far from each other along the line through their means
OTHER_SIZE = 0.1  # half the separation is enough between pictures whose sizes differ by this share
BARELY_TOGETHER = 0.99  # the separation of parts that lie apart but show one product, so that they are merged last
LEAST_SHARE = 1 / 7  # of the largest part's items; without --clean, a smaller part is a group of faults
# Two sets of pictures show one product if their patterns are about as near to the other's as to their own: within
# a factor, plus a squared distance.
SAME_FACTOR = 1.5
SAME_PATTERN = 0.2
OTHER_PATTERN = 0.5  # the distance beyond which accepted pictures are a new product
UNCORRELATED = 2  # the distance between uncorrelated patterns
STRAY = 4.0  # times the median squared distance from the median recording
MOST_STRAYS, STRAY_VARIANCE = 0.25, 0.45  # strays count only if so few of the items hold so much of the variance

# The rest are for variants, and are checked by `kinds variants`.
MIN_GROUP, MIN_SHARE = 5, 0.1  # a smaller group is left to the detector
CELL_DEVIATIONS = 9.0  # two groups lie apart if their means differ by this many deviations in some cell
SURE_GROUP = 15  # fewer items can agree by chance, and must lie further apart
LEAST_DEVIATION = 0.04  # in a thumbnail's units, so that a flat or clipped cell is not held to nothing
CHANGED = 0.3  # a cell has changed if it differs by this share of the most that any does
LOCAL_AREA = 1 / 3  # the most of the cells that a local change covers
LOCAL_PATTERN = 0.6  # and of the picture's pattern
COLOUR_AREA = 0.125  # another colour covers more of the cells; less is a stain or a sticker
COLOUR_SHARE = 0.05  # of its change lies between the channels, at least
COLOUR_DETAIL = 1.1  # and it changes the log detail by less, since it covers nothing
MAJORITY = 0.6  # local changes are faults if this share of the pictures have none; a kind so outnumbered is doubtful


@dataclass(frozen=True)
class Clusters:
    kinds: list[Ints]  # the places of each one's typical items, the largest kind first
    rejected: list[Ints]  # groups that are taken for faults
    too_many: bool  # whether kinds were merged to keep within MOST_KINDS
    faulty: list[Ints] = field(default_factory=list)  # variants and strays that are taken for faults
    doubtful: list[Ints] = field(default_factory=list)  # groups that are taken as normal, but may be faults
    reach: float | None = None  # that of the last kind, if it is the strays'


def find_kinds(thumbnails: Floats, noise: Bools, shapes: Ints, *, clean: bool) -> Clusters:
    """Cluster the items. `noise` says which are blank or pure noise. `shapes` has each one's size as it was stored."""
    # Overall brightness varies much within a kind, so only half of it counts.
    evened = thumbnails.astype(np.float64)
    evened[:, :-1] -= _means(evened[:, :-1]) / 2
    distances = thumbnail_distances(evened, evened)
    parts = _linked_parts(distances)
    rejected = []
    if not clean:
        rejected = [part for part in parts if noise[part].mean() > 0.5]
        parts = [part for part in parts if noise[part].mean() <= 0.5]
    points = np.nan_to_num(evened.reshape(len(evened), -1))
    parts, too_many = _Merger(distances, points, shapes, pictures=None if clean else thumbnails).merged(parts)

    kinds = [part for part in parts if len(part) >= MIN_KIND]
    if not kinds:
        return Clusters([], rejected, too_many)
    if not clean:
        # Many items of a loose kind have no mutual link, so each item counts for the part that it is nearest to.
        nearest_part = np.argmin([distances[:, part].min(axis=1) for part in (*kinds, *rejected)], axis=0)
        sizes = np.bincount(nearest_part, minlength=len(kinds))[: len(kinds)]
        enough = sizes >= LEAST_SHARE * sizes.max()
        rejected += compress(kinds, ~enough)
        kinds = list(compress(kinds, enough))
    for part in parts:
        if len(part) < MIN_KIND:  # it is left to the detector of the nearest kind, as a single odd item is
            nearest = np.argmin([distances[np.ix_(part, kind)].min() for kind in kinds])
            kinds[nearest] = np.concatenate([kinds[nearest], part])
    return Clusters(sorted(kinds, key=len, reverse=True), rejected, too_many)


def with_strays(found: Clusters, thumbnails: Floats, *, clean: bool) -> Clusters:
    """Set apart the *strays*: a few far recordings, such as a machine's start and stop, that stretch every scale."""
    distances = thumbnail_distances(thumbnails, median_of(thumbnails)[None])[:, 0]
    usual = float(np.median(distances))
    far = distances > STRAY * usual
    are_few = far.mean() <= MOST_STRAYS and np.count_nonzero(~far) >= MIN_KIND
    if len(found.kinds) > 1 or not are_few or distances[far].sum() <= STRAY_VARIANCE * distances.sum():
        return found
    if not clean:  # a state lasts, and a lone far item may be a rare normal one
        far &= np.convolve(far, [1, 0, 1], "same") > 0
    bulk, strays = np.flatnonzero(~far), np.flatnonzero(far)
    if clean:
        return replace(found, kinds=[bulk, strays], reach=2 * usual)  # as far as two usual items lie apart
    return replace(found, kinds=[bulk], faulty=[strays]) if len(strays) else found


def median_of(thumbnails: Floats) -> Floats:
    """The median thumbnail. It is 0 where no item has the cell."""
    return np.nanmedian(np.where(np.isnan(thumbnails).all(axis=0), 0, thumbnails), axis=0)


def same_product(some: Floats, others: Floats, within: float = SAME_PATTERN) -> bool:
    """Whether two sets of pictures' thumbnails differ in no more than brightness, contrast, sharpness or noise."""
    patterns = np.concatenate([some[:, :-1], others[:, :-1]], dtype=np.float64)
    patterns -= _means(patterns)
    patterns /= np.sqrt(_means(np.square(patterns))) + 1e-12
    distances = thumbnail_distances(patterns, patterns)
    first, second = slice(len(some)), slice(len(some), None)
    distinct = np.where(distances < 1e-9, np.inf, distances)  # not an item and itself, or its duplicates
    own = min(np.median(distinct[each, each].min(axis=1)) for each in (first, second))
    across = max(np.median(distances[first, second].min(axis=axis)) for axis in (0, 1))
    return bool(across < SAME_FACTOR * min(own, UNCORRELATED) + within)


def _means(planes: Floats) -> Floats:
    """The mean of each item's observed cells."""
    counts = (~np.isnan(planes)).sum(axis=(1, 2, 3), keepdims=True)
    return np.nansum(planes, axis=(1, 2, 3), keepdims=True) / np.maximum(counts, 1)


def _linked_parts(distances: Floats) -> list[Ints]:
    count = len(distances)
    itself = np.arange(count)[:, None]
    nearest = np.argsort(distances + np.diag(np.full(count, np.inf)), axis=1)[:, :LINKS]
    # Only mutual links count, so that an odd item between two kinds does not join them.
    mutual = (nearest[nearest] == itself[:, None]).any(axis=2)
    parts = components(np.ones(count, bool), np.where(mutual, nearest, itself))
    return [np.flatnonzero(part) for part in parts if part.sum() >= MIN_PART]


@dataclass(frozen=True)
class _Merger:
    distances: Floats
    points: Floats  # the thumbnails, as rows
    shapes: Ints
    pictures: Floats | None  # with these thumbnails, parts that show one product are merged too

    def merged(self, found: list[Ints]) -> tuple[list[Ints], bool]:
        """The parts that are left, and whether some that lie apart were merged to keep within MOST_KINDS."""
        parts = dict(enumerate(found))
        spreads = {at: self._spread(part) for at, part in parts.items()}

        def separation(first: int, second: int) -> float:
            small, large = sorted((parts[first], parts[second]), key=len)
            return self._separation(small, large, spread=max(spreads[first], spreads[second]))

        too_many = False
        separations = {pair: separation(*pair) for pair in combinations(parts, 2)}
        while separations:
            kept, gone = min(separations, key=separations.__getitem__)
            if separations[kept, gone] >= 1:
                if sum(len(part) >= MIN_KIND for part in parts.values()) <= MOST_KINDS:
                    break
                too_many = True
            parts[kept] = np.concatenate([parts[kept], parts.pop(gone)])
            spreads[kept] = self._spread(parts[kept])
            separations = {pair: value for pair, value in separations.items() if gone not in pair}
            separations |= {pair: separation(*pair) for pair in separations if kept in pair}
        return list(parts.values()), too_many

    def _spread(self, part: Ints) -> float:
        return float(np.median(self.distances[np.ix_(part, part)])) + 1e-12

    def _separation(self, small: Ints, large: Ints, spread: float) -> float:
        """How far apart two parts lie, where 1 is clearly apart.

        That takes a gap as wide as the `spread` of the wider part, or twice that if either part is not large.
        """
        across = self.distances[np.ix_(small, large)]
        to_other_part = (np.sort(across.min(axis=axis)) for axis in (0, 1))
        gap = max(ordered[len(ordered) // 10] for ordered in to_other_part)  # the nearest tenth may be strays
        separation = float(gap / spread)
        if len(small) < LARGE_KIND:
            separation /= 2
        else:
            line = self.points[small].mean(axis=0) - self.points[large].mean(axis=0)
            deviation = np.sqrt((self.points[small] @ line).var() + (self.points[large] @ line).var()) + 1e-30
            separation = max(separation, float(line @ line / deviation / FISHER_DEVIATIONS))
        small_shape, large_shape = (np.median(self.shapes[part], axis=0) for part in (small, large))
        if not np.allclose(small_shape, large_shape, rtol=OTHER_SIZE):
            return 2 * separation
        two_kinds = separation >= 1 and len(small) >= MIN_KIND
        if two_kinds and self.pictures is not None and same_product(self.pictures[small], self.pictures[large]):
            return BARELY_TOGETHER
        return separation


def with_variants(found: Clusters, thumbnails: Floats) -> Clusters:
    """The clusters with each colour as a kind of its own, and with the groups of faults taken out of their kinds."""
    if not found.kinds:
        return found
    cells = np.where(np.isnan(thumbnails), median_of(thumbnails), thumbnails).astype(np.float64)
    groups = [(group, at) for at, kind in enumerate(found.kinds) for group in _split(cells, kind)]
    groups.sort(key=lambda pair: -len(pair[0]))
    looks = np.array([np.median(cells[group], axis=0) for group, _ in groups])

    colours, local, changed = [], [], Counter[int]()
    for at, (group, kind) in list(enumerate(groups))[1:]:
        base = int(np.square(looks[:at] - looks[at]).sum(axis=(1, 2, 3)).argmin())
        is_local, is_colour = _change(cells[groups[base][0]], looks[base], looks[at])
        if is_colour and (is_local or kind == groups[base][1]):
            if len(group) >= max(MIN_KIND, LEAST_SHARE * len(groups[0][0])):
                colours.append(group)
        elif is_local:
            local.append((group, base))
            changed[base] += len(group)

    shares = [len(groups[base][0]) / (len(groups[base][0]) + changed[base]) for _, base in local]
    faulty = [group for (group, _), share in zip(local, shares, strict=True) if share >= MAJORITY]
    colours = colours[: MOST_KINDS - len(found.kinds)]
    taken = np.concatenate([np.empty(0, int), *colours, *faulty])
    rest = [kind[~np.isin(kind, taken)] for kind in found.kinds]
    kinds = sorted(filter(len, rest + colours), key=len, reverse=True)
    doubtful = [kind for kind in kinds if len(kinds[0]) >= MAJORITY * (len(kinds[0]) + len(kind))]
    doubtful += [group for group, _ in local if not np.isin(group, np.concatenate([taken, *doubtful])).any()]
    return replace(found, kinds=kinds, faulty=faulty, doubtful=doubtful)


def _split(cells: Floats, members: Ints) -> list[Ints]:
    """The groups that a gap in some cell separates. A small change hardly shows in whole distances."""
    least = max(MIN_GROUP, int(MIN_SHARE * len(members)))
    if len(members) < 2 * least:
        return [members]
    own = cells[members].reshape(len(members), -1)
    ordered = np.sort(own, axis=0)
    counts = np.arange(1, len(own) + 1)[:, None]
    cuts = slice(least - 1, -least)
    low, low_square = ((np.cumsum(ordered**power, axis=0) / counts)[cuts] for power in (1, 2))
    high, high_square = ((np.cumsum(ordered[::-1] ** power, axis=0) / counts)[cuts][::-1] for power in (1, 2))
    variances = low_square - low**2 + high_square - high**2 + LEAST_DEVIATION**2
    smaller = np.minimum(counts, len(own) - counts)[cuts]
    deviations = (high - low) / np.sqrt(variances * np.maximum(SURE_GROUP / smaller, 1))
    cut, cell = np.unravel_index(deviations.argmax(), deviations.shape)
    if deviations[cut, cell] < CELL_DEVIATIONS:
        return [members]
    below = own[:, cell] <= ordered[cuts][cut, cell]
    return _split(cells, members[below]) + _split(cells, members[~below])


def _change(examples: Floats, usual: Floats, other: Floats) -> tuple[bool, bool]:
    """Whether a thumbnail differs from some examples' `usual` one in one area, and in the colour of a large area."""
    squares = np.square(other - usual)
    spread = np.median(np.square(examples - usual).sum(axis=1)) + LEAST_DEVIATION**2
    sizes = np.sqrt(squares[:-1].mean(axis=0) + squares[-1])
    changed = sizes > CHANGED * sizes.max()
    pattern = np.square(usual[:-1] - np.median(usual[:-1], axis=(1, 2), keepdims=True)).sum(axis=0)
    is_local = changed.mean() < LOCAL_AREA and pattern[changed].sum() <= LOCAL_PATTERN * pattern.sum()
    # A dimmer lamp also moves the channels by different amounts, so the overall contrast is matched first.
    gain = other[:-1].std() / (usual[:-1].std() + 1e-12)
    between_channels = min((other[:-1] - each * usual[:-1]).var(axis=0).mean() for each in (1, gain))
    is_colour = changed.mean() > COLOUR_AREA and between_channels > COLOUR_SHARE * squares[:-1].mean()
    is_colour = is_colour and np.sqrt(squares[-1][changed].mean()) < COLOUR_DETAIL
    return bool(is_local and np.median(squares.sum(axis=0)) < spread), bool(is_colour)
