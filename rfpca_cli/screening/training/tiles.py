"""Calibrating the tiles' detector, and then the worst tile of a picture."""

from dataclasses import replace

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.screening.calibration.scores import MIN_JOINED_SCALE, Calibration, Statistic
from rfpca_cli.screening.tiles import TileDetector, TileModel
from rfpca_cli.screening.training.pipeline import DetectorFit
from rfpca_cli.screening.training.selection import MOST_FAULTY, calibrate_clean, calibrate_mixed

STATISTICS = (Statistic(resolution=MIN_JOINED_SCALE),)  # the evidence is itself a score


def tile_detector(trained: DetectorFit) -> TileDetector:
    """The oddest tiles are censored. Those with an edge or a label would stretch the tails, and hide every defect."""
    detector, evidence = trained.detector, trained.evidence
    calibration = Calibration.fit(evidence, detector.calibration.statistics, MOST_FAULTY * len(evidence))
    return TileDetector.of(replace(detector, calibration=calibration))


def calibrate_tiles(detector: TileDetector, scores: Floats, *, clean: bool) -> TileModel:
    """`scores` are (pictures, corners)."""
    divisors = np.maximum(np.median(scores, axis=0), 1)  # by chance, a tile's median score is about 0.3
    worst = (scores / divisors).max(axis=1, keepdims=True)
    if clean:
        return TileModel(detector, divisors, calibrate_clean(worst, STATISTICS)[0])
    calibration = calibrate_mixed(worst, STATISTICS, np.ones(len(worst), bool), MOST_FAULTY * len(worst))
    return TileModel(detector, divisors, calibration)
