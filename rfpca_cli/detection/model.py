"""A whole model: the paper's matrix-t of all the items, a submodel for each kind, and how they were made."""

import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from rfpca_cli.arrays import Floats, Ints, Numbers
from rfpca_cli.detection.calibration import Calibration
from rfpca_cli.detection.checks import Check, Context
from rfpca_cli.detection.detector import Detector
from rfpca_cli.detection.kinds.routing import EXAMPLES, Kind, Router
from rfpca_cli.detection.results import Scorer
from rfpca_cli.matrix_t.distribution import MatrixT, expected_weights
from rfpca_cli.matrix_t.items import COPY, DETAILS, LENGTHS, Block
from rfpca_cli.matrix_t.whitening import Whitener
from rfpca_cli.network.weights import NAME
from rfpca_cli.options import DEFAULT_THRESHOLD, FitSettings, shape_text
from rfpca_cli.parallel.run import FitCache
from rfpca_cli.prepare.preparation import Preparation
from rfpca_cli.wording import counted

MOST_PATHS = 1000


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
    fit_date: str | None = None  # with no time, so that a repeated fit gives the same bytes; formats 1 to 3 lack it
    examples: int = 0  # of faults; `items` does not count them
    example_inputs: str | None = None
    # The inputs of the fit and of each `accept`, and those of the examples, for the report's command that fits again.
    paths: list[str] = field(default_factory=list)
    example_paths: list[str] = field(default_factory=list)


def remembered(inputs: Sequence[str]) -> list[str]:
    """Their absolute paths, or none if they are too many for a command, or are not all files and folders."""
    can_be_typed = len(inputs) <= MOST_PATHS and all(map(os.path.exists, inputs))
    return list(map(os.path.abspath, inputs)) if can_be_typed else []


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
class Submodel:
    """All that judges the items of one kind, or of several that are alike."""

    detector: Scorer
    preparation: Preparation
    checks: tuple[Check, ...] = ()

    @property
    def adaptable_detector(self) -> Detector:
        """Its detector, which must not be of format 1. That format has no checks, and accepts no items."""
        assert isinstance(self.detector, Detector)
        return self.detector

    @property
    def takes_pictures(self) -> bool:
        return self.detector.normalisation is not None or not self.preparation.shaped_like_recordings

    def has_check(self, attribute: str) -> bool:
        return any(check.attribute == attribute for check in self.checks)

    def validate(self) -> None:
        """Raise an exception if its parts do not fit together. Scoring one item uses all of a detector's arrays."""
        _check_sizes(self.detector.model, self.preparation)
        self.detector.check(self._mean_item())
        for check in self.checks:
            check.validate(Context(0, self.adaptable_detector, self.preparation, FitCache()))

    def _mean_item(self) -> Block:
        preparation, copy_model = self.preparation, self.detector.copy_model
        rows, sensors = preparation.size
        extras: dict[str, Numbers] = {}
        copy = preparation.copy
        if (copy is None) != (copy_model is None):
            raise ValueError("it must have both a detection copy and a model of it, or neither")
        if copy is not None and copy_model is not None:
            extras[COPY] = copy_model.mean.reshape(1, copy.size[0], copy.size[1] * preparation.channels)
            if copy.transposed:
                rows, sensors = sensors, rows
        if preparation.sensors is not None and len(preparation.sensors.names) != sensors:
            raise ValueError("it must name one sensor for each column")
        if preparation.sensors is not None or preparation.spectra is not None:
            extras[LENGTHS] = np.array(preparation.input_shape[:1])
            extras[DETAILS] = np.zeros((1, 2, rows, sensors), np.float32)
        return Block(np.zeros(1, int), self.detector.model.mean[None], extras=extras)


