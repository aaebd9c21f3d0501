"""The model file. docs/model-file.md gives its layout, which every later release must still read."""

import json
import os
from dataclasses import asdict, dataclass
from typing import Any

import h5py
import numpy as np

from rfpca_cli.errors import RfpcaError, describe
from rfpca_cli.model.items import Numbers
from rfpca_cli.network.published import NAME
from rfpca_cli.outputs.atomic import replacing
from rfpca_cli.outputs.sealed import CHECKSUM, pack, unpack
from rfpca_cli.outputs.structure import check_structure
from rfpca_cli.outputs.summary import counted
from rfpca_cli.screening.detector import Detector
from rfpca_cli.screening.results import Scorer
from rfpca_cli.screening.serialise import load_scorer, store_scorer
from rfpca_cli.settings import FitSettings, Sensors
from rfpca_cli.sources.prepare.copies import Copy
from rfpca_cli.sources.prepare.preparation import Preparation
from rfpca_cli.sources.readers.arrays.hdf5.access import open_hdf5
from rfpca_cli.sources.readers.arrays.hdf5.choice import attribute
from rfpca_cli.sources.readers.formats import HDF5_SIGNATURE
from rfpca_cli.sources.source import OWN_MARK

FORMAT_VERSION = Detector.format_version
# Format 1 files do not store these settings. The values describe how their models behave.
NOT_IN_FORMAT_1 = {"light_tolerance": 0.0, "align": "off", "pretrained": False}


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
class Acceptance:
    """What one `rfpca accept` took in."""

    inputs: str
    items: int
    gross: int  # of those, the ones that pass only as themselves

    def __str__(self) -> str:
        gross = f" ({counted(self.gross, 'gross outlier')})" if self.gross else ""
        return f"{counted(self.items, 'item')}{gross} from {self.inputs}"


@dataclass(frozen=True)
class Model:
    detector: Scorer
    preparation: Preparation
    settings: FitSettings
    provenance: Provenance
    accepted: tuple[Acceptance, ...] = ()
    sha256: str | None = None  # the checksum of the file that it was loaded from

    def summary(self) -> dict[str, Any]:
        """Plain values, as `info --json` prints them."""
        preparation, settings, df = self.preparation, self.settings, self.detector.model.df
        sensors, network = preparation.sensors, self.detector.network
        return {
            "format_version": self.detector.format_version,
            **asdict(self.provenance),
            "fitted": self.provenance.items - self.provenance.set_aside - self.provenance.unusable,
            "calibration_items": self.detector.calibrated_on,
            "input_shape": list(preparation.input_shape),
            "size": list(preparation.size),
            "channels": preparation.channels,
            "bit_depth": preparation.white.bit_length() if preparation.white else None,
            "masked_cells": int(preparation.ignored.sum()),
            **asdict(settings),
            "df": df if np.isfinite(df) else "inf",
            "df_fixed": settings.df is not None,
            "channel": preparation.channel,
            "sensors": sensors and list(sensors.names),
            **{name: sensors and getattr(sensors, name) for name in ("time", "window", "step")},
            "rate": preparation.rate,
            "signal": None if self.takes_pictures else preparation.signal,
            "item_per_row": sensors is not None and sensors.points is not None,
            "stretched": preparation.stretched,
            "steadying": self.detector.normalisation,
            "network": None if network is None else {"name": NAME, "sha256": network.sha256},
            "accepted": list(map(asdict, self.accepted)),
            "sha256": self.sha256,
        }

    @property
    def takes_pictures(self) -> bool:
        return self.detector.normalisation is not None or not self.preparation.shaped_like_recordings


def save_model(model: Model, path: str) -> None:
    content = pack(*_content(model))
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
        model = _model(*content)
        check_structure(model.detector, model.preparation)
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


def _content(model: Model) -> tuple[dict[str, Any], dict[str, Numbers]]:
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
        settings = {name: value for name, value in settings.items() if name not in NOT_IN_FORMAT_1}
    return {**attributes, "settings": json.dumps(settings)}, arrays


def _with_tuples(fields: dict[str, Any]) -> dict[str, Any]:
    return {key: tuple(value) if isinstance(value, list) else value for key, value in fields.items()}


def _model(attributes: dict[str, Any], arrays: dict[str, Numbers]) -> Model:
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
        settings |= NOT_IN_FORMAT_1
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
