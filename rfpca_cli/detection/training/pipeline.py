"""Building a detector from a fitted matrix-t. `train_detector` takes these steps:

1. Prepare the sample: normalise its pictures, and deal it into folds (`sample`).
2. Measure every item by an extractor that was fitted without it (`cross_fit`).
3. Choose the normal items, fit the views to them, and calibrate the scores (`selection`).
4. Record how each item's evidence changes once it is not held out, so that scoring can undo that (`in_sample`).
"""

from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from rfpca_cli.arrays import Bools, Floats, Ints
from rfpca_cli.detection.detector import Detector
from rfpca_cli.detection.examples import Description, describe
from rfpca_cli.detection.explain.changes import statistics_of_pictures
from rfpca_cli.detection.explain.explainer import NormalSpectra
from rfpca_cli.detection.features.extractor import Batch, Features
from rfpca_cli.detection.in_sample import InSampleCorrection
from rfpca_cli.detection.reference import PROTOTYPES, Candidates, NeighbourIndex
from rfpca_cli.detection.results import InputSpec
from rfpca_cli.detection.training.cross_fit import EnsembleFitter, HeldOut, ReferenceFit, cross_fit
from rfpca_cli.detection.training.sample import (
    Batches,
    PreparedSample,
    Workers,
    examples_of,
    prepare_sample,
    unseen_by_extractor,
)
from rfpca_cli.detection.training.selection import find_inliers, gross_by_weight, select_clean, select_mixed
from rfpca_cli.detection.views.ensemble import Ensemble, Measures
from rfpca_cli.detection.views.protocol import ViewSpec
from rfpca_cli.matrix_t.distribution import MatrixT
from rfpca_cli.matrix_t.fitting.holdout import FOLDS
from rfpca_cli.matrix_t.fitting.pipeline import Fitted, fit_items, sample_size
from rfpca_cli.matrix_t.items import CACHE_CELLS, Mapper, slices
from rfpca_cli.options import DEFAULT_THRESHOLD, MIN_ITEMS, FitSettings

# The matrix-t of the detection copies, or of one kind, only fills gaps, finds gross outliers and starts the folds'
# models. So a rough one serves.
ROUGH = FitSettings(tol=1e-3, max_iter=8)
# Pictures are varied if their variance about the mean picture is this share of that picture's own. On the photographs
# of `pretrained photos`, those are the sets whose AUROC the network raises most.
VARIED = 0.15
SPECTRUM_EXAMPLES = range(12, 257)
REUSED_BYTES = 24 << 20  # the most of the views' measures that is kept for scoring the same items next
COMPARED_AT_ONCE = 64


@dataclass(frozen=True)
class DetectorFit:
    detector: Detector
    sampled: Ints  # the ids of the items that it learnt from
    evidence: Floats  # of those, held out
    normal: Ints  # the ids of the sample's items that it does not flag
    notable: Ints  # the ids of the items in `Selection.notable`
    drift: float  # the share of the last items that a model of the earlier ones flags
    varied: bool  # whether these are pictures that differ too much from one another for the views of their pixels
    patches: dict[int, Floats]  # the network's maps of the sample, by id, as scoring would make them
    scores: dict[int, float]  # by id, those of the normal items, exactly as scoring would find them; perhaps none
    held_out: tuple[Floats, Description] | None  # the sample's scores and description, which examples of faults need


