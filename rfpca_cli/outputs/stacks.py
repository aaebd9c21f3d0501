"""Writing a stack of items piece by piece, as NPY, HDF5 or TIFF."""

import math
import os
import struct
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import chain, compress, islice
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from rfpca_cli.arrays import Bools, Ints, Numbers
from rfpca_cli.errors import RfpcaError
from rfpca_cli.outputs.files import replacing
from rfpca_cli.readers.source import OWN_ATTRIBUTE

HDF5_SUFFIXES = (".h5", ".hdf5")
STACK_FORMATS = {".npy": "npy", ".tif": "tiff", ".tiff": "tiff"} | dict.fromkeys(HDF5_SUFFIXES, "hdf5")
NPY_ALIGNMENT = 64  # the data begins at a multiple of this many bytes
CHUNK_ROWS = 64  # of a compressed HDF5 dataset
CLASSIC_TIFF_BYTES = (1 << 32) - (1 << 26)  # a larger file must be a BigTIFF
PAGE_HEADER_BYTES = 512

Dimensions = tuple[int, ...]


class Piece(NamedTuple):
    """Some items, with their files and their indices in those."""

    sources: list[str]
    indices: list[int]
    values: Numbers


@dataclass(frozen=True)
class Hyperstack:
    """One series of planes in a TIFF file."""

    kind: str  # tifffile's name for the convention
    axes: str  # those that count planes, such as TZC
    shape: Dimensions
    metadata: dict[str, Any]
    of_planes: dict[str, list[Any]]  # the metadata that has a value for each plane
    resolution: dict[str, Any]

    @property
    def time_axis(self) -> int:
        """The axis of time, or else the one that stands in for it."""
        return self.axes.index("T") if "T" in self.axes else int(self.axes[0] == "C" and len(self.axes) > 1)

    def positions(self, axis: int) -> Ints:
        """Where each plane lies along an axis."""
        return np.indices(self.shape)[axis].ravel()

    def only(self, kept: Bools) -> "Hyperstack":
        shape = list(self.shape)
        shape[self.time_axis] = len(set(self.positions(self.time_axis)[kept]))
        of_planes = {name: list(compress(values, kept)) for name, values in self.of_planes.items()}
        return replace(self, shape=tuple(shape), of_planes=of_planes)


def stack_format(path: str) -> str:
    """The format that a stack's name asks for: "npy", "hdf5" or "tiff"."""
    if (form := STACK_FORMATS.get(os.path.splitext(path)[1].lower())) is None:
        raise RfpcaError(f"cannot tell which format {path} should have", "End its name in .npy, .h5 or .tif.")
    return form


def save_stack(
    path: str,
    dimensions: Dimensions,
    dtype: np.dtype[Any],
    pieces: Iterable[Piece],
    fill_value: int | None = None,
    *,
    series: Sequence[Hyperstack] = (),
    complete: Callable[[BinaryIO], None] = lambda file: None,
) -> None:
    """Writes a stack. `series` arranges the pages of a TIFF file, and `complete` adds to an HDF5 file."""
    form = stack_format(path)
    if form == "tiff" and (dimensions[0] == 0 or dtype.itemsize > 8):
        cause = f"cannot hold {dtype}" if dimensions[0] else "needs a page, and every item was flagged"
        raise RfpcaError(f"cannot write {path}: a TIFF file {cause}", "Give a name that ends in .npy or .h5.")
    with replacing(path) as file:
        if form == "npy":
            write_npy(file, dimensions, dtype, pieces)
        elif form == "tiff":
            _write_tiff(file, dimensions, dtype, pieces, fill_value, series)
        else:
            with hdf5_stack(file, "data", dimensions, dtype, attributes={}, fill_value=fill_value) as append:
                for piece in pieces:
                    append(*piece)
            complete(file)


