"""What the array formats share, and the source for an array that is already in memory."""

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

# MERGED sources.readers.arrays.layout
# Which axes of an array are its items, rows, columns and channels.

CHANNEL_COUNTS = (1, 3, 4)
LONG_VECTOR = 1000  # one of this length is probably a signal


@dataclass(frozen=True)
class Layout:
    """All in terms of the array as its user sees it, whatever order it is stored in."""

    dimensions: tuple[int, ...]
    item_axis: int | None  # None: the whole array is one item
    shape: Shape
    channel_axis: int | None = None  # within one item: 0 or −1
    column_major: bool = False  # how a flattened item is folded
    channel: int | None = None  # the only one that is read

    @property
    def count(self) -> int:
        return 1 if self.item_axis is None else self.dimensions[self.item_axis]

    @property
    def channels(self) -> int:
        return 1 if self.channel is not None or self.stored_channels == 1 else 3

    @property
    def stored_channels(self) -> int:
        return math.prod(self.dimensions) // (self.count * math.prod(self.shape))

    def items_first(self, slab: Numbers) -> Numbers:
        return slab[None] if self.item_axis is None else np.moveaxis(slab, self.item_axis, 0)

    def arrange(self, slab: Numbers) -> Numbers:
        """From a run of items, in the array's own axes, to (n, rows, cols, channels)."""
        items = self.items_first(slab)
        if self.channel_axis is None:
            return items.reshape(len(items), *self.shape, 1, order="F" if self.column_major else "C")
        return (np.moveaxis(items, 1, -1) if self.channel_axis == 0 else items)[
            ..., slice(3) if self.channel is None else [self.channel]
        ]


def is_matrix_or_stack(shape: tuple[int, ...]) -> bool:
    return len(shape) > 2 or (len(shape) == 2 and min(shape) > 1)


def choose_array(
    name: str, arrays: Mapping[str, tuple[int, ...]], hints: Hints, aside: str = "", preferred: Collection[str] = ()
) -> tuple[str, list[str]]:
    """Among a container's numeric arrays, by their shapes, the one with the items; and a note if a larger is left.

    The `preferred` ones, such as those that the file marks as its data, are looked at first.
    """
    wanted = hints.settings.dataset
    if wanted is not None:
        if wanted not in arrays:
            raise UnreadableError(
                f"it holds no array of numbers named {wanted}{aside}",
                f"It holds: {_listing(arrays)}" if arrays else "Check the file.",
            )
        return wanted, []
    usable = {key: shape for key, shape in arrays.items() if is_matrix_or_stack(shape)}
    if not usable:
        kind = UnreadableError if aside else NotItemsError
        raise kind(f"it holds no stack of matrices{aside}", _way_out(arrays.values()))
    choices = {key: shape for key, shape in usable.items() if key in preferred} or usable
    # A stack goes before a matrix, unless it is the smaller of the two, as a few 3×3 orientations are beside a frame.
    # A stack that is still empty goes before any.
    cells = {key: math.prod(shape) for key, shape in usable.items()}
    largest = max((cells[key] or math.inf for key, shape in choices.items() if len(shape) > 2), default=0)
    choices = {key: shape for key, shape in choices.items() if len(shape) > 2 or cells[key] > largest}
    if len(choices) > 1:
        raise RfpcaError(
            f"{name} holds {len(choices)} stacks, and none is marked as the default: {_listing(choices)}",
            f"Choose one, such as: --dataset {max(choices, key=cells.__getitem__)}",
        )
    chosen = next(iter(choices))
    larger = {key: shape for key, shape in usable.items() if cells[key] > cells[chosen]}
    note = f"{name}: read {_listing(choices)}, and not the larger {_listing(larger)}; --dataset chooses"
    return chosen, [note] * bool(larger)


def _way_out(shapes: Iterable[tuple[int, ...]]) -> str:
    if max(map(math.prod, shapes), default=0) >= LONG_VECTOR:
        return "To cut its long signal into items, give their number of samples, such as: --window 1024"
    return "Give an array of items × rows × columns."


