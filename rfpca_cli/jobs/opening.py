"""How every job begins: from the options and the inputs to an open run, with the outputs' paths checked."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace
from typing import Self

from rfpca_cli.detection.model import Model
from rfpca_cli.detection.model_options import check_fit_options, fit_settings_of, hints_for, input_options_of
from rfpca_cli.detection.opening import open_run
from rfpca_cli.errors import RfpcaError
from rfpca_cli.inputs.catalog import Catalog, build_catalog, commonest
from rfpca_cli.inputs.files import Found, find_files
from rfpca_cli.inputs.marked import marked_catalog, reading_for
from rfpca_cli.inputs.marks import Mark, read_marks
from rfpca_cli.listener import Listener
from rfpca_cli.network.weights import weights_file
from rfpca_cli.options import FitSettings, PrepareSettings, Rank, ReadSettings, Resources, given_in
from rfpca_cli.options.declaring import Given, given_for, settings_from
from rfpca_cli.outputs.files import (
    check_distinct,
    check_holds_no_input,
    check_replaceable,
    check_takes_files,
    check_writable,
    may_name_folder,
)
from rfpca_cli.parallel.run import NetworkLoader, Run
from rfpca_cli.readers.source import Broken, Hints


@dataclass(frozen=True)
class Destinations:
    """The paths that a job writes. None stands for an output that is not wanted."""

    files: Sequence[str | None] = ()
    model: bool = False  # whether the one file is a model
    history: str | None = None  # it may lie among the inputs, where it is passed over
    maps_folder: str | None = None
    pictures_folder: str | None = None
    protected: Sequence[str | None] = ()  # the files that the job reads, apart from its items


def check_outputs(destinations: Destinations, catalogs: Sequence[Catalog] = ()) -> None:
    """Refuse an output that cannot be written, or that would replace another output, an input or other data.

    A job calls this before any long work, and again once it has the catalogs of its inputs.
    """
    files = [path for path in destinations.files if path is not None]
    with_history = files if destinations.history is None else [*files, destinations.history]
    for path in with_history:
        check_writable(path)
    check_distinct(with_history, [])

    sources = [source for catalog in catalogs for source in catalog.sources]
    inputs = [*filter(None, destinations.protected), *(source.name for source in sources)]
    for catalog in catalogs:
        inputs += [*catalog.inputs, *catalog.other_files]
    # Closing the history would drop SQLite's lock on it, so it is not opened here.
    inputs = [path for path in inputs if path != destinations.history]
    check_distinct(files, inputs, (source.name for source in sources if isinstance(source, Broken)))
    for path in files:
        check_replaceable(path, inputs, model=destinations.model)

    if (folder := destinations.maps_folder) is not None:
        if not may_name_folder(folder):
            raise RfpcaError(
                f"cannot write maps to {folder or '(an empty path)'}: "
                "it is neither a folder nor named like an HDF5 file",
                "Give --maps a folder for pictures, or a name that ends in .h5 for numbers.",
            )
        check_takes_files(folder, "maps")
    if (folder := destinations.pictures_folder) is not None:
        check_takes_files(folder, "pictures")
        check_holds_no_input(folder, (source.name for source in sources))


@dataclass
class Opener:
    """Opens all of a job's inputs in the same way: for its model, or else for a fit."""

    reading: ReadSettings
    preparing: PrepareSettings
    resources: Resources
    listener: Listener
    model: Model | None = None
    model_name: str = "the model"
    fitting: FitSettings = field(default_factory=FitSettings)  # used if there is no model
    scores: bool = True  # whether the runs will use a detector
    pretrained: bool = False  # whether they will use the network
    inherited: frozenset[str] = frozenset()  # the settings that come from --like, and need not apply to the inputs
    reference: Catalog | None = None  # the normal items of a fit, if the inputs are its examples of faults
    destinations: Destinations = field(default_factory=Destinations)
    _network: NetworkLoader | None = None  # kept from run to run

    @classmethod
    def of(
        cls,
        given: Given,
        listener: Listener,
        model: Model | None = None,
        model_name: str = "the model",
        *,
        like: Model | None = None,
        against: Model | None = None,
        scores: bool = True,
    ) -> Self:
        """Make an opener from the user's options. `like` and `against` are the models of those two options."""
        fitting = FitSettings()
        inherited = {}
        if like is not None:
            fitting = fit_settings_of(like)
            inherited = {name: value for name, value in input_options_of(like).items() if name not in given}
            given = {**given, **inherited}
        fitting = replace(fitting, **given_for(FitSettings, given))
        if model is not None:
            check_fit_options(given, model, model_name)
        resources = settings_from(Resources, given)
        pretrained = fitting.pretrained if model is None else model.settings.pretrained
        network_is_used = pretrained or (against is not None and against.settings.pretrained)
        if resources.network is not None and not network_is_used:
            raise RfpcaError(
                "--network gives the weights of the pretrained network, and this model does not use it",
                "Leave the option out, or fit a model with --pretrained.",
            )
        return cls(
            reading=settings_from(ReadSettings, given),
            preparing=settings_from(PrepareSettings, given),
            resources=resources,
            listener=listener,
            model=model,
            model_name=model_name,
            fitting=fitting,
            scores=scores,
            pretrained=pretrained and scores,
            inherited=frozenset(inherited),
        )

    def for_model(self, model: Model, name: str) -> Self:
        return replace(self, model=model, model_name=name, pretrained=model.settings.pretrained, _network=None)

    def will_write(self, destinations: Destinations) -> None:
        """Check the job's outputs now, and again whenever inputs are opened."""
        network = self.resources.network
        protected = [*destinations.protected, self.preparing.mask, network and weights_file(network)]
        self.destinations = replace(destinations, protected=protected)
        check_outputs(self.destinations)

    def hints(self) -> Hints:
        if self.model is not None:
            return hints_for(self.reading, self.model, self.model_name)
        if self.reading.step is not None and self.reading.window is None:
            raise RfpcaError("--step says how far apart windows start, and there is no --window", "Give both.")
        if self.reference is not None:  # the options are for the normal items, and need not apply to these
            shape = commonest((source.shape, source.count) for source in self.reference.readable)
            return Hints(self.reading, shape, self.reference.sensors, frozenset(given_in(self.reading)))
        return Hints(self.reading, inherited=self.inherited)

    def catalog(self, inputs: Sequence[str], mark: Mark | None = None) -> Catalog:
        """Find the items. A file of marks stands for its items with this `mark`, or by default for all of them."""
        hints = self.hints()
        self.listener.begin("Finding files", None)
        marked = {path: marks for path, marks in zip(inputs, map(read_marks, inputs), strict=True) if marks is not None}
        if not marked:
            return self.catalog_from(inputs, find_files(inputs), hints)
        hints = replace(self, reading=reading_for(marked, self.reading)).hints()
        return marked_catalog(inputs, marked, mark, lambda files: self.catalog_from(inputs, files, hints))

    def catalog_from(self, inputs: Sequence[str], files: Sequence[Found], hints: Hints) -> Catalog:
        self.listener.begin("Looking at files", len(files))
        return build_catalog(inputs, files, hints, self.preparing.mask, self.listener.advance)

    def run(self, catalog: Catalog) -> AbstractContextManager[Run]:
        if self.pretrained and self._network is None:
            sha256 = None if self.model is None else self.model.network_sha256
            self._network = NetworkLoader(self.resources.network, sha256, self.listener)
        return open_run(
            catalog,
            self.reading,
            self.preparing,
            self.resources,
            self.listener,
            model=self.model,
            model_name=self.model_name,
            network=self._network if self.pretrained else None,
            scores=self.scores,
        )

    @contextmanager
    def run_with_model(self, catalog: Catalog, *, rank: Rank | None = None) -> Iterator[tuple[Run, Model]]:
        """The open run and the model. If none was given, one is fitted on the run, which checks `rank`."""
        check_outputs(self.destinations, [catalog])
        with self.run(catalog) as run:
            if self.model is not None:
                yield run, self.model
            else:
                from rfpca_cli.detection.building.fit import fit_model  # slow to import, and scoring does not need it

                yield run, fit_model(run, self.fitting, rank=rank)
