"""Making a model that also takes a run's items as normal."""

import os
from dataclasses import replace
from functools import partial
from itertools import chain, count
from typing import cast

import numpy as np

from rfpca_cli.arrays import Floats, Ints
from rfpca_cli.detection.building.kinds import SEARCHED, cluster, preparation_for, route_all, thumbnails_of
from rfpca_cli.detection.building.tiles import accept_tiles, fit_tiles
from rfpca_cli.detection.building.training import SampleRunner, train_for_kind
from rfpca_cli.detection.descriptions import kind_text
from rfpca_cli.detection.detector import Detector
from rfpca_cli.detection.kinds.clustering import MIN_KIND, MOST_KINDS, OTHER_PATTERN, same_product
from rfpca_cli.detection.kinds.routing import Kind, examples_from, look_like_noise
from rfpca_cli.detection.model import Acceptance, Model, Submodel
from rfpca_cli.detection.patches.fitting import AcceptedPatches
from rfpca_cli.detection.scoring import Dispatched, map_dispatched, preparations_in
from rfpca_cli.detection.training.adaptation import (
    GROSS_SCORE,
    MOST_PROTOTYPES,
    AdaptationFit,
    adapt,
    unrecognisable,
    with_known,
)
from rfpca_cli.errors import RfpcaError
from rfpca_cli.matrix_t.items import Block, Fingerprints, fingerprints
from rfpca_cli.parallel.run import Run
from rfpca_cli.prepare.loading import Loaded, Problem
from rfpca_cli.prepare.preparation import Preparation, with_geometry
from rfpca_cli.wording import counted

NAMED = 5


def check_adaptable(model: Model, name: str) -> None:
    if not model.submodels[0].detector.adaptable:
        raise RfpcaError(
            f"{name} has format version {model.format_version}, which cannot accept items",
            "Fit it again with this rfpca, on its earlier inputs and these together, with --clean if all are normal.",
        )


def accept_items(run: Run, model: Model) -> Model:
    check_adaptable(model, "the model")
    stack, seed = run.stack, model.settings.seed
    run.listener.begin("Checking", stack.count)
    parts = run.reporting(stack.map_loaded(partial(_fingerprinted, stack.preparation)))
    usable, prints = map(np.concatenate, zip(*parts, strict=True))
    if not len(usable):
        raise RfpcaError(f"no item of {run.catalog.label} can be scored, so none can be accepted", "Check the inputs.")
    distinct = np.random.default_rng(seed).permutation(usable[np.unique(prints, return_index=True)[1]])
    earlier, model = len(model.submodels), _with_new_kinds(run, model, distinct)
    detector_of = np.zeros(stack.count, int)
    if model.kinds and model.router is not None:
        detector_of = model.detectors_of(route_all(stack, model.router))

    submodels, gross, lost = list(model.submodels), list[int](), list[int]()
    for number, preparation in enumerate(preparations_in(run, model)):
        own = distinct[detector_of[distinct] == number]
        if len(own) and (tiles := submodels[number].tiles) is not None:
            tiles = accept_tiles(run, tiles, usable[detector_of[usable] == number], preparation, model.threshold)
            submodels[number] = replace(submodels[number], tiles=tiles)
        if number < earlier and len(own := own[:MOST_PROTOTYPES]):
            detector = cast(Detector, submodels[number].detector)
            items = stack.gathered(np.sort(own), preparation)
            if (reduced := submodels[number].reduced) is not None:
                submodels[number] = replace(submodels[number], reduced=reduced.accepting(items, detector))
            items = items.as_compared()
            adapted = _adapted(run, number, detector, preparation, items, seed)
            submodels[number] = replace(submodels[number], detector=adapted.detector)
            gross += items.ids[adapted.gross].tolist()
            lost += items.ids[unrecognisable(detector, items)].tolist()

    model = replace(model, submodels=tuple(submodels))
    scored = list(chain.from_iterable(run.reporting(map_dispatched(run, model, "Checking", partial(_scored, model)))))
    for number in {each[0] for each in scored}:
        ids, sketches, scores = map(
            np.concatenate, zip(*(each[1:] for each in scored if each[0] == number), strict=True)
        )
        gross += ids[scores > GROSS_SCORE].tolist()
        detector = with_known(cast(Detector, submodels[number].detector), sketches, scores, model.threshold)
        submodels[number] = replace(submodels[number], detector=detector)
    alone = np.unique(np.array(gross, int))
    _warn_of_gross(run, alone, np.setdiff1d(np.array(lost, int), alone))
    acceptance = Acceptance(run.catalog.label, sum(len(each[1]) for each in scored), len(alone))
    return replace(model, submodels=tuple(submodels), accepted=(*model.accepted, acceptance), sha256=None)


