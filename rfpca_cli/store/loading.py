"""Opening a model file, and saying what is wrong with one that cannot be used."""

import os
from typing import cast

import h5py
import numpy as np

from rfpca_cli.arrays import Numbers
from rfpca_cli.detection.detector import Detector
from rfpca_cli.detection.kinds.routing import EXAMPLES
from rfpca_cli.detection.model import Model
from rfpca_cli.detection.results import Scorer
from rfpca_cli.errors import RfpcaError, describe
from rfpca_cli.matrix_t.distribution import MatrixT
from rfpca_cli.matrix_t.items import COPY, DETAILS, LENGTHS, Block
from rfpca_cli.options import shape_text
from rfpca_cli.prepare.preparation import Preparation
from rfpca_cli.prepare.tiles import tile_corners, tile_preparation
from rfpca_cli.readers.formats import HDF5_SIGNATURE
from rfpca_cli.readers.hdf5.access import open_hdf5
from rfpca_cli.readers.hdf5.choice import attribute
from rfpca_cli.readers.source import OWN_ATTRIBUTE
from rfpca_cli.store.container import CHECKSUM, unpack
from rfpca_cli.store.layout import FORMAT_VERSION, model_from

# MERGED model_file.validation
# Checking that the parts of a loaded model fit together. A right checksum shows only that the file is as written.


def check_structure(model: Model) -> None:
    """Raises an exception if they do not. Scoring one item uses a detector's arrays, whichever views it has."""
    _check_sizes(model.matrix_t, model.preparation)
    if not 0 <= model.threshold < np.inf:
        raise ValueError("its threshold must be 0 or more")
    with np.errstate(all="ignore"):
        for submodel in model.submodels:
            _check_sizes(submodel.detector.model, submodel.preparation)
            submodel.detector.check(_mean_item(submodel.detector, submodel.preparation))
            for kept in () if submodel.reduced is None else (submodel.reduced.fitted, *submodel.reduced.accepted):
                kept.block(cast(Detector, submodel.detector))
            if (tiles := submodel.tiles) is not None:
                _check_sizes(tiles.detector.model, own := tile_preparation(submodel.preparation))
                tiles.detector.check(_mean_item(tiles.detector, own))
                tiles.picture_scores(np.zeros(len(tile_corners(submodel.preparation))))
        if model.router is not None:
            if {kind.detector for kind in model.router.kinds} != set(range(len(model.submodels))):
                raise ValueError("its kinds and its detectors do not match")
            if any(len(kind.thumbnails) != EXAMPLES for kind in model.router.kinds):
                raise ValueError(f"each kind must have {EXAMPLES} thumbnails")
        if model.kinds:
            model.weights_of(mean := Block(np.zeros(1, int), model.matrix_t.mean[None]))
            if model.router is not None and (model.router.thumbnailer.channels or model.preparation.copy is None):
                model.router(mean)
        elif len(model.submodels) > 1 or model.submodels[0].detector.model is not model.matrix_t:
            raise ValueError("the detector does not refer to mean, rowcov and colcov")


def _check_sizes(model: MatrixT, preparation: Preparation) -> None:
    rows, cols = preparation.matrix_shape
    if preparation.channels not in (1, 3) or len(preparation.input_shape) != 2 or min(preparation.input_shape) < 1:
        raise ValueError("its preparation has no valid shape")
    for name, array, shape in (
        ("mean", model.mean, (rows, cols)),
        ("rowcov", model.rowcov, (rows, rows)),
        ("colcov", model.colcov, (cols, cols)),
        ("preparation/mask", preparation.mask, preparation.size),
        ("preparation/unobserved", preparation.unobserved, preparation.size),
    ):
        if array.shape != shape or not np.isfinite(array).all():
            raise ValueError(f"{name} must hold {shape_text(shape)} finite numbers")
    if not model.df > 0:
        raise ValueError("df must be above 0")


def _mean_item(detector: Scorer, preparation: Preparation) -> Block:
    extras: dict[str, Numbers] = {}
    (rows, sensors), copy = preparation.size, preparation.copy
    if (copy is None) != (detector.copy_model is None):
        raise ValueError("it must have both a detection copy and a model of it, or neither")
    if copy is not None and detector.copy_model is not None:
        extras[COPY] = detector.copy_model.mean.reshape(1, copy.size[0], copy.size[1] * (preparation.channels or 1))
        rows, sensors = (sensors, rows) if copy.transposed else (rows, sensors)
    if preparation.sensors is not None and len(preparation.sensors.names) != sensors:
        raise ValueError("it must name one sensor for each column")
    if preparation.sensors is not None or preparation.spectra is not None:
        extras |= {LENGTHS: np.array(preparation.input_shape[:1]), DETAILS: np.zeros((1, 2, rows, sensors), np.float32)}
    return Block(np.zeros(1, int), detector.model.mean[None], extras=extras)


# MERGED model_file.loading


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
            is_model = str(attribute(file, OWN_ATTRIBUTE)) == "model" or (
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
