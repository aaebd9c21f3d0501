"""The model file. docs/model-file.md gives its layout, which every later release must still read."""

import json
import os
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from rfpca_cli.errors import RfpcaError, describe
from rfpca_cli.model.distribution import MatrixT
from rfpca_cli.model.fitting import sample_size
from rfpca_cli.model.items import Numbers
from rfpca_cli.outputs.atomic import replacing
from rfpca_cli.outputs.sealed import pack, unpack
from rfpca_cli.screening.detector import Detector, Seen
from rfpca_cli.screening.filters import FilterBank
from rfpca_cli.screening.maps import Maps
from rfpca_cli.screening.reference import PROTOTYPES, Reference, Scaling
from rfpca_cli.screening.tails import Tail
from rfpca_cli.screening.views import Calibration
from rfpca_cli.settings import FitSettings
from rfpca_cli.sources.formats import HDF5_SIGNATURE
from rfpca_cli.sources.hdf5_access import open_hdf5
from rfpca_cli.sources.preparation import Preparation
from rfpca_cli.sources.source import OWN_MARK

FORMAT_VERSION = 1
FILTER_ARRAYS = ("row_units", "col_units", "row_basis", "col_basis")
GROUPS = ("places", "rows", "cols", "whole")


@dataclass(frozen=True)
class Provenance:
    """What a model was fitted on, and how the fit went."""

    inputs: str
    items: int  # all that were found: fitted, set aside or unusable
    set_aside: int
    unusable: int
    log_likelihood: float
    iterations: int
    converged: bool
    rfpca_version: str


@dataclass(frozen=True)
class Model:
    detector: Detector
    preparation: Preparation
    settings: FitSettings
    provenance: Provenance

    def summary(self) -> dict[str, Any]:
        """Plain values, as `info --json` prints them."""
        preparation, settings, df = self.preparation, self.settings, self.detector.model.df
        return {
            "format_version": FORMAT_VERSION,
            **asdict(self.provenance),
            "fitted": self.provenance.items - self.provenance.set_aside - self.provenance.unusable,
            "calibration_items": self.detector.calibration.count,
            "input_shape": list(preparation.input_shape),
            "size": list(preparation.size),
            "channels": preparation.channels,
            "bit_depth": preparation.white.bit_length() if preparation.white else None,
            "masked_cells": int(preparation.ignored.sum()),
            **asdict(settings),
            "df": df if np.isfinite(df) else "inf",
            "df_fixed": settings.df is not None,
        }


def save_model(model: Model, path: str) -> None:
    content = pack(_attributes(model), _arrays(model))
    with replacing(path) as file:
        file.write(content)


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
    try:
        with open_hdf5(os.fspath(path)) as file:
            version = int(file.attrs["format_version"]) if "format_version" in file.attrs else None
            is_model = version is not None and "rowcov" in file
            content = unpack(file) if is_model and version is not None and version <= FORMAT_VERSION else None
    except Exception as error:  # HDF5 reports damage with every kind of exception
        cause = error.cause if isinstance(error, RfpcaError) else describe(error)
        raise RfpcaError(f"the model {path} is damaged: {cause}", "Restore it from a copy, or fit it again.") from None
    if not is_model:
        raise no_model
    if content is None:
        raise RfpcaError(
            f"{path} has format version {version}, from a newer rfpca; this one reads up to version {FORMAT_VERSION}",
            "Upgrade rfpca, or fit the model again with this one.",
        )
    return _model(*content)


