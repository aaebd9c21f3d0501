"""Pooling: reducing many cells to a few numbers, mostly by averages over overlapping windows."""

from functools import lru_cache

import numpy as np

from rfpca_cli.arrays import Floats


@lru_cache(maxsize=64)
def windows(length: int, most: int, width: float = 0.5) -> Floats:
    """(at most `most`, length): evenly spaced Gaussian windows that each sum to 1. `width` is in spacings."""
    count = min(most, length)
    centres = (np.arange(count) + 0.5) * length / count - 0.5
    offsets = (np.arange(length) - centres[:, None]) / (width * length / count)
    weights: Floats = np.exp(-0.5 * offsets**2).astype(np.float32)
    weights[weights < 1e-6] = 0  # denormal floats are very slow
    weights /= weights.sum(axis=1, keepdims=True)
    return weights


@lru_cache(maxsize=64)
def even_weights(length: int) -> Floats:
    """The weights of a plain mean. Multiplying by them is several times as fast as `mean`."""
    return np.full(length, 1 / length, np.float32)


def pooled(cells: Floats, most: int, width: float = 0.5) -> Floats:
    """The last two axes averaged over at most `most` windows each."""
    rows, cols = cells.shape[-2:]
    return windows(rows, most, width) @ cells @ windows(cols, most, width).T


def pooled_to(cells: Floats, shape: tuple[int, ...]) -> Floats:
    """The last two axes averaged over this many windows down and across."""
    return windows(cells.shape[-2], shape[0]) @ cells @ windows(cells.shape[-1], shape[1]).T


def spread_out(places: Floats, shape: tuple[int, ...]) -> Floats:
    """Interpolates a value for each window, (..., down, across), smoothly back to a value for each cell."""
    down, across = map(_shares, shape, places.shape[-2:])
    return down.T @ places @ across


@lru_cache(maxsize=64)
def _shares(length: int, count: int) -> Floats:
    return windows(length, count) / windows(length, count).sum(axis=0)


def mixed_derivative(places: Floats) -> Floats:
    """The derivative down and across. Shading and edges along an axis have none, so it finds blots and slants."""
    return _derivative(places.shape[-2]) @ places @ _derivative(places.shape[-1]).T


@lru_cache(maxsize=64)
def _derivative(length: int) -> Floats:
    return np.array(np.gradient(np.eye(length), axis=0) if length > 1 else [[0]], np.float32)


def median_of(pictures: Floats) -> Floats:
    """The median of each cell, over pictures with no gaps. Sorting so few is up to twice as fast as np.median."""
    ordered = np.sort(pictures, axis=0)
    return (ordered[len(ordered) // 2] + ordered[(len(ordered) - 1) // 2]) / 2


def softened(cells: Floats, times: int = 1) -> Floats:
    """A matrix blurred by the 3×3 binomial kernel. Importing scipy.ndimage for this would add 0.16 s to a run."""
    for _ in range(times):
        padded = np.concatenate([cells[:1], cells, cells[-1:]])  # np.pad takes several times as long
        padded = np.concatenate([padded[:, :1], padded, padded[:, -1:]], axis=1)
        down = (padded[:-2] + padded[2:]) / 4 + padded[1:-1] / 2
        cells = (down[:, :-2] + down[:, 2:]) / 4 + down[:, 1:-1] / 2
    return cells


def worst(departures: Floats, share: float) -> Floats:
    """(n,): the mean of each item's largest departures, taking this share of them."""
    count = max(1, round(share * departures.shape[1]))
    return np.sort(departures, axis=1)[:, -count:].mean(axis=1)
