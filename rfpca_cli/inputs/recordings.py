"""Finding the sensors in each recording of a run, and checking that all share one sampling rate or one axis."""

import math
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rfpca_cli.errors import UnreadableError
from rfpca_cli.inputs.sensors import choose_sensors, examples_among, may_have_item_per_row
from rfpca_cli.options import MIN_ITEMS, Sensors
from rfpca_cli.readers.names import INDEX, MAYBE_TIME, TIME, finder, labelled, listed, means, name_key, split_unit
from rfpca_cli.readers.recording import Recording
from rfpca_cli.readers.source import Broken, Hints, Source

RATE_TOLERANCE = 0.005
CLOCK_TOLERANCE = 0.03  # logged times jitter, so the rate that they show is less exact than a stated one
DISSENTING = 0.25  # the files agree on their axis if at most this share of them differ
AXIS_ROWS = 1000
EXTREMES = 3  # the files at either end of the outlines that are read
SECONDS = dict.fromkeys(("", "s", "sec", "second", "seconds"), 1.0)
SECONDS |= {"ms": 1e-3, "us": 1e-6, "μs": 1e-6, "ns": 1e-9, "min": 60, "h": 3600}


class Axis(NamedTuple):
    """The first rows of a time column, if they are evenly spaced numbers."""

    start: float
    step: float
    rate: float | None  # in Hz, if it is a time in a known unit


def with_sensors(sources: list[Source], hints: Hints) -> tuple[list[Source], Sensors | None, list[str]]:
    """The sources, of which a recording that lacks a sensor has become Broken; the sensors; and the warnings."""
    settings = hints.settings
    if not (recordings := _recordings(sources)):
        return sources, None, []
    sensors, warnings = hints.sensors, list[str]()
    if sensors is None:
        sensors, warnings = choose_sensors(recordings, settings)
        # Only the files that have the sensors have a say in the rate.
        usable = _recordings(_Matcher(sensors).match(sources)) if _stated_rate(recordings) else []
        sensors = replace(sensors, rate=settings.rate or _stated_rate(usable))
    matcher = _Matcher(sensors)
    sources = matcher.match(sources)
    if recordings := _recordings(sources):
        if hints.sensors is None:
            sensors = _with_usual_axis(sensors, recordings)
        warnings += _axis_warnings(sensors, recordings)
    if settings.columns is None and matcher.further:
        warnings.append(f"some files have columns that are not looked at: {listed(sorted(matcher.further))}")
    if hints.sensors is None and settings.window is not None and may_have_item_per_row(sensors):
        warnings.append(
            f"each of the {len(sensors.names):,} columns was taken as a sensor; "
            "if each row is one item, such as a spectrum, give --item-per-row and no --window"
        )
    return sources, sensors, warnings


def spare_rows(sources: list[Source]) -> list[str]:
    """A message if some recordings end in rows that fill no window."""
    cut = _recordings(sources)
    left_over = ((each.name, (each.rows - each.window) % each.step) for each in cut if each.rows and each.window)
    if not (spare := [(name, rows) for name, rows in left_over if rows]):
        return []
    name, rows = spare[0]
    others = f", nor do those of {len(spare) - 1:,} more" if len(spare) > 1 else ""
    return [f"the last {rows:,} rows of {name} fill no window{others}"]


def differ(rate: float, other: float, tolerance: float = RATE_TOLERANCE) -> bool:
    return not math.isclose(rate, other, rel_tol=tolerance)


def _recordings(sources: list[Source]) -> list[Recording]:
    return [source for source in sources if isinstance(source, Recording)]


