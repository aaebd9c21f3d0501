"""Heat maps, which show where in an item the evidence for its flag lies, and the region that a map points to.

A map's scale is arbitrary until `to_unit_peak`. `places` is always one item's departures on the grid of places.
"""

from dataclasses import dataclass

import numpy as np

from rfpca_cli.arrays import Bools, Floats
from rfpca_cli.detection.features.extractor import Features
from rfpca_cli.detection.features.pooling import softened, spread_out
from rfpca_cli.detection.features.texture import ACROSS, DOWN
from rfpca_cli.matrix_t.distribution import MatrixT
from rfpca_cli.matrix_t.whitening import Whitened
from rfpca_cli.options import Box, Shape

SOFTENINGS = 6  # together they blur by about 2 cells
# A region's box grows from the peak over the cells that reach the share LEVEL of it, and across gaps of up to GAP
# cells. Checked by `quality.small_defects maps`.
LEVEL = 0.35
GAP = 2


@dataclass(frozen=True)
class Region:
    """The peak of a heat map and the box around it, in the cells of a map of this `size`."""

    peak: tuple[int, int]
    box: Box
    size: Shape

    @classmethod
    def of(cls, heat: Floats) -> "Region":
        row, col = divmod(int(heat.argmax()), heat.shape[1])
        lit = heat >= LEVEL * heat[row, col]
        lit[row, col] = True
        box = (row, col, row + 1, col + 1)
        while (grown := _grown(box, lit)) != box:
            box = grown
        return cls((row, col), box, (heat.shape[0], heat.shape[1]))

    def place_in(self, shape: Shape) -> tuple[int, int]:
        """The peak, in the cells of an item of this shape."""
        row, col = self.peak
        return int((row + 0.5) * shape[0] / self.size[0]), int((col + 0.5) * shape[1] / self.size[1])

    def box_in(self, shape: Shape) -> Box:
        """The box, in the cells of an item of this shape. It is rounded outward."""
        top, left, bottom, right = self.box
        rows, cols = shape
        down, across = self.size
        return top * rows // down, left * cols // across, -(-bottom * rows // down), -(-right * cols // across)


def to_unit_peak(heat: Floats) -> Floats:
    return heat.astype(np.float64) / (float(heat.max()) or 1)


def throughout(heat: Floats) -> Floats:
    """The map of a fault that has no place: raised, so that its region is the whole item."""
    return LEVEL + (1 - LEVEL) * to_unit_peak(np.maximum(heat, 0))


def distance_shares(model: MatrixT, whitened: Whitened) -> Floats:
    """Each cell's exact share of δ, E ∘ (rowcov⁻¹ E colcov⁻¹), for residuals as pulled in by their stretch."""
    return whitened.residuals * (model.rows.local_whitener.T @ whitened.values @ model.cols.local_whitener)


def distance_heat(model: MatrixT, whitened: Whitened, channels: int = 1) -> Floats:
    """The map of one item's shares of δ, summed over its channels."""
    shares = distance_shares(model, whitened)[0]
    return np.maximum(shares.reshape(len(shares), channels, -1).sum(axis=1), 0)


def widespread(places: Floats, shape: tuple[int, ...]) -> Floats:
    """The map of a fault that covers much of an item of this shape."""
    return _above(spread_out(places, shape), quantile=0.1)


def around_peak(places: Floats, energy: Floats) -> Floats:
    """The map of a local fault. Places are several cells apart, so each cell's whitened `energy` sharpens it."""
    heat = _above(spread_out(places, energy.shape), quantile=0.5)
    return heat * np.sqrt(softened(energy) / (energy.mean() + 1e-300) + 1)


def spot_heat(places: Floats, features: Features) -> Floats:
    """`around_peak`, with the energy of the cells that were observed."""
    energy = np.square(features.whitened.values[0], dtype=np.float64)
    return around_peak(places, _without_filled(energy, features))


def covering(places: Floats, usual: float, features: Features) -> Floats:
    """The map of a whole defect, of which `spot_heat` lights the sharpest point. A normal place departs by `usual`."""
    level = softened(_without_filled(np.abs(features.level[0]), features), times=SOFTENINGS)
    excess = np.maximum(np.sqrt(spread_out(places, features.shape)) - np.sqrt(usual), 0)
    return excess * np.sqrt(level)


def missing_detail(features: Features) -> Floats:
    """The map of where the item's slopes fall furthest short of the mean's."""
    slopes = features.by_column[0, DOWN : ACROSS + 1].sum(axis=0)
    usual = np.abs(features.extractor.texture.mean_slopes[:2, 0]).sum(axis=0) + 1
    return throughout(softened(usual, times=2) / (spread_out(slopes, features.shape) + 1))


def _without_filled(cells: Floats, features: Features) -> Floats:
    return cells if features.loss is None else cells * (1 - features.loss[0])


def _above(heat: Floats, quantile: float) -> Floats:
    """What lies above this quantile of a map, with a trace of the rest so that a flat map keeps its peak."""
    return np.maximum(heat - np.quantile(heat, quantile), 0) + 1e-9 * heat


def _grown(box: Box, lit: Bools) -> Box:
    """The box around the lit cells that lie within GAP of this box."""
    top, left, bottom, right = box
    top = max(top - GAP - 1, 0)
    left = max(left - GAP - 1, 0)
    near = lit[top : bottom + GAP + 1, left : right + GAP + 1]
    rows = top + np.flatnonzero(near.any(axis=1))
    cols = left + np.flatnonzero(near.any(axis=0))
    return int(rows[0]), int(cols[0]), int(rows[-1]) + 1, int(cols[-1]) + 1
