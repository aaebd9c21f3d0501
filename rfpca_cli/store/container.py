"""An HDF5 file as a flat set of arrays and attributes, under one checksum."""

import hashlib
import io
from collections.abc import Mapping
from typing import Any

import h5py
import numpy as np

from rfpca_cli.arrays import Numbers

CHECKSUM = "sha256"
MOST_COMPRESSED_BYTES = 128 << 20  # we compress nothing, but h5repack may have


def pack(attributes: Mapping[str, Any], arrays: Mapping[str, Numbers]) -> bytes:
    # Strings are of fixed length and the format is 1.8's, because HDF5 then checksums all of its own structures.
    stored = {key: np.bytes_(value.encode()) if isinstance(value, str) else value for key, value in attributes.items()}
    buffer = io.BytesIO()
    with h5py.File(buffer, "w", libver=("v108", "v108")) as file:
        file.attrs.update({**stored, CHECKSUM: np.bytes_(_digest(stored, arrays))})
        for name, array in arrays.items():
            file.create_dataset(name, data=array, track_times=False)
    return buffer.getvalue()


def unpack(file: h5py.File) -> tuple[dict[str, Any], dict[str, Numbers]]:
    """Raises ValueError if the content is not what was packed."""
    datasets: dict[str, h5py.Dataset] = {}
    file.visititems(lambda name, node: datasets.update({name: node} if isinstance(node, h5py.Dataset) else {}))
    _check_sizes(datasets, file.id.get_filesize())
    attributes = dict(file.attrs)
    arrays = {name: dataset[()] for name, dataset in datasets.items()}
    covered = {key: value for key, value in attributes.items() if key != CHECKSUM}
    if attributes.get(CHECKSUM) != _digest(covered, arrays):
        raise ValueError("its checksum does not match")
    plain = {key: value.decode() if isinstance(value, bytes) else value.item() for key, value in attributes.items()}
    return plain, arrays


def _check_sizes(datasets: Mapping[str, h5py.Dataset], file_bytes: int) -> None:
    """Check before anything is read, since a small file can declare datasets of any size, or point into other files."""
    for name, dataset in datasets.items():
        if dataset.is_virtual or dataset.external or dataset.shape is None or dataset.dtype.kind not in "buifc":
            raise ValueError(f"{name} is not a plain array of numbers")
    declared = sum(dataset.nbytes for dataset in datasets.values())
    if declared > max(file_bytes, MOST_COMPRESSED_BYTES):
        raise ValueError(f"its datasets claim {declared >> 20:,} MiB, and the file holds {file_bytes >> 20:,}")


def _digest(attributes: Mapping[str, Any], arrays: Mapping[str, Numbers]) -> bytes:
    digest = hashlib.sha256()
    for name, value in [*sorted(attributes.items()), *sorted(arrays.items())]:
        array = np.asarray(value)
        array = np.asarray(array, array.dtype.newbyteorder("<"), order="C")
        digest.update(f"{name} {array.dtype.str} {array.shape}".encode())
        digest.update(array.reshape(-1).view(np.uint8).data)
    return digest.hexdigest().encode()
