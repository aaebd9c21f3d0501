"""Giving a run's recordings their sensors and their sampling rate."""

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
from rfpca_cli.readers.names import (
    INDEX,
    MAYBE_TIME,
    TIME,
    find_names,
    find_variables,
    labelled,
    listed,
    means,
    name_key,
    split_unit,
)
from rfpca_cli.readers.recording import Recording
from rfpca_cli.readers.source import Broken, Hints, Source

# MERGED sources.catalog.axes
# Checking that a run's recordings share one sampling rate, or one axis such as a range of wavelengths.

RATE_TOLERANCE = 0.005
CLOCK_TOLERANCE = 0.03  # logged times jitter, so the rate that they show is less exact than a stated one
AXIS_ROWS = 1000
EXTREMES = 3  # the files at either end of the outlines that are looked at
SECONDS = dict.fromkeys(("", "s", "sec", "second", "seconds"), 1.0)
SECONDS |= {"ms": 1e-3, "us": 1e-6, "μs": 1e-6, "ns": 1e-9, "min": 60, "h": 3600}


class Axis(NamedTuple):
    """The first rows of a time column, if they are evenly spaced numbers."""

    start: float
    step: float
    rate: float | None  # in Hz, if it is a time in a known unit


def differ(rate: float, other: float, tolerance: float = RATE_TOLERANCE) -> bool:
    return not math.isclose(rate, other, rel_tol=tolerance)


def stated_rate(recordings: Sequence[Recording]) -> float | None:
    """The one that most files state."""
    rates = Counter(each.rate for each in recordings if each.rate)
    return rates.most_common(1)[0][0] if rates else None


def with_usual_axis(sensors: Sensors, recordings: Sequence[Recording]) -> Sensors:
    """For a fit, from matched recordings."""
    axes = [axis for each in examples_among(recordings) if (axis := _axis_of(each))] if recordings else []
    if not axes or len(axes) < len(examples_among(recordings)):
        return sensors
    rates = [axis.rate for axis in axes if axis.rate]
    if len(rates) == len(axes):
        sensors = replace(sensors, rate=sensors.rate or _middle(rates))
    start, step = _middle([axis.start for axis in axes]), _middle([axis.step for axis in axes])
    if 4 * sum(differ(axis.step, step, CLOCK_TOLERANCE) for axis in axes) > len(axes):
        return sensors
    # A clock may start anywhere. Other axes, such as wavelengths, must start where most of the fitted ones did.
    fixed = len(axes) >= MIN_ITEMS and 4 * sum(abs(axis.start - start) > step for axis in axes) <= len(axes)
    is_clock = any(means(pattern, sensors.time or "") for pattern in (TIME, MAYBE_TIME)) or abs(start) <= step
    return replace(sensors, axis_step=step, axis_start=start if fixed and not is_clock else None)


def axis_warnings(sensors: Sensors, recordings: Sequence[Recording]) -> list[str]:
    if not (recordings and (sensors.rate or sensors.axis_step)):
        return []
    looked, warnings = {each.name: each for each in examples_among(recordings)}, dict[str, str]()
    outlined = [(each.outline, at) for at, each in enumerate(recordings) if each.outline]
    for part in (0, 1) if sensors.axis_start is not None else (1,):
        ordered = sorted(outlined, key=lambda pair: pair[0][part])
        looked |= {recordings[at].name: recordings[at] for _, at in ordered[:EXTREMES] + ordered[-EXTREMES:]}
    for name, recording in looked.items():
        if (axis := _axis_of(recording)) is None:
            continue
        step, start = sensors.axis_step, sensors.axis_start
        if axis.rate and sensors.rate:
            if differ(axis.rate, sensors.rate, CLOCK_TOLERANCE):
                warnings[name] = (
                    f"by its times, {name} has a sampling rate of {axis.rate:g} Hz, not {sensors.rate:g} Hz"
                )
        elif step and differ(axis.step, step, CLOCK_TOLERANCE):
            warnings[name] = f"in {name}, {sensors.time} goes in steps of {axis.step:g}, not {step:g}"
        if step and start is not None and abs(axis.start - start) > step:
            warnings[name] = f"in {name}, {sensors.time} starts at {axis.start:g}, not {start:g}"
    others = " or more" * (len(looked) < len(recordings))
    more = f" (as do {len(warnings) - 1}{others} others)" * (len(warnings) > 1)
    return [f"{first}{more}, but its rows are compared as they are" for first in list(warnings.values())[:1]]


