"""Finding the sensors in each recording of a run."""

from rfpca_cli.errors import UnreadableError
from rfpca_cli.settings import Sensors
from rfpca_cli.sources.catalog.axes import differ
from rfpca_cli.sources.names import (
    INDEX,
    MAYBE_TIME,
    TIME,
    find_names,
    find_variables,
    labelled,
    listed,
    means,
    name_key,
)
from rfpca_cli.sources.recording import Recording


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
