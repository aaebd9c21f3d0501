"""What `--keep` carries over from HDF5 files: all that lies beside the frames, in step with those that are kept."""

import os
import posixpath
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import BinaryIO, NamedTuple

import h5py

from rfpca_cli.errors import RfpcaError, describe
from rfpca_cli.prepare.loading import READ_BYTES
from rfpca_cli.readers.arrays import slab_index, without_axis
from rfpca_cli.readers.hdf5.access import Node, member, needs_plugin, open_hdf5
from rfpca_cli.readers.hdf5.reader import Dataset

# The kept frames are decoded, so these no longer describe them.
ENCODING = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned", "valid_")
REFERENCES = ("DIMENSION_LIST", "REFERENCE_LIST")  # attributes that point into their own file


class KeptFrames(NamedTuple):
    """The frames that are kept of one file."""

    pieces: list[Dataset]  # all the sources of the file
    runs: list[range]

    def axis_in(self, node: object) -> int | None:
        """The axis along which a dataset has a value for each frame, if it has. A mask or a dark frame has none."""
        layout = self.pieces[0].layout
        if not (isinstance(node, h5py.Dataset) and node.shape) or node.shape == layout.shape:
            return None
        axis = min(layout.item_axis or 0, node.ndim - 1)
        count = max(piece.first - piece.offset + piece.layout.count for piece in self.pieces)
        return axis if node.shape[axis] == count else None


def copy_beside(files: Sequence[KeptFrames], warn: Callable[[str], None], output: BinaryIO) -> None:
    """Add the first file's groups to a kept stack. Of several files, only the values for each frame are added."""
    with open_hdf5(files[0].pieces[0].path) as root, h5py.File(output, "r+") as kept:
        _Copier(files, root, kept, warn).copy_group(root, "/")
        kept.attrs["signal"] = "data"  # which of its stacks is the main one
        original = posixpath.join("/", files[0].pieces[0].dataset)
        if original != "/data" and member(kept, original) == kept["data"]:  # a walk should find it in its own place
            del kept["data"]
            kept["data"] = h5py.SoftLink(original)


class _Copier:
    def __init__(self, files: Sequence[KeptFrames], root: h5py.File, kept: h5py.File, warn: Callable[[str], None]):
        self._files = files
        self._kept = kept
        self._warn = warn
        self._home = root.filename
        stack, *others = dict.fromkeys(root[piece.dataset] for piece in files[0].pieces)
        self._copies: dict[Node, Node | None] = {root["/"]: kept["/"], **dict.fromkeys([stack, *others])}
        if stack.shape[1:] == kept["data"].shape[1:]:  # so it can stand in the original's place
            self._copies[stack] = kept["data"]
            _copy_attributes(stack, kept["data"], but=ENCODING)

    def copy_group(self, group: h5py.Group, name: str, target: str = "/") -> None:
        _copy_attributes(group, self._kept[target])
        for key in group:
            node = member(group, key)
            path, place = posixpath.join(name, key), posixpath.join(target, key)
            while place in self._kept and self._copies.get(node) != self._kept[place]:
                place = posixpath.join(target, f"original_{posixpath.basename(place)}")
            try:
                self._copy(node, path, place)
            except (OSError, RuntimeError, TypeError, ValueError, RfpcaError) as error:
                self._kept.pop(place, None)
                self._warn(f"--keep left out {path} of {self._files[0].pieces[0].name}: {describe(error)}")

    def _copy(self, node: Node | None, path: str, place: str) -> None:
        if node in self._copies:
            if self._copies[node] is not None and place not in self._kept:
                self._kept[place] = self._copies[node]
        elif isinstance(node, h5py.Group):
            self._copies[node] = self._kept.create_group(place)
            self.copy_group(node, path, place)
        elif (axis := self._files[0].axis_in(node)) is not None:
            self._copies[node] = self._in_step(node, axis, path, place)
            _copy_attributes(node, self._kept[place])
        elif isinstance(node, h5py.Dataset) and len(self._files) == 1:
            self._whole(node, place)

    def _in_step(self, first: h5py.Dataset, axis: int, path: str, place: str) -> h5py.Dataset:
        shape = list(first.shape)
        shape[axis] = sum(len(run) for file in self._files for run in file.runs)
        copy = self._kept.create_dataset(place, shape, first.dtype)
        done = 0
        for file in self._files:
            with open_hdf5(file.pieces[0].path) as root:
                node = member(root, path)
                if file.axis_in(node) != axis or without_axis(node.shape, axis) != without_axis(first.shape, axis):
                    raise ValueError(f"{file.pieces[0].name} has no such value for each frame")
                needs_plugin(file.pieces[0].name, node)
                for run in file.runs:
                    copy[slab_index(axis, done, done + len(run))] = node[slab_index(axis, run.start, run.stop)]
                    done += len(run)
        return copy

    def _whole(self, node: h5py.Dataset, place: str) -> None:
        """Copy a dataset. A large one that the input only refers to is referred to again."""
        if node.file.filename == self._home and not (node.is_virtual or node.external):
            self._kept.copy(node, place, without_attrs=True)
        elif node.nbytes <= READ_BYTES:
            self._kept.create_dataset(place, data=node[()], dtype=node.dtype)
        else:
            self._kept[place] = h5py.ExternalLink(os.path.abspath(node.file.filename), node.name)
            return
        self._copies[node] = self._kept[place]
        _copy_attributes(node, self._kept[place])


def _copy_attributes(node: Node, copy: Node, but: tuple[str, ...] = ()) -> None:
    for name in node.attrs:
        if not name.startswith(but + REFERENCES):
            with suppress(OSError, TypeError):  # a type that NumPy lacks
                copy.attrs.create(name, node.attrs[name], dtype=node.attrs.get_id(name).dtype)
