"""The inverse of P_mm for a pattern of gaps that many items share, such as a mask: made once, and in place."""

import threading
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from rfpca_cli.arrays import Bools, Floats
from rfpca_cli.model.distribution import MatrixT

LAPACK_FROM = 400  # cells. Below this, importing SciPy would take longer than it saves.
BAND = 256
KEPT_ENTRIES = 1 << 19
KEPT_PATTERNS = 16


@dataclass(frozen=True)
class Inverse:
    covariance: Floats
    row_sums: Floats  # Σ covariance[i, j] · col_precision[col i, col j], by the rows of cells i and j
    col_sums: Floats
    log_det: float  # of P_mm


# An inverse can take seconds and 200 MB. So every user of a model shares it, and only the latest model's are kept.
_kept: WeakKeyDictionary[MatrixT, dict[bytes, Inverse]] = WeakKeyDictionary()
_making = threading.Lock()


def shared_inverse(model: MatrixT, row_precision: Floats, col_precision: Floats, pattern: Bools) -> Inverse:
    key = np.packbits(pattern).tobytes()
    with _making:
        if model not in _kept:
            _kept.clear()
        known = _kept.setdefault(model, {})
        inverse = known[key] = known.get(key) or _inverse(row_precision, col_precision, pattern)
        if len(known) > KEPT_PATTERNS or sum(each.covariance.size for each in known.values()) > KEPT_ENTRIES:
            _kept[model] = dict([max(known.items(), key=lambda entry: entry[1].covariance.size)])  # the dearest
        return inverse


def _inverse(row_precision: Floats, col_precision: Floats, pattern: Bools) -> Inverse:
    rows, cols = np.nonzero(pattern)
    bands = [slice(start, start + BAND) for start in range(0, len(rows), BAND)]

    def parts(band: slice) -> tuple[Floats, Floats]:
        return row_precision[rows[band]].take(rows, axis=1), col_precision[cols[band]].take(cols, axis=1)

    precision = np.empty((len(rows), len(rows)))
    for band in bands:
        np.multiply(*parts(band), out=precision[band])
    covariance, log_det = _inverted(precision, bands)

    in_row, in_col = np.eye(len(row_precision))[rows], np.eye(len(col_precision))[cols]
    row_sums, col_sums = np.zeros_like(row_precision), np.zeros_like(col_precision)
    for band in bands:
        row_part, col_part = parts(band)
        row_sums += in_row[band].T @ ((covariance[band] * col_part) @ in_row)
        col_sums += in_col[band].T @ ((covariance[band] * row_part) @ in_col)
    return Inverse(covariance, row_sums, col_sums, log_det)


def _inverted(precision: Floats, bands: list[slice]) -> tuple[Floats, float]:
    """The inverse and the log determinant. `precision` is overwritten."""
    if len(precision) < LAPACK_FROM:
        return np.linalg.inv(precision), float(np.linalg.slogdet(precision)[1])
    from scipy.linalg.lapack import dpotrf, dpotri

    root, failure = dpotrf(precision.T, overwrite_a=True)
    if failure:
        raise np.linalg.LinAlgError("the gaps' precision is singular")
    log_det = 2 * float(np.log(np.diag(root)).sum())
    covariance = dpotri(root, overwrite_c=True)[0].T
    for band in bands:  # only the lower triangle is filled in
        covariance[: band.start, band] = covariance[band, : band.start].T
        covariance[band, band] += np.tril(covariance[band, band], -1).T
    return covariance, log_det
