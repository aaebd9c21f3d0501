"""Placing a recording's fault: from an interval of working rows to the file's own rows and times."""

from dataclasses import dataclass

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.detection.results import Interval
from rfpca_cli.detection.views.recordings import FROZEN, GLITCH
from rfpca_cli.errors import UnreadableError
from rfpca_cli.prepare.preparation import Preparation
from rfpca_cli.prepare.timeline import Timeline, frozen_runs, glitches
from rfpca_cli.readers.recording import LONG_CELLS, Moment, Recording, Samples, in_seconds, is_long, samples_of
from rfpca_cli.readers.source import Source


@dataclass(frozen=True)
class Located:
    sensor: int | None  # None if only the length is odd
    first: int  # rows of the item
    last: int
    row: int  # the first, counted as the file has the rows
    start: Moment
    end: Moment


def recorded(source: Source, index: int) -> Floats | None:
    """Read the item again at its full length, as (rows, sensors). None if it is too long, or its file has changed."""
    try:
        return None if is_long(source) else samples_of(source, index - source.first)[:].astype(np.float64)
    except (UnreadableError, OSError):
        return None


def locate(source: Source, index: int, interval: Interval | None, preparation: Preparation) -> Located | None:
    """Place the interval in the item's file, or with no interval the item's end. None if the file has changed."""
    try:
        item = samples_of(source, index - source.first)
        first = last = len(item) - 1
        if interval is not None:
            timeline = Timeline(preparation.input_shape[0], preparation.size[0], preparation.stretched)
            first, last = timeline.rows_covered(len(item), interval.first, interval.last)
            first, last = _narrowed(item, interval, first, max(first, last))
        if isinstance(source, Recording):
            row = source.row_in_file(first, len(item))
            start, end = source.moments(index, first, last)
        else:
            row = first
            start = in_seconds(first, preparation.rate)
            end = in_seconds(last, preparation.rate)
    except (UnreadableError, OSError):
        return None
    sensor = None if interval is None else interval.sensor
    return Located(sensor, first, last, row, start, end)


def _narrowed(item: Samples, interval: Interval, first: int, last: int) -> tuple[int, int]:
    """Place a glitch or a frozen run to the sample, if the rows around it are few enough to hold in memory."""
    if interval.detail not in (GLITCH, FROZEN):
        return first, last
    margin = len(item)
    if not isinstance(item, np.ndarray):
        rows_held = LONG_CELLS // item[:1].shape[1]
        margin = (rows_held - (last - first)) // 2
    if margin < 2:
        return first, last
    offset = max(first - margin, 0)
    values = item[offset : last + 1 + margin][:, interval.sensor].astype(np.float64)
    inside = slice(first - offset, last + 1 - offset)
    as_stack = values[None, :, None]
    with np.errstate(over="ignore", invalid="ignore"):
        if interval.detail == GLITCH:
            sizes = np.nan_to_num(glitches(as_stack).ravel())
            row = first + int(sizes[inside].argmax())
            return row, row
        run_lengths = frozen_runs(as_stack).ravel()
    in_longest = inside.start + int(run_lengths[inside].argmax())
    last_different = int(np.flatnonzero(values[:in_longest] != values[in_longest]).max(initial=-1))
    first = offset + last_different + 1
    return first, first + int(run_lengths[in_longest]) - 1
