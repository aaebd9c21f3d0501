"""What every reader is given, and what it returns.

A reader first probes a file: it reads the header, and returns sources. A source describes some items of the file, and
can read them later, in any thread or process.
"""

import math
import os
import threading
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from io import IOBase
from typing import IO, Any, ClassVar, Generic, TypeVar

from rfpca_cli.arrays import Numbers
from rfpca_cli.errors import UnreadableError
from rfpca_cli.options import ReadSettings, Sensors, Shape, shape_text

MAX_PIXELS = 250_000_000
IN_MEMORY_BYTES = 1 << 22
OWN_DESCRIPTORS = ("/dev/std", "/dev/fd/", "/proc/self/")  # these name another file in another process
OWN_ATTRIBUTE = "rfpca"  # how our own outputs are known, so that a later run does not take them for data
CUT_SHORT = "the file is cut short"
UNFINISHED = "Wait until the file is finished, then run again."

Value = TypeVar("Value")


class NotItemsError(UnreadableError):
    """An intact file that holds no matrices. It is an error only if it was asked for by name."""


class OtherFormatError(NotItemsError):
    """A file in a format that rfpca knows by name, and does not read."""


class OwnFileError(NotItemsError):
    """A model, a projection, a map or a table of results that rfpca wrote."""


@dataclass(frozen=True)
class Hints:
    """What a reader is told beside the file: the options, and what a model expects."""

    settings: ReadSettings
    expected: Shape | None = None  # a model's input shape, which settles what would otherwise be ambiguous
    sensors: Sensors | None = None  # a model's sensors
    inherited: frozenset[str] = frozenset()  # the settings that come from the model, and were not asked for
    keeps_packed: bool = False  # the model was fitted on packed numbers as they are stored, with no scale applied
    colour_arrays: bool = False  # the model takes an array as grey or colour, and drops a fourth channel
    along_time: bool = False  # an array is part of a long signal, and its items are single rows of that
    only_new: bool = False  # items from earlier runs are left out, so none may be left, and files may still grow
    shared: dict[str, Any] = field(default_factory=dict)  # what readers keep from file to file, for one run


@dataclass(frozen=True, kw_only=True)
class Source:
    """Consecutive items of one file, all of one shape."""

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
    masks_missing: bool = False  # whether `originals` may give integers of which some are missing
    itemsize: int = 4  # bytes for each value
    grain: int = 1  # reading is cheapest in runs of this many items
    direct: bool = False  # reading it again costs no more than keeping what was read
    notes: tuple[str, ...] = ()
    stands_for: tuple[str, ...] = ()  # the other files that it gives all the items of
    unjudged: tuple["Source", ...] = ()  # the file's flats and darks, which get no rows, and which --keep keeps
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

    def read(self, start: int, stop: int, target: Shape, *, as_stored: bool = False) -> Numbers:
        """Read items as (n, rows, cols, channels). A reader may reduce them to `target` if it has a faster way.

        With `as_stored`, an alpha channel is kept, and integers with missing cells are masked, not made floats.
        """
        raise NotImplementedError

    def encoded(self) -> list[bytes] | None:
        """The pieces of the file that make up its one item, without metadata, if they can be had without decoding."""
        return None

    def read_channels(self, start: int, stop: int, target: Shape, *, as_stored: bool = False) -> Numbers:
        """Read items as `read` does, with only the channel that was chosen, if one was."""
        items = self.read(start, stop, target, as_stored=as_stored)
        return items if self.channel is None or items.shape[3] == 1 else items[..., self.channel, None]

    def originals(self, start: int, stop: int) -> Numbers:
        """Read items at their own size and in their own type. Grey ones have no axis for channels."""
        items = self.read_channels(start, stop, self.shape, as_stored=True)
        return items[..., 0] if items.shape[3] == 1 else items


@dataclass(frozen=True, kw_only=True)
class Broken(Source):
    """A file, or the rest of one, that cannot be read. It is a source so that it keeps its row."""

    cause: str
    remedy: str
    count: int = 1
    shape: Shape = (0, 0)

    @classmethod
    def of(cls, name: str, error: UnreadableError, first: int = 0) -> "Broken":
        return cls(name=name, cause=error.cause, remedy=error.remedy, first=first)

    def read(self, start: int, stop: int, target: Shape, *, as_stored: bool = False) -> Numbers:
        raise UnreadableError(self.cause, self.remedy)


def check_pixels(shape: Shape) -> None:
    if math.prod(shape) > MAX_PIXELS:
        raise UnreadableError(
            f"an item of {shape_text(shape)} is over the limit of {MAX_PIXELS:,} pixels", "Crop or reduce it first."
        )


def with_notes(sources: Sequence[Source], notes: Iterable[str]) -> list[Source]:
    """A file's sources, with what the user should be told of the file added to the first."""
    if added := tuple(notes):
        return [replace(sources[0], notes=sources[0].notes + added), *sources[1:]]
    return list(sources)


class Unpacked(Generic[Value]):
    """A run's cache of what was unpacked from the latest file, for formats that cannot be read in pieces."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self._path: str | None = None
        self._held: dict[str, Value | Exception] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Unpacked, ()  # another process starts with an empty one

    def get(self, path: str, name: str, unpack: Callable[[], Value]) -> Value:
        with self.lock:
            if path != self._path:
                self.close()
                self._path = path
            if name not in self._held:
                try:
                    self._held[name] = unpack()
                except Exception as error:  # kept, or a damaged file would be unpacked again for each of its items
                    self._held[name] = error
            held = self._held[name]
            if isinstance(held, Exception):
                raise held.with_traceback(None)
            return held

    def close(self) -> None:
        for held in self._held.values():
            if isinstance(held, IOBase):
                held.close()
        self._held.clear()

    __del__ = close  # a worker's cache has no run to close it


def scratch_file() -> IO[bytes]:
    """A file that is in memory while it is small, and then a nameless temporary one."""
    import tempfile

    return tempfile.SpooledTemporaryFile(IN_MEMORY_BYTES)
