"""Finding and reading the stack of an HDF5 file: by NeXus's attributes, or else by the datasets' shapes."""

import math
import os
import posixpath
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import BinaryIO

import h5py
import numpy as np

from rfpca_cli.arrays import Numbers
from rfpca_cli.errors import UnreadableError
from rfpca_cli.readers.arrays import (
    NUMBER_TYPES,
    SCATTERED_GRAIN,
    Array,
    Dimensions,
    array_fields,
    choose_array,
    is_matrix_or_stack,
    slab_index,
    without_axis,
)
from rfpca_cli.readers.hdf5.access import Node, attribute, load_filters, member, open_hdf5
from rfpca_cli.readers.hdf5.storage import Storage, storage_of
from rfpca_cli.readers.names import listed
from rfpca_cli.readers.signal import probe_arrays, rate_from, states_rate
from rfpca_cli.readers.source import OWN_ATTRIBUTE, UNFINISHED, Hints, NotItemsError, OwnFileError, Source
from rfpca_cli.readers.values import CfEncoding

MAX_DEPTH = 32
PIECE_NAME = re.compile(r"data_\d{6}")  # how a Dectris master file names the pieces of one run
MATLAB_INTERNALS = ("#refs#", "#subsystem#")
LINKS_IN_ERROR = 5
LINKS_IN_NOTES = 3


@dataclass(frozen=True, kw_only=True)
class Dataset(Array):
    dataset: str
    storage: Storage | None  # None if every cell was written
    needs_plugin: bool
    encoding: CfEncoding
    fill: float | None  # an item that holds nothing but this declared value was never written
    offset: int = 0  # where its first item lies in the dataset

    def slab(self, axis: int | None, start: int, stop: int, *, as_stored: bool) -> Numbers:
        start, stop = start + self.offset, stop + self.offset
        unwritten = UnreadableError(f"some items of {self.dataset} were never written", UNFINISHED)
        if self.storage is not None and self.storage.absent[start:stop].any():
            raise unwritten
        if self.needs_plugin:
            load_filters(self.name)
        with open_hdf5(self.path) as file:
            stored = np.asarray(file[self.dataset][slab_index(axis, start, stop)])
        other_axes = without_axis(tuple(range(stored.ndim)), axis)
        if self.fill is not None and (stored == self.fill).all(axis=other_axes).any():
            raise unwritten
        gaps = None if self.storage is None else self.storage.gaps(start, stop)
        return self.encoding.decode(stored, gaps, keep_type=as_stored)


def probe(path: str, file: BinaryIO, format_name: str, hints: Hints) -> list[Source]:
    with open_hdf5(path) as root:
        if OWN_ATTRIBUTE in root.attrs:
            raise OwnFileError("it is a model, a projection or maps that rfpca wrote", "Give a model with --model.")
        opened = OpenFile(path, root, matlab=format_name == "MAT73")
        shapes = opened.contents.shapes if hints.settings.window else {}  # only a signal is sure to need the whole walk
        return probe_arrays(path, shapes, hints, opened.open_array, opened.rates_of, lambda: opened.choose_stack(hints))


