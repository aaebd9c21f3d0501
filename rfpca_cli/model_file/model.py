"""All that a model file holds: the detector, how items are prepared, and how the model was made."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from rfpca_cli.network.published import NAME
from rfpca_cli.screening.results import Scorer
from rfpca_cli.settings import FitSettings
from rfpca_cli.sources.prepare.preparation import Preparation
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