def _with_new_kinds(run: Run, model: Model, ids: Ints) -> Model:
    """Pictures of a product that the model lacks become a kind, if there are enough. `ids` are in random order."""
    router, ids = model.router, np.sort(ids[:SEARCHED])
    if router is None or not router.thumbnailer.channels or len(ids) < MIN_KIND:
        return model
    thumbnails = thumbnails_of(run.stack.select(ids), router.thumbnailer)
    noise = look_like_noise(thumbnails, run.stack.preparation.size)
    for group in cluster(run, ids, thumbnails, pictures=True, clean=True).kinds:
        known = any(same_product(thumbnails[group], kind.thumbnails, OTHER_PATTERN) for kind in router.kinds)
        if known or noise[group].mean() > 0.5:
            continue
        if len(router.kinds) == MOST_KINDS:
            raise RfpcaError(
                f"{run.catalog.label} shows a new product, and the model already has the limit of {MOST_KINDS} kinds",
                "Fit another model for it.",
            )
        names = {kind.name for kind in router.kinds}
        example, number = run.catalog.name_of(int(ids[group.min()])), len(model.submodels)
        name = os.path.basename(os.path.dirname(os.path.abspath(example)))
        if model.settings.kinds != "folders" or name in names:
            name = next(str(at) for at in count(len(names) + 1) if str(at) not in names)
        kind = Kind(name, 0, example, number, examples_from(thumbnails[group]))
        own = np.flatnonzero(route_all(run.stack, replace(router, kinds=(*router.kinds, kind))) == len(router.kinds))
        preparation, settings = preparation_for(run, own), replace(model.settings, clean=True)
        trained = train_for_kind(
            run, number, own, SEARCHED, preparation, settings, np.zeros(run.stack.count, int), True
        )
        tiles = fit_tiles(run, number, trained.normal, preparation, settings)
        router = replace(router, kinds=(*router.kinds, replace(kind, items=len(own))))
        # A mask that was given for this run alone is not kept.
        stored = with_geometry(model.preparation, preparation.input_shape, preparation.size, preparation.copy)
        model = replace(model, router=router, submodels=(*model.submodels, Submodel(trained.detector, stored, tiles)))
        run.listener.note(f"a new kind: {kind_text(router.kinds[-1])}")
    return model


def _adapted(
    run: Run, number: int, detector: Detector, preparation: Preparation, items: Block, seed: int
) -> AdaptationFit:
    if detector.patches is None:
        return adapt(detector, items, None)
    assert detector.normaliser is not None
    runner, local = SampleRunner(run, preparation), run.stack.local
    found = runner.features(detector.patches.extractor, detector.normaliser, detector.whitener, items.ids)
    patches = AcceptedPatches(detector.patches, found, seed, local.store.keep_value, local.in_order)
    adapted = adapt(detector, items, patches)
    assert adapted.detector.patches is not None
    maps = zip(items.ids.tolist(), patches.maps(adapted.detector.patches), strict=True)
    run.known.patches.update({(number, item): own for item, own in maps})
    return adapted


def _warn_of_gross(run: Run, alone: Ints, as_a_kind: Ints) -> None:
    way_out = "If that is a mistake, accept again from the earlier model"
    for ids, what in (
        (alone, "unlike the model's items and the other accepted ones. Each will pass, but items like it will not"),
        (as_a_kind, "with no resemblance to the model's items. From now on, items like these will pass"),
    ):
        if len(ids):
            names = "; ".join(map(run.catalog.name_of, ids[:NAMED].tolist())) + "; ..." * (len(ids) > NAMED)
            run.listener.warn(f"accepting {counted(len(ids), 'gross outlier')} ({names}), {what}. {way_out}")


def _fingerprinted(
    preparation: Preparation, loaded: Loaded
) -> tuple[range, dict[int, Problem], tuple[Ints, Fingerprints]]:
    block, problems = loaded.finish(preparation)
    return loaded.span, problems, (block.ids, fingerprints(block))


def _scored(
    model: Model, dispatched: Dispatched
) -> tuple[range, dict[int, Problem], list[tuple[int, Ints, Floats, Floats]]]:
    """For each detector that has items in the part: its place, and their ids, sketches and scores."""
    scored = []
    for number, block in dispatched.by_detector.items():
        detector = cast(Detector, model.submodels[number].detector)
        measured = detector.measure(block)
        scored.append((number, block.ids, measured.measures.sketches, detector.scores(block, measured)[0]))
    return dispatched.loaded.span, dispatched.problems, scored