class Contents:
    """What a walk through all the groups of a file finds."""

    def __init__(self, root: h5py.File, *, matlab: bool) -> None:
        self.shapes: dict[str, Dimensions] = {}  # of the numeric datasets, as their user sees them
        self.names: dict[object, str] = {root.id: "/"}  # the first name of each group and dataset
        self.broken_links: list[str] = []
        self.signals: list[str] = []  # the datasets that NeXus's `signal` attributes name
        self.runs: list[list[str]] = []  # the pieces of each Dectris run
        self.tables: dict[str, tuple[str, ...]] = {}  # the fields of each compound dataset
        self.has_datasets = False
        self._matlab = matlab
        self._add_group(root, "")

    def _add_group(self, group: h5py.Group, prefix: str) -> None:
        if pieces := _pieces(group, prefix):
            self.runs.append(pieces)
        elif signal := _signal(group, prefix):
            self.signals.append(signal)
        for key in group:
            name = f"{prefix}/{key}"
            if (node := member(group, key)) is None:
                self.broken_links.append(name)
            elif node.id not in self.names and key not in MATLAB_INTERNALS:
                self.names[node.id] = name
                if isinstance(node, h5py.Group) and name.count("/") < MAX_DEPTH:
                    self._add_group(node, name)
                elif isinstance(node, h5py.Dataset):
                    self._add_dataset(node, name)

    def _add_dataset(self, dataset: h5py.Dataset, name: str) -> None:
        self.has_datasets = True
        if not dataset.shape or str(attribute(dataset, "MATLAB_class")) == "char":
            return
        with suppress(TypeError):  # a type that NumPy lacks
            if dataset.dtype.kind in NUMBER_TYPES or dataset.dtype.names == ("real", "imag"):
                self.shapes[name] = dataset.shape[::-1] if self._matlab else dataset.shape
                if str(attribute(dataset, "signal")) == "1":  # NeXus's convention before 2014
                    self.signals.append(name)
            elif dataset.dtype.names:
                self.tables[name] = dataset.dtype.names


