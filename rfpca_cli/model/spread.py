"""A centre and a spread that outliers cannot move."""

import numpy as np

from rfpca_cli.arrays import Floats

MIN_SPREAD = 0.05  # of log δ, so that nearly equal items are not set aside for tiny differences


def median_and_mad(logs: Floats) -> tuple[float, float]:
    centre = float(np.median(logs))
    return centre, max(1.4826 * float(np.median(np.abs(logs - centre))), MIN_SPREAD)
