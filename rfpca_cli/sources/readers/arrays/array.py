"""What the array formats share, and the source for an array that is already in memory."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rfpca_cli.arrays import Numbers
from rfpca_cli.settings import Shape, shape_text
from rfpca_cli.sources.readers.arrays.layout import Layout, find_layout
from rfpca_cli.sources.readers.hints import Hints
from rfpca_cli.sources.readers.meaning import check_dtype
from rfpca_cli.sources.source import Source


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
