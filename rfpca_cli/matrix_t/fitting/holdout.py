"""Models that have not seen an item, for judging the very items that were fitted.

A fitted item looks more typical than a new one would. Taking a fold's moments out of the total and stepping once from
there removes its influence, to first order, for the price of one pass.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from operator import add

import numpy as np

from rfpca_cli.arrays import Floats, Ints
from rfpca_cli.matrix_t.distribution import MatrixT
from rfpca_cli.matrix_t.fitting.moments import Moments, block_moments
from rfpca_cli.matrix_t.fitting.update import Rules, joint_step
from rfpca_cli.matrix_t.items import Block, Items, Mapper
from rfpca_cli.matrix_t.whitening import Whitener

FOLDS = 5
NO_FOLD = FOLDS


@dataclass(frozen=True)
class Folds:
    """The fold of each item, as in k-fold cross-validation."""

    ids: Ints  # ascending
    fold: Ints

    @classmethod
    def deal(cls, ids: Ints, fitted: Ints, seed: int) -> "Folds":
        """Deal `ids` out at random, with the `fitted` ones spread evenly."""
        order = np.random.default_rng(seed).permutation(len(ids))
        unfitted = ~np.isin(ids, fitted)
        fitted_first = order[np.argsort(unfitted[order], kind="stable")]
        return cls(ids, np.argsort(fitted_first) % FOLDS)

    def of(self, block: Block) -> Ints:
        return self.fold[np.searchsorted(self.ids, block.ids)]


@dataclass(frozen=True)
class FoldMoments:
    parts: tuple[Moments, ...]

    def __add__(self, other: "FoldMoments") -> "FoldMoments":
        return FoldMoments(tuple(map(add, self.parts, other.parts)))

    @cached_property
    def total(self) -> Moments:
        return reduce(add, self.parts)


def fold_moments(fitted: Items, folds: Folds, model: MatrixT, rules: Rules) -> FoldMoments:
    return fitted.total(partial(_block_fold_moments, Whitener(model, fitting=True), rules.weight_cap, folds))


def _block_fold_moments(whitener: Whitener, weight_cap: float, folds: Folds, block: Block) -> FoldMoments:
    fold = folds.of(block)
    return FoldMoments(tuple(block_moments(whitener, weight_cap, block.where(fold == k)) for k in range(FOLDS)))


def fold_models(
    model: MatrixT, total: Moments, by_fold: FoldMoments, rules: Rules, mapper: Mapper = map
) -> list[MatrixT]:
    """For each fold, the model that `total` gives without that fold's items."""
    rules = replace(rules, expanded=True, estimate_df=False)
    return list(mapper(lambda part: joint_step(model, total - part, rules), by_fold.parts))


def held_out_step(
    items: Items, folds: Folds, model: MatrixT, by_fold: FoldMoments, rules: Rules, mapper: Mapper
) -> tuple[MatrixT, Floats]:
    """The model that all the folds give, and each item's log δ, in order, under the model of the other folds."""
    rules = replace(rules, expanded=True, estimate_df=False)
    total = by_fold.total

    def without(part: Moments) -> Whitener:
        return Whitener(joint_step(model, total - part, rules), triangular=True, rough=True)

    # The step with no fold left out shares the threads, which five steps alone would not fill evenly.
    nothing = total - total
    *whiteners, whole = mapper(without, [*by_fold.parts, nothing])
    return whole.model, np.concatenate(list(items.map(partial(_block_log_distances, whiteners, folds))))


def _block_log_distances(whiteners: list[Whitener], folds: Folds, block: Block) -> Floats:
    fold = folds.of(block)
    logs = np.empty(len(block))
    for at, whitener in enumerate(whiteners):
        logs[fold == at] = whitener.log_distances(block.where(fold == at))
    return logs
