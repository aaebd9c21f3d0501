"""An open run: some inputs' items on an engine, with what every pass over them needs."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple

from rfpca_cli.arrays import Floats
from rfpca_cli.errors import RfpcaError
from rfpca_cli.inputs.catalog import Catalog, nothing_readable
from rfpca_cli.inputs.file_filter import unreadable
from rfpca_cli.listener import Listener
from rfpca_cli.matrix_t.items import Result
from rfpca_cli.network.weights import MEGABYTES, NAME, SHA256, LoadedNetwork, load_network
from rfpca_cli.parallel.stack import Stack
from rfpca_cli.prepare.loading import Loaded, Part, Problem
from rfpca_cli.prepare.preparation import Preparation

MAX_WARNINGS = 25

Key = tuple[int, int]  # a submodel's place in the model, and an item's id


class Outcome(NamedTuple, Generic[Result]):
    """What a pass gives for one part."""

    span: range
    problems: dict[int, Problem]
    result: Result


@dataclass(frozen=True)
class FitCache:
    """What a fit has computed for its own items, so that scoring them need not repeat the work."""

    patches: dict[Key, Floats] = field(default_factory=dict)  # the network's maps
    tiles: dict[Key, Floats] = field(default_factory=dict)  # the scores of a picture's tiles
    scores: dict[Key, float] = field(default_factory=dict)  # of normal items
    held_out: dict[int, tuple[Floats, list[Floats]]] = field(default_factory=dict)  # by submodel, as in DetectorFit


class ProblemLog:
    """Tells the user of the items that cannot be used, once for each file and cause."""

    def __init__(self, catalog: Catalog, listener: Listener, *, strict: bool) -> None:
        self._catalog = catalog
        self._listener = listener
        self._strict = strict
        self._reported: set[tuple[str, Problem]] = set()
        self._subjects: set[str] = set()

    def warn(self, warnings: Mapping[str, str]) -> None:
        """Give each of a part's warnings, unless an earlier part had one on the same subject."""
        for subject in sorted(warnings.keys() - self._subjects):
            self._subjects.add(subject)
            self._listener.warn(warnings[subject])

    def reporting(self, outcomes: Iterable[Outcome[Result]]) -> Iterator[Result]:
        """Each part's result, after its problems were told. Nothing comes out until some item has proved readable."""
        catalog = self._catalog
        waiting: list[Outcome[Result]] = []
        any_readable = catalog.may_be_empty
        for outcome in outcomes:
            self._listener.advance(len(outcome.span))
            waiting.append(outcome)
            failed = sum(problem.reason == "unreadable" for problem in outcome.problems.values())
            any_readable = any_readable or failed < len(outcome.span)
            while any_readable and waiting:
                _, problems, result = waiting.pop(0)
                for item in sorted(problems):
                    self._report(item, problems[item])
                yield result
        if not any_readable:
            first = waiting[0].problems[0]
            error = RfpcaError(first.cause, first.remedy)
            raise nothing_readable(catalog.label, catalog.count, catalog.sources[0].name, error)

    def _report(self, item: int, problem: Problem) -> None:
        source, _ = self._catalog.locate(item)
        name = self._catalog.name_of(item)
        if self._strict and problem.reason == "unreadable":
            raise unreadable(name, RfpcaError(problem.cause, problem.remedy))
        if (source.name, problem) in self._reported:
            return
        self._reported.add((source.name, problem))
        if len(self._reported) <= MAX_WARNINGS:
            verb = "read" if problem.reason == "unreadable" else "use"
            self._listener.warn(f"cannot {verb} {name}: {problem.cause}")
        elif len(self._reported) == MAX_WARNINGS + 1:
            self._listener.warn("more items cannot be used; the table of `rfpca detect` lists them all")


@dataclass
class NetworkLoader:
    """Calling it gives the pretrained network, which is loaded once, and downloaded first if need be."""

    path: str | None  # as --network gave it
    sha256: str | None  # of the weights that a saved model needs
    listener: Listener
    _loaded: LoadedNetwork | None = None

    def __call__(self) -> LoadedNetwork:
        if self._loaded is None:
            self._loaded = load_network(self.path, self.sha256, self._announce_download)
            if self.sha256 is None and self._loaded.sha256 != SHA256:
                self.listener.warn(
                    f"{self.path} does not hold the published weights of {NAME}: its SHA-256 differs. "
                    "Unless you changed them on purpose, the file is damaged; copy it again"
                )
        return self._loaded

    def _announce_download(self) -> None:
        self.listener.note(f"downloading the network {NAME} ({MEGABYTES} MB), which is needed only once")


@dataclass(frozen=True)
class Run:
    catalog: Catalog
    stack: Stack
    listener: Listener
    log: ProblemLog
    network: NetworkLoader
    memory: int  # the budget, in bytes
    input_options: dict[str, Any]  # the options for reading and preparing that were given
    scores: bool  # whether it uses a detector, or only the paper's model
    unusable: int = 0  # the items that a fit cannot use
    cache: FitCache = field(default_factory=FitCache)

    def reporting(self, outcomes: Iterable[Outcome[Result]]) -> Iterator[Result]:
        return self.log.reporting(outcomes)

    def one_by_one(
        self, function: Callable[[Loaded], Result], ids: Iterable[int], preparation: Preparation
    ) -> Iterator[Result]:
        """Apply a slow function, such as the network. Each item is read anew as a part of its own."""
        return self.stack.engine.stream(function, [Part.of_item(self.catalog, item, preparation) for item in ids])

    def each_again(
        self, stage: str, function: Callable[[Loaded], Result | Problem], ids: Sequence[int], preparation: Preparation
    ) -> Iterator[Result]:
        """As `one_by_one`, for items that have been read before, so that a problem means a changed file."""
        self.listener.begin(stage, len(ids))
        for item, result in zip(ids, self.one_by_one(function, ids, preparation), strict=True):
            if isinstance(result, Problem):
                raise RfpcaError(
                    f"{self.catalog.name_of(item)} could not be read a second time: {result.cause}",
                    "Run again when nothing is writing to the inputs.",
                )
            self.listener.advance()
            yield result