@dataclass(frozen=True)
class Model:
    matrix_t: MatrixT  # the paper's model of all the items
    preparation: Preparation
    submodels: tuple[Submodel, ...]  # none if it was fitted only to project; such a model is never saved
    router: Router | None  # None if no kinds were looked for
    settings: FitSettings
    provenance: Provenance
    input_options: dict[str, Any]  # the fields of ReadSettings and PrepareSettings that the fit was given
    chosen_threshold: float | None = None  # one that the user has stored
    accepted: tuple[Acceptance, ...] = ()
    sha256: str | None = None  # the checksum of the file that it was loaded from
    by_order: bool = False  # whether it only judges one run's frames against their neighbours, and so is never saved

    @property
    def threshold(self) -> float:
        return self.default_threshold if self.chosen_threshold is None else self.chosen_threshold

    @property
    def default_threshold(self) -> float:
        return min((each.default_threshold for each in self._calibrations), default=DEFAULT_THRESHOLD)

    @property
    def has_clean_reference(self) -> bool:
        """Whether the user vouched for the items that its scores rest on, or else their order did."""
        return self.settings.clean or (self.format_version > 1 and all(each.clean for each in self._calibrations))

    @property
    def _calibrations(self) -> list[Calibration]:
        return [each.detector.calibration for each in self.submodels if isinstance(each.detector, Detector)]

    @property
    def kinds(self) -> tuple[Kind, ...]:
        """Its kinds, if it has several."""
        return self.router.kinds if self.router is not None and len(self.router.kinds) > 1 else ()

    @property
    def preparations(self) -> list[Preparation]:
        """Those of its submodels, or else its own."""
        return [submodel.preparation for submodel in self.submodels] or [self.preparation]

    def detectors_of(self, kinds: Ints) -> Ints:
        """From places among the kinds to places among the submodels."""
        return np.array([kind.detector for kind in self.kinds] or [0])[kinds]

    @property
    def format_version(self) -> int:
        return self.submodels[0].detector.format_version if self.submodels else Detector.format_version

    @property
    def takes_pictures(self) -> bool:
        return self.submodels[0].takes_pictures

    @property
    def network_sha256(self) -> str | None:
        network = self.submodels[0].detector.network if self.submodels else None
        return None if network is None else network.sha256

    @property
    def calibrated_on(self) -> int:
        """The fewest items that any of its scores rests on."""
        counts = [submodel.detector.calibrated_on for submodel in self.submodels]
        counts += [check.calibrated_on for each in self.submodels for check in each.checks if check.calibrated_on]
        return min(counts)

    @cached_property
    def _whitener(self) -> Whitener:
        return Whitener(self.matrix_t, triangular=True)

    def weights_of(self, block: Block) -> Floats:
        whitened = map(self._whitener, block.chunks())
        return np.concatenate([expected_weights(each.distances, self.matrix_t.df, each.observed) for each in whitened])

    def validate(self) -> None:
        """Raise an exception if the parts of a loaded model do not fit together."""
        _check_sizes(self.matrix_t, self.preparation)
        if not 0 <= self.threshold < np.inf:
            raise ValueError("its threshold must be 0 or more")
        for submodel in self.submodels:
            submodel.validate()
        if self.router is not None:
            self._validate_router(self.router)
        elif len(self.submodels) > 1 or self.submodels[0].detector.model is not self.matrix_t:
            raise ValueError("the detector does not refer to mean, rowcov and colcov")
        self.summary()

    def _validate_router(self, router: Router) -> None:
        if {kind.detector for kind in router.kinds} != set(range(len(self.submodels))):
            raise ValueError("its kinds and its detectors do not match")
        if any(len(kind.thumbnails) != EXAMPLES for kind in router.kinds):
            raise ValueError(f"each kind must have {EXAMPLES} thumbnails")
        if self.kinds:
            mean = Block(np.zeros(1, int), self.matrix_t.mean[None])
            self.weights_of(mean)
            if router.thumbnailer.channels or self.preparation.copy is None:
                router(mean)

    def summary(self) -> dict[str, Any]:
        """Plain values, as `info --json` prints them."""
        preparation, settings = self.preparation, self.settings
        sensors = preparation.sensors
        df = self.matrix_t.df
        usable = self.provenance.items - self.provenance.unusable
        kinds = [{"name": kind.name, "items": kind.items, "example": kind.example} for kind in self.kinds]
        return {
            "format_version": self.format_version,
            **asdict(self.provenance),
            "fitted": usable - self.provenance.set_aside,
            "calibration_items": self.calibrated_on,
            "threshold": self.threshold,
            "input_shape": list(preparation.input_shape),
            "size": list(preparation.size),
            "tile": preparation.tile,
            "channels": preparation.channels,
            "bit_depth": preparation.white.bit_length() if preparation.white else None,
            "masked_cells": int(preparation.ignored.sum()),
            **asdict(settings),
            "kinds": kinds or [{"name": self.router.kinds[0].name if self.router else "1", "items": usable}],
            "kinds_option": settings.kinds,
            "df": df if np.isfinite(df) else "inf",
            "df_fixed": settings.df is not None,
            "channel": preparation.channel,
            "sensors": sensors and list(sensors.names),
            **{name: sensors and getattr(sensors, name) for name in ("time", "window", "step")},
            "rate": preparation.rate,
            "signal": None if self.takes_pictures else preparation.signal,
            "item_per_row": sensors is not None and sensors.points is not None,
            "stretched": preparation.stretched,
            "steadying": self.submodels[0].detector.normalisation,
            "network": self.network_sha256 and {"name": NAME, "sha256": self.network_sha256},
            "accepted": list(map(asdict, self.accepted)),
            "sha256": self.sha256,
        }


def _check_sizes(model: MatrixT, preparation: Preparation) -> None:
    rows, cols = preparation.matrix_shape
    if preparation.channels < 1 or len(preparation.input_shape) != 2 or min(preparation.input_shape) < 1:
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
