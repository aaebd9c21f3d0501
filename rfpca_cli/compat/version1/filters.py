"""The filter bank: an item's maps, pooled into a few numbers for each place, row and column, and for the whole."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rfpca_cli.arrays import Floats, Numbers
from rfpca_cli.compat.version1.maps import (
    ACROSS,
    COARSE_COARSE,
    COARSE_FINE,
    DOWN,
    ENERGY,
    FINE_COARSE,
    FINE_FINE,
    LEAN,
    LEVEL,
    MAPS,
    Maps,
)
from rfpca_cli.model.whitening import Whitened, log_distances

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
