"""From a interval of working rows to the sensor's name and the file's own rows and times."""

from dataclasses import dataclass

import numpy as np

from rfpca_cli.errors import UnreadableError
from rfpca_cli.model.items import Floats
from rfpca_cli.screening.results import Interval
from rfpca_cli.screening.views.recordings.samples import FROZEN, GLITCH
from rfpca_cli.sources.prepare.preparation import Preparation
from rfpca_cli.sources.prepare.timeline import frozen_runs, glitches, rows_covered
from rfpca_cli.sources.readers.tables.reader import Table
from rfpca_cli.sources.source import Source


@dataclass(frozen=True)
class Located:
    sensor: int | None  # None if only the length is odd
    first: int  # rows of the item
    last: int
    start: float | str
    end: float | str


def recorded(source: Source, index: int) -> Floats | None:
    """(rows, sensors): the item at its full length, read again. None if its file has changed since."""
    try:
        values = source.read(index - source.first, index - source.first + 1, source.shape)[0, ..., 0]
    except (UnreadableError, OSError):
        return None
    return values.astype(np.float64)


def locate(source: Source, index: int, interval: Interval | None, preparation: Preparation) -> Located | None:
    values = recorded(source, index)
    if values is None:
        return None
    first = last = len(values) - 1
    if interval is not None:
        timeline = preparation.input_shape[0], preparation.size[0], preparation.stretched
        first, last = rows_covered(len(values), *timeline, interval.first, interval.last)
        first, last = _narrowed(values[None, :, interval.sensor, None], interval, first, max(first, last))
    try:
        times = source.moments(index, first, last) if isinstance(source, Table) else (first, last)
    except (UnreadableError, OSError):
        return None
    return Located(None if interval is None else interval.sensor, first, last, *times)


def _narrowed(sensor: Floats, interval: Interval, first: int, last: int) -> tuple[int, int]:
    """A glitch or a frozen run can be placed to the sample."""
    with np.errstate(over="ignore", invalid="ignore"):
        if interval.detail == GLITCH:
            first = last = first + int(np.nan_to_num(glitches(sensor)[0, first : last + 1, 0]).argmax())
        elif interval.detail == FROZEN:
            runs, values = frozen_runs(sensor)[0, :, 0], sensor[0, :, 0]
            within = first + int(runs[first : last + 1].argmax())
            first = int(np.flatnonzero(values[:within] != values[within]).max(initial=-1)) + 1
            last = first + int(runs[within]) - 1
    return first, last
