"""A model as the attributes and arrays of its file, and back."""

import json
from dataclasses import asdict, dataclass, replace
from typing import Any, cast

import numpy as np

from rfpca_cli.arrays import Numbers
from rfpca_cli.detection.checks.reduced import ReducedDetectors
from rfpca_cli.detection.checks.tiles import TileModel
from rfpca_cli.detection.detector import Detector
from rfpca_cli.detection.kinds.routing import Router
from rfpca_cli.detection.model import Acceptance, Model, Provenance, Submodel
from rfpca_cli.matrix_t.distribution import MatrixT
from rfpca_cli.options import DEFAULT_THRESHOLD, FitSettings, Sensors, Shape
from rfpca_cli.prepare.detection_copy import DetectionCopy
from rfpca_cli.prepare.preparation import Preparation, with_geometry
from rfpca_cli.readers.source import OWN_ATTRIBUTE
from rfpca_cli.store.container import CHECKSUM
from rfpca_cli.store.serialise import flattened, load_scorer, restored, store_scorer
from rfpca_cli.store.upgrade import SETTINGS_OF_FORMAT_1, options_shown_by

FORMAT_VERSION = Detector.format_version
PIXEL_MASK = "preparation/pixel_mask"


@dataclass(frozen=True)
class _Geometry:
    input_shape: Shape
    size: Shape
    copy: DetectionCopy | None


@dataclass(frozen=True)
class _StoredKinds:
    """The attribute `kinds`."""

    router: Router | None
    geometries: tuple[_Geometry, ...]  # one for each detector
    further_detectors: tuple[Detector, ...]  # the first is the attribute `detector`


def content_of(model: Model) -> tuple[dict[str, Any], dict[str, Numbers]]:
    matrix_t, preparation, (first, *further) = model.matrix_t, model.preparation, model.submodels
    arrays: dict[str, Numbers] = {
        "mean": matrix_t.mean,
        "rowcov": matrix_t.rowcov,
        "colcov": matrix_t.colcov,
        "preparation/mask": preparation.mask.astype(np.uint8),
        "preparation/unobserved": preparation.unobserved.astype(np.uint8),
    }
    provenance, settings = asdict(model.provenance), {**asdict(model.settings), "df": model.settings.df is not None}
    prepared = {
        key: getattr(preparation, key) for key in ("input_shape", "size", "channels", "gray", "white", "picture")
    }
    if model.format_version > 1:
        sensors = preparation.sensors and asdict(preparation.sensors)
        prepared |= {"channel": preparation.channel, "sensors": sensors, "stretched": preparation.stretched}
        prepared |= {} if preparation.stack_rate is None else {"stack_rate": preparation.stack_rate}
        prepared |= {} if preparation.tile is None else {"tile": preparation.tile}
        prepared |= {} if preparation.copy is None else {"copy": asdict(preparation.copy)}
    attributes = {
        OWN_ATTRIBUTE: "model",
        "format_version": np.int64(FORMAT_VERSION if model.format_version > 1 else 1),
        "df": np.float64(matrix_t.df),
        "log_likelihood": np.float64(provenance.pop("log_likelihood")),
        "iterations": np.int64(provenance.pop("iterations")),
        "provenance": json.dumps({key: value for key, value in provenance.items() if value is not None}),
        "preparation": json.dumps(prepared),
    }
    if model.threshold != DEFAULT_THRESHOLD:
        attributes["threshold"] = np.float64(model.threshold)
    attributes |= store_scorer(first.detector, arrays)
    if model.format_version > 1:
        attributes["accepted"] = json.dumps(list(map(asdict, model.accepted)))
        attributes["input_options"] = json.dumps(model.input_options)
        geometries = [
            (each.preparation.input_shape, each.preparation.size, each.preparation.copy) for each in model.submodels
        ]
        stored = _StoredKinds(
            model.router,
            tuple(_Geometry(*each) for each in geometries),
            tuple(cast(Detector, each.detector) for each in further),
        )
        attributes["kinds"] = json.dumps(flattened(stored, "kinds", arrays))
        if preparation.tile is not None:
            attributes["tiles"] = json.dumps(flattened(tuple(each.tiles for each in model.submodels), "tiles", arrays))
        if any(reduced := tuple(each.reduced for each in model.submodels)):
            attributes["reduced"] = json.dumps(flattened(reduced, "reduced", arrays))
        if preparation.pixel_mask is not None:
            arrays[PIXEL_MASK] = np.packbits(preparation.pixel_mask, axis=1)
    else:
        settings = {name: value for name, value in settings.items() if name not in SETTINGS_OF_FORMAT_1}
    return {**attributes, "settings": json.dumps(settings)}, arrays


