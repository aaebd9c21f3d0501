"""How a table is written, from its start: its separator, its names, its decimal marks and where its rows begin."""

import codecs
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import chain, islice
from typing import TypeVar, overload

from rfpca_cli.errors import UnreadableError
from rfpca_cli.readers.names import TIME, means
from rfpca_cli.readers.source import NotItemsError, OwnFileError
from rfpca_cli.readers.tables.cells import Kind, decimal_marks, kind_of, reading_in
from rfpca_cli.readers.tables.header import ReadingsBlock, find_header, first_row, first_sustained
from rfpca_cli.readers.tables.records import SPACES, Read, bytes_of_lines, cells_of, pieces

HEAD_BYTES = 1 << 19  # the readings must start within these, or within as many after --header-line
SPREAD_ROWS, LAST_ROWS = 36, 12  # of the head, the examples that show what its rows are like
SEPARATORS = "\t;|,"  # in this order, since a comma may be a decimal mark beside any of the others
OWN_COLUMNS = ["source", "index"]
HOW_TO_SAVE = "Save one row for each moment, and one column for each sensor."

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
    left_out: tuple[int, str] | None  # the number and the start of a line above that which looks like readings
    solid: bool  # whether most of the head is readings

    def lacks_time(self, cells: list[str]) -> bool:
        """Whether the rows start with a time and this one does not, as a row of totals does not."""
        first = self.block.core[0]
        return not "".join(cells[first : first + 1]) and (first in self.block.dated or means(TIME, self.names[first]))


@dataclass(frozen=True)
class Choices:
    known: Collection[str] = ()  # the keys of the names that are looked for
    header_line: int | None = None  # 0: there is none
    per_row: bool = False  # whether a row of numbers, such as wavelengths, may be the header


class _Rows(Sequence[list[str]]):
    """Splits only the records that are looked at."""

    def __init__(self, records: list[str], separator: str) -> None:
        self._count, self._cells = len(records), cache(lambda at: cells_of(records[at], separator))

    def __len__(self) -> int:
        return self._count

    @overload
    def __getitem__(self, at: int) -> list[str]: ...
    @overload
    def __getitem__(self, at: slice) -> list[list[str]]: ...
    def __getitem__(self, at: int | slice) -> list[str] | list[list[str]]:
        return list(map(self._cells, range(self._count)[at])) if isinstance(at, slice) else self._cells(at)


def find_dialect(read: Read, encoding: str, choices: Choices) -> Dialect:
    offset = len(codecs.BOM_UTF8) * (read(0, 3) == codecs.BOM_UTF8)
    if re.split(rb"[,\t]", read(offset, 64).strip())[:2] == [name.encode() for name in OWN_COLUMNS]:
        raise OwnFileError("it is a table that rfpca wrote", "Give the recordings themselves.")
    line = choices.header_line or 1
    offset = _offset_of(read, offset, line - 1)
    separator = _separator(read(offset, HEAD_BYTES).decode(encoding, "replace").splitlines())
    records, lines = list[str](), list[int]()
    for piece in pieces(read, encoding, separator, offset, line):
        if piece.offset - offset >= HEAD_BYTES and len(records) > LAST_ROWS:
            break
        records += piece.records
        lines += piece.lines
    if choices.header_line and lines[:1] != [line]:
        raise UnreadableError(f"line {line} is empty or beyond its end", "Give --header-line the line with the names.")
    if not records:
        raise UnreadableError("the file is empty")

    rows, given = _Rows(records, separator), int(bool(choices.header_line))
    examples = [rows[at] for at in _examples(range(given, len(rows)))]
    if (block := ReadingsBlock.of(examples)) is None:
        if piece.offset - offset < HEAD_BYTES:
            raise NotItemsError("it has no column of numbers", HOW_TO_SAVE)
        raise NotItemsError(
            f"it has no column of numbers in its first {lines[-1]:,} lines",
            "If the readings start further down, give the line with their names: --header-line N",
        )
    start = first_sustained(rows, block)
    header = 0 if given else None
    if choices.header_line is None:
        header = find_header(rows, start, block, choices.known, choices.per_row)
    first = first_row(rows, start, block, header)
    if first >= len(rows):
        raise NotItemsError("it has names, and no readings below them", HOW_TO_SAVE)
    names = ("",) * len(block.kinds) if header is None else _names(rows[header], lines[header], block, separator)
    skipped = (at for at in range(first) if at != header and block.has_readings(rows[at]))
    left_out = next((at for at in skipped if block.is_row(rows[at]) or (header is not None and at > header)), None)
    return Dialect(
        separator=separator,
        names=names,
        below_names=tuple(rows[header + 1]) if header is not None and header + 1 < first else (),
        block=block,
        decimals=_decimals([rows[at] for at in _examples(range(first, len(rows)))], len(names), separator),
        offset=_offset_of(read, offset, lines[first] - line),
        first_line=lines[first],
        left_out=None if left_out is None else (lines[left_out], records[left_out][:20]),
        solid=2 * sum(map(block.is_sound, examples)) > max(len(examples), LAST_ROWS / 2),
    )


