"""Finding the parts of an HDF5 dataset that were never written. The library would hand back its fill value there."""

import math
import os
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import h5py
import numpy as np

from rfpca_cli.arrays import Bools, Ints
from rfpca_cli.errors import UnreadableError
from rfpca_cli.readers.hdf5.access import needs_plugin, open_hdf5, virtual_source_path

MAX_NESTING = 8


class Hyperslab(NamedTuple):
    """A selection along one axis, as HDF5 gives it: `blocks` blocks of `width` lines, `stride` apart."""

    start: int
    stride: int
    blocks: int
    width: int

    @property
    def end(self) -> int:
        return self.start + (self.blocks - 1) * self.stride + self.width

    @property
    def unlimited(self) -> bool:
        return h5py.h5s.UNLIMITED in (self.blocks, self.width)

    def within(self, length: int) -> Ints:
        steps = np.arange(max(min(self.end, length) - self.start, 0))
        return self.start + (steps if self.blocks == 1 else steps[steps % self.stride < self.width])


Section = tuple[Hyperslab, ...]  # some cells of an item: a selection along each axis but that of the items


@dataclass
class Storage:
    shape: tuple[int, ...]
    axis: int | None  # of the items
    needs_plugin: bool = False
    complete: bool = False  # known to be so with no record for each item, which a long signal could not afford
    written: dict[Section, Bools] = field(default_factory=dict)  # for each section, the items in which it is
    cells_from: Counter[str] = field(default_factory=Counter)  # how many cells each source file gives
    whole_files: set[str] = field(default_factory=set)  # the source files that give all their cells
    lost: list[Ints] = field(default_factory=list)  # items for which a source lacks what is mapped from it

    @property
    def count(self) -> int:
        return 1 if self.axis is None else self.shape[self.axis]

    @property
    def item_shape(self) -> tuple[int, ...]:
        return _without(self.shape, self.axis)

    def mark(self, section: Section, items: Ints | slice) -> None:
        if section not in self.written:
            self.written[section] = np.zeros(self.count, bool)
        self.written[section][items] = True

    def cells_in(self, section: Section) -> int:
        return math.prod(len(lines.within(length)) for lines, length in zip(section, self.item_shape, strict=True))

    @cached_property
    def _cells(self) -> Ints:
        return sum((self.cells_in(at) * items for at, items in self.written.items()), np.zeros(self.count, np.int64))

    @cached_property
    def whole(self) -> Bools:
        return np.broadcast_to(True, self.count) if self.complete else self._cells >= math.prod(self.item_shape)

    @cached_property
    def absent(self) -> Bools:
        absent = self._cells <= 0
        for items in self.lost:
            absent[items] = True
        return absent

    def gaps(self, start: int, stop: int) -> Bools | None:
        """The cells of these items that were never written, in the dataset's own axes. None if there are none."""
        if self.whole[start:stop].all():
            return None
        gaps = np.ones((stop - start, *self.item_shape), bool)
        for section, items in self.written.items():
            cells = (lines.within(length) for lines, length in zip(section, self.item_shape, strict=True))
            gaps[np.ix_(np.flatnonzero(items[start:stop]), *cells)] = False
        return gaps[0] if self.axis is None else np.moveaxis(gaps, 0, self.axis)


def storage_of(name: str, dataset: h5py.Dataset, axis: int | None, depth: int = 0) -> Storage:
    """`name` is the file's, for messages."""
    storage = Storage(dataset.shape, axis, needs_plugin(name, dataset))
    everything = _without(_all_of(dataset.shape), axis)
    if dataset.is_virtual:
        _mark_virtual(name, dataset, storage, depth)
    elif dataset.chunks and dataset.id.get_num_chunks() < _chunk_count(dataset):
        _mark_chunks(dataset, storage)
    elif dataset.external:
        share = _external_bytes(dataset) * storage.count // max(dataset.nbytes, 1)
        storage.mark(everything, slice(share if axis == 0 or share >= storage.count else 0))
    else:
        storage.complete = dataset.id.get_storage_size() > 0
    return storage


def _without(values: tuple[Any, ...], axis: int | None) -> tuple[Any, ...]:
    return tuple(value for at, value in enumerate(values) if at != axis)


def _all_of(shape: tuple[int, ...]) -> tuple[Hyperslab, ...]:
    return tuple(Hyperslab(0, 1, 1, length) for length in shape)


