"""A table as a source: one item for the whole file, or one for each window of its rows."""

import os
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import BinaryIO, NamedTuple

import numpy as np

from rfpca_cli.errors import UnreadableError
from rfpca_cli.model.items import Floats, Numbers
from rfpca_cli.settings import Shape
from rfpca_cli.sources.readers.hints import Hints
from rfpca_cli.sources.readers.tables.cells import is_date, is_missing, is_number, name_key
from rfpca_cli.sources.readers.tables.dialect import HEAD_BYTES, Dialect, find_dialect
from rfpca_cli.sources.readers.tables.numbers import BadRowError, parse
from rfpca_cli.sources.readers.tables.text import Piece, pieces
from rfpca_cli.sources.source import Source

MAX_ITEM_BYTES = 128 << 20


class Mark(NamedTuple):
    """Where a piece of a long log starts."""

    row: int
    offset: int
    line: int


@dataclass(frozen=True, kw_only=True)
class Table(Source):
    """Its `shape` is only an estimate, for the memory budget. It can be read once `sensors.py` has set its columns."""

    dialect: Dialect
    itemsize: int = 64  # with the work arrays that bring a recording to the working size
    columns: tuple[int, ...] = ()
    time: int | None = None
    window: int | None = None
    step: int = 1
    marks: tuple[Mark, ...] = ()
    spare_rows: int = 0  # at the end, too few for one more window

    def read(self, start: int, stop: int, target: Shape) -> Numbers:
        if self.window is None:
            return self._values(0, None)[None, ..., None]
        if self.step > self.window:
            return np.stack([self._values(row, row + self.window) for row in self._starts(start, stop)])[..., None]
        rows = self._values(start * self.step, (stop - 1) * self.step + self.window)
        return np.lib.stride_tricks.sliding_window_view(rows, self.window, axis=0)[:: self.step].mT[..., None]

    def _starts(self, start: int, stop: int) -> range:
        return range(start * self.step, stop * self.step, self.step)

    def moments(self, index: int, first: int, last: int) -> tuple[float | str, float | str]:
        """The times of two rows of an item. Dates stay as they are written, and with no time it is the file's rows."""
        first, last = (index * self.step + row for row in (first, last))
        if self.time is None:
            return first, last
        cells = [self.cells(row, row + 1)[0][self.time] for row in (first, last)]
        if not all(map(is_number, cells)):
            return cells[0], cells[1]
        rows = [self._lines(row, row + 1)[0] for row in (first, last)]
        try:
            start, end = parse(rows, self.dialect, [self.time])[:, 0].tolist()
        except BadRowError:  # 1,500 is ambiguous alone
            start, end = self._values(first, None, (self.time,))[[0, last - first], 0].tolist()
        return start, end

    def cells(self, first: int, stop: int) -> list[list[str]]:
        width = len(self.dialect.names)
        return [cells + [""] * (width - len(cells)) for cells in self.dialect.split(self._lines(first, stop))]

    def _lines(self, first: int, stop: int) -> list[str]:
        return [row for _, _, rows in self._rows(first, stop) for row in rows]

    def _rows(self, first: int, stop: int | None) -> Iterator[tuple[Piece, int, list[str]]]:
        """Each piece that holds some of these rows, how many of its rows lie before them, and those that it holds."""
        dialect = self.dialect
        marks = self.marks or (Mark(0, dialect.offset, dialect.first_line),)
        row, offset, line = marks[bisect_right(marks, first, key=lambda mark: mark.row) - 1]
        with open(self.path, "rb") as file:
            for piece in pieces(file, dialect.encoding, offset, line):
                rows, skipped = dialect.rows_of(piece.lines), max(first - row, 0)
                if wanted := rows[skipped : None if stop is None else stop - row]:
                    yield piece, skipped, wanted
                row += len(rows)
                if stop is not None and row >= stop:
                    return

    def _values(self, first: int, stop: int | None, columns: tuple[int, ...] | None = None) -> Floats:
        parts = []
        for piece, skipped, rows in self._rows(first, stop):
            try:
                parts.append(parse(rows, self.dialect, columns or self.columns))
                self._check_for_a_total(rows)
            except BadRowError as error:
                numbers = (at for at, line in enumerate(piece.lines, piece.first_line) if self.dialect.rows_of([line]))
                number = next(islice(numbers, skipped + error.row, None))
                raise UnreadableError(f"line {number} {error.cause}", error.remedy) from None
        if not parts or (stop is not None and sum(map(len, parts)) != stop - first):
            raise UnreadableError("rows are missing from it: it has none, or it changed while it was read")
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _check_for_a_total(self, rows: list[str]) -> None:
        """A last row of sums or means has numbers for the sensors, and shows only in its label."""
        cells = next(self.dialect.split(rows[-1:]))
        for at in {0, self.time or 0} & {*self.dialect.numeric, *self.dialect.dates}:
            if not (is_number(cell := cells[at]) or is_date(cell) or is_missing(cell)):
                cause = f'has "{cell[:40]}" where a time is expected'
                raise BadRowError(len(rows) - 1, cause, "Remove totals and notes from below the rows.")


def look(path: str, file: BinaryIO, kind: str, hints: Hints) -> list[Source]:
    size, settings = os.fstat(file.fileno()).st_size, hints.settings
    dialect = _dialect(file.read(min(size + 1, HEAD_BYTES)), hints)
    width = len(dialect.numeric)
    if settings.window is None:
        if size > MAX_ITEM_BYTES:
            raise UnreadableError(
                f"it is over the limit of {MAX_ITEM_BYTES >> 20} MB for one recording",
                "If it is a long log, cut it into items with --window ROWS.",
            )
        return [Table(name=path, count=1, shape=(size // (6 * width) + 1, width), dialect=dialect)]

    marks, rows = [], 0
    for piece in pieces(file, dialect.encoding, dialect.offset, dialect.first_line):
        marks.append(Mark(rows, piece.offset, piece.first_line))
        rows += len(dialect.rows_of(piece.lines))
    window, step = settings.window, settings.step or settings.window
    if rows < window:
        raise UnreadableError(f"it has {rows:,} rows, fewer than one window of {window:,}", "Give a smaller --window.")
    count, spare = divmod(rows - window, step)
    table = Table(name=path, count=count + 1, shape=(window, width), dialect=dialect)
    return [replace(table, window=window, step=step, marks=tuple(marks), spare_rows=spare)]


def _dialect(head: bytes, hints: Hints) -> Dialect:
    """Most files begin as the one before did, and working out a dialect takes as long as reading a small file."""
    preamble, last = hints.shared.get("dialect", (b"", None))
    if isinstance(last, Dialect) and head.startswith(preamble) and last.starts_with_data(head):
        return last
    names = hints.settings.columns or (hints.sensors.names if hints.sensors else ())
    dialect = find_dialect(head, set(map(name_key, names)))
    if dialect.has_header:
        hints.shared["dialect"] = head[: dialect.offset], dialect
    return dialect
