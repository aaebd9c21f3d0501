"""Numbers that loggers write where they have no reading. They are named, and --missing then takes them out."""

import numpy as np

from rfpca_cli.model.items import Numbers

NINES = {sign * (10**digits - end) for sign in (1, -1) for digits in range(2, 9) for end in (1, 0.1, 0.01, 0.001)}
LIMITS = {-(2**15), 2**15 - 1, 2**16 - 1, -(2**31), 2**31 - 1, 2**32 - 1, -999.25}
CODES = frozenset(round(code, 3) for code in NINES | LIMITS)
OVERFLOW = 1e30  # instruments write 9.9e37, or the largest float, for a reading beyond their range
APART = 3  # a code lies this many times further from the sensor's other readings than those spread


def code_in(items: Numbers) -> tuple[float, int] | None:
    """Among (n, rows, sensors), a number that is probably such a code, and its sensor."""
    for extremes in (np.fmin.reduce(items, axis=(0, 1)), np.fmax.reduce(items, axis=(0, 1))):
        for sensor, value in enumerate(extremes.tolist()):
            if abs(value) >= 99 and (round(value, 3) in CODES or OVERFLOW < abs(value) < np.inf):
                own = items[..., sensor]
                others = own[np.isfinite(own) & (own != value)].astype(np.float64)
                if not len(others) or np.abs(others - value).min() > APART * np.ptp(others):
                    return value, sensor
    return None
