"""Reading a stack from HDF5, NeXus, netCDF-4 or MATLAB 7.3."""

import os
from dataclasses import dataclass, replace
from functools import partial
from typing import BinaryIO

import h5py
import numpy as np

from rfpca_cli.arrays import Numbers
from rfpca_cli.errors import UnreadableError
from rfpca_cli.readers.arrays import Array, array_fields, slab_index, stored_item_axis
from rfpca_cli.readers.hdf5.access import load_filters, open_hdf5
from rfpca_cli.readers.hdf5.choice import (
    Contents,
    attribute,
    broken_link,
    choose_datasets,
    contents_of,
    member,
)
from rfpca_cli.readers.hdf5.storage import Storage, storage_of
from rfpca_cli.readers.signal import holds_signal, look_for_signal, rate_from, states_rate
from rfpca_cli.readers.source import OWN_ATTRIBUTE, UNFINISHED, Broken, Hints, OwnFileError, Source
from rfpca_cli.readers.values import Meaning


@dataclass(frozen=True, kw_only=True)
class Dataset(Array):
    dataset: str
    storage: Storage | None  # None if every cell was written
    needs_plugin: bool
    meaning: Meaning
    fill: float | None  # an item that holds nothing but this declared value was never written

    def slab(self, axis: int | None, start: int, stop: int) -> Numbers:
        unwritten = UnreadableError(f"some items of {self.dataset} were never written", UNFINISHED)
        if self.storage is not None and self.storage.absent[start:stop].any():
            raise unwritten
        if self.needs_plugin:
            load_filters(self.name)
        with open_hdf5(self.path) as file:
            stored = np.asarray(file[self.dataset][slab_index(axis, start, stop)])
        across = tuple(at for at in range(stored.ndim) if at != axis)
        if self.fill is not None and (stored == self.fill).all(axis=across).any():
            raise unwritten
        gaps = None if self.storage is None else self.storage.gaps(start, stop)
        return self.meaning.applied(stored, gaps, keep_type=self.as_stored)


def look(path: str, file: BinaryIO, kind: str, hints: Hints) -> list[Source]:
    matlab = kind == "MAT73"
    with open_hdf5(path) as root:
        if OWN_ATTRIBUTE in root.attrs:
            raise OwnFileError("it is a model, a projection or maps that rfpca wrote", "Give a model with --model.")
        if hints.settings.window is not None:
            contents = contents_of(root)
            shapes = {name: shape[:: -1 if matlab else 1] for name, shape in contents.arrays.items()}
            if holds_signal(shapes, hints):
                return look_for_signal(
                    path,
                    shapes,
                    lambda name, along_time: [_source(path, root, name, along_time, matlab, 0)],
                    partial(_rates, root, contents),
                    hints,
                )
        names, notes = choose_datasets(path, root, hints, matlab)
        sources: list[Source] = []
        for name in names:
            first = sum(source.count for source in sources)
            try:
                sources.append(_source(path, root, name, hints, matlab, first))
            except UnreadableError as error:
                if len(names) == 1:
                    raise
                sources.append(Broken.of(path, error, first))
    return [replace(sources[0], notes=(*sources[0].notes, *notes)), *sources[1:]]


def _source(path: str, root: h5py.File, name: str, hints: Hints, matlab: bool, first: int) -> Dataset:
    if not isinstance(dataset := member(root, name), h5py.Dataset):
        raise broken_link(root, name)
    fields = array_fields(path, (dataset.shape or ())[:: -1 if matlab else 1], dataset.dtype, hints, matlab=matlab)
    axis = stored_item_axis(fields["layout"], matlab)
    storage, fill = storage_of(path, dataset, axis), _declared_fill(dataset)
    if not storage.complete and storage.absent.all():
        raise UnreadableError(f"{name} was never written", UNFINISHED)
    meaning = _meaning(dataset, fill, hints)
    if meaning.scales:
        fields |= {"white": None, "itemsize": 8}
    home = [] if os.path.samefile(dataset.file.filename, path) else [dataset.file.filename]
    chunks = dataset.chunks
    whole_items = chunks is None or axis is None or chunks[1:] == dataset.shape[1:]
    whole = storage.complete or storage.whole.all()
    return Dataset(
        marks_missing=dataset.dtype.kind in "iu" and not meaning.scales and (meaning != Meaning() or not whole),
        dataset=name,
        first=first,
        storage=None if whole else storage,
        needs_plugin=storage.needs_plugin,
        meaning=meaning,
        fill=None if hints.along_time else fill,
        stands_for=(*home, *sorted(storage.whole_files)),
        reversed_axes=matlab,
        grain=1 if axis is None else chunks[axis] if chunks else 1024 if axis else 1,
        direct=axis == 0 and whole_items and dataset.id.get_create_plist().get_nfilters() == 0,
        **fields,
    )


def _rates(root: h5py.File, contents: Contents, chosen: list[str]) -> list[float]:
    """The signal's own attributes come first, then those of its groups and the file, then datasets of one number."""

    def stated(holders: list[h5py.Dataset], also: str | None = None) -> list[float]:
        pairs = ((node, key) for node in holders for key in node.attrs if key == also or states_rate(key))
        return [rate_from(key, value) for node, key in pairs for value in _numbers(node, key)]

    nodes = [root[name] for name in chosen]
    others = {name: root[name] for name in contents.names.values() if states_rate(name)}
    single = [
        rate_from(name, np.asarray(each[()]).item())
        for name, each in others.items()
        if isinstance(each, h5py.Dataset) and each.size == 1 and each.dtype.kind in "iuf"
    ]
    # On the signal itself, a bare `rate` can only be its sampling rate.
    return stated(nodes, "rate") or stated([*(node.parent for node in nodes), root]) or single


def _declared_fill(dataset: h5py.Dataset) -> float | None:
    """A fill value of 0 is the default, and says nothing."""
    fill = np.asarray(dataset.fillvalue)
    return fill.item() if fill.dtype.kind in "iuf" and fill != 0 else None


def _numbers(dataset: h5py.Dataset, name: str) -> list[float]:
    values = np.ravel(np.asarray(attribute(dataset, name)))
    numbers: list[float] = values.tolist() if values.dtype.kind in "iuf" else []
    return numbers


def _meaning(dataset: h5py.Dataset, fill: float | None, hints: Hints) -> Meaning:
    """By the attributes of the CF conventions. As in netCDF, a byte's fill value alone marks no cell as missing."""
    marks = _numbers(dataset, "_FillValue") + _numbers(dataset, "missing_value")
    marks += [fill] if fill is not None and dataset.dtype.itemsize > 1 else []
    meaning = Meaning(tuple({mark for mark in marks if mark == mark}))
    if hints.keeps_packed:
        return meaning
    both = _numbers(dataset, "valid_range")
    lowest, highest = (
        both if len(both) == 2 else (next(iter(_numbers(dataset, f"valid_{end}")), None) for end in ("min", "max"))
    )
    scale, offset = (_numbers(dataset, name) for name in ("scale_factor", "add_offset"))
    unsigned = str(attribute(dataset, "_Unsigned")).lower() == "true"
    # Limits are compared with the stored numbers. So they are left out where they are in other terms: float limits
    # of packed integers are in the unpacked unit, and the limits of _Unsigned data are stored as signed.
    packed_otherwise = (scale or offset) and dataset.dtype.kind != "f" and isinstance(lowest or highest, float)
    if not (packed_otherwise or unsigned):
        meaning = replace(meaning, lowest=lowest, highest=highest)
    return replace(meaning, scale=(scale or [1.0])[0], offset=(offset or [0.0])[0], unsigned=unsigned)