class _Matcher:
    """Finds the sensors and the time among the columns of each recording."""

    def __init__(self, sensors: Sensors) -> None:
        self._sensors = sensors
        self._places: dict[object, tuple[tuple[int, ...], int | None]] = {}  # by layout, which most files share
        self.further: set[str] = set()  # columns of numbers that the fitted files did not have

    def match(self, sources: list[Source]) -> list[Source]:
        """The sources with their sensors. A recording that lacks one, or has another rate, becomes Broken."""
        matched = []
        for source in sources:
            try:
                matched.append(self._matched(source) if isinstance(source, Recording) else source)
            except UnreadableError as error:
                matched.append(Broken.of(source.name, error))
        return matched

    def _matched(self, recording: Recording) -> Recording:
        sensors = self._sensors
        if recording.rate and sensors.rate and differ(recording.rate, sensors.rate):
            raise UnreadableError(
                f"its sampling rate is {recording.rate:g} Hz, not {sensors.rate:g} Hz",
                "Resample it, or fit a model for each rate. --rate is only for files that give none.",
            )
        layout = recording.header, recording.numeric, recording.dated, recording.kind
        if layout not in self._places:
            self._places[layout] = self._find(recording)
        return recording.with_sensors(sensors, *self._places[layout])

    def _find(self, recording: Recording) -> tuple[tuple[int, ...], int | None]:
        """The columns of the sensors, and that of the time."""
        sensors = self._sensors
        wanted = sensors.points or sensors.names
        by_name = any(recording.header) and sensors.named
        names = labelled(recording.header, recording.noun) if by_name else self._names_by_position(recording, wanted)
        find = finder(recording.kind)
        found = dict(zip(wanted, find(wanted, names, sensors.header), strict=True))
        if lacking := [name for name in wanted if not found[name]]:
            what = "point" if sensors.points else "sensor"
            plural = "s" if len(lacking) > 1 else ""
            remedy = "Add the column, even if empty, or fit a model without it by --columns."
            if recording.kind == "array":
                remedy = "Give it the model's names, or choose among its signals with --dataset."
            raise UnreadableError(f"it lacks the {what}{plural} {listed(lacking)}; it has {listed(names)}", remedy)
        if repeated := [name for name in wanted if len(found[name]) > 1]:
            raise UnreadableError(
                f"its header names two columns {repeated[0]}",
                "Rename one of them, or choose another --header-line; with 0, columns go by position.",
            )
        columns = tuple(found[name][0] for name in wanted)
        as_fitted = find([sensors.time], names, sensors.header)[0] if sensors.time else []
        named_as_time = [at for at, name in enumerate(names) if means(TIME, name)]
        time = next((at for at in (*as_fitted, *named_as_time, *reversed(recording.dated)) if at not in columns), None)
        if by_name:
            known = {at for places in find(sensors.header, names) for at in places}
            others = (at for at in recording.numeric if at not in known and at != time)
            self.further.update(names[at] for at in others if not INDEX.fullmatch(name_key(recording.header[at])))
        return columns, time

    def _names_by_position(self, recording: Recording, wanted: tuple[str, ...]) -> tuple[str, ...]:
        """Names for a file that has every column of the fitted files, or just the sensors, or those and a time."""
        header = self._sensors.header
        count = len(recording.header)
        for names in (header, wanted):
            if count == len(names):
                return names
        timed = [at for at, name in enumerate(recording.header) if _may_be_time(name)]
        if len(timed) == 1 and count == len(wanted) + 1:
            return (*wanted[: timed[0]], "time", *wanted[timed[0] :])
        plural = "s" if count > 1 else ""
        raise UnreadableError(
            f"it has {count} {recording.noun}{plural} where the other files have {len(header)}, "
            "and without names they cannot be matched",
            "Give every file a header, or the same columns in the same order.",
        )


def _may_be_time(name: str) -> bool:
    return means(TIME, name) or means(MAYBE_TIME, name)


def _stated_rate(recordings: Sequence[Recording]) -> float | None:
    """The sampling rate that most files state."""
    rates = Counter(each.rate for each in recordings if each.rate)
    return rates.most_common(1)[0][0] if rates else None


