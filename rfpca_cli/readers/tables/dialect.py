"""How a table is written, from its start: its separator, its names, its decimal marks and where its rows begin."""

import codecs
import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

from rfpca_cli.errors import UnreadableError
from rfpca_cli.readers.names import TIME, means
from rfpca_cli.readers.source import NotItemsError, OwnFileError
from rfpca_cli.readers.tables.cells import CellType, decimal_marks, numeral_in, type_of
from rfpca_cli.readers.tables.header import ReadingsBlock, Rows, find_header, first_row, first_sustained
from rfpca_cli.readers.tables.records import HOW_TO_SAVE, SPACES, Read, bytes_of_lines, cells_of, pieces

HEAD_BYTES = 1 << 19  # the readings must start within these, or within as many after --header-line
SPREAD_ROWS, LAST_ROWS = 36, 12  # of the head, the examples that show what its rows are like
SEPARATORS = "\t;|,"  # in this order, since a comma may be a decimal mark beside any of the others
OWN_COLUMNS = [b"source", b"index"]

Line = TypeVar("Line")


@dataclass(frozen=True)
class Dialect:
    separator: str
    names: tuple[str, ...]  # one for each column; all are empty if there is no header
    below_names: tuple[str, ...]  # the row of units, if there is one
    block: ReadingsBlock
    decimals: tuple[str | None, ...]  # each column's decimal mark, for numbers like 1,234 that do not show it
    offset: int  # of the first row, in bytes
    first_line: int
    left_out: tuple[int, str] | None  # the number and the text of a line above that which looks like readings
    mostly_readings: bool  # whether the head is

    def lacks_time(self, cells: list[str]) -> bool:
        """Whether the rows start with a time and this one does not, as a row of totals does not."""
        first = self.block.core[0]
        return not any(cells[first : first + 1]) and (first in self.block.dated or means(TIME, self.names[first]))

    def is_intact(self, record: str) -> bool:
        """Whether it is a row of readings with its time, and with nothing wrong."""
        cells = cells_of(record, self.separator)
        return self.block.is_intact(cells) and not self.lacks_time(cells)


class _LazyRows(Sequence[list[str]]):
    """The cells of each record. Only those that are looked at are split."""

    def __init__(self, records: list[str], separator: str) -> None:
        self._count = len(records)
        self._cells = cache(lambda at: cells_of(records[at], separator))

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, at: Any) -> Any:
        return self._cells(at)


def find_dialect(
    read: Read, encoding: str, *, header_line: int | None = None, known: Collection[str] = (), per_row: bool = False
) -> Dialect:
    """Works out a table's dialect. A `header_line` of 0 says that it has no header.

    `known` has the keys of the expected names. With `per_row`, numbers such as wavelengths may be the names.
    """
    offset = len(codecs.BOM_UTF8) if read(0, 3) == codecs.BOM_UTF8 else 0
    if re.split(rb"[,\t]", read(offset, 64).strip())[:2] == OWN_COLUMNS:
        raise OwnFileError("it is a table that rfpca wrote", "Give the recordings themselves.")
    top_line = header_line or 1
    offset = _skip_lines(read, offset, top_line - 1)
    separator = _separator(read(offset, HEAD_BYTES).decode(encoding, "replace").splitlines())
    records: list[str] = []
    lines: list[int] = []
    for piece in pieces(read, encoding, separator, offset, top_line):
        if piece.offset - offset >= HEAD_BYTES and len(records) > LAST_ROWS:
            break
        records += piece.records
        lines += piece.lines
    if header_line and lines[:1] != [header_line]:
        cause = f"line {header_line} is empty or beyond its end"
        raise UnreadableError(cause, "Give --header-line the line with the names.")
    if not records:
        raise UnreadableError("the file is empty")

    rows = _LazyRows(records, separator)
    examples = [rows[at] for at in _examples(range(1 if header_line else 0, len(rows)))]
    if (block := ReadingsBlock.of(examples)) is None:
        if piece.offset - offset < HEAD_BYTES:
            raise NotItemsError("it has no column of numbers", HOW_TO_SAVE)
        raise NotItemsError(
            f"it has no column of numbers in its first {lines[-1]:,} lines",
            "If the readings start further down, give the line with their names: --header-line N",
        )
    start = first_sustained(rows, block)
    header = 0 if header_line else None
    if header_line is None:
        header = find_header(rows, start, block, known, per_row=per_row)
    first = first_row(rows, start, block, header)
    if first >= len(rows):
        raise NotItemsError("it has names, and no readings below them", HOW_TO_SAVE)
    names = ("",) * len(block.types) if header is None else _names(rows[header], lines[header], block, separator)
    left_out = _skipped_readings(rows, block, header, first)
    return Dialect(
        separator=separator,
        names=names,
        below_names=tuple(rows[header + 1]) if header is not None and header + 1 < first else (),
        block=block,
        decimals=_decimals([rows[at] for at in _examples(range(first, len(rows)))], len(names), separator),
        offset=_skip_lines(read, offset, lines[first] - top_line),
        first_line=lines[first],
        left_out=None if left_out is None else (lines[left_out], records[left_out]),
        mostly_readings=2 * sum(map(block.is_intact, examples)) > max(len(examples), LAST_ROWS / 2),
    )


