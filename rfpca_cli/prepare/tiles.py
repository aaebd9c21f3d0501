"""Cutting a picture into overlapping tiles at its own resolution."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from rfpca_cli.arrays import Bools, Numbers
from rfpca_cli.matrix_t.items import Block
from rfpca_cli.prepare.preparation import Preparation, depth_ratio, prepare
from rfpca_cli.readers.resampling import resize
from rfpca_cli.readers.source import Source

OVERLAP = 1 / 16  # released models depend on it
BLOCK_PIXELS = 1 << 20  # comparing many tiles at once is much faster
LEAST_SHOWN = 1 / 8  # of a tile's pixels


def tile_corners(preparation: Preparation) -> list[tuple[int, int]]:
    """Evenly spaced, so that the last tile ends where the picture does."""
    side = preparation.tile or 0
    step = side - int(OVERLAP * side)
    down, across = (
        np.linspace(0, length - side, -(-(length - side) // step) + 1).round().astype(int).tolist()
        for length in preparation.input_shape
    )
    return list(product(down, across))


def tile_preparation(preparation: Preparation) -> Preparation:
    """Of the tiles, as if each were a picture."""
    size = (preparation.tile or 0,) * 2
    nothing = np.zeros(size, bool)
    whole = replace(preparation, copy=None, tile=None, pixel_mask=None, picture=True)
    return replace(whole, input_shape=size, size=size, mask=nothing, unobserved=nothing)


class Tiles:
    def __init__(self, stored: Numbers, source: Source, preparation: Preparation) -> None:
        """`stored` is (rows, cols, channels)."""
        if stored.shape[:2] != preparation.input_shape:
            stored = resize(stored.transpose(2, 0, 1), preparation.input_shape).transpose(1, 2, 0)
        self._stored, self._source, self._mask = stored, source, preparation.pixel_mask
        self._preparation, self.side = tile_preparation(preparation), preparation.tile or 0
        self.shape, self.map_size = preparation.input_shape, preparation.map_size
        self.corners = tile_corners(preparation)

    def blocks(self, ids: Iterable[int]) -> Iterator[Block]:
        """The tiles with these ascending numbers, a few at a time, but for those that are blank or hidden."""
        shown = ((at, tile) for at in ids if (tile := self._tile(at)) is not None)
        count = max(BLOCK_PIXELS // self.side**2, 1)
        while some := [pair for _, pair in zip(range(count), shown, strict=False)]:
            yield Block(np.array([at for at, _ in some]), self._prepared(np.stack([tile for _, tile in some])))

    def hidden(self, at: int) -> Bools | None:
        """The tile's masked and missing pixels, if it has any."""
        window = self._window(at)
        hidden = None if self._mask is None else self._mask[window]
        if self._stored.dtype.kind == "f":
            missing: Bools = ~np.isfinite(self._stored[window]).all(axis=2)  # type: ignore[assignment]
            hidden = missing if hidden is None else hidden | missing
        return hidden if hidden is not None and hidden.any() else None

    def _window(self, at: int) -> tuple[slice, slice]:
        top, left = self.corners[at]
        return slice(top, top + self.side), slice(left, left + self.side)

    def _tile(self, at: int) -> Numbers | None:
        tile = self._stored[self._window(at)]
        if (hidden := self.hidden(at)) is not None:
            if np.mean(~hidden) < LEAST_SHOWN:
                return None
            tile = _mirrored(tile, hidden)
        blank = (tile[0] == tile[0, 0]).all() and (tile == tile[0]).all()
        return None if blank else tile

    def _prepared(self, tiles: Numbers) -> Numbers:
        preparation, channels = self._preparation, self._preparation.channels or 1
        as_stored = tiles.dtype == np.uint8 and tiles.shape[3] == channels
        if as_stored and depth_ratio(self._source, preparation) == 1:
            planes = tiles.transpose(0, 3, 1, 2)
        else:
            planes = prepare(tiles, self._source, preparation)[0]
        planes = np.broadcast_to(planes, (len(planes), channels, self.side, self.side))
        return np.ascontiguousarray(planes.swapaxes(1, 2)).reshape(len(planes), self.side, -1)


def _mirrored(tile: Numbers, hidden: Bools) -> Numbers:
    """Each hidden pixel takes the value that lies opposite it, across the nearest shown pixel.

    That keeps the surface's texture. Conditional means would be too smooth, and a hundred times slower.
    """
    from scipy.ndimage import distance_transform_edt

    tile, hidden = tile.copy(), hidden.copy()
    while hidden.any():
        holes = np.array(np.nonzero(hidden))
        nearest = distance_transform_edt(hidden, return_distances=False, return_indices=True)[:, hidden]
        opposite = 2 * nearest - holes
        inside = opposite.clip(0, len(hidden) - 1)
        found = (inside == opposite).all(axis=0) & ~hidden[*inside]
        sources, filled = np.where(found, inside, nearest), found | (np.abs(nearest - holes).max(axis=0) == 1)
        tile[*holes[:, filled]] = tile[*sources[:, filled]]
        hidden[*holes[:, filled]] = False
    return tile
