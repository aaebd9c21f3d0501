"""The filter bank: an item's maps, pooled into a few numbers for each place, row and column, and for the whole."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rfpca_cli.arrays import Floats, Numbers
from rfpca_cli.matrix_t.whitening import Whitened, log_distances

# MERGED compat.version1.maps
# Maps of an item's texture, cell by cell: its whitened residual in bands of the model's eigenbases, and its slopes.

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


# MERGED compat.version1.filters

GRID = 16
WINDOW = 0.5  # of the grid's spacing
SURROUNDINGS = 1.0  # likewise
ENERGY_FLOOR = 1e-2
SLOPE_FLOOR = 1e-2
MAGNITUDE_FLOOR = 4e-2
PLACE_FEATURES = 12  # and the level of each channel
LINE_FEATURES = 5
WHOLE_SHARE = 0.5  # of what all of an item's places have in common, this much is judged once and not at each place


@dataclass(frozen=True)
class Group:
    """A run of `sites` (such as places or rows) in the feature vector, with `width` numbers for each."""

    sites: int
    width: int
    features: slice
    site_range: slice


def windows(length: int) -> Floats:
    """(places, length)"""
    places = min(GRID, length)
    return _gaussians((np.arange(places) + 0.5) * length / places - 0.5, length, WINDOW * length / places)


def _gaussians(centres: Numbers, length: int, width: float) -> Floats:
    """A window for each centre, which sums to 1."""
    weights: Floats = np.exp(-0.5 * ((np.arange(length) - centres[:, None]) / width) ** 2).astype(np.float32)
    weights[weights < 1e-6] = 0  # denormal floats are very slow
    weights /= weights.sum(axis=1, keepdims=True)
    return weights


@dataclass(frozen=True)
class FilterBank:
    """Calling it gives, for each item: log δ, each site's observed share, and then the features of each group."""

    maps: Maps

    @property
    def channels(self) -> int:
        return self.maps.channels

    @cached_property
    def row_windows(self) -> Floats:
        return windows(len(self.maps.row_units))

    @cached_property
    def col_windows(self) -> Floats:
        return windows(len(self.maps.col_units) // self.channels)

    @cached_property
    def groups(self) -> tuple[Group, ...]:
        """Places, rows, columns, and the whole item."""
        layout = [
            (len(self.row_windows) * len(self.col_windows), PLACE_FEATURES + self.channels),
            (len(self.maps.row_units), LINE_FEATURES),
            (len(self.maps.col_units), LINE_FEATURES),
            (1, PLACE_FEATURES + self.channels),
        ]
        groups, feature, site = [], 0, 0
        for sites, width in layout:
            groups.append(Group(sites, width, slice(feature, feature + sites * width), slice(site, site + sites)))
            feature, site = feature + sites * width, site + sites
        return tuple(groups)

    def split(self, measured: Floats) -> tuple[Floats, Floats, Floats]:
        """log δ (n,), observed shares (n, sites) and features (n, features)."""
        sites = self.groups[-1].site_range.stop
        return measured[:, 0], measured[:, 1 : 1 + sites], measured[:, 1 + sites :]

    @cached_property
    def _floors(self) -> Floats:
        """For the maps whose logs are taken. A band's floor is in proportion to its usual magnitude."""
        row, col = (basis.shape[1] / basis.shape[0] for basis in (self.maps.row_basis, self.maps.col_basis))
        bands = MAGNITUDE_FLOOR * np.sqrt(np.outer([row, 1 - row], [col, 1 - col]).ravel() + 1e-3)
        floors = np.array([*bands, *[SLOPE_FLOOR] * 3, ENERGY_FLOOR, ENERGY_FLOOR], np.float32)
        return floors[:, None, None, None]

    @cached_property
    def _surroundings(self) -> tuple[Floats, Floats]:
        down, across = len(self.row_windows), len(self.col_windows)
        return _gaussians(np.arange(down), down, SURROUNDINGS), _gaussians(np.arange(across), across, SURROUNDINGS)

    @cached_property
    def _derivatives(self) -> tuple[Floats, Floats]:
        return _derivative(len(self.row_windows)), _derivative(len(self.col_windows))

    def __call__(self, whitened: Whitened) -> Floats:
        count, rows, cols = whitened.white.shape
        maps = self.maps(whitened)
        by_column = self.row_windows @ maps
        by_channel = by_column.reshape(MAPS, count, -1, cols // self.channels) @ self.col_windows.T
        by_channel = by_channel.reshape(MAPS, count, len(self.row_windows), self.channels, -1)
        pooled = by_channel.mean(axis=3)
        level = pooled[LEVEL]
        places = np.stack(
            [
                *np.log(pooled[:LEAN] + self._floors),
                pooled[LEAN] / (pooled[ENERGY] + ENERGY_FLOOR),
                level - self._surroundings[0] @ level @ self._surroundings[1].T,
                # Shading and edges along either axis have no mixed derivative, so it picks out blots and slants.
                self._derivatives[0] @ level @ self._derivatives[1].T,
                *by_channel[LEVEL].transpose(2, 0, 1, 3),
            ],
            axis=-1,
        ).reshape(count, self.groups[0].sites, -1)
        shares = self._observed_shares(whitened)
        trust = np.square(np.square(shares[:, None, self.groups[0].site_range]))
        whole = (trust @ places) / np.maximum(trust.sum(axis=2, keepdims=True), 1e-30)
        places -= np.float32(WHOLE_SHARE) * whole
        row, col = maps @ np.full(cols, 1 / cols, np.float32), by_column.mean(axis=2)
        # Summed with its sign, a faint offset that runs the length of a line stands out from any texture.
        row_offset = whitened.white @ np.full(cols, 1 / cols, whitened.white.dtype)
        col_offset = np.full(rows, 1 / rows, whitened.white.dtype) @ whitened.white
        by_row = _line(row, (COARSE_COARSE, FINE_COARSE), (COARSE_FINE, FINE_FINE), ACROSS, row_offset)
        by_col = _line(col, (COARSE_COARSE, COARSE_FINE), (FINE_COARSE, FINE_FINE), DOWN, col_offset)
        # With fewer cells observed, δ per cell strays further by chance.
        distance = log_distances(whitened) * np.sqrt(whitened.observed / (rows * cols))
        parts = [distance, shares, places, by_row, by_col, whole]
        return np.concatenate([part.reshape(count, -1) for part in parts], axis=1, dtype=np.float32)

    def _observed_shares(self, whitened: Whitened) -> Floats:
        count, rows, _ = whitened.white.shape
        if whitened.holes is None:
            return np.ones((count, self.groups[-1].site_range.stop), np.float32)
        holes = whitened.holes.astype(np.float32)
        places = self.row_windows @ holes.reshape(count, rows, self.channels, -1).mean(axis=2) @ self.col_windows.T
        by_row = holes.mean(axis=2)
        missing = np.hstack([places.reshape(count, -1), by_row, holes.mean(axis=1), by_row.mean(axis=1, keepdims=True)])
        shares: Floats = np.maximum(1 - missing, 0)
        return shares


def _line(maps: Floats, coarse: tuple[int, int], fine: tuple[int, int], slope: int, offset: Floats) -> Floats:
    """A line's features, from each map's mean along it."""
    bands = [np.log(maps[first] + maps[second] + MAGNITUDE_FLOOR) for first, second in (coarse, fine)]
    return np.stack([*bands, np.log(maps[slope] + SLOPE_FLOOR), maps[LEVEL], offset], axis=-1)


def _derivative(length: int) -> Floats:
    return np.array(np.gradient(np.eye(length), axis=0) if length > 1 else [[0]], np.float32)
