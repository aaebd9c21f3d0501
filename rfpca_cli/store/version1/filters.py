"""The filter bank of format 1: an item's texture, pooled for each place, row and column, and for the whole."""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

import numpy as np

from rfpca_cli.arrays import Floats, Ints
from rfpca_cli.detection.features.pooling import even_weights, mixed_derivative, pooled, windows
from rfpca_cli.detection.features.texture import ENERGY, LEAN, LEVEL, MAPS, Texture
from rfpca_cli.detection.views.lines import COLUMN_MAPS, ROW_MAPS, line_features
from rfpca_cli.matrix_t.whitening import Whitened, log_distances

GRID = 16  # the most places along each side
ENERGY_FLOOR = 1e-2
SLOPE_FLOOR = 1e-2
MAGNITUDE_FLOOR = 4e-2
PLACE_FEATURES = 12  # and the level of each channel
LINE_FEATURES = 5
WHOLE_SHARE = 0.5  # of what all of an item's places have in common, this much is judged once and not at each place


@dataclass(frozen=True, kw_only=True)
class FilterBank(Texture):
    """Measures items whose colour channels lie side by side. Its bases are the factors' leading eigenvectors.

    The sites come in four groups: places, rows, columns, and the whole item.
    """

    channels: int

    @cached_property
    def shape(self) -> tuple[int, int]:
        """The shape of one channel."""
        return len(self.row_units), len(self.col_units) // self.channels

    @cached_property
    def grid_shape(self) -> tuple[int, int]:
        return min(GRID, self.shape[0]), min(GRID, self.shape[1])

    @cached_property
    def sites(self) -> list[int]:
        """How many sites each group has."""
        return [self.grid_shape[0] * self.grid_shape[1], len(self.row_units), len(self.col_units), 1]

    @cached_property
    def widths(self) -> Ints:
        """How many features each site has."""
        of_place = PLACE_FEATURES + self.channels
        return np.repeat([of_place, LINE_FEATURES, LINE_FEATURES, of_place], self.sites)

    def by_group(self, by_site: Floats) -> list[Floats]:
        """Splits the last axis, which has a value for each site, into the four groups."""
        return np.split(by_site, list(accumulate(self.sites[:-1])), axis=-1)

    def __call__(self, whitened: Whitened) -> tuple[Floats, Floats, Floats]:
        """The items' log δ (n,), the observed share of each site (n, sites), and the features (n, features)."""
        count, rows, cols = whitened.values.shape
        maps = np.empty((MAPS, count, rows, cols), np.float32)
        for number, cells in self.maps(whitened.values, self.level(whitened)):
            maps[number] = cells
        by_column = windows(rows, GRID) @ maps

        places = self._places(by_column)
        shares = self._observed_shares(whitened)
        trust = np.square(np.square(shares[:, None, : self.sites[0]]))
        whole = (trust @ places) / np.maximum(trust.sum(axis=2, keepdims=True), 1e-30)
        places -= np.float32(WHOLE_SHARE) * whole

        row_offsets = whitened.values @ np.full(cols, 1 / cols, whitened.values.dtype)
        col_offsets = np.full(rows, 1 / rows, whitened.values.dtype) @ whitened.values
        by_row = line_features(maps @ even_weights(cols), ROW_MAPS, row_offsets, MAGNITUDE_FLOOR, SLOPE_FLOOR)
        by_col = line_features(by_column.mean(axis=2), COLUMN_MAPS, col_offsets, MAGNITUDE_FLOOR, SLOPE_FLOOR)
        features = np.hstack([group.reshape(count, -1) for group in (places, by_row, by_col, whole)], dtype=np.float32)

        # With fewer cells observed, δ per cell strays further by chance.
        distances = log_distances(whitened) * np.sqrt(whitened.observed / (rows * cols))
        return distances.astype(np.float32), shares, features

    def _places(self, by_column: Floats) -> Floats:
        """(n, places, features), from the maps averaged over the height of each place."""
        _, count, down, _ = by_column.shape
        by_channel = by_column.reshape(MAPS, count, -1, self.shape[1]) @ windows(self.shape[1], GRID).T
        by_channel = by_channel.reshape(MAPS, count, down, self.channels, -1)
        averages = by_channel.mean(axis=3)
        level = averages[LEVEL]
        features = [
            *np.log(averages[:LEAN] + self.floors(MAGNITUDE_FLOOR, SLOPE_FLOOR)[:, None]),
            averages[LEAN] / (averages[ENERGY] + ENERGY_FLOOR),
            level - pooled(level, GRID, width=1),
            mixed_derivative(level),
            *by_channel[LEVEL].transpose(2, 0, 1, 3),
        ]
        return np.stack(features, axis=-1).reshape(count, self.sites[0], -1)

    def _observed_shares(self, whitened: Whitened) -> Floats:
        count, rows, _ = whitened.values.shape
        if whitened.holes is None:
            return np.ones((count, sum(self.sites)), np.float32)
        holes = whitened.holes.astype(np.float32)
        places = pooled(holes.reshape(count, rows, self.channels, -1).mean(axis=2), GRID)
        by_row = holes.mean(axis=2)
        missing = np.hstack([places.reshape(count, -1), by_row, holes.mean(axis=1), by_row.mean(axis=1, keepdims=True)])
        return np.maximum(1 - missing, 0)

    def _across(self, items: Floats, span: int, out: Floats) -> Floats:
        """The difference within each channel, and never from one channel to the next."""
        by_channel = (len(items), -1, self.shape[1])
        super()._across(items.reshape(by_channel), span, out.reshape(by_channel))
        return out
