"""Fitting a model to a run's items."""

import math
import os
from dataclasses import replace
from datetime import UTC, date, datetime
from functools import partial

import numpy as np

from rfpca_cli.arrays import Bools
from rfpca_cli.detection.building.findings import tell_findings
from rfpca_cli.detection.building.kinds import sort_into_kinds
from rfpca_cli.detection.building.tiles import fit_tiles
from rfpca_cli.detection.building.training import reduced_detectors, train, train_for_kind
from rfpca_cli.detection.model import Model, Provenance, Submodel
from rfpca_cli.errors import FitError, RfpcaError
from rfpca_cli.listener import Listener
from rfpca_cli.matrix_t.fitting.pipeline import Fitted, fit_items, sample_size
from rfpca_cli.matrix_t.gaps import DENSE_HIDDEN, MANY_HIDDEN
from rfpca_cli.matrix_t.projection import check_rank
from rfpca_cli.options import FitSettings, Rank, shape_text
from rfpca_cli.parallel.run import Run
from rfpca_cli.prepare.loading import Loaded, Part, Problem
from rfpca_cli.prepare.preparation import Preparation
from rfpca_cli.readers.arrays import Array
from rfpca_cli.version import __version__

LEAST_SAMPLED = 256  # the kinds share the sample, but each learns from at least this many items if it has them

Survey = tuple[int, Bools | bool, bool]  # a part's channels, the cells that it observes, and whether it has gaps


def fit_model(run: Run, settings: FitSettings, *, for_new_items: bool = False, rank: Rank | None = None) -> Model:
    """`for_new_items` says that the model will be kept, to score other items than these.

    `rank` is only checked, so that a mistake shows before the long work. A run that gives no scores gets no detector.
    """
    _refuse_lone_matrix(run)
    unusable = _survey(run)
    listener, stack = run.listener, run.stack
    check_rank(rank, stack.shape)
    _tell_of_a_large_mask(stack.preparation, listener)
    listener.begin("Fitting", None)
    try:
        fitted = fit_items(stack, settings, listener.advance, stack.local.in_order)
        provenance = _provenance(run, fitted, unusable)
        model = Model(fitted.model, stack.preparation, (), None, settings, provenance, run.input_options)
        if run.scores:
            return _with_detectors(run, model, fitted, for_new_items)
    except FitError as error:
        raise FitError(f"{run.catalog.label}: {error.cause}", error.remedy) from None
    run.tell_of_changes([stack.preparation])
    return model


def _provenance(run: Run, fitted: Fitted, unusable: int) -> Provenance:
    iterations = len(fitted.history) - 1
    if not fitted.converged:
        unsettled = f"the fit did not converge in {iterations} iterations"
        if run.stack.preparation.spectra is None:
            run.listener.warn(f"{unsettled}; raise --max-iter, or loosen --tol")
        else:  # as is usual with fewer windows of one channel than working rows
            run.listener.note(f"{unsettled}, which affects the weights but not the scores")
    return Provenance(
        inputs=run.catalog.label,
        items=run.stack.count,
        set_aside=len(fitted.excluded),
        unusable=unusable,
        log_likelihood=fitted.history[-1],
        iterations=iterations,
        converged=fitted.converged,
        rfpca_version=__version__,
        fit_date=_today(),
    )


