"""Which row has the names, and where the readings start. Titles lie above that row, and units below it."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, zip_longest
from typing import Self

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.readers.names import LONGEST_NAME, TIME, means, name_key
from rfpca_cli.readers.tables.cells import SPOILT, Kind, kind_of, order_key

# MERGED sources.readers.tables.block
# The block of readings, found by its structure: the many rows that have numbers or dates in the same columns.
#
# Whatever else an instrument writes, above, below or beside the block, has another structure.

READINGS = (Kind.NUMBER, Kind.QUANTITY, Kind.DATE)
LABELLED_WEIGHT = 0.01  # of a row like `Gain,2`, which is more often a setting than a reading


@dataclass(frozen=True)
class ReadingsBlock:
    kinds: tuple[Kind, ...]  # what each column mostly holds, where it is not empty
    core: tuple[int, ...]  # the columns that have a reading in most rows
    margin: tuple[int, ...] = ()  # the columns before those that are empty in most rows

    @classmethod
    def of(cls, rows: Sequence[list[str]]) -> Self | None:
        """From rows that are spread over the start of a file. None if they hold no numbers."""
        kinds = [list(map(kind_of, cells)) for cells in rows]
        patterns = [tuple(at for at, kind in enumerate(row) if kind in READINGS) for row in kinds]
        weights: dict[tuple[int, ...], float] = {}
        for pattern, row in zip(patterns, kinds, strict=True):
            if Kind.NUMBER in row or Kind.QUANTITY in row:
                labels = row[: pattern[0]].count(Kind.WORD)
                weights[pattern] = weights.get(pattern, 0) + max(len(pattern) - labels, LABELLED_WEIGHT)
        if not weights:
            return None
        usual = max(reversed(weights), key=weights.__getitem__)
        inside = kinds[patterns.index(usual) : len(patterns) - patterns[::-1].index(usual)]
        columns = [Counter(filter(Kind.EMPTY.__ne__, column)) for column in zip_longest(*inside, fillvalue=Kind.EMPTY)]
        # One stray cell makes no column.
        while len(columns) > usual[-1] + 1 and columns[-1].total() < min(2, len(inside)):
            columns.pop()
        mostly = tuple(max(reversed(counts), key=counts.__getitem__, default=Kind.EMPTY) for counts in columns)
        core = tuple(at for at, kind in enumerate(mostly) if kind in READINGS and 2 * columns[at][kind] > len(inside))
        return cls(
            mostly,
            core or usual,
            tuple(at for at in range((core or usual)[0]) if 2 * columns[at].total() < len(inside)),
        )

    @property
    def least(self) -> int:
        """The fewest cells that a row may have. It may end before a column that is usually empty."""
        return self.core[-1] + 1

    @cached_property
    def dated(self) -> tuple[int, ...]:
        return tuple(at for at in self.core if self.kinds[at] is Kind.DATE)

    @cached_property
    def numeric(self) -> tuple[int, ...]:
        return tuple(at for at in self.core if at not in self.dated)

    def tally(self, cells: list[str]) -> tuple[int, int]:
        """How many of a row's cells are like the readings in their columns, and how many are not."""
        fits = [self._fits(at, cells[at]) for at in self.core if at < len(cells)]
        return fits.count(True), fits.count(False)

    def _fits(self, at: int, cell: str) -> bool | None:
        kind = kind_of(cell)
        return None if kind is Kind.EMPTY else kind in (self.kinds[at], Kind.NUMBER)

    def is_sound(self, cells: list[str]) -> bool:
        """Whether it is a row of readings with nothing wrong."""
        fits, misfits = self.tally(cells)
        return len(cells) >= self.least and fits > 0 and not misfits

    def is_row(self, cells: list[str]) -> bool:
        """Whether it is a row of readings, though perhaps cut or spoilt. Settings and totals start with a label."""
        first = self.core[0]
        if len(cells) <= first or (self._fits(first, cells[first]) is False and not SPOILT.search(cells[first])):
            return False
        fits, misfits = self.tally(cells)
        return (fits > 0 or not misfits) if len(cells) >= self.least else (fits > 0 and not misfits)

    def is_setting(self, cells: list[str]) -> bool:
        """Whether it has a label where the readings have nothing."""
        return any(at < len(cells) and kind_of(cells[at]) is Kind.WORD for at in self.margin)

    def has_readings(self, cells: list[str]) -> bool:
        """Whether a line that is left out has so many numbers that the user should be told."""
        return 2 * self.tally(cells)[0] >= len(self.core) and len(cells) >= self.least


# MERGED sources.readers.tables.header

SUSTAINED = 3  # this many sound rows in a row are readings, and not settings
FAR = 10  # a row of wavelengths lies this many times further from the next row than that does from its own next
UNIT = re.compile(
    r"[\[(].*[\])]|.*[°%/²³µμΩ].*|-+|(?:deg|rad|rpm|rev|bar|psi|ppm|min|sec|ms|us|lb|counts?|a\.?u\.?)\w{0,4}"
    r"|[mkMchG]?(?:[smgNVAWJKCFlLh]|Nm|N.m|Pa|Hz|bar|Ohm|dB)|(?i:volt|amp|ampere|watt)s?"
)

