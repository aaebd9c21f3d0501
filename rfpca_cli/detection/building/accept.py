"""Making a model that also takes a run's items as normal."""

import os
from dataclasses import replace
from functools import partial
from itertools import chain, count
from typing import NamedTuple

import numpy as np

from rfpca_cli.arrays import Floats, Ints
from rfpca_cli.detection.building.examples import allowing_for_accepted
from rfpca_cli.detection.building.fit import submodel_of
from rfpca_cli.detection.building.kinds import SEARCHED, cluster, preparation_for, route_all, thumbnails_of
from rfpca_cli.detection.building.training import NetworkRunner, fit_for_kind, train
from rfpca_cli.detection.checks import Context
from rfpca_cli.detection.descriptions import kind_text
from rfpca_cli.detection.kinds.clustering import MIN_KIND, MOST_KINDS, OTHER_PATTERN, same_product
from rfpca_cli.detection.kinds.routing import Kind, Router, accepting, examples_from, look_like_noise
from rfpca_cli.detection.model import Acceptance, Model, remembered
from rfpca_cli.detection.patches.fitting import AcceptedPatches
from rfpca_cli.detection.scoring import Dispatched, map_dispatched, preparations_in
from rfpca_cli.detection.training.adaptation import (
    GROSS_SCORE,
    MOST_PROTOTYPES,
    AdaptationFit,
    adapt,
    unrecognisable,
    with_accepted_passing,
)
from rfpca_cli.errors import RfpcaError
from rfpca_cli.matrix_t.items import Block, Fingerprints, fingerprints
from rfpca_cli.parallel.run import Outcome, Run
from rfpca_cli.prepare.loading import Loaded
from rfpca_cli.prepare.preparation import Preparation
from rfpca_cli.wording import counted

NAMED = 5  # items in a warning


class _Scored(NamedTuple):
    """Some accepted items, as their submodel scores them."""

    number: int
    ids: Ints
    sketches: Floats
    scores: Floats


def check_adaptable(model: Model, name: str) -> None:
    if not model.submodels[0].detector.adaptable:
        raise RfpcaError(
            f"{name} has format version {model.format_version}, which cannot accept items",
            "Fit it again with this rfpca, on its earlier inputs and these together, with --clean if all are normal.",
        )


def accept_items(run: Run, model: Model) -> Model:
    """Add kinds for new products, adapt each submodel to its items, and then make each item itself pass."""
    check_adaptable(model, "the model")
    usable, distinct = _usable_items(run, model.settings.seed)
    earlier = len(model.submodels)
    model = _with_new_kinds(run, model, distinct)
    number_of = np.zeros(run.stack.count, int)
    if model.kinds and model.router is not None:
        number_of = model.detectors_of(route_all(run.stack, model.router))
        model = replace(model, router=accepting(model.router, run.stack))

    submodels = list(model.submodels)
    gross: set[int] = set()
    unrecognised: set[int] = set()
    for number, preparation in enumerate(preparations_in(run, model)):
        chosen = distinct[number_of[distinct] == number][:MOST_PROTOTYPES]
        if not len(chosen):
            continue
        submodel = submodels[number]
        context = Context(number, submodel.adaptable_detector, preparation, run.cache)
        examples = run.stack.gathered(np.sort(chosen), preparation) if number < earlier else None
        ids = usable[number_of[usable] == number]
        checks = tuple(check.accept(run, ids, examples, model.threshold, context) for check in submodel.checks)
        submodels[number] = replace(submodel, checks=checks)
        if examples is not None:
            compared = examples.as_compared()
            adapted = _adapted(run, context, compared, model.settings.seed)
            submodels[number] = replace(submodels[number], detector=adapted.detector)
            gross.update(compared.ids[adapted.gross].tolist())
            unrecognised.update(compared.ids[unrecognisable(context.detector, compared)].tolist())

    adapted_model = replace(model, submodels=tuple(submodels))
    if model.provenance.examples:
        adapted_model = allowing_for_accepted(run, adapted_model, model)
    model, scored = _with_items_known(run, adapted_model)
    for each in scored:
        gross.update(each.ids[each.scores > GROSS_SCORE].tolist())
    _warn_of_gross(run, sorted(gross), sorted(unrecognised - gross))
    acceptance = Acceptance(run.catalog.label, sum(len(each.ids) for each in scored), len(gross))
    paths = model.provenance.paths and remembered([*model.provenance.paths, *run.catalog.inputs])
    provenance = replace(model.provenance, paths=paths)
    return replace(model, provenance=provenance, accepted=(*model.accepted, acceptance), sha256=None)


def _usable_items(run: Run, seed: int) -> tuple[Ints, Ints]:
    """The ids of the usable items; and in random order, those that are left when duplicates are dropped."""
    run.listener.begin("Checking", run.stack.count)
    parts = run.reporting(run.stack.map_loaded(partial(_fingerprinted, run.stack.preparation)))
    usable, prints = map(np.concatenate, zip(*parts, strict=True))
    if not len(usable):
        raise RfpcaError(f"no item of {run.catalog.label} can be scored, so none can be accepted", "Check the inputs.")
    _, firsts = np.unique(prints, return_index=True)
    return usable, np.random.default_rng(seed).permutation(usable[firsts])


def _fingerprinted(preparation: Preparation, loaded: Loaded) -> Outcome[tuple[Ints, Fingerprints]]:
    block, problems = loaded.finish(preparation)
    return Outcome(loaded.span, problems, (block.ids, fingerprints(block)))


