"""What a file's metadata says of its stored numbers: missing cells, scale, channels and orientation."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from rfpca_cli.arrays import Bools, Numbers
from rfpca_cli.errors import RfpcaError, UnreadableError
from rfpca_cli.options import Shape
from rfpca_cli.readers.source import NotItemsError, Source

# Which of the eight orientations of EXIF and TIFF need each step to be shown upright.
TRANSPOSED = (5, 6, 7, 8)
ROWS_REVERSED = (3, 4, 7, 8)
COLS_REVERSED = (2, 3, 6, 7)


@dataclass(frozen=True)
class CfEncoding:
    """How values are packed, by the Climate and Forecast conventions. Fill values and limits are in stored numbers."""

    fill_values: tuple[float, ...] = ()
    lowest: float | None = None
    highest: float | None = None
    scale: float = 1.0
    offset: float = 0.0
    unsigned: bool = False  # stored as signed only because the format had no unsigned type

    @property
    def scales(self) -> bool:
        return (self.scale, self.offset) != (1, 0)

    def decode(self, stored: Numbers, absent: Bools | None, *, keep_type: bool) -> Numbers:
        """Unpack the values. Those that are missing or `absent` are blanked, as by `blank`."""
        missing = [equals_fill(stored, fill) for fill in self.fill_values]
        if absent is not None:
            missing.append(absent)
        if self.unsigned and stored.dtype.kind == "i":
            stored = stored.view(stored.dtype.str.replace("i", "u"))
        if self.lowest is not None:
            missing.append(stored < self.lowest)
        if self.highest is not None:
            missing.append(stored > self.highest)
        values = stored * np.float64(self.scale) + self.offset if self.scales else stored
        return blank(values, missing, keep_type=keep_type)


def equals_fill(stored: Numbers, fill: float) -> Bools:
    """Where the stored numbers equal a fill value, which is first rounded to their precision."""
    with np.errstate(over="ignore"):
        return stored == (stored.dtype.type(fill) if stored.dtype.kind == "f" else fill)


def blank(values: Numbers, missing: list[Bools], *, keep_type: bool) -> Numbers:
    """Put NaN where any of `missing` is true. With `keep_type`, integers are masked there instead."""
    if not any(cells.any() for cells in missing):
        return values
    cells = reduce(np.logical_or, missing)
    if keep_type and values.dtype.kind in "iu":
        return np.ma.masked_array(values, np.broadcast_to(cells, values.shape))
    float_type = values.dtype if values.dtype.kind == "f" else np.float32
    return np.where(cells, np.array(np.nan, float_type), values)


def check_dtype(dtype: np.dtype[Any]) -> None:
    if dtype.kind == "c" or dtype.names == ("real", "imag"):
        raise UnreadableError("it holds complex numbers", "Save their real part or their magnitude instead.")
    if dtype.kind == "O":
        raise UnreadableError(
            "it holds pickled objects, which can run code and are never loaded", "Save one array of numbers instead."
        )
    if dtype.kind not in "buif":
        raise NotItemsError(f"it holds {dtype}, not numbers", "Save an array of real numbers instead.")


def check_channel(name: str, channel: int, count: int) -> None:
    if channel >= count:
        raise RfpcaError(
            f"{name} has {count} channels, so there is no channel {channel}",
            f"Channels count from 0: give a --channel from 0 to {count - 1}.",
        )


def one_channel(source: Source, channel: int | None) -> Source:
    """Apply --channel to a colour source. Readers of stacks with other channels have chosen already."""
    if channel is None or source.channels == 1:
        return source
    check_channel(source.name, channel, source.channels)
    return replace(source, channel=channel, channels=1, alpha=False)


def upright_shape(shape: Shape, orientation: int) -> Shape:
    return (shape[1], shape[0]) if orientation in TRANSPOSED else shape


def upright(pixels: Numbers, orientation: int) -> Numbers:
    """Turn a stored picture of (rows, cols, channels) the way that a viewer shows it."""
    if orientation in TRANSPOSED:
        pixels = pixels.swapaxes(0, 1)
    if orientation in ROWS_REVERSED:
        pixels = pixels[::-1]
    if orientation in COLS_REVERSED:
        pixels = pixels[:, ::-1]
    return pixels
