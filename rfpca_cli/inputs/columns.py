"""What one column of a run's recordings is, from examples of it: a sensor, a clock, an index or a label."""

from collections import Counter
from collections.abc import Iterable
from functools import cached_property
from itertools import pairwise

import numpy as np

from rfpca_cli.arrays import Floats, Numbers
from rfpca_cli.readers.names import INDEX, LABEL, MAYBE_TIME, TIME, means, name_key
from rfpca_cli.readers.recording import ColumnExample
from rfpca_cli.readers.tables.cells import order_key

MOST = 0.9  # of a column's steps: a clock may be set back, or skip a row
LEAST_RISES = 5  # fewer show nothing: a switch that turns on and stays on rises once
MOST_UNITS = 4  # a column with more, such as 12A, 7B and 9F, holds codes


class Column:
    def __init__(self, name: str, files: list[ColumnExample]) -> None:
        self.name, self.key, self._files = name, name_key(name), files
        self.units, self.dates, self.words = (Counter[str]() for _ in range(3))
        for file in files:
            self.units.update(file.units)
            self.dates.update(file.dates)
            self.words.update(file.words)
        self._cells = self.units.total() + self.dates.total() + self.words.total()
        self.is_numeric = 2 * self.units.total() > self._cells and len(self.units) <= MOST_UNITS
        self.has_dates = 2 * self.dates.total() > self._cells

    @cached_property
    def _by_file(self) -> list[Floats]:
        return [_numbers(*file.stretches) for file in self._files]

    @cached_property
    def values(self) -> Floats:
        return _numbers(*self._by_file)

    @cached_property
    def distinct(self) -> int:
        return len(self.dates) + len(np.unique(self.values))

    @cached_property
    def _steps(self) -> Floats:
        """From each number to the next. A file in which they mostly fall counts as listing the newest row first."""
        return _forwards(_numbers(*(np.diff(_numbers(stretch)) for stretch in file.stretches)) for file in self._files)

    @cached_property
    def _date_steps(self) -> Floats:
        """Likewise from each date to the next new one, as 1 or −1. Steps across a month's end may count wrongly."""
        files = (pairwise(map(order_key, file.dates)) for file in self._files)
        return _forwards(np.array([1.0 if after >= before else -1.0 for before, after in file]) for file in files)

    @property
    def unit(self) -> str:
        return max(self.units, key=self.units.__getitem__, default="")

    @property
    def is_one_way(self) -> bool:
        """Whether it moves in one direction, in most rows."""
        return bool(len(self._steps) and self._steps.min() >= 0 and np.mean(self._steps > 0) > 0.5)

    @property
    def is_index(self) -> bool:
        if not self.is_one_way:
            return False
        return bool((self._steps == 1).all() or (self.name and INDEX.fullmatch(self.key) and self._steps.all()))

    def is_time(self, *, leading: bool, headed: bool) -> bool:
        """`leading` says that no column of readings comes before it."""
        if self.has_dates or means(TIME, self.name):
            return True
        # An unnamed first column that rises is pandas' index or the time. Either way it is no sensor.
        likely = means(MAYBE_TIME, self.name) or (leading and not self.name and not (headed and self.is_index))
        return likely and (self.is_one_way or self._ticks)

    @property
    def _ticks(self) -> bool:
        """Whether it rises by one amount every so many rows, as a clock does that is coarser than the logging."""
        rows = np.flatnonzero(self._steps)
        if len(rows) < LEAST_RISES or self._steps.min() < 0:
            return False
        return all(
            np.mean(np.abs(each / np.median(each) - 1) <= 0.25) > MOST for each in (self._steps[rows], np.diff(rows))
        )

    @property
    def wanders(self) -> bool:
        """Whether it goes up and down too often to be a time."""
        steps = self._date_steps if self.has_dates else self._steps
        return bool(len(steps) and np.mean(steps >= 0) < MOST)

    def is_clock(self, *, windows: bool) -> bool:
        """Whether it rises in even steps, or never comes back to a value, so that every later item would be flagged."""
        steps = self._steps
        if len(steps) < LEAST_RISES or (usual := np.median(steps)) <= 0:
            return False
        # Rounding the times gives even steps two sizes.
        sizes = np.round(steps[np.abs(steps / usual - 1) <= 0.5] / usual, 2)
        if np.sort(np.unique(sizes, return_counts=True)[1])[-2:].sum() > MOST * len(steps):
            return True
        if not self.is_one_way or any(
            (np.diff(file) > 0).any() and (np.diff(file) < 0).any() for file in self._by_file
        ):
            return False
        ranges = sorted((file.min(), file.max()) for file in self._by_file if len(file))
        return windows or (len(ranges) > 1 and bool((np.diff(np.ravel(ranges)) >= 0).all()))

    @property
    def only_rises(self) -> bool:
        """Within each file, or from file to file, as a counter does."""
        if _rises(self.values) >= LEAST_RISES:
            return True
        rises = list(map(_rises, self._by_file))
        return min(rises) >= 0 and sum(rises) >= LEAST_RISES * len(rises)

    @property
    def lies_beside(self) -> bool:
        """Whether it has no name and fills only a file's first few rows, as settings beside the readings do."""
        files = (np.concatenate(file.stretches) for file in self._files)
        return not (self.name or self.has_dates) and all(np.isnan(values[len(values) // 2 :]).all() for values in files)

    @property
    def is_whole(self) -> bool:
        return bool((self.values % 1 == 0).all())

    @property
    def is_named_as_label(self) -> bool:
        return bool(self.name) and any(means(pattern, self.name) for pattern in (LABEL, INDEX, TIME))

    @property
    def longest_gap(self) -> int:
        """For a sensor that is logged less often than the rows, the most rows between two readings. Otherwise 0."""
        gaps = [np.diff(np.flatnonzero(~np.isnan(stretch))) for file in self._files for stretch in file.stretches]
        every = _numbers(*gaps)
        return int(2 * np.quantile(every, MOST)) if len(every) and 2 * np.count_nonzero(every > 1) > len(every) else 0

    @property
    def why_no_sensor(self) -> str | None:
        """For a column that is not numeric. None if it is plainly text, and the user would expect no sensor."""
        if not self._cells:
            return None if all(file.absent for file in self._files) or not self.name else "it is empty"
        if len(self.units) > MOST_UNITS:
            return "its numbers are followed by many different letters"
        word = max(self.words, key=self.words.__getitem__, default="")
        with_digits = sum(count for each, count in self.words.items() if any(map(str.isdigit, each)))
        if self.units.total() or (2 * with_digits > self._cells and len(self.words) > len(self._files)):
            return (
                f'most of its cells are not numbers, such as "{word[:40]}" (--missing takes such a word as no reading)'
            )
        return None


def _numbers(*arrays: Numbers) -> Floats:
    """End to end, without the gaps."""
    joined = np.concatenate([np.empty(0), *arrays])
    return joined.compress(np.isfinite(joined))


def _forwards(files: Iterable[Floats]) -> Floats:
    return _numbers(*(-steps if np.sign(steps).sum() < 0 else steps for steps in files))


def _rises(values: Floats) -> int:
    """How often it rises, or −1 if it ever falls."""
    steps = np.diff(values)
    return -1 if (steps < 0).any() else int(np.count_nonzero(steps))