def train_detector(
    papers_fit: Fitted,
    given: InputSpec,
    settings: FitSettings,
    workers: Workers,
    *,
    for_new_items: bool = False,
    kind_of: Ints | None = None,
) -> DetectorFit:
    """Train a detector on the sample of a fit.

    `for_new_items` adds the check for drift. Without it, these same items are expected to be scored next. `kind_of` has
    each item's kind, by id, if the model has several.
    """
    seed, mapper = settings.seed, workers.mapper
    fitted = _fit_to_copies(papers_fit, given, seed, mapper) if given.copied else papers_fit
    ids = fitted.sample.ids
    sample = prepare_sample(fitted, given, settings, workers)
    patches = sample.patches

    held_out = cross_fit(sample, _planned_views(sample, given, settings), seed, mapper)
    small = sum(array.nbytes for array in held_out.measures.by_view) < REUSED_BYTES
    reused = small and not for_new_items and patches is None
    measures = replace(held_out.measures, by_view=list(held_out.measures.by_view) if reused else [])

    candidates = _candidates(held_out, papers_fit, kind_of, settings)
    fitter = EnsembleFitter(held_out, candidates, patches, mapper)
    selection = select_clean(fitter) if settings.clean else select_mixed(fitter)
    fit = selection.fit
    normal = selection.calibration.scores(fit.evidence) <= selection.calibration.default_threshold
    drift = _drift(fitter, fit.reference.members) if for_new_items else 0
    ensemble = Ensemble({name: build() for name, build in zip(held_out.views.views, fit.views, strict=True)})
    index = fitter.candidates.neighbour_index(fit.reference)
    if sample.normaliser is not None and sample.normaliser.alignment is not None:
        # Every aligned picture lacks some of its border, as the prototypes do, so there is nothing to fill in.
        index = replace(index, refills=0)
    del fitter, candidates  # it and the views' builders hold several arrays as large as the measures
    fit.views.clear()

    described = None
    if for_new_items:
        statistics = selection.calibration.statistic_scores(fit.evidence)
        summaries = None if patches is None else patches.summaries(fit.reference.patch_maps)
        description = describe(index, measures.places, measures.trust, statistics, summaries)
        described = selection.calibration.item_scores(statistics), description
    maps = None if patches is None else patches.as_scored()
    as_scored = _measure_as_scored(sample, replace(held_out, measures=measures), fit, ensemble, index, maps)
    rows = sample_size(fitted.sample.items.shape) if kind_of is None else len(ids)
    corrections = fit.evidence - as_scored
    in_sample = InSampleCorrection.of(held_out.sketcher, measures.sketches, fit.reference.slots, corrections, rows)

    detector = Detector(
        model=papers_fit.model,
        pictures=sample.pictures,
        normaliser=sample.normaliser,
        extractor=held_out.extractor,
        ensemble=ensemble,
        neighbour_index=index,
        calibration=selection.calibration,
        in_sample=in_sample,
        patches=None if patches is None else patches.model,
        copy_model=fitted.model if given.copied else None,
    )
    # What the normal items look like, for describing a fault or a change of conditions.
    if given.spectral:
        examples = examples_of(fitted, normal, seed, SPECTRUM_EXAMPLES)
        detector = replace(detector, spectra=NormalSpectra.of(given.spectral, examples.values))
    elif not given.from_tables:
        examples = examples_of(papers_fit, papers_fit.sample_inliers, seed) if given.copied else sample.examples
        detector = replace(detector, image_statistics=statistics_of_pictures(examples.values, given.channels))

    return DetectorFit(
        detector,
        sampled=ids,
        evidence=fit.evidence,
        normal=ids[normal],
        notable=ids[selection.notable],
        drift=drift,
        varied=sample.pictures and _is_varied(held_out.extractor.model),
        patches={} if maps is None else dict(zip(ids.tolist(), maps, strict=True)),
        scores=_normal_scores(detector, measures, mapper) if reused else {},
        held_out=described,
    )


def _fit_to_copies(papers_fit: Fitted, given: InputSpec, seed: int, mapper: Mapper) -> Fitted:
    """A rough matrix-t of the sample's detection copies."""
    items = Batches.of(papers_fit.sample.items, papers_fit.sample.ids)
    copies = items.mapped(lambda batch: Batch(batch.block.as_compared()))
    rows, cols = given.ignored.shape
    return fit_items(replace(copies, shape=(rows, cols * given.channels)), replace(ROUGH, seed=seed), mapper=mapper)


def _planned_views(sample: PreparedSample, given: InputSpec, settings: FitSettings) -> Ensemble:
    shape = sample.batches.shape
    spectra = len(given.spectral)
    stored_rows = max(given.input_shape) if spectra else given.input_shape[0]
    averaged = shape[0] < stored_rows
    spec = ViewSpec(
        shape, sample.pictures, sample.normaliser, settings.pretrained, given.from_tables, averaged, spectra
    )
    return Ensemble.plan(spec)


