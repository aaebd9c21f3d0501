"""Choosing the sensors and the time for a fit. Whatever could be a sensor and is left out gets a warning."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from rfpca_cli.errors import RfpcaError, UnreadableError
from rfpca_cli.inputs.columns import Column
from rfpca_cli.options import ReadSettings, Sensors
from rfpca_cli.readers.names import find_names, find_variables, labelled, listed, name_key, numbers_as_names, spellings
from rfpca_cli.readers.recording import IN_COLUMNS, MAX_SENSORS, ColumnExample, Recording

EXAMPLE_FILES, EXAMPLE_CELLS = 9, 200_000
LABEL_VALUES = 20  # a column of classes has at most this many
WIDE = 32  # a table with this many columns, and no words for their names, may have an item in each row


def choose_sensors(recordings: Sequence[Recording], settings: ReadSettings) -> tuple[Sensors, list[str]]:
    """From the files with the commonest header. Also returns the warnings."""
    chooser = _Chooser(_spelt_alike(recordings), settings)
    return chooser.points() if settings.item_per_row else chooser.sensors(), chooser.warnings


def _spelt_alike(recordings: Sequence[Recording]) -> Sequence[Recording]:
    """Arrays get the longest spelling of their names on which the most files agree."""
    if recordings[0].kind != "array":
        return recordings
    by_spelling = zip(*(spellings(each.header) for each in recordings), strict=True)
    headers = max(by_spelling, key=lambda some: max(Counter(map(frozenset, some)).values()))
    return [replace(each, header=tuple(header)) for each, header in zip(recordings, headers, strict=True)]


def examples_among(recordings: Sequence[Recording]) -> Sequence[Recording]:
    return recordings[:: -(-len(recordings) // EXAMPLE_FILES)]


def may_have_item_per_row(sensors: Sensors) -> bool:
    worded = sum(name[:1].isalpha() for name in sensors.names) if sensors.named else 0
    return sensors.kind == "table" and len(sensors.names) >= WIDE and 2 * worded < len(sensors.names)


class _Chooser:
    def __init__(self, recordings: Sequence[Recording], settings: ReadSettings) -> None:
        self.warnings: list[str] = []
        self._settings = settings
        self._headers = Counter(each.header for each in recordings if any(each.header)) or Counter(
            each.header for each in recordings
        )
        usual = self._headers.most_common(1)[0][0]
        alike = [each for each in recordings if each.header == usual]
        self._first, self._header = alike[0], labelled(usual, alike[0].noun)
        files = _examples(alike)
        self._columns = [Column(name, [file[at] for file in files]) for at, name in enumerate(usual)]
        self._named = self._positions(settings.columns or (), "--columns")
        excluded = self._positions(settings.exclude, "--exclude")
        self._named = [at for at in self._named if at not in excluded]
        self._open = [at for at in range(len(usual)) if at not in excluded]
        self._unread = not files  # as for sound, whose channels are all sensors
        self._chosen = Sensors(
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

    def _positions(self, names: Sequence[str], option: str) -> list[int]:
        find = find_variables if self._first.kind == "array" else find_names
        found = find(names if any(self._first.header) else numbers_as_names(names, self._header), self._header)
        for name, places in zip(names, found, strict=True):
            if not places:
                cause = f"{option}: {self._first.name} has no {self._first.noun} {name}"
                raise RfpcaError(cause, f"It has: {', '.join(each[:100] for each in self._header[:40])}.")
        if len({places[0] for places in found}) < len(found):
            raise RfpcaError(f"{option} names one column of {self._first.name} twice", "Name each once.")
        return [places[0] for places in found]

    def _warn(self, columns: Sequence[int], what: str) -> None:
        if columns:
            self.warnings.append(f"{listed([self._header[at] for at in columns])}: {what}")

    def sensors(self) -> Sensors:
        if self._unread:
            return replace(self._chosen, names=tuple(self._header[at] for at in self._named or self._open))
        columns = self._columns
        free = [at for at in self._open if at not in self._named and not columns[at].lies_beside]
        leading = next((at for at in sorted(free + self._named) if columns[at].is_numeric or columns[at].has_dates), 0)
        times = [at for at in free if columns[at].is_time(leading=at == leading, headed=self._chosen.named)]
        numeric = [at for at in free if at not in times and columns[at].is_numeric and not columns[at].is_index]
        clocks = [at for at in numeric if columns[at].is_clock(windows=self._settings.window is not None)]
        steady = [at for at in times if not columns[at].wanders]
        time = self._time(steady or [at for at in clocks if at == leading] or times)
        chosen = self._named
        if not chosen:
            chosen = self._in_enough_files([at for at in numeric if at != time and at not in clocks])
            given = [time] if self._settings.time is not None else []
            self._explain(chosen, *([at for at in some if at not in given] for some in (free, times, clocks)))
        if not chosen:
            cause = f"{self._first.name} has no column of numbers but the time and an index"
            raise RfpcaError("; ".join([cause, *self.warnings[:1]]), "Name the sensors with --columns.")
        if len(chosen) > MAX_SENSORS:
            cause = f"{self._first.name} has {len(chosen):,} sensors, over the limit of {MAX_SENSORS:,}"
            raise RfpcaError(
                cause, f"Choose some with --columns. If each row is one item, give --item-per-row. {IN_COLUMNS}"
            )
        units, gaps = tuple(columns[at].unit for at in chosen), tuple(columns[at].longest_gap for at in chosen)
        return replace(
            self._chosen,
            names=tuple(self._header[at] for at in chosen),
            time=None if time is None else self._header[time],
            units=units if any(units) else (),
            gaps=gaps if any(gaps) else (),
        )

    def _time(self, candidates: list[int]) -> int | None:
        if self._settings.time is None:  # of a date and a time of day, the one that changes
            return max(candidates, key=lambda at: self._columns[at].distinct, default=None)
        (time,) = self._positions([self._settings.time], "--time")
        if time in self._named:
            raise RfpcaError(
                f"--time and --columns both name {self._header[time]}", "The time is no sensor: name it once."
            )
        return time

    def _explain(self, chosen: list[int], free: list[int], times: list[int], clocks: list[int]) -> None:
        """Warns of each choice that the user might not expect."""
        columns, way_out = self._columns, "if that is wrong, name the sensors with --columns"
        self._warn(clocks, f"not a sensor, because it runs like a clock; {way_out}")
        self._warn(
            [at for at in times if columns[at].wanders],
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
        """A sensor must be in at least half of the files that have a header."""
        files = Counter[str]()
        for header, count in self._headers.items():
            files.update(dict.fromkeys(map(name_key, header), count))
        rare = [at for at in candidates if 2 * files[self._columns[at].key] < self._headers.total()]
        if candidates and rare == candidates:
            other = self._headers.most_common(2)[1][0]
            raise RfpcaError(
                f"the files' headers differ, and no sensor is named in half of them: {self._first.name} has "
                f"{listed(self._header)}, and others have {listed(other)}",
                "Give every file the same names, or fit each kind of file on its own.",
            )
        self._warn(rare, "not a sensor, because under half of the files have it")
        return [at for at in candidates if at not in rare]

    def points(self) -> Sensors:
        """For --item-per-row: the columns that form the curve. Labels lie at either end of a row."""
        columns, points = self._columns, self._named
        if not points:
            points = [at for at in self._open if columns[at].is_numeric]
            patterns = Counter(_pattern(columns[at].name) for at in points)
            numbered = [at for at in points if (own := _pattern(columns[at].name)) and patterns[own] > 2]
            points = numbered if 2 * len(numbered) > len(points) else points
            for end in (0, -1):
                while len(points) > 2 and self._ends_in_label(points[:: end or 1]):
                    del points[end]
            self._warn_of_jumps(points)
        if len(points) < 2:
            raise RfpcaError(
                f"--item-per-row: the rows of {self._first.name} have fewer than two numbers", "Leave the option out."
            )
        return replace(self._chosen, names=("value",), points=tuple(self._header[at] for at in points))

    def _warn_of_jumps(self, points: list[int]) -> None:
        """A laboratory's value at either end of a row lies further from its neighbour than the curve ever moves."""
        ends = {0: points[1:], -1: points[-2::-1]} if len(points) >= WIDE else {}
        for end, rest in ends.items():
            own, *levels = (
                np.median(self._columns[at].values) for at in (points[end], *rest[:: len(rest) // WIDE + 1])
            )
            if abs(own - levels[0]) > 2 * np.ptp(levels) + 3 * self._columns[rest[0]].values.std():
                self._warn(
                    [points[end]], "taken as a point of the curve, though it lies far off; --exclude leaves it out"
                )

    def _ends_in_label(self, points: list[int]) -> bool:
        """Whether the first is clearly one: by its name, or since it holds whole numbers where the curve does not."""
        column, neighbour, middle = (self._columns[points[at]] for at in (0, 1, len(points) // 2))
        if _is_number(column.name):
            return False
        stands_out = column.is_whole and not middle.is_whole and (column.distinct > 1 or not neighbour.is_whole)
        if column.is_index or column.is_named_as_label or stands_out:
            return True
        if column.is_whole and column.distinct <= min(LABEL_VALUES, neighbour.distinct / 2 - 1):
            self._warn(
                points[:1], "taken as a point of the curve, though it has few values; --exclude leaves out a label"
            )
        return False


def _pattern(name: str) -> str | None:
    """What the names of a curve's points share, as X900 and X904 do. None for a name that has no number."""
    pattern = "0" if _is_number(name) else re.sub(r"\d[\d.,]*", "0", name)
    return pattern if "0" in pattern else None


def _is_number(name: str) -> bool:
    return name.lstrip("-+.")[:1].isdigit()


def _examples(recordings: Sequence[Recording]) -> list[list[ColumnExample]]:
    found, some = [], examples_among(recordings)
    for recording in some if recordings[0].kind != "sound" else ():
        with suppress(UnreadableError, OSError), np.errstate(all="ignore"):  # it gets its row when it is read
            found.append(recording.examples(EXAMPLE_CELLS // len(some)))
    return found
