"""A model as the attributes and arrays of its file, and back."""

import json
from dataclasses import asdict, dataclass, replace
from pkgutil import resolve_name
from typing import Any

import numpy as np

from rfpca_cli.arrays import Numbers
from rfpca_cli.detection.checks import CHECKS
from rfpca_cli.detection.detector import Detector
from rfpca_cli.detection.kinds.routing import Router
from rfpca_cli.detection.model import Acceptance, Model, Provenance, Submodel
from rfpca_cli.matrix_t.distribution import MatrixT
from rfpca_cli.options import FitSettings, Sensors, Shape
from rfpca_cli.prepare.detection_copy import DetectionCopy
from rfpca_cli.prepare.pictures import PicturePreparation
from rfpca_cli.prepare.preparation import Preparation
from rfpca_cli.prepare.recordings import RecordingPreparation
from rfpca_cli.readers.source import OWN_ATTRIBUTE
from rfpca_cli.store.container import CHECKSUM
from rfpca_cli.store.serialise import flattened, load_scorer, restored, store_scorer
from rfpca_cli.store.upgrade import SETTINGS_OF_FORMAT_1, options_shown_by

FORMAT_VERSION = Detector.format_version
PIXEL_MASK = "preparation/pixel_mask"
# The keys of the attribute `preparation`, for pictures and recordings alike.
KEYS_OF_FORMAT_1 = ("input_shape", "size", "channels", "gray", "white", "picture")
KEYS = (*KEYS_OF_FORMAT_1, "channel", "sensors", "stretched")
OPTIONAL_KEYS = ("stack_rate", "tile", "copy", "any_channels")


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
    """The attributes and the arrays of a model's file. Formats 2 and 3 are written as the newest."""
    matrix_t = model.matrix_t
    arrays: dict[str, Numbers] = {"mean": matrix_t.mean, "rowcov": matrix_t.rowcov, "colcov": matrix_t.colcov}
    provenance = {key: value for key, value in asdict(model.provenance).items() if value is not None}
    settings = {**asdict(model.settings), "df": model.settings.df is not None}
    attributes = {
        OWN_ATTRIBUTE: "model",
        "format_version": np.int64(FORMAT_VERSION if model.format_version > 1 else 1),
        "df": np.float64(matrix_t.df),
        "log_likelihood": np.float64(provenance.pop("log_likelihood")),
        "iterations": np.int64(provenance.pop("iterations")),
        "provenance": json.dumps(provenance),
        "preparation": json.dumps(_stored_preparation(model.preparation, model.format_version, arrays)),
        **store_scorer(model.submodels[0].detector, arrays),
    }
    if model.chosen_threshold is not None:
        attributes["threshold"] = np.float64(model.threshold)
    if model.format_version == 1:
        settings = {name: value for name, value in settings.items() if name not in SETTINGS_OF_FORMAT_1}
    else:
        attributes["accepted"] = json.dumps(list(map(asdict, model.accepted)))
        attributes["input_options"] = json.dumps(model.input_options)
        attributes |= _stored_submodels(model, arrays)
    return {**attributes, "settings": json.dumps(settings)}, arrays


def model_from(attributes: dict[str, Any], arrays: dict[str, Numbers]) -> Model:
    preparation = _preparation_from(json.loads(attributes["preparation"]), arrays)
    router, submodels = _submodels_from(attributes, arrays, preparation)
    settings = json.loads(attributes["settings"])
    settings["df"] = attributes["df"] if settings["df"] else None
    if attributes["format_version"] == 1:
        settings |= SETTINGS_OF_FORMAT_1
    if "input_options" in attributes:
        options = _with_tuples(json.loads(attributes["input_options"]))
    else:
        options = options_shown_by(json.loads(attributes["preparation"]), preparation.sensors)
    progress = {name: attributes[name] for name in ("log_likelihood", "iterations")}
    return Model(
        matrix_t=_matrix_t_from(attributes["df"], arrays, submodels[0].detector.model),
        preparation=preparation,
        submodels=submodels,
        router=router,
        settings=FitSettings(**settings),
        provenance=Provenance(**progress, **json.loads(attributes["provenance"])),
        input_options=options,
        chosen_threshold=float(attributes["threshold"]) if "threshold" in attributes else None,
        accepted=tuple(Acceptance(**each) for each in json.loads(attributes.get("accepted", "[]"))),
        sha256=attributes[CHECKSUM],
    )