def _with_tuples(fields: dict[str, Any]) -> dict[str, Any]:
    return {key: tuple(value) if isinstance(value, list) else value for key, value in fields.items()}


def model_from(attributes: dict[str, Any], arrays: dict[str, Numbers]) -> Model:
    prepared = json.loads(attributes["preparation"])
    if prepared.get("sensors") is not None:
        prepared["sensors"] = Sensors(**_with_tuples(prepared["sensors"]))
    if "copy" in prepared:
        prepared["copy"] = DetectionCopy(**_with_tuples(prepared["copy"]))
    if PIXEL_MASK in arrays:
        packed = arrays[PIXEL_MASK].astype(np.uint8).reshape(prepared["input_shape"][0], -1)
        prepared["pixel_mask"] = np.unpackbits(packed, axis=1, count=prepared["input_shape"][1]).view(bool)
    preparation = Preparation(
        **_with_tuples(prepared),
        mask=arrays["preparation/mask"] != 0,
        unobserved=arrays["preparation/unobserved"] != 0,
    )
    settings = json.loads(attributes["settings"])
    if attributes["format_version"] == 1:
        settings |= SETTINGS_OF_FORMAT_1
    first, router = load_scorer(attributes, arrays, prepared["channels"]), None
    submodels = [Submodel(first, preparation)]
    if attributes["format_version"] >= 4:
        stored: _StoredKinds = restored(_StoredKinds, json.loads(attributes["kinds"]), arrays)
        router, pairs = stored.router, zip((first, *stored.further_detectors), stored.geometries, strict=True)
        submodels = [
            Submodel(each, with_geometry(preparation, own.input_shape, own.size, own.copy)) for each, own in pairs
        ]
    if preparation.tile is not None:
        tiles = restored(tuple[TileModel, ...], json.loads(attributes["tiles"]), arrays)
        submodels = [replace(each, tiles=own) for each, own in zip(submodels, tiles, strict=True)]
    if "reduced" in attributes:
        reduced = restored(tuple[ReducedDetectors, ...], json.loads(attributes["reduced"]), arrays)
        submodels = [replace(each, reduced=own) for each, own in zip(submodels, reduced, strict=True)]
    matrix_t = MatrixT(arrays["mean"], arrays["rowcov"], arrays["colcov"], attributes["df"])
    if first.model.mean is matrix_t.mean:
        if first.model.rowcov is not matrix_t.rowcov or first.model.colcov is not matrix_t.colcov:
            raise ValueError("the detector does not refer to rowcov and colcov")
        if first.model.df != matrix_t.df:
            raise ValueError("the detector has another df")
        matrix_t = first.model
    if "input_options" in attributes:
        options = _with_tuples(json.loads(attributes["input_options"]))
    else:
        options = options_shown_by(json.loads(attributes["preparation"]), preparation.sensors)
    return Model(
        matrix_t,
        preparation,
        tuple(submodels),
        router,
        FitSettings(**{**settings, "df": attributes["df"] if settings["df"] else None}),
        Provenance(
            log_likelihood=attributes["log_likelihood"],
            iterations=attributes["iterations"],
            **json.loads(attributes["provenance"]),
        ),
        options,
        float(attributes.get("threshold", DEFAULT_THRESHOLD)),
        tuple(Acceptance(**fields) for fields in json.loads(attributes.get("accepted", "[]"))),
        attributes[CHECKSUM],
    )
