"""Finding the datasets of an HDF5 file that hold the items: by NeXus's marks, or else by their shapes."""

import posixpath
import re
from contextlib import suppress
from dataclasses import dataclass, field

import h5py
import numpy as np

from rfpca_cli.errors import UnreadableError
from rfpca_cli.readers.arrays import choose_array, is_matrix_or_stack
from rfpca_cli.readers.names import listed
from rfpca_cli.readers.source import UNFINISHED, Hints, NotItemsError

MAX_DEPTH = 32
PIECE = re.compile(r"data_\d{6}")  # how a Dectris master file names the pieces of one run


@dataclass
class Contents:
    arrays: dict[str, tuple[int, ...]] = field(default_factory=dict)
    names: dict[object, str] = field(default_factory=dict)  # the first name of each group and dataset
    broken: list[str] = field(default_factory=list)
    signals: list[str] = field(default_factory=list)
    series: list[list[str]] = field(default_factory=list)
    tables: dict[str, tuple[str, ...]] = field(default_factory=dict)  # the fields of each compound dataset
    has_datasets: bool = False


def choose_datasets(path: str, root: h5py.File, hints: Hints, matlab: bool) -> tuple[list[str], list[str]]:
    """The names of the stack's pieces, of which there is usually one, and notes on what was left."""
    wanted = hints.settings.dataset
    top = member(root, wanted or "/")
    if isinstance(top, h5py.Dataset) and wanted is not None:
        return [wanted], []
    if wanted is not None and top is None and _link(root, wanted) is not None:
        raise broken_link(root, wanted)
    marked = _default(top, (wanted or "").rstrip("/")) if isinstance(top, h5py.Group) else []
    if marked and (len(marked) > 1 or wanted is not None or is_matrix_or_stack(_dataset(root, marked[0]).shape or ())):
        return marked, []

    contents = contents_of(root)
    if wanted is None and len(contents.series) == 1:
        return contents.series[0], []
    arrays = {name: shape[:: -1 if matlab else 1] for name, shape in contents.arrays.items()}
    found = {name: member(root, name) for name in contents.signals}
    marked = [contents.names.get(node.id, "") for node in found.values() if node is not None]
    lost = [name for name, node in found.items() if node is None]
    if wanted is None and lost and not any(len(arrays.get(name, ())) > 2 for name in marked):
        raise broken_link(root, lost[0])
    aside = f", and these links are broken: {', '.join(contents.broken[:5])}" if contents.broken else ""
    try:
        name, notes = choose_array(path, arrays, hints, aside, marked)
    except UnreadableError as error:
        for table, fields in contents.tables.items():
            if table.lstrip("/") == (wanted or "").lstrip("/") or isinstance(error, NotItemsError):
                raise type(error)(
                    f"{table} is a compound dataset, with the fields {listed(fields)}, and rfpca reads only plain ones",
                    "Save each field as a dataset of its own, or the table as CSV.",
                ) from None
        if contents.has_datasets or not isinstance(error, NotItemsError):
            raise
        raise UnreadableError("it holds no data yet", UNFINISHED) from None
    return [name], notes + [f"{path}: the link {link} is broken; reading {name}" for link in contents.broken[:3]]


def contents_of(root: h5py.File) -> Contents:
    contents = Contents(names={root.id: "/"})
    _collect(root, "", contents)
    return contents


def member(group: h5py.Group, name: str) -> h5py.Group | h5py.Dataset | None:
    try:
        return group[name]
    except (KeyError, OSError, RuntimeError, ValueError):
        return None


def attribute(node: h5py.Group | h5py.Dataset, name: str) -> object:
    """None if it is absent, or of a type that cannot be read. One value is unwrapped, and bytes become text."""
    try:
        value = node.attrs.get(name)
    except (OSError, TypeError, ValueError, RuntimeError):
        return None
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.reshape(())[()]
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def broken_link(root: h5py.File, name: str) -> UnreadableError:
    link = _link(root, name)
    if link is None:
        return UnreadableError(f"its data, {name}, is missing", "Wait until the file is finished, or give --dataset.")
    target = ":".join(getattr(link, part) for part in ("filename", "path") if hasattr(link, part))
    if not target:
        return UnreadableError(f"its data, {name}, is damaged")
    return UnreadableError(
        f"its data, {name}, is a broken link to {target}", "Restore the file that it links to, or give --dataset."
    )


def _link(root: h5py.File, name: str) -> object:
    try:
        return root.get(name, getlink=True)
    except (KeyError, OSError, RuntimeError, ValueError, TypeError):
        return None


def _dataset(root: h5py.File, name: str) -> h5py.Dataset:
    if not isinstance(node := member(root, name), h5py.Dataset):
        raise broken_link(root, name)
    return node


def _pieces(group: h5py.Group, prefix: str) -> list[str]:
    """The group's numbered pieces, or none if it marks some other existing dataset as its signal."""
    pieces = [f"{prefix}/{key}" for key in sorted(filter(PIECE.fullmatch, map(str, group)))]
    signal = _signal(group, prefix) if pieces else None
    return pieces if signal is None or signal in pieces or member(group.file, signal) is None else []


def _signal(group: h5py.Group, prefix: str) -> str | None:
    signal = attribute(group, "signal")
    return posixpath.join(prefix or "/", signal) if isinstance(signal, str) and signal else None


def _default(group: h5py.Group, name: str) -> list[str]:
    """Follow NeXus's `default` attributes down to a group's `signal`. A chain that leads nowhere marks nothing."""
    for _ in range(MAX_DEPTH):
        signal, default, pieces = _signal(group, name), attribute(group, "default"), _pieces(group, name)
        if pieces:
            return pieces
        if signal:
            return [signal]
        if not (isinstance(default, str) and default) or _link(group, default) is None:
            break
        name, group = posixpath.join(name or "/", default), member(group, default)
        if not isinstance(group, h5py.Group):
            return [name]
    return []


def _collect(group: h5py.Group, prefix: str, contents: Contents) -> None:
    signal, pieces = _signal(group, prefix), _pieces(group, prefix)
    if pieces:
        contents.series.append(pieces)
    elif signal is not None:
        contents.signals.append(signal)
    for key in group:
        name, node = f"{prefix}/{key}", member(group, key)
        if node is None:
            contents.broken.append(name)
        elif node.id not in contents.names and key not in ("#refs#", "#subsystem#"):
            contents.names[node.id] = name
            if isinstance(node, h5py.Group) and name.count("/") < MAX_DEPTH:
                _collect(node, name, contents)
            elif isinstance(node, h5py.Dataset):
                _add(node, name, contents)


def _add(dataset: h5py.Dataset, name: str, contents: Contents) -> None:
    contents.has_datasets = True
    if dataset.shape and str(attribute(dataset, "MATLAB_class")) != "char":
        with suppress(TypeError):  # a type that NumPy lacks
            if dataset.dtype.kind in "buifc" or dataset.dtype.names == ("real", "imag"):
                contents.arrays[name] = dataset.shape
                if str(attribute(dataset, "signal")) == "1":  # as NeXus marked it before 2014
                    contents.signals.append(name)
            elif dataset.dtype.names:
                contents.tables[name] = dataset.dtype.names
