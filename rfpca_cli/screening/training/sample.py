"""The fit's sample as the views get it: steadied if it is pictures, with a model for each fold that has not seen it."""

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
from rfpca_cli.screening.features.batch import Subject

# The steadied pictures' model only has to whiten them, so it is not iterated to convergence. It takes this many steps
# on this many items, and then one on all. Checked by `quality photos`.
WARM_STEPS, WARM_ITEMS = 3, 48
WEIGHT_CAP = 1.5  # as in the guard
PART_CELLS = 240_000


@dataclass(frozen=True)
class Subjects:
    """The sample, part by part. It is also the Items that a model is fitted on."""

    shape: tuple[int, int]
    count: int
    each: Callable[[Callable[[Subject], Any]], Iterator[Any]]

    @classmethod
    def as_prepared(cls, items: Items) -> "Subjects":
        return cls(items.shape, items.count, lambda function: items.map(lambda block: function(Subject(block))))

    @classmethod
    def steadied(
        cls, items: Items, folds: Folds, steady: Callable[[Block], Subject], keep: Keeper, mapper: Mapper
    ) -> "Subjects":
        """Each part holds items of one fold, since work on a few items at a time is mostly overhead."""
        chunks = chain.from_iterable(items.map(lambda block: [steady(chunk) for chunk in block.chunks()]))
        kept = [keep(subject := part, part.nbytes) for part in _by_fold(chunks, folds)]
        _, rows, cols = subject.block.values.shape
        return cls((rows, cols), items.count, lambda function: mapper(lambda fetch: function(fetch()), kept))

    def with_patches(self, ids: Ints, maps: Floats) -> "Subjects":
        """`maps` has one for each of the ascending `ids`."""

        def patched(subject: Subject) -> Subject:
            return subject.with_extras({PATCHES: maps[np.searchsorted(ids, subject.block.ids)]})

        return replace(self, each=lambda function: self.each(lambda subject: function(patched(subject))))

    def map(self, function: Callable[[Block], Result]) -> Iterator[Result]:
        return self.each(lambda subject: function(subject.block))

    def total(self, function: Callable[[Block], Total]) -> Total:
        return reduce(add, self.map(function))


def _by_fold(chunks: Iterator[Subject], folds: Folds) -> Iterator[Subject]:
    waiting: dict[int, list[Subject]] = defaultdict(list)
    for chunk in chunks:
        of_item = folds.of(chunk.block)
        for fold in np.unique(of_item).tolist():
            waiting[fold].append(chunk[of_item == fold])
            if sum(part.block.values.size for part in waiting[fold]) >= PART_CELLS:
                yield Subject.joined(waiting.pop(fold))
    yield from map(Subject.joined, waiting.values())


@dataclass(frozen=True)
class Models:
    whole: MatrixT
    floor: Floor
    without_fold: list[MatrixT]


def papers_models(fitted: Fitted, folds: Folds, mapper: Mapper) -> Models:
    sample, model, rules = fitted.sample, fitted.fit.model, replace(fitted.rules, floor=fitted.floor)
    by_fold = fold_moments(Without(sample.items, fitted.excluded), folds, model, rules)
    return Models(model, fitted.floor, fold_models(model, fitted.fit.moments, by_fold, rules, mapper))


def steadied_models(subjects: Subjects, folds: Folds, seed: int, mapper: Mapper) -> Models:
    """Fitted to the items that are in a fold."""
    ids, inside = folds.ids, folds.fold != NO_FOLD
    fitted = Without(subjects, ids[~inside])
    model = robust_start(fitted, ids[inside], None, seed)[0]
    # A picture's lines share one unit. Otherwise whitening would magnify the least change to a blank border.
    rows, cols = (Lines(np.ones(side), np.zeros(side, bool)) for side in subjects.shape)
    rules = Rules(estimate_df=False, floor=(floor := Floor(EIGENVALUE_FLOOR, rows, cols)), weight_cap=WEIGHT_CAP)
    few = Without(subjects, np.setdiff1d(ids, np.random.default_rng(seed).permutation(ids[inside])[:WARM_ITEMS]))
    for _ in range(WARM_STEPS):
        model = joint_step(model, few.total(partial(block_moments, Whitener(model, fitting=True), WEIGHT_CAP)), rules)
    by_fold = fold_moments(fitted, folds, model, rules)
    without_fold = fold_models(model, by_fold.total, by_fold, rules, mapper)
    return Models(joint_step(model, by_fold.total, rules), floor, without_fold)