def write_npy(
    file: BinaryIO, dimensions: Dimensions, dtype: np.dtype[Any], pieces: Iterable[Piece], comment: bytes = b""
) -> None:
    """Writes an NPY file. Its header is a Python literal, so it can carry a comment, which NumPy cannot add."""
    magic = np.lib.format.magic(1, 0)
    header = repr({"descr": dtype.str, "fortran_order": False, "shape": dimensions}).encode() + b" " + comment
    unpadded = len(magic) + struct.calcsize("<H") + len(header) + len(b"\n")
    header += b" " * (-unpadded % NPY_ALIGNMENT) + b"\n"
    file.write(magic + struct.pack("<H", len(header)) + header)
    for piece in pieces:
        file.write(piece.values.astype(dtype, copy=False).tobytes())


@contextmanager
def hdf5_stack(
    file: BinaryIO,
    name: str,
    dimensions: Dimensions,
    dtype: np.dtype[Any],
    attributes: Mapping[str, str],
    *,
    fill_value: int | None = None,
    beside: Mapping[str, Numbers] | None = None,
    compressed: bool = False,
) -> Iterator[Callable[[list[str], list[int], Numbers], None]]:
    """Makes the datasets `name`, `source` and `index`, and gives the function that appends to them.

    The arrays in `beside` are written last, so the caller may fill them in meanwhile.
    """
    import h5py

    count, rows, *rest = dimensions
    packing = {"compression": 1, "chunks": (1, min(rows, CHUNK_ROWS), *rest)} if compressed and count else {}
    with h5py.File(file, "w") as root:
        root.attrs.update(attributes)
        stack = root.create_dataset(name, dimensions, dtype, track_times=False, **packing)
        if fill_value is not None:
            stack.attrs["_FillValue"] = dtype.type(fill_value)
        all_sources = root.create_dataset("source", (count,), h5py.string_dtype(), track_times=False)
        all_indices = root.create_dataset("index", (count,), np.int64, track_times=False)
        done = 0

        def append(sources: list[str], indices: list[int], values: Numbers) -> None:
            nonlocal done
            span = slice(done, done + len(values))
            stack[span] = values
            all_indices[span] = indices
            all_sources[span] = np.array([os.fsencode(source) for source in sources], object)
            done = span.stop

        yield append
        for key, array in (beside or {}).items():
            root.create_dataset(key, data=array, track_times=False)


def _write_tiff(
    file: BinaryIO,
    dimensions: Dimensions,
    dtype: np.dtype[Any],
    pieces: Iterable[Piece],
    fill_value: int | None,
    series: Sequence[Hyperstack],
) -> None:
    from tifffile import TiffWriter

    from rfpca_cli.readers.tiff import GDAL_NODATA

    count, *item = dimensions
    layout: dict[str, Any] = {"photometric": "minisblack"}
    if item[1:] == [1]:  # where tifffile describes the shape, it drops a last axis of 1 and writes a single page
        layout["metadata"] = None
    elif len(item) == 3 and item[2] == 2:
        layout |= {"planarconfig": "contig", "extrasamples": ["unassalpha"]}
    elif len(item) == 3 and item[2] in (3, 4):
        layout = {"photometric": "rgb", "planarconfig": "contig"}
    elif len(item) == 3 and item[0] in (3, 4):
        layout = {"photometric": "rgb", "planarconfig": "separate"}
    if fill_value is not None:
        layout["extratags"] = [(GDAL_NODATA, "s", 0, str(fill_value), False)]
    size = count * (math.prod(item) * dtype.itemsize + PAGE_HEADER_BYTES)
    pages = chain.from_iterable(piece.values.astype(dtype, copy=False) for piece in pieces)
    layout["software"] = OWN_ATTRIBUTE  # so that the next run may replace it
    kind = series[0].kind if series else None
    imagej = kind == "imagej"  # which has its own way to pass 4 GB
    bigtiff = size > CLASSIC_TIFF_BYTES and not imagej
    with TiffWriter(file, bigtiff=bigtiff, byteorder="<", imagej=imagej, ome=kind == "ome") as tiff:
        if not series:
            tiff.write(pages, shape=dimensions, dtype=dtype, **layout)
        for each in series:
            metadata = each.metadata | each.of_planes | {"axes": each.axes + "YXS"[: len(item)]}
            options: dict[str, Any] = layout | each.resolution | {"metadata": metadata}
            tiff.write(islice(pages, math.prod(each.shape)), shape=(*each.shape, *item), dtype=dtype, **options)
