"""Telling how far out an item lies along the few directions, if any, in which the whole sample mostly varies.

Such a direction is a condition that wanders, such as the light, the focus or a part's position. An item at the end of
its range has neighbours on one side only, so it looks odder than its rarity warrants.
"""

import math

import numpy as np

from rfpca_cli.model.items import Bools, Floats

MAX_CONDITIONS = 4
DOMINANCE = 10.0  # of a condition's variance over that of the first direction that cannot be one
CELLS_EACH, ITEMS_EACH = 8, 20  # with fewer, some direction dominates by chance
MAX_RARITY = 6.0  # further out than this, the condition itself is the fault


def rarity_of_conditions(levels: Floats, core: Bools) -> Floats:
    """About −log10 of the chance of conditions as extreme as each item's; 0 where they are no excuse.

    `levels` is (n, cells), and linear in the items.
    """
    most = min(MAX_CONDITIONS, levels.shape[1] // CELLS_EACH, len(levels) // ITEMS_EACH)
    centred = levels - levels[core].mean(axis=0, dtype=np.float64)
    variances, directions = np.linalg.eigh(centred[core].T @ centred[core])
    count = int((variances > DOMINANCE * max(variances[-1 - most], 1e-12 * variances[-1])).sum())
    if not count:
        return np.zeros(len(levels))
    along = centred @ directions[:, -count:]
    along = np.abs(along - np.median(along, axis=0))
    squared = np.square(along / (1.4826 * np.median(along, axis=0) + 1e-30)).sum(axis=1)
    rarity = np.array([_chi_squared_rarity(each, count) for each in squared.tolist()])
    return np.where(rarity < MAX_RARITY, rarity, 0)


def _chi_squared_rarity(squared: float, degrees: int) -> float:
    """By Wilson and Hilferty's cube root, which spares importing SciPy."""
    variance = 2 / (9 * degrees)
    deviations = ((squared / degrees) ** (1 / 3) - 1 + variance) / math.sqrt(variance)
    return -math.log10(math.erfc(deviations / math.sqrt(2)) / 2 + 1e-300)
