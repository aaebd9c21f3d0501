"""Where in an item the evidence for its flag lies."""

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.compat.version1.filters import FilterBank
from rfpca_cli.compat.version1.views import Reason
from rfpca_cli.compat.version1.wild_lines import WILD_LINE_SHARE, removable_shares
from rfpca_cli.model.distribution import MatrixT
from rfpca_cli.model.whitening import Whitened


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
