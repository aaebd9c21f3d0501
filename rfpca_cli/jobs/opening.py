"""From inputs to an open run. A job that has several sets of inputs opens them all in the same way."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from rfpca_cli.detection.model import Model
from rfpca_cli.detection.opening import open_run
from rfpca_cli.errors import RfpcaError, contradiction
from rfpca_cli.inputs.catalog import Catalog, build_catalog
from rfpca_cli.inputs.files import Found, find_files
from rfpca_cli.inputs.marked import marked_catalog, reading_for
from rfpca_cli.inputs.marks import Mark, read_marks
from rfpca_cli.inputs.recordings import differ
from rfpca_cli.listener import Listener
from rfpca_cli.options import PrepareSettings, ReadSettings, Resources, Sensors
from rfpca_cli.parallel.run import NetworkLoader, Run
from rfpca_cli.readers.names import find_names, find_variables, numbers_as_names
from rfpca_cli.readers.source import Hints


@dataclass
class Opener:
    reading: ReadSettings
    preparing: PrepareSettings
    resources: Resources
    listener: Listener
    model: Model | None = None
    model_name: str = "the model"
    pretrained: bool = False  # whether the runs will use the network
    scores: bool = True  # whether they will use a detector
    inherited: frozenset[str] = frozenset()  # the settings that come from --like, and need not apply to the inputs
    _network: NetworkLoader | None = None  # kept from run to run

    def for_model(self, model: Model, name: str) -> "Opener":
        return replace(self, model=model, model_name=name, pretrained=model.settings.pretrained, _network=None)

    def hints(self) -> Hints:
        """With a model, its own way of reading fills in what is left open, and may not be contradicted."""
        reading = self.reading
        if self.model is None:
            if reading.step is not None and reading.window is None:
                raise RfpcaError("--step says how far apart windows start, and there is no --window", "Give both.")
            return Hints(reading, inherited=self.inherited)
        preparation, sensors = self.model.preparation, self.model.preparation.sensors
        stored: dict[str, Any] = {"channel": preparation.channel}
        agrees = {
            "--channel": reading.channel in (None, preparation.channel),
            "--rate": not (reading.rate and preparation.rate and differ(reading.rate, preparation.rate)),
        }
        if sensors is not None:
            stored |= {
                name: getattr(sensors, name) for name in ("window", "step", "missing", "encoding", "header_line")
            }
            stored["item_per_row"] = sensors.points is not None
            agrees |= _agreement(reading, sensors, preparation.input_shape[0])
            sensors = replace(sensors, time=reading.time or sensors.time, rate=sensors.rate or reading.rate)
        for option, agreed in agrees.items():
            if not agreed:
                raise contradiction(option, self.model_name)
        inherited = {
            name: value for name, value in stored.items() if getattr(reading, name) is getattr(ReadSettings, name)
        }
        reading = replace(replace(reading, **inherited), missing=(*reading.missing, *stored.get("missing", ())))
        format_1 = self.model.format_version == 1
        return Hints(reading, preparation.input_shape, sensors, frozenset(inherited), format_1)

    def catalog(self, inputs: Sequence[str], mark: Mark | None = None) -> Catalog:
        """A file of marks stands for its items with this `mark`, or by default for all of them."""
        hints = self.hints()
        self.listener.begin("Finding files", None)
        if marked := {path: marks for path in inputs if (marks := read_marks(path)) is not None}:
            hints = replace(self, reading=reading_for(marked, self.reading)).hints()
            return marked_catalog(inputs, marked, mark, lambda files: self.catalog_from(inputs, files, hints))
        return self.catalog_from(inputs, find_files(inputs), hints)

    def catalog_from(self, inputs: Sequence[str], files: Sequence[Found], hints: Hints) -> Catalog:
        self.listener.begin("Looking at files", len(files))
        return build_catalog(inputs, files, hints, self.preparing.mask, self.listener.advance)

    @contextmanager
    def run(self, catalog: Catalog) -> Iterator[Run]:
        if self.pretrained and self._network is None:
            sha256 = None if self.model is None else self.model.network_sha256
            self._network = NetworkLoader(self.resources.network, sha256, self.listener)
        with open_run(
            catalog,
            self.reading,
            self.preparing,
            self.resources,
            self.listener,
            model=self.model,
            model_name=self.model_name,
            network=self._network if self.pretrained else None,
            scores=self.scores,
        ) as run:
            yield run


def _agreement(reading: ReadSettings, sensors: Sensors, length: int) -> dict[str, bool]:
    """For each option about recordings, whether it agrees with a model's."""
    used = sensors.points or sensors.names

    def among_used(names: Sequence[str]) -> set[int]:
        spelt = names if sensors.named else numbers_as_names(names, sensors.header)
        find = find_variables if sensors.kind == "array" else find_names
        return {places[0] if places else -1 for places in find(spelt, used, sensors.header)}

    return {
        "--columns": reading.columns is None or among_used(reading.columns) == set(range(len(used))),
        "--exclude": among_used(reading.exclude) <= {-1},
        "--time": reading.time is None or (among_used([reading.time]) == {-1} and sensors.points is None),
        "--window": reading.window is None or (reading.window == length and sensors.points is None),
        "--step": reading.step is None or (reading.window or sensors.window) is not None,
        "--item-per-row": not reading.item_per_row or sensors.points is not None,
    }
