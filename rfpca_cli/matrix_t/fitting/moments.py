"""The fitting pass: one sweep over a block gives every sum that an iteration needs."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from operator import add, sub
from typing import Any

import numpy as np

from rfpca_cli.arrays import Floats, Ints
from rfpca_cli.matrix_t.distribution import expected_weights, white_log_densities
from rfpca_cli.matrix_t.gaps import Uncertainty
from rfpca_cli.matrix_t.items import Block
from rfpca_cli.matrix_t.whitening import Whitener

# MERGED model.fitting.degrees
# Estimating the degrees of freedom from a bounded summary of the items' distances.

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


# MERGED model.fitting.moments

FAR_WEIGHT = 0.01


@dataclass(frozen=True)
class Moments:
    """Sums over items of w, w Z, w Z Z' and w Z' Z, where Z is the whitened residual and w the expected weight.

    A sum over no items is a single 0.
    """

    count: int
    weight: float
    first: Floats
    rows: Floats
    cols: Floats
    far_rows: Floats  # the part of `rows` that comes from gross outliers
    far_cols: Floats
    log_likelihood: float
    tally: Tally
    estimated: bool  # whether random draws stood in for the covariance of large gaps

    def __add__(self, other: "Moments") -> "Moments":
        return self._joined(other, add, self.tally + other.tally)

    def __sub__(self, part: "Moments") -> "Moments":
        """The sums without some of their items. The tally is left as it was."""
        return self._joined(part, sub, self.tally)

    def _joined(self, other: "Moments", join: Callable[[Any, Any], Any], tally: Tally) -> "Moments":
        return Moments(
            join(self.count, other.count),
            join(self.weight, other.weight),
            join(self.first, other.first),
            join(self.rows, other.rows),
            join(self.cols, other.cols),
            join(self.far_rows, other.far_rows),
            join(self.far_cols, other.far_cols),
            join(self.log_likelihood, other.log_likelihood),
            tally,
            self.estimated or other.estimated,
        )


def block_moments(whitener: Whitener, weight_cap: float, block: Block) -> Moments:
    model = whitener.model
    rows, cols = model.mean.shape
    # The sums take their shape and precision from the first chunk. A block may be empty, and large zeros cost time.
    first: Floats = np.zeros((1, 1), np.float32)
    row_scatter = col_scatter = far_rows = far_cols = first
    distances, observed = np.empty(len(block)), np.empty(len(block), np.int64)
    uncertainty, done = Uncertainty(), 0
    for chunk in block.chunks():
        whitened = whitener(chunk)
        weights = np.minimum(expected_weights(whitened.distances, model.df, whitened.observed), weight_cap)
        white, spare = whitened.white, whitened.residuals
        if math.isinf(model.df) and whitened.distances.max() > 1e3 * rows * cols:
            # With no weight to hold it down, one far item would drown the others in float32.
            white, spare = white.astype(np.float64), np.empty(white.shape)
        first = first + ((weights * whitened.stretch).astype(white.dtype) @ white.reshape(len(chunk), -1)).reshape(
            rows, cols
        )
        weighted = spare.reshape(rows, len(chunk), cols)
        roots = (np.sqrt(weights) * whitened.stretch).astype(white.dtype)
        np.multiply(white, roots[:, None, None], out=weighted.transpose(1, 0, 2))
        far = weights < FAR_WEIGHT
        by_row, by_col = _scatters(weighted)
        row_scatter, col_scatter = row_scatter + by_row, col_scatter + by_col
        if far.any():
            by_row, by_col = _scatters(weighted[:, far])
            far_rows, far_cols = far_rows + by_row, far_cols + by_col
        distances[done : done + len(chunk)], observed[done : done + len(chunk)] = whitened.distances, whitened.observed
        uncertainty += whitened.uncertainty
        done += len(chunk)

    weights = expected_weights(distances, model.df, observed)
    first, row_scatter, col_scatter, far_rows, far_cols = (
        each.astype(np.float64) for each in (first, row_scatter, col_scatter, far_rows, far_cols)
    )
    log_det = len(block) * model.log_det + uncertainty.log_det
    return Moments(
        count=len(block),
        weight=float(np.minimum(weights, weight_cap).sum()),
        first=first,
        rows=row_scatter + uncertainty.rows if block.gaps else row_scatter,
        cols=col_scatter + uncertainty.cols if block.gaps else col_scatter,
        far_rows=far_rows,
        far_cols=far_cols,
        log_likelihood=float(white_log_densities(distances, model.df, observed).sum() - log_det / 2),
        tally=Tally(distances, observed, np.ones(len(block))),
        estimated=not uncertainty.exact,
    )


def _scatters(items: Floats) -> tuple[Floats, Floats]:
    """Laid out as (rows, n, cols), the items give each scatter in one symmetric product."""
    wide, tall = items.reshape(len(items), -1), items.reshape(-1, items.shape[2])
    return wide @ wide.T, tall.T @ tall
