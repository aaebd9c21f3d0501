"""Choosing the sensors and the time for a fit, from examples of each column.

A column may be a sensor, a clock, an index or a label. Whatever could be a sensor and is left out gets a warning.
"""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from rfpca_cli.arrays import Floats, Numbers
from rfpca_cli.errors import RfpcaError, UnreadableError
from rfpca_cli.options import ReadSettings, Sensors
from rfpca_cli.readers import names
from rfpca_cli.readers.names import INDEX, LABEL, LONGEST_NAME, MAYBE_TIME, TIME, listed, means, name_key
from rfpca_cli.readers.recording import IN_COLUMNS, MAX_SENSORS, ColumnExample, Recording
from rfpca_cli.readers.tables.cells import order_key

EXAMPLE_FILES, EXAMPLE_CELLS = 9, 200_000
MOST = 0.9  # of a column's steps: a clock may be set back, or skip a row
LEAST_RISES = 5  # fewer show nothing: a switch that turns on and stays on rises once
TICK_JITTER = 0.25  # the share by which a coarse clock's ticks may differ in size and in spacing
MOST_UNITS = 4  # a column with more, such as 12A, 7B and 9F, holds codes
LABEL_VALUES = 20  # a column of classes has at most this many
WIDE = 32  # a table with this many columns, and no words for their names, may have an item in each row
FAR_RANGES, FAR_DEVIATIONS = 2, 3  # a point is far off beyond so many ranges of the curve plus standard deviations


def choose_sensors(recordings: Sequence[Recording], settings: ReadSettings) -> tuple[Sensors, list[str]]:
    """The sensors of the files with the commonest header, and the warnings."""
    if recordings[0].kind == "array":  # they get the longest spelling of their names on which the most files agree
        by_spelling = zip(*(names.spellings(each.header) for each in recordings), strict=True)
        headers = max(by_spelling, key=lambda some: max(Counter(map(frozenset, some)).values()))
        recordings = [replace(each, header=tuple(header)) for each, header in zip(recordings, headers, strict=True)]
    chooser = _Chooser(recordings, settings)
    sensors = chooser.points() if settings.item_per_row else chooser.sensors()
    return sensors, chooser.warnings


def examples_among(recordings: Sequence[Recording]) -> Sequence[Recording]:
    return recordings[:: math.ceil(len(recordings) / EXAMPLE_FILES)]


def may_have_item_per_row(sensors: Sensors) -> bool:
    worded = sum(name[:1].isalpha() for name in sensors.names) if sensors.named else 0
    return sensors.kind == "table" and len(sensors.names) >= WIDE and 2 * worded < len(sensors.names)


