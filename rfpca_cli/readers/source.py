"""What every reader gives: a description of some items in a file, made from its header, that can read them later."""

import math
import os
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

from rfpca_cli.arrays import Numbers
from rfpca_cli.errors import UnreadableError
from rfpca_cli.options import ReadSettings, Sensors, Shape, shape_text

# MERGED sources.source

MAX_PIXELS = 250_000_000
OWN_DESCRIPTORS = ("/dev/std", "/dev/fd/", "/proc/self/")
UNFINISHED = "Wait until the file is finished, then run again."
OWN_ATTRIBUTE = "rfpca"  # how our own outputs are known, so that a later run does not take them for data


class NotItemsError(UnreadableError):
    """A sound file that holds no matrices. It is an error only if it was asked for by name."""


class OwnFileError(NotItemsError):
    """A model, a projection, a map or a table of results."""


@dataclass(frozen=True, kw_only=True)
class Source:
    read_in_order: ClassVar[bool] = False  # whether one item can be reached only by unpacking others, which a run keeps

    name: str  # the path as the user would write it
    count: int
    shape: Shape
    channels: int = 1
    channel: int | None = None  # the one that --channel took, if the file has several
    first: int = 0  # the index in the file of the first item here
    picture: bool = False  # from an image file, and so free to be resized and rescaled
    white: int | None = None  # the full-scale value of unsigned integers
    alpha: bool = False  # whether a picture has an alpha channel, which only `originals` gives
    marks_missing: bool = False  # whether `originals` may give integers of which some are missing
    as_stored: bool = False  # set only by `originals`, to tell `read` to keep the type and the alpha channel
    itemsize: int = 4  # bytes for each value
    grain: int = 1  # reading is cheapest in runs of this many items
    direct: bool = False  # reading it again costs no more than keeping a copy
    notes: tuple[str, ...] = ()
    stands_for: tuple[str, ...] = ()  # the other files that it gives all the items of
    folder: str = field(default_factory=os.getcwd)  # workers elsewhere have working directories of their own

    def __post_init__(self) -> None:
        check_pixels(self.shape)

    @property
    def path(self) -> str:
        return os.path.join(self.folder, self.name)

    @property
    def portable(self) -> bool:
        """Whether another process can read some of its items as cheaply as this one."""
        return (self.count == 1 or not self.read_in_order) and not self.name.startswith(OWN_DESCRIPTORS)

    def read(self, start: int, stop: int, target: Shape) -> Numbers:
        """(n, rows, cols, 1 or 3), as stored. A reader may reduce the items to `target` if it has a faster way."""
        raise NotImplementedError

    def read_channels(self, start: int, stop: int, target: Shape) -> Numbers:
        """As `read`, with only the channel that was chosen, if one was."""
        stored = self.read(start, stop, target)
        return stored if self.channel is None or stored.shape[3] == 1 else stored[..., self.channel, None]

    def originals(self, start: int, stop: int) -> Numbers:
        """The items at their own size and in their own type. Grey ones have no axis for channels.

        Integers of which some are missing come as a masked array.
        """
        stored = replace(self, as_stored=True).read_channels(start, stop, self.shape)
        return stored[..., 0] if stored.shape[3] == 1 else stored


@dataclass(frozen=True, kw_only=True)
class Broken(Source):
    """Stands in for a file that could not be opened, so that it keeps its row."""

    cause: str
    remedy: str
    count: int = 1
    shape: Shape = (0, 0)

    @classmethod
    def of(cls, name: str, error: UnreadableError, first: int = 0) -> "Broken":
        return cls(name=name, cause=error.cause, remedy=error.remedy, first=first)

    def read(self, start: int, stop: int, target: Shape) -> Numbers:
        raise UnreadableError(self.cause, self.remedy)


def check_pixels(shape: Shape) -> None:
    if math.prod(shape) > MAX_PIXELS:
        raise UnreadableError(
            f"an item of {shape_text(shape)} is over the limit of {MAX_PIXELS:,} pixels", "Crop or reduce it first."
        )


# MERGED sources.readers.hints
# What a reader is told beside the file: the options, and what a model expects.


@dataclass(frozen=True)
class Hints:
    settings: ReadSettings
    expected: Shape | None = None  # a model's input shape, which settles what would otherwise be ambiguous
    sensors: Sensors | None = None  # a model's
    inherited: frozenset[str] = frozenset()  # the settings that come from the model, and were not asked for
    keeps_packed: bool = False  # the model was fitted on packed numbers as they are stored, with no scale applied
    along_time: bool = False  # an array is part of a long signal, and its items are single rows of that
    only_new: bool = False  # items from earlier runs are left out, so none may be left, and files may still grow
    shared: dict[str, Any] = field(default_factory=dict)  # what readers keep from file to file, for one run
