"""One run over some inputs: its catalog, its engine within the memory budget, and its account of bad items."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import Self, TypeVar

from rfpca_cli.arrays import Floats
from rfpca_cli.detection.descriptions import recordings_text, signal_text
from rfpca_cli.detection.model import Model
from rfpca_cli.errors import RfpcaError
from rfpca_cli.inputs.catalog import Catalog, nothing_readable
from rfpca_cli.inputs.file_filter import unreadable
from rfpca_cli.listener import Listener
from rfpca_cli.network.weights import MEGABYTES, NAME, SHA256, LoadedNetwork, check_installed, load_network
from rfpca_cli.options import PrepareSettings, ReadSettings, Resources, given_in, shape_text
from rfpca_cli.parallel.budget import Budget
from rfpca_cli.parallel.local import Engine, Handle, Threads, granted_cpus
from rfpca_cli.parallel.stack import Stack
from rfpca_cli.parallel.workers import Processes
from rfpca_cli.prepare.loading import Loaded, Part, Problem, cut_into_parts
from rfpca_cli.prepare.preparation import Preparation, changes, choose_preparation, reuse_preparation
from rfpca_cli.readers.recording import Recording

# MERGED jobs.known
# What a fit has found out about its own items, so that scoring them need not repeat the work.

Key = tuple[int, int]  # the detector's place in the model, and the item's id


@dataclass(frozen=True)
class Known:
    patches: dict[Key, Floats] = field(default_factory=dict)  # the network's maps
    tiles: dict[Key, Floats] = field(default_factory=dict)  # the scores of a picture's tiles
    scores: dict[Key, float] = field(default_factory=dict)  # of normal items


# MERGED jobs.run

MAX_WARNINGS = 25
MANY_SENSORS = 400  # each step of a fit costs the cube of their number
CLUSTER_PART_BYTES = 128 << 20
CLUSTER_PARTS_PER_THREAD = 4

Outcome = TypeVar("Outcome")


class Run:
    """A context manager. With no `model`, the items are held for the many passes of a fit; with one, they stream."""

    stack: Stack

    def __init__(
        self,
        catalog: Catalog,
        reading: ReadSettings,
        preparing: PrepareSettings,
        resources: Resources,
        listener: Listener,
        *,
        model: Model | None = None,
        model_name: str = "the model",
        pretrained: bool = False,
        network: LoadedNetwork | None = None,
        scores: bool = True,
    ) -> None:
        """`pretrained` says that the run will use the network. `network` is that, if an earlier run has loaded it.

        Without `scores`, the run needs only the paper's model, and nothing is prepared for a detector.
        """
        self.catalog, self.listener, self.memory, self.scores = catalog, listener, resources.memory, scores
        self.known = Known()
        self._pretrained, self.loaded_network = pretrained, network
        self._sha256 = None if model is None else model.network_sha256
        self._of_kinds = [] if model is None else [each.preparation for each in model.submodels or [model]]
        self._resources, self._strict, self._streams = resources, reading.strict, model is not None
        self.input_options = given_in(replace(reading, strict=False), replace(preparing, mask=None, earlier_mask=None))
        if model is None:
            self._preparation = choose_preparation(
                catalog, preparing if scores else replace(preparing, signal="curve", tile=None)
            )
        else:
            shapes = [each.input_shape for each in self._of_kinds]
            self._preparation = reuse_preparation(catalog, preparing, model.preparation, shapes, model_name)
        if not (scores or self._preparation.picture):  # a picture's copy decides how finely a JPEG is decoded
            self._preparation = replace(self._preparation, copy=None)
        self._cleanup = ExitStack()
        self._reported: set[tuple[str, Problem]] = set()
        self._subjects: set[str] = set()  # of the warnings that loading has given

    def __enter__(self) -> Self:
        if self._pretrained and self._preparation.sensors is None:  # the fit refuses it for recordings
            check_installed()
            # Fail before the long work. Arrays may yet prove to be recordings, and then nothing should be downloaded.
            if self._streams or self._preparation.picture or self._resources.network is not None:
                self.network()
        self._announce()
        with ExitStack() as cleanup:
            cleanup.callback(self.catalog.close)
            self.stack = self._open_stack(cleanup)
            self._cleanup = cleanup.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._cleanup.close()

    def network(self) -> LoadedNetwork:
        if self.loaded_network is None:
            self.loaded_network = load_network(self._resources.network, self._sha256, self._begin_download)
            if self._sha256 is None and self.loaded_network.sha256 != SHA256:
                self.listener.warn(
                    f"{self._resources.network} does not hold the published weights of {NAME}: its SHA-256 differs. "
                    "Unless you changed them on purpose, the file is damaged; copy it again"
                )
        return self.loaded_network

    def _begin_download(self) -> Callable[[int], None]:
        self.listener.note(f"downloading the network {NAME} ({MEGABYTES} MB), which is needed only once")
        self.listener.begin("Downloading, in MB", MEGABYTES)
        return self.listener.advance

    def one_by_one(
        self, function: Callable[[Loaded], Outcome], ids: Iterable[int], preparation: Preparation
    ) -> Iterator[Outcome]:
        """For slow work, such as the network's: each item is read anew as a part of its own."""
        return self.stack.engine.stream(function, [Part.of_item(self.catalog, item, preparation) for item in ids])

    def changed_since_read(self, item: int, problem: Problem) -> RfpcaError:
        return RfpcaError(
            f"{self.catalog.name_of(item)} could not be read a second time: {problem.cause}",
            "Run again when nothing is writing to the inputs.",
        )

    def _announce(self) -> None:
        preparation = self._preparation
        for warning in self.catalog.warnings:
            self.listener.warn(warning)
        for note in self.catalog.notes:
            self.listener.note(note)
        if self._streams:
            self.tell_of_changes(self._of_kinds)
        if preparation.sensors is not None:
            if not self._streams:
                self.listener.note(f"recordings: {recordings_text(preparation)}")
                if preparation.size[1] > MANY_SENSORS:
                    self.listener.note(
                        f"with {preparation.size[1]:,} sensors the fit can take minutes; --columns chooses fewer"
                    )
        elif preparation.spectra is not None and not self._streams:
            self.listener.note(f"recordings: {signal_text(preparation)}")

    def tell_of_changes(self, preparations: Sequence[Preparation]) -> None:
        """How the items are brought into line with their kinds' preparations. A fit knows those only at its end."""
        for warning in changes(self.catalog, self._preparation, [each.input_shape for each in preparations]):
            self.listener.warn(warning)
        resized = dict.fromkeys(
            (shape_text(each.input_shape), shape_text(compared))
            for each in (preparations if self.scores else [replace(self._preparation, copy=None)])
            if each.sensors is None
            and each.spectra is None
            and (compared := (each.copy or each).size) != each.input_shape
        )
        if resized:
            whose = "the model's size" if self._streams else "--size changes this"
            tiled = (
                f", and are also looked at in tiles of {tile}"
                if self.scores and (tile := self._preparation.tile)
                else ""
            )
            before, after = (", ".join(sizes) for sizes in zip(*resized, strict=True))
            self.listener.note(f"items of {before} are resized to {after} by area averaging ({whose}){tiled}")

    def _open_stack(self, cleanup: ExitStack) -> Stack:
        preparation, trains = self._preparation, self.scores and not self._streams
        budget = Budget.of(
            self.memory, self.catalog, preparation, holds=not self._streams, trains=trains, pretrained=self._pretrained
        )
        text = any(isinstance(source, Recording) and source.kind == "table" for source in self.catalog.readable)
        jobs = budget.threads(self._resources.jobs or granted_cpus())
        # The network spends its time in BLAS, which threads share out well.
        if self._pretrained or not all(source.portable for source in self.catalog.sources):
            local = cleanup.enter_context(Threads(jobs, budget.store, loads_serially=text))
        else:
            local = cleanup.enter_context(Processes(jobs, budget.store, budget.spare(jobs), loads_serially=text))
        engine: Engine = local
        if self._resources.scheduler is None:
            parts = cut_into_parts(self.catalog, preparation, budget.shared // 4 // jobs)
        else:
            from rfpca_cli.parallel.cluster import Cluster

            engine = cluster = cleanup.enter_context(Cluster(self._resources.scheduler))
            wanted = math.ceil(self.catalog.count / (CLUSTER_PARTS_PER_THREAD * cluster.threads))
            parts = cut_into_parts(self.catalog, preparation, CLUSTER_PART_BYTES, wanted)
        handles: list[Handle] = list(parts)
        if not self._streams:
            self.listener.begin("Reading", self.catalog.count)
            for at, handle in enumerate(engine.hold(parts)):
                handles[at] = handle
                self.listener.advance(len(parts[at].span))
        return Stack(preparation, handles, [part.span for part in parts], engine, local, self.catalog.count, self._warn)

    def _warn(self, warnings: Mapping[str, str]) -> None:
        for subject in sorted(warnings.keys() - self._subjects):
            self._subjects.add(subject)
            self.listener.warn(warnings[subject])

    def _report(self, problems: dict[int, Problem]) -> None:
        """Warn of unusable items, once for each file and cause. Under --strict, an unreadable one stops the run."""
        for item in sorted(problems):
            source, name, problem = self.catalog.locate(item)[0], self.catalog.name_of(item), problems[item]
            if self._strict and problem.reason == "unreadable":
                raise unreadable(name, RfpcaError(problem.cause, problem.remedy))
            if (source.name, problem) not in self._reported:
                self._reported.add((source.name, problem))
                if len(self._reported) <= MAX_WARNINGS:
                    verb = "read" if problem.reason == "unreadable" else "use"
                    self.listener.warn(f"cannot {verb} {name}: {problem.cause}")
                elif len(self._reported) == MAX_WARNINGS + 1:
                    self.listener.warn("more items cannot be used; the table of `rfpca detect` lists them all")

    def reporting(self, outcomes: Iterator[tuple[range, dict[int, Problem], Outcome]]) -> Iterator[Outcome]:
        """Pass each part's outcome on, after its problems. Nothing comes out until some item has proved readable."""
        waiting: list[tuple[dict[int, Problem], Outcome]] = []
        readable = self.catalog.may_be_empty
        for span, problems, outcome in outcomes:
            self.listener.advance(len(span))
            waiting.append((problems, outcome))
            readable = readable or sum(problem.reason == "unreadable" for problem in problems.values()) < len(span)
            while readable and waiting:
                problems, outcome = waiting.pop(0)
                self._report(problems)
                yield outcome
        if not readable:
            problem = waiting[0][0][0]
            name = self.catalog.sources[0].name
            raise nothing_readable(
                self.catalog.label, self.catalog.count, name, RfpcaError(problem.cause, problem.remedy)
            )
