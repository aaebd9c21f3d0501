"""Bringing recordings of any length to the working size, and keeping what that averages away."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from rfpca_cli.arrays import Bools, Floats, Ints, Numbers
from rfpca_cli.errors import UnreadableError
from rfpca_cli.matrix_t.items import CACHE_CELLS, DETAILS, LENGTHS, Extras, slices
from rfpca_cli.readers.recording import LONG_CELLS, Samples
from rfpca_cli.readers.resampling import MIN_OBSERVED_SHARE

# The timeline holds the longest recording within this many interquartile ranges of the upper quartile.
LONG_FENCE = 3.0
# Stretching moves every event, so padding is preferred. Recordings are stretched only if that cuts the sensors' spread
# to this share on average, and raises none by as much.
# Checked by `recordings tightening` and by tests/detection/test_recordings.py.
STRETCH_BELOW = 0.8
ROUNDING = 1e-9  # of a working row's edge, in rows
LARGEST_DETAIL = 1e30  # so that details stay finite in float32


class Timeline(NamedTuple):
    """The common time axis of some recordings."""

    length: int  # in the recordings' own rows
    rows: int  # the working rows, which that length is averaged to
    stretched: bool  # whether a recording is stretched to that length, or padded with its last values

    def edges(self, count: int) -> Floats:
        """Where each working row starts among a recording's `count` rows, and where the last one ends."""
        return np.arange(self.rows + 1) * ((count if self.stretched else self.length) / self.rows)

    def rows_covered(self, count: int, first: int, last: int) -> tuple[int, int]:
        """The first and the last of a recording's own rows in some working rows. Padding counts as its last row."""
        edges = self.edges(count)
        end = count if last == self.rows - 1 else math.ceil(edges[last + 1] - ROUNDING)
        return min(int(edges[first] + ROUNDING), count - 1), min(end, count) - 1


def choose_timeline(examples: Sequence[Samples], rows: int) -> Timeline:
    lengths = np.array([len(example) for example in examples])
    low, middle, high = np.quantile(lengths, [0.25, 0.5, 0.75])
    longest = int(lengths[lengths <= high + LONG_FENCE * (high - low)].max())
    padding = Timeline(longest, rows, stretched=False)
    if low == high:
        return padding
    padded = _spreads(examples, padding)
    stretched = _spreads(examples, Timeline(longest, rows, stretched=True))
    varying = (padded > 0) & (stretched > 0)
    logs = np.log(stretched[varying] / padded[varying])
    if len(logs) and logs.mean() < math.log(STRETCH_BELOW) and logs.max() < -math.log(STRETCH_BELOW):
        return Timeline(round(middle), rows, stretched=True)
    return padding


def _spreads(examples: Sequence[Samples], timeline: Timeline) -> Floats:
    """For each sensor, the median example's distance from the median curve on this timeline."""
    found = []
    for example in examples:
        with suppress(UnreadableError, OSError):  # a long one is read only now, and gets its row later
            found.append(long_on_timeline(example, timeline)[0])
    observed = np.ma.masked_invalid(np.concatenate(found) if found else np.zeros((1, timeline.rows, 1)))
    median: Any = np.ma.median  # nanmedian would warn of the cells that no item has
    distances = np.square(observed - median(observed, axis=0)).mean(axis=1)
    return np.sqrt(np.ma.filled(median(distances, axis=0), np.nan))


class _Cells(NamedTuple):
    """The working rows, laid over some of a recording's own."""

    rows: Ints  # the own row in which each starts, and the one in which the last ends
    into: Floats  # how far into that row. Past its end, a recording keeps its last values.
    spans: Bools  # whether each reaches beyond the row in which it starts
    starts: Ints  # for those that start before the end, the first row that counts for their details
    width: float

    @classmethod
    def between(cls, edges: Floats, count: int, width: float) -> "_Cells":
        rows = np.minimum(edges.astype(np.intp), count - 1)
        starts = (edges[:-1] + ROUNDING).astype(np.intp)
        return cls(rows, edges - rows, rows[1:] > rows[:-1], starts[starts < count], width)

    def sums(self, lines: Floats) -> Floats:
        partial = lines.take(self.rows, axis=-1) * self.into
        whole = np.add.reduceat(lines, self.rows, axis=-1)[..., :-1] * self.spans
        return whole + partial[..., 1:] - partial[..., :-1]


