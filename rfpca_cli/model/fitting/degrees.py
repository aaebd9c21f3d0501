"""Estimating the degrees of freedom from a bounded summary of the items' distances."""

import math
from dataclasses import dataclass

import numpy as np

from rfpca_cli.arrays import Floats, Ints

DF_RANGE = (2.01, 1000.0)
EXACT_UP_TO = 8192
BINS_PER_LOG = 512  # fine enough to move df by under 1e-4


@dataclass(frozen=True)
class Tally:
    """`counts` items lie at each of `distances`, with `cells` observed. A long tally merges its close entries."""

    distances: Floats
    cells: Ints
    counts: Floats

    def __add__(self, other: "Tally") -> "Tally":
        joined = Tally(
            np.concatenate([self.distances, other.distances]),
            np.concatenate([self.cells, other.cells]),
            np.concatenate([self.counts, other.counts]),
        )
        return joined if len(joined.counts) <= EXACT_UP_TO else joined._binned()

    def _binned(self) -> "Tally":
        bins = np.rint(np.log1p(self.distances) * BINS_PER_LOG).astype(np.int64)
        _, first, group = np.unique(bins << 32 | self.cells, return_index=True, return_inverse=True)
        counts = np.bincount(group, self.counts)
        return Tally(np.bincount(group, self.counts * self.distances) / counts, self.cells[first], counts * 1.0)

    def best_df(self, scale: float) -> float:
        """The df of greatest likelihood, once the model's scale has been multiplied by `scale`."""
        distances = self.distances / scale
        sizes, size_of_item = np.unique(self.cells, return_inverse=True)
        per_size = np.bincount(size_of_item, self.counts)

        def rises_at(df: float) -> bool:
            weights = (df + self.cells) / (df + distances)
            by_size = per_size @ [_digamma_less_log((df + size) / 2) for size in sizes.tolist()]
            by_item = self.counts @ (1 - _digamma_less_log(df / 2) + np.log(weights) - weights)
            return bool(by_size + by_item > 0)

        low, high = DF_RANGE
        if rises_at(high):
            return high
        if not rises_at(low):
            return low
        for _ in range(36):
            middle = math.sqrt(low * high)
            low, high = (middle, high) if rises_at(middle) else (low, middle)
        return math.sqrt(low * high)


def _digamma_less_log(x: float) -> float:
    """ψ(x) − ln x, by its asymptotic series. Importing scipy.special would take longer than a typical fit's passes."""
    if x < 16:
        return _digamma_less_log(x + 1) + math.log1p(1 / x) - 1 / x
    square = 1 / (x * x)
    return -0.5 / x - square * (1 / 12 - square * (1 / 120 - square * (1 / 252 - square / 240)))
