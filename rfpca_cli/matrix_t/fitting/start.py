"""A first model that outliers cannot move: cell-wise medians, and a typical deviation for each row and column."""

import numpy as np

from rfpca_cli.arrays import Floats, Ints
from rfpca_cli.errors import FitError
from rfpca_cli.matrix_t.distribution import MatrixT
from rfpca_cli.matrix_t.fitting.update import LineScales
from rfpca_cli.matrix_t.items import Items, Without

MAD_TO_DEVIATION = 1.4826  # for normal data
MIN_SPREAD = 0.05  # of log δ, so that nearly equal items are not set aside for tiny differences
START_CELLS = 300_000  # the start uses as many items as hold these, but at least START_ITEMS
START_ITEMS = 15
START_DF = 8.0
SCALE_RANGE = 1e140  # a variance must fit in a float64


def median_and_mad(logs: Floats) -> tuple[float, float]:
    """The median, and the median absolute deviation as a standard deviation of at least MIN_SPREAD."""
    centre = float(np.median(logs))
    return centre, max(MAD_TO_DEVIATION * float(np.median(np.abs(logs - centre))), MIN_SPREAD)


def robust_start(items: Items, ids: Ints, df: float | None, seed: int) -> tuple[MatrixT, LineScales, LineScales]:
    """The first model, and the scales of its rows and of its columns."""
    rows, cols = items.shape
    size = min(max(START_ITEMS, START_CELLS // (rows * cols)), len(ids))
    chosen = np.random.default_rng(seed).choice(len(ids), size, replace=False)
    some = Without(items, np.delete(ids, chosen))
    values = np.concatenate(list(some.map(lambda block: block.values.astype(np.float64))))
    mean = _median(values.reshape(len(values), -1).T).reshape(rows, cols)
    col_medians = _or_else(_median(mean.T), np.nanmedian(mean))
    mean = _or_else(mean, col_medians)  # for the cells that none of these items has

    # Zeros are left out, so that a column that is nearly always constant still gets a scale in its own unit.
    deviations = np.abs(values - mean)
    unchanged = deviations == 0
    changed = deviations > 0
    deviations[unchanged] = np.nan
    if np.isnan(deviations).all():
        raise FitError("the items do not vary", "Give at least 5 items that differ from one another.")
    col_scale = _median(deviations.reshape(-1, cols).T)
    with np.errstate(over="ignore"):
        row_scale = _median((deviations / col_scale).transpose(1, 0, 2).reshape(rows, -1))
        col_scale = _median((deviations / row_scale[:, None]).reshape(-1, cols).T) * MAD_TO_DEVIATION
    row_scale, col_scale = (_or_else(scale, np.nanmedian(scale)) for scale in (row_scale, col_scale))
    if not all(1 / SCALE_RANGE < scale.min() <= scale.max() < SCALE_RANGE for scale in (row_scale, col_scale)):
        raise FitError(
            "the values vary on a scale beyond 1e±140, whose square no float64 holds", "Rescale the data first."
        )
    model = MatrixT.normalised(mean, np.diag(row_scale**2), np.diag(col_scale**2), START_DF if df is None else df)
    still_rows = unchanged.sum(axis=(0, 2)) > changed.sum(axis=(0, 2))
    still_cols = unchanged.sum(axis=(0, 1)) > changed.sum(axis=(0, 1))
    return model, LineScales(np.diag(model.rowcov), still_rows), LineScales(np.diag(model.colcov), still_cols)


def _median(table: Floats) -> Floats:
    """The lower median of each row's numbers, or NaN if it has none. np.nanmedian is many times slower."""
    ordered = np.array(table, order="C")
    ordered.sort(axis=1)
    numbers = np.count_nonzero(~np.isnan(ordered), axis=1)
    return ordered[np.arange(len(ordered)), np.maximum(numbers - 1, 0) // 2]


def _or_else(values: Floats, fallback: Floats | np.floating) -> Floats:
    return np.where(np.isnan(values), fallback, values)
