"""The conditional maximisation steps, from one pass's moments to the next model.

A floor keeps the factors away from singularity, whatever the units of their lines. A line is a row or a column.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from rfpca_cli.arrays import Bools, Floats
from rfpca_cli.matrix_t.distribution import MatrixT
from rfpca_cli.matrix_t.fitting.moments import Moments
from rfpca_cli.matrix_t.items import slices

# A line's variance is at least this times the floor. Otherwise the rare item that reaches into a blank border would
# dwarf every other.
VARIANCE_OVER_FLOOR = 200
MIN_TYPICAL_RATIO = 1e-3  # a typical line's ratio of variance to usual change, as a share of the greatest
EDGE_LINES = 4
BAND_ROWS = 64
MAX_FAR_SHARE = 0.8  # the most of a step that is put down to gross outliers


@dataclass(frozen=True)
class LineScales:
    """What is known of the rows, or of the columns, before any fit."""

    usual: Floats  # the square of a typical change, among the cells that change at all
    still: Bools  # whether most of its cells do not

    def units(self, covariance: Floats) -> Floats:
        """Each line's deviation. One that hardly ever varies has none of its own, and borrows from the others."""
        variances = np.diag(covariance)
        ratios = variances / self.usual
        upper_tercile = np.sort(ratios)[len(ratios) * 2 // 3]
        typical = np.full(len(ratios), max(upper_tercile, MIN_TYPICAL_RATIO * ratios.max()))
        if self.still.sum() > EDGE_LINES:
            # Where an object moves on a blank ground, only the few lines along its edges show what a change is like.
            at_edge = np.sort(ratios[self.still])[-EDGE_LINES]
            typical[self.still] = np.maximum(typical[self.still], at_edge / 2)
        return np.sqrt(np.maximum(variances, self.usual * typical))

    def floored(self, covariance: Floats, level: float) -> tuple[Floats, float]:
        """The floored factor, and the share of its dimensions that the data still fills."""
        unit = self.units(covariance)
        standard = covariance / unit / unit[:, None]
        added = np.maximum(VARIANCE_OVER_FLOOR * level - np.diag(standard), 0)
        raised = standard + np.diag(added)
        try:
            np.linalg.cholesky(raised - level * np.eye(len(unit)))  # a quick test that no eigenvalue is too low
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


@dataclass(frozen=True)
class Rules:
    """How a fit may move."""

    expanded: bool = True  # PX-ECME, or else ECME
    estimate_df: bool = True
    floor: Floor | None = None
    weight_cap: float = math.inf


def joint_step(model: MatrixT, moments: Moments, rules: Rules) -> MatrixT:
    """Move every parameter at once. This nearly always raises the likelihood, and the caller checks that it did."""
    mean, row_step, col_step = _targets(model, moments)
    # Each factor's update holds the whole change of scale, so their product would count it twice.
    scale = float(np.trace(row_step)) / len(row_step)
    if not 0 < scale < math.inf:
        raise np.linalg.LinAlgError("the scale is zero or not finite")
    if rules.expanded and rules.floor is None and moments.far_rows.any():
        row_step = _extrapolated(row_step, moments.far_rows / (moments.weight * len(col_step)))
        col_step = _extrapolated(col_step, moments.far_cols / (moments.weight * len(row_step)))
    rowcov = _transformed(model.rows.root, row_step)
    colcov = _transformed(model.cols.root, col_step)
    correction = 1 / scale
    if rules.floor is not None:
        rowcov, row_share = rules.floor.rows.floored(rowcov, rules.floor.level)
        colcov, col_share = rules.floor.cols.floored(colcov, rules.floor.level)
        correction *= row_share * col_share
    damping = 1.0 if rules.expanded else moments.weight / moments.count
    df = moments.tally.best_df(scale * damping) if rules.estimate_df else model.df
    return MatrixT.normalised(mean, rowcov, colcov * (correction * damping), df)


def safe_step(model: MatrixT, moments: Moments, rules: Rules, turn: int) -> MatrixT:
    """Move the row factor, the column factor or df, by turns. With no floor, the likelihood cannot fall."""
    moves = ("rows", "cols", "df") if rules.estimate_df else ("rows", "cols")
    move = moves[turn % len(moves)]
    if move == "df":
        return replace(model, df=moments.tally.best_df(scale=1.0))
    mean, row_step, col_step = _targets(model, moments)
    damping = 1.0 if rules.expanded else moments.weight / moments.count
    rowcov, colcov = model.rowcov, model.colcov
    if move == "rows":
        rowcov = _transformed(model.rows.root, row_step * damping)
        if rules.floor is not None:
            rowcov, _ = rules.floor.rows.floored(rowcov, rules.floor.level)
    else:
        colcov = _transformed(model.cols.root, col_step * damping)
        if rules.floor is not None:
            colcov, _ = rules.floor.cols.floored(colcov, rules.floor.level)
    return MatrixT.normalised(mean, rowcov, colcov, model.df)


def halfway(model: MatrixT, target: MatrixT) -> MatrixT:
    return MatrixT(
        mean=(model.mean + target.mean) / 2,
        rowcov=(model.rowcov + target.rowcov) / 2,
        colcov=(model.colcov + target.colcov) / 2,
        df=target.df,
    )


def step_vector(before: MatrixT, after: MatrixT) -> Floats:
    """The move between two models, in coordinates where its squared length is about its gain."""
    rows, cols = before.mean.shape
    row_move = _transformed(before.rows.whitener, after.rowcov - before.rowcov)
    col_move = _transformed(before.cols.whitener, after.colcov - before.colcov)
    # How the scale is split between the factors means nothing, so all of its change is given to one.
    col_scale = np.trace(col_move) / cols
    col_move -= col_scale * np.eye(cols)
    row_move += col_scale * np.eye(rows)
    mean_move = before.rows.whitener @ (after.mean - before.mean) @ before.cols.whitener.T
    df_move = 0.0
    if after.df != before.df:  # both may be infinite
        df_move = math.log(after.df / before.df) * rows * cols / (rows * cols + before.df)
    return np.concatenate(
        [
            row_move.ravel() / math.sqrt(4 * rows),
            col_move.ravel() / math.sqrt(4 * cols),
            mean_move.ravel() / math.sqrt(2 * rows * cols),
            [df_move / math.sqrt(4 * rows * cols)],
        ]
    )


def gain_of(model: MatrixT, target: MatrixT) -> float:
    """The log-likelihood per cell that a step from `model` to `target` is expected to gain."""
    move = step_vector(model, target)
    return float(move @ move)


def _targets(model: MatrixT, moments: Moments) -> tuple[Floats, Floats, Floats]:
    """The new mean, and each factor's update about it in whitened coordinates, where no change is the identity."""
    rows, cols = model.mean.shape
    shift = moments.first / moments.weight
    return (
        model.mean + model.rows.root @ shift @ model.cols.root.T,
        (moments.rows / moments.weight - shift @ shift.T) / cols,
        (moments.cols / moments.weight - shift.T @ shift) / rows,
    )


def _extrapolated(step: Floats, far: Floats) -> Floats:
    """Where a factor's steps are heading, given the part of this one that is due to gross outliers.

    As the factor widens toward those, their weights rise to match, so the same part is added again at every step.
    """
    scale = np.trace(step) / len(step)
    shares, directions = np.linalg.eigh(far / scale)
    shares = np.minimum(shares, MAX_FAR_SHARE)
    change = (directions * (step @ directions)).sum(axis=0) - scale
    to_come = np.maximum(change * shares / (1 - shares), -scale / 4)  # the rest of a geometric series
    return step + (directions * to_come) @ directions.T


def _transformed(lower: Floats, symmetric: Floats) -> Floats:
    """lower @ symmetric @ lower', a band of rows at a time, which skips the zeros and the repeated half."""
    result = np.empty_like(symmetric)
    for band in slices(len(lower), BAND_ROWS):
        before = slice(band.stop)
        result[band, before] = lower[band, before] @ symmetric[before, before] @ lower[before, before].T
        result[: band.start, band] = result[band, : band.start].T
    return result
