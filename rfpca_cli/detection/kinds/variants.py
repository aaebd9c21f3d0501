"""Variants: groups of pictures that are like a larger group but for one area, or for the colour of a large one.

Another colour is taken for another flavour of the product. Any other change is taken for a fault that many items share,
unless it is about as common as its absence. `kinds variants` checks the constants.
"""

from collections import Counter
from dataclasses import replace

import numpy as np

from rfpca_cli.arrays import Floats, Ints
from rfpca_cli.detection.kinds.clustering import LEAST_SHARE, MIN_KIND, MOST_KINDS, Clusters, median_of

MIN_GROUP, MIN_SHARE = 5, 0.1  # a smaller group is left to the detector
CELL_DEVIATIONS = 9.0  # two groups lie apart if their means differ by this many deviations in some cell
SURE_GROUP = 15  # fewer items can agree by chance, and must lie further apart
LEAST_DEVIATION = 0.04  # in a thumbnail's units, so that a flat or clipped cell is not held to nothing
CHANGED = 0.3  # a cell has changed if it differs by this share of the most that any does
LOCAL_AREA, LOCAL_PATTERN = (
    1 / 3,
    0.6,
)  # the most of the cells, and of the picture's pattern, that a local change covers
COLOUR_AREA = 0.125  # another colour covers more of the cells; less is a stain or a sticker
COLOUR_SHARE = 0.05  # of its change lies between the channels, at least
COLOUR_DETAIL = 1.1  # and it changes the log detail by less, since it covers nothing
MAJORITY = 0.6  # local changes are faults if this share of the pictures have none; a kind so outnumbered is doubtful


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
