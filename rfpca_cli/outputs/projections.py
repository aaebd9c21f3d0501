"""Writing projections as they arrive, to NPY, HDF5 or CSV. An item that could not be used is all NaN."""

import os
from collections.abc import Callable, Iterable
from typing import BinaryIO

import numpy as np

from rfpca_cli.errors import RfpcaError
from rfpca_cli.outputs.atomic import replacing
from rfpca_cli.outputs.rows import quoted
from rfpca_cli.outputs.stacks import HDF5_SUFFIXES, Dimensions, Piece, hdf5_stack, write_npy
from rfpca_cli.sources.readers.arrays.npy import OWN_COMMENT
from rfpca_cli.sources.source import OWN_MARK

DOUBLE = np.dtype("<f8")


def writer_for(path: str) -> Callable[[BinaryIO, Dimensions, Iterable[Piece]], None]:
    writers = {".npy": _npy, **dict.fromkeys(HDF5_SUFFIXES, _hdf5), ".csv": _csv}
    writer = writers.get(os.path.splitext(path)[1].lower())
    if writer is None:
        raise RfpcaError(f"cannot tell which format {path} should have", "End its name in .npy, .h5 or .csv.")
    return writer


def save_projections(path: str, dimensions: Dimensions, pieces: Iterable[Piece]) -> None:
    with replacing(path) as file:
        writer_for(path)(file, dimensions, pieces)


def _npy(file: BinaryIO, dimensions: Dimensions, pieces: Iterable[Piece]) -> None:
    write_npy(file, dimensions, DOUBLE, pieces, OWN_COMMENT)


def _hdf5(file: BinaryIO, dimensions: Dimensions, pieces: Iterable[Piece]) -> None:
    with hdf5_stack(file, "projection", dimensions, DOUBLE, {OWN_MARK: "projection"}) as append:
        for piece in pieces:
            append(*piece)


def _csv(file: BinaryIO, dimensions: Dimensions, pieces: Iterable[Piece]) -> None:
    names = [f"z{row}_{col}" for row in range(dimensions[1]) for col in range(dimensions[2])]
    file.write((",".join(["source", "index", *names]) + "\n").encode())
    for piece in pieces:
        for source, index, values in zip(*piece, strict=True):
            numbers = ["" if value != value else repr(value) for value in values.ravel().tolist()]
            file.write(os.fsencode(",".join([quoted(source, ","), str(index), *numbers]) + "\n"))
