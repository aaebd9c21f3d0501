"""Maps of an item's texture, cell by cell: its whitened residual in bands of the model's eigenbases, and its slopes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.model.whitening import Whitened

MAX_MEAN_SLOPE = 4.0

# The first four maps are the whitened residual's magnitude in the coarse or fine band down the rows,
# by the coarse or fine band across the columns.
MAPS = 11
COARSE_COARSE, COARSE_FINE, FINE_COARSE, FINE_FINE, DOWN, ACROSS, GRAIN, ENERGY, RAW_ENERGY, LEAN, LEVEL = range(MAPS)


@dataclass(frozen=True)
class Maps:
    """Calling it gives (MAPS, n, rows, cols)."""

    channels: int  # they lie side by side
    row_units: Floats
    col_units: Floats
    row_basis: Floats  # the leading eigenvectors, which span the coarse band
    col_basis: Floats
    mean: Floats

    @cached_property
    def _per_unit(self) -> Floats:
        return 1 / np.outer(self.row_units, self.col_units)

    @cached_property
    def _per_unit_single(self) -> Floats:
        return self._per_unit.astype(np.float32)

    @cached_property
    def _mean_slopes(self) -> Floats:
        """Capped, because between unrelated sensors the mean's slope says nothing and can be of any size."""
        slopes = np.empty((3, 1, *self.mean.shape))
        self._slopes((self.mean - np.median(self.mean))[None] * self._per_unit, slopes)
        return np.clip(slopes, -MAX_MEAN_SLOPE, MAX_MEAN_SLOPE).astype(np.float32)

    def __call__(self, whitened: Whitened) -> Floats:
        white = whitened.white.astype(np.float32, copy=False)
        per_unit = self._per_unit_single if whitened.residuals.dtype == np.float32 else self._per_unit
        maps = np.empty((MAPS, *white.shape), np.float32)
        self._band_magnitudes(white, maps[:DOWN])
        # Positive for detail that runs along one diagonal, and negative for the other.
        np.multiply(
            self._difference(white, 1, 2, maps[DOWN]), self._difference(white, 3, 2, maps[ACROSS]), out=maps[LEAN]
        )
        np.square(white, out=maps[ENERGY])  # beside the magnitudes, this tells a sharp mark from even noise
        level = np.multiply(whitened.residuals, per_unit, out=maps[LEVEL], casting="same_kind")
        np.square(level, out=maps[RAW_ENERGY])
        # The item's own slopes, not the residual's: they vanish where it is flat, clipped or stuck.
        slopes = maps[DOWN:ENERGY]
        self._slopes(level, slopes)
        slopes += self._mean_slopes
        np.abs(slopes, out=slopes)
        return maps

    def _slopes(self, items: Floats, out: Floats) -> None:
        """Down the rows, across the columns, and the finest grain: the mixed difference of adjacent cells."""
        self._difference(self._difference(items, 1, 1, out[0]), 3, 1, out[2])
        self._difference(items, 1, 2, out[0])
        self._difference(items, 3, 2, out[1])

    def _band_magnitudes(self, white: Floats, tiles: Floats) -> None:
        left, right = self.row_basis, self.col_basis
        coarse_rows = left.T @ white
        np.matmul(left, coarse_rows @ right @ right.T, out=tiles[0])
        np.matmul(left, coarse_rows, out=tiles[1])
        np.matmul(white @ right, right.T, out=tiles[2])
        tiles[2] -= tiles[0]
        np.subtract(white, tiles[1], out=tiles[3])
        tiles[3] -= tiles[2]
        tiles[1] -= tiles[0]
        np.abs(tiles, out=tiles)

    def _difference(self, items: Floats, axis: int, span: int, out: Floats) -> Floats:
        """Between cells `span` apart, down the rows (axis 1) or across each channel (axis 3). It is 0 at the edges."""
        stride = items.shape[2] if axis == 1 else 1
        # One sweep over the flat array is much faster than one for each row. It is wrong only at the ends.
        later = items.ravel()[span * stride :]
        np.subtract(later, items.ravel()[: len(later)], out=out.ravel()[stride : stride + len(later)])
        ends = out.reshape(*items.shape[:2], self.channels, -1).swapaxes(0, axis)
        ends[0] = 0
        if span > 1:
            ends[-1] = 0
        return out
