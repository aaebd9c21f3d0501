"""The normal spectra, and the band in which a flagged recording departs most from them."""

from dataclasses import dataclass

import numpy as np

from rfpca_cli.arrays import Floats

SENTENCE = "Its spectrum differs from the normal ones. Look for a new tone, a changed speed, wear or a loose part."
ORDINARY = 9.0  # a squared deviation up to this is no sign of a fault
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
        if (np.maximum(squared - ORDINARY, 0) + 1e-6 * squared).sum(axis=0).argmax() < self.curves:
            return None
        departures = np.zeros((len(copy), self.curves))
        departures[:, own] = squared[:, self.curves :]
        return departures