@dataclass
class OpenFile:
    path: str
    root: h5py.File
    matlab: bool

    @cached_property
    def contents(self) -> Contents:
        return Contents(self.root, matlab=self.matlab)

    def choose_stack(self, hints: Hints) -> tuple[list[str], list[str]]:
        """The names of the stack's pieces, of which there is usually one, and notes on what was left."""
        wanted = hints.settings.dataset
        top = member(self.root, wanted or "/")
        if wanted is not None and isinstance(top, h5py.Dataset):
            return [wanted], []
        if wanted is not None and top is None and _link(self.root, wanted) is not None:
            raise self._broken_link(wanted)
        default = _nexus_default(top, (wanted or "").rstrip("/")) if isinstance(top, h5py.Group) else []
        # A default that is only a curve may stand beside the frames.
        if len(default) == 1 and wanted is None and not is_matrix_or_stack(self._dataset(default[0]).shape or ()):
            default = []
        if default:
            return default, []
        if wanted is None and len(self.contents.runs) == 1:
            return self.contents.runs[0], []
        return self._choose_by_shape(hints)

    def _choose_by_shape(self, hints: Hints) -> tuple[list[str], list[str]]:
        contents = self.contents
        nodes = {name: member(self.root, name) for name in contents.signals}
        signals = [contents.names.get(node.id, "") for node in nodes.values() if node is not None]
        lost = [name for name, node in nodes.items() if node is None]
        has_signal_stack = any(len(contents.shapes.get(name, ())) > 2 for name in signals)
        if hints.settings.dataset is None and lost and not has_signal_stack:
            raise self._broken_link(lost[0])
        broken = contents.broken_links
        aside = f", and these links are broken: {', '.join(broken[:LINKS_IN_ERROR])}" if broken else ""
        try:
            names, notes = choose_array(self.path, contents.shapes, hints, preferred=signals, aside=aside)
        except UnreadableError as error:
            raise self._explained(error, hints.settings.dataset or "") from None
        notes += [f"{self.path}: the link {link} is broken; reading {names[0]}" for link in broken[:LINKS_IN_NOTES]]
        return names, notes

    def _explained(self, error: UnreadableError, wanted: str) -> UnreadableError:
        """The error for a file with no stack, with a more precise cause if there is one."""
        holds_no_items = isinstance(error, NotItemsError)
        for table, fields in self.contents.tables.items():
            if holds_no_items or table.lstrip("/") == wanted.lstrip("/"):
                return type(error)(
                    f"{table} is a compound dataset, with the fields {listed(fields)}, and rfpca reads only plain ones",
                    "Save each field as a dataset of its own, or the table as CSV.",
                )
        if holds_no_items and not self.contents.has_datasets:
            return UnreadableError("it holds no data yet", UNFINISHED)
        return error

    def open_array(self, name: str, hints: Hints) -> list[Source]:
        dataset = self._dataset(name)
        shape = dataset.shape or ()
        as_seen = shape[::-1] if self.matlab else shape
        fields = array_fields(self.path, as_seen, dataset.dtype, hints, matlab=self.matlab)
        axis = fields["layout"].stored_item_axis(reversed_axes=self.matlab)
        storage = storage_of(self.path, dataset, axis)
        if not storage.complete and storage.absent.all():
            raise UnreadableError(f"{name} was never written", UNFINISHED)
        declared = np.asarray(dataset.fillvalue)  # 0 is the default, and says nothing
        fill = declared.item() if declared.dtype.kind in "iuf" and declared != 0 else None
        encoding = _encoding(dataset, fill, keep_packed=hints.keeps_packed)
        if encoding.scales:
            fields |= {"white": None, "itemsize": 8}
        whole = storage.complete or storage.whole.all()
        stays_integer = dataset.dtype.kind in "iu" and not encoding.scales
        linked_file = [] if os.path.samefile(dataset.file.filename, self.path) else [dataset.file.filename]
        unsplit_items = dataset.chunks is None or dataset.chunks[1:] == shape[1:]
        unchunked_grain = SCATTERED_GRAIN if axis else 1
        source = Dataset(
            dataset=name,
            storage=None if whole else storage,
            needs_plugin=storage.needs_plugin,
            encoding=encoding,
            fill=None if hints.along_time else fill,
            masks_missing=stays_integer and (encoding != CfEncoding() or not whole),
            stands_for=(*linked_file, *sorted(storage.whole_files)),
            reversed_axes=self.matlab,
            grain=dataset.chunks[axis] if axis is not None and dataset.chunks else unchunked_grain,
            direct=axis == 0 and unsplit_items and dataset.id.get_create_plist().get_nfilters() == 0,
            **fields,
        )
        return _projections(source, self._image_key(dataset, name)) if axis == 0 and len(shape) > 2 else [source]

    def _image_key(self, dataset: h5py.Dataset, name: str) -> Numbers | None:
        """NXtomo's key to a stack's frames: the one beside any link to the stack, or else another in its entry."""
        links: list[bytes] = []
        self.root.id.links.visit(links.append)
        folders = [os.fsdecode(posixpath.dirname(link)) for link in links if link.endswith(b"/image_key")]
        beside = [folder for folder in folders if member(self.root, f"{folder}/data") == dataset]
        in_entry = [folder for folder in folders if folder.split("/")[0] == name.lstrip("/").split("/")[0]]
        for folder in (posixpath.dirname(name), *beside, *in_entry):
            key = member(self.root, f"{folder}/image_key")
            is_vector = isinstance(key, h5py.Dataset) and key.ndim == 1 and key.dtype.kind in "iuf"
            if is_vector and len(key) >= len(dataset):  # a scan that was stopped has fewer frames
                return key[: len(dataset)]
        return None

    def rates_of(self, names: list[str]) -> list[float]:
        """The rates in a signal's own attributes, or else in its groups' and the file's, or else in scalar datasets."""
        datasets = [self.root[name] for name in names]
        groups = [*(dataset.parent for dataset in datasets), self.root]
        # On the signal itself, a bare `rate` can only be its sampling rate.
        rates = _rates_in_attributes(datasets, also="rate") or _rates_in_attributes(groups)
        if rates:
            return rates
        for name in filter(states_rate, self.contents.names.values()):
            node = self.root[name]
            if isinstance(node, h5py.Dataset) and node.size == 1 and node.dtype.kind in "iuf":
                rates.append(rate_from(name, np.asarray(node[()]).item()))
        return rates

    def _dataset(self, name: str) -> h5py.Dataset:
        node = member(self.root, name)
        if not isinstance(node, h5py.Dataset):
            raise self._broken_link(name)
        return node

    def _broken_link(self, name: str) -> UnreadableError:
        its_data = f"its data, {name},"
        if (link := _link(self.root, name)) is None:
            return UnreadableError(f"{its_data} is missing", "Wait until the file is finished, or give --dataset.")
        target = ":".join(getattr(link, part) for part in ("filename", "path") if hasattr(link, part))
        if not target:
            return UnreadableError(f"{its_data} is damaged")
        remedy = "Restore the file that it links to, or give --dataset."
        return UnreadableError(f"{its_data} is a broken link to {target}", remedy)


