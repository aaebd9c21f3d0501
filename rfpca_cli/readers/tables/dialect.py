"""How a table is written, from its start: its separator, its names, its decimal marks and where its rows begin.

The block of readings is found by its structure: the many rows that have numbers or dates in the same columns. Whatever
else an instrument writes has another structure. Titles lie above the row of names, and units below it.
"""

import codecs
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import pairwise, zip_longest
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.errors import UnreadableError
from rfpca_cli.readers.names import LONGEST_NAME, TIME, means, name_key
from rfpca_cli.readers.source import NotItemsError, OwnFileError
from rfpca_cli.readers.tables.cells import CellType, decimal_marks, numeral_in, order_key, type_of
from rfpca_cli.readers.tables.records import HOW_TO_SAVE, SPACES, Read, bytes_of_lines, cells_of, pieces

READINGS = (CellType.NUMBER, CellType.QUANTITY, CellType.DATE)
LABELLED_WEIGHT = 0.01  # of a row like `Gain,2`, which is more often a setting than a reading
SUSTAINED = 3  # this many intact rows in a row are readings, and not settings
FAR = 10  # a row of wavelengths lies this many times further from the next row than that does from its own next
IN_ORDER = 0.9  # the net share of an axis's steps that go one way; a spectrometer's detectors may overlap
EVEN = 0.01  # even steps differ by less than this share of one
SPOILT = re.compile(r"^#[A-Z/0]+[!?]$|\d[.,]\d")  # a spreadsheet's error, or a word beside a decimal number
UNIT = re.compile(
    r"[\[(].*[\])]|.*[°%/²³µμΩ].*|-+|(?:deg|rad|rpm|rev|bar|psi|ppm|min|sec|ms|us|lb|counts?|a\.?u\.?)\w{0,4}"
    r"|[mkMchG]?(?:[smgNVAWJKCFlLh]|Nm|N.m|Pa|Hz|bar|Ohm|dB)|(?i:volt|amp|ampere|watt)s?"
)

Rows = Sequence[list[str]]

HEAD_BYTES = 1 << 19  # the readings must start within these, or within as many after --header-line
SPREAD_ROWS, LAST_ROWS = 36, 12  # of the head, the examples that show what its rows are like
SEPARATORS = "\t;|,"  # in this order, since a comma may be a decimal mark beside any of the others
OWN_COLUMNS = [b"source", b"index"]

Line = TypeVar("Line")


class Tally(NamedTuple):
    """How many of a row's cells are like the readings in their columns, and how many are not."""

    fits: int
    misfits: int


@dataclass(frozen=True)
class ReadingsBlock:
    types: tuple[CellType, ...]  # what each column mostly holds, where it is not empty
    core: tuple[int, ...]  # the columns that have a reading in most rows
    margin: tuple[int, ...]  # the columns before those that are empty in most rows

    @classmethod
    def of(cls, rows: Rows) -> Self | None:
        """The block in rows that are spread over the start of a file. None if they hold no numbers."""
        typed = [list(map(type_of, cells)) for cells in rows]
        patterns = [tuple(at for at, each in enumerate(row) if each in READINGS) for row in typed]
        weights = defaultdict[tuple[int, ...], float](float)
        for pattern, row in zip(patterns, typed, strict=True):
            if CellType.NUMBER in row or CellType.QUANTITY in row:
                labels = row[: pattern[0]].count(CellType.WORD)
                weights[pattern] += max(len(pattern) - labels, LABELLED_WEIGHT)
        if not weights:
            return None
        usual = max(reversed(weights), key=weights.__getitem__)
        usual_rows = [at for at, pattern in enumerate(patterns) if pattern == usual]
        inside = typed[usual_rows[0] : usual_rows[-1] + 1]
        columns = zip_longest(*inside, fillvalue=CellType.EMPTY)
        counts = [Counter(filter(CellType.EMPTY.__ne__, column)) for column in columns]
        while len(counts) > usual[-1] + 1 and counts[-1].total() < min(2, len(inside)):
            counts.pop()  # one stray cell makes no column
        types = tuple(max(reversed(count), key=count.__getitem__, default=CellType.EMPTY) for count in counts)
        half = len(inside) / 2
        core = tuple(at for at, each in enumerate(types) if each in READINGS and counts[at][each] > half) or usual
        return cls(types, core, margin=tuple(at for at in range(core[0]) if counts[at].total() < half))

    @property
    def fewest_cells(self) -> int:
        """The fewest cells that a row may have. It may end before a column that is usually empty."""
        return self.core[-1] + 1

    @cached_property
    def dated(self) -> tuple[int, ...]:
        return tuple(at for at in self.core if self.types[at] is CellType.DATE)

    @cached_property
    def numeric(self) -> tuple[int, ...]:
        return tuple(at for at in self.core if at not in self.dated)

    def tally(self, cells: list[str]) -> Tally:
        fits = [self._fits(at, cells[at]) for at in self.core if at < len(cells)]
        return Tally(fits=fits.count(True), misfits=fits.count(False))

    def _fits(self, at: int, cell: str) -> bool | None:
        """Whether a cell is like the readings in its column. None if it is empty."""
        own = type_of(cell)
        return None if own is CellType.EMPTY else own in (self.types[at], CellType.NUMBER)

    def is_intact(self, cells: list[str]) -> bool:
        """Whether it is a row of readings with nothing wrong."""
        fits, misfits = self.tally(cells)
        return len(cells) >= self.fewest_cells and fits > 0 and not misfits

    def is_row(self, cells: list[str]) -> bool:
        """Whether it is a row of readings, though perhaps cut or spoilt. Settings and totals start with a label."""
        first = self.core[0]
        if len(cells) <= first:
            return False
        if self._fits(first, cells[first]) is False and not SPOILT.search(cells[first]):
            return False
        fits, misfits = self.tally(cells)
        if len(cells) < self.fewest_cells:
            return fits > 0 and not misfits
        return fits > 0 or not misfits

    def is_setting(self, cells: list[str]) -> bool:
        """Whether it has a label where the readings have nothing."""
        return any(at < len(cells) and type_of(cells[at]) is CellType.WORD for at in self.margin)

    def has_readings(self, cells: list[str]) -> bool:
        """Whether a line that is left out has so many numbers that the user should be told."""
        return 2 * self.tally(cells).fits >= len(self.core) and len(cells) >= self.fewest_cells


