"""Maps of an item's texture, cell by cell: its whitened residual in four bands, its slopes and its level."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.matrix_t.distribution import MatrixT
from rfpca_cli.matrix_t.fitting.update import Floor
from rfpca_cli.matrix_t.whitening import Whitened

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
    """The units and the bands that the maps are made with."""

    row_units: Floats
    col_units: Floats
    row_basis: Floats  # spans the coarse band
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

    def about(self, mean: Floats) -> Self:
        """The same texture, for residuals from this mean."""
        level = (mean - np.median(mean))[None] * self._per_unit
        slopes = np.array([slope.copy() for slope in self._slopes(level, *np.empty((2, *level.shape)))])
        return replace(self, mean_slopes=np.clip(slopes, -MAX_MEAN_SLOPE, MAX_MEAN_SLOPE).astype(np.float32))

    @cached_property
    def _per_unit(self) -> Floats:
        return 1 / np.outer(self.row_units, self.col_units)

    @cached_property
    def _per_unit_single(self) -> Floats:
        return self._per_unit.astype(np.float32)

    def level(self, whitened: Whitened) -> Floats:
        """The map LEVEL: the residual in its lines' units."""
        per_unit = self._per_unit_single if whitened.residuals.dtype == np.float32 else self._per_unit
        return (whitened.residuals * per_unit).astype(np.float32, copy=False)

    def floors(self, magnitude_floor: float, slope_floor: float) -> Floats:
        """(LEAN, 1, 1): what to add to each map before taking its log. A band's follows its usual magnitude."""
        row, col = (basis.shape[1] / basis.shape[0] for basis in (self.row_basis, self.col_basis))
        floors = np.full(LEAN, slope_floor, np.float32)
        floors[:DOWN] = magnitude_floor * np.sqrt(np.outer([row, 1 - row], [col, 1 - col]).ravel() + 1e-3)
        return floors[:, None, None]

    def maps(self, whitened: Floats, level: Floats) -> Iterator[tuple[int, Floats]]:
        """Each map's number and its values, (n, rows, cols). Use each at once: the next map reuses its memory."""
        whitened = whitened.astype(np.float32, copy=False)
        one, other, third = np.empty((3, *whitened.shape), np.float32)
        for number, band in self._bands(whitened, one, other, third):
            yield number, np.abs(band, out=band)
        # The mean's slopes are added back, because the item's own slopes vanish where it is flat, clipped or stuck.
        for number, slope in enumerate(self._slopes(level, one, other), DOWN):
            slope += self.mean_slopes[number - DOWN]
            yield number, np.abs(slope, out=slope)
        yield ENERGY, np.square(whitened, out=one)  # beside the magnitudes, this tells a sharp flaw from even noise
        yield RAW_ENERGY, np.square(level, out=one)
        # The lean is positive for detail that runs along one diagonal, and negative for the other.
        across = 0 if self.time_only else self._across(whitened, span=2, out=other)
        yield LEAN, np.multiply(self._down(whitened, span=2, out=one), across, out=one)
        yield LEVEL, level

    def _bands(self, whitened: Floats, coarse: Floats, fine: Floats, part: Floats) -> Iterator[tuple[int, Floats]]:
        """The four bands, split down the rows and then across the columns. The last three arguments are work arrays."""
        left = self.row_basis
        right = self.col_basis
        coarse_rows = left.T @ whitened
        np.matmul(left, coarse_rows, out=coarse)
        np.subtract(whitened, coarse, out=fine)
        coarse -= np.matmul(left, coarse_rows @ right @ right.T, out=part)
        yield COARSE_COARSE, part
        yield COARSE_FINE, coarse
        fine -= np.matmul(fine @ right, right.T, out=part)
        yield FINE_COARSE, part
        yield FINE_FINE, fine

    def _slopes(self, items: Floats, out: Floats, spare: Floats) -> Iterator[Floats]:
        """The slope down the rows, the slope across the columns, and the grain: adjacent cells' mixed difference."""
        yield self._down(items, span=2, out=out)
        yield np.zeros_like(out) if self.time_only else self._across(items, span=2, out=out)
        second_difference = self._down if self.time_only else self._across
        yield second_difference(self._down(items, span=1, out=spare), span=1, out=out)

    def _down(self, items: Floats, span: int, out: Floats) -> Floats:
        return _difference(items, axis=1, span=span, out=out)

    def _across(self, items: Floats, span: int, out: Floats) -> Floats:
        return _difference(items, axis=2, span=span, out=out)


def _difference(items: Floats, axis: int, span: int, out: Floats) -> Floats:
    """The difference between cells that lie `span` apart along axis 1 or 2. It is 0 at the edges."""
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
    """The slowest cosines of the DCT-II. Eigenvectors would differ from fold to fold where eigenvalues are close."""
    count = max(1, round(COARSE_SHARE * length))
    cosines = np.cos(np.pi / length * np.outer(np.arange(length) + 0.5, np.arange(count)))
    return (cosines / np.linalg.norm(cosines, axis=0)).astype(np.float32)


def _evened(units: Floats) -> Floats:
    return np.clip(np.full_like(units, np.median(units)), units / SAME_UNIT_WITHIN, units * SAME_UNIT_WITHIN)