class _Column:
    """What one column is like, over some files."""

    def __init__(self, name: str, files: list[ColumnExample]) -> None:
        self.name = name
        self._files = files
        self._units = sum((file.units for file in files), Counter[str]())
        self._dates = sum((file.dates for file in files), Counter[str]())
        self._words = sum((file.words for file in files), Counter[str]())
        self._cells = self._units.total() + self._dates.total() + self._words.total()
        self.unit = max(self._units, key=self._units.__getitem__, default="")
        self.is_numeric = 2 * self._units.total() > self._cells and len(self._units) <= MOST_UNITS
        self.has_dates = 2 * self._dates.total() > self._cells

    @cached_property
    def _by_file(self) -> list[Floats]:
        return [_joined(file.stretches) for file in self._files]

    @cached_property
    def values(self) -> Floats:
        return _joined(self._by_file)

    @cached_property
    def distinct(self) -> int:
        return len(self._dates) + len(np.unique(self.values))

    @cached_property
    def _steps(self) -> Floats:
        """The steps from each number to the next, oldest first."""
        by_file = (_joined(np.diff(_joined([stretch])) for stretch in file.stretches) for file in self._files)
        return _joined(map(_forwards, by_file))

    @property
    def _is_one_way(self) -> bool:
        """Whether it moves in one direction, in most rows."""
        return bool(len(self._steps) and self._steps.min() >= 0 and np.mean(self._steps > 0) > 0.5)

    @property
    def is_index(self) -> bool:
        named_so = self.name and INDEX.fullmatch(name_key(self.name))
        return self._is_one_way and bool(self._steps.all() if named_so else (self._steps == 1).all())

    def is_time(self, *, leading: bool, headed: bool) -> bool:
        """Whether it is a time. `leading` says that no column of readings comes before it."""
        if self.has_dates or means(TIME, self.name):
            return True
        # An unnamed first column that rises is pandas' index or the time. Either way it is no sensor.
        unnamed_first = leading and not self.name and not (headed and self.is_index)
        return (means(MAYBE_TIME, self.name) or unnamed_first) and (self._is_one_way or self._ticks)

    @property
    def _ticks(self) -> bool:
        """Whether it rises by one amount every so many rows, as a clock does that is coarser than the logging."""
        rows = np.flatnonzero(self._steps)
        if len(rows) < LEAST_RISES or self._steps.min() < 0:
            return False
        sizes, spacings = self._steps[rows], np.diff(rows)
        return all(np.mean(np.abs(each / np.median(each) - 1) <= TICK_JITTER) > MOST for each in (sizes, spacings))

    @property
    def wanders(self) -> bool:
        """Whether it goes up and down too often to be a time."""
        steps = _joined(_forwards(_date_steps(file)) for file in self._files) if self.has_dates else self._steps
        return bool(len(steps) and np.mean(steps >= 0) < MOST)

    def is_clock(self, *, windows: bool) -> bool:
        """Whether it rises in even steps, or never comes back to a value, so that every later item would be flagged."""
        steps = self._steps
        if len(steps) < LEAST_RISES or np.median(steps) <= 0:
            return False
        relative = steps / np.median(steps)
        _, counts = np.unique(np.round(relative[np.abs(relative - 1) <= 0.5], 2), return_counts=True)
        if np.sort(counts)[-2:].sum() > MOST * len(steps):  # rounding the times gives even steps two sizes
            return True
        turns_back = any((np.diff(file) > 0).any() and (np.diff(file) < 0).any() for file in self._by_file)
        if turns_back or not self._is_one_way:
            return False
        ranges = sorted((file.min(), file.max()) for file in self._by_file if len(file))
        files_follow_on = len(ranges) > 1 and bool((np.diff(np.ravel(ranges)) >= 0).all())
        return windows or files_follow_on

    @property
    def only_rises(self) -> bool:
        """Whether it rises and never falls, within each file or from file to file, as a counter does."""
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
    def longest_gap(self) -> int:
        """For a sensor that is logged less often than the rows, the most rows between two readings. Otherwise 0."""
        stretches = (stretch for file in self._files for stretch in file.stretches)
        gaps = _joined(np.diff(np.flatnonzero(~np.isnan(stretch))) for stretch in stretches)
        is_slow = 2 * np.count_nonzero(gaps > 1) > len(gaps)
        return int(2 * np.quantile(gaps, MOST)) if is_slow else 0

    @property
    def why_no_sensor(self) -> str | None:
        """Why it is not numeric. None if it is plainly text, and the user would expect no sensor."""
        if not self._cells:
            return None if all(file.absent for file in self._files) or not self.name else "it is empty"
        if len(self._units) > MOST_UNITS:
            return "its numbers are followed by many different letters"
        with_digits = sum(count for word, count in self._words.items() if any(map(str.isdigit, word)))
        looks_numeric = 2 * with_digits > self._cells and len(self._words) > len(self._files)
        if not (self._units or looks_numeric):
            return None
        word = max(self._words, key=self._words.__getitem__, default="")
        return f'most of its cells are not numbers, such as "{word[:40]}" (--missing takes such a word as no reading)'


