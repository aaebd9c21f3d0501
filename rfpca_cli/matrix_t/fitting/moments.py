"""The fitting pass: one sweep over a block gives every sum that an iteration needs."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from operator import add, sub
from typing import Any

import numpy as np

from rfpca_cli.arrays import Floats, Ints
from rfpca_cli.matrix_t.distribution import expected_weights, whitened_log_densities
from rfpca_cli.matrix_t.gaps import Uncertainty
from rfpca_cli.matrix_t.items import CACHE_CELLS, Block, slices
from rfpca_cli.matrix_t.whitening import Whitened, Whitener

DF_RANGE = (2.01, 1000.0)
BISECTIONS = 36  # of log df
EXACT_UP_TO = 8192  # entries of a tally
BINS_PER_LOG = 512  # fine enough to move df by under 1e-4
SERIES_FROM = 16  # where the digamma function's series is exact to rounding
FAR_WEIGHT = 0.01  # an item with a lower weight is a gross outlier
DROWNING_DISTANCE = 1e3  # per cell. With no weight to hold it down, such an item would drown the others in float32.
SUMS = ("count", "weight", "first", "rows", "cols", "far_rows", "far_cols", "log_likelihood")  # the fields that add up


@dataclass(frozen=True)
class Tally:
    """A bounded summary of the items' distances, from which the degrees of freedom are estimated.

    `counts` items lie at each of `distances`, with `cells` observed. A long tally merges its close entries.
    """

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
        bin_and_cells = bins << 32 | self.cells
        _, first, group = np.unique(bin_and_cells, return_index=True, return_inverse=True)
        counts = np.bincount(group, self.counts).astype(np.float64)
        return Tally(np.bincount(group, self.counts * self.distances) / counts, self.cells[first], counts)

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
        for _ in range(BISECTIONS):  # importing scipy.optimize would take longer than a small fit
            middle = math.sqrt(low * high)
            if rises_at(middle):
                low = middle
            else:
                high = middle
        return math.sqrt(low * high)


def _digamma_less_log(x: float) -> float:
    """ψ(x) − ln x, by its asymptotic series. Importing scipy.special would take longer than a typical fit's passes."""
    if x < SERIES_FROM:
        return _digamma_less_log(x + 1) + math.log1p(1 / x) - 1 / x
    square = 1 / (x * x)
    return -0.5 / x - square * (1 / 12 - square * (1 / 120 - square * (1 / 252 - square / 240)))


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
        sums = {name: join(getattr(self, name), getattr(other, name)) for name in SUMS}
        return Moments(**sums, tally=tally, estimated=self.estimated or other.estimated)


def block_moments(whitener: Whitener, weight_cap: float, block: Block) -> Moments:
    model = whitener.model
    rows, cols = model.mean.shape
    # The sums take their shape and precision from the first chunk. A block may be empty, and large zeros cost time.
    first: Floats = np.zeros((1, 1), np.float32)
    row_scatter = col_scatter = far_rows = far_cols = first
    distances = np.empty(len(block))
    observed = np.empty(len(block), np.int64)
    uncertainty = Uncertainty()
    for span in slices(len(block), CACHE_CELLS // (rows * cols)):
        whitened = whitener(block[span])
        distances[span] = whitened.distances
        observed[span] = whitened.observed
        uncertainty += whitened.uncertainty
        weights = np.minimum(expected_weights(whitened.distances, model.df, whitened.observed), weight_cap)
        chunk_first, weighted = _weighted(whitened, weights, model.df)
        first = first + chunk_first
        by_row, by_col = _scatters(weighted)
        row_scatter = row_scatter + by_row
        col_scatter = col_scatter + by_col
        far = weights < FAR_WEIGHT
        if far.any():
            by_row, by_col = _scatters(weighted[:, far])
            far_rows = far_rows + by_row
            far_cols = far_cols + by_col

    log_det = len(block) * model.log_det + uncertainty.log_det
    return Moments(
        count=len(block),
        weight=float(np.minimum(expected_weights(distances, model.df, observed), weight_cap).sum()),
        first=first.astype(np.float64),
        rows=row_scatter.astype(np.float64) + uncertainty.rows,
        cols=col_scatter.astype(np.float64) + uncertainty.cols,
        far_rows=far_rows.astype(np.float64),
        far_cols=far_cols.astype(np.float64),
        log_likelihood=float(whitened_log_densities(distances, model.df, observed).sum() - log_det / 2),
        tally=Tally(distances, observed, np.ones(len(block))),
        estimated=not uncertainty.exact,
    )


def _weighted(whitened: Whitened, weights: Floats, df: float) -> tuple[Floats, Floats]:
    """Σ w Z, and each item's √w Z laid out as (rows, n, cols). The second takes the memory of `whitened.residuals`."""
    values = whitened.values
    count, rows, cols = values.shape
    weighted = whitened.residuals.reshape(rows, count, cols)
    if math.isinf(df) and whitened.distances.max() > DROWNING_DISTANCE * rows * cols:
        values = values.astype(np.float64)
        weighted = np.empty(weighted.shape)
    total = (weights * whitened.stretch).astype(values.dtype) @ values.reshape(count, -1)
    roots = (np.sqrt(weights) * whitened.stretch).astype(values.dtype)
    np.multiply(values, roots[:, None, None], out=weighted.transpose(1, 0, 2))
    return total.reshape(rows, cols), weighted


def _scatters(items: Floats) -> tuple[Floats, Floats]:
    """The row and column scatters of items laid out as (rows, n, cols). Each is then one symmetric product."""
    wide = items.reshape(len(items), -1)
    tall = items.reshape(-1, items.shape[2])
    return wide @ wide.T, tall.T @ tall
