"""A source whose rows are time and whose columns are sensors: a table, a WAV file, or a long signal in an array."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self, TypeGuard

import numpy as np

from rfpca_cli.arrays import Floats, Numbers
from rfpca_cli.errors import UnreadableError
from rfpca_cli.options import ReadSettings, RecordingKind, Sensors, Shape
from rfpca_cli.readers.source import Source

LONG_CELLS = 1 << 18  # an item with more is never read whole, but this many cells at a time
MAX_SENSORS = 1000
MAX_COLUMNS = 2 * MAX_SENSORS  # a file with more is refused before its sensors are counted, unless they are named
IN_COLUMNS = "If each column is one item, such as a spectrum, transpose the table and give --item-per-row."
EXAMPLE_STRETCHES = 8
MIN_STRETCH_ROWS = 16

Moment = float | str


@dataclass
class ColumnExample:
    """What some stretches of one column hold."""

    stretches: list[Floats] = field(default_factory=list)  # each of adjacent rows, with NaN where there is no number
    units: Counter[str] = field(default_factory=Counter)  # of its numbers; "" counts those that have none
    dates: Counter[str] = field(default_factory=Counter)
    words: Counter[str] = field(default_factory=Counter)
    absent: bool = False  # every row ends before it


@dataclass(frozen=True, kw_only=True)
class Recording(Source):
    """A recording: one item, or one for each window. It can be read once the catalog has called `with_sensors`."""

    kind: ClassVar[RecordingKind]
    noun: ClassVar[str] = "channel"  # for a column that has no name

    header: tuple[str, ...]  # each column's name; all are empty if the file gives none
    rows: int | None  # None for a small table, whose rows are counted when it is read; `shape` is then an estimate
    rate: float | None = None  # in Hz, if the file states it
    window: int | None = None
    step: int = 1
    missing: tuple[str, ...] = ()  # as --missing gives them
    sensors: Sensors | None = None
    columns: tuple[int, ...] = ()  # where the sensors are
    time: int | None = None
    # The least value and the mean step of a table's first column, over the first rows. They cost nothing to find, and
    # show which files are worth checking further.
    outline: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        """Set no limit on size, since a long item is read in pieces."""

    def stored(self, first: int, stop: int | None, columns: tuple[int, ...]) -> Numbers:
        """Read (rows, columns) of the whole recording. `stop` is None only if `rows` is."""
        raise NotImplementedError

    def with_sensors(self, sensors: Sensors, columns: tuple[int, ...], time: int | None) -> Self:
        return replace(self, sensors=sensors, columns=columns, time=time, shape=(self.shape[0], len(columns)))

    @property
    def numeric(self) -> tuple[int, ...]:
        """The columns that have numbers in most of the first rows."""
        return tuple(range(len(self.header)))

    @property
    def dated(self) -> tuple[int, ...]:
        """The columns that have dates in most of the first rows."""
        return ()

    def read(self, start: int, stop: int, target: Shape, *, as_stored: bool = False) -> Numbers:
        if self.window is None:
            return self.samples(0, self.rows)[None, ..., None]
        firsts = range(start * self.step, stop * self.step, self.step)
        if self.step > self.window:
            return np.stack([self.samples(row, row + self.window) for row in firsts])[..., None]
        rows = self.samples(firsts[0], firsts[-1] + self.window)
        windows = np.lib.stride_tricks.sliding_window_view(rows, self.window, axis=0)[:: self.step]
        return windows.mT[..., None]

    def samples(self, first: int, stop: int | None) -> Numbers:
        """Read (rows, sensors), with --missing applied, and with the gaps of slow sensors filled."""
        gaps = self.sensors.gaps if self.sensors else ()
        reach = max(gaps, default=0)
        low = max(first - reach, 0)
        high = None if stop is None else min(stop + reach, self.rows or stop)
        values = self._less_missing(self.stored(low, high, self.columns))
        if not reach:
            return values
        values = values.astype(np.result_type(values, np.float32), order="F")
        for sensor, gap in zip(values.T, gaps, strict=True):
            _fill_gaps(sensor, gap, at_start=low == 0, at_end=high == self.rows)
        return values[first - low : None if stop is None else stop - low]

    def _less_missing(self, values: Numbers) -> Numbers:
        for text in self.missing:
            try:
                code = float(text.replace(",", "."))
            except ValueError:  # a word, which only a table can hold
                continue
            with np.errstate(over="ignore"):
                values = np.where(values == code, np.float32(np.nan), values)
        return values

    def moments(self, index: int, first: int, last: int) -> tuple[Moment, Moment]:
        """The times of two rows of an item: the file's own, or else seconds by the rate, or else the file's rows."""
        return self._moment(index * self.step + first), self._moment(index * self.step + last)

    def _moment(self, row: int) -> Moment:
        own = None if self.time is None else self.time_at(row, self.time)
        return in_seconds(row, self.known_rate) if own is None else own

    @property
    def known_rate(self) -> float | None:
        return self.rate or (None if self.sensors is None else self.sensors.rate)

    def time_at(self, row: int, column: int) -> Moment | None:
        value = self.stored(row, row + 1, (column,)).item()
        return value if math.isfinite(value) else None

    def row_in_file(self, row: int, length: int) -> int:
        """Where a row of an item of this length lies in the item as the file has it."""
        return row

    def time_unit(self, column: int) -> str:
        """The unit of a time column, if the file gives it apart from the name."""
        return ""

    def examples(self, cells: int) -> list[ColumnExample]:
        """An example of each column, from about this many cells in all."""
        everything = tuple(range(len(self.header)))
        spans = example_spans(self.rows or 0, cells // len(everything))
        blocks = [self._less_missing(self.stored(*span, everything)).astype(np.float64) for span in spans]
        readings = np.isfinite(np.concatenate(blocks)).sum(axis=0).tolist()
        return [ColumnExample([block[:, at] for block in blocks], Counter({"": readings[at]})) for at in everything]


@dataclass(frozen=True)
class Excerpt:
    """An item that is too long to hold. Slicing it reads those rows."""

    recording: Recording
    index: int
    watch: Callable[[Numbers, Source], None] | None = None  # is shown each piece that is read, as (1, rows, sensors)

    def __len__(self) -> int:
        return self.recording.shape[0]

    def __getitem__(self, rows: slice) -> Numbers:
        first = self.index * self.recording.step
        start, stop, _ = rows.indices(len(self))
        piece = self.recording.samples(first + start, first + stop)
        if self.watch and len(piece) > 1:
            self.watch(piece[None], self.recording)
        return piece


Samples = Numbers | Excerpt  # one item at its full length, sliced by rows to give (rows, sensors)


def is_long(source: Source) -> TypeGuard[Recording]:
    return isinstance(source, Recording) and source.shape[0] * source.shape[1] > LONG_CELLS


def samples_of(source: Source, index: int) -> Samples:
    """`index` counts the source's own items."""
    return Excerpt(source, index) if is_long(source) else source.read(index, index + 1, source.shape)[0, ..., 0]


