"""A fit of the matrix-t to the copies that detection sees, where those differ from the prepared items."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np

from rfpca_cli.arrays import Ints
from rfpca_cli.model.fitting.pipeline import Fitted, fit_items
from rfpca_cli.model.items import Block, Items, Mapper, Result, Total, Without
from rfpca_cli.settings import FitSettings, Shape

# This model only fills gaps, finds gross outliers and starts the folds' models, so a rough one serves.
ROUGH = FitSettings(tol=1e-3, max_iter=8)


def fit_copies(fitted: Fitted, shape: Shape, seed: int, mapper: Mapper) -> Fitted:
    return fit_items(_Copies(fitted.sample.items, fitted.sample.ids, shape), replace(ROUGH, seed=seed), mapper=mapper)


@dataclass(frozen=True)
class _Copies:
    items: Items
    ids: Ints
    shape: Shape

    @property
    def count(self) -> int:
        return len(self.ids)

    def map(self, function: Callable[[Block], Result]) -> Iterator[Result]:
        return self.items.map(lambda block: function(block.as_compared()))

    def total(self, function: Callable[[Block], Total]) -> Total:
        return reduce(add, self.map(function))

    def sample(self, size: int, seed: int) -> Items:
        return Without(self, np.random.default_rng(seed).permutation(self.ids)[size:])