def _candidates(held_out: HeldOut, papers_fit: Fitted, kind_of: Ints | None, settings: FitSettings) -> Candidates:
    """The sample's inliers, with the distances among them."""
    measures = held_out.measures
    if kind_of is None:
        kinds = [np.ones(len(measures.ids), bool)]
        slots = PROTOTYPES  # a model of one kind always has the same size, however many items were fitted
    else:
        labels = kind_of[measures.ids]
        kinds = [labels == label for label in np.unique(labels)]
        slots = min(PROTOTYPES, len(labels))
    gross = np.isin(measures.ids, papers_fit.sample.ids[gross_by_weight(papers_fit)])
    inliers = find_inliers(measures, held_out.extractor.model, kinds, gross, clean=settings.clean)
    return Candidates(
        measures.places, measures.trust, inliers, kinds, slots=slots, seed=settings.seed, clean=settings.clean
    )


def _drift(fitter: EnsembleFitter, members: Bools) -> float:
    """The share of the last fifth of the members that a model of the earlier ones flags.

    Held-out items lie among their neighbours in time, and new ones do not. So only this shows a drift.
    """
    count = int(members.sum()) // FOLDS
    if count < 2 * MIN_ITEMS or len(fitter.candidates.kinds) > 1:
        return 0
    last = np.flatnonzero(members)[-count:]
    earlier = members.copy()
    earlier[last] = False
    return float(np.mean(fitter.quick_scores(earlier)[last] > DEFAULT_THRESHOLD))


def _measure_as_scored(
    sample: PreparedSample,
    held_out: HeldOut,
    fit: ReferenceFit,
    ensemble: Ensemble,
    index: NeighbourIndex,
    maps: Floats | None,
) -> Floats:
    """Each item's evidence as scoring will find it, when it is not held out. `held_out.measures` is updated to match.

    Only the items that the extractor was fitted to are measured again, unless there are `maps` from the network. Those
    change for every item.
    """
    changed = ~unseen_by_extractor(sample.folds) | (maps is not None)
    batches = sample.batches if maps is None else sample.batches.with_patches(maps)

    def measure_chunk(chunk: Batch) -> tuple[Ints, Measures, Floats]:
        at = batches.positions(chunk)
        found = ensemble.measure(Features(held_out.extractor, chunk), held_out.sketcher)
        neighbours = index.find(found.places, found.trust, fit.reference.slots[at], closeness=np.ones(len(at)))
        return at, found, ensemble.evidence(ensemble.compare(found, neighbours))

    def measure_batch(batch: Batch) -> list[tuple[Ints, Measures, Floats]]:
        wanted = changed[batches.positions(batch)]
        return [measure_chunk(chunk) for chunk in batch[wanted].chunks(CACHE_CELLS)]

    evidence = fit.in_sample
    for at, found, its_evidence in chain.from_iterable(batches.each(measure_batch)):
        evidence[at] = its_evidence
        for whole, part in zip(held_out.measures.arrays, found.arrays, strict=False):  # the views' may not be kept
            whole[at] = part
    return evidence


def _is_varied(model: MatrixT) -> bool:
    return bool(np.square(model.cell_scale).mean() > VARIED * model.mean.var())


def _normal_scores(detector: Detector, measures: Measures, mapper: Mapper) -> dict[int, float]:
    """The scores of the items that are not flagged, by id, so that scoring need not measure them again."""

    def scores_of(some: slice) -> Floats:
        own = measures[some]
        # No normal item is so wild that its δ would add to its score.
        return detector.comparison(own, np.zeros(len(own.ids)), detector.in_sample.match(own.sketches)).scores

    scores = np.concatenate(list(mapper(scores_of, slices(len(measures.ids), COMPARED_AT_ONCE))))
    normal = scores <= detector.calibration.default_threshold
    return dict(zip(measures.ids[normal].tolist(), scores[normal].tolist(), strict=True))