def _skip_lines(read: Read, offset: int, count: int) -> int:
    """The offset of the line that lies so many lines on."""
    size = 1 << 12
    while True:
        data = read(offset, size)
        if not count or len(data) < size or len(data.splitlines()) > count:
            return offset + bytes_of_lines(data, count)
        size *= 8


def _examples(lines: Sequence[Line]) -> list[Line]:
    """Some lines from all over, and the last few, since the titles may fill most of a short file."""
    end = max(len(lines) - LAST_ROWS, 0)
    return [*lines[: end : end // SPREAD_ROWS + 1], *lines[end:]]


def _separator(lines: list[str]) -> str:
    """The separator that most lines hold. A line is weighted by its numbers, so that titles count for little."""
    examples = [re.sub(r'"[^"]*"', "00", line).strip(" ") for line in _examples(lines)]
    weighted = [(line, len(re.findall(r"\d+", line)) ** 2) for line in examples]
    half = sum(weight for _, weight in weighted) / 2
    for separator in SEPARATORS:
        if sum(weight for line, weight in weighted if separator in line) > half:
            return separator
    spaced = [(line.split(), weight) for line, weight in weighted]
    numbered = sum(weight for cells, weight in spaced if len(cells) > 1 and type_of(cells[-1]) is CellType.NUMBER)
    return SPACES if numbered > half else ","


def _names(cells: list[str], line: int, block: ReadingsBlock, separator: str) -> tuple[str, ...]:
    """A name for each column, from a header that may be written as a comment."""
    names = list(cells)
    if separator == SPACES and names[0] in ("#", "%") and len(names) > len(block.types):
        del names[0]
    if names[0][1:].strip():
        names[0] = names[0].lstrip("#% ")
    if len(names) < block.fewest_cells:
        raise UnreadableError(
            f"line {line} names {len(names)} columns, and the rows below it have {len(block.types)}",
            "Name every column, or give --header-line. If the numbers have decimal commas, separate them with "
            "semicolons or tabs.",
        )
    while len(names) > len(block.types) and not names[-1]:
        names.pop()
    return tuple(names) + ("",) * (len(block.types) - len(names))


def _skipped_readings(rows: Rows, block: ReadingsBlock, header: int | None, first: int) -> int | None:
    """A row that looks like readings, though it comes before the first."""
    for at in range(first):
        below_header = header is not None and at > header
        if at != header and block.has_readings(rows[at]) and (below_header or block.is_row(rows[at])):
            return at
    return None


def _decimals(rows: Rows, width: int, separator: str) -> tuple[str | None, ...]:
    """Each column's decimal mark. Its own numbers decide, or else the other columns'. Semicolons suggest commas."""
    if not any("," in cell for cells in rows for cell in cells):
        return ("." if separator == "," else None,) * width
    votes = [Counter[str]() for _ in range(width)]
    for cells in rows:
        for column, numeral in zip(votes, map(numeral_in, cells), strict=False):
            marks = decimal_marks(numeral.digits) if numeral else ""
            if len(marks) == 1:
                column[marks] += 1
    everywhere = sum(votes, Counter[str]())
    usual = max(everywhere, key=everywhere.__getitem__, default="," if separator == ";" else None)
    return tuple(max(column, key=column.__getitem__, default=usual) for column in votes)
