"""Building a detector from a fit: prepare the sample, measure it held out, choose its normal items, and calibrate."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from rfpca_cli.arrays import Bools, Floats, Ints
from rfpca_cli.detection.calibration import Calibration
from rfpca_cli.detection.detector import Detector
from rfpca_cli.detection.explain.changes import statistics_of_pictures
from rfpca_cli.detection.explain.intervals import NormalSpectra
from rfpca_cli.detection.features.extractor import Batch, Features
from rfpca_cli.detection.in_sample import InSampleCorrection, Sketcher
from rfpca_cli.detection.reference import PROTOTYPES, Candidates, NeighbourIndex, slots_of
from rfpca_cli.detection.results import InputSpec
from rfpca_cli.detection.training.batches import DetectionCopies
from rfpca_cli.detection.training.cross_fit import HeldOut, cross_fit, untouched
from rfpca_cli.detection.training.sample import EXAMPLES, PreparedSample, Workers, examples_of, prepare_sample
from rfpca_cli.detection.training.selection import ReferenceFit, find_inliers, select_clean, select_mixed
from rfpca_cli.detection.views.ensemble import Ensemble, Measures
from rfpca_cli.detection.views.protocol import ViewSample, ViewSpec
from rfpca_cli.matrix_t.fitting.holdout import FOLDS
from rfpca_cli.matrix_t.fitting.pipeline import Fitted, fit_items, sample_size
from rfpca_cli.matrix_t.items import CACHE_CELLS, Mapper, slices
from rfpca_cli.options import DEFAULT_THRESHOLD, MIN_ITEMS, FitSettings

# MERGED screening.training.view_fitting
# Fitting the views to a choice of members.


class EnsembleFitter:
    """Making one empties `held_out.measures.by_view`, so that each array is freed once its view has its own copy."""

    def __init__(
        self,
        ensemble: Ensemble,
        held_out: HeldOut,
        candidates: Candidates,
        patch_maps: Callable[[Bools], Floats] | None,
        mapper: Mapper,
    ) -> None:
        self.candidates, self.statistics = candidates, ensemble.statistics
        self._ensemble, self._patch_maps, by_view = ensemble, patch_maps, held_out.measures.by_view
        self._fitters = ensemble.fitters(
            ViewSample(by_view.pop(0), changes, candidates.inliers, mapper) for changes in held_out.rounding
        )

    def fit(self, members: Bools) -> ReferenceFit:
        reference = self.candidates.reference(members)
        if self._patch_maps is not None:
            reference = replace(reference, patch_maps=self._patch_maps(members))
        fits = [fitter(reference) for fitter in self._fitters]
        held_out = self._ensemble.evidence([each.departures for each in fits])
        in_sample = self._ensemble.evidence([each.as_scored for each in fits])
        return ReferenceFit(reference, [each.view for each in fits], held_out, in_sample)

    def quick_scores(self, members: Bools) -> Floats:
        """The main statistic is the first of the last view."""
        view = [*self._ensemble.views.values()][-1]
        evidence = view.evidence(self._fitters[-1](self.candidates.reference(members)).departures)[:, :1]
        return Calibration.fit(evidence[members], view.statistics[:1]).statistic_scores(evidence)[:, 0]

    def drift(self, members: Bools) -> float:
        """The share of the last fifth of the members that a model of the earlier ones flags.

        Held-out items lie among their neighbours in time, and new ones do not. So only this shows a drift.
        """
        count = int(members.sum()) // FOLDS
        if count < 2 * MIN_ITEMS:
            return 0
        last = members & (members[::-1].cumsum()[::-1] <= count)
        return float(np.mean(self.quick_scores(members & ~last)[last] > DEFAULT_THRESHOLD))


# MERGED screening.training.pipeline

# Pictures are varied if their variance about the mean picture is this share of that picture's own. On the photographs
# of `pretrained photos`, those are the sets whose AUROC the network raises most.
VARIED = 0.15
REUSED_BYTES, COMPARED_AT_ONCE = 24 << 20, 64
SPECTRUM_EXAMPLES = range(12, 257)
# The matrix-t of the copies, or of one kind, only fills gaps, finds gross outliers and starts the folds' models. So a
# rough one serves.
ROUGH = FitSettings(tol=1e-3, max_iter=8)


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


def train_detector(
    papers_fit: Fitted,
    given: InputSpec,
    settings: FitSettings,
    workers: Workers,
    *,
    for_new_items: bool = False,
    kind_of: Ints | None = None,
) -> DetectorFit:
    """`for_new_items` adds the check for drift. `kind_of` has each item's kind, by id, if the model has several."""
    fitted, seed, mapper = papers_fit, settings.seed, workers.mapper
    if given.copied:
        rows, cols = given.ignored.shape
        copies = DetectionCopies(fitted.sample.items, fitted.sample.ids, (rows, cols * given.channels))
        fitted = fit_items(copies, replace(ROUGH, seed=seed), mapper=mapper)
    sample = prepare_sample(fitted, given, settings, workers)
    batches, normaliser, patches = sample.batches, sample.normaliser, sample.patches

    sketcher, planned = Sketcher.of(batches.shape, seed), _planned_views(sample, given, settings)
    held_out = cross_fit(batches, sample.folds, sample.start, sample.floor, sample.augmented, planned, sketcher, mapper)
    extractor, measures = held_out.extractor, held_out.measures
    labels = np.zeros(len(sample.ids), int) if kind_of is None else kind_of[sample.ids]
    kinds = [labels == label for label in np.unique(labels)]
    inliers = find_inliers(measures, extractor.model, kinds, clean=settings.clean)
    # A model of one kind always has the same size, however many items were fitted.
    slot_count = PROTOTYPES if kind_of is None else min(PROTOTYPES, len(sample.ids))
    candidates = Candidates(measures.places, measures.trust, inliers, kinds, slot_count, seed, clean=settings.clean)
    # If these same items are to be scored next, their measures are kept, so that they need not be taken again.
    reused = not for_new_items and patches is None and sum(each.nbytes for each in measures.by_view) < REUSED_BYTES
    kept = replace(measures, by_view=measures.by_view[:] if reused else [])
    fitter = EnsembleFitter(planned, held_out, candidates, None if patches is None else patches.learn, mapper)
    selection = select_clean(fitter) if settings.clean else select_mixed(fitter)
    fit = selection.fit
    drift = fitter.drift(fit.reference.members) if for_new_items and len(kinds) == 1 else 0
    ensemble = Ensemble({name: view() for name, view in zip(planned.views, fit.views, strict=True)})
    neighbour_index = candidates.neighbour_index(fit.reference)
    if normaliser is not None and normaliser.alignment is not None:
        # Every aligned picture lacks some of its border, as the prototypes do, so there is nothing to fill in.
        neighbour_index = replace(neighbour_index, refills=0)
    del fitter, candidates  # these and the views' makers hold several copies of the measures
    fit.views.clear()

    maps = None if patches is None else patches.as_scored()
    slots = slots_of(fit.reference.prototypes, len(sample.ids))
    as_scored = _as_scored(
        sample, replace(held_out, measures=kept), maps, fit, ensemble, neighbour_index, slots, sketcher
    )
    length = sample_size(fitted.sample.items.shape) if kind_of is None else len(sample.ids)
    in_sample = InSampleCorrection.of(sketcher, kept.sketches, slots, fit.evidence - as_scored, length)

    image_statistics = spectra = None
    normal = selection.calibration.scores(fit.evidence) <= DEFAULT_THRESHOLD
    if given.spectral:
        spectra = NormalSpectra.of(given.spectral, examples_of(fitted, normal, seed, SPECTRUM_EXAMPLES).values)
    elif not given.from_tables:
        examples = (
            examples_of(papers_fit, papers_fit.sample_inliers, seed, EXAMPLES) if given.copied else sample.examples
        )
        image_statistics = statistics_of_pictures(examples.values, given.channels)
    detector = Detector(
        papers_fit.model,
        sample.pictures,
        normaliser,
        extractor,
        ensemble,
        neighbour_index,
        selection.calibration,
        in_sample,
        None if patches is None else patches.model,
        image_statistics,
        copy_model=fitted.model if given.copied else None,
        spectra=spectra,
    )
    varied = sample.pictures and np.square(extractor.model.cell_scale).mean() > VARIED * extractor.model.mean.var()
    by_id = {} if maps is None else dict(zip(sample.ids.tolist(), maps, strict=True))
    scores = _normal_scores(detector, kept, mapper) if reused else {}
    return DetectorFit(
        detector,
        sample.ids,
        fit.evidence,
        sample.ids[normal],
        sample.ids[selection.notable],
        drift,
        varied,
        by_id,
        scores,
    )


