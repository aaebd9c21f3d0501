"""Opening a run: choosing its preparation and its engine, and for a fit reading and surveying the items."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from loky import cpu_count

from rfpca_cli.arrays import Bools
from rfpca_cli.detection.descriptions import recordings_text, signal_text, tell_of_conversions
from rfpca_cli.detection.model import Model
from rfpca_cli.errors import RfpcaError
from rfpca_cli.inputs.catalog import Catalog
from rfpca_cli.listener import Listener
from rfpca_cli.network.weights import check_installed
from rfpca_cli.options import PrepareSettings, ReadSettings, Resources, given_in, shape_text
from rfpca_cli.parallel.budget import Budget, default_memory
from rfpca_cli.parallel.local import Engine, Handle, Threads
from rfpca_cli.parallel.run import NetworkLoader, Outcome, ProblemLog, Run
from rfpca_cli.parallel.stack import Stack
from rfpca_cli.parallel.workers import Processes
from rfpca_cli.prepare.choosing import choose_preparation, reuse_preparation
from rfpca_cli.prepare.loading import Loaded, Part, cut_into_parts
from rfpca_cli.prepare.preparation import Preparation
from rfpca_cli.readers.arrays import Array
from rfpca_cli.readers.recording import Recording

MANY_SENSORS = 400  # each step of a fit costs the cube of their number
CLUSTER_PART_BYTES = 128 << 20
CLUSTER_PARTS_PER_THREAD = 4


@contextmanager
def open_run(
    catalog: Catalog,
    reading: ReadSettings,
    preparing: PrepareSettings,
    resources: Resources,
    listener: Listener,
    *,
    model: Model | None = None,
    model_name: str = "the model",
    network: NetworkLoader | None = None,
    scores: bool = True,
) -> Iterator[Run]:
    """With no `model`, the items are held for the many passes of a fit. With one, they stream.

    Give `network` if the run will use it. Without `scores`, nothing is prepared for a detector.
    """
    preparation = _preparation_for(catalog, preparing, model, model_name, scores=scores)
    if network is not None and preparation.sensors is None:  # the fit refuses it for recordings
        check_installed()
        # Fail before the long work. Arrays may yet prove to be recordings, and then nothing should be downloaded.
        if model is not None or preparation.picture or resources.network is not None:
            network()
    _announce(catalog, preparation, model, listener, scores=scores)
    log = ProblemLog(catalog, listener, strict=reading.strict)
    memory = resources.memory or default_memory()
    budget = Budget.of(memory, catalog, preparation, fits=model is None, scores=scores, pretrained=network is not None)
    with ExitStack() as cleanup:
        cleanup.callback(catalog.close)
        run = Run(
            catalog=catalog,
            stack=_open_stack(catalog, preparation, resources, budget, log, cleanup),
            listener=listener,
            log=log,
            network=network or NetworkLoader(resources.network, None, listener),
            memory=memory,
            input_options=given_in(replace(reading, strict=False), replace(preparing, mask=None, earlier_mask=None)),
            scores=scores,
        )
        yield run if model is not None else _surveyed(_held(run))


def _preparation_for(
    catalog: Catalog, settings: PrepareSettings, model: Model | None, model_name: str, *, scores: bool
) -> Preparation:
    if model is None:
        preparation = choose_preparation(catalog, settings if scores else replace(settings, signal="curve", tile="off"))
    else:
        shapes = [each.input_shape for each in model.preparations]
        preparation = reuse_preparation(catalog, settings, model.preparation, shapes, model_name)
    if scores or preparation.picture:  # a picture's copy decides how finely a JPEG is decoded
        return preparation
    return replace(preparation, copy=None)


def _announce(
    catalog: Catalog, preparation: Preparation, model: Model | None, listener: Listener, *, scores: bool
) -> None:
    for warning in catalog.warnings:
        listener.warn(warning)
    for note in catalog.notes:
        listener.note(note)
    if model is not None:
        tell_of_conversions(catalog, preparation, model.preparations, listener, saved=True, scores=scores)
    elif preparation.sensors is not None:
        listener.note(f"recordings: {recordings_text(preparation)}")
        if preparation.size[1] > MANY_SENSORS:
            listener.note(f"with {preparation.size[1]:,} sensors the fit can take minutes; --columns chooses fewer")
    elif preparation.spectra is not None:
        listener.note(f"recordings: {signal_text(preparation)}")


def _open_stack(
    catalog: Catalog,
    preparation: Preparation,
    resources: Resources,
    budget: Budget,
    log: ProblemLog,
    cleanup: ExitStack,
) -> Stack:
    jobs = budget.threads(resources.jobs or cpu_count())
    text = any(isinstance(source, Recording) and source.kind == "table" for source in catalog.readable)
    # The network spends its time in BLAS, which threads share out well.
    if budget.pretrained or not all(source.portable for source in catalog.sources):
        local = cleanup.enter_context(Threads(jobs, budget.store, loads_serially=text))
    else:
        local = cleanup.enter_context(Processes(jobs, budget.store, budget.spare(jobs), loads_serially=text))
    engine: Engine = local
    if resources.scheduler is None:
        parts = cut_into_parts(catalog, preparation, budget.shared // 4 // jobs)
    else:
        from rfpca_cli.parallel.cluster import Cluster

        engine = cluster = cleanup.enter_context(Cluster(resources.scheduler))
        wanted = math.ceil(catalog.count / (CLUSTER_PARTS_PER_THREAD * cluster.threads))
        parts = cut_into_parts(catalog, preparation, CLUSTER_PART_BYTES, wanted)
    return Stack(preparation, parts, [part.span for part in parts], engine, local, catalog.count, log.warn)


def _held(run: Run) -> Run:
    """The run with its items read and kept, so that none is decoded twice."""
    source, *others = run.catalog.sources
    if not others and isinstance(source, Array) and len(source.layout.dimensions) == 2 and source.count == 1:
        raise RfpcaError(
            f"{source.name} holds a single matrix of {shape_text(source.shape)}, and a fit needs many",
            "If each row is a flattened item, give the shape that it folds into: --shape ROWSxCOLS. "
            "If it is one long signal, give --window N.",
        )
    stack = run.stack
    run.listener.begin("Reading", stack.count)
    handles: list[Handle] = []
    for handle, span in zip(stack.engine.hold(stack.handles), stack.spans, strict=True):
        handles.append(handle)
        run.listener.advance(len(span))
    return replace(run, stack=replace(stack, handles=handles))


class _Survey(NamedTuple):
    channels: int
    observed: Bools | bool  # the cells that some item has
    gaps: bool
    unusable: int


def _surveyed(run: Run) -> Run:
    """The run with what only the values can tell: whether there is colour, and which cells are never observed."""
    stack = run.stack
    run.listener.begin("Checking", stack.count)
    found = _Survey(1, np.zeros(stack.preparation.size, bool), gaps=False, unusable=0)
    for part in run.reporting(stack.map_loaded(_survey)):
        found = _Survey(
            channels=max(found.channels, part.channels),
            observed=found.observed | part.observed,
            gaps=found.gaps or part.gaps,
            unusable=found.unusable + part.unusable,
        )
    unobserved = ~(found.observed | stack.preparation.mask)
    stack = replace(stack, preparation=replace(stack.preparation, channels=found.channels, unobserved=unobserved))
    unusable = found.unusable
    if found.gaps:  # whether an item has enough cells depends on which ones are never observed
        run.listener.begin("Checking", stack.count)
        unusable = sum(run.reporting(stack.map_loaded(partial(_count_unusable, stack.preparation))))
    elif not unusable:
        handles = [replace(each, complete=True) if isinstance(each, Part) else each for each in stack.handles]
        stack = replace(stack, handles=handles)
    return replace(run, stack=stack, unusable=unusable)


def _survey(loaded: Loaded) -> Outcome[_Survey]:
    gaps = loaded.observed is not None
    observed: Bools | bool = len(loaded.ids) > 0
    if gaps:
        never = np.isnan(loaded.values).min(axis=0, initial=True)
        observed = ~never.reshape(len(never), loaded.channels, -1).min(axis=1)
    return Outcome(loaded.span, loaded.problems, _Survey(loaded.channels, observed, gaps, len(loaded.problems)))


def _count_unusable(preparation: Preparation, loaded: Loaded) -> Outcome[int]:
    _, problems = loaded.finish(preparation)
    return Outcome(loaded.span, problems, len(problems))
