"""Models that have not seen an item, for judging the very items that were fitted.

A fitted item looks more typical than a new one would. Taking a fold's moments out of the total and stepping once from
there removes its influence, to first order, for the price of one pass.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add

import numpy as np

from rfpca_cli.model.distribution import MatrixT
from rfpca_cli.model.items import MEASURE_CELLS, Block, Bools, Floats, Ints, Items
from rfpca_cli.model.moments import Moments, block_moments
from rfpca_cli.model.update import Rules, joint_step
from rfpca_cli.model.whitening import Whitened, Whitener

FOLDS = 5
NO_FOLD = FOLDS

Measure = Callable[[Whitened], Floats]


@dataclass(frozen=True)
class Folds:
    ids: Ints  # ascending
    fold: Ints

    @classmethod
    def deal(cls, ids: Ints, fitted: Ints, seed: int) -> "Folds":
        """Deal `ids` out at random, with the `fitted` ones spread evenly."""
        order = np.random.default_rng(seed).permutation(len(ids))
        order = order[np.argsort(~np.isin(ids, fitted)[order], kind="stable")]
        return cls(ids, np.argsort(order) % FOLDS)

    def only(self, fitted: Bools) -> "Folds":
        """With the other items in no fold: the model has not seen them as it is."""
        return Folds(self.ids, np.where(fitted, self.fold, NO_FOLD))

    def of(self, block: Block) -> Ints:
        return self.fold[np.searchsorted(self.ids, block.ids)]


@dataclass(frozen=True)
class FoldMoments:
    parts: tuple[Moments, ...]

    def __add__(self, other: "FoldMoments") -> "FoldMoments":
        return FoldMoments(tuple(map(add, self.parts, other.parts)))

    @property
    def total(self) -> Moments:
        return reduce(add, self.parts)


def fold_moments(fitted: Items, folds: Folds, model: MatrixT, rules: Rules) -> FoldMoments:
    return fitted.total(partial(_block_fold_moments, Whitener(model, fitting=True), rules.weight_cap, folds))


def _block_fold_moments(whitener: Whitener, weight_cap: float, folds: Folds, block: Block) -> FoldMoments:
    fold = folds.of(block)
    return FoldMoments(tuple(block_moments(whitener, weight_cap, block.where(fold == k)) for k in range(FOLDS)))


def held_out(
    items: Items,
    folds: Folds,
    model: MatrixT,
    total: Moments,
    by_fold: FoldMoments,
    rules: Rules,
    measure_under: Callable[[MatrixT], Measure],
) -> Floats:
    """A measure of each item, in order, under the model that `total` gives without that item's fold."""
    rules = replace(rules, expanded=True, estimate_df=False)
    models = [joint_step(model, total - part, rules) for part in by_fold.parts]
    if NO_FOLD in folds.fold:
        models.append(model)
    # Gaps are filled under the one model, since each further one would cost an inversion.
    judges = [(Whitener(each, filled_by=model), measure_under(each)) for each in models]
    results = items.map(partial(_measure_block, judges, folds))
    return np.concatenate([result for result in results if len(result)])


def _measure_block(judges: list[tuple[Whitener, Measure]], folds: Folds, block: Block) -> Floats:
    fold = folds.of(block)
    results = [
        measure(whitener(chunk))
        for k, (whitener, measure) in enumerate(judges)
        for chunk in block.where(fold == k).chunks(MEASURE_CELLS)
    ]
    return np.concatenate(results)[np.argsort(np.argsort(fold, kind="stable"))] if results else np.empty(0)
