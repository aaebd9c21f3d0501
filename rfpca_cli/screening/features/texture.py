"""Maps of an item's texture, cell by cell: its whitened residual in four bands, its slopes and its level."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rfpca_cli.model.distribution import MatrixT
from rfpca_cli.model.floor import Floor
from rfpca_cli.model.items import Floats
from rfpca_cli.model.whitening import Whitened

# The share of the cosines along an axis that make up its coarse band. Checked by `quality detection`.
COARSE_SHARE = 0.3
# Between unrelated sensors the mean's slope means nothing and can be of any size, so it is capped at this many
# deviations. Checked by the stuck sensor in `quality detection`.
MAX_MEAN_SLOPE = 4.0
# Lines whose spread is within this factor of the median share one unit, so that a picture keeps its shading.
# Checked by `quality detection`.
SAME_UNIT_WITHIN = 4.0

# The first four maps are the whitened residual's magnitude in the coarse or fine band down the rows,
# by the coarse or fine band across the columns.
MAPS = 11
COARSE_COARSE, COARSE_FINE, FINE_COARSE, FINE_FINE, DOWN, ACROSS, GRAIN, ENERGY, RAW_ENERGY, LEAN, LEVEL = range(MAPS)


@dataclass(frozen=True)
class Texture:
    """Calling it gives (MAPS, n, rows, cols)."""

    row_units: Floats
    col_units: Floats
    row_basis: Floats
    col_basis: Floats
    mean_slopes: Floats  # the maps DOWN, ACROSS and GRAIN of the model's mean, with their signs
    # The columns are unrelated sensors. A difference between two of them means nothing, and is near 0 by chance now and
    # then, which its log would turn into a false alarm. So only differences in time are taken.
    time_only: bool = False

    @classmethod
    def of(cls, model: MatrixT, floor: Floor, *, time_only: bool) -> "Texture":
        row_units, col_units = map(_evened, floor.units(model))
        row_basis, col_basis = map(_coarse_basis, model.mean.shape)
        return cls(row_units, col_units, row_basis, col_basis, np.empty(0), time_only).about(model.mean)

    def about(self, mean: Floats) -> "Texture":
        """For residuals from this mean."""
        slopes = np.empty((3, 1, *mean.shape))
        _slopes((mean - np.median(mean))[None] * self._per_unit, slopes, self.time_only)
        return replace(self, mean_slopes=np.clip(slopes, -MAX_MEAN_SLOPE, MAX_MEAN_SLOPE).astype(np.float32))

    @cached_property
    def _per_unit(self) -> Floats:
        return 1 / np.outer(self.row_units, self.col_units)

    @cached_property
    def _per_unit_single(self) -> Floats:
        return self._per_unit.astype(np.float32)

    def __call__(self, whitened: Whitened) -> Floats:
        white = whitened.white.astype(np.float32, copy=False)
        per_unit = self._per_unit_single if whitened.residuals.dtype == np.float32 else self._per_unit
        maps = np.empty((MAPS, *white.shape), np.float32)
        self._band_magnitudes(white, maps[:DOWN])
        # The lean is positive for detail that runs along one diagonal, and negative for the other.
        across = 0 if self.time_only else _difference(white, 2, 2, maps[ACROSS])
        np.multiply(_difference(white, 1, 2, maps[DOWN]), across, out=maps[LEAN])
        np.square(white, out=maps[ENERGY])  # compared with the magnitudes, this tells a sharp mark from even noise
        level = np.multiply(whitened.residuals, per_unit, out=maps[LEVEL], casting="same_kind")
        np.square(level, out=maps[RAW_ENERGY])
        # The mean's slopes are added back, because the item's own slopes vanish where it is flat, clipped or stuck.
        slopes = maps[DOWN:ENERGY]
        _slopes(level, slopes, self.time_only)
        slopes += self.mean_slopes
        np.abs(slopes, out=slopes)
        return maps

    def _band_magnitudes(self, white: Floats, bands: Floats) -> None:
        left, right = self.row_basis, self.col_basis
        coarse_rows = left.T @ white
        np.matmul(left, coarse_rows @ right @ right.T, out=bands[COARSE_COARSE])
        np.matmul(left, coarse_rows, out=bands[COARSE_FINE])
        np.matmul(white @ right, right.T, out=bands[FINE_COARSE])
        bands[FINE_COARSE] -= bands[COARSE_COARSE]
        np.subtract(white, bands[COARSE_FINE], out=bands[FINE_FINE])
        bands[FINE_FINE] -= bands[FINE_COARSE]
        bands[COARSE_FINE] -= bands[COARSE_COARSE]
        np.abs(bands, out=bands)


def _slopes(items: Floats, out: Floats, time_only: bool) -> None:
    """Down the rows, across the columns, and the grain: the mixed difference of adjacent cells."""
    _difference(_difference(items, 1, 1, out[0]), 1 if time_only else 2, 1, out[2])
    _difference(items, 1, 2, out[0])
    if time_only:
        out[1] = 0
    else:
        _difference(items, 2, 2, out[1])


def _difference(items: Floats, axis: int, span: int, out: Floats) -> Floats:
    """Between cells `span` apart, down the rows (axis 1) or across the columns (axis 2). It is 0 at the edges."""
    stride = items.shape[2] if axis == 1 else 1
    # One sweep over the flat array is much faster than one for each row. It is wrong only at the edges.
    later = items.ravel()[span * stride :]
    np.subtract(later, items.ravel()[: len(later)], out=out.ravel()[stride : stride + len(later)])
    edges = out.swapaxes(0, axis)
    edges[0] = 0
    if span > 1:
        edges[-1] = 0
    return out


def _coarse_basis(length: int) -> Floats:
    """The slowest cosines. A factor's eigenvectors would differ from fold to fold where its eigenvalues are close."""
    cosines = np.cos(
        np.pi / length * np.outer(np.arange(length) + 0.5, np.arange(max(1, round(COARSE_SHARE * length))))
    )
    basis: Floats = (cosines / np.linalg.norm(cosines, axis=0)).astype(np.float32)
    return basis


def _evened(units: Floats) -> Floats:
    return np.clip(np.full_like(units, np.median(units)), units / SAME_UNIT_WITHIN, units * SAME_UNIT_WITHIN)
