"""Bringing recordings of any length to the working size, and keeping what that averages away."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from rfpca_cli.model.items import DETAILS, LENGTHS, Floats, Numbers
from rfpca_cli.sources.resampling import MIN_OBSERVED_SHARE

# The timeline holds the longest recording within this many interquartile ranges of the upper quartile.
LONG_FENCE = 3.0
# Stretching moves every event, so padding is preferred. Recordings are stretched only if that cuts the sensors' spread
# to this share on average, and raises none by as much.
# Checked by `recordings tightening` and by tests/screening/test_recordings.py.
STRETCH_BELOW = 0.8


def choose_timeline(examples: Sequence[Floats], rows: int) -> tuple[int, bool]:
    """The length that recordings are brought to, and whether they are stretched to it or padded."""
    lengths = np.array([len(example) for example in examples])
    low, middle, high = np.quantile(lengths, [0.25, 0.5, 0.75])
    longest = int(lengths[lengths <= high + LONG_FENCE * (high - low)].max())
    if low == high:
        return longest, False
    padded, stretched = (
        _spreads(np.concatenate([averaged(each[None], _edges(len(each), longest, rows, how)) for each in examples]))
        for how in (False, True)
    )
    varying = (padded > 0) & (stretched > 0)
    logs = np.log(stretched[varying] / padded[varying])
    if len(logs) and logs.mean() < math.log(STRETCH_BELOW) and logs.max() < -math.log(STRETCH_BELOW):
        return round(middle), True
    return longest, False


def _spreads(items: Floats) -> Floats:
    """For each sensor, the median item's distance from the median curve."""
    median: Any = np.ma.median  # nanmedian would warn of the cells that no item has
    observed = np.ma.masked_invalid(items)
    distances = np.square(observed - median(observed, axis=0)).mean(axis=1)
    spreads: Floats = np.sqrt(np.ma.filled(median(distances, axis=0), np.nan))
    return spreads


def _edges(count: int, length: int, rows: int, stretched: bool) -> Floats:
    """Where each working row starts among a recording's `count` rows, and where the last one ends."""
    return np.arange(rows + 1) * ((count if stretched else length) / rows)


def rows_covered(count: int, length: int, rows: int, stretched: bool, first: int, last: int) -> tuple[int, int]:
    """The first and the last of a recording's own rows in some working rows. Padding counts as its last row."""
    edges = _edges(count, length, rows, stretched)
    end = count if last == rows - 1 else math.ceil(edges[last + 1] - 1e-9)
    return min(int(edges[first] + 1e-9), count - 1), min(end, count) - 1


def on_timeline(stored: Numbers, length: int, rows: int, stretched: bool) -> tuple[Floats, dict[str, Numbers]]:
    """From (n, count, sensors) to (n, rows, sensors), and the extras that a Block carries for recordings."""
    values, count = stored.astype(np.float64, copy=False), stored.shape[1]
    edges = _edges(count, length, rows, stretched)
    starts = (edges[:-1] + 1e-9).astype(np.intp)
    with np.errstate(over="ignore", invalid="ignore"):
        details = np.zeros((len(values), 2, rows, values.shape[2]), np.float32)
        inside = starts[starts < count]
        for kind, fine in enumerate((glitches(values), frozen_runs(values))):
            details[:, kind, : len(inside)] = np.fmax.reduceat(fine, inside, axis=1)
        np.fmin(np.fmax(details, 0, out=details), 1e30, out=details)
        return averaged(values, edges), {DETAILS: details, LENGTHS: np.full(len(values), count)}


def averaged(values: Floats, edges: Floats) -> Floats:
    """(n, rows, sensors): the means between the edges. Past its end, a recording keeps its last values."""
    if len(edges) - 1 == values.shape[1] == edges[-1]:
        return values
    finite = np.isfinite(values)
    if finite.all():
        return _means(values, edges)
    last = values.shape[1] - 1 - finite[:, ::-1].argmax(axis=1, keepdims=True)
    last = np.nan_to_num(np.take_along_axis(values, last, axis=1), posinf=0, neginf=0)
    share = _means(finite.astype(np.float64), edges)
    means: Floats = _means(np.where(finite, values - last, 0), edges) / np.where(
        share > MIN_OBSERVED_SHARE, share, np.nan
    )
    means += last
    means[np.isinf(values).any(axis=(1, 2))] = np.inf
    return means


def _means(values: Floats, edges: Floats) -> Floats:
    # With the last row taken off, padding adds nothing to a sum, and a constant sensor stays exactly constant.
    offsets = values - values[:, -1:]
    rows = np.minimum(edges.astype(np.intp), values.shape[1] - 1)
    sums = offsets.cumsum(axis=1)[:, rows] - offsets[:, rows] * (rows + 1 - edges)[:, None]
    means: Floats = (sums[:, 1:] - sums[:, :-1]) / edges[1] + values[:, -1:]
    return means


def glitches(values: Floats) -> Floats:
    """(n, count, sensors): how far each value lies from the median of the five around it. Steps and ramps give 0."""
    if values.shape[1] < 3:
        return np.zeros_like(values)
    padded = np.concatenate([values[:, 2:0:-1], values, values[:, -2:-4:-1]], axis=1)
    lower, upper = np.fmin(padded[:, :-1], padded[:, 1:]), np.fmax(padded[:, :-1], padded[:, 1:])
    # The median of five is the middle one's, clipped to the two middle values of the other four.
    one, other = np.fmax(lower[:, :-3], lower[:, 3:]), np.fmin(upper[:, :-3], upper[:, 3:])
    beyond: Floats = np.maximum(np.maximum(values - np.fmax(one, other), np.fmin(one, other) - values), 0)
    return beyond


def frozen_runs(values: Floats) -> Numbers:
    """(n, count, sensors): the length of the run of equal values that each value is part of."""
    by_sensor = values.mT
    starts = np.ones(by_sensor.shape, bool)
    np.not_equal(by_sensor[..., 1:], by_sensor[..., :-1], out=starts[..., 1:])
    runs = starts.cumsum()
    lengths: Numbers = np.bincount(runs)[runs].reshape(by_sensor.shape).mT
    return lengths
