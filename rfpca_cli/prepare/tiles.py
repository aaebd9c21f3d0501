"""A picture at its own resolution, and cutting it into overlapping tiles."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice, product

import numpy as np

from rfpca_cli.arrays import Bools, Numbers
from rfpca_cli.errors import RfpcaError
from rfpca_cli.matrix_t.items import Block
from rfpca_cli.options import shape_text
from rfpca_cli.prepare.pictures import PicturePreparation
from rfpca_cli.prepare.preparation import Preparation, depth_ratio
from rfpca_cli.readers.resampling import resize
from rfpca_cli.readers.source import Source

OVERLAP = 1 / 16  # released models depend on it
BLOCK_PIXELS = 1 << 20  # comparing many tiles at once is much faster
LEAST_SHOWN = 1 / 8  # of a tile's pixels


def check_tile(tile: int, preparation: Preparation, whose: str) -> None:
    shape = preparation.input_shape
    if preparation.shaped_like_recordings:
        raise RfpcaError(
            f"--tile is for pictures, and {whose} holds recordings",
            "Leave the option out. To cut a long recording into pieces, give --window N.",
        )
    if tile > min(shape):
        raise RfpcaError(
            f"a tile of {tile}x{tile} is larger than the pictures of {whose}, which are {shape_text(shape)}",
            f"Give a --tile of at most {min(shape)}, or leave it out.",
        )


def tile_corners(preparation: Preparation) -> list[tuple[int, int]]:
    """The top left corners of the tiles. They are evenly spaced, so that the last tile ends where the picture does."""
    side = preparation.tile or 0
    step = side - int(OVERLAP * side)

    def starts(length: int) -> list[int]:
        return np.linspace(0, length - side, math.ceil((length - side) / step) + 1).round().astype(int).tolist()

    return list(product(starts(preparation.input_shape[0]), starts(preparation.input_shape[1])))


def tile_preparation(preparation: Preparation) -> Preparation:
    """The preparation of the tiles, as if each were a picture."""
    size = (preparation.tile or 0,) * 2
    nothing = np.zeros(size, bool)
    untiled = replace(preparation, copy=None, tile=None, pixel_mask=None, picture=True)
    return replace(untiled, input_shape=size, size=size, mask=nothing, unobserved=nothing)


class FullPicture:
    """One picture at its own resolution, whole or in tiles. It is made from (rows, cols, channels) as it is stored."""

    def __init__(self, item: int, stored: Numbers, source: Source, preparation: Preparation) -> None:
        if stored.shape[:2] != preparation.input_shape:
            stored = resize(stored.transpose(2, 0, 1), preparation.input_shape).transpose(1, 2, 0)
        self._stored = stored
        self._source = source
        self.item = item  # its id
        self._mask = preparation.pixel_mask
        self._preparation = preparation
        self.side = preparation.tile or 0
        self.shape = preparation.input_shape
        self.map_size = preparation.map_size
        self.corners = tile_corners(preparation) if preparation.tile else []

    def planes(self) -> Numbers:
        """The whole picture as (channels, rows, cols), with NaN where it is masked."""
        planes = self._planes(self._stored[None])[0]
        return planes if self._mask is None else np.where(self._mask, np.float32(np.nan), planes)

    def blocks(self, ids: Iterable[int]) -> Iterator[Block]:
        """The tiles with these ascending numbers, a few at a time, but for those that are blank or hidden."""
        shown = ((at, tile) for at in ids if (tile := self._tile(at)) is not None)
        count = max(BLOCK_PIXELS // self.side**2, 1)
        while some := list(islice(shown, count)):
            planes = np.ascontiguousarray(self._planes(np.stack([tile for _, tile in some])).swapaxes(1, 2))
            yield Block(np.array([at for at, _ in some]), planes.reshape(len(some), self.side, -1))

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

    def _planes(self, stored: Numbers) -> Numbers:
        """Bring (n, rows, cols, channels) to the model's channels and scale, as (n, channels, rows, cols)."""
        preparation = self._preparation
        assert isinstance(preparation, PicturePreparation)
        count, rows, cols, channels = stored.shape
        as_stored = stored.dtype == np.uint8 and channels == preparation.channels
        if as_stored and depth_ratio(self._source, preparation) == 1:
            planes = stored.transpose(0, 3, 1, 2)
        else:
            planes = preparation.planes(stored, self._source, (rows, cols), preparation.channels)[0]
        return np.broadcast_to(planes, (count, preparation.channels, rows, cols))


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
        sources = np.where(found, inside, nearest)
        filled = found | (np.abs(nearest - holes).max(axis=0) == 1)
        tile[*holes[:, filled]] = tile[*sources[:, filled]]
        hidden[*holes[:, filled]] = False
    return tile
