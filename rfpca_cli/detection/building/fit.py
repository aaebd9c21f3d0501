"""Fitting a model to a run's items: the paper's model of them all, and then a submodel for each kind."""

import os
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime

import numpy as np

from rfpca_cli.arrays import Ints
from rfpca_cli.detection.building.findings import tell_findings, tell_of_order
from rfpca_cli.detection.building.kinds import Sorting, sort_into_kinds
from rfpca_cli.detection.building.training import fit_for_kind, train
from rfpca_cli.detection.checks.hits import fit_hits
from rfpca_cli.detection.checks.reduced import fit_reduced
from rfpca_cli.detection.checks.sizes import fit_sizes
from rfpca_cli.detection.checks.tiles import fit_tiles
from rfpca_cli.detection.descriptions import tell_of_conversions
from rfpca_cli.detection.model import Model, Provenance, Submodel, remembered
from rfpca_cli.detection.order.check import Order, OrderScorer, find_order
from rfpca_cli.detection.training.pipeline import DetectorFit
from rfpca_cli.errors import FitError
from rfpca_cli.matrix_t.fitting.pipeline import Fitted, fit_items, sample_size
from rfpca_cli.matrix_t.items import Items, Without
from rfpca_cli.matrix_t.projection import check_rank
from rfpca_cli.matrix_t.whitening import Whitener
from rfpca_cli.options import FitSettings, Rank, given_in
from rfpca_cli.options.declaring import flag_of
from rfpca_cli.parallel.run import Run
from rfpca_cli.parallel.stack import Stack
from rfpca_cli.prepare.pictures import conversion_warnings
from rfpca_cli.prepare.preparation import Preparation
from rfpca_cli.version import __version__

LEAST_SAMPLED = 256  # the kinds share the sample, but each learns from at least this many items if it has them
DETECTOR_OPTIONS = ("pretrained", "tile", "light_tolerance", "align", "kinds")  # the order has no use for these


@dataclass(frozen=True)
class _Passing(Without):
    """A run's frames, but those that its order flags."""

    items: Stack

    def sample(self, size: int, seed: int) -> Items:
        return Without(self.items.sample(size, seed), self.excluded)


def fit_model(run: Run, settings: FitSettings, *, for_new_items: bool = False, rank: Rank | None = None) -> Model:
    """Fit a model. It has no submodels if the run gives no scores.

    `for_new_items` says that the model will be kept, to score other items than these. `rank` is only checked, so that a
    mistake shows before the long work.
    """
    stack = run.stack
    check_rank(rank, stack.shape)
    try:
        order = _order_of(run, settings, for_new_items=for_new_items)
        leaves_out = order is not None and for_new_items and not settings.clean
        left_out = order.flagged if order is not None and leaves_out else np.empty(0, int)
        run.listener.begin("Fitting", None)
        items = _Passing(stack, left_out) if leaves_out else stack
        fitted = fit_items(items, settings, run.listener.advance, stack.local.in_order)
        fitted = replace(fitted, excluded=np.union1d(fitted.excluded, left_out))
        model = Model(
            matrix_t=fitted.model,
            preparation=stack.preparation,
            submodels=(),
            router=None,
            settings=settings,
            provenance=_provenance(run, fitted),
            input_options=run.input_options,
        )
        if order is not None:
            tell_of_order(run, order, for_new_items=for_new_items, clean=settings.clean)
            return _for_a_run(run, model, fitted, order, left_out) if for_new_items else _by_order(run, model, order)
        if run.scores:
            return _with_submodels(run, model, fitted, left_out, for_new_items=for_new_items)
    except FitError as error:
        raise FitError(f"{run.catalog.label}: {error.cause}", error.remedy) from None
    tell_of_conversions(run.catalog, stack.preparation, model.preparations, run.listener, saved=False, scores=False)
    return model


def submodel_of(
    run: Run, number: int, trained: DetectorFit, preparation: Preparation, settings: FitSettings
) -> Submodel:
    """Give a trained detector its further checks, and cache what its training has computed."""
    run.cache.patches.update({(number, item): maps for item, maps in trained.patches.items()})
    if preparation.tile is None:
        run.cache.scores.update({(number, item): score for item, score in trained.scores.items()})
    if trained.held_out is not None:
        run.cache.held_out[number] = trained.held_out
    checks = (
        fit_tiles(run, number, trained.normal, preparation, settings),
        fit_reduced(run, trained, preparation, settings),
        fit_hits(run, number, trained, preparation, settings),
        fit_sizes(run, number, trained.sampled, preparation),
    )
    return Submodel(trained.detector, preparation, tuple(check for check in checks if check is not None))


