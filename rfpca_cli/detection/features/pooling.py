"""Averaging the cells of an item over overlapping windows."""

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
    """Multiplying by these takes a mean several times as fast as NumPy's own."""
    return np.full(length, 1 / length, np.float32)


def pooled(cells: Floats, most: int, width: float = 0.5) -> Floats:
    """The last two axes averaged over at most `most` windows each."""
    rows, cols = cells.shape[-2:]
    return windows(rows, most, width) @ cells @ windows(cols, most, width).T


def pooled_to(cells: Floats, shape: tuple[int, ...]) -> Floats:
    """The last two axes averaged over this many windows down and across."""
    return windows(cells.shape[-2], shape[0]) @ cells @ windows(cells.shape[-1], shape[1]).T


def spread_out(places: Floats, shape: tuple[int, ...]) -> Floats:
    """From a value for each window, (..., down, across), smoothly back to a value for each cell."""
    down, across = map(_shares, shape, places.shape[-2:])
    cells: Floats = down.T @ places @ across
    return cells


@lru_cache(maxsize=64)
def _shares(length: int, count: int) -> Floats:
    shares: Floats = windows(length, count) / windows(length, count).sum(axis=0)
    return shares


def median_of(pictures: Floats) -> Floats:
    """Cell by cell, of pictures with no gaps. Sorting so few is several times as fast as np.median."""
    ordered = np.sort(pictures, axis=0)
    median: Floats = (ordered[len(ordered) // 2] + ordered[(len(ordered) - 1) // 2]) / 2
    return median


def softened(cells: Floats) -> Floats:
    """Each cell of a matrix averaged with the eight around it."""
    padded = np.pad(cells, 1, mode="edge")
    down = (padded[:-2] + padded[2:]) / 4 + padded[1:-1] / 2
    return (down[:, :-2] + down[:, 2:]) / 4 + down[:, 1:-1] / 2


def worst(departures: Floats, share: float) -> Floats:
    """(n,): the mean of each item's largest departures."""
    count = max(1, round(share * departures.shape[1]))
    mean: Floats = np.sort(departures, axis=1)[:, -count:].mean(axis=1)
    return mean
