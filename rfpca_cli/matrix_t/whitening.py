"""From items to whitened residuals and their distances δ, in the fastest precision that is safe."""

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import pairwise

import numpy as np

from rfpca_cli.arrays import Bools, Floats, Ints, Numbers
from rfpca_cli.matrix_t.distribution import MatrixT
from rfpca_cli.matrix_t.gaps import CLOSE, EXACT, ROUGH, Filler, Uncertainty
from rfpca_cli.matrix_t.items import Block

SINGLE_FROM_CELLS = 700  # smaller items gain little from float32
SINGLE_NOISE_GAIN = 1e7  # float32 is safe only if whitening amplifies rounding less than this
SINGLE_RANGE = 1e12  # and if every cell's scale is within this factor of 1
NEAR_ZERO = 300  # deviations. A mean that is further from 0 is subtracted in float64.
MAX_DEVIATIONS = 1e6  # an item with a cell beyond this is scaled down, so that its square cannot overflow
EXTREME_DISTANCE = MAX_DEVIATIONS**2  # no item with such a cell has a smaller δ
MAX_STRETCH = 1e100
MIN_BAND = 24  # lines of a triangular whitener that are multiplied at once
MAX_BANDS = 8


@dataclass(frozen=True)
class Whitened:
    """A block's residuals, before and after whitening."""

    residuals: Floats  # (n, rows, cols), with holes filled in
    values: Floats  # (n, rows, cols)
    stretch: Floats  # an item's true residual is this times the one here. It is 1 unless squaring could overflow.
    distances: Floats  # the true δ, in float64
    observed: Ints  # how many cells each item has, apart from its holes
    holes: Bools | None
    uncertainty: Uncertainty


def single_is_safe(model: MatrixT) -> bool:
    """Whether float32 is both worth using and precise enough under this model."""
    scale = model.cell_scale
    return bool(
        scale.size >= SINGLE_FROM_CELLS
        and model.rows.noise_gain * model.cols.noise_gain < SINGLE_NOISE_GAIN
        and 1 / SINGLE_RANGE < scale.min() <= scale.max() < SINGLE_RANGE
    )


class Whitener:
    """Whitens blocks of items under one model.

    Unless `fitting`, items are multiplied one at a time, so that no number depends on the rest of the block. For
    `fitting`, and wherever else a cell's place does not matter, the whiteners are `triangular` and their zeros are
    skipped. `double` insists on float64, and on exact fills unless `fitting`. Gaps are filled under `filled_by`, if
    that is given. With `rough`, they are filled only as well as a fit needs.
    """

    def __init__(
        self,
        model: MatrixT,
        *,
        fitting: bool = False,
        triangular: bool = False,
        double: bool = False,
        rough: bool = False,
        filled_by: MatrixT | None = None,
    ) -> None:
        self.model = model
        self._scale = model.cell_scale
        self.dtype = np.dtype(np.float64 if double or not single_is_safe(model) else np.float32)
        self._fitting = fitting
        self._triangular = fitting or triangular
        self._filled_by = filled_by or model
        self._tolerance = EXACT if double else CLOSE
        if fitting or rough:
            self._tolerance = ROUGH
        left, right = (side.whitener if self._triangular else side.local_whitener for side in (model.rows, model.cols))
        self._left = left.astype(self.dtype)
        self._right = np.ascontiguousarray(right.T, self.dtype)
        near_zero = (np.abs(model.mean) < NEAR_ZERO * self._scale).all()
        self._mean = model.mean.astype(self.dtype) if near_zero else model.mean

    @cached_property
    def _filler(self) -> Filler:
        return Filler(self._filled_by, self.dtype, self._tolerance, fitting=self._fitting)

    def __call__(self, block: Block) -> Whitened:
        values = block.values
        holes = np.isnan(values) if block.gaps else None
        residuals = np.empty(values.shape, self.dtype)
        stretch = np.ones(len(values))
        with np.errstate(over="ignore", invalid="ignore"):
            if self._mean.dtype == self.dtype and values.dtype != self.dtype:
                np.copyto(residuals, values, "same_kind")  # twice as fast as a subtraction that converts as it goes
                residuals -= self._mean
            else:
                np.subtract(values, self._mean, out=residuals, casting="same_kind")
            whitened, distances, uncertainty = self._whiten(residuals, holes, block)
            extreme = ~(distances < EXTREME_DISTANCE)
            if extreme.any():
                residuals[extreme], stretch[extreme] = self._scaled_down(values[extreme])
                whitened, distances, uncertainty = self._whiten(residuals, holes, block)
        observed = np.full(len(values), self._scale.size)
        if holes is not None:
            observed -= [np.count_nonzero(item) for item in holes]
        return Whitened(residuals, whitened, stretch, distances * stretch**2, observed, holes, uncertainty)

    def _whiten(self, residuals: Floats, holes: Bools | None, block: Block) -> tuple[Floats, Floats, Uncertainty]:
        uncertainty = Uncertainty() if holes is None else self._filler.fill(residuals, holes, block)
        whitened = self._by_triangles(residuals) if self._triangular else self._left @ residuals @ self._right
        flat = whitened.reshape(len(whitened), -1)
        return whitened, np.vecdot(flat, flat).astype(np.float64), uncertainty

    def _by_triangles(self, residuals: Floats) -> Floats:
        _, rows, cols = residuals.shape
        by_rows = np.empty_like(residuals)
        whitened = np.empty_like(residuals)
        for start, stop in _bands(rows):
            np.matmul(self._left[start:stop, :stop], residuals[:, :stop], out=by_rows[:, start:stop])
        shape = (-1, cols) if self._fitting else residuals.shape  # for a fit, all the items are one tall matrix
        for start, stop in _bands(cols):
            target = whitened.reshape(shape)[..., start:stop]
            np.matmul(by_rows.reshape(shape)[..., :stop], self._right[:stop, start:stop], out=target)
        return whitened

    def _scaled_down(self, values: Numbers) -> tuple[Floats, Floats]:
        """The residuals, scaled to within MAX_DEVIATIONS, and the stretch that undoes that."""
        limit = MAX_DEVIATIONS * MAX_STRETCH
        standard = np.clip((values - self.model.mean) / self._scale, -limit, limit)
        stretch = np.maximum(np.nanmax(np.abs(standard), axis=(1, 2)) / MAX_DEVIATIONS, 1)
        return standard / stretch[:, None, None] * self._scale, stretch

    def log_distances(self, block: Block) -> Floats:
        return np.concatenate([np.empty(0), *(log_distances(self(chunk)) for chunk in block.chunks())])


@cache
def _bands(side: int) -> list[tuple[int, int]]:
    """Cut a side into bands whose edges are multiples of 4, which suits BLAS's kernels."""
    count = min(max(side // MIN_BAND, 1), MAX_BANDS)
    starts = [4 * round(side * at / count / 4) for at in range(count)]
    return list(pairwise([*starts, side]))


def log_distances(whitened: Whitened) -> Floats:
    """Each item's log(δ per observed cell), which is near 0 for a typical item."""
    return np.log(whitened.distances / whitened.observed + 1e-30)