def _with_detectors(run: Run, model: Model, fitted: Fitted, for_new_items: bool) -> Model:
    stack, settings = run.stack, model.settings
    run.listener.begin("Calibrating", None)
    sorting = sort_into_kinds(run, fitted.sample, settings)
    several = sorting if sorting is not None and len(sorting.router.kinds) > 1 else None
    preparations = [stack.preparation] if several is None else several.preparations
    run.tell_of_changes(preparations)
    if several is None or (
        len(preparations) == 1 and preparations[0] is stack.preparation and not len(several.rejected)
    ):
        kind_of = None if several is None else several.kind_of
        trained = [train(run, 0, fitted, stack.preparation, settings, kind_of, for_new_items)]
    else:
        most = max(sample_size(stack.shape) // len(preparations), LEAST_SAMPLED)
        trained = [
            train_for_kind(run, at, several.ids_for(at), most, own, settings, several.kind_of, for_new_items)
            for at, own in enumerate(preparations)
        ]
    submodels = tuple(
        Submodel(
            each.detector,
            own,
            fit_tiles(run, at, each.normal, own, settings),
            reduced_detectors(run, each, own, settings),
        )
        for at, (each, own) in enumerate(zip(trained, preparations, strict=True))
    )
    model = replace(model, submodels=submodels, router=None if sorting is None else sorting.router)
    tell_findings(run, model, fitted.sample, trained, np.empty(0, int) if several is None else several.rejected)
    return model


def _today() -> str:
    """SOURCE_DATE_EPOCH fixes the date, as it does in reproducible builds."""
    epoch = os.environ.get("SOURCE_DATE_EPOCH", "")
    return (datetime.fromtimestamp(int(epoch), UTC).date() if epoch.isdecimal() else date.today()).isoformat()


def _refuse_lone_matrix(run: Run) -> None:
    source, *others = run.catalog.sources
    if not others and isinstance(source, Array) and len(source.layout.dimensions) == 2 and source.count == 1:
        raise RfpcaError(
            f"{source.name} holds a single matrix of {shape_text(source.shape)}, and a fit needs many",
            "If each row is a flattened item, give the shape that it folds into: --shape ROWSxCOLS. "
            "If it is one long signal, give --window N.",
        )


def _tell_of_a_large_mask(preparation: Preparation, listener: Listener) -> None:
    hidden = preparation.hidden
    if hidden > 2 * MANY_HIDDEN:
        rows, cols = (max(1, int(side * math.sqrt(MANY_HIDDEN / hidden))) for side in preparation.size)
        tell, how = (listener.warn, "very slow") if hidden > DENSE_HIDDEN else (listener.note, "slow")
        tell(f"with {hidden:,} cells masked the fit is {how}; to speed it up, crop or give --size {rows}x{cols}")


def _survey(run: Run) -> int:
    """Settle what only the values can tell: whether there is colour, and which cells are never observed.

    Returns the number of items that cannot be used.
    """
    stack = run.stack
    run.listener.begin("Checking", stack.count)
    channels, seen, gaps, unusable = 1, np.zeros(stack.preparation.size, bool), False, 0
    for (part_channels, part_seen, part_gaps), problems in run.reporting(stack.map_loaded(_surveyed)):
        channels, seen, gaps = max(channels, part_channels), seen | part_seen, gaps or part_gaps
        unusable += problems
    preparation = replace(stack.preparation, channels=channels, unobserved=~seen & ~stack.preparation.mask)
    run.stack = replace(stack, preparation=preparation)
    if gaps:
        run.listener.begin("Checking", stack.count)
        unusable = sum(run.reporting(stack.map_loaded(partial(_unusable, preparation))))
    elif not unusable:
        handles = [replace(handle, complete=True) if isinstance(handle, Part) else handle for handle in stack.handles]
        run.stack = replace(run.stack, handles=handles)
    return unusable


def _surveyed(loaded: Loaded) -> tuple[range, dict[int, Problem], tuple[Survey, int]]:
    seen: Bools | bool = len(loaded.ids) > 0
    if loaded.observed is not None:
        never = np.isnan(loaded.values).min(axis=0, initial=True)
        seen = ~never.reshape(len(never), loaded.channels, -1).min(axis=1)
    return loaded.span, loaded.problems, ((loaded.channels, seen, loaded.observed is not None), len(loaded.problems))


def _unusable(preparation: Preparation, loaded: Loaded) -> tuple[range, dict[int, Problem], int]:
    problems = loaded.finish(preparation)[1]
    return loaded.span, problems, len(problems)
