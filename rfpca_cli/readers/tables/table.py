"""A table as a source: one item for the whole file, for each window of its rows, or for each row."""

import math
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, islice, pairwise
from typing import ClassVar, NamedTuple, Self

import numpy as np

from rfpca_cli.arrays import Numbers
from rfpca_cli.errors import UnreadableError
from rfpca_cli.options import RecordingKind, Sensors, Shape
from rfpca_cli.readers.recording import ColumnExample, Moment, Recording, example_spans, in_seconds
from rfpca_cli.readers.tables.cells import Kind, is_missing, kind_of, order_key
from rfpca_cli.readers.tables.dialect import Dialect
from rfpca_cli.readers.tables.numbers import BadRowError, convert, parse
from rfpca_cli.readers.tables.records import Text, cells_of, pieces, split

ORDER_STEPS = 12  # changes of the time that show whether the newest row is first


class Mark(NamedTuple):
    """Where a piece starts."""

    row: int
    offset: int
    line: int


@dataclass(frozen=True, kw_only=True)
class Table(Recording):
    """Its rows are counted from the oldest, also where the file has the newest first."""

    kind: ClassVar[RecordingKind] = "table"
    noun: ClassVar[str] = "column"

    text: Text
    dialect: Dialect
    itemsize: int = 8
    marks: tuple[Mark, ...] = ()  # none if `rows` is None
    newest_first: bool = False  # likewise: a small table finds that out each time that it is read

    def with_sensors(self, sensors: Sensors, columns: tuple[int, ...], time: int | None) -> Self:
        table = super().with_sensors(sensors, columns, time)
        if table.rows is None:
            return table
        return replace(table, newest_first=table._runs_backwards(next(table.in_file_order(0, table.rows))[0]))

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

    def in_file_order(self, first: int, stop: int | None) -> Iterator[tuple[list[str], Sequence[int]]]:
        """Some records, a piece at a time, with the numbers of their lines."""
        marks = self.marks or (Mark(0, self.dialect.offset, self.dialect.first_line),)
        row, offset, line = marks[bisect_right(marks, first, key=lambda mark: mark.row) - 1]
        for piece in pieces(self.text.read, self.text.encoding, self.dialect.separator, offset, line):
            wanted = slice(max(first - row, 0), None if stop is None else stop - row)
            if records := piece.records[wanted]:
                yield records, piece.lines[wanted]
            row += len(piece.records)
            if stop is not None and row >= stop:
                return

    def _in_time_order(self, first: int, stop: int | None) -> Iterable[tuple[list[str], Sequence[int]]]:
        if self.rows is None:
            found = list(self.in_file_order(0, None))
            if len(found) > 1:
                raise UnreadableError("it grew while it was read", "Wait until the file is finished, then run again.")
            order = -1 if found and self._runs_backwards(found[0][0]) else 1
            return [
                (some, lines[::order][first:stop]) for records, lines in found if (some := records[::order][first:stop])
            ]
        if not self.newest_first:
            return self.in_file_order(first, stop)
        found = list(self.in_file_order(self.rows - (stop or 0), self.rows - first))
        return [(records[::-1], lines[::-1]) for records, lines in reversed(found)]

    def _runs_backwards(self, records: list[str]) -> bool:
        """Whether the time falls at every step, but for one at which a clock or a date may wrap."""
        if self.time is None or self.sensors is None or not self.sensors.oldest_first:
            return False
        cells = (self._cell(record, self.time) for record in records)
        times = (time for time, _ in groupby(order_key(cell) for cell in cells if not is_missing(cell)))
        falls = rises = 0
        for before, after in islice(pairwise(times), ORDER_STEPS):
            falls, rises = falls + (after < before), rises + (after > before)
            if rises > 1:
                return False
        return falls > 4 * rises

    def _cell(self, record: str, column: int) -> str:
        cells = cells_of(record, self.dialect.separator)
        return cells[column] if column < len(cells) else ""

    def row_in_file(self, row: int, length: int) -> int:
        backwards = self.newest_first or (
            self.rows is None and self._runs_backwards(next(self.in_file_order(0, None))[0])
        )
        return length - 1 - row if backwards else row

    def time_at(self, row: int, column: int) -> Moment | None:
        """A date stays as it is written, and so does a number that has more digits than a float holds."""
        cell = "".join(self._cell(records[0], column) for records, _ in self._in_time_order(row, row + 1))
        if kind_of(cell) not in (Kind.NUMBER, Kind.QUANTITY):
            return None if is_missing(cell) else cell
        value = float(convert([cell], self.dialect.decimals[column], ()).values[0])
        if not math.isfinite(value):
            return cell
        whole, _, fraction = cell.replace(",", ".").partition(".")
        if (
            (whole + fraction).isdecimal()
            and abs(value) > 1e6
            and f"{value:.{len(fraction)}f}" != cell.replace(",", ".")
        ):
            return cell if fraction else int(whole)
        return value

    def time_unit(self, column: int) -> str:
        reading = next(
            iter(convert([self._cell(next(self.in_file_order(0, 1))[0][0], column)], ".", ()).units.values()), ""
        )
        return reading or "".join(self.dialect.below_names[column : column + 1])

    def examples(self, cells: int) -> list[ColumnExample]:
        width, rows = len(self.header), self.rows or sum(len(records) for records, _ in self.in_file_order(0, None))
        examples = [ColumnExample(absent=True) for _ in range(width)]
        for span in example_spans(rows, cells // width):
            found = [row for records, _ in self.in_file_order(*span) for row in split(records, self.dialect.separator)]
            longest = max(map(len, found), default=0)
            columns = zip(*(row[:width] + [""] * (width - len(row)) for row in found), strict=True)
            for at, (example, column) in enumerate(zip(examples, columns, strict=True)):
                values, units, words, unclear = convert(list(column), self.dialect.decimals[at], self.missing)
                example.stretches.append(self._less_missing(values))
                example.units.update(units.values() or Counter({"": int((values == values).sum()) + len(unclear)}))
                for word in words.values():
                    (example.dates if kind_of(word) is Kind.DATE else example.words)[word] += 1
                example.absent &= at >= longest
        return examples


@dataclass(frozen=True, kw_only=True)
class RowItems(Table):
    """Each row is an item of points × 1. Its `columns` are the points."""

    def with_sensors(self, sensors: Sensors, columns: tuple[int, ...], time: int | None) -> Self:
        return replace(self, sensors=sensors, columns=columns, shape=(len(columns), 1))

    def read(self, start: int, stop: int, target: Shape) -> Numbers:
        return self.samples(start, stop)[..., None, None]

    def moments(self, index: int, first: int, last: int) -> tuple[Moment, Moment]:
        """The header's numbers, such as wavelengths, or else the points' own numbers or times."""
        names = [self.header[self.columns[point]] for point in (first, last)]
        if all(kind_of(name) is Kind.NUMBER for name in names):
            start, end = convert(names, self.dialect.decimals[self.columns[first]], ()).values.tolist()
            if math.isfinite(start + end):
                return start, end
        return in_seconds(first, self.known_rate), in_seconds(last, self.known_rate)
