"""Writing a stack piece by piece, as NPY, HDF5 or TIFF."""

import math
import os
import struct
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import chain
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from rfpca_cli.arrays import Numbers
from rfpca_cli.errors import RfpcaError
from rfpca_cli.outputs.files import replacing

HDF5_SUFFIXES = (".h5", ".hdf5")
CLASSIC_TIFF_BYTES = (1 << 32) - (1 << 26)
PAGE_HEADER_BYTES = 512


class Piece(NamedTuple):
    """Some items, with their files and their places in those."""

    sources: list[str]
    indices: list[int]
    values: Numbers


Dimensions = tuple[int, ...]
Writer = Callable[[BinaryIO, Dimensions, np.dtype[Any], Iterable[Piece], int | None], None]


def writer_for(path: str) -> Writer:
    writers = {
        ".npy": _write_npy,
        **dict.fromkeys(HDF5_SUFFIXES, _write_hdf5),
        ".tif": _write_tiff,
        ".tiff": _write_tiff,
    }
    writer = writers.get(os.path.splitext(path)[1].lower())
    if writer is None:
        raise RfpcaError(f"cannot tell which format {path} should have", "End its name in .npy, .h5 or .tif.")
    return writer


def can_mark_missing(path: str) -> bool:
    """Whether the format can declare an integer that stands for a missing cell."""
    return writer_for(path) is not _write_npy


def save_stack(
    path: str, dimensions: Dimensions, dtype: np.dtype[Any], pieces: Iterable[Piece], mark: int | None = None
) -> None:
    """`mark` is such an integer."""
    writer = writer_for(path)
    if writer is _write_tiff and not (dimensions[0] and dtype.itemsize <= 8):
        cause = f"cannot hold {dtype}" if dimensions[0] else "needs a page, and every item was flagged"
        raise RfpcaError(f"cannot write {path}: a TIFF file {cause}", "Give a name that ends in .npy or .h5.")
    with replacing(path) as file:
        writer(file, dimensions, dtype, pieces, mark)


def _write_npy(
    file: BinaryIO, dimensions: Dimensions, dtype: np.dtype[Any], pieces: Iterable[Piece], mark: int | None
) -> None:
    write_npy(file, dimensions, dtype, pieces)


def write_npy(
    file: BinaryIO, dimensions: Dimensions, dtype: np.dtype[Any], pieces: Iterable[Piece], comment: bytes = b""
) -> None:
    """The header is a Python literal, so it can carry a comment."""
    header = repr({"descr": dtype.str, "fortran_order": False, "shape": dimensions}).encode() + b" " + comment
    header += b" " * (-(len(header) + 11) % 64) + b"\n"
    file.write(np.lib.format.magic(1, 0) + struct.pack("<H", len(header)) + header)
    for piece in pieces:
        file.write(piece.values.astype(dtype, copy=False).tobytes())


@contextmanager
def hdf5_stack(
    file: BinaryIO,
    name: str,
    dimensions: Dimensions,
    dtype: np.dtype[Any],
    attributes: Mapping[str, str],
    mark: int | None = None,
    *,
    beside: Mapping[str, Numbers] | None = None,
    compressed: bool = False,
) -> Iterator[Callable[[list[str], list[int], Numbers], None]]:
    """Makes the datasets `name`, `source` and `index`, and gives the function that appends to them.

    The arrays in `beside` are written last, so the caller may fill them in meanwhile.
    """
    import h5py

    with h5py.File(file, "w") as root:
        root.attrs.update(attributes)
        packing = {"compression": 1, "chunks": (1, min(dimensions[1], 64), *dimensions[2:])} if compressed else {}
        stack = root.create_dataset(name, dimensions, dtype, track_times=False, **(packing if dimensions[0] else {}))
        stack.attrs.update({} if mark is None else {"_FillValue": dtype.type(mark)})
        paths = root.create_dataset("source", dimensions[:1], h5py.string_dtype(), track_times=False)
        places = root.create_dataset("index", dimensions[:1], np.int64, track_times=False)
        done = 0

        def append(sources: list[str], indices: list[int], values: Numbers) -> None:
            nonlocal done
            span = slice(done, done + len(values))
            stack[span], places[span] = values, indices
            paths[span] = np.array([os.fsencode(source) for source in sources], object)
            done = span.stop

        yield append
        for key, array in (beside or {}).items():
            root.create_dataset(key, data=array, track_times=False)


def _write_hdf5(
    file: BinaryIO, dimensions: Dimensions, dtype: np.dtype[Any], pieces: Iterable[Piece], mark: int | None
) -> None:
    with hdf5_stack(file, "data", dimensions, dtype, {}, mark) as append:
        for piece in pieces:
            append(*piece)


def _write_tiff(
    file: BinaryIO, dimensions: Dimensions, dtype: np.dtype[Any], pieces: Iterable[Piece], mark: int | None
) -> None:
    from tifffile import TiffWriter

    from rfpca_cli.readers.tiff import GDAL_NODATA

    item = dimensions[1:]
    layout: dict[str, Any] = {"photometric": "minisblack"}
    if item[1:] == (1,):  # where tifffile describes the shape, it drops a last axis of 1 and writes a single page
        layout["metadata"] = None
    elif len(item) == 3 and item[2] == 2:
        layout = {"photometric": "minisblack", "planarconfig": "contig", "extrasamples": ["unassalpha"]}
    elif len(item) == 3 and {item[0], item[2]} & {3, 4}:
        layout = {"photometric": "rgb", "planarconfig": "contig" if item[2] in (3, 4) else "separate"}
    size = dimensions[0] * (math.prod(item) * dtype.itemsize + PAGE_HEADER_BYTES)
    pages = chain.from_iterable(piece.values.astype(dtype, copy=False) for piece in pieces)
    layout["extratags"] = [] if mark is None else [(GDAL_NODATA, "s", 0, str(mark), False)]
    with TiffWriter(file, bigtiff=size > CLASSIC_TIFF_BYTES, byteorder="<") as tiff:
        tiff.write(pages, shape=dimensions, dtype=dtype, **layout)
