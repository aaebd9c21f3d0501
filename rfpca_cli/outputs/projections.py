"""Writing projections as they arrive, to NPY, HDF5 or CSV."""

import os
import struct
from collections.abc import Callable, Iterable
from typing import BinaryIO, NamedTuple

import numpy as np

from rfpca_cli.errors import RfpcaError
from rfpca_cli.model.items import Floats
from rfpca_cli.outputs.atomic import replacing
from rfpca_cli.outputs.rows import quoted
from rfpca_cli.sources.npy import OWN_COMMENT
from rfpca_cli.sources.source import OWN_MARK


class Projected(NamedTuple):
    """A run of items. One that could not be used is all NaN, so that every item keeps its position."""

    sources: list[str]
    indices: list[int]
    values: Floats


Dimensions = tuple[int, int, int]
Writer = Callable[[BinaryIO, Dimensions, Iterable[Projected]], None]


def writer_for(path: str) -> Writer:
    writers = {".npy": _npy, ".h5": _hdf5, ".hdf5": _hdf5, ".csv": _csv}
    writer = writers.get(os.path.splitext(path)[1].lower())
    if writer is None:
        raise RfpcaError(f"cannot tell which format {path} should have", "End its name in .npy, .h5 or .csv.")
    return writer


def save_projections(path: str, dimensions: Dimensions, runs: Iterable[Projected]) -> None:
    with replacing(path) as file:
        writer_for(path)(file, dimensions, runs)


def _npy(file: BinaryIO, dimensions: Dimensions, runs: Iterable[Projected]) -> None:
    # The header is a Python literal, so it can carry the comment by which a later run knows this file.
    header = repr({"descr": "<f8", "fortran_order": False, "shape": dimensions}).encode() + b" " + OWN_COMMENT
    header += b" " * (-(len(header) + 11) % 64) + b"\n"
    file.write(np.lib.format.magic(1, 0) + struct.pack("<H", len(header)) + header)
    for run in runs:
        file.write(run.values.astype("<f8").tobytes())


def _hdf5(file: BinaryIO, dimensions: Dimensions, runs: Iterable[Projected]) -> None:
    import h5py

    with h5py.File(file, "w") as root:
        root.attrs[OWN_MARK] = "projection"
        values = root.create_dataset("projection", dimensions, np.float64, track_times=False)
        sources = root.create_dataset("source", dimensions[:1], h5py.string_dtype(), track_times=False)
        indices = root.create_dataset("index", dimensions[:1], np.int64, track_times=False)
        done = 0
        for run in runs:
            span = slice(done, done + len(run.values))
            values[span], indices[span] = run.values, run.indices
            sources[span] = np.array([os.fsencode(source) for source in run.sources], object)
            done = span.stop


def _csv(file: BinaryIO, dimensions: Dimensions, runs: Iterable[Projected]) -> None:
    names = [f"z{row}_{col}" for row in range(dimensions[1]) for col in range(dimensions[2])]
    file.write((",".join(["source", "index", *names]) + "\n").encode())
    for run in runs:
        for source, index, values in zip(run.sources, run.indices, run.values, strict=True):
            numbers = ["" if value != value else repr(value) for value in values.ravel().tolist()]
            file.write(os.fsencode(",".join([quoted(source, ","), str(index), *numbers]) + "\n"))
