"""A table as a source of numbers: one item for the whole file, for each window of its rows, or for each row."""

import math
from bisect import bisect_right
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import groupby, islice, pairwise, zip_longest
from typing import ClassVar, NamedTuple, Self

import numpy as np

from rfpca_cli.arrays import Floats, Ints, Numbers
from rfpca_cli.errors import UnreadableError
from rfpca_cli.options import RecordingKind, Sensors, Shape
from rfpca_cli.readers.names import LONGEST_NAME
from rfpca_cli.readers.recording import ColumnExample, Moment, Recording, example_spans, in_seconds
from rfpca_cli.readers.source import UNFINISHED
from rfpca_cli.readers.tables.cells import CellType, commas_as_points, is_missing, order_key, parse_column, type_of
from rfpca_cli.readers.tables.dialect import Dialect
from rfpca_cli.readers.tables.records import SPACES, cells_of, pieces, split
from rfpca_cli.readers.text import Text

USUAL_GAPS = ("", "NA", "N/A", "#N/A", "NULL", "null")
ORDER_STEPS = 12  # changes of the time that show whether the newest row is first
FALLS_PER_RISE = 4  # a time that runs backwards falls over this many times as often as it wraps
LARGE_TIME = 1e6  # a time above this, such as a Unix time, may have more digits than a float holds

Records = tuple[list[str], Sequence[int]]  # with the numbers of their lines


class PieceStart(NamedTuple):
    row: int
    offset: int
    line: int


class BadRowError(Exception):
    def __init__(self, row: int, cause: str, remedy: str) -> None:
        super().__init__(row, cause, remedy)
        self.row, self.cause, self.remedy = row, cause, remedy