def cut_into_items(rows: int, width: int, settings: ReadSettings) -> dict[str, Any]:
    """The fields of a Recording that follow from its size and the options."""
    window = settings.window
    step = settings.step or window or 1
    if not rows:
        raise UnreadableError("it holds no readings")
    if window is not None and rows < window:
        raise UnreadableError(f"it has {rows:,} rows, fewer than one window of {window:,}", "Give a smaller --window.")
    count = 1 if window is None else (rows - window) // step + 1
    shape = (window or rows, width)
    return {"rows": rows, "count": count, "shape": shape, "window": window, "step": step, "missing": settings.missing}


def in_seconds(row: int, rate: float | None) -> float:
    """A row's time, to the precision that tells rows apart. With no rate it is the row itself."""
    if rate is None:
        return row
    decimals = max(math.ceil(math.log10(rate)) + 1, 0)
    return round(row / rate, decimals)


def example_spans(rows: int, wanted: int) -> list[tuple[int, int]]:
    """The rows to examine: all, or else stretches from the start to the end, since a sensor may start late."""
    length = max(wanted // EXAMPLE_STRETCHES, MIN_STRETCH_ROWS)
    if rows <= length * EXAMPLE_STRETCHES:
        return [(0, rows)]
    firsts = ((rows - length) * at // (EXAMPLE_STRETCHES - 1) for at in range(EXAMPLE_STRETCHES))
    return [(first, first + length) for first in firsts]


def _fill_gaps(values: Floats, longest: int, *, at_start: bool, at_end: bool) -> None:
    """Join readings that are up to `longest` rows apart by a line, and extend the recording's first and last."""
    read = np.flatnonzero(~np.isnan(values))
    if longest and len(read):
        rows = np.arange(len(values))
        bounds = np.r_[-1 if at_start else -np.inf, read, len(values) if at_end else np.inf]
        gap_of_row = np.diff(bounds)[read.searchsorted(rows)]
        bridged = np.isnan(values) & (gap_of_row <= longest)
        values[bridged] = np.interp(rows[bridged], read, values[read])
