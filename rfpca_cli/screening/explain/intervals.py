"""Which sensor of a flagged recording departs from normal, and when."""

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.model.distribution import MatrixT
from rfpca_cli.model.whitening import Whitened
from rfpca_cli.screening.results import Interval

# All are checked by `recordings planted`.
ORDINARY = 4.0  # a squared deviation up to this is no sign of a fault
OFFSET_SHARE = 0.5  # a fault is an offset if one explains this share of what the sensor departs beyond the usual
# Where normal recordings differ in level, a step looks much like an offset before it. It is taken as a step if that
# explains this share as much.
STEP_SHARE = 0.7


def odd_interval(model: MatrixT, whitened: Whitened) -> Interval:
    """Of one item."""
    residuals = whitened.residuals[0].astype(np.float64)
    across = model.cols.whitener.T @ model.cols.whitener
    own = residuals @ across / np.sqrt(np.diag(across))  # what the other sensors do not predict
    energy = np.square(model.rows.local_whitener @ own)
    if whitened.holes is not None:
        energy[whitened.holes[0]] = 0
    sensor = int((np.maximum(energy - ORDINARY, 0) + 1e-6 * energy).sum(axis=0).argmax())
    explained, first, last = _best_offset(own[:, sensor], model.rows.whitener.T @ model.rows.whitener)
    if explained < OFFSET_SHARE * (energy[:, sensor] - 1).sum():
        first, last = _heaviest_run(energy[:, sensor] - ORDINARY)
    return Interval(sensor, first, last)


def _best_offset(residuals: Floats, precision: Floats) -> tuple[float, int, int]:
    """The even offset over some adjacent rows that explains most of the squared distance: how much, and its rows."""
    sums = np.concatenate([[0], (precision @ residuals).cumsum()])
    weights = np.pad(precision.cumsum(axis=0).cumsum(axis=1), (1, 0))
    variances = np.diag(weights) + np.diag(weights)[:, None] - 2 * weights
    explained = np.triu(np.square(sums - sums[:, None]) / np.maximum(variances, 1e-12 * variances.max()), 1)
    start, stop = divmod(int(explained.argmax()), len(sums))
    best = float(explained[start, stop])
    if start == 0 and explained[stop, -1] > STEP_SHARE * best:
        start, stop = stop, len(residuals)
    return best, start, max(stop - 1, start)


def _heaviest_run(values: Floats) -> tuple[int, int]:
    """The first and the last of the adjacent values with the largest sum."""
    sums = np.concatenate([[0], values.cumsum()])
    end = int((sums[1:] - np.minimum.accumulate(sums[:-1])).argmax())
    return int(sums[: end + 1].argmin()), end
