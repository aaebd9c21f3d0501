"""Which sensor of a flagged recording departs from normal, and when."""

from dataclasses import dataclass

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.detection.results import Interval
from rfpca_cli.matrix_t.distribution import MatrixT
from rfpca_cli.matrix_t.whitening import Whitened

# MERGED screening.explain.intervals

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


# MERGED screening.explain.spectra
# The normal spectra, and the band in which a flagged recording departs most from them.

SENTENCE = "Its spectrum differs from the normal ones. Look for a new tone, a changed speed, wear or a loose part."
ORDINARY_IN_SPECTRUM = 9.0  # a squared deviation up to this is no sign of a fault
LEAST_SPREAD = 0.1  # of a column's median spread


@dataclass(frozen=True, eq=False)
class NormalSpectra:
    """The arrays are shaped like an item's copy: a column for each sensor's curve, and then one for each spectrum."""

    sensors: tuple[int, ...]  # that have a spectrum
    centre: Floats
    spread: Floats

    @classmethod
    def of(cls, sensors: tuple[int, ...], copies: Floats) -> "NormalSpectra":
        observed = np.ma.masked_invalid(copies.astype(np.float64))
        centre, spread = observed.mean(axis=0).filled(0), observed.std(axis=0).filled(0)
        return cls(sensors, centre, np.maximum(spread, LEAST_SPREAD * np.median(spread, axis=0) + 1e-30))

    @property
    def curves(self) -> int:
        return int(self.centre.shape[1]) - len(self.sensors)

    def departures(self, copy: Floats) -> Floats | None:
        """(bands, sensors): the squared deviations of one item's spectra. None if one of its curves departs more."""
        deviations = np.clip(np.nan_to_num((copy - self.centre) / self.spread), -1e100, 1e100)
        squared, own = np.square(deviations), list(self.sensors)
        # A new tone also moves every row of the curve. Only what stands out from that, or an offset, is the curve's.
        squared[:, own] /= np.maximum(
            2 * np.median(np.square(deviations[:, own] - np.median(deviations[:, own], axis=0)), axis=0), 1
        )
        if (np.maximum(squared - ORDINARY_IN_SPECTRUM, 0) + 1e-6 * squared).sum(axis=0).argmax() < self.curves:
            return None
        departures = np.zeros((len(copy), self.curves))
        departures[:, own] = squared[:, self.curves :]
        return departures
