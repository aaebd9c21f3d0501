"""What the array formats share: which array of a file holds the items, and along which axes."""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rfpca_cli.arrays import Numbers
from rfpca_cli.errors import RfpcaError, UnreadableError
from rfpca_cli.options import Shape, shape_text
from rfpca_cli.readers.source import UNFINISHED, Hints, NotItemsError, Source
from rfpca_cli.readers.values import check_channel, check_dtype

CHANNEL_COUNTS = (1, 3, 4)  # the likeliest
MOST_CHANNELS = 16
NUMBER_TYPES = "buifc"  # NumPy's codes. Complex numbers count, so that they are refused by name.
LONG_VECTOR = 1000  # one of this length is probably a signal
MIN_FRAME_SIDE = 16
ARRAYS_LISTED = 20
SCATTERED_GRAIN = 1024  # items that are read at a time, where the cells of one lie far apart

Dimensions = tuple[int, ...]
Shapes = Mapping[str, Dimensions]  # of a file's numeric arrays, by name


@dataclass(frozen=True)
class Layout:
    """Which axes of an array are its items, rows, columns and channels: as its user sees it, not as it is stored."""

    dimensions: Dimensions
    item_axis: int | None  # None: the whole array is one item
    shape: Shape
    channel_axis: int | None = None  # within one item: 0 or −1
    column_major: bool = False  # how a flattened item is folded
    channel: int | None = None  # the only one that is read

    @property
    def count(self) -> int:
        return 1 if self.item_axis is None else self.dimensions[self.item_axis]

    @property
    def stored_channels(self) -> int:
        return math.prod(self.dimensions) // (self.count * math.prod(self.shape))

    def stored_item_axis(self, *, reversed_axes: bool) -> int | None:
        if reversed_axes and self.item_axis is not None:
            return len(self.dimensions) - 1 - self.item_axis
        return self.item_axis


@dataclass(frozen=True, kw_only=True)
class Array(Source):
    """The items of one array. Each format provides `slab`."""

    layout: Layout
    reversed_axes: bool = False  # stored in column-major order, as Fortran and MATLAB do
    dataset: str | None = None  # its name, if it lies in a container

    def slab(self, axis: int | None, start: int, stop: int, *, as_stored: bool) -> Numbers:
        """Read the stored array from `start` to `stop` along `axis`, or all of it if that is None."""
        raise NotImplementedError

    def read(self, start: int, stop: int, target: Shape, *, as_stored: bool = False) -> Numbers:
        layout = self.layout
        items = self._items(start, stop, as_stored=as_stored)
        if layout.channel_axis is None:
            return items.reshape(len(items), *layout.shape, 1, order="F" if layout.column_major else "C")
        if layout.channel_axis == 0:
            items = np.moveaxis(items, 1, -1)
        return items[..., : self.channels] if layout.channel is None else items[..., [layout.channel]]

    def originals(self, start: int, stop: int) -> Numbers:
        """Read items as they are stored. Channels stay where the array has them."""
        if self.layout.channel_axis is None or self.layout.channel is not None:
            return super().originals(start, stop)
        return self._items(start, stop, as_stored=True)

    def _items(self, start: int, stop: int, *, as_stored: bool) -> Numbers:
        """Read items along the first axis, with the other axes in the array's own order."""
        axis = self.layout.stored_item_axis(reversed_axes=self.reversed_axes)
        slab = self.slab(axis, start, stop, as_stored=as_stored)
        if self.reversed_axes:
            slab = slab.T
        return slab[None] if self.layout.item_axis is None else np.moveaxis(slab, self.layout.item_axis, 0)


@dataclass(frozen=True, kw_only=True)
class InMemory(Array):
    values: Numbers = field(repr=False)
    portable = False

    @classmethod
    def of(cls, name: str, values: Numbers, hints: Hints) -> "InMemory":
        return cls(values=values, direct=True, **array_fields(name, values.shape, values.dtype, hints))

    def slab(self, axis: int | None, start: int, stop: int, *, as_stored: bool) -> Numbers:
        return self.values[slab_index(axis, start, stop)]


def slab_index(axis: int | None, start: int, stop: int) -> tuple[slice, ...]:
    return () if axis is None else (*[slice(None)] * axis, slice(start, stop))