def _with_new_kinds(run: Run, model: Model, shuffled: Ints) -> Model:
    """Pictures of a product that the model lacks become a kind, if there are enough."""
    router = model.router
    ids = np.sort(shuffled[:SEARCHED])
    if router is None or not router.thumbnailer.channels or len(ids) < MIN_KIND:
        return model
    thumbnails = thumbnails_of(run.stack.select(ids), router.thumbnailer)
    noise = look_like_noise(thumbnails, run.stack.preparation.size)
    for group in cluster(run, ids, thumbnails, pictures=True, clean=True).kinds:
        known = any(same_product(thumbnails[group], kind.thumbnails, OTHER_PATTERN) for kind in router.kinds)
        if not known and noise[group].mean() <= 0.5:
            example = run.catalog.name_of(int(ids[group.min()]))
            model, router = _with_kind(run, model, router, example, thumbnails[group])
    return model


def _with_kind(run: Run, model: Model, router: Router, example: str, thumbnails: Floats) -> tuple[Model, Router]:
    if len(router.kinds) == MOST_KINDS:
        raise RfpcaError(
            f"{run.catalog.label} shows a new product, and the model already has the limit of {MOST_KINDS} kinds",
            "Fit another model for it.",
        )
    taken = {kind.name for kind in router.kinds}
    name = os.path.basename(os.path.dirname(os.path.abspath(example)))
    if model.settings.kinds != "folders" or name in taken:
        name = next(str(at) for at in count(len(taken) + 1) if str(at) not in taken)
    number = len(model.submodels)
    kind = Kind(name=name, items=0, example=example, detector=number, thumbnails=examples_from(thumbnails))
    ids = np.flatnonzero(route_all(run.stack, replace(router, kinds=(*router.kinds, kind))) == len(router.kinds))
    if len(ids) < MIN_KIND:  # they lie in the folder of another kind
        return model, router
    router = replace(router, kinds=(*router.kinds, replace(kind, items=len(ids))))

    preparation = preparation_for(run, ids)
    settings = replace(model.settings, clean=True)
    fitted = fit_for_kind(run, ids, preparation, SEARCHED, settings.seed)
    trained = train(run, fitted, preparation, settings, for_new_items=True, kind_of=np.zeros(run.stack.count, int))
    # A mask that was given for this run alone is not kept.
    stored = model.preparation.with_geometry(preparation.input_shape, preparation.size, preparation.copy)
    submodel = replace(submodel_of(run, number, trained, preparation, settings), preparation=stored)
    run.listener.note(f"a new kind: {kind_text(router.kinds[-1])}")
    return replace(model, router=router, submodels=(*model.submodels, submodel)), router


def _adapted(run: Run, context: Context, items: Block, seed: int) -> AdaptationFit:
    detector = context.detector
    if detector.patches is None:
        return adapt(detector, items, None)
    assert detector.normaliser is not None
    runner = NetworkRunner(run, context.preparation)
    features = runner.features(detector.patches.extractor, detector.normaliser, detector.whitener, items.ids)
    local = run.stack.local
    patches = AcceptedPatches(detector.patches, features, seed, local.store.keep_value, local.in_order)
    adapted = adapt(replace(detector, examples=None), items, patches)  # examples need more than the network's maps
    assert adapted.detector.patches is not None
    if detector.examples is None:
        maps = zip(items.ids.tolist(), patches.maps(adapted.detector.patches), strict=True)
        run.cache.patches.update({(context.number, item): own for item, own in maps})
    return replace(adapted, detector=replace(adapted.detector, examples=detector.examples))


def _with_items_known(run: Run, model: Model) -> tuple[Model, list[_Scored]]:
    """The model with every item of the run passing as itself, and what they scored before that."""
    by_part = run.reporting(map_dispatched(run, model, "Checking", _scored))
    scored = list(chain.from_iterable(by_part))
    submodels = list(model.submodels)
    for number in {each.number for each in scored}:
        sketches = np.concatenate([each.sketches for each in scored if each.number == number])
        scores = np.concatenate([each.scores for each in scored if each.number == number])
        detector = with_accepted_passing(submodels[number].adaptable_detector, sketches, scores, model.threshold)
        submodels[number] = replace(submodels[number], detector=detector)
    return replace(model, submodels=tuple(submodels)), scored


def _scored(dispatched: Dispatched) -> Outcome[list[_Scored]]:
    scored = []
    for number, block in dispatched.by_detector.items():
        detector = dispatched.dispatcher.context(number).detector
        measured = detector.measure(block)
        scored.append(_Scored(number, block.ids, measured.measures.sketches, detector.scores(block, measured)[0]))
    return Outcome(dispatched.loaded.span, dispatched.problems, scored)


def _warn_of_gross(run: Run, alone: list[int], as_a_group: list[int]) -> None:
    way_out = "If that is a mistake, accept again from the earlier model"
    for ids, what in (
        (alone, "unlike the model's items and the other accepted ones. Each will pass, but items like it will not"),
        (as_a_group, "with no resemblance to the model's items. From now on, items like these will pass"),
    ):
        if ids:
            names = "; ".join(map(run.catalog.name_of, ids[:NAMED]))
            more = "; ..." if len(ids) > NAMED else ""
            run.listener.warn(f"accepting {counted(len(ids), 'gross outlier')} ({names}{more}), {what}. {way_out}")
