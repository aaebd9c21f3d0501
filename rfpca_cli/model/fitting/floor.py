"""Keeping the factors away from singularity, whatever the units of their rows and columns."""

from dataclasses import dataclass

import numpy as np

from rfpca_cli.arrays import Bools, Floats
from rfpca_cli.model.distribution import MatrixT

VARIANCE_OVER_FLOOR = 200  # otherwise the rare item that reaches into a blank border would dwarf every other
EDGE_LINES = 4


@dataclass(frozen=True)
class LineScales:
    """What is known of the rows, or of the columns, before any fit."""

    usual: Floats  # the square of a typical change, among the cells that change at all
    still: Bools  # whether most of its cells do not

    def units(self, covariance: Floats) -> Floats:
        """Each line's deviation. One that hardly ever varies has none of its own, and borrows from the others."""
        variances = np.diag(covariance)
        ratios = variances / self.usual
        typical = np.full(len(ratios), max(np.sort(ratios)[len(ratios) * 2 // 3], 1e-3 * ratios.max()))
        if self.still.sum() > EDGE_LINES:
            # Where an object moves on a blank ground, only the few lines along its edges show what a change is like.
            typical[self.still] = max(typical[0], np.sort(ratios[self.still])[-EDGE_LINES] / 2)
        units: Floats = np.sqrt(np.maximum(variances, self.usual * typical))
        return units

    def floored(self, covariance: Floats, level: float) -> tuple[Floats, float]:
        """The floored factor, and the share of its dimensions that the data still fills."""
        unit = self.units(covariance)
        standard = covariance / unit / unit[:, None]
        added = np.maximum(VARIANCE_OVER_FLOOR * level - np.diag(standard), 0)
        raised = standard + np.diag(added)
        try:
            np.linalg.cholesky(raised - level * np.eye(len(unit)))
        except np.linalg.LinAlgError:
            values, vectors = np.linalg.eigh(raised)
            low = values < level
            raised += (vectors[:, low] * (level - values[low])) @ vectors[:, low].T
            shares = (values - added @ np.square(vectors)) / np.maximum(values, level)
            filled = max(shares.sum(), shares.max())  # rounding in hundreds of empty directions can outweigh the rest
        else:
            if not added.any():
                return covariance, 1.0
            lines = np.flatnonzero(added)  # trace(raised⁻¹ standard) needs only their part of the inverse
            filled = len(unit) - np.trace(np.linalg.solve(raised, np.diag(added)[:, lines])[lines])
        return raised * unit * unit[:, None], float(filled) / len(unit)


@dataclass(frozen=True)
class Floor:
    """Keeps the factors' eigenvalues above `level`, on a scale where each row and column has variance 1."""

    level: float
    rows: LineScales
    cols: LineScales

    def units(self, model: MatrixT) -> tuple[Floats, Floats]:
        return self.rows.units(model.rowcov), self.cols.units(model.colcov)
