"""From an interval of working rows to the sensor's name and the file's own rows and times."""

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
    """(rows, sensors): the item at its full length, read again. None if it is too long, or if its file has changed."""
    try:
        return None if is_long(source) else samples_of(source, index - source.first)[:].astype(np.float64)
    except (UnreadableError, OSError):
        return None


def locate(source: Source, index: int, interval: Interval | None, preparation: Preparation) -> Located | None:
    try:
        item = samples_of(source, index - source.first)
        first = last = len(item) - 1
        if interval is not None:
            timeline = Timeline(preparation.input_shape[0], preparation.size[0], preparation.stretched)
            first, last = timeline.rows_covered(len(item), interval.first, interval.last)
            first, last = _narrowed(item, interval, first, max(first, last))
        if isinstance(source, Recording):
            row, (start, end) = source.row_in_file(first, len(item)), source.moments(index, first, last)
        else:
            row, start, end = first, in_seconds(first, preparation.rate), in_seconds(last, preparation.rate)
    except (UnreadableError, OSError):
        return None
    return Located(None if interval is None else interval.sensor, first, last, row, start, end)


def _narrowed(item: Samples, interval: Interval, first: int, last: int) -> tuple[int, int]:
    """A glitch or a frozen run can be placed to the sample, if the rows around it are few enough to hold."""
    if interval.detail not in (GLITCH, FROZEN):
        return first, last
    reach = len(item) if isinstance(item, np.ndarray) else (LONG_CELLS // item[:1].shape[1] - (last - first)) // 2
    if reach < 2:
        return first, last
    low = max(first - reach, 0)
    values, own = (
        item[low : last + 1 + reach][:, interval.sensor].astype(np.float64),
        slice(first - low, last + 1 - low),
    )
    with np.errstate(over="ignore", invalid="ignore"):
        if interval.detail == GLITCH:
            row = first + int(np.nan_to_num(glitches(values[None, :, None])[0, own, 0]).argmax())
            return row, row
        runs = frozen_runs(values[None, :, None])[0, :, 0]
    within = own.start + int(runs[own].argmax())
    first = low + int(np.flatnonzero(values[:within] != values[within]).max(initial=-1)) + 1
    return first, first + int(runs[within]) - 1
