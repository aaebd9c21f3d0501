"""The views of an item, how they are joined in one score, and the reason that a flag is given."""

import math
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from rfpca_cli.arrays import Floats, Ints
from rfpca_cli.matrix_t.distribution import Factor, MatrixT
from rfpca_cli.matrix_t.whitening import Whitened
from rfpca_cli.store.version1.filters import GRID, FilterBank, Group

# MERGED compat.version1.tails
# Turning a measure of oddness into −log10 of the chance that a normal item reaches it.


@dataclass(frozen=True)
class Tail:
    """Empirical up to the last knot, and exponential beyond it."""

    knots: Floats
    knot_scores: Floats
    scale: float
    support: float  # how many items `scale` rests on; inf to take it as exact

    def __call__(self, values: Floats) -> Floats:
        values = values.astype(np.float64)
        beyond = np.maximum(values - self.knots[-1], 0) / self.scale
        if math.isfinite(self.support):
            # Averaging over the doubt about `scale` keeps the rate honest when there are few items.
            beyond = self.support * np.log1p(beyond / self.support)
        below = np.maximum(self.knots[0] - values, 0) / self.scale
        scores: Floats = np.interp(values, self.knots, self.knot_scores) / (1 + below) + beyond / math.log(10)
        return scores


# MERGED compat.version1.views


class Reason(IntEnum):
    SPOT = 0
    ROW = 1
    COLUMN = 2
    EXTREME = 3
    TOO_SMOOTH = 4
    UNFAMILIAR = 5

    @property
    def word(self) -> str:
        return self.name.lower().replace("_", "-")


SENTENCES = {
    Reason.SPOT: "A small area around row {row}, column {col} differs from the same area in similar items.",
    Reason.ROW: "Row {row} differs from the same row in similar items.",
    Reason.COLUMN: "Column {col} differs from the same column in similar items.",
    Reason.EXTREME: "Its values lie much further from normal than usual, most of all at row {row}, column {col}. "
    "Look for noise, or a wrong level or scale.",
    Reason.TOO_SMOOTH: "It has much less detail than normal. Look for a blank, blurred, dark or frozen item.",
    Reason.UNFAMILIAR: "Much of it is unlike any normal item. Look for a wrong, turned, shifted or widely damaged one.",
}

# The columns of the evidence: eight views, then two that only help to name the reason.
VIEWS = 8
PLACES, SPECK, BROAD, WHOLE, ROWS, COLUMNS, FAR, NEAR, ROW_LEAD, COLUMN_LEAD = range(VIEWS + 2)

# The places' view is the best alone on most data, and every further vote costs it power. So the others start behind,
# by this many powers of ten.
HANDICAPS = np.array([0.0, 0.7, 0.7, 1.0, 1.5, 1.5, 1.5, 1.5])
PLACES_SHARE = 0.05
SPECK_SHARE = 0.015
SPECK_CONTRAST = 0.7
POWER = 0.2  # on this power of a squared distance, normal items' tails are close to exponential
WILD_LOG_DISTANCE = 12.0
CLEAR_SCORE = 2.0
CLEAR_LEAD = 2.0
SPOT_CONTRAST = 5.0  # of the worst places over the median one
LINE_COVERAGE = 0.25
UNEVEN_PENALTY = 10.0