def _attributes(model: Model) -> dict[str, Any]:
    detector, preparation = model.detector, model.preparation
    provenance = asdict(model.provenance)
    return {
        OWN_MARK: "model",
        "format_version": np.int64(FORMAT_VERSION),
        "df": np.float64(detector.model.df),
        "log_likelihood": np.float64(provenance.pop("log_likelihood")),
        "iterations": np.int64(provenance.pop("iterations")),
        "prototype_count": np.int64(len(detector.reference.prototypes)),
        "seen_count": np.int64(len(detector.seen.prints)),
        "calibration_count": np.int64(detector.calibration.count),
        "provenance": json.dumps(provenance),
        "settings": json.dumps({**asdict(model.settings), "df": model.settings.df is not None}),
        "preparation": json.dumps(
            {key: getattr(preparation, key) for key in ("input_shape", "size", "channels", "gray", "white", "picture")}
        ),
    }


def _arrays(model: Model) -> dict[str, Numbers]:
    detector = model.detector
    reference, seen = detector.reference, detector.seen
    tails = (*detector.calibration.views, detector.calibration.joint)
    seen_slots = sample_size(model.preparation.matrix_shape)
    return {
        "mean": detector.model.mean,
        "rowcov": detector.model.rowcov,
        "colcov": detector.model.colcov,
        "preparation/mask": model.preparation.mask.astype(np.uint8),
        "preparation/unobserved": model.preparation.unobserved.astype(np.uint8),
        **{f"filters/{name}": getattr(detector.filters.maps, name) for name in FILTER_ARRAYS},
        "reference/centre": reference.scaling.centre,
        "reference/spread": reference.scaling.spread,
        "reference/prototypes": _padded(reference.prototypes, PROTOTYPES),
        **{f"reference/{name}": whitener for name, whitener in zip(GROUPS, reference.whiteners, strict=True)},
        "calibration/knots": np.array([tail.knots for tail in tails]),
        "calibration/knot_scores": np.array([tail.knot_scores for tail in tails]),
        "calibration/scales": np.array([tail.scale for tail in tails]),
        "calibration/supports": np.array([tail.support for tail in tails], np.float64),
        "seen/fingerprints": _padded(seen.prints, seen_slots),
        "seen/evidence": _padded(seen.evidence, seen_slots),
        "seen/slots": _padded(seen.slots.astype(np.int16), seen_slots),
    }


def _padded(array: Numbers, length: int) -> Numbers:
    return np.concatenate([array, np.zeros((length - len(array), *array.shape[1:]), array.dtype)])


def _model(attributes: dict[str, Any], arrays: dict[str, Numbers]) -> Model:
    prepared = json.loads(attributes["preparation"])
    preparation = Preparation(
        **{key: tuple(value) if isinstance(value, list) else value for key, value in prepared.items()},  # type: ignore[arg-type]
        mask=arrays["preparation/mask"] != 0,
        unobserved=arrays["preparation/unobserved"] != 0,
    )
    matrix_t = MatrixT(arrays["mean"], arrays["rowcov"], arrays["colcov"], attributes["df"])
    filter_arrays = {name: arrays[f"filters/{name}"] for name in FILTER_ARRAYS}
    filters = FilterBank(Maps(channels=prepared["channels"], mean=matrix_t.mean, **filter_arrays))
    reference = Reference(
        Scaling(filters.groups, arrays["reference/centre"], arrays["reference/spread"]),
        arrays["reference/prototypes"][: attributes["prototype_count"]],
        tuple(arrays[f"reference/{name}"] for name in GROUPS),
    )
    tails = map(Tail, *(arrays[f"calibration/{name}"] for name in ("knots", "knot_scores", "scales", "supports")))
    *views, joint = tails
    seen = Seen(*(arrays[f"seen/{name}"][: attributes["seen_count"]] for name in ("fingerprints", "evidence", "slots")))
    settings = json.loads(attributes["settings"])
    return Model(
        Detector(matrix_t, filters, reference, Calibration(tuple(views), joint, attributes["calibration_count"]), seen),
        preparation,
        FitSettings(**{**settings, "df": matrix_t.df if settings["df"] else None}),
        Provenance(
            log_likelihood=attributes["log_likelihood"],
            iterations=attributes["iterations"],
            **json.loads(attributes["provenance"]),
        ),
    )