def array_fields(
    name: str, dimensions: Dimensions, dtype: np.dtype[Any], hints: Hints, *, matlab: bool = False
) -> dict[str, Any]:
    """The fields that every Array takes from its header."""
    check_dtype(dtype)
    settings = hints.settings
    if hints.along_time and len(dimensions) in (1, 2):
        layout = _signal_layout(dimensions, settings.axis)
    else:
        layout = _stack_layout(dimensions, hints, matlab=matlab)
        if settings.channel is not None and layout.stored_channels > 1:
            check_channel(name, settings.channel, layout.stored_channels)
            layout = replace(layout, channel=settings.channel)
    channels = 1 if layout.channel is not None else layout.stored_channels
    notes = []
    guessed = settings.axis is None and settings.shape is None and hints.expected is None and not matlab
    square_if_last = len(dimensions) == 3 and MIN_FRAME_SIDE <= dimensions[0] == dimensions[1] != dimensions[2]
    if guessed and square_if_last and layout.item_axis == 0:
        notes.append(
            f"{name} was read as {layout.count} items of {shape_text(layout.shape)}; "
            "if its items are on the last axis, give --axis 2"
        )
    return {
        "name": name,
        "layout": layout,
        "count": layout.count,
        "shape": layout.shape,
        "channels": min(channels, 3) if hints.colour_arrays else channels,
        "channel": layout.channel,
        "white": 255 if dtype == np.uint8 else None,
        "itemsize": max(dtype.itemsize, 4) if dtype.kind in "bf" else dtype.itemsize,
        "notes": tuple(notes),
    }


def is_matrix_or_stack(shape: Dimensions) -> bool:
    return len(shape) > 2 or (len(shape) == 2 and min(shape) > 1)


def choose_array(
    path: str, shapes: Shapes, hints: Hints, *, preferred: Collection[str] = (), aside: str = ""
) -> tuple[list[str], list[str]]:
    """Choose the array with the items. Return its name in a list, and a note if a larger array is left unread.

    The `preferred` arrays, such as those that the file names as its data, are considered first. `aside` tells of
    damage to the file, and ends the message if nothing is found.
    """
    if (wanted := hints.settings.dataset) is not None:
        if wanted not in shapes:
            remedy = f"It holds: {_listing(shapes, shapes)}" if shapes else "Check the file."
            raise UnreadableError(f"it holds no array of numbers named {wanted}{aside}", remedy)
        return [wanted], []
    cells = {name: math.prod(shape) for name, shape in shapes.items() if is_matrix_or_stack(shape)}
    if not cells:
        error_type = UnreadableError if aside else NotItemsError
        raise error_type(f"it holds no stack of matrices{aside}", _way_out(shapes.values()))
    choices = [name for name in cells if name in preferred] or list(cells)
    # A stack goes before a matrix, unless it is the smaller of the two, as a few 3×3 orientations are beside a frame.
    # A stack that is still empty goes before any.
    largest_stack = max((cells[name] or math.inf for name in choices if len(shapes[name]) > 2), default=0)
    choices = [name for name in choices if len(shapes[name]) > 2 or cells[name] > largest_stack]
    listing = _listing(choices, shapes)
    if len(choices) > 1:
        raise RfpcaError(
            f"{path} holds {len(choices)} stacks, and none is marked as the default: {listing}",
            f"Choose one, such as: --dataset {max(choices, key=lambda name: cells[name])}",
        )
    if larger := [name for name in cells if cells[name] > cells[choices[0]]]:
        return choices, [f"{path}: read {listing}, and not the larger {_listing(larger, shapes)}; --dataset chooses"]
    return choices, []


def _way_out(shapes: Iterable[Dimensions]) -> str:
    if max(map(math.prod, shapes), default=0) >= LONG_VECTOR:
        return "To cut its long signal into items, give their number of samples, such as: --window 1024"
    return "Give an array of items × rows × columns."


def _listing(names: Collection[str], shapes: Shapes) -> str:
    shown = [f"{name} ({shape_text(shapes[name])})" for name in list(names)[:ARRAYS_LISTED]]
    return ", ".join([*shown, "..."] if len(names) > ARRAYS_LISTED else shown)


def _signal_layout(dimensions: Dimensions, axis: int | None) -> Layout:
    """The layout of a long signal, whose items are single rows. Time runs along the longer axis by default."""
    if axis is None or min(dimensions) == 1:
        axis = dimensions.index(max(dimensions))
    if not -len(dimensions) <= axis < len(dimensions):
        raise UnreadableError(f"its signal, of {shape_text(dimensions)}, has no axis {axis}", "Give --axis 0 or 1.")
    sensors = math.prod(dimensions) // max(dimensions[axis], 1)
    return Layout(dimensions, item_axis=axis % len(dimensions), shape=(1, sensors))


