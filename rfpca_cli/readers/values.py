"""What a file says that its stored numbers mean: which of them mark missing cells, and how the rest are scaled."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rfpca_cli.arrays import Bools, Numbers
from rfpca_cli.errors import RfpcaError, UnreadableError
from rfpca_cli.options import Shape
from rfpca_cli.readers.source import NotItemsError, Source

# MERGED sources.readers.meaning


@dataclass(frozen=True)
class Meaning:
    """The marks and the limits are in stored numbers, as in the CF conventions."""

    marks: tuple[float, ...] = ()
    lowest: float | None = None
    highest: float | None = None
    scale: float = 1.0
    offset: float = 0.0
    unsigned: bool = False  # stored as signed only because the format had no unsigned type

    @property
    def scales(self) -> bool:
        return (self.scale, self.offset) != (1, 0)

    def applied(self, stored: Numbers, absent: Bools | None = None, *, keep_type: bool = False) -> Numbers:
        """Missing cells become NaN, as do the `absent` ones. With `keep_type`, unscaled integers are masked instead."""
        missing = absent
        for mark in self.marks:
            with np.errstate(over="ignore"):
                missing = _either(missing, stored == (stored.dtype.type(mark) if stored.dtype.kind == "f" else mark))
        if self.unsigned and stored.dtype.kind == "i":
            stored = stored.view(stored.dtype.str.replace("i", "u"))
        if self.lowest is not None:
            missing = _either(missing, stored < self.lowest)
        if self.highest is not None:
            missing = _either(missing, stored > self.highest)
        values = stored * np.float64(self.scale) + self.offset if self.scales else stored
        if missing is None or not missing.any():
            return values
        if keep_type and values.dtype.kind in "iu":
            return np.ma.masked_array(values, np.broadcast_to(missing, values.shape))
        return np.where(missing, np.array(np.nan, values.dtype if values.dtype.kind == "f" else np.float32), values)


def _either(some: Bools | None, others: Bools) -> Bools:
    return others if some is None else some | others


def check_dtype(dtype: np.dtype[Any]) -> None:
    if dtype.kind == "c" or dtype.names == ("real", "imag"):
        raise UnreadableError("it holds complex numbers", "Save their real part or their magnitude instead.")
    if dtype.kind == "O":
        raise UnreadableError(
            "it holds pickled objects, which can run code and are never loaded", "Save one array of numbers instead."
        )
    if dtype.kind not in "buif":
        raise NotItemsError(f"it holds {dtype}, not numbers", "Save an array of real numbers instead.")


# MERGED sources.readers.channels
# --channel: taking one channel of items that have several.


def check_channel(name: str, channel: int, count: int) -> None:
    if channel >= count:
        raise RfpcaError(
            f"{name} has {count} channels, so there is no channel {channel}",
            f"Channels count from 0: give a --channel from 0 to {count - 1}.",
        )


def one_channel(source: Source, channel: int | None) -> Source:
    """Red, green or blue of a colour source. Readers of stacks with other channels have chosen already."""
    if channel is None or source.channels == 1:
        return source
    check_channel(source.name, channel, source.channels)
    return replace(source, channel=channel, channels=1, alpha=False)


# MERGED sources.readers.orientation
# The eight orientations that EXIF and TIFF share.


def upright_shape(shape: Shape, orientation: int) -> Shape:
    return (shape[1], shape[0]) if orientation in (5, 6, 7, 8) else shape


def upright(pixels: Numbers, orientation: int) -> Numbers:
    """(rows, cols, channels) as stored, turned the way that a viewer shows it."""
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    return pixels[:: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1]
