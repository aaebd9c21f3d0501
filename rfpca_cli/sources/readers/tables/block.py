"""The block of readings, found by its structure: the many rows that have numbers or dates in the same columns.

Whatever else an instrument writes, above, below or beside the block, has another structure.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import zip_longest
from typing import Self

from rfpca_cli.sources.readers.tables.cells import SPOILT, Kind, kind_of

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