Rows = Sequence[list[str]]


def first_sustained(rows: Rows, block: ReadingsBlock) -> int:
    first, run = None, 0
    for at, cells in enumerate(rows):
        run = run + 1 if block.is_sound(cells) and not block.is_setting(cells) else 0
        first = at if first is None and run else first
        if run == SUSTAINED:
            return at + 1 - run
    return len(rows) - run if run else first or 0


def find_header(rows: Rows, start: int, block: ReadingsBlock, known: Collection[str], per_row: bool) -> int | None:
    """`start` is the first of the sustained rows. `known` has the keys of the names that are looked for, if any are."""
    matches = {at: sum(name_key(cell) in known for cell in rows[at]) for at in range(start + 1)} if known else {}
    if _counts_from_0(rows[start]) or (
        2 * matches.get(start, 0) > len(known) and matches[start] > matches.get(start - 1, 0)
    ):
        return start
    for at in range(max(start - 1, 0), start + 1) if per_row else ():
        if _is_axis(rows, at, block):
            return at
    others = [at for at in range(start) if matches.get(at) or not block.is_row(rows[at])]
    fitting = [at for at in others if _names_every_column(rows[at], block)]
    fitting = fitting or [at for at in others if block.tally(rows[at])[1] >= max(len(block.core) / 2, 2)]
    adjacent = set(fitting)

    def merit(at: int) -> tuple[int, bool, bool, bool, bool, int]:
        cells = [rows[at][column][:LONGEST_NAME] for column in block.core if column < len(rows[at])]
        sensors = cells[1:] or cells
        worded = 2 * sum(kind_of(cell) is Kind.WORD for cell in cells) > len(cells)
        counts = Counter(sensors)
        repeats = 2 * len(counts) <= len(sensors) or any(
            cells.count(cell) > 1 for cell in filter(UNIT.fullmatch, counts)
        )
        units = at - 1 in adjacent and 2 * sum(UNIT.fullmatch(cell) is not None for cell in cells) > len(cells)
        timed = worded and any(means(TIME, cell) for cell in cells)
        return matches.get(at, 0), not repeats, timed, not units, worded, at

    return max(fitting, key=merit, default=None)


def first_row(rows: Rows, start: int, block: ReadingsBlock, header: int | None) -> int:
    """Rows that are sparse or spoilt may come before the sustained ones."""
    if header is None:
        while start and block.is_row(rows[start - 1]):
            start -= 1
        return start
    below = (at for at in range(header + 1, start) if block.is_row(rows[at]) and block.tally(rows[at])[0])
    return next((at for at in below if not block.is_setting(rows[at])), max(start, header + 1))


def _names_every_column(cells: list[str], block: ReadingsBlock) -> bool:
    """It need not name the first column, which may be an index."""
    named = all(at < len(cells) and cells[at] and kind_of(cells[at]) is not Kind.DATE for at in block.core if at)
    return named and block.tally(cells)[1] > 0


def _counts_from_0(cells: list[str]) -> bool:
    """As pandas names columns that have no names."""
    numbers = [cell for cell in cells if cell]
    return len(numbers) > 2 and numbers == list(map(str, range(len(numbers))))


def _is_axis(rows: Rows, at: int, block: ReadingsBlock) -> bool:
    """Whether it is a row such as wavelengths: numbers in order, that are unlike the curves below them."""
    columns = [column for column in block.core if column < len(rows[at]) and kind_of(rows[at][column]) is Kind.NUMBER]
    if 2 * len(columns) <= len(block.core) or len(columns) < 3:
        return False
    own, *below = (_numbers(rows[row], columns) for row in range(at, min(at + 3, len(rows))))
    if not _in_order(own):
        return False
    if block.tally(rows[at])[1] or len(below) < 2:
        return bool(below) and (len(columns) < len(block.core) or not _in_order(below[0]))
    first, second = (np.median(np.abs(after - before)) for before, after in pairwise([own, *below]))
    return bool(first > FAR * second) or (_is_even(own) and not _is_even(below[0]))


def _numbers(cells: list[str], columns: list[int]) -> Floats:
    return np.nan_to_num(
        [(*order_key(cells[at] if at < len(cells) else ""), 0)[0] for at in columns], posinf=0, neginf=0
    )


def _in_order(values: Floats) -> bool:
    """Nearly, since the ranges of a spectrometer's detectors may overlap."""
    return bool(abs(np.sign(np.diff(values)).mean()) > 0.9)


def _is_even(values: Floats) -> bool:
    steps = np.diff(values)
    return bool(np.ptp(steps) < 0.01 * abs(steps[0]))
