"""Checking that a run's recordings share one sampling rate, or one axis such as a range of wavelengths."""

import math
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rfpca_cli.errors import UnreadableError
from rfpca_cli.settings import MIN_ITEMS, Sensors
from rfpca_cli.sources.catalog.sensors import examples_among
from rfpca_cli.sources.names import MAYBE_TIME, TIME, means, name_key, split_unit
from rfpca_cli.sources.recording import Recording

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