@dataclass(frozen=True, kw_only=True)
class Table(Recording):
    """A recording in a table. Its rows are counted from the oldest, also where the file has the newest first."""

    kind: ClassVar[RecordingKind] = "table"
    noun: ClassVar[str] = "column"

    text: Text
    dialect: Dialect
    itemsize: int = 8
    starts: tuple[PieceStart, ...]
    newest_first: bool = False  # a small table, whose `rows` is None, finds that out each time that it is read

    def with_sensors(self, sensors: Sensors, columns: tuple[int, ...], time: int | None) -> Self:
        table = super().with_sensors(sensors, columns, time)
        if table.rows is None:
            return table
        return replace(table, newest_first=table._runs_backwards(table._first_records()))

    @property
    def portable(self) -> bool:
        return (self.text.direct or self.count == 1) and super().portable

    @property
    def numeric(self) -> tuple[int, ...]:
        return self.dialect.block.numeric

    @property
    def dated(self) -> tuple[int, ...]:
        return self.dialect.block.dated

    def stored(self, first: int, stop: int | None, columns: tuple[int, ...]) -> Numbers:
        units = self.sensors.units if self.sensors and columns == self.columns else ()
        parts = []
        for records, lines in self._in_time_order(first, stop):
            try:
                parts.append(parse(records, self.dialect, columns, units, self.missing))
            except BadRowError as error:
                raise UnreadableError(f"{self.text.place(lines[error.row])} {error.cause}", error.remedy) from None
        if not parts or (self.rows is not None and sum(map(len, parts)) != (stop or 0) - first):
            raise UnreadableError("rows are missing from it: it has none, or it changed while it was read")
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def in_file_order(self, first: int, stop: int | None) -> Iterator[Records]:
        """The records of these rows of the file, a piece at a time."""
        row, offset, line = self.starts[bisect_right(self.starts, first, key=lambda start: start.row) - 1]
        for piece in pieces(self.text.read, self.text.encoding, self.dialect.separator, offset, line):
            wanted = slice(max(first - row, 0), None if stop is None else stop - row)
            if records := piece.records[wanted]:
                yield records, piece.lines[wanted]
            row += len(piece.records)
            if stop is not None and row >= stop:
                return

    def _first_records(self) -> list[str]:
        return next(self.in_file_order(0, self.rows))[0]

    def _in_time_order(self, first: int, stop: int | None) -> Iterable[Records]:
        if self.rows is None:
            return self._small_in_time_order(slice(first, stop))
        if not self.newest_first:
            return self.in_file_order(first, stop)
        found = list(self.in_file_order(self.rows - (stop or 0), self.rows - first))
        return [(records[::-1], lines[::-1]) for records, lines in reversed(found)]

    def _small_in_time_order(self, rows: slice) -> Iterator[Records]:
        found = list(self.in_file_order(0, None))
        if len(found) > 1:
            raise UnreadableError("it grew while it was read", UNFINISHED)
        for records, lines in found:
            if self._runs_backwards(records):
                records, lines = records[::-1], lines[::-1]
            if wanted := records[rows]:
                yield wanted, lines[rows]

    def _runs_backwards(self, records: list[str]) -> bool:
        """Whether the time falls at every step, but for one at which a clock or a date may wrap."""
        if self.time is None or self.sensors is None or not self.sensors.oldest_first:
            return False
        cells = (self._cell(record, self.time) for record in records)
        times = (time for time, _ in groupby(order_key(cell) for cell in cells if not is_missing(cell)))
        falls = rises = 0
        for before, after in islice(pairwise(times), ORDER_STEPS):
            falls += after < before
            rises += after > before
            if rises > 1:
                return False
        return falls > FALLS_PER_RISE * rises

    def _cell(self, record: str, column: int) -> str:
        cells = cells_of(record, self.dialect.separator)
        return cells[column] if column < len(cells) else ""

    def row_in_file(self, row: int, length: int) -> int:
        backwards = self._runs_backwards(self._first_records()) if self.rows is None else self.newest_first
        return length - 1 - row if backwards else row

    def time_at(self, row: int, column: int) -> Moment | None:
        """A row's time. A date stays as it is written, and so does a number with more digits than a float holds."""
        cell = "".join(self._cell(records[0], column) for records, _ in self._in_time_order(row, row + 1))
        if is_missing(cell):
            return None
        value = parse_column([cell], self.dialect.decimals[column]).values.item()
        if not math.isfinite(value):
            return cell
        written = cell.replace(",", ".")
        whole, _, fraction = written.partition(".")
        if (whole + fraction).isdecimal() and value > LARGE_TIME and f"{value:.{len(fraction)}f}" != written:
            return cell if fraction else int(whole)
        return value

    def time_unit(self, column: int) -> str:
        """The unit in the column's first cell, or else in the row below its name."""
        cell = self._cell(self._first_records()[0], column)
        return parse_column([cell], ".").units.get(0) or "".join(self.dialect.below_names[column : column + 1])

    def examples(self, cells: int) -> list[ColumnExample]:
        width = len(self.header)
        rows = self.rows or sum(len(records) for records, _ in self.in_file_order(0, None))
        examples = [ColumnExample(absent=True) for _ in range(width)]
        for span in example_spans(rows, cells // width):
            found = [row for records, _ in self.in_file_order(*span) for row in split(records, self.dialect.separator)]
            longest = max(map(len, found), default=0)
            for at, (example, column) in enumerate(zip(examples, _columns(found, width), strict=True)):
                values, units, words, unclear = parse_column(column, self.dialect.decimals[at], self.missing)
                numbers = int(np.count_nonzero(~np.isnan(values))) + len(unclear)
                example.stretches.append(self._less_missing(values))
                example.units.update(units.values() or Counter({"": numbers}))
                example.dates.update(word for word in words.values() if type_of(word) is CellType.DATE)
                example.words.update(word for word in words.values() if word not in example.dates)
                example.absent &= at >= longest
        return examples


@dataclass(frozen=True, kw_only=True)
class RowItems(Table):
    """A table in which each row is an item of points × 1. Its `columns` are the points."""

    def with_sensors(self, sensors: Sensors, columns: tuple[int, ...], time: int | None) -> Self:
        return replace(self, sensors=sensors, columns=columns, shape=(len(columns), 1))

    def read(self, start: int, stop: int, target: Shape, *, as_stored: bool = False) -> Numbers:
        return self.samples(start, stop)[..., None, None]

    def moments(self, index: int, first: int, last: int) -> tuple[Moment, Moment]:
        """The header's numbers, such as wavelengths, or else the points' own numbers or times."""
        names = [self.header[self.columns[point]] for point in (first, last)]
        if all(type_of(name) in (CellType.NUMBER, CellType.QUANTITY) for name in names):
            start, end = parse_column(names, self.dialect.decimals[self.columns[first]]).values.tolist()
            if math.isfinite(start + end):
                return start, end
        return in_seconds(first, self.known_rate), in_seconds(last, self.known_rate)


def parse(
    records: list[str], dialect: Dialect, columns: tuple[int, ...], units: Sequence[str], missing: Collection[str]
) -> Floats:
    """The numbers as (rows, columns), with NaN where a cell is empty. `units` are those that the cells must have."""
    with suppress(ValueError):
        return _plain_numbers(records, dialect, columns)
    with suppress(ValueError):  # cell by cell, a run of files with a few gaps takes 40% longer
        return _plain_numbers(_gaps_as_nan(records, dialect.separator), dialect, columns)
    cells = _columns(_checked_rows(records, dialect), len(dialect.names))
    values, faults = [], []
    for at, unit in zip(columns, units or [""] * len(columns), strict=True):
        try:
            values.append(_checked_numbers(cells[at], dialect, at, unit, missing))
        except BadRowError as fault:
            faults.append(fault)
    if faults:
        raise min(faults, key=lambda fault: fault.row)
    return np.array(values).T


def _plain_numbers(records: list[str], dialect: Dialect, columns: tuple[int, ...]) -> Floats:
    """All the cells at once. Raises ValueError unless each row has the full width, and each cell is a plain number."""
    separator, width = dialect.separator, len(dialect.names)
    if "," in dialect.decimals:
        if separator == "," or any(dialect.decimals[at] != "," for at in columns):
            raise ValueError("commas have two meanings")
        records = list(map(commas_as_points, records))
    if records[0].count(separator) == width:
        records = [record.removesuffix(separator) for record in records]
    delimiter = None if separator == SPACES else separator
    row_type, order = _row_layout(width, columns)
    rows = np.loadtxt(records, row_type, comments=None, delimiter=delimiter, quotechar='"', ndmin=1)
    values = rows.view(float).reshape(len(records), len(set(columns)))
    return values.T[order].T  # each column is contiguous, as from the cell-by-cell parser


def _gaps_as_nan(records: list[str], separator: str) -> list[str]:
    """The records, with the usual spellings of a gap replaced by the one that NumPy reads."""
    if separator == SPACES:
        return records
    line_end = f"{separator}\n{separator}"  # so that every cell lies between two separators
    text = separator + line_end.join(records) + separator
    for gap in USUAL_GAPS:
        if gap in text:
            for _ in range(2):  # adjacent gaps share a separator, so one pass takes every other one
                text = text.replace(separator + gap + separator, f"{separator}nan{separator}")
    return text[1:-1].split(line_end)


@lru_cache(maxsize=16)
def _row_layout(width: int, columns: tuple[int, ...]) -> tuple[np.dtype[np.void], Ints]:
    """A record type in which unwanted columns take no room, and where each wanted column lies in it.

    Unlike `usecols`, a record type makes NumPy check the width of each row.
    """
    wanted = set(columns)
    row_type = np.dtype([("", "f8" if at in wanted else "U0") for at in range(width)])
    return row_type, np.searchsorted(sorted(wanted), columns)


def _checked_rows(records: list[str], dialect: Dialect) -> list[list[str]]:
    """Each record's cells. A row may go on after an empty cell: that is text beside the table."""
    width, fewest = len(dialect.names), dialect.block.fewest_cells
    rows = split(records, dialect.separator)
    for row, cells in enumerate(rows):
        if len(cells) < fewest or (len(cells) > width and cells[width].strip()):
            found = "1 cell" if len(cells) == 1 else f"{len(cells)} cells"
            remedy = "Mend or remove that line. A missing value still needs its separator."
            raise BadRowError(row, f"has {found} where {width} are expected", remedy)
    return rows


def _columns(rows: list[list[str]], width: int) -> list[tuple[str, ...]]:
    """The cells of the first `width` columns, with empty ones where a row ends early."""
    columns = list(islice(zip_longest(*rows, fillvalue=""), width))
    return columns + [("",) * len(rows)] * (width - len(columns))


def _checked_numbers(cells: Sequence[str], dialect: Dialect, at: int, unit: str, missing: Collection[str]) -> Floats:
    """The numbers of one column, which must all be in `unit`, or if that is empty, in the same one."""
    name = dialect.names[at][:LONGEST_NAME] or f"column {at}"
    values, units, words, unclear = parse_column(cells, dialect.decimals[at], missing)
    for row, word in words.items():
        remedy = "Mend it, or if it means that there was no reading, give it as --missing."
        raise BadRowError(row, f'has "{word[:40]}" for {name}, which is not a number', remedy)
    for row, why in unclear.items():
        remedy = "Save every number with a decimal point and no grouping."
        raise BadRowError(row, f'has "{cells[row].strip()}", {why}', remedy)
    if units and not unit:
        unit = Counter(units.values()).most_common(1)[0][0]
    for row, own in units.items():
        if own != unit and (own or values[row]):  # 0 needs no unit
            usual = f"are in {unit}" if unit else "are plain numbers"
            cause = f'has "{cells[row].strip()}" for {name}, whose other cells {usual}'
            raise BadRowError(row, cause, "Use one unit, or if it means that there was no reading, give --missing.")
    return values
