"""Finding a table's block of readings, and the row that has its names. Titles lie above that row, and units below it.

The block is found by its structure: the many rows that have numbers or dates in the same columns. Whatever else an
instrument writes, above, below or beside the block, has another structure.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, zip_longest
from typing import NamedTuple, Self

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.readers.names import LONGEST_NAME, TIME, means, name_key
from rfpca_cli.readers.tables.cells import CellType, order_key, type_of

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
    if has_known_names or _counts_from_0(rows[start]):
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


def _counts_from_0(cells: list[str]) -> bool:
    """Whether the row is 0, 1, 2 and so on, which is how pandas writes columns that have no names."""
    numbers = [cell for cell in cells if cell]
    return len(numbers) > 2 and numbers == list(map(str, range(len(numbers))))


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
