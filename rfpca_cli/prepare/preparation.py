"""What pictures and recordings share in how they become the matrices that are modelled: a size, colour and a mask."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from rfpca_cli.arrays import Bools, Numbers
from rfpca_cli.inputs.catalog import Catalog
from rfpca_cli.matrix_t.items import Extras
from rfpca_cli.options import Sensors, Shape, Size
from rfpca_cli.prepare.detection_copy import DetectionCopy
from rfpca_cli.prepare.masks import resized_mask
from rfpca_cli.readers.source import Source

SIZE_CAP = 128  # of each side of the default working size
MAX_SIDE = 8192
TILE_MAP_CELLS = 32  # along a tile's side
# An array's items are shown as pictures if their shorter side is above LARGE_SIDE, or if they are about square.
LARGE_SIDE, SQUARE_SIDE, SQUARE_ASPECT = 48, 16, 1.5


class Prepared(NamedTuple):
    """A few items after preparation."""

    planes: Numbers  # (n, 1 or channels, rows, cols) at the working size
    copies: Numbers | None  # their detection copies, laid out likewise
    extras: Extras
    coloured: int = 0  # how many of the items have colour, or several channels


@dataclass(frozen=True, kw_only=True)
class Preparation(ABC):
    """A PicturePreparation or a RecordingPreparation. A model stores one, and applies it to every new item."""

    input_shape: Shape
    size: Shape  # the working size
    channels: int = 1
    gray: bool  # whether dropping colour was asked for
    mask: Bools  # at `size`: the cells that the user masked
    unobserved: Bools  # at `size`: the cells that no fitted item had
    copy: DetectionCopy | None = None  # what detection sees, if that is not the item at `size`
    # For pictures and arrays:
    white: int | None = None  # the white level that integer pictures are brought to
    picture: bool = False  # whether most items came from picture files
    channel: int | None = None  # the one that --channel took
    stack_rate: float | None = None  # as --rate gave it, for an array of recordings
    tile: int | None = None  # the side of the tiles in which a picture is also looked at
    pixel_mask: Bools | None = None  # the user's mask at `input_shape`
    any_channels: bool = False  # if not, as in formats 1 to 4, an array is grey or colour and loses a fourth channel
    # For recordings:
    sensors: Sensors | None = None
    stretched: bool = False  # whether recordings are stretched to the timeline's length, or padded

    @abstractmethod
    def prepare(self, stored: Numbers, source: Source) -> Prepared:
        """Prepare (n, rows, cols, channels), as `source` stores them."""

    @abstractmethod
    def check_takes(self, catalog: Catalog, shapes: Sequence[Shape], model_name: str) -> None:
        """Refuse inputs that do not suit a saved model. `shapes` are the input shapes of its kinds."""

    def with_geometry(self, input_shape: Shape, size: Shape, copy: DetectionCopy | None) -> Self:
        """The preparation of a kind that has these sizes. Only pictures can differ in them."""
        if self.sensors is not None or (input_shape, size, copy) == (self.input_shape, self.size, self.copy):
            return self
        return replace(
            self,
            input_shape=input_shape,
            size=size,
            copy=copy,
            tile=self.tile if (self.tile or 0) <= min(input_shape) else None,
            mask=resized_mask(self.mask, size),
            unobserved=resized_mask(self.unobserved, size),
            pixel_mask=None if self.pixel_mask is None else resized_mask(self.pixel_mask, input_shape),
        )

    @property
    def rate(self) -> float | None:
        """The sampling rate of the items' rows, in Hz, if it is known."""
        return self.stack_rate if self.sensors is None else self.sensors.rate

    @property
    def shaped_like_recordings(self) -> bool:
        """Whether the items are shown and sorted as curves over time, and not as pictures."""
        short, long = sorted(self.input_shape)
        about_square = short >= SQUARE_SIDE and long <= SQUARE_ASPECT * short
        return self.sensors is not None or not (self.picture or self.channels > 1 or short > LARGE_SIDE or about_square)

    @property
    def time_axis(self) -> int:
        """In recordings, the axis of an item along which time runs. In an array, that is the longer one."""
        return int(self.sensors is None and self.input_shape[0] < self.input_shape[1])

    @property
    def matrix_shape(self) -> Shape:
        """The shape of the modelled matrix, in which the colour channels lie side by side."""
        return self.size[0], self.size[1] * self.channels

    @property
    def map_size(self) -> Shape:
        """The size of the heat maps. With tiles it is much finer than the working size."""
        if self.tile is None:
            return self.size
        step = max(self.tile // TILE_MAP_CELLS, 1)
        return -(-self.input_shape[0] // step), -(-self.input_shape[1] // step)

    @property
    def spectra(self) -> DetectionCopy | None:
        """The detection copy, if it has spectra."""
        return self.copy if self.copy is not None and self.copy.spectral else None

    @property
    def signal(self) -> str:
        return "curve" if self.spectra is None else "spectrum"

    @property
    def sensor_names(self) -> tuple[str, ...] | None:
        return None if self.sensors is None else self.sensors.names

    @cached_property
    def ignored(self) -> Bools:
        return self.mask | self.unobserved

    @cached_property
    def ignored_in_copy(self) -> Bools:
        """The ignored cells of the detection copy. A spectrum is ignored only if its whole sensor is."""
        if self.copy is None:
            return self.ignored
        if not self.copy.spectral:
            return resized_mask(self.ignored, self.copy.size)
        curves = self.ignored.T if self.copy.transposed else self.ignored
        whole_sensors = curves[:, list(self.copy.spectral)].all(axis=0)
        return np.hstack([curves, np.tile(whole_sensors, (len(curves), 1))])

    @cached_property
    def hidden(self) -> int:
        """How many cells of the matrix are ignored."""
        return int(np.count_nonzero(self.ignored)) * self.channels


def working_size(input_shape: Shape, size: Size | None) -> Shape:
    """The size that --size asks for. By default each side is capped on its own, so a few sensors are not averaged."""
    if size is None:
        return min(input_shape[0], SIZE_CAP), min(input_shape[1], SIZE_CAP)
    return input_shape if size == "native" else size


def depth_ratio(source: Source, preparation: Preparation) -> float:
    """The factor that brings a picture's values to the model's bit depth."""
    if source.picture and source.white and preparation.white:
        return preparation.white / source.white
    return 1
