"""All that a model file holds: the detector, how items are prepared, and how the model was made."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rfpca_cli.arrays import Floats, Ints
from rfpca_cli.detection.checks.reduced import ReducedDetectors
from rfpca_cli.detection.checks.tiles import TileModel
from rfpca_cli.detection.detector import Detector
from rfpca_cli.detection.kinds.routing import Kind, Router
from rfpca_cli.detection.results import Scorer
from rfpca_cli.matrix_t.distribution import MatrixT, expected_weights
from rfpca_cli.matrix_t.items import Block
from rfpca_cli.matrix_t.whitening import Whitener
from rfpca_cli.network.weights import NAME
from rfpca_cli.options import DEFAULT_THRESHOLD, FitSettings
from rfpca_cli.prepare.preparation import Preparation
from rfpca_cli.wording import counted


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
    """A detector, and how items are prepared for it. A model of several kinds has several."""

    detector: Scorer
    preparation: Preparation
    tiles: TileModel | None = None
    reduced: ReducedDetectors | None = None  # for recordings that lack a sensor

    @property
    def takes_pictures(self) -> bool:
        return self.detector.normalisation is not None or not self.preparation.shaped_like_recordings


@dataclass(frozen=True)
class Model:
    matrix_t: MatrixT  # the paper's model of all the items
    preparation: Preparation
    submodels: tuple[Submodel, ...]  # none if it was fitted only to project; such a model is never saved
    router: Router | None  # None if no kinds were looked for
    settings: FitSettings
    provenance: Provenance
    input_options: dict[str, Any]  # the fields of ReadSettings and PrepareSettings that the fit was given
    threshold: float = DEFAULT_THRESHOLD
    accepted: tuple[Acceptance, ...] = ()
    sha256: str | None = None  # the checksum of the file that it was loaded from

    @property
    def kinds(self) -> tuple[Kind, ...]:
        """Empty unless there are several."""
        return self.router.kinds if self.router is not None and len(self.router.kinds) > 1 else ()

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
        of_tiles = [each.tiles.calibration.count for each in self.submodels if each.tiles is not None]
        return min([*(submodel.detector.calibrated_on for submodel in self.submodels), *of_tiles])

    @cached_property
    def _whitener(self) -> Whitener:
        return Whitener(self.matrix_t, triangular=True)

    def weights_of(self, block: Block) -> Floats:
        whitened = map(self._whitener, block.chunks())
        return np.concatenate([expected_weights(each.distances, self.matrix_t.df, each.observed) for each in whitened])

    def summary(self) -> dict[str, Any]:
        """Plain values, as `info --json` prints them."""
        preparation, settings, df = self.preparation, self.settings, self.matrix_t.df
        sensors, usable = preparation.sensors, self.provenance.items - self.provenance.unusable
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