def _middle(values: list[float]) -> float:
    return sorted(values)[len(values) // 2]


def _axis_of(recording: Recording) -> Axis | None:
    if recording.time is None or recording.time in recording.dated:
        return None
    with suppress(UnreadableError, OSError), np.errstate(all="ignore"):
        stop = recording.rows and min(recording.rows, AXIS_ROWS)
        times = recording.stored(0, stop, (recording.time,))[:AXIS_ROWS, 0].astype(np.float64)
        step = float(times[-1] - times[0]) / max(len(times) - 1, 1)
        if step > 0 and (np.abs(np.diff(times) - step) < step / 2).all():
            seconds = _seconds_in_unit(recording, recording.time, fractions=bool((times % 1).any()))
            return Axis(float(times[0]), step, seconds and float(f"{1 / (step * seconds):.5g}"))
    return None


def _seconds_in_unit(recording: Recording, column: int, *, fractions: bool) -> float | None:
    """Times with no unit are seconds if they have fractions. Whole numbers could as well be milliseconds or ticks."""
    name = recording.header[column]
    if not (means(TIME, name) or means(MAYBE_TIME, name) or not name):
        return None
    stem, unit = split_unit(name)
    unit = unit or name_key(recording.time_unit(column)).strip("[]()")
    unit = unit or next((each for each in ("ms", "us", "ns", "min") if stem.endswith(each)), "ms" * ("milli" in stem))
    return SECONDS.get(unit) if unit or fractions else None


# MERGED sources.catalog.matching
# Finding the sensors in each recording of a run.


class Matcher:
    def __init__(self, sensors: Sensors) -> None:
        self._sensors = sensors
        self._places: dict[object, tuple[tuple[int, ...], int | None]] = {}
        self.further: set[str] = set()  # columns of numbers that the fitted files did not have

    def matched(self, recording: Recording) -> Recording:
        """Raises UnreadableError if it lacks a sensor, or was sampled at another rate."""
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
        sensors = self._sensors
        wanted, names = sensors.points or sensors.names, labelled(recording.header, recording.noun)
        by_name = any(recording.header) and sensors.named
        if not by_name:
            names = self._names_by_position(recording, wanted)
        find = find_variables if recording.kind == "array" else find_names
        found = find(wanted, names, sensors.header)
        if lacking := [name for name, places in zip(wanted, found, strict=True) if not places]:
            raise UnreadableError(
                f"it lacks the {'point' if sensors.points else 'sensor'}{'s' * (len(lacking) > 1)} {listed(lacking)}"
                f"; it has {listed(names)}",
                "Give it the model's names, or choose among its signals with --dataset."
                if recording.kind == "array"
                else "Add the column, even if empty, or fit a model without it by --columns.",
            )
        for name, places in zip(wanted, found, strict=True):
            if len(places) > 1:
                raise UnreadableError(
                    f"its header names two columns {name}",
                    "Rename one of them, or choose another --header-line; with 0, columns go by position.",
                )
        columns = tuple(places[0] for places in found)
        times = [*find([sensors.time], names, sensors.header)[0]] if sensors.time else []
        times += [at for at, name in enumerate(names) if means(TIME, name)] + [*recording.dated[::-1]]
        time = next((at for at in times if at not in columns), None)
        if by_name:
            known = {at for places in find(sensors.header, names) for at in places}
            others = (at for at in recording.numeric if at not in known and at != time)
            self.further.update(names[at] for at in others if not INDEX.fullmatch(name_key(recording.header[at])))
        return columns, time

    def _names_by_position(self, recording: Recording, wanted: tuple[str, ...]) -> tuple[str, ...]:
        """It has every column of the fitted files, or just the sensors, or those beside its time."""
        header, count = self._sensors.header, len(recording.header)
        if count in (len(header), len(wanted)):
            return header if count == len(header) else wanted
        timed = [at for at, name in enumerate(recording.header) if means(TIME, name) or means(MAYBE_TIME, name)]
        if len(timed) == 1 and count == len(wanted) + 1:
            return (*wanted[: timed[0]], "time", *wanted[timed[0] :])
        raise UnreadableError(
            f"it has {count} {recording.noun}{'s' * (count > 1)} where the other files have {len(header)}, "
            "and without names they cannot be matched",
            "Give every file a header, or the same columns in the same order.",
        )


# MERGED sources.catalog.recordings


def with_sensors(sources: list[Source], hints: Hints) -> tuple[list[Source], Sensors | None, list[str]]:
    """The sources, of which a recording that lacks a sensor is now Broken; the sensors; and the warnings."""
    recordings, settings = _recordings(sources), hints.settings
    if not recordings:
        return sources, None, []
    sensors, warnings = (hints.sensors, []) if hints.sensors else choose_sensors(recordings, settings)
    if hints.sensors is None:
        usable = _recordings(_matched(sources, Matcher(sensors))) if stated_rate(recordings) else []
        sensors = replace(sensors, rate=settings.rate or stated_rate(usable))
    matcher = Matcher(sensors)
    sources = _matched(sources, matcher)
    recordings = _recordings(sources)
    sensors = sensors if hints.sensors else with_usual_axis(sensors, recordings)
    warnings += axis_warnings(sensors, recordings)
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
    spare = [each for each in _recordings(sources) if each.spare_rows]
    others = f", nor do those of {len(spare) - 1:,} more" * (len(spare) > 1)
    return [f"the last {each.spare_rows:,} rows of {each.name} fill no window{others}" for each in spare[:1]]


def _recordings(sources: list[Source]) -> list[Recording]:
    return [source for source in sources if isinstance(source, Recording)]


def _matched(sources: list[Source], matcher: Matcher) -> list[Source]:
    found = []
    for source in sources:
        try:
            found.append(matcher.matched(source) if isinstance(source, Recording) else source)
        except UnreadableError as error:
            found.append(Broken.of(source.name, error))
    return found
