"""The fit's sample as the views get it, with a model for each fold that was fitted without that fold."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import chain
from operator import add
from typing import Any

import numpy as np

from rfpca_cli.model.distribution import MatrixT
from rfpca_cli.model.fitting import EIGENVALUE_FLOOR, Fitted
from rfpca_cli.model.floor import Floor, Lines
from rfpca_cli.model.holdout import NO_FOLD, Folds, fold_models, fold_moments
from rfpca_cli.model.items import PATCHES, Block, Floats, Ints, Items, Keeper, Mapper, Result, Total, Without
from rfpca_cli.model.moments import block_moments
from rfpca_cli.model.start import robust_start
from rfpca_cli.model.update import Rules, joint_step
from rfpca_cli.model.whitening import Whitener
from rfpca_cli.screening.features.batch import Batch

# The normalised pictures' model only has to whiten them, so it is not iterated to convergence. It takes this many steps
# on this many items, and then one on all. Checked by `quality photos`.
WARM_STEPS, WARM_ITEMS = 3, 48
WEIGHT_CAP = 1.5  # as in the guard
PART_CELLS = 240_000


@dataclass(frozen=True)
class Batches:
    """The sample, part by part. It is also the Items that a model is fitted on."""

    shape: tuple[int, int]
    count: int
    each: Callable[[Callable[[Batch], Any]], Iterator[Any]]

    @classmethod
    def as_prepared(cls, items: Items) -> "Batches":
        return cls(items.shape, items.count, lambda function: items.map(lambda block: function(Batch(block))))

    @classmethod
    def normalised(
        cls, items: Items, folds: Folds, normalise: Callable[[Block], Batch], keep: Keeper, mapper: Mapper
    ) -> "Batches":
        """Each part holds items of one fold, since work on a few items at a time is mostly overhead."""
        chunks = chain.from_iterable(items.map(lambda block: [normalise(chunk) for chunk in block.chunks()]))
        kept = [keep(batch := part, part.nbytes) for part in _by_fold(chunks, folds)]
        _, rows, cols = batch.block.values.shape
        return cls((rows, cols), items.count, lambda function: mapper(lambda fetch: function(fetch()), kept))

    def with_patches(self, ids: Ints, maps: Floats) -> "Batches":
        """`maps` has one for each of the ascending `ids`."""

        def patched(batch: Batch) -> Batch:
            return batch.with_extras({PATCHES: maps[np.searchsorted(ids, batch.block.ids)]})

        return replace(self, each=lambda function: self.each(lambda batch: function(patched(batch))))

    def map(self, function: Callable[[Block], Result]) -> Iterator[Result]:
        return self.each(lambda batch: function(batch.block))

    def total(self, function: Callable[[Block], Total]) -> Total:
        return reduce(add, self.map(function))


def _by_fold(chunks: Iterator[Batch], folds: Folds) -> Iterator[Batch]:
    waiting: dict[int, list[Batch]] = defaultdict(list)
    for chunk in chunks:
        of_item = folds.of(chunk.block)
        for fold in np.unique(of_item).tolist():
            waiting[fold].append(chunk[of_item == fold])
            if sum(part.block.values.size for part in waiting[fold]) >= PART_CELLS:
                yield Batch.joined(waiting.pop(fold))
    yield from map(Batch.joined, waiting.values())


@dataclass(frozen=True)
class Models:
    whole: MatrixT
    floor: Floor
    without_fold: list[MatrixT]


def papers_models(fitted: Fitted, folds: Folds, mapper: Mapper) -> Models:
    sample, model, rules = fitted.sample, fitted.fit.model, replace(fitted.rules, floor=fitted.floor)
    by_fold = fold_moments(Without(sample.items, fitted.excluded), folds, model, rules)
    return Models(model, fitted.floor, fold_models(model, fitted.fit.moments, by_fold, rules, mapper))


def normalised_models(batches: Batches, folds: Folds, seed: int, mapper: Mapper) -> Models:
    """Fitted to the items that are in a fold."""
    ids, inside = folds.ids, folds.fold != NO_FOLD
    fitted = Without(batches, ids[~inside])
    model = robust_start(fitted, ids[inside], None, seed)[0]
    # A picture's lines share one unit. Otherwise whitening would magnify the least change to a blank border.
    rows, cols = (Lines(np.ones(side), np.zeros(side, bool)) for side in batches.shape)
    rules = Rules(estimate_df=False, floor=(floor := Floor(EIGENVALUE_FLOOR, rows, cols)), weight_cap=WEIGHT_CAP)
    few = Without(batches, np.setdiff1d(ids, np.random.default_rng(seed).permutation(ids[inside])[:WARM_ITEMS]))
    for _ in range(WARM_STEPS):
        model = joint_step(model, few.total(partial(block_moments, Whitener(model, fitting=True), WEIGHT_CAP)), rules)
    by_fold = fold_moments(fitted, folds, model, rules)
    without_fold = fold_models(model, by_fold.total, by_fold, rules, mapper)
    return Models(joint_step(model, by_fold.total, rules), floor, without_fold)
