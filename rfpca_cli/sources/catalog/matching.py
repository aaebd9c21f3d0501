"""Finding the sensors in each recording of a run, and checking that all have one sampling rate."""

import math
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from rfpca_cli.errors import UnreadableError
from rfpca_cli.settings import Sensors
from rfpca_cli.sources.catalog.sensors import examples_among
from rfpca_cli.sources.names import INDEX, MAYBE_TIME, TIME, find_names, labelled, listed, means, name_key, split_unit
from rfpca_cli.sources.recording import Recording

RATE_TOLERANCE = 0.005
RATE_ROWS = 1000
SECONDS = {
    "": 1,
    "s": 1,
    "sec": 1,
    "second": 1,
    "seconds": 1,
    "ms": 1e-3,
    "us": 1e-6,
    "μs": 1e-6,
    "ns": 1e-9,
    "min": 60,
    "h": 3600,
}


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
        found = find_names(wanted, names, sensors.header)
        if lacking := [name for name, places in zip(wanted, found, strict=True) if not places]:
            raise UnreadableError(
                f"it lacks the {'point' if sensors.points else 'sensor'}{'s' * (len(lacking) > 1)} {listed(lacking)}"
                f"; it has {listed(names)}",
                "Add the column, even if empty, or fit a model without it by --columns.",
            )
        for name, places in zip(wanted, found, strict=True):
            if len(places) > 1:
                raise UnreadableError(
                    f"its header names two columns {name}",
                    "Rename one of them, or choose another --header-line; with 0, columns go by position.",
                )
        columns = tuple(places[0] for places in found)
        times = [*find_names([sensors.time], names, sensors.header)[0]] if sensors.time else []
        times += [at for at, name in enumerate(names) if means(TIME, name)] + [*recording.dated[::-1]]
        time = next((at for at in times if at not in columns), None)
        if by_name:
            known = {at for places in find_names(sensors.header, names) for at in places}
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


def differ(rate: float, other: float, tolerance: float = RATE_TOLERANCE) -> bool:
    return not math.isclose(rate, other, rel_tol=tolerance)


def stated_rate(recordings: Sequence[Recording]) -> float | None:
    """The one that most files state."""
    rates = Counter(each.rate for each in recordings if each.rate)
    return rates.most_common(1)[0][0] if rates else None


def rates_by_time(recordings: Sequence[Recording]) -> dict[str, float | None]:
    """For a few matched recordings, by name, the rate that the time column shows."""
    return {each.name: rate_by_time(each) for each in examples_among(recordings)} if recordings else {}


def rate_by_time(recording: Recording) -> float | None:
    """In Hz, if its first times are evenly spaced numbers.

    Times with no unit are seconds if they have fractions. Whole numbers could as well be milliseconds or ticks.
    """
    if recording.time is None or recording.time in recording.dated:
        return None
    name = recording.header[recording.time]
    if not (means(TIME, name) or means(MAYBE_TIME, name) or not name):
        return None
    with suppress(UnreadableError, OSError), np.errstate(all="ignore"):
        stem, unit = split_unit(name)
        unit = unit or name_key(recording.time_unit(recording.time)).strip("[]()")
        unit = unit or next(
            (each for each in ("ms", "us", "ns", "min") if stem.endswith(each)), "ms" * ("milli" in stem)
        )
        stop = recording.rows and min(recording.rows, RATE_ROWS)
        times = recording.stored(0, stop, (recording.time,))[:, 0].astype(np.float64)
        step = (times[-1] - times[0]) / max(len(times) - 1, 1)
        even = step > 0 and (np.abs(np.diff(times) - step) < step / 2).all()
        if even and unit in SECONDS and (unit or (times % 1).any()):
            return float(f"{1 / (step * SECONDS[unit]):.5g}")
    return None