def _order_of(run: Run, settings: FitSettings, *, for_new_items: bool) -> Order | None:
    """Under `auto`, an option that only a detector can follow is a wish for that detector."""
    given = given_in(settings) | run.input_options
    if for_new_items:
        wishes = ["plain"] if settings.plain else []
    else:
        wishes = [name for name in DETECTOR_OPTIONS if given.get(name) not in (None, 0, "off", "auto")]
    if settings.kinds == "folders":
        wishes.append("kinds")
    if settings.order == "on" and wishes:
        raise FitError(f"--order on contradicts {flag_of(wishes[0])}", "Leave one of them out.")
    surface = run.stack.preparation.tile is not None and "tile" not in given and settings.order == "auto"
    if not run.scores or settings.order == "off" or wishes or surface:
        return None
    return find_order(run, forced=settings.order == "on")


def _by_order(run: Run, model: Model, order: Order) -> Model:
    for warning in conversion_warnings(run.catalog, model.preparation, [model.preparation.input_shape]):
        run.listener.warn(warning)
    scorer = OrderScorer(order, model.matrix_t, Whitener(model.matrix_t, triangular=True), model.preparation)
    sizes = fit_sizes(run, 0, order.ids, model.preparation)
    return replace(model, submodels=(Submodel(scorer, model.preparation, (sizes,) if sizes else ()),), by_order=True)


def _for_a_run(run: Run, model: Model, fitted: Fitted, order: Order, left_out: Ints) -> Model:
    """The frames that were fitted are all normal. They are of one kind, unless the run has several parts."""
    settings = model.settings
    several = order.judgement.cuts or (settings.clean and order.judgement.lasting)
    align = "on" if settings.align == "on" else "off"  # resampling would only blur a fixed detector's faults
    kinds = settings.kinds if several else "off"
    trusting = replace(model, settings=replace(settings, clean=True, kinds=kinds, align=align, order="on"))
    return replace(_with_submodels(run, trusting, fitted, left_out, for_new_items=True), settings=settings)


def _with_submodels(run: Run, model: Model, fitted: Fitted, left_out: Ints, *, for_new_items: bool) -> Model:
    settings = model.settings
    run.listener.begin("Calibrating", None)
    sorting = sort_into_kinds(run, fitted.sample, settings)
    tell_of_conversions(run.catalog, model.preparation, sorting.preparations, run.listener, saved=False, scores=True)
    trained, submodels = [], []
    for number, preparation in enumerate(sorting.preparations):
        own = _fit_of_submodel(run, fitted, sorting, number, settings.seed, left_out)
        trained.append(train(run, own, preparation, settings, for_new_items=for_new_items, kind_of=sorting.kind_of))
        submodels.append(submodel_of(run, number, trained[-1], preparation, settings))
    model = replace(model, submodels=tuple(submodels), router=sorting.router)
    if model.preparation.tile and not any(submodel.has_check("tiles") for submodel in submodels):
        model = replace(model, preparation=replace(model.preparation, tile=None))
    tell_findings(run, model, fitted.sample, trained, sorting.rejected)
    return model


def _fit_of_submodel(run: Run, whole: Fitted, sorting: Sorting, number: int, seed: int, left_out: Ints) -> Fitted:
    """A submodel that has all the items shares the paper's model."""
    preparations = sorting.preparations
    if len(preparations) == 1 and preparations[0] is run.stack.preparation and not len(sorting.rejected):
        return whole
    most = max(sample_size(run.stack.shape) // len(preparations), LEAST_SAMPLED)
    return fit_for_kind(run, np.setdiff1d(sorting.ids_for(number), left_out), preparations[number], most, seed)


def _provenance(run: Run, fitted: Fitted) -> Provenance:
    iterations = len(fitted.history) - 1
    if not fitted.converged:
        unsettled = f"the fit did not converge in {iterations} iterations"
        if run.stack.preparation.spectra is None:
            run.listener.warn(f"{unsettled}; raise --max-iter, or loosen --tol")
        else:  # as is usual with fewer windows of one channel than working rows
            run.listener.note(f"{unsettled}, which affects the weights but not the scores")
    return Provenance(
        inputs=run.catalog.label,
        paths=remembered(run.catalog.inputs),
        items=run.stack.count,
        set_aside=len(fitted.excluded),
        unusable=run.unusable,
        log_likelihood=fitted.history[-1],
        iterations=iterations,
        converged=fitted.converged,
        rfpca_version=__version__,
        fit_date=_today().isoformat(),
    )


def _today() -> date:
    """SOURCE_DATE_EPOCH fixes the date, as it does in reproducible builds."""
    epoch = os.environ.get("SOURCE_DATE_EPOCH", "")
    return datetime.fromtimestamp(int(epoch), UTC).date() if epoch.isdecimal() else date.today()