def evidence(groups: tuple[Group, ...], log_distances: Floats, departures: Floats) -> Floats:
    """(n, VIEWS + 2), from each item's log δ and the departures of its sites."""
    worst_first = (np.sort(np.ascontiguousarray(departures[:, group.site_range]))[:, ::-1] for group in groups)
    places, rows, cols, whole = (sites + 1e-6 for sites in worst_first)

    def top(share: float) -> Floats:
        largest: Floats = places[:, : max(1, round(share * places.shape[1]))].mean(axis=1)
        return largest

    def lead(lines: Floats, across: Floats) -> Floats:
        """How far the worst line stands above the others. The edge of a blot does too, but not along its length."""
        along = np.median(across, axis=2).max(axis=1) > LINE_COVERAGE * places[:, 0]
        # Whitening spreads a fault onto a line's neighbours, so the runner-up says little.
        return lines[:, 0] / lines[:, min(4, lines.shape[1] // 2)] / np.where(along, 1, UNEVEN_PENALTY)

    grid = departures[:, groups[0].site_range].reshape(len(places), min(GRID, rows.shape[1]), -1)
    broad = places[:, places.shape[1] // 2]
    squared = [top(PLACES_SHARE), top(SPECK_SHARE) / broad**SPECK_CONTRAST, broad, whole[:, 0], rows[:, 0], cols[:, 0]]
    # A wild item's features were pulled in, so only its δ can say how wild.
    wildness = 1 + np.maximum(log_distances - WILD_LOG_DISTANCE, 0)
    views = [*(wildness * view**POWER / POWER for view in squared), log_distances, -log_distances]
    return np.stack([*views, lead(rows, grid), lead(cols, grid.mT)], axis=1, dtype=np.float32)


@dataclass(frozen=True)
class Calibration:
    views: tuple[Tail, ...]
    joint: Tail
    count: int  # the items that it rests on

    def scores(self, evidence: Floats) -> Floats:
        return self.joint(_strongest(_view_scores(self.views, evidence)))

    def reasons(self, evidence: Floats) -> Ints:
        scores = _view_scores(self.views, evidence)
        strongest = (scores - HANDICAPS).argmax(axis=1)
        clear = (scores > CLEAR_SCORE) | (np.arange(VIEWS) == strongest[:, None])
        row_lead, column_lead = (
            np.where(clear[:, view], evidence[:, lead], 0) for view, lead in ((ROWS, ROW_LEAD), (COLUMNS, COLUMN_LEAD))
        )
        whole = clear[:, BROAD] | np.isin(strongest, (WHOLE, FAR, NEAR))
        # A single bad cell leads in its row and in its column alike, so a line must also lead the other direction.
        rules = {
            Reason.COLUMN: column_lead > CLEAR_LEAD * np.maximum(row_lead / 1.5, 1),
            Reason.ROW: row_lead > CLEAR_LEAD * np.maximum(column_lead / 1.5, 1),
            Reason.TOO_SMOOTH: whole & clear[:, NEAR],
            Reason.EXTREME: whole & clear[:, FAR],
            Reason.UNFAMILIAR: whole & (evidence[:, PLACES] < SPOT_CONTRAST**POWER * evidence[:, BROAD]),
        }
        return np.select(list(rules.values()), list(map(int, rules)), int(Reason.SPOT))


def _view_scores(views: tuple[Tail, ...], evidence: Floats) -> Floats:
    return np.stack([tail(evidence[:, view]) for view, tail in enumerate(views)], axis=1)


def _strongest(scores: Floats) -> Floats:
    strongest: Floats = (scores - HANDICAPS).max(axis=1)
    return strongest


# MERGED compat.version1.wild_lines
# Telling when one row or column accounts for nearly all of an item's distance δ.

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


# MERGED compat.version1.heat
# Where in an item the evidence for its flag lies.


def distance_shares(model: MatrixT, whitened: Whitened) -> Floats:
    """Each cell's exact share of δ, E ∘ (rowcov⁻¹ E colcov⁻¹), for residuals as pulled in by their stretch."""
    return whitened.residuals * (model.rows.local_whitener.T @ whitened.white @ model.cols.local_whitener)


def heat_map(model: MatrixT, filters: FilterBank, whitened: Whitened, reason: Reason, departures: Floats) -> Floats:
    """(rows, cols) from 0 to 1, over all channels, for one whitened item and its sites' `departures`."""

    def over_channels(cells: Floats) -> Floats:
        summed: Floats = cells.reshape(-1, filters.channels, cells.shape[-1] // filters.channels).sum(axis=1)
        return summed

    places, by_row, by_column, _ = (departures[group.site_range] for group in filters.groups)
    energy = over_channels(whitened.white[0].astype(np.float64) ** 2)
    if reason is Reason.EXTREME:
        heat = np.maximum(over_channels(distance_shares(model, whitened)[0]), 0)
    elif reason is Reason.ROW:
        heat = _lines(by_row, removable_shares(whitened.white.mT, model.rows)[0])[:, None] * _along(energy, axis=1)
    elif reason is Reason.COLUMN:
        blame = _lines(by_column, removable_shares(whitened.white, model.cols)[0])
        heat = over_channels(blame) * _along(energy, axis=0)
    else:
        down, across = (windows / windows.sum(axis=0) for windows in (filters.row_windows, filters.col_windows))
        heat = down.T @ places.reshape(len(down), -1) @ across
        heat = np.maximum(heat - np.quantile(heat, 0.5 if reason is Reason.SPOT else 0.1), 0) + 1e-9 * heat
        if reason is Reason.SPOT:
            # The places are several cells apart. Within them, the whitened residual points to the cell.
            heat *= np.sqrt(_softened(energy) / (energy.mean() + 1e-300) + 1)
    return _to_unit_peak(heat)


def _lines(departures: Floats, removable: Floats) -> Floats:
    """How much each line is to blame."""
    return np.square(_to_unit_peak(removable if removable.max() > WILD_LINE_SHARE else departures * removable**0.25))


def _to_unit_peak(values: Floats) -> Floats:
    return values.astype(np.float64) / (float(values.max()) or 1)


def _along(energy: Floats, axis: int) -> Floats:
    """From 0.6 to 1: the whole line stays lit, and its worst cell is the brightest."""
    shade: Floats = 0.6 + 0.4 * energy / (energy.max(axis=axis, keepdims=True) + 1e-300)
    return shade


def _softened(cells: Floats) -> Floats:
    padded = np.pad(cells, 1, mode="edge")
    down = (padded[:-2] + padded[2:]) / 4 + padded[1:-1] / 2
    return (down[:, :-2] + down[:, 2:]) / 4 + down[:, 1:-1] / 2