def _listing(arrays: Mapping[str, tuple[int, ...]]) -> str:
    shown = [f"{key} ({shape_text(shape)})" for key, shape in list(arrays.items())[:20]]
    return ", ".join(shown) + (", ..." if len(arrays) > len(shown) else "")


def find_layout(name: str, dimensions: tuple[int, ...], hints: Hints, *, matlab: bool = False) -> Layout:
    if hints.along_time and len(dimensions) in (1, 2):
        axis = (
            dimensions.index(max(dimensions))
            if hints.settings.axis is None or min(dimensions) == 1
            else hints.settings.axis
        )
        if not -len(dimensions) <= axis < len(dimensions):
            raise UnreadableError(f"its signal, of {shape_text(dimensions)}, has no axis {axis}", "Give --axis 0 or 1.")
        return Layout(dimensions, axis % len(dimensions), (1, math.prod(dimensions) // max(dimensions[axis], 1)))
    layout, channel = _layout(dimensions, hints, matlab), hints.settings.channel
    if channel is None or layout.stored_channels == 1:
        return layout
    check_channel(name, channel, layout.stored_channels)
    return replace(layout, channel=channel)


def _layout(dimensions: tuple[int, ...], hints: Hints, matlab: bool) -> Layout:
    axis, shape, any_channels = hints.settings.axis, hints.settings.shape, hints.settings.channel is not None
    what = f"it holds an array of {shape_text(dimensions)}"
    if len(dimensions) > 2 and 0 in dimensions:
        raise UnreadableError(f"its stack, of {shape_text(dimensions)}, is empty", UNFINISHED)
    if 0 in dimensions or (len(dimensions) < 2 and shape is None):
        raise NotItemsError(
            f"it holds an array of {shape_text(dimensions) or 'one number'}, with no matrix in it",
            _way_out([dimensions]),
        )
    if axis is not None and not -len(dimensions) <= axis < len(dimensions):
        raise UnreadableError(f"{what}, which has no axis {axis}", f"Give an --axis from 0 to {len(dimensions) - 1}.")

    if axis is None:
        if shape is None and len(dimensions) == 2:
            return Layout(dimensions, None, (dimensions[0], dimensions[1]))
        default = len(dimensions) - 1 if matlab else 0
        choices = [default, None, *([1 - default] if len(dimensions) == 2 and matlab else [])]
    else:
        choices = [axis % len(dimensions)]
    one_shape = shape or hints.expected
    for choice in choices if one_shape else ():
        rest = tuple(length for at, length in enumerate(dimensions) if at != choice)
        for channel_axis, plane in _channel_choices(rest, any_channels):
            if plane == one_shape:
                return Layout(dimensions, choice, (plane[0], plane[1]), channel_axis)
        if shape and math.prod(rest) == math.prod(shape):
            return Layout(dimensions, choice, shape, column_major=matlab)
    if shape is not None:
        raise UnreadableError(
            f"{what}, whose items do not fold into {shape_text(shape)}",
            "Give a --shape that fits them, or the --axis that counts them.",
        )
    return _default_layout(what, dimensions, choices[0] or 0, any_channels)


def _default_layout(what: str, dimensions: tuple[int, ...], axis: int, any_channels: bool) -> Layout:
    rest = dimensions[:axis] + dimensions[axis + 1 :]
    if len(rest) == 1:
        raise UnreadableError(f"{what}, whose items are flat", "Give the shape that each folds into: --shape ROWSxCOLS")
    options = _channel_choices(rest, any_channels)
    options = [option for option in options if math.prod(option[1]) == math.prod(rest)][:1] or options
    if not options:
        raise UnreadableError(
            f"{what}, whose items have no channel axis of 1, 3 or 4, first or last",
            "Give --channel for one channel, or the --axis that counts the items, or reshape it.",
        )
    if len(options) > 1:
        raise UnreadableError(
            f"{what}, whose channels could come first or last",
            f"Give the shape of one channel: {' or '.join(f'--shape {shape_text(plane)}' for _, plane in options)}",
        )
    channel_axis, plane = options[0]
    return Layout(dimensions, axis, (plane[0], plane[1]), channel_axis)


def _channel_choices(item: tuple[int, ...], any_count: bool) -> list[tuple[int | None, tuple[int, ...]]]:
    """The ways to see one item's axes as a matrix, perhaps with channels."""
    if len(item) == 2:
        return [(None, item)]
    if len(item) != 3:
        return []
    counts = (min(item[0], item[-1]),) if any_count else CHANNEL_COUNTS  # channels are fewer than rows or columns
    return [(axis, plane) for axis, plane in ((-1, item[:2]), (0, item[1:])) if item[axis] in counts]


# MERGED sources.readers.arrays.array


@dataclass(frozen=True, kw_only=True)
class Array(Source):
    layout: Layout
    reversed_axes: bool = False  # stored in column-major order, as Fortran and MATLAB do
    dataset: str | None = None  # its name, if it lies in a container

    def read(self, start: int, stop: int, target: Shape) -> Numbers:
        return self.layout.arrange(self._in_own_axes(start, stop))

    def originals(self, start: int, stop: int) -> Numbers:
        """Channels stay where the array has them, and a fourth is kept."""
        if self.layout.channel_axis is None or self.layout.channel is not None:
            return super().originals(start, stop)
        return self.layout.items_first(replace(self, as_stored=True)._in_own_axes(start, stop))

    def _in_own_axes(self, start: int, stop: int) -> Numbers:
        slab = self.slab(stored_item_axis(self.layout, self.reversed_axes), start, stop)
        return slab.T if self.reversed_axes else slab

    def slab(self, axis: int | None, start: int, stop: int) -> Numbers:
        """The stored array from `start` to `stop` along `axis`, or all of it if that is None."""
        raise NotImplementedError


def stored_item_axis(layout: Layout, reversed_axes: bool) -> int | None:
    axis = layout.item_axis
    return len(layout.dimensions) - 1 - axis if reversed_axes and axis is not None else axis


def slab_index(axis: int | None, start: int, stop: int) -> tuple[slice, ...]:
    return () if axis is None else (*[slice(None)] * axis, slice(start, stop))


def array_fields(
    name: str, dimensions: tuple[int, ...], dtype: np.dtype[Any], hints: Hints, *, matlab: bool = False
) -> dict[str, Any]:
    """The fields that every Array takes from its header."""
    check_dtype(dtype)
    layout = find_layout(name, dimensions, hints, matlab=matlab)
    notes = []
    guessed = hints.settings.axis is None and hints.settings.shape is None and hints.expected is None and not matlab
    if guessed and len(dimensions) == 3 and 16 <= dimensions[0] == dimensions[1] < dimensions[2]:
        notes.append(
            f"{name} was read as {layout.count} items of {shape_text(layout.shape)}; "
            "if its items are on the last axis, give --axis 2"
        )
    return {
        "name": name,
        "layout": layout,
        "count": layout.count,
        "shape": layout.shape,
        "channels": layout.channels,
        "channel": layout.channel,
        "white": 255 if dtype == np.uint8 else None,
        "itemsize": max(dtype.itemsize, 4) if dtype.kind in "bf" else dtype.itemsize,
        "notes": tuple(notes),
    }


@dataclass(frozen=True, kw_only=True)
class InMemory(Array):
    values: Numbers = field(repr=False)

    @classmethod
    def of(cls, name: str, values: Numbers, hints: Hints) -> "InMemory":
        return cls(values=values, direct=True, **array_fields(name, values.shape, values.dtype, hints))

    @property
    def portable(self) -> bool:
        return False

    def slab(self, axis: int | None, start: int, stop: int) -> Numbers:
        return self.values[slab_index(axis, start, stop)]