def first_sustained(rows: Rows, block: ReadingsBlock) -> int:
    """The row at which intact rows first go on for some time or to the end. Failing that, the first intact row."""
    intact = []
    run = 0
    for at, cells in enumerate(rows):
        if block.is_intact(cells) and not block.is_setting(cells):
            intact.append(at)
            run += 1
        else:
            run = 0
        if run == SUSTAINED:
            break
    return intact[-run] if intact else 0


def find_header(rows: Rows, start: int, block: ReadingsBlock, known: Collection[str], *, per_row: bool) -> int | None:
    """The row with the names. `start` is the first sustained row, and `known` has the keys of the expected names."""
    matches = Counter[int]()
    if known:
        matches.update({at: sum(name_key(cell) in known for cell in rows[at]) for at in range(start + 1)})
    has_known_names = matches[start] > max(len(known) / 2, matches[start - 1])
    filled = [cell for cell in rows[start] if cell]
    counts_from_0 = len(filled) > 2 and filled == list(map(str, range(len(filled))))  # as pandas names columns
    if has_known_names or counts_from_0:
        return start
    if per_row:
        for at in range(max(start - 1, 0), start + 1):
            if _is_axis(rows, at, block):
                return at
    above = [at for at in range(start) if matches[at] or not block.is_row(rows[at])]
    candidates = {at for at in above if _names_every_column(rows[at], block)}
    if not candidates:
        candidates = {at for at in above if block.tally(rows[at]).misfits >= max(len(block.core) / 2, 2)}

    def merit(at: int) -> tuple[int, ...]:
        """What speaks for a row, with the weightiest first."""
        cells = [rows[at][column][:LONGEST_NAME] for column in block.core if column < len(rows[at])]
        half = len(cells) / 2
        worded = sum(type_of(cell) is CellType.WORD for cell in cells) > half
        names_time = worded and any(means(TIME, cell) for cell in cells)
        has_units = at - 1 in candidates and sum(bool(UNIT.fullmatch(cell)) for cell in cells) > half
        return matches[at], not _repeats(cells), names_time, not has_units, worded, at

    return max(candidates, key=merit, default=None)


def first_row(rows: Rows, start: int, block: ReadingsBlock, header: int | None) -> int:
    """The first row of readings. Sparse or spoilt ones may come before `start`, which is the first sustained row."""
    if header is None:
        while start and block.is_row(rows[start - 1]):
            start -= 1
        return start
    for at in range(header + 1, start):
        if block.is_row(rows[at]) and block.tally(rows[at]).fits and not block.is_setting(rows[at]):
            return at
    return max(start, header + 1)


def _repeats(cells: list[str]) -> bool:
    """Whether the cells repeat, as units and settings do and names do not. The first may be a label."""
    sensors = cells[1:] or cells
    distinct = set(sensors)
    return 2 * len(distinct) <= len(sensors) or any(cells.count(unit) > 1 for unit in filter(UNIT.fullmatch, distinct))


def _names_every_column(cells: list[str], block: ReadingsBlock) -> bool:
    """Whether a row has a name for each column of readings but the first, which may be an index."""
    named = all(at < len(cells) and cells[at] and type_of(cells[at]) is not CellType.DATE for at in block.core if at)
    return named and block.tally(cells).misfits > 0


def _is_axis(rows: Rows, at: int, block: ReadingsBlock) -> bool:
    """Whether it is a row such as wavelengths: numbers in order, that are unlike the curves below them."""
    cells = rows[at]
    columns = [column for column in block.core if column < len(cells) and type_of(cells[column]) is CellType.NUMBER]
    if 2 * len(columns) <= len(block.core) or len(columns) < 3:
        return False
    own, *below = (_numbers(rows[row], columns) for row in range(at, min(at + 3, len(rows))))
    if not (below and _in_order(own)):
        return False
    if block.tally(cells).misfits or len(below) < 2:
        return len(columns) < len(block.core) or not _in_order(below[0])
    to_next, between_next = (np.median(np.abs(after - before)) for before, after in pairwise([own, *below]))
    return bool(to_next > FAR * between_next) or (_is_even(own) and not _is_even(below[0]))


def _numbers(cells: list[str], columns: list[int]) -> Floats:
    """The first number in each of these cells, or 0."""
    keys = (order_key(cells[at]) if at < len(cells) else () for at in columns)
    return np.nan_to_num([key[0] if key else 0 for key in keys], posinf=0, neginf=0)


def _in_order(values: Floats) -> bool:
    return bool(abs(np.sign(np.diff(values)).mean()) > IN_ORDER)


def _is_even(values: Floats) -> bool:
    steps = np.diff(values)
    return bool(np.ptp(steps) < EVEN * abs(steps[0]))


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
    numbered = (at for at in range(first) if at != header and block.has_readings(rows[at]))
    left_out = next((at for at in numbered if (header is not None and at > header) or block.is_row(rows[at])), None)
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
