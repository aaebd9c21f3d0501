"""From items to whitened residuals and their distances δ, in the fastest precision that is safe."""

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import pairwise

import numpy as np

from rfpca_cli.arrays import Bools, Floats, Ints, Numbers
from rfpca_cli.matrix_t.distribution import MatrixT
from rfpca_cli.matrix_t.gaps import Filler, Uncertainty
from rfpca_cli.matrix_t.items import Block

SINGLE_FROM_CELLS = 700  # smaller items gain little from float32
SINGLE_NOISE_GAIN = 1e7
SINGLE_RANGE = 1e12
PULL_IN_TO = 1e6  # deviations of any one cell
WILD_DISTANCE = PULL_IN_TO**2  # no item with such a cell has a smaller δ
MAX_STRETCH = 1e100
MIN_BAND = 24
MAX_BANDS = 8


@dataclass(frozen=True)
class Whitened:
    """An item's true residual is `stretch` times the one here. That is 1 except where squaring could overflow."""

    residuals: Floats  # (n, rows, cols), with holes filled in
    white: Floats  # (n, rows, cols)
    stretch: Floats
    distances: Floats  # the true δ, in float64
    observed: Ints
    holes: Bools | None
    uncertainty: Uncertainty


def single_is_safe(model: MatrixT) -> bool:
    scale = model.cell_scale
    return bool(
        scale.size >= SINGLE_FROM_CELLS
        and model.rows.noise_gain * model.cols.noise_gain < SINGLE_NOISE_GAIN
        and 1 / SINGLE_RANGE < scale.min() <= scale.max() < SINGLE_RANGE
    )


class Whitener:
    """Unless `fitting`, items are multiplied one at a time, so that no number depends on the rest of the block.

    For `fitting`, and wherever else a cell's place does not matter, the whiteners are `triangular` and their zeros are
    skipped.
    """

    def __init__(
        self,
        model: MatrixT,
        *,
        fitting: bool = False,
        triangular: bool = False,
        double: bool = False,
        filled_by: MatrixT | None = None,
    ) -> None:
        self.model = model
        self._scale = model.cell_scale
        self.dtype = np.dtype(np.float64 if double or not single_is_safe(model) else np.float32)
        self._fitting, self._triangular, self._filled_by = fitting, fitting or triangular, filled_by or model
        left, right = (side.whitener if self._triangular else side.local_whitener for side in (model.rows, model.cols))
        self._left, self._right = left.astype(self.dtype), np.ascontiguousarray(right.T, self.dtype)
        near_zero = (np.abs(model.mean) < 300 * self._scale).all()
        self._mean = model.mean.astype(self.dtype) if near_zero else model.mean

    @cached_property
    def _filler(self) -> Filler:
        return Filler(self._filled_by, fitting=self._fitting)

    def __call__(self, block: Block) -> Whitened:
        values = block.values
        holes = np.isnan(values) if block.gaps else None
        residuals = np.empty(values.shape, self.dtype)
        stretch = np.ones(len(values))
        with np.errstate(over="ignore", invalid="ignore"):
            if self._mean.dtype == self.dtype != values.dtype:
                np.copyto(residuals, values, "same_kind")  # twice as fast as a subtraction that converts as it goes
                residuals -= self._mean
            else:
                np.subtract(values, self._mean, out=residuals, casting="same_kind")
            white, distances, uncertainty = self._whiten(residuals, holes, block)
            wild = ~(distances < WILD_DISTANCE)
            if wild.any():
                residuals[wild], stretch[wild] = self._pull_in(values[wild])
                white, distances, uncertainty = self._whiten(residuals, holes, block)
        observed = np.full(len(values), self._scale.size)
        if holes is not None:
            observed -= [np.count_nonzero(item) for item in holes]
        return Whitened(residuals, white, stretch, distances * stretch**2, observed, holes, uncertainty)

    def _whiten(self, residuals: Floats, holes: Bools | None, block: Block) -> tuple[Floats, Floats, Uncertainty]:
        uncertainty = Uncertainty() if holes is None else self._filler.fill(residuals, holes, block)
        white = self._by_triangles(residuals) if self._triangular else self._left @ residuals @ self._right
        flat = white.reshape(len(white), -1)
        return white, np.vecdot(flat, flat).astype(np.float64), uncertainty

    def _by_triangles(self, residuals: Floats) -> Floats:
        _, rows, cols = residuals.shape
        half, white = np.empty_like(residuals), np.empty_like(residuals)
        for start, stop in _bands(rows):
            np.matmul(self._left[start:stop, :stop], residuals[:, :stop], out=half[:, start:stop])
        lines, white_lines = (half.reshape(-1, cols), white.reshape(-1, cols)) if self._fitting else (half, white)
        for start, stop in _bands(cols):
            np.matmul(lines[..., :stop], self._right[:stop, start:stop], out=white_lines[..., start:stop])
        return white

    def _pull_in(self, values: Numbers) -> tuple[Floats, Floats]:
        limit = PULL_IN_TO * MAX_STRETCH
        standard = np.clip((values - self.model.mean) / self._scale, -limit, limit)
        stretch = np.maximum(np.nanmax(np.abs(standard), axis=(1, 2)) / PULL_IN_TO, 1)
        return standard / stretch[:, None, None] * self._scale, stretch

    def log_distances(self, block: Block) -> Floats:
        return np.concatenate([np.empty(0), *(log_distances(self(chunk)) for chunk in block.chunks())])


@cache
def _bands(side: int) -> list[tuple[int, int]]:
    """Their edges fall on multiples of 4, which suits BLAS's kernels."""
    count = min(max(side // MIN_BAND, 1), MAX_BANDS)
    return list(pairwise([*(4 * round(side * at / count / 4) for at in range(count)), side]))


def log_distances(whitened: Whitened) -> Floats:
    """log(δ per observed cell): near 0 for a typical item."""
    return np.log(whitened.distances / whitened.observed + 1e-30)
