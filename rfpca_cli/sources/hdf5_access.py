"""Opening an HDF5 file safely, and finding the places where the library would hand back zeros for absent data."""

import math
import os
from itertools import groupby

import h5py
import numpy as np

from rfpca_cli.errors import RfpcaError, UnreadableError, install_hint
from rfpca_cli.model.items import Bools

MAX_NESTING = 8


def open_hdf5(path: str) -> h5py.File:
    """Takes no lock: we only read, and a lock would shut out a program that is writing, or be refused by it."""
    failures = []
    # The last is for a file that this process already has open, with its lock.
    for options in ({"locking": False}, {"locking": False, "swmr": True}, {}):
        try:
            return h5py.File(path, "r", **options)
        except OSError as error:
            failures.append(error)
    if "already open for write" in str(failures[0]):
        raise UnreadableError(
            "another program is writing it, or stopped without closing it",
            "Wait until it is finished. After a crash, run: h5clear -s FILE",
        )
    if "truncated file" in str(failures[0]):
        raise UnreadableError("the file is cut short, or still being written")
    raise failures[0]


def load_filters(name: str) -> None:
    try:
        import hdf5plugin  # noqa: F401 (importing it registers the filters)
    except ImportError:
        raise RfpcaError(f"{name} is compressed with an HDF5 plug-in", install_hint("formats")) from None


def check_storage(name: str, dataset: h5py.Dataset, axis: int | None, depth: int = 0) -> tuple[tuple[range, ...], bool]:
    """The runs of items that were never written, and whether reading needs the compression plug-ins."""
    written = np.zeros(1 if axis is None else dataset.shape[axis], bool)
    needs_plugin = _needs_plugin(name, dataset)
    if dataset.is_virtual:
        for mapping in dataset.virtual_sources():
            gaps, needed = _check_virtual_source(name, dataset, mapping.file_name, mapping.dset_name, depth)
            needs_plugin |= needed
            low, high = _span(mapping.vspace, axis, len(written))
            written[low:high] = True
            offset = low - _span(mapping.src_space, 0, 0)[0]
            for gap in gaps if axis == 0 else ():
                written[max(gap.start + offset, low) : max(min(gap.stop + offset, high), 0)] = False
    elif dataset.chunks and axis is not None:
        _mark_chunks(dataset, axis, written)
    else:
        written[:] = dataset.id.get_storage_size() > 0
    if not written.any():
        raise UnreadableError(f"{dataset.name} was never written", "Wait until the file is finished, then run again.")
    runs = [list(run) for _, run in groupby(enumerate(np.flatnonzero(~written).tolist()), lambda at: at[1] - at[0])]
    return tuple(range(run[0][1], run[-1][1] + 1) for run in runs), needs_plugin


def _span(space: h5py.h5s.SpaceID, axis: int | None, length: int) -> tuple[int, int]:
    try:
        low, high = space.get_select_bounds()
        return (0, length) if axis is None else (low[axis], high[axis] + 1)
    except (TypeError, ValueError, RuntimeError, OverflowError, IndexError):  # the selection is unlimited or whole
        return 0, length


def _mark_chunks(dataset: h5py.Dataset, axis: int, written: Bools) -> None:
    expected = math.prod(-(-length // chunk) for length, chunk in zip(dataset.shape, dataset.chunks, strict=True))
    if dataset.id.get_num_chunks() >= expected:
        written[:] = True
        return
    starts: set[int] = set()
    dataset.id.chunk_iter(lambda chunk: starts.add(chunk.chunk_offset[axis]))
    step = dataset.chunks[axis]
    for start in starts:
        written[start : start + step] = True


def _needs_plugin(name: str, dataset: h5py.Dataset) -> bool:
    properties = dataset.id.get_create_plist()
    filters = [properties.get_filter(at)[0] for at in range(properties.get_nfilters())]
    if not all(map(h5py.h5z.filter_avail, filters)):
        load_filters(name)
    for number in filters:
        if not h5py.h5z.filter_avail(number):
            raise UnreadableError(f"it needs HDF5 filter {number}", "Install that filter, and set HDF5_PLUGIN_PATH.")
    return any(number >= h5py.h5z.FILTER_RESERVED and number != h5py.h5z.FILTER_LZF for number in filters)


def _check_virtual_source(
    name: str, virtual: h5py.Dataset, file_name: str, dataset_name: str, depth: int
) -> tuple[tuple[range, ...], bool]:
    """Look for a source where HDF5 will: beside the file, under HDF5_VDS_PREFIX, and from the current folder."""
    if "%b" in file_name + dataset_name:  # a numbered series, which HDF5 ends at its first missing member
        return (), False
    home = os.path.dirname(virtual.file.filename)
    tail = os.path.basename(file_name) if os.path.isabs(file_name) else file_name
    prefixes = [part.replace("${ORIGIN}", home) for part in os.environ.get("HDF5_VDS_PREFIX", "").split(":") if part]
    places = [file_name] * os.path.isabs(file_name) + [os.path.join(at, tail) for at in (*prefixes, home, "")]
    place = virtual.file.filename if file_name == "." else next(filter(os.path.exists, places), None)
    try:
        if place is not None and depth < MAX_NESTING:
            with open_hdf5(place) as source:
                dataset = source[dataset_name]
                return check_storage(name, dataset, 0 if dataset.ndim == virtual.ndim else None, depth + 1)
    except (OSError, KeyError, UnreadableError):
        pass
    raise UnreadableError(
        f"{virtual.name} is a virtual dataset, and its source {file_name}:{dataset_name} is missing or unreadable",
        "Put the source file back beside it.",
    )
