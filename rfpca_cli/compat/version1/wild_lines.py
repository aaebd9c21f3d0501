"""Telling when one row or column accounts for nearly all of an item's distance δ."""

import numpy as np

from rfpca_cli.arrays import Floats, Ints
from rfpca_cli.compat.version1.views import Reason
from rfpca_cli.model.distribution import Factor, MatrixT

WILD_LINE_SHARE = 0.85


def settle_reasons(model: MatrixT, white: Floats, reasons: Ints) -> Ints:
    """Where one line is wild, name it, however far its effect has spread."""
    wild_row, wild_column = (
        (shares.max(axis=1) > WILD_LINE_SHARE) & (shares.shape[1] > 2)
        for shares in (removable_shares(white.mT, model.rows), removable_shares(white, model.cols))
    )
    one_line = (wild_row != wild_column) & (reasons != Reason.TOO_SMOOTH)
    return np.where(one_line, np.where(wild_row, Reason.ROW, Reason.COLUMN), reasons)


def removable_shares(white: Floats, factor: Factor) -> Floats:
    """(n, cols): the share of δ that goes if a column is left out. For the rows, give `white` transposed.

    A wild column disturbs the whitened values of every column that it is correlated with, and can seem to be
    everywhere. But leaving it out removes most of δ, and leaving out any other removes less.
    """
    white = white.astype(np.float64)
    removed = np.square(white @ (factor.local_whitener / np.linalg.norm(factor.local_whitener, axis=0))).sum(axis=1)
    shares: Floats = removed / (np.square(white).sum(axis=(1, 2))[:, None] + 1e-300)
    return shares
