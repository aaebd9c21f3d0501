"""Finding the parts of an HDF5 dataset that were never written. The library would hand back its fill value there."""

import math
import os
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple

import h5py
import numpy as np

from rfpca_cli.arrays import Bools, Ints
from rfpca_cli.errors import UnreadableError
from rfpca_cli.readers.arrays import without_axis
from rfpca_cli.readers.hdf5.access import needs_plugin, open_hdf5, search_paths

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
        """The selected indices below `length`."""
        steps = np.arange(max(min(self.end, length) - self.start, 0))
        return self.start + (steps if self.blocks == 1 else steps[steps % self.stride < self.width])


Section = tuple[Hyperslab, ...]  # some cells of an item: a selection along each axis but that of the items


@dataclass
class Storage:
    """Which cells of a dataset were written."""

    shape: tuple[int, ...]
    axis: int | None  # of the items
    needs_plugin: bool = False
    complete: bool = False  # known to be so with no record for each item, which a long signal could not afford
    written: dict[Section, Bools] = field(default_factory=dict)  # for each section, the items in which it was written
    cells_from: Counter[str] = field(default_factory=Counter)  # how many cells each source file gives
    whole_files: set[str] = field(default_factory=set)  # the source files that give all their cells
    lost: list[Ints] = field(default_factory=list)  # items for which a source lacks what is mapped from it

    @property
    def count(self) -> int:
        return 1 if self.axis is None else self.shape[self.axis]

    @property
    def item_shape(self) -> tuple[int, ...]:
        return without_axis(self.shape, self.axis)

    def record(self, section: Section, items: Ints | slice) -> None:
        if section not in self.written:
            self.written[section] = np.zeros(self.count, bool)
        self.written[section][items] = True

    def record_chunk(self, sides: tuple[int, ...], chunk: Any) -> None:
        box = tuple(map(_block, chunk.chunk_offset, sides))
        items = slice(None) if self.axis is None else slice(box[self.axis].start, box[self.axis].end)
        self.record(without_axis(box, self.axis), items)

    def indices_of(self, section: Section) -> list[Ints]:
        return [lines.within(length) for lines, length in zip(section, self.item_shape, strict=True)]

    def cells_in(self, section: Section) -> int:
        return math.prod(map(len, self.indices_of(section)))

    @cached_property
    def _cells(self) -> Ints:
        """How many cells of each item were written."""
        cells = np.zeros(self.count, np.int64)
        for section, items in self.written.items():
            cells[items] += self.cells_in(section)
        return cells

    @cached_property
    def whole(self) -> Bools:
        return np.broadcast_to(np.True_, self.count) if self.complete else self._cells >= math.prod(self.item_shape)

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
            gaps[np.ix_(np.flatnonzero(items[start:stop]), *self.indices_of(section))] = False
        return gaps[0] if self.axis is None else np.moveaxis(gaps, 0, self.axis)


def storage_of(name: str, dataset: h5py.Dataset, axis: int | None, depth: int = 0) -> Storage:
    """Find which cells of a dataset were written. `name` is the file's, for messages."""
    storage = Storage(dataset.shape, axis, needs_plugin(name, dataset))
    if dataset.is_virtual:
        _record_virtual(name, dataset, storage, depth)
    elif dataset.chunks and dataset.id.get_num_chunks() < np.ceil(np.divide(dataset.shape, dataset.chunks)).prod():
        dataset.id.chunk_iter(partial(storage.record_chunk, dataset.chunks))
    elif dataset.external:
        held = _external_bytes(dataset) * storage.count // max(dataset.nbytes, 1)
        if axis == 0 or held >= storage.count:  # along another axis, a short file lacks some of every item
            storage.record(without_axis(_all_of(dataset.shape), axis), slice(held))
    else:
        storage.complete = dataset.id.get_storage_size() > 0
    return storage


def _block(start: int, width: int) -> Hyperslab:
    return Hyperslab(start, stride=1, blocks=1, width=width)