def _projections(source: Dataset, image_key: Numbers | None) -> list[Source]:
    """The runs of frames whose key is 0. The others are flats, darks or invalid, and are judged only on their own."""
    if image_key is None or image_key.all() or not image_key.any():
        return [source]
    edges = [0, *(np.flatnonzero(np.diff(image_key == 0)) + 1).tolist(), source.count]
    runs = [replace(source, first=start, offset=start, count=stop - start) for start, stop in pairwise(edges)]
    unjudged = tuple(run for run in runs if image_key[run.first])
    return [replace(run, unjudged=unjudged) for run in runs if not image_key[run.first]]


def _link(group: h5py.Group, name: str) -> object:
    try:
        return group.get(name, getlink=True)
    except (KeyError, OSError, RuntimeError, ValueError, TypeError):
        return None


def _signal(group: h5py.Group, prefix: str) -> str | None:
    """The full name of the dataset that a group's `signal` attribute gives."""
    signal = attribute(group, "signal")
    return posixpath.join(prefix or "/", signal) if isinstance(signal, str) and signal else None


def _pieces(group: h5py.Group, prefix: str) -> list[str]:
    """A group's numbered pieces, or none if it gives some other existing dataset as its signal."""
    pieces = [f"{prefix}/{key}" for key in sorted(filter(PIECE_NAME.fullmatch, map(str, group)))]
    signal = _signal(group, prefix) if pieces else None
    return pieces if signal is None or signal in pieces or member(group.file, signal) is None else []


def _nexus_default(group: h5py.Group, name: str) -> list[str]:
    """Follow NeXus's `default` attributes down to a group's `signal`. A chain that leads nowhere gives nothing."""
    for _ in range(MAX_DEPTH):
        if pieces := _pieces(group, name):
            return pieces
        if signal := _signal(group, name):
            return [signal]
        default = attribute(group, "default")
        if not (isinstance(default, str) and default) or _link(group, default) is None:
            break
        name = posixpath.join(name or "/", default)
        group = member(group, default)
        if not isinstance(group, h5py.Group):
            return [name]
    return []


def _rates_in_attributes(nodes: list[Node], also: str | None = None) -> list[float]:
    stated = [(node, key) for node in nodes for key in node.attrs if key == also or states_rate(key)]
    return [rate_from(key, value) for node, key in stated for value in _numbers(node, key)]


def _numbers(node: Node, name: str) -> list[float]:
    values = np.ravel(np.asarray(attribute(node, name)))
    return values.tolist() if values.dtype.kind in "iuf" else []


def _encoding(dataset: h5py.Dataset, fill: float | None, *, keep_packed: bool) -> CfEncoding:
    """The encoding that the attributes of the CF conventions give."""
    fills = _numbers(dataset, "_FillValue") + _numbers(dataset, "missing_value")
    if fill is not None and dataset.dtype.itemsize > 1:  # as in netCDF, a byte's fill value alone is no missing cell
        fills.append(fill)
    fill_values = tuple({value for value in fills if not math.isnan(value)})
    if keep_packed:
        return CfEncoding(fill_values)
    limits = _numbers(dataset, "valid_range")
    names = "valid_min", "valid_max", "scale_factor", "add_offset"
    lowest, highest, scale, offset = (next(iter(_numbers(dataset, name)), None) for name in names)
    if len(limits) == 2:
        lowest, highest = limits
    unsigned = str(attribute(dataset, "_Unsigned")).lower() == "true"
    # Limits are compared with the stored numbers. So they are left out where they are in other terms: float limits
    # of packed integers are in the unpacked unit, and the limits of _Unsigned data are stored as signed.
    packed_integers = (scale is not None or offset is not None) and dataset.dtype.kind != "f"
    if unsigned or (packed_integers and isinstance(lowest or highest, float)):
        lowest = highest = None
    return CfEncoding(fill_values, lowest, highest, 1.0 if scale is None else scale, offset or 0.0, unsigned)
