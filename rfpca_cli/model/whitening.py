"""From items to whitened residuals and their distances δ, in the fastest precision that is safe."""

from dataclasses import dataclass

import numpy as np

from rfpca_cli.model.distribution import MatrixT
from rfpca_cli.model.items import Block, Bools, Floats, Ints, Numbers
from rfpca_cli.model.missing import Filler, Uncertainty

SINGLE_FROM_CELLS = 700  # smaller items gain little from float32
SINGLE_NOISE_GAIN = 1e7
SINGLE_RANGE = 1e12
PULL_IN_TO = 1e6  # deviations of any one cell
WILD_DISTANCE = PULL_IN_TO**2  # no item with such a cell has a smaller δ
MAX_STRETCH = 1e100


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
    """Items are multiplied one at a time, so that none of their numbers depends on the rest of the block."""

    def __init__(
        self, model: MatrixT, *, fitting: bool = False, double: bool = False, filled_by: MatrixT | None = None
    ) -> None:
        self.model = model
        self._scale = model.cell_scale
        self.dtype = np.dtype(np.float64 if double or not single_is_safe(model) else np.float32)
        self._left = model.rows.whitener.astype(self.dtype)
        self._right = np.ascontiguousarray(model.cols.whitener.T, self.dtype)
        near_zero = (np.abs(model.mean) < 300 * self._scale).all()
        self._mean = model.mean.astype(self.dtype) if near_zero else model.mean
        self._filler = Filler(filled_by or model, fitting=fitting)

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
        white = self._left @ residuals @ self._right
        flat = white.reshape(len(white), -1)
        return white, np.vecdot(flat, flat).astype(np.float64), uncertainty

    def _pull_in(self, values: Numbers) -> tuple[Floats, Floats]:
        limit = PULL_IN_TO * MAX_STRETCH
        standard = np.clip((values - self.model.mean) / self._scale, -limit, limit)
        stretch = np.maximum(np.nanmax(np.abs(standard), axis=(1, 2)) / PULL_IN_TO, 1)
        return standard / stretch[:, None, None] * self._scale, stretch

    def log_distances(self, block: Block) -> Floats:
        return np.concatenate([np.empty(0), *(log_distances(self(chunk)) for chunk in block.chunks())])


def log_distances(whitened: Whitened) -> Floats:
    """log(δ per observed cell): near 0 for a typical item."""
    return np.log(whitened.distances / whitened.observed + 1e-30)