def _all_of(shape: tuple[int, ...]) -> tuple[Hyperslab, ...]:
    return tuple(_block(0, length) for length in shape)


def _external_bytes(dataset: h5py.Dataset) -> int:
    """How many bytes of a dataset its raw files hold, up to the first that is short."""
    total = 0
    prefix = os.fsdecode(dataset.id.get_access_plist().get_efile_prefix())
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
    return tuple(_block(low, high + 1 - low) for low, high in zip(*space.get_select_bounds(), strict=True))


def _record_virtual(name: str, dataset: h5py.Dataset, storage: Storage, depth: int) -> None:
    own_path = str(dataset.file.filename)
    mappings = defaultdict(list)
    for target, file_name, dataset_name, taken in dataset.virtual_sources():
        mappings[_literal(file_name), _literal(dataset_name)].append((_selection(target, dataset.shape), taken))
    for (file_name, dataset_name), pairs in mappings.items():
        places = [own_path] if file_name == "." else search_paths(own_path, file_name, "HDF5_VDS_PREFIX")
        path = next(filter(os.path.exists, places), None)
        source = _source_storage(name, path, dataset_name, storage, depth) if path and depth < MAX_NESTING else None
        if path is None or source is None:
            raise UnreadableError(
                f"{dataset.name} is virtual, and its source {file_name}:{dataset_name} is missing or unreadable",
                "Put the source file back beside it.",
            )
        storage.needs_plugin |= source.needs_plugin
        for target, taken in pairs:
            section = without_axis(target, storage.axis)
            items = np.zeros(1, int) if storage.axis is None else target[storage.axis].within(storage.count)
            cells = len(items) * storage.cells_in(section)
            present = _present_in_source(
                source, _selection(taken, source.shape), len(items), cells, in_order=storage.axis == source.axis
            )
            storage.record(section, items[present])
            storage.lost.append(items[~present])
            storage.cells_from[path] += cells
        if file_name != "." and storage.cells_from[path] >= math.prod(source.shape):
            storage.whole_files.add(path)


def _literal(pattern: str) -> str:
    """The name of a virtual source. In HDF5's patterns %% is a plain %, and %b numbers a series of sources."""
    if "%b" in pattern.replace("%%", ""):
        raise UnreadableError(
            f"it is virtual, and its sources are a numbered series, {pattern}",
            "Give the source files themselves, or a virtual dataset that names each of them.",
        )
    return pattern.replace("%%", "%")


def _source_storage(name: str, path: str, dataset_name: str, virtual: Storage, depth: int) -> Storage | None:
    try:
        with open_hdf5(path) as file:
            dataset = file[dataset_name]
            axis = (virtual.axis or 0) if dataset.ndim == len(virtual.shape) else 0
            return storage_of(name, dataset, axis if dataset.ndim else None, depth + 1)
    except (OSError, KeyError, AttributeError, UnreadableError):
        return None


def _present_in_source(source: Storage, taken: Section, items: int, cells: int, *, in_order: bool) -> Bools:
    """For each of the items that one mapping fills, with `cells` in all, whether its source has what it takes."""
    across = without_axis(taken, source.axis)
    too_narrow = any(
        lines.end > side and not lines.unlimited for lines, side in zip(across, source.item_shape, strict=True)
    )
    row_cells = source.cells_in(across)
    if too_narrow or not items or not row_cells:
        return np.zeros(items, bool)
    # The rows that lie beyond the source's end are the last ones of the selection.
    rows = np.zeros(max(cells // row_cells, 1), bool)
    present = source.whole if source.axis is None else source.whole[taken[source.axis].within(source.count)]
    rows[: len(present)] = present[: len(rows)]
    if in_order and len(rows) % items == 0:
        return rows.reshape(items, -1).min(axis=1)
    if in_order and items % len(rows) == 0:
        return rows.repeat(items // len(rows))
    return np.full(items, rows.all())