class _Chooser:
    """Chooses among the columns of the commonest header. They are known by their positions."""

    def __init__(self, recordings: Sequence[Recording], settings: ReadSettings) -> None:
        self.warnings: list[str] = []
        self._settings = settings
        headers = [each.header for each in recordings]
        self._headers = Counter(filter(any, headers)) or Counter(headers)
        usual = self._headers.most_common(1)[0][0]
        alike = [each for each in recordings if each.header == usual]
        self._first = alike[0]
        self._header = names.labelled(usual, self._first.noun)
        self._files = []
        some = () if self._first.kind == "sound" else examples_among(alike)
        for recording in some:
            with suppress(UnreadableError, OSError), np.errstate(all="ignore"):  # it gets its row when it is read
                self._files.append(recording.examples(EXAMPLE_CELLS // len(some)))
        self._columns = [_Column(name, [file[at] for file in self._files]) for at, name in enumerate(usual)]
        requested = self._positions(settings.columns or (), "--columns")
        excluded = self._positions(settings.exclude, "--exclude")
        self._requested = [at for at in requested if at not in excluded]
        self._allowed = [at for at in range(len(usual)) if at not in excluded]
        self._base = Sensors(
            names=(),
            time=None,
            header=self._header,
            named=any(usual),
            window=settings.window,
            step=settings.step or settings.window,
            kind=self._first.kind,
            oldest_first=True,
            missing=settings.missing,
            encoding=settings.encoding,
            header_line=settings.header_line,
        )

    def _positions(self, given: Sequence[str], option: str) -> list[int]:
        first = self._first
        find = names.finder(first.kind)
        found = find(given if any(first.header) else names.numbers_as_names(given, self._header), self._header)
        for name, places in zip(given, found, strict=True):
            if not places:
                present = ", ".join(each[:LONGEST_NAME] for each in self._header[:40])
                raise RfpcaError(f"{option}: {first.name} has no {first.noun} {name}", f"It has: {present}.")
        positions = [places[0] for places in found]
        if len(set(positions)) < len(positions):
            raise RfpcaError(f"{option} names one column of {first.name} twice", "Name each once.")
        return positions

    def _names(self, columns: Iterable[int]) -> tuple[str, ...]:
        return tuple(self._header[at] for at in columns)

    def _warn(self, columns: Sequence[int], what: str) -> None:
        if columns:
            self.warnings.append(f"{listed(self._names(columns))}: {what}")

    def sensors(self) -> Sensors:
        if not self._files:  # as for sound, whose channels are all sensors
            return replace(self._base, names=self._names(self._requested or self._allowed))
        columns, chosen = self._columns, self._requested
        free = [at for at in self._allowed if at not in chosen and not columns[at].lies_beside]
        leading = min((at for at in free + chosen if columns[at].is_numeric or columns[at].has_dates), default=0)
        times = [at for at in free if columns[at].is_time(leading=at == leading, headed=self._base.named)]
        numeric = [at for at in free if at not in times and columns[at].is_numeric and not columns[at].is_index]
        clocks = [at for at in numeric if columns[at].is_clock(windows=self._settings.window is not None)]
        steady = [at for at in times if not columns[at].wanders]
        time = self._time(steady or [at for at in clocks if at == leading] or times)
        if not chosen:
            chosen = self._in_enough_files([at for at in numeric if at != time and at not in clocks])
            unexplained = [at for at in free if self._settings.time is None or at != time]
            self._explain(chosen, unexplained, times=times, clocks=clocks)
        if not chosen:
            cause = f"{self._first.name} has no column of numbers but the time and an index"
            raise RfpcaError("; ".join([cause, *self.warnings[:1]]), "Name the sensors with --columns.")
        if len(chosen) > MAX_SENSORS:
            raise RfpcaError(
                f"{self._first.name} has {len(chosen):,} sensors, over the limit of {MAX_SENSORS:,}",
                f"Choose some with --columns. If each row is one item, give --item-per-row. {IN_COLUMNS}",
            )
        units = tuple(columns[at].unit for at in chosen)
        gaps = tuple(columns[at].longest_gap for at in chosen)
        return replace(
            self._base,
            names=self._names(chosen),
            time=None if time is None else self._header[time],
            units=units if any(units) else (),
            gaps=gaps if any(gaps) else (),
        )

    def _time(self, candidates: list[int]) -> int | None:
        if self._settings.time is None:  # of a date and a time of day, the one that changes
            return max(candidates, key=lambda at: self._columns[at].distinct, default=None)
        (time,) = self._positions([self._settings.time], "--time")
        if time in self._requested:
            cause = f"--time and --columns both name {self._header[time]}"
            raise RfpcaError(cause, "The time is no sensor: name it once.")
        return time

    def _explain(self, chosen: list[int], free: list[int], *, times: list[int], clocks: list[int]) -> None:
        """Warns of each choice that the user might not expect. `free` has the columns that no option decided."""
        columns = self._columns
        way_out = "if that is wrong, name the sensors with --columns"
        self._warn([at for at in free if at in clocks], f"not a sensor, because it runs like a clock; {way_out}")
        self._warn(
            [at for at in free if at in times and columns[at].wanders],
            f"not a sensor, because it looks like a time, though it goes up and down; {way_out}",
        )
        self._warn(
            [at for at in chosen if columns[at].only_rises],
            "taken as a sensor, though it only ever rises; if it is a clock or a counter, give --time or --exclude",
        )
        causes = {at: columns[at].why_no_sensor for at in free if at not in times and not columns[at].is_numeric}
        for cause in dict.fromkeys(filter(None, causes.values())):
            self._warn([at for at in causes if causes[at] == cause], f"not a sensor, because {cause}")

    def _in_enough_files(self, candidates: list[int]) -> list[int]:
        """The candidates that are in at least half of the files that have a header."""
        files = Counter[str]()
        for header, count in self._headers.items():
            files.update(dict.fromkeys(map(name_key, header), count))
        rare = [at for at in candidates if 2 * files[name_key(self._columns[at].name)] < self._headers.total()]
        if candidates and rare == candidates:
            other, _ = self._headers.most_common(2)[1]
            raise RfpcaError(
                f"the files' headers differ, and no sensor is named in half of them: {self._first.name} has "
                f"{listed(self._header)}, and others have {listed(other)}",
                "Give every file the same names, or fit each kind of file on its own.",
            )
        self._warn(rare, "not a sensor, because under half of the files have it")
        return [at for at in candidates if at not in rare]

    def points(self) -> Sensors:
        """The columns that form the curve, under --item-per-row."""
        points = self._requested or self._curve()
        if len(points) < 2:
            cause = f"--item-per-row: the rows of {self._first.name} have fewer than two numbers"
            raise RfpcaError(cause, "Leave the option out.")
        return replace(self._base, names=("value",), points=self._names(points))

    def _curve(self) -> list[int]:
        """The columns of numbers, less the labels, which lie at either end of a row."""
        points = [at for at in self._allowed if self._columns[at].is_numeric]
        patterns = {at: _numbered_pattern(self._columns[at].name) for at in points}
        counts = Counter(filter(None, patterns.values()))
        numbered = [at for at, pattern in patterns.items() if counts[pattern] > 2]
        if 2 * len(numbered) > len(points):
            points = numbered
        while len(points) > 2 and self._starts_with_label(points):
            del points[0]
        while len(points) > 2 and self._starts_with_label(points[::-1]):
            del points[-1]
        if len(points) >= WIDE:
            self._warn_if_far_off(*points)
            self._warn_if_far_off(*reversed(points))
        return points

    def _starts_with_label(self, points: list[int]) -> bool:
        """Whether the first is clearly a label: by its name, or as it holds whole numbers where the curve does not."""
        column, neighbour, middle = (self._columns[points[at]] for at in (0, 1, len(points) // 2))
        if _is_number(column.name):
            return False
        named_so = column.name and any(means(pattern, column.name) for pattern in (LABEL, INDEX, TIME))
        stands_out = column.is_whole and not middle.is_whole and (column.distinct > 1 or not neighbour.is_whole)
        if column.is_index or named_so or stands_out:
            return True
        if column.is_whole and column.distinct <= min(LABEL_VALUES, neighbour.distinct / 2 - 1):
            warning = "taken as a point of the curve, though it has few values; --exclude leaves out a label"
            self._warn(points[:1], warning)
        return False

    def _warn_if_far_off(self, end: int, *rest: int) -> None:
        """Warns of a laboratory's value at the end of a row, which lies further off than the curve ever moves."""
        levels = [np.median(self._columns[at].values) for at in rest[:: len(rest) // WIDE + 1]]
        jump = abs(np.median(self._columns[end].values) - levels[0])
        if jump > FAR_RANGES * np.ptp(levels) + FAR_DEVIATIONS * self._columns[rest[0]].values.std():
            self._warn([end], "taken as a point of the curve, though it lies far off; --exclude leaves it out")


def _joined(arrays: Iterable[Numbers]) -> Floats:
    """The arrays end to end, without their gaps."""
    joined = np.concatenate([np.empty(0), *arrays])
    return joined[np.isfinite(joined)]


def _date_steps(file: ColumnExample) -> Floats:
    """1 or −1 for the step from each date to the next new one. Steps across a month's end may count wrongly."""
    return np.array([1.0 if after >= before else -1.0 for before, after in pairwise(map(order_key, file.dates))])


def _forwards(steps: Floats) -> Floats:
    """One file's steps, turned round if they mostly fall, as they do where the newest row is first."""
    return -steps if np.sign(steps).sum() < 0 else steps


def _rises(values: Floats) -> int:
    """How often the values rise, or −1 if they ever fall."""
    steps = np.diff(values)
    return -1 if (steps < 0).any() else int(np.count_nonzero(steps))


def _numbered_pattern(name: str) -> str:
    """What the names of a curve's points share, as X900 and X904 do. Empty for a name that has no number."""
    pattern = "0" if _is_number(name) else re.sub(r"\d[\d.,]*", "0", name)
    return pattern if "0" in pattern else ""


def _is_number(name: str) -> bool:
    return name.lstrip("-+.")[:1].isdigit()
