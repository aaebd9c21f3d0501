"""Calibrating the worst tile of a picture."""

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.screening.calibration.scores import MIN_JOINED_SCALE, Statistic
from rfpca_cli.screening.tiles import TileDetector, TileModel
from rfpca_cli.screening.training.selection import MOST_FAULTY, calibrate_clean, calibrate_mixed

STATISTICS = (Statistic(resolution=MIN_JOINED_SCALE),)  # the evidence is itself a score
ALLOWED_FROM = 1.0  # by chance, a tile's median score is about 0.3


def calibrate_tiles(detector: TileDetector, scores: Floats, *, clean: bool) -> TileModel:
    """`scores` are (pictures, corners)."""
    allowances = np.maximum(np.median(scores, axis=0) - ALLOWED_FROM, 0)
    worst = (scores - allowances).max(axis=1, keepdims=True)
    if clean:
        return TileModel(detector, allowances, calibrate_clean(worst, STATISTICS)[0])
    calibration = calibrate_mixed(worst, STATISTICS, np.ones(len(worst), bool), MOST_FAULTY * len(worst))
    return TileModel(detector, allowances, calibration)