def _with_usual_axis(sensors: Sensors, recordings: Sequence[Recording]) -> Sensors:
    """The sensors of a fit, with the rate and the axis that the recordings' times show, if they agree."""
    examples = examples_among(recordings)
    axes = [axis for axis in map(_axis_of, examples) if axis]
    if len(axes) < len(examples):
        return sensors
    rates = [axis.rate for axis in axes if axis.rate]
    if len(rates) == len(axes):
        sensors = replace(sensors, rate=sensors.rate or _middle(rates))
    start = _middle([axis.start for axis in axes])
    step = _middle([axis.step for axis in axes])
    few = DISSENTING * len(axes)
    if sum(differ(axis.step, step, CLOCK_TOLERANCE) for axis in axes) > few:
        return sensors
    # A clock may start anywhere. Other axes, such as wavelengths, must start where most of the fitted ones did.
    fixed = len(axes) >= MIN_ITEMS and sum(abs(axis.start - start) > step for axis in axes) <= few
    is_clock = _may_be_time(sensors.time or "") or abs(start) <= step
    return replace(sensors, axis_step=step, axis_start=start if fixed and not is_clock else None)


def _middle(values: list[float]) -> float:
    return sorted(values)[len(values) // 2]


def _axis_warnings(sensors: Sensors, recordings: Sequence[Recording]) -> list[str]:
    """A warning if some files have another rate or axis. It reads some examples, and those with extreme outlines."""
    if not (sensors.rate or sensors.axis_step):
        return []
    outlined = [each for each in recordings if each.outline]
    by_start = sorted(outlined, key=lambda each: (each.outline or ())[:1])
    by_step = sorted(outlined, key=lambda each: (each.outline or ())[1:])
    orders = [by_step] if sensors.axis_start is None else [by_start, by_step]
    extremes = (each for order in orders for each in order[:EXTREMES] + order[-EXTREMES:])
    checked = {each.name: each for each in (*examples_among(recordings), *extremes)}
    warnings = list(filter(None, (_axis_difference(sensors, each) for each in checked.values())))
    if not warnings:
        return []
    or_more = " or more" if len(checked) < len(recordings) else ""
    others = f" (as do {len(warnings) - 1}{or_more} others)" if len(warnings) > 1 else ""
    return [f"{warnings[0]}{others}, but its rows are compared as they are"]


def _axis_difference(sensors: Sensors, recording: Recording) -> str | None:
    """How a recording's times differ from the fitted ones, if they do."""
    if (axis := _axis_of(recording)) is None:
        return None
    name, step, start = recording.name, sensors.axis_step, sensors.axis_start
    if step and start is not None and abs(axis.start - start) > step:
        return f"in {name}, {sensors.time} starts at {axis.start:g}, not {start:g}"
    if axis.rate and sensors.rate:
        if differ(axis.rate, sensors.rate, CLOCK_TOLERANCE):
            return f"by its times, {name} has a sampling rate of {axis.rate:g} Hz, not {sensors.rate:g} Hz"
    elif step and differ(axis.step, step, CLOCK_TOLERANCE):
        return f"in {name}, {sensors.time} goes in steps of {axis.step:g}, not {step:g}"
    return None


def _axis_of(recording: Recording) -> Axis | None:
    if recording.time is None or recording.time in recording.dated:
        return None
    with suppress(UnreadableError, OSError), np.errstate(all="ignore"):
        stop = None if recording.rows is None else min(recording.rows, AXIS_ROWS)
        times = recording.stored(0, stop, (recording.time,))[:AXIS_ROWS, 0].astype(np.float64)
        step = float(times[-1] - times[0]) / max(len(times) - 1, 1)
        if step > 0 and (np.abs(np.diff(times) - step) < step / 2).all():
            seconds = _seconds_in_unit(recording, recording.time, fractions=bool((times % 1).any()))
            rate = float(f"{1 / (step * seconds):.5g}") if seconds else None
            return Axis(start=float(times[0]), step=step, rate=rate)
    return None


def _seconds_in_unit(recording: Recording, column: int, *, fractions: bool) -> float | None:
    """The length of a time column's unit. With none, fractions show seconds; whole numbers could as well be ticks."""
    name = recording.header[column]
    if name and not _may_be_time(name):
        return None
    stem, unit = split_unit(name)
    unit = unit or name_key(recording.time_unit(column)).strip("[]()")
    unit = unit or next((each for each in ("ms", "us", "ns", "min") if stem.endswith(each)), "")
    if not unit and "milli" in stem:
        unit = "ms"
    return SECONDS.get(unit) if unit or fractions else None
