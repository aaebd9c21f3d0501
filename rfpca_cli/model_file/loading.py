"""Opening a model file, and saying what is wrong with one that cannot be used."""

import os

import h5py
import numpy as np

from rfpca_cli.errors import RfpcaError, describe
from rfpca_cli.model_file.container import CHECKSUM, unpack
from rfpca_cli.model_file.layout import FORMAT_VERSION, model_from
from rfpca_cli.model_file.model import Model
from rfpca_cli.model_file.validation import check_structure
from rfpca_cli.sources.readers.arrays.hdf5.access import open_hdf5
from rfpca_cli.sources.readers.arrays.hdf5.choice import attribute
from rfpca_cli.sources.readers.formats import HDF5_SIGNATURE
from rfpca_cli.sources.source import OWN_MARK


def load_model(path: str) -> Model:
    make_one = "Make a model with: rfpca fit INPUT --output MODEL"
    try:
        with open(path, "rb") as raw:
            signature = raw.read(len(HDF5_SIGNATURE))
    except OSError as error:
        raise RfpcaError(f"cannot read the model {path}: {describe(error)}", make_one) from None
    no_model = RfpcaError(f"{path} is not an rfpca model", make_one)
    if signature != HDF5_SIGNATURE:
        raise no_model
    content = None
    try:
        with open_hdf5(os.fspath(path)) as file:
            is_model = str(attribute(file, OWN_MARK)) == "model" or (
                "format_version" in file.attrs and ("rowcov" in file or CHECKSUM in file.attrs)
            )
            version = _version(file) if is_model else 0
            if is_model and version <= FORMAT_VERSION:
                content = unpack(file)
    except Exception as error:  # HDF5 reports damage with every kind of exception
        raise _damaged(path, error.cause if isinstance(error, RfpcaError) else describe(error)) from None
    if not is_model:
        raise no_model
    if content is None:
        raise RfpcaError(
            f"{path} has format version {version}, from a newer rfpca; this one reads up to version {FORMAT_VERSION}",
            "Upgrade rfpca, or fit the model again with this one.",
        )
    try:
        model = model_from(*content)
        check_structure(model)
        model.summary()
    except MemoryError:
        raise
    except Exception as error:  # whatever a part that is missing or of the wrong shape makes NumPy raise
        cause = f"{error} is missing" if isinstance(error, KeyError) else getattr(error, "cause", describe(error))
        raise _damaged(path, f"its checksum matches, but it is not laid out as format {version} is: {cause}") from None
    return model


def _version(file: h5py.File) -> int:
    version = attribute(file, "format_version")
    if not isinstance(version, np.integer | np.floating) or not version >= 1:
        raise ValueError("it has no valid format version")
    return int(np.ceil(version))


def _damaged(path: str, cause: str) -> RfpcaError:
    return RfpcaError(f"the model {path} is damaged: {cause}", "Restore it from a copy, or fit it again.")
