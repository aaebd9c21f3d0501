"""Measuring every item of the sample by a feature extractor that was fitted without it.

The extractor's model is fitted five times, each time without one fold. The detector keeps the first of the five, and no
model of all the items. So a new item is measured just as a held-out one was, by a model of the same size.
"""

from dataclasses import dataclass
from functools import partial
from itertools import chain

import numpy as np

from rfpca_cli.arrays import Bools, Floats, Ints
from rfpca_cli.detection.features.extractor import Batch, FeatureExtractor, Features
from rfpca_cli.detection.in_sample import Sketcher
from rfpca_cli.detection.training.batches import Batches
from rfpca_cli.detection.views.ensemble import Ensemble, Measures
from rfpca_cli.matrix_t.distribution import MatrixT
from rfpca_cli.matrix_t.fitting.guard import rough_fit
from rfpca_cli.matrix_t.fitting.holdout import FOLDS, NO_FOLD, Folds, fold_models, fold_moments
from rfpca_cli.matrix_t.fitting.pipeline import EIGENVALUE_FLOOR
from rfpca_cli.matrix_t.fitting.start import robust_start
from rfpca_cli.matrix_t.fitting.update import Floor, LineScales, Rules
from rfpca_cli.matrix_t.items import Mapper, Without, only
from rfpca_cli.options import Shape

# The folds hold this many items, times the ratio of an item's sides, since each factor is estimated from the lines
# across it. More would cost time and find no more faults. The other items take no part in the model.
FOLD_ITEMS = 160
# The model of normalised pictures only has to whiten them, so it takes just this many steps on this many items first.
# Each step updates both factors. Updating one at a time, as the guard does, gives small references more false alarms.
WARM_STEPS, WARM_ITEMS = 3, 48
WEIGHT_CAP = 1.5  # as in the guard


@dataclass(frozen=True)
class HeldOut:
    extractor: FeatureExtractor  # the one that the detector keeps
    measures: Measures
    rounding: list[Floats]  # for each view, how its measures change under the augmentations


def deal_folds(ids: Ints, inliers: Bools, shape: Shape, seed: int) -> Folds:
    order = np.random.default_rng(seed).permutation(np.flatnonzero(inliers))[: FOLD_ITEMS * max(shape) // min(shape)]
    fold = np.full(len(ids), NO_FOLD)
    fold[order] = (np.arange(len(order)) + 1) % FOLDS  # no fold is smaller than the first
    return Folds(ids, fold)


def untouched(folds: Folds) -> Bools:
    """The items that the detector's own extractor is not fitted to."""
    return np.isin(folds.fold, (0, NO_FOLD))


def picture_start(batches: Batches, folds: Folds, seed: int) -> tuple[MatrixT, Floor]:
    """A rough model of the normalised pictures."""
    chosen = np.random.default_rng(seed).permutation(folds.ids[~untouched(folds)])[:WARM_ITEMS]
    few = only(batches, folds.ids, chosen)
    model = robust_start(few, chosen, None, seed)[0]
    # A picture's lines share one unit. Otherwise whitening would magnify the least change to a blank border.
    floor = Floor(EIGENVALUE_FLOOR, *(LineScales(np.ones(side), np.zeros(side, bool)) for side in batches.shape))
    return rough_fit(few, model, _rules(floor), WARM_STEPS), floor


def _rules(floor: Floor) -> Rules:
    return Rules(estimate_df=False, floor=floor, weight_cap=WEIGHT_CAP)


def cross_fit(
    batches: Batches,
    folds: Folds,
    start: MatrixT,
    floor: Floor,
    augmented: list[Batch],
    ensemble: Ensemble,
    sketcher: Sketcher,
    mapper: Mapper,
) -> HeldOut:
    """Each fold's model is one step from `start`. `augmented` has a few items as they are, and as changed."""
    rules = _rules(floor)
    moments = fold_moments(Without(batches, folds.ids[folds.fold == NO_FOLD]), folds, start, rules)
    first, *others = fold_models(start, moments.total, moments, rules, mapper)
    extractor = FeatureExtractor.of(first, floor, augmented[0]).filling_by(start)
    extractors = [extractor, *mapper(partial(extractor.for_fold, filled_by=start), others), extractor]

    def measure(batch: Batch) -> list[Measures]:
        fold = folds.of(batch.block)
        parts = ((extractors[at], batch[fold == at]) for at in np.unique(fold))
        return [each for part in parts for each in ensemble.measure_all(*part, sketcher)]

    before, after = (ensemble.measure(Features(extractor, each), sketcher).by_view for each in augmented)
    rounding: list[Floats] = [changed - unchanged for unchanged, changed in zip(before, after, strict=True)]
    return HeldOut(extractor, Measures.gathered(chain.from_iterable(batches.each(measure)), folds.ids), rounding)
