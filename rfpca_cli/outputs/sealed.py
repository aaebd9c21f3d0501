"""An HDF5 file as a flat set of arrays and attributes, under one checksum."""

import hashlib
import io
from collections.abc import Mapping
from typing import Any

import h5py
import numpy as np

from rfpca_cli.model.items import Numbers

CHECKSUM = "sha256"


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
    attributes = dict(file.attrs)
    arrays: dict[str, Numbers] = {}
    file.visititems(lambda name, node: arrays.update({name: node[()]} if isinstance(node, h5py.Dataset) else {}))
    if attributes.get(CHECKSUM) != _digest({key: attributes[key] for key in attributes.keys() - {CHECKSUM}}, arrays):
        raise ValueError("its checksum does not match")
    return {
        key: value.decode() if isinstance(value, bytes) else value.item() for key, value in attributes.items()
    }, arrays


def _digest(attributes: Mapping[str, Any], arrays: Mapping[str, Numbers]) -> bytes:
    digest = hashlib.sha256()
    for name, value in [*sorted(attributes.items()), *sorted(arrays.items())]:
        array = np.asarray(value)
        array = np.asarray(array, array.dtype.newbyteorder("<"), order="C")
        digest.update(f"{name} {array.dtype.str} {array.shape}".encode())
        digest.update(array.reshape(-1).view(np.uint8).data)
    return digest.hexdigest().encode()
