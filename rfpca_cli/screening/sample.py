"""The fit's sample as the views get it: steadied if it is pictures, with a model for each fold that has not seen it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add
from typing import Any, Protocol

import numpy as np

from rfpca_cli.model.distribution import MatrixT
from rfpca_cli.model.fitting import EIGENVALUE_FLOOR, Fitted
from rfpca_cli.model.floor import Floor, Lines
from rfpca_cli.model.holdout import Folds, fold_models, fold_moments
from rfpca_cli.model.items import Block, Bools, Ints, Items, Mapper, Result, Total, Without
from rfpca_cli.model.moments import block_moments
from rfpca_cli.model.start import robust_start
from rfpca_cli.model.update import Rules, joint_step
from rfpca_cli.model.whitening import Whitener
from rfpca_cli.screening.sight import Subject
from rfpca_cli.screening.steadying.steadier import Steadier

# The steadied pictures' model only has to whiten them, so it is not iterated to convergence. It takes this many steps
# on this many items, and then one on all. Checked by `quality photos`.
WARM_STEPS, WARM_ITEMS = 3, 48
WEIGHT_CAP = 1.5


class Keeper(Protocol):
    def __call__(self, value: Any, nbytes: int) -> Callable[[], Any]:
        """Holds a value within the memory budget, and returns the function that fetches it."""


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
    def steadied(cls, items: Items, steadier: Steadier, whitener: Whitener, keep: Keeper, mapper: Mapper) -> "Subjects":
        def steady(block: Block) -> list[Subject]:
            return [
                Subject.of(chunk.ids, steadier(chunk, whitener(chunk) if chunk.gaps else None))
                for chunk in block.chunks()
            ]

        kept = [keep(subject := Subject.joined(chunks), subject.nbytes) for chunks in items.map(steady) if chunks]
        _, rows, cols = subject.block.values.shape
        return cls((rows, cols), items.count, lambda function: mapper(lambda fetch: function(fetch()), kept))

    def map(self, function: Callable[[Block], Result]) -> Iterator[Result]:
        return self.each(lambda subject: function(subject.block))

    def total(self, function: Callable[[Block], Total]) -> Total:
        return reduce(add, self.map(function))


@dataclass(frozen=True)
class Models:
    whole: MatrixT
    floor: Floor
    folds: Folds
    without_fold: list[MatrixT]


def papers_models(fitted: Fitted, seed: int, mapper: Mapper) -> Models:
    sample, model, rules = fitted.sample, fitted.fit.model, replace(fitted.rules, floor=fitted.floor)
    folds = Folds.deal(sample.ids, sample.ids[fitted.sample_inside], seed).only(fitted.sample_inside)
    by_fold = fold_moments(Without(sample.items, fitted.excluded), folds, model, rules)
    return Models(model, fitted.floor, folds, fold_models(model, fitted.fit.moments, by_fold, rules, mapper))


def steadied_models(subjects: Subjects, ids: Ints, inside: Bools, seed: int, mapper: Mapper) -> Models:
    """Fitted to the items that are `inside`."""
    fitted = Without(subjects, ids[~inside])
    model = robust_start(fitted, ids[inside], None, seed)[0]
    # A picture's lines share one unit. Otherwise whitening would magnify the least change to a blank border.
    rows, cols = (Lines(np.ones(side), np.zeros(side, bool)) for side in subjects.shape)
    rules = Rules(estimate_df=False, floor=(floor := Floor(EIGENVALUE_FLOOR, rows, cols)), weight_cap=WEIGHT_CAP)
    few = Without(subjects, np.setdiff1d(ids, np.random.default_rng(seed).permutation(ids[inside])[:WARM_ITEMS]))
    for _ in range(WARM_STEPS):
        model = joint_step(model, few.total(partial(block_moments, Whitener(model, fitting=True), WEIGHT_CAP)), rules)
    folds = Folds.deal(ids, ids[inside], seed).only(inside)
    by_fold = fold_moments(fitted, folds, model, rules)
    without_fold = fold_models(model, by_fold.total, by_fold, rules, mapper)
    return Models(joint_step(model, by_fold.total, rules), floor, folds, without_fold)