def _normal_scores(detector: Detector, measures: Measures, mapper: Mapper) -> dict[int, float]:
    def scores_of(some: slice) -> Floats:
        own = measures[some]
        # No normal item is so wild that its δ would add to its score.
        return detector.comparison(own, np.zeros(len(own.ids)), detector.in_sample.match(own.sketches)).scores

    scores = np.concatenate(list(mapper(scores_of, slices(len(measures.ids), COMPARED_AT_ONCE))))
    normal = scores <= DEFAULT_THRESHOLD
    return dict(zip(measures.ids[normal].tolist(), scores[normal].tolist(), strict=True))


def _planned_views(sample: PreparedSample, given: InputSpec, settings: FitSettings) -> Ensemble:
    shape, spectra = sample.batches.shape, len(given.spectral)
    averaged = shape[0] < (max(given.input_shape) if spectra else given.input_shape[0])
    return Ensemble.plan(
        ViewSpec(shape, sample.pictures, sample.normaliser, settings.pretrained, given.from_tables, averaged, spectra)
    )


def _as_scored(
    sample: PreparedSample,
    held_out: HeldOut,
    maps: Floats | None,
    fit: ReferenceFit,
    ensemble: Ensemble,
    neighbour_index: NeighbourIndex,
    slots: Ints,
    sketcher: Sketcher,
) -> Floats:
    """Each item's evidence as scoring will find it, when it is no longer held out. Its measures are updated too."""
    # That changes the network's maps of every item. The other measures change only for the items that the extractor
    # was fitted to, so only those are measured again.
    changed = ~untouched(sample.folds) | (maps is not None)
    batches = sample.batches if maps is None else sample.batches.with_patches(sample.ids, maps)

    def of_chunk(batch: Batch) -> tuple[Ints, Measures, Floats]:
        found = ensemble.measure(Features(held_out.extractor, batch), sketcher)
        at = np.searchsorted(sample.ids, found.ids)
        neighbours = neighbour_index.find(found.places, found.trust, slots[at], np.ones(len(at)))
        return at, found, ensemble.evidence(ensemble.compare(found, neighbours))

    def of_part(batch: Batch) -> list[tuple[Ints, Measures, Floats]]:
        return list(map(of_chunk, batch[changed[np.searchsorted(sample.ids, batch.block.ids)]].chunks(CACHE_CELLS)))

    evidence = fit.in_sample
    for at, found, its_evidence in chain.from_iterable(batches.each(of_part)):
        evidence[at] = its_evidence
        for whole, part in zip(held_out.measures.arrays, found.arrays, strict=False):  # the views' may not be kept
            whole[at] = part
    return evidence