def _stack_layout(dimensions: Dimensions, hints: Hints, *, matlab: bool) -> Layout:
    """The layout whose items have the shape of --shape or of the model, or else the default one."""
    axis = hints.settings.axis
    shape = hints.settings.shape
    what = f"it holds an array of {shape_text(dimensions) or 'one number'}"
    if len(dimensions) > 2 and 0 in dimensions:
        raise UnreadableError(f"its stack, of {shape_text(dimensions)}, is empty", UNFINISHED)
    if 0 in dimensions or (len(dimensions) < 2 and shape is None):
        raise NotItemsError(f"{what}, with no matrix in it", _way_out([dimensions]))
    if axis is not None and not -len(dimensions) <= axis < len(dimensions):
        raise UnreadableError(f"{what}, which has no axis {axis}", f"Give an --axis from 0 to {len(dimensions) - 1}.")
    if axis is None and shape is None and len(dimensions) == 2:
        return Layout(dimensions, item_axis=None, shape=(dimensions[0], dimensions[1]))
    item_axes = _item_axes(len(dimensions), axis, matlab=matlab)
    for item_axis in item_axes:
        for layout in _layouts(dimensions, item_axis, hints):
            if layout.shape == (shape or hints.expected):
                return layout
        if shape and math.prod(without_axis(dimensions, item_axis)) == math.prod(shape):
            return Layout(dimensions, item_axis, shape, column_major=matlab)
    if shape is not None:
        remedy = "Give a --shape that fits them, or the --axis that counts them."
        raise UnreadableError(f"{what}, whose items do not fold into {shape_text(shape)}", remedy)
    return _default_layout(dimensions, item_axes[0], hints, what)


def _item_axes(ndim: int, given: int | None, *, matlab: bool) -> list[int | None]:
    """The axes that may count the items, with the default first. None means that the whole array is one item."""
    if given is not None:
        return [given % ndim]
    if not matlab:
        return [0, None]
    return [1, None, 0] if ndim == 2 else [ndim - 1, None]


def _default_layout(dimensions: Dimensions, item_axis: int | None, hints: Hints, what: str) -> Layout:
    if len(dimensions) == 2:
        raise UnreadableError(f"{what}, whose items are flat", "Give the shape that each folds into: --shape ROWSxCOLS")
    layouts = _layouts(dimensions, item_axis, hints)
    if not layouts:
        counts = "1, 3 or 4" if hints.colour_arrays else f"up to {MOST_CHANNELS}"
        raise UnreadableError(
            f"{what}, whose items have no channel axis of {counts}, first or last",
            "Give --channel for one channel, or the --axis that counts the items, or reshape it.",
        )
    if grey := [layout for layout in layouts if layout.stored_channels == 1]:
        return grey[0]
    fewest = min(layout.stored_channels for layout in layouts)
    likely = [layout for layout in layouts if layout.stored_channels in CHANNEL_COUNTS]
    layouts = likely or [layout for layout in layouts if layout.stored_channels == fewest]
    if len(layouts) > 1:
        options = " or ".join(f"--shape {shape_text(layout.shape)}" for layout in layouts)
        cause = f"{what}, whose channels could come first or last"
        raise UnreadableError(cause, f"Give the shape of one channel: {options}")
    return layouts[0]


def _layouts(dimensions: Dimensions, item_axis: int | None, hints: Hints) -> list[Layout]:
    """The ways to see the other axes as a matrix, perhaps with channels last or first."""
    item = without_axis(dimensions, item_axis)
    if len(item) == 2:
        return [Layout(dimensions, item_axis, shape=item)]
    if len(item) != 3:
        return []
    counts: Collection[int] = CHANNEL_COUNTS if hints.colour_arrays else range(1, MOST_CHANNELS + 1)
    if hints.settings.channel is not None:  # then any number will do; they are fewer than the rows or the columns
        counts = (min(item[0], item[-1]),)
    planes = {-1: item[:2], 0: item[1:]}
    return [Layout(dimensions, item_axis, planes[axis], channel_axis=axis) for axis in planes if item[axis] in counts]


def without_axis(values: tuple[Any, ...], axis: int | None) -> tuple[Any, ...]:
    return tuple(value for at, value in enumerate(values) if at != axis)