@lru_cache(maxsize=256)
def _cells(count: int, timeline: Timeline) -> _Cells:
    edges = timeline.edges(count)
    return _Cells.between(edges, count, float(edges[1]))


def on_timeline(stored: Numbers, timeline: Timeline) -> tuple[Floats, Extras]:
    """From (n, count, sensors) to (n, rows, sensors), and the extras that a Block carries for recordings."""
    items, count, sensors = stored.shape
    cells = _cells(count, timeline)
    means = np.empty((items, timeline.rows, sensors))
    details = np.zeros((items, 2, timeline.rows, sensors), np.float32)
    inside = len(cells.starts)
    needs_no_averaging = count == timeline.rows and cells.width == 1
    with np.errstate(over="ignore", invalid="ignore"):
        for some in slices(items, CACHE_CELLS // (count * sensors)):
            lines = _lines(stored[some])
            means[some] = lines.mT if needs_no_averaging else _means([(lines, cells)], lines[..., -1:]).mT
            details[some, 0, :inside] = np.fmax.reduceat(_glitches(lines), cells.starts, axis=-1).mT
            details[some, 1, :inside] = _longest_runs(lines, cells.starts).mT
    return means, _extras(details, count)


def means_on_timeline(stored: Numbers, timeline: Timeline) -> Floats:
    """As `on_timeline`, without the extras."""
    lines = _lines(stored)
    cells = _cells(stored.shape[1], timeline)
    with np.errstate(over="ignore", invalid="ignore"):
        return _means([(lines, cells)], lines[..., -1:]).mT


def long_on_timeline(item: Samples, timeline: Timeline) -> tuple[Floats, Extras]:
    """As `on_timeline`, for one item that is read a piece at a time."""
    count = len(item)
    last = _lines(item[-1:][None])
    sensors = last.shape[1]
    edges = timeline.edges(count)
    starts = _cells(count, timeline).starts
    details = np.zeros((1, 2, timeline.rows, sensors), np.float32)
    step = max(LONG_CELLS // sensors, 2)
    run_starts = np.zeros(sensors, np.intp)  # of the run of equal values that each sensor is in

    def pieces() -> Iterator[tuple[Floats, _Cells]]:
        for low in range(0, count, step):
            high = min(low + step, count)
            before = min(low, 2)
            wider = _lines(item[low - before : high + 2][None])  # a glitch shows against two rows on either side
            lines = wider[..., before : before + high - low]
            touched = slice(_first_cell(starts, low), int(starts.searchsorted(high)))
            own = np.maximum(starts[touched] - low, 0)
            glitch = np.fmax.reduceat(_glitches(wider)[..., before : before + high - low], own, axis=-1)
            for detail, found in enumerate((glitch, _longest_runs(lines, own))):
                np.fmax(details[:, detail, touched], found.mT, out=details[:, detail, touched])
            for sensor, line in enumerate(lines[0]):
                if not (low and line[0] == wider[0, sensor, before - 1]):
                    run_starts[sensor] = low
                changes = line[1:] != line[:-1]
                end = low + 1 + int(changes.argmax()) if changes.any() else high
                run = details[0, 1, _first_cell(starts, run_starts[sensor]) : starts.searchsorted(end), sensor]
                np.maximum(run, end - run_starts[sensor], out=run)
                if end < high:
                    run_starts[sensor] = high - 1 - changes[::-1].argmax()
            within = np.clip(edges - low, 0, None if high == count else high - low)
            yield lines, _Cells.between(within, high - low, float(edges[1]))

    with np.errstate(over="ignore", invalid="ignore"):
        return _means(pieces(), last).mT, _extras(details, count)


def _first_cell(starts: Ints, row: int) -> int:
    """The first working row that holds this row."""
    return min(int(starts.searchsorted(row)), int(starts.searchsorted(row, "right")) - 1)


def _extras(details: Floats, count: int) -> Extras:
    np.fmin(np.fmax(details, 0, out=details), LARGEST_DETAIL, out=details)
    return {DETAILS: details, LENGTHS: np.full(len(details), count)}


def _lines(stored: Numbers) -> Floats:
    """(n, sensors, count), with each sensor's samples side by side, in the narrowest float type that holds them."""
    exact = stored.dtype.itemsize <= (4 if stored.dtype.kind == "f" else 2)
    return np.ascontiguousarray(stored.mT, np.float32 if exact else np.float64)


def _means(pieces: Iterable[tuple[Floats, _Cells]], last: Floats) -> Floats:
    """(n, sensors, rows): the mean of the finite samples in each working row. `last` is the recording's last row."""
    sums: Any = 0.0
    unobserved: Any = 0.0
    infinite: Any = False
    # With the last row taken off, padding adds nothing to a sum, and a constant sensor stays exactly constant.
    base = last
    for number, (lines, cells) in enumerate(pieces):
        found = cells.sums(lines - base)
        if not np.isfinite(found).all() or not np.isfinite(lines[..., cells.rows[-1] :]).all():
            finite = np.isfinite(lines)
            if not number:
                latest = lines.shape[-1] - 1 - finite[..., ::-1].argmax(axis=-1, keepdims=True)
                last_read = np.nan_to_num(np.take_along_axis(lines, latest, -1), posinf=0, neginf=0)
                base = np.where(np.isfinite(last), last, last_read)
            found = cells.sums(np.where(finite, lines - base, 0))
            unobserved = unobserved + cells.sums((~finite).astype(np.float64))
            infinite = infinite | np.isinf(lines).any(axis=(1, 2), keepdims=True)
        sums = sums + found
    if infinite is False:
        return sums / cells.width + base
    observed = cells.width - unobserved
    observed[observed <= (MIN_OBSERVED_SHARE + ROUNDING) * cells.width] = np.nan
    return np.where(infinite, np.inf, sums / observed + base)


def glitches(values: Floats) -> Floats:
    """(n, count, sensors): how far each value lies from the median of the five around it. Steps and ramps give 0."""
    return _glitches(values.mT).mT


def _glitches(lines: Floats) -> Floats:
    if lines.shape[-1] < 3:
        return np.zeros_like(lines)
    padded = np.concatenate([lines[..., 2:0:-1], lines, lines[..., -2:-4:-1]], axis=-1)
    lower, upper = np.fmin(padded[..., :-1], padded[..., 1:]), np.fmax(padded[..., :-1], padded[..., 1:])
    # The median of five is the middle one's, clipped to the two middle values of the other four.
    one = np.fmax(lower[..., :-3], lower[..., 3:])
    other = np.fmin(upper[..., :-3], upper[..., 3:])
    median: Floats = np.minimum(np.maximum(lines, np.fmin(one, other)), np.fmax(one, other, out=one), out=one)
    return np.abs(np.subtract(lines, median, out=median), out=median)


def _longest_runs(lines: Floats, starts: Ints) -> Numbers:
    """(n, sensors, working rows): the longest run of equal values that reaches into each. Most values are in none."""
    count = lines.shape[-1]
    flat = lines.reshape(-1)
    tied = np.zeros(len(flat) + 1, bool)  # with the value before
    np.equal(flat[1:], flat[:-1], out=tied[1:-1])
    tied[::count] = False
    turns = (tied[1:] != tied[:-1]).nonzero()[0]
    firsts, lasts = turns[::2], turns[1::2]
    if not len(turns):
        return np.ones((*lines.shape[:-1], len(starts)), np.intp)
    begins = (np.arange(0, len(flat), count)[:, None] + starts).reshape(-1)
    ends = np.maximum(np.append(begins[1:], len(flat)) - 1, begins)
    # The runs from `low` up to `high` reach into each working row.
    low = lasts.searchsorted(begins)
    high = firsts.searchsorted(ends, "right")
    lengths = np.append(lasts - firsts + 1, 1)
    longest = np.maximum(np.maximum.reduceat(lengths, low), lengths[high - 1])
    return np.where(high > low, longest, 1).reshape(*lines.shape[:-1], -1)


def frozen_runs(values: Floats) -> Numbers:
    """(n, count, sensors): the length of the run of equal values that each value is part of."""
    return _longest_runs(np.ascontiguousarray(values.mT), np.arange(values.shape[1])).mT