def _stored_preparation(preparation: Preparation, version: int, arrays: dict[str, Numbers]) -> dict[str, Any]:
    """The attribute `preparation`. Its masks are added to `arrays`."""
    arrays["preparation/mask"] = preparation.mask.astype(np.uint8)
    arrays["preparation/unobserved"] = preparation.unobserved.astype(np.uint8)
    if preparation.pixel_mask is not None:
        arrays[PIXEL_MASK] = np.packbits(preparation.pixel_mask, axis=1)
    stored = {key: getattr(preparation, key) for key in (KEYS_OF_FORMAT_1 if version == 1 else KEYS)}
    stored |= {key: value for key in OPTIONAL_KEYS if (value := getattr(preparation, key))}
    return flattened(stored, "preparation", arrays)


def _preparation_from(stored: dict[str, Any], arrays: dict[str, Numbers]) -> Preparation:
    values = _with_tuples(stored)
    values["mask"] = arrays["preparation/mask"] != 0
    values["unobserved"] = arrays["preparation/unobserved"] != 0
    if "copy" in values:
        values["copy"] = DetectionCopy(**_with_tuples(values["copy"]))
    if PIXEL_MASK in arrays:
        rows, cols = values["input_shape"]
        packed = arrays[PIXEL_MASK].astype(np.uint8).reshape(rows, -1)
        values["pixel_mask"] = np.unpackbits(packed, axis=1, count=cols).view(bool)
    cls: type[Preparation] = PicturePreparation
    if values.get("sensors") is not None:
        cls = RecordingPreparation
        values["sensors"] = Sensors(**_with_tuples(values["sensors"]))
    if missing := [key for key in KEYS_OF_FORMAT_1 if key not in values]:
        raise KeyError(missing[0])
    return cls(**values)


def _stored_submodels(model: Model, arrays: dict[str, Numbers]) -> dict[str, str]:
    """The attribute `kinds`, and one for each type of check that some submodel has."""
    trees: dict[str, Any] = {
        "kinds": _StoredKinds(
            router=model.router,
            geometries=tuple(_Geometry(each.input_shape, each.size, each.copy) for each in model.preparations),
            further_detectors=tuple(each.adaptable_detector for each in model.submodels[1:]),
        )
    }
    by_submodel = [{check.attribute: check for check in each.checks} for each in model.submodels]
    for name in CHECKS:
        if any(name in checks for checks in by_submodel):
            trees[name] = tuple(checks.get(name) for checks in by_submodel)
    return {name: json.dumps(flattened(tree, name, arrays)) for name, tree in trees.items()}


def _submodels_from(
    attributes: dict[str, Any], arrays: dict[str, Numbers], preparation: Preparation
) -> tuple[Router | None, tuple[Submodel, ...]]:
    first = load_scorer(attributes, arrays, preparation.channels)
    if attributes["format_version"] < 4:
        return None, (Submodel(first, preparation),)
    kinds: _StoredKinds = restored(_StoredKinds, json.loads(attributes["kinds"]), arrays)
    submodels = [
        Submodel(detector, preparation.with_geometry(own.input_shape, own.size, own.copy))
        for detector, own in zip((first, *kinds.further_detectors), kinds.geometries, strict=True)
    ]
    if preparation.tile is not None and "tiles" not in attributes:
        raise KeyError("tiles")
    for name, where in CHECKS.items():
        if name in attributes:
            checks = [restored(resolve_name(where), tree, arrays) for tree in json.loads(attributes[name])]
            submodels = [
                each if check is None else replace(each, checks=(*each.checks, check))
                for each, check in zip(submodels, checks, strict=True)
            ]
    return kinds.router, tuple(submodels)


def _matrix_t_from(df: float, arrays: dict[str, Numbers], of_first_detector: MatrixT) -> MatrixT:
    """The paper's model. If the first detector shares it, both are one object, whose factors are computed once."""
    if of_first_detector.mean is not arrays["mean"]:
        return MatrixT(arrays["mean"], arrays["rowcov"], arrays["colcov"], df)
    if of_first_detector.rowcov is not arrays["rowcov"] or of_first_detector.colcov is not arrays["colcov"]:
        raise ValueError("the detector does not refer to rowcov and colcov")
    if of_first_detector.df != df:
        raise ValueError("the detector has another df")
    return of_first_detector


def _with_tuples(values: dict[str, Any]) -> dict[str, Any]:
    return {key: tuple(value) if isinstance(value, list) else value for key, value in values.items()}
