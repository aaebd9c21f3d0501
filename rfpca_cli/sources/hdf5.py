"""HDF5, NeXus and MATLAB 7.3: finding the stack in a file, and reading it."""

from contextlib import suppress
from dataclasses import dataclass
from typing import BinaryIO

import h5py
import numpy as np

from rfpca_cli.errors import UnreadableError
from rfpca_cli.model.items import Numbers
from rfpca_cli.sources.arrays import Array, array_fields, slab_index, stored_item_axis
from rfpca_cli.sources.hdf5_access import check_storage, load_filters, open_hdf5
from rfpca_cli.sources.layout import Hints, choose_array
from rfpca_cli.sources.source import OWN_MARK, OwnFileError, Source

MAX_DEPTH = 32


@dataclass(frozen=True, kw_only=True)
class Dataset(Array):
    dataset: str
    unwritten: tuple[range, ...]
    needs_plugin: bool

    def slab(self, axis: int | None, start: int, stop: int) -> Numbers:
        if any(gap.start < stop and start < gap.stop for gap in self.unwritten):
            raise UnreadableError(
                f"some items of {self.dataset} were never written", "Wait until the file is finished, then run again."
            )
        if self.needs_plugin:
            load_filters(self.name)
        with open_hdf5(self.path) as file:
            return np.asarray(file[self.dataset][slab_index(axis, start, stop)])


def look(path: str, file: BinaryIO, kind: str, hints: Hints) -> list[Source]:
    matlab = kind == "MAT73"
    with open_hdf5(path) as root:
        if OWN_MARK in root.attrs:
            raise OwnFileError("it is a model, a projection or maps that rfpca wrote", "Give a model with --model.")
        name, broken = _choose(path, root, hints, matlab)
        dataset = root[name]
        fields = array_fields(path, dataset.shape[:: -1 if matlab else 1], dataset.dtype, hints, matlab=matlab)
        fields["notes"] += tuple(f"{path}: the link {link} is broken; reading {name}" for link in broken[:3])
        axis = stored_item_axis(fields["layout"], matlab)
        unwritten, needs_plugin = check_storage(path, dataset, axis)
        chunks = dataset.chunks
        whole_items = chunks is None or axis is None or chunks[1:] == dataset.shape[1:]
        return [
            Dataset(
                dataset=name,
                unwritten=unwritten,
                needs_plugin=needs_plugin,
                reversed_axes=matlab,
                in_container=True,
                grain=1 if axis is None else chunks[axis] if chunks else 1024 if axis else 1,
                direct=axis == 0 and whole_items and dataset.id.get_create_plist().get_nfilters() == 0,
                **fields,
            )
        ]


def _choose(path: str, root: h5py.File, hints: Hints, matlab: bool) -> tuple[str, list[str]]:
    """The stack's name, and the broken links that might have led to another."""
    wanted = hints.settings.dataset
    top = _get(root, wanted or "/")
    name = _signal(top, (wanted or "").rstrip("/")) if isinstance(top, h5py.Group) else wanted
    if name is not None and top is not None:
        if not isinstance(_get(root, name), h5py.Dataset):
            raise UnreadableError(
                f"its default data, {name}, is missing or a broken link",
                "Restore the file it links to, or give --dataset.",
            )
        return name, []

    arrays: dict[str, tuple[int, ...]] = {}
    broken: list[str] = []
    _collect(root, "", arrays, broken, {root.id})
    if matlab:
        arrays = {key: shape[::-1] for key, shape in arrays.items()}
    aside = f", and these links are broken: {', '.join(broken[:5])}" if broken else ""
    return choose_array(path, arrays, hints, aside), broken


def _signal(group: h5py.Group, name: str) -> str | None:
    """Follow NeXus's `default` attributes down to a group's `signal`."""
    for _ in range(MAX_DEPTH):
        signal, default = (_text(group.attrs.get(key)) for key in ("signal", "default"))
        if signal:
            return f"{name}/{signal}"
        if not default:
            break
        name = default if default.startswith("/") else f"{name}/{default}"
        group = _get(group, default)
        if not isinstance(group, h5py.Group):
            return name
    return None


def _collect(
    group: h5py.Group, prefix: str, arrays: dict[str, tuple[int, ...]], broken: list[str], visited: set[object]
) -> None:
    for key in group:
        name, node = f"{prefix}/{key}", _get(group, key)
        if node is None:
            broken.append(name)
        elif node.id not in visited and key not in ("#refs#", "#subsystem#"):
            visited.add(node.id)
            if isinstance(node, h5py.Group) and name.count("/") < MAX_DEPTH:
                _collect(node, name, arrays, broken, visited)
            elif isinstance(node, h5py.Dataset) and node.shape and _text(node.attrs.get("MATLAB_class")) != "char":
                with suppress(TypeError):  # a type that NumPy lacks
                    if node.dtype.kind in "buifc" or node.dtype.names == ("real", "imag"):
                        arrays[name] = node.shape


def _get(group: h5py.Group, name: str) -> h5py.Group | h5py.Dataset | None:
    try:
        return group[name]
    except (KeyError, OSError, RuntimeError, ValueError):
        return None


def _text(value: object) -> str | None:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value if isinstance(value, str) else None