def _chunk_count(dataset: h5py.Dataset) -> int:
    return math.prod(-(-length // chunk) for length, chunk in zip(dataset.shape, dataset.chunks, strict=True))


def _mark_chunks(dataset: h5py.Dataset, storage: Storage) -> None:
    axis, sides = storage.axis, dataset.chunks

    def mark(chunk: Any) -> None:
        corner = chunk.chunk_offset
        section = tuple(Hyperslab(start, 1, 1, side) for start, side in zip(corner, sides, strict=True))
        storage.mark(_without(section, axis), slice(None) if axis is None else slice(corner[axis], section[axis].end))

    dataset.id.chunk_iter(mark)


def _external_bytes(dataset: h5py.Dataset) -> int:
    """How many of its bytes its raw files hold, up to the first that is short."""
    total, prefix = 0, os.fsdecode(dataset.id.get_access_plist().get_efile_prefix())
    for name, offset, size in dataset.external:
        held = min(max(os.path.getsize(os.path.join(prefix, name)) - offset, 0), size)
        total += held
        if held < size:
            break
    return total


def _selection(space: h5py.h5s.SpaceID, shape: tuple[int, ...]) -> tuple[Hyperslab, ...]:
    if space.get_select_type() != h5py.h5s.SEL_HYPERSLABS:
        return _all_of(shape)
    if space.is_regular_hyperslab():
        return tuple(map(Hyperslab._make, zip(*space.get_regular_hyperslab(), strict=True)))
    return tuple(Hyperslab(low, 1, 1, high + 1 - low) for low, high in zip(*space.get_select_bounds(), strict=True))


def _mappings(dataset: h5py.Dataset) -> Iterator[tuple[tuple[str, str], tuple[Hyperslab, ...], h5py.h5s.SpaceID, bool]]:
    """Each source's file and dataset, where it goes, which of it is taken, and whether it is one of a series."""
    for target, file_name, dataset_name, taken in dataset.virtual_sources():
        where, names = _selection(target, dataset.shape), (file_name, dataset_name)
        along = next((at for at, lines in enumerate(where) if lines.unlimited), None)
        if along is None or "%b" not in "".join(names).replace("%%", ""):
            yield (file_name.replace("%%", "%"), dataset_name.replace("%%", "%")), where, taken, False
            continue
        for number, start in enumerate(range(where[along].start, dataset.shape[along], where[along].stride)):
            file, inside = ("%".join(part.replace("%b", str(number)) for part in each.split("%%")) for each in names)
            yield (
                (file, inside),
                (*where[:along], Hyperslab(start, 1, 1, where[along].width), *where[along + 1 :]),
                taken,
                True,
            )


def _mark_virtual(name: str, dataset: h5py.Dataset, storage: Storage, depth: int) -> None:
    axis, by_source = storage.axis, defaultdict(list)
    for names, where, taken, in_series in _mappings(dataset):
        by_source[names, in_series].append((where, taken))
    for ((file_name, dataset_name), in_series), mappings in by_source.items():
        path = virtual_source_path(dataset, file_name)
        source = None if path is None or depth >= MAX_NESTING else _source(name, path, dataset_name, storage, depth)
        if path is None or source is None:
            if in_series:  # another series, which has more files, has set the length
                storage.lost += [_items_in(where, storage) for where, _ in mappings]
                continue
            raise UnreadableError(
                f"{dataset.name} is virtual, and its source {file_name}:{dataset_name} is missing or unreadable",
                "Put the source file back beside it.",
            )
        storage.needs_plugin |= source.needs_plugin
        for where, taken in mappings:
            section, items = _without(where, axis), _items_in(where, storage)
            cells = len(items) * storage.cells_in(section)
            storage.cells_from[path] += cells
            present = _mapped(source, _selection(taken, source.shape), len(items), cells, axis == source.axis)
            storage.mark(section, items[present])
            storage.lost.append(items[~present])
        if file_name != "." and storage.cells_from[path] >= math.prod(source.shape):
            storage.whole_files.add(path)


def _items_in(where: tuple[Hyperslab, ...], storage: Storage) -> Ints:
    return np.zeros(1, int) if storage.axis is None else where[storage.axis].within(storage.count)


def _source(name: str, path: str, dataset_name: str, virtual: Storage, depth: int) -> Storage | None:
    try:
        with open_hdf5(path) as file:
            dataset = file[dataset_name]
            axis = (virtual.axis or 0) if dataset.ndim == len(virtual.shape) else 0
            return storage_of(name, dataset, axis if dataset.ndim else None, depth + 1)
    except (OSError, KeyError, AttributeError, UnreadableError):
        return None


def _mapped(source: Storage, taken: tuple[Hyperslab, ...], items: int, cells: int, in_order: bool) -> Bools:
    """For each of the items that one mapping fills, with `cells` in all, whether its source has what it takes."""
    across = _without(taken, source.axis)
    too_narrow = any(
        lines.end > side and not lines.unlimited for lines, side in zip(across, source.item_shape, strict=True)
    )
    if too_narrow or not (items and (row_cells := source.cells_in(across))):
        return np.zeros(items, bool)
    # The rows that lie beyond the source's end are the last ones of the selection.
    rows = np.zeros(max(cells // row_cells, 1), bool)
    present = source.whole if source.axis is None else source.whole[taken[source.axis].within(source.count)]
    rows[: len(present)] = present[: len(rows)]
    if in_order and len(rows) % items == 0:
        return rows.reshape(items, -1).min(axis=1)  # type: ignore[no-any-return]
    if in_order and items % len(rows) == 0:
        return rows.repeat(items // len(rows))
    return np.full(items, rows.all())
