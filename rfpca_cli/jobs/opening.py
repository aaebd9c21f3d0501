"""From inputs to an open run. A job that has several sets of inputs opens them all in the same way."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from rfpca_cli.errors import RfpcaError, contradiction
from rfpca_cli.jobs.listener import Listener
from rfpca_cli.jobs.run import Run
from rfpca_cli.network.weights import Network
from rfpca_cli.outputs.model_file import Model
from rfpca_cli.settings import PrepareSettings, ReadSettings, Resources
from rfpca_cli.sources.catalog.catalog import Catalog, build_catalog
from rfpca_cli.sources.discovery.files import find_files
from rfpca_cli.sources.readers.hints import Hints
from rfpca_cli.sources.readers.tables.cells import name_key


@dataclass
class Opener:
    reading: ReadSettings
    preparing: PrepareSettings
    resources: Resources
    listener: Listener
    model: Model | None = None
    model_name: str = "the model"
    pretrained: bool = False  # whether the runs will use the network
    _network: Network | None = None  # kept from run to run

    def hints(self) -> Hints:
        """With a model, its own way of reading fills in what is left open, and may not be contradicted."""
        reading = self.reading
        if self.model is None:
            if reading.step is not None and reading.window is None:
                raise RfpcaError("--step says how far apart windows start, and there is no --window", "Give both.")
            return Hints(reading)
        preparation, sensors = self.model.preparation, self.model.preparation.sensors
        stored = {"channel": preparation.channel}
        agrees = {"--channel": reading.channel in (None, preparation.channel)}
        if sensors is not None:
            stored |= {"window": sensors.window, "step": sensors.step}
            keys = set(map(name_key, sensors.names))
            agrees |= {
                "--columns": reading.columns is None or set(map(name_key, reading.columns)) == keys,
                "--time": reading.time is None or name_key(reading.time) not in keys,
                "--window": reading.window in (None, preparation.input_shape[0]),
                "--step": reading.step is None or (reading.window or sensors.window) is not None,
            }
            sensors = replace(sensors, time=reading.time or sensors.time)
        for option, agreed in agrees.items():
            if not agreed:
                raise contradiction(option, self.model_name)
        inherited: dict[str, Any] = {name: value for name, value in stored.items() if getattr(reading, name) is None}
        format_1 = self.model.detector.format_version == 1
        return Hints(replace(reading, **inherited), preparation.input_shape, sensors, frozenset(inherited), format_1)

    def catalog(self, inputs: Sequence[str]) -> Catalog:
        hints = self.hints()
        self.listener.begin("Finding files", None)
        files = find_files(inputs)
        self.listener.begin("Looking at files", len(files))
        return build_catalog(inputs, files, hints, self.preparing.mask, self.listener.advance)

    @contextmanager
    def run(self, catalog: Catalog) -> Iterator[Run]:
        with Run(
            catalog,
            self.preparing,
            self.resources,
            self.listener,
            model=self.model,
            model_name=self.model_name,
            strict=self.reading.strict,
            pretrained=self.pretrained,
            network=self._network,
        ) as run:
            self._network = run.loaded_network
            yield run
