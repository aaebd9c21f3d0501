"""A model as the attributes and arrays of its file, and back."""

import json
from dataclasses import asdict
from typing import Any

import numpy as np

from rfpca_cli.arrays import Numbers
from rfpca_cli.compat.upgrade import SETTINGS_OF_FORMAT_1
from rfpca_cli.model_file.container import CHECKSUM
from rfpca_cli.model_file.model import Acceptance, Model, Provenance
from rfpca_cli.model_file.serialise import load_scorer, store_scorer
from rfpca_cli.screening.detector import Detector
from rfpca_cli.settings import FitSettings, Sensors
from rfpca_cli.sources.prepare.detection_copy import Copy
from rfpca_cli.sources.prepare.preparation import Preparation
from rfpca_cli.sources.source import OWN_MARK

FORMAT_VERSION = Detector.format_version


def content_of(model: Model) -> tuple[dict[str, Any], dict[str, Numbers]]:
    detector, preparation = model.detector, model.preparation
    arrays: dict[str, Numbers] = {
        "mean": detector.model.mean,
        "rowcov": detector.model.rowcov,
        "colcov": detector.model.colcov,
        "preparation/mask": preparation.mask.astype(np.uint8),
        "preparation/unobserved": preparation.unobserved.astype(np.uint8),
    }
    provenance, settings = asdict(model.provenance), {**asdict(model.settings), "df": model.settings.df is not None}
    prepared = {
        key: getattr(preparation, key) for key in ("input_shape", "size", "channels", "gray", "white", "picture")
    }
    if detector.format_version > 1:
        sensors = preparation.sensors and asdict(preparation.sensors)
        prepared |= {"channel": preparation.channel, "sensors": sensors, "stretched": preparation.stretched}
        prepared |= {} if preparation.stack_rate is None else {"stack_rate": preparation.stack_rate}
        prepared |= {} if preparation.copy is None else {"copy": asdict(preparation.copy)}
    attributes = {
        OWN_MARK: "model",
        "format_version": np.int64(FORMAT_VERSION if detector.format_version > 1 else 1),
        "df": np.float64(detector.model.df),
        "log_likelihood": np.float64(provenance.pop("log_likelihood")),
        "iterations": np.int64(provenance.pop("iterations")),
        "provenance": json.dumps(provenance),
        "preparation": json.dumps(prepared),
    }
    attributes |= store_scorer(detector, arrays)
    if detector.format_version > 1:
        attributes["accepted"] = json.dumps(list(map(asdict, model.accepted)))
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
        prepared["copy"] = Copy(**_with_tuples(prepared["copy"]))
    preparation = Preparation(
        **_with_tuples(prepared),
        mask=arrays["preparation/mask"] != 0,
        unobserved=arrays["preparation/unobserved"] != 0,
    )
    settings = json.loads(attributes["settings"])
    if attributes["format_version"] == 1:
        settings |= SETTINGS_OF_FORMAT_1
    return Model(
        load_scorer(attributes, arrays, prepared["channels"]),
        preparation,
        FitSettings(**{**settings, "df": attributes["df"] if settings["df"] else None}),
        Provenance(
            log_likelihood=attributes["log_likelihood"],
            iterations=attributes["iterations"],
            **json.loads(attributes["provenance"]),
        ),
        tuple(Acceptance(**fields) for fields in json.loads(attributes.get("accepted", "[]"))),
        attributes[CHECKSUM],
    )
