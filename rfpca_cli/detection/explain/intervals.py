"""Which sensor of a flagged recording departs from normal, and when or in which band."""

import math
from dataclasses import dataclass

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.detection.results import Interval
from rfpca_cli.matrix_t.distribution import MatrixT
from rfpca_cli.matrix_t.whitening import Whitened

# The first three are checked by `recordings planted`.
ORDINARY = 4.0  # a squared deviation up to this is no sign of a fault
OFFSET_SHARE = 0.5  # a fault is an offset if one explains this share of what the sensor departs beyond the usual
# Where normal recordings differ in level, a step looks much like an offset before it. It is taken as a step if that
# explains this share as much.
STEP_SHARE = 0.7
ORDINARY_IN_SPECTRUM = 9.0  # as ORDINARY, for a recording with spectra
LEAST_SPREAD = 0.1  # of a column's median spread
BRIEF_ROWS, BRIEF_SHARE = 0.05, 0.7  # checked by tests/detection/test_recordings.py


def odd_interval(model: MatrixT, whitened: Whitened) -> Interval:
    """The sensor of one whitened recording that departs most, and the rows over which it does."""
    residuals = whitened.residuals[0].astype(np.float64)
    col_precision = model.cols.whitener.T @ model.cols.whitener
    own = residuals @ col_precision / np.sqrt(np.diag(col_precision))  # what the other sensors do not predict
    energy = np.square(model.rows.local_whitener @ own)
    if whitened.holes is not None:
        energy[whitened.holes[0]] = 0
    sensor = _oddest_column(energy, ORDINARY)
    row_precision = model.rows.whitener.T @ model.rows.whitener
    explained, first, last = _best_offset(own[:, sensor], row_precision)
    if explained < OFFSET_SHARE * (energy[:, sensor] - 1).sum():
        first, last = _heaviest_run(energy[:, sensor] - ORDINARY)
    return Interval(sensor, first, last)


def is_brief(whitened: Whitened) -> bool:
    """Whether most of what one recording departs beyond the usual lies in a few of its rows."""
    excess = np.sort(np.maximum(np.square(whitened.values[0], dtype=np.float64).mean(axis=1) - 1, 0))
    return bool(excess[-math.ceil(BRIEF_ROWS * len(excess)) :].sum() > BRIEF_SHARE * excess.sum())


def _oddest_column(squared: Floats, ordinary: float) -> int:
    """The column whose squared deviations exceed `ordinary` by most. If none does, their plain sums decide."""
    return int((np.maximum(squared - ordinary, 0) + 1e-6 * squared).sum(axis=0).argmax())


def _best_offset(residuals: Floats, precision: Floats) -> tuple[float, int, int]:
    """The even offset over some adjacent rows that explains most of the squared distance: how much, and its rows."""
    sums = np.concatenate([[0], (precision @ residuals).cumsum()])
    weights = np.pad(precision.cumsum(axis=0).cumsum(axis=1), (1, 0))
    variances = np.diag(weights) + np.diag(weights)[:, None] - 2 * weights
    explained = np.triu(np.square(sums - sums[:, None]) / np.maximum(variances, 1e-12 * variances.max()), 1)
    start, stop = divmod(int(explained.argmax()), len(sums))
    best = float(explained[start, stop])
    if start == 0 and explained[stop, -1] > STEP_SHARE * best:  # a step at `stop` explains nearly as much
        start = stop
        stop = len(residuals)
    return best, start, max(stop - 1, start)


def _heaviest_run(values: Floats) -> tuple[int, int]:
    """The first and the last of the adjacent values with the largest sum: the maximum subarray."""
    sums = np.concatenate([[0], values.cumsum()])
    end = int((sums[1:] - np.minimum.accumulate(sums[:-1])).argmax())
    return int(sums[: end + 1].argmin()), end


@dataclass(frozen=True, eq=False)
class NormalSpectra:
    """The mean and the deviation of normal copies: a column for each sensor's curve, then one for each spectrum."""

    sensors: tuple[int, ...]  # that have a spectrum
    centre: Floats
    spread: Floats

    @classmethod
    def of(cls, sensors: tuple[int, ...], copies: Floats) -> "NormalSpectra":
        observed = np.ma.masked_invalid(copies.astype(np.float64))
        centre = observed.mean(axis=0).filled(0)
        spread = observed.std(axis=0).filled(0)
        return cls(sensors, centre, np.maximum(spread, LEAST_SPREAD * np.median(spread, axis=0) + 1e-30))

    @property
    def curves(self) -> int:
        return int(self.centre.shape[1]) - len(self.sensors)

    def departures(self, copy: Floats) -> Floats | None:
        """(bands, sensors): the squared deviations of one item's spectra. None if one of its curves departs more."""
        deviations = np.clip(np.nan_to_num((copy - self.centre) / self.spread), -1e100, 1e100)
        squared = np.square(deviations)
        # A new tone also moves every row of the curve. Only what stands out from that, or an offset, is the curve's.
        own = list(self.sensors)
        centred = deviations[:, own] - np.median(deviations[:, own], axis=0)
        squared[:, own] /= np.maximum(2 * np.median(np.square(centred), axis=0), 1)
        if _oddest_column(squared, ORDINARY_IN_SPECTRUM) < self.curves:
            return None
        departures = np.zeros((len(copy), self.curves))
        departures[:, own] = squared[:, self.curves :]
        return departures
