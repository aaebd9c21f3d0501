"""Getting evidence for every item of the sample from a feature extractor and views that were fitted without it.

The extractor's model is fitted five times, each time without one fold. The detector keeps the first of the five, and no
model of all the items. So a new item is measured just as a held-out one was, by a model of the same size.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np

from rfpca_cli.arrays import Bools, Floats
from rfpca_cli.detection.calibration import Calibration
from rfpca_cli.detection.features.extractor import Batch, FeatureExtractor, Features
from rfpca_cli.detection.in_sample import Sketcher
from rfpca_cli.detection.patches.fitting import PatchLearner
from rfpca_cli.detection.reference import Candidates, ReferenceSet
from rfpca_cli.detection.training.sample import PreparedSample, extractor_rules
from rfpca_cli.detection.views.ensemble import Ensemble, Measures
from rfpca_cli.detection.views.protocol import View, ViewSample
from rfpca_cli.matrix_t.fitting.holdout import NO_FOLD, fold_models, fold_moments
from rfpca_cli.matrix_t.items import Mapper, Without


@dataclass(frozen=True)
class HeldOut:
    """The sample's held-out measures, and what took them."""

    views: Ensemble  # planned, and not yet fitted
    extractor: FeatureExtractor  # the one that the detector keeps
    sketcher: Sketcher
    measures: Measures
    augmentation_changes: list[Floats]  # for each view, how its measures change under the augmentations


def cross_fit(sample: PreparedSample, views: Ensemble, seed: int, mapper: Mapper) -> HeldOut:
    """Measure each item by the extractor whose model left out the item's fold."""
    folds, start = sample.folds, sample.start
    rules = extractor_rules(sample.floor)
    in_folds = Without(sample.batches, folds.ids[folds.fold == NO_FOLD])
    moments = fold_moments(in_folds, folds, start, rules)
    first, *others = fold_models(start, moments.total, moments, rules, mapper)
    extractor = FeatureExtractor.of(first, sample.floor, sample.augmented[0]).filling_by(start)
    # The last one is for the items of no fold.
    by_fold = [extractor, *mapper(partial(extractor.for_fold, filled_by=start), others), extractor]
    sketcher = Sketcher.of(sample.batches.shape, seed)

    def measure(batch: Batch) -> list[Measures]:
        fold_of = folds.of(batch.block)
        parts: list[Measures] = []
        for fold in np.unique(fold_of):
            parts += views.measure_all(by_fold[fold], batch[fold_of == fold], sketcher)
        return parts

    before, after = (views.measure(Features(extractor, batch), sketcher).by_view for batch in sample.augmented)
    changes: list[Floats] = [changed - unchanged for unchanged, changed in zip(before, after, strict=True)]
    measures = Measures.gathered(chain.from_iterable(sample.batches.each(measure)), folds.ids)
    return HeldOut(views, extractor, sketcher, measures, changes)


@dataclass(frozen=True)
class ReferenceFit:
    """What the views learn from one choice of members, and every item's evidence under it."""

    reference: ReferenceSet
    views: list[Callable[[], View]]  # each builds its fitted view, which only the last choice needs
    evidence: Floats  # held out, (items, statistics)
    in_sample: Floats  # the evidence as scoring will find it, if the item's measures stay as they were


class EnsembleFitter:
    """Fits the views to any choice of members.

    Making one empties `held_out.measures.by_view`, so that each array is freed once its view has rearranged it.
    """

    def __init__(self, held_out: HeldOut, candidates: Candidates, patches: PatchLearner | None, mapper: Mapper) -> None:
        self.candidates = candidates
        self.statistics = held_out.views.statistics
        self._views = held_out.views
        self._patches = patches
        self._fitters = held_out.views.fitters(
            ViewSample(held_out.measures.by_view.pop(0), changes, candidates.inliers, mapper)
            for changes in held_out.augmentation_changes
        )

    def fit(self, members: Bools) -> ReferenceFit:
        reference = self.candidates.reference(members)
        if self._patches is not None:
            reference = replace(reference, patch_maps=self._patches.learn(members))
        fits = [fitter(reference) for fitter in self._fitters]
        held_out = self._views.evidence([each.departures for each in fits])
        in_sample = self._views.evidence([each.as_scored for each in fits])
        return ReferenceFit(reference, [each.view for each in fits], held_out, in_sample)

    def quick_scores(self, members: Bools) -> Floats:
        """Every item's score by the main statistic alone, which is the first of the last view."""
        *_, view = self._views.views.values()
        fit = self._fitters[-1](self.candidates.reference(members))
        evidence = view.evidence(fit.departures)[:, :1]
        calibration = Calibration.fit(evidence[members], view.statistics[:1])
        return calibration.statistic_scores(evidence)[:, 0]
