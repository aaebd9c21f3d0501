"""A model's kinds, and telling which of them an item belongs to."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rfpca_cli.arrays import Bools, Floats, Ints
from rfpca_cli.detection.features.pooling import windows
from rfpca_cli.matrix_t.items import Block

# MERGED screening.kinds.thumbnails
# The coarse description of an item by which its kind is told.

SIDE = 16
DETAIL_FLOOR = 0.01  # in units; added before a log is taken, so that a flat area has a finite one
DETAIL_WEIGHT = 0.7
WILD = 30.0  # in units; no cell counts for more
MOST_PATTERN = 2.0  # times the variance that pure noise leaves in a thumbnail
SURFACE_PATTERN = 1.25  # times the fine detail; paper has 1, solar cells 1.6, and parts 3 or more


@dataclass(frozen=True, eq=False)
class Thumbnailer:
    """Gives the level and the log of the detail in each cell of a grid. A recording's sensors are never averaged."""

    channels: int  # of pictures, or 0 for recordings
    transposed: bool  # whether a recording has a sensor in each row
    centres: Floats  # one for pictures, or one for each sensor
    units: Floats

    @classmethod
    def of(cls, examples: Block, channels: int, *, transposed: bool) -> "Thumbnailer":
        examples = examples if channels else examples.as_compared()
        values = examples.values.mT if transposed else examples.values
        lines = values[:, ::2, ::2].reshape(-1, 1) if channels else values.reshape(-1, values.shape[2])
        seen = np.where(np.isnan(lines).all(axis=0), 0, lines) if examples.gaps else lines
        low, high = (np.nanquantile if examples.gaps else np.quantile)(seen.astype(np.float64), [0.02, 0.98], axis=0)
        return cls(channels, transposed, low / 2 + high / 2, np.where(high > low, high / 4 - low / 4, np.inf))

    def __call__(self, block: Block) -> Floats:
        """(n, planes, down, across): each channel's level, and then the detail. It is NaN where cells are missing."""
        block = block if self.channels else block.as_compared()
        values, channels = block.values.mT if self.transposed else block.values, self.channels or 1
        exact = np.float32 if values.dtype.itemsize <= 2 else np.float64
        with np.errstate(over="ignore", invalid="ignore"):
            cells = np.subtract(values, self.centres.astype(exact), dtype=exact)
            cells *= (1 / self.units).astype(exact)
        cells = np.clip(cells, -WILD, WILD, out=cells).astype(np.float32, copy=False)
        planes = cells.reshape(*cells.shape[:2], channels, cells.shape[2] // channels).swapaxes(1, 2)
        levels, green = self._pooled(planes, block.gaps), planes[:, channels // 2, None]
        steps = sum(np.abs(_steps(green, axis)) for axis in ((2, 3) if self.channels else (2,)))
        return np.concatenate([levels, DETAIL_WEIGHT * np.log(self._pooled(steps, block.gaps) + DETAIL_FLOOR)], axis=1)

    def _pooled(self, planes: Any, gaps: bool) -> Floats:
        if gaps:
            share = self._pooled((~np.isnan(planes)).astype(np.float32), False)
            return self._pooled(np.nan_to_num(planes), False) / np.where(share > 0.25, share, np.nan)
        down: Floats = windows(planes.shape[2], SIDE) @ planes
        return down @ windows(planes.shape[3], SIDE).T if self.channels else down


def _steps(planes: Floats, axis: int) -> Floats:
    return np.diff(planes, axis=axis, append=planes.take([-min(2, planes.shape[axis])], axis))


def look_like_noise(thumbnails: Floats, shape: tuple[int, int]) -> Bools:
    """For pictures of this shape: whether each has no more pattern than its own noise would leave in a thumbnail."""
    averaging = np.prod([np.square(windows(side, SIDE)).sum(axis=1).mean() for side in shape])
    pattern = np.nanvar(thumbnails[:, thumbnails.shape[1] // 2 - 1], axis=(1, 2))
    noise: Bools = pattern < MOST_PATTERN * averaging * np.square(_noise_levels(thumbnails))
    return noise


def show_surfaces(thumbnails: Floats) -> bool:
    """Whether some pictures have hardly more pattern than fine detail, stripes apart, and so no part to align."""
    pattern = np.nan_to_num(thumbnails[:, thumbnails.shape[1] // 2 - 1]).astype(np.float64)
    for axis in (1, 2):
        pattern -= pattern.mean(axis=axis, keepdims=True)
    return bool(np.median(pattern.std(axis=(1, 2)) / _noise_levels(thumbnails)) < SURFACE_PATTERN)


def _noise_levels(thumbnails: Floats) -> Floats:
    """Each picture's deviation, if its detail is noise: such cells differ from the next by 1.13 deviations each way."""
    levels: Floats = np.exp(np.nanmean(thumbnails[:, -1], axis=(1, 2), dtype=np.float64) / DETAIL_WEIGHT) / 2.26
    return levels


def vary_alike(some: Floats, others: Floats) -> bool:
    """Whether two sets of recordings have the same fine detail within a factor of 2, on average over the sensors."""
    first, second = (np.nan_to_num(each[:, -1]).mean(axis=(0, 1), dtype=np.float64) for each in (some, others))
    return bool(np.sqrt(np.mean(np.square(first - second))) < DETAIL_WEIGHT * np.log(2))


def distances_between(some: Floats, others: Floats) -> Floats:
    """The mean squared difference of thumbnails, over the cells that both have."""
    left, right = (each.reshape(len(each), others[0].size).astype(np.float64) for each in (some, others))
    has_left, has_right = ~np.isnan(left), ~np.isnan(right)
    if has_left.all() and has_right.all():
        sums = np.vecdot(left, left)[:, None] + np.vecdot(right, right) - 2 * left @ right.T
        counts = np.array(float(left.shape[1]))
    else:
        left, right = np.nan_to_num(left), np.nan_to_num(right)
        sums = np.square(left) @ has_right.T + has_left @ np.square(right).T - 2 * left @ right.T
        counts = has_left.astype(np.float64) @ has_right.T
    distances: Floats = np.where(counts, np.maximum(sums, 0) / np.maximum(counts, 1), WILD**2)
    return distances


# MERGED screening.kinds.routing

EXAMPLES = 64  # thumbnails of each kind; fewer are repeated, so that the file's size does not depend on their number


@dataclass(frozen=True, eq=False)
class Kind:
    name: str
    items: int
    example: str  # an item's name
    detector: int  # its place among the model's; small kinds share one
    thumbnails: Floats


def examples_from(thumbnails: Floats) -> Floats:
    """Evenly spaced ones, as a `Kind` keeps them."""
    return thumbnails[np.arange(EXAMPLES) * len(thumbnails) // EXAMPLES].astype(np.float16)


@dataclass(frozen=True, eq=False)
class Router:
    thumbnailer: Thumbnailer
    kinds: tuple[Kind, ...]

    @cached_property
    def _examples(self) -> Floats:
        return np.concatenate([kind.thumbnails for kind in self.kinds], dtype=np.float64)

    def __call__(self, block: Block) -> Ints:
        """Each item's place in `kinds`: that of the nearest example."""
        kinds = np.zeros(len(block), np.intp)
        if len(self.kinds) > 1 and len(block):
            thumbnails = np.concatenate([self.thumbnailer(chunk) for chunk in block.chunks()])
            kinds = distances_between(thumbnails, self._examples).argmin(axis=1) // EXAMPLES
        return kinds
