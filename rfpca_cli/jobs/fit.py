"""Fitting a model to a run's items."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from rfpca_cli.arrays import Bools
from rfpca_cli.errors import FitError, RfpcaError
from rfpca_cli.jobs.findings import tell_findings
from rfpca_cli.jobs.listener import Listener
from rfpca_cli.jobs.network import SampleRunner
from rfpca_cli.jobs.run import Run
from rfpca_cli.model.fitting.pipeline import fit_items
from rfpca_cli.model.gaps.missing import DENSE_HIDDEN, MANY_HIDDEN
from rfpca_cli.model_file.model import Model, Provenance
from rfpca_cli.outputs.summary import normalisation_text
from rfpca_cli.screening.normalise.fitting import InputSpec
from rfpca_cli.screening.training.pipeline import train_detector
from rfpca_cli.screening.training.sample import Workers
from rfpca_cli.settings import FitSettings, shape_text
from rfpca_cli.sources.loading import Loaded, Part, Problem
from rfpca_cli.sources.prepare.preparation import Preparation
from rfpca_cli.sources.readers.arrays.array import Array
from rfpca_cli.version import __version__

Survey = tuple[int, Bools | bool, bool]  # a part's channels, the cells that it observes, and whether it has gaps


def fit_model(run: Run, settings: FitSettings, *, for_new_items: bool = False) -> Model:
    """`for_new_items` says that the model will be kept, to score other items than these."""
    _refuse_lone_matrix(run)
    unusable = _survey(run)
    listener, stack = run.listener, run.stack
    _tell_of_a_large_mask(stack.preparation, listener)
    listener.begin("Fitting", None)
    try:
        fitted = fit_items(stack, settings, listener.advance, stack.local.in_order)
        listener.begin("Calibrating", None)
        given = _input_spec(stack.preparation)
        workers = Workers(stack.local.in_order, stack.local.store.keep_value, SampleRunner(run))
        trained = train_detector(fitted, given, settings, workers, for_new_items=for_new_items)
    except FitError as error:
        raise FitError(f"{run.catalog.label}: {error.cause}", error.remedy) from None

    fit, run.known_patches = fitted.fit, trained.patches
    if not fit.converged:
        unsettled = f"the fit did not converge in {fit.iterations} iterations"
        if stack.preparation.spectra is None:
            listener.warn(f"{unsettled}; raise --max-iter, or loosen --tol")
        else:  # as is usual with fewer windows of one channel than working rows
            listener.note(f"{unsettled}, which affects the weights but not the scores")
    provenance = Provenance(
        inputs=run.catalog.label,
        items=stack.count,
        set_aside=len(fitted.excluded),
        unusable=unusable,
        log_likelihood=fit.history[-1],
        iterations=fit.iterations,
        converged=fit.converged,
        rfpca_version=__version__,
    )
    model = Model(trained.detector, stack.preparation, settings, provenance)
    if model.detector.normalisation is not None:
        listener.note(f"pictures: {normalisation_text(model.detector.normalisation, settings.light_tolerance)}")
    if trained.varied and stack.preparation.picture and not settings.pretrained:
        listener.note("these pictures differ much from one another, so --pretrained is likely to find more faults")
    tell_findings(run, fitted.sample, trained, clean=settings.clean)
    return model


def _input_spec(preparation: Preparation) -> InputSpec:
    channels = preparation.channels or 1
    return InputSpec(
        preparation.input_shape,
        channels,
        preparation.picture,
        preparation.white,
        preparation.ignored_in_copy,
        preparation.sensors is not None or preparation.spectra is not None,
        preparation.copy is not None,
        () if preparation.copy is None else preparation.copy.spectral,
    )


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
