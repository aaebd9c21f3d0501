"""Making a model that also takes a run's items as normal."""

from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from rfpca_cli.arrays import Floats, Ints
from rfpca_cli.errors import RfpcaError
from rfpca_cli.jobs.network import AddPatchMap, SampleRunner, map_with_network
from rfpca_cli.jobs.run import Run
from rfpca_cli.model.fingerprints import Fingerprints, fingerprints
from rfpca_cli.model_file.model import Acceptance, Model
from rfpca_cli.screening.adaptation.fitting import GROSS_SCORE, MOST_PROTOTYPES, adapt, unrecognisable, with_known
from rfpca_cli.screening.adaptation.patches import AcceptedPatches
from rfpca_cli.screening.detector import Detector
from rfpca_cli.sources.loading import Loaded, Problem
from rfpca_cli.sources.prepare.preparation import Preparation
from rfpca_cli.wording import counted

NAMED = 5


def adaptable_detector(model: Model, name: str) -> Detector:
    if not model.detector.adaptable:
        raise RfpcaError(
            f"{name} has format version {model.detector.format_version}, which cannot accept items",
            "Fit it again with this rfpca, on its earlier inputs and these together, with --clean if all are normal.",
        )
    return cast(Detector, model.detector)


def accept_items(run: Run, model: Model) -> Model:
    detector, stack = adaptable_detector(model, "the model"), run.stack
    run.listener.begin("Checking", stack.count)
    parts = run.reporting(stack.map_loaded(partial(_fingerprinted, stack.preparation)))
    usable, prints = map(np.concatenate, zip(*parts, strict=True))
    if not len(usable):
        raise RfpcaError(f"no item of {run.catalog.label} can be scored, so none can be accepted", "Check the inputs.")
    distinct = usable[np.unique(prints, return_index=True)[1]]
    items = stack.gathered(np.sort(np.random.default_rng(model.settings.seed).permutation(distinct)[:MOST_PROTOTYPES]))
    items = items.as_compared()

    if detector.patches is None:
        adapted = adapt(detector, items, None)
    else:
        assert detector.normaliser is not None
        found = SampleRunner(run).features(
            detector.patches.extractor, detector.normaliser, detector.whitener, items.ids
        )
        keep, mapper = stack.local.store.keep_value, stack.local.in_order
        patches = AcceptedPatches(detector.patches, found, model.settings.seed, keep, mapper)
        adapted = adapt(detector, items, patches)
        assert adapted.detector.patches is not None
        run.known_patches = dict(zip(items.ids.tolist(), patches.maps(adapted.detector.patches), strict=True))

    scored = map_with_network(run, adapted.detector, "Checking", partial(_scored, adapted.detector, stack.preparation))
    ids, sketches, scores = map(np.concatenate, zip(*filter(None, run.reporting(scored)), strict=True))
    alone = np.union1d(items.ids[adapted.gross], ids[scores > GROSS_SCORE])
    _warn_of_gross(run, alone, np.setdiff1d(items.ids[unrecognisable(detector, items)], alone))
    acceptance = Acceptance(run.catalog.label, len(ids), len(alone))
    detector = with_known(adapted.detector, sketches, scores)
    return replace(model, detector=detector, accepted=(*model.accepted, acceptance), sha256=None)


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
    detector: Detector, preparation: Preparation, add_patch_map: AddPatchMap | None, loaded: Loaded
) -> tuple[range, dict[int, Problem], tuple[Ints, Floats, Floats] | None]:
    block, problems = loaded.finish(preparation)
    if not len(block):
        return loaded.span, problems, None
    block = block if add_patch_map is None else add_patch_map(block, loaded)
    measured = detector.measure(block)
    scores = detector.scores(block, measured)[0]
    return loaded.span, problems, (block.ids, measured.measures.sketches, scores)