def _offset_of(read: Read, offset: int, lines: int) -> int:
    """Of the line that lies so many lines on."""
    size = 1 << 12
    while lines and len((data := read(offset, size)).splitlines()) <= lines and len(data) == size:
        size *= 8
    return offset + (bytes_of_lines(data, lines) if lines else 0)


def _examples(lines: Sequence[Line]) -> Iterator[Line]:
    """They include the last, since the titles may fill most of a short file."""
    end = max(len(lines) - LAST_ROWS, 0)
    return chain(islice(lines, 0, end, end // SPREAD_ROWS + 1), lines[end:])


def _separator(lines: list[str]) -> str:
    """The one that most lines hold. A line counts by its digits, so that titles count for little."""
    examples = [re.sub(r'"[^"]*"', "00", line).strip(" ") for line in _examples(lines)]
    weights = {line: len(re.findall(r"\d+", line)) ** 2 for line in examples}
    half = sum(weights[line] for line in examples) / 2
    for separator in SEPARATORS:
        if sum(weights[line] for line in examples if separator in line) > half:
            return separator
    spaced = (line for line in examples if len(cells := line.split()) > 1 and kind_of(cells[-1]) is Kind.NUMBER)
    return SPACES if sum(weights[line] for line in spaced) > half else ","


def _names(cells: list[str], line: int, block: ReadingsBlock, separator: str) -> tuple[str, ...]:
    names = list(cells)
    if separator == SPACES and names[0] in ("#", "%") and len(names) > len(block.kinds):
        del names[0]
    names[0] = names[0].lstrip("#% ") if names[0][1:].strip() else names[0]
    if len(names) < block.least:
        raise UnreadableError(
            f"line {line} names {len(names)} columns, and the rows below it have {len(block.kinds)}",
            "Name every column, or give --header-line. If the numbers have decimal commas, separate them with "
            "semicolons or tabs.",
        )
    width = max(len(block.kinds), *(at + 1 for at, name in enumerate(names) if name), 0)
    return tuple(names[:width]) + ("",) * (width - len(names))


def _decimals(rows: list[list[str]], width: int, separator: str) -> tuple[str | None, ...]:
    """A column's own numbers decide, or else those of the other columns. Semicolons suggest decimal commas."""
    if not any("," in cell for cells in rows for cell in cells):
        return ("." if separator == "," else None,) * width
    votes = [Counter[str]() for _ in range(width)]
    for cells in rows:
        for column, cell in zip(votes, cells, strict=False):
            if (reading := reading_in(cell)) and len(marks := decimal_marks(reading.digits)) == 1:
                column.update(marks)
    everywhere = sum(votes, Counter[str]())
    fallback = max(everywhere, key=everywhere.__getitem__, default="," if separator == ";" else None)
    return tuple(max(column, key=column.__getitem__, default=fallback) for column in votes)
