"""Opening a model file, and saying what is wrong with one that cannot be used."""

import os
from typing import Any

import h5py
import numpy as np

from rfpca_cli.arrays import Numbers
from rfpca_cli.detection.model import Model
from rfpca_cli.errors import RfpcaError, describe
from rfpca_cli.readers.formats import HDF5_SIGNATURE
from rfpca_cli.readers.hdf5.access import attribute, open_hdf5
from rfpca_cli.readers.source import OWN_ATTRIBUTE
from rfpca_cli.store.container import CHECKSUM, unpack
from rfpca_cli.store.layout import FORMAT_VERSION, model_from

MAKE_ONE = "Make a model with: rfpca fit INPUT --output MODEL"


def load_model(path: str) -> Model:
    attributes, arrays = _content_of(path)
    try:
        model = model_from(attributes, arrays)
        with np.errstate(all="ignore"):
            model.validate()  # a right checksum shows only that the file is as it was written
    except MemoryError:
        raise
    except Exception as error:  # whatever a part that is missing or of the wrong shape makes NumPy raise
        cause = f"{error} is missing" if isinstance(error, KeyError) else getattr(error, "cause", describe(error))
        version = attributes["format_version"]
        raise _damaged(path, f"its checksum matches, but it is not laid out as format {version} is: {cause}") from None
    return model


def _content_of(path: str) -> tuple[dict[str, Any], dict[str, Numbers]]:
    try:
        with open(path, "rb") as raw:
            signature = raw.read(len(HDF5_SIGNATURE))
    except OSError as error:
        raise RfpcaError(f"cannot read the model {path}: {describe(error)}", MAKE_ONE) from None
    version = None
    if signature == HDF5_SIGNATURE:
        try:
            with open_hdf5(os.fspath(path)) as file:
                version = _version(file)
                if version is not None and version <= FORMAT_VERSION:
                    return unpack(file)
        except Exception as error:  # HDF5 reports damage with every kind of exception
            raise _damaged(path, error.cause if isinstance(error, RfpcaError) else describe(error)) from None
    if version is None:
        raise RfpcaError(f"{path} is not an rfpca model", MAKE_ONE)
    raise RfpcaError(
        f"{path} has format version {version}, from a newer rfpca; this one reads up to version {FORMAT_VERSION}",
        "Upgrade rfpca, or fit the model again with this one.",
    )


def _version(file: h5py.File) -> int | None:
    """The file's format version, or None if it is no model."""
    looks_like_one = "format_version" in file.attrs and ("rowcov" in file or CHECKSUM in file.attrs)
    if str(attribute(file, OWN_ATTRIBUTE)) != "model" and not looks_like_one:
        return None
    version = attribute(file, "format_version")
    if not isinstance(version, np.integer | np.floating) or not version >= 1:
        raise ValueError("it has no valid format version")
    return int(np.ceil(version))


def _damaged(path: str, cause: str) -> RfpcaError:
    return RfpcaError(f"the model {path} is damaged: {cause}", "Restore it from a copy, or fit it again.")
