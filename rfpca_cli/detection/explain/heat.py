"""Heat maps that several views use: where in an item the evidence for its flag lies. Their scale is arbitrary."""

from dataclasses import dataclass

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.detection.features.extractor import Features
from rfpca_cli.detection.features.pooling import softened, spread_out
from rfpca_cli.detection.features.texture import ACROSS, DOWN
from rfpca_cli.matrix_t.distribution import MatrixT
from rfpca_cli.matrix_t.whitening import Whitened
from rfpca_cli.options import Box, Shape

# MERGED screening.explain.heat

SOFTENINGS = 6  # together they blur by about 2 cells


def distance_shares(model: MatrixT, whitened: Whitened) -> Floats:
    """Each cell's exact share of δ, E ∘ (rowcov⁻¹ E colcov⁻¹), for residuals as pulled in by their stretch."""
    return whitened.residuals * (model.rows.local_whitener.T @ whitened.white @ model.cols.local_whitener)


def distance_heat(model: MatrixT, whitened: Whitened, channels: int = 1) -> Floats:
    shares = distance_shares(model, whitened)[0]
    heat: Floats = np.maximum(shares.reshape(len(shares), channels, -1).sum(axis=1), 0)
    return heat


def widespread(places: Floats, features: Features) -> Floats:
    """From the departures on the grid of places."""
    return _above(spread_out(places, (features.rows, features.cols)), 0.1)


def around_peak(places: Floats, features: Features) -> Floats:
    """The places are several cells apart. Within them, the whitened residual points to the cell."""
    energy = np.square(features.whitened.white[0], dtype=np.float64)
    if features.loss is not None:
        energy *= 1 - features.loss[0]
    heat = _above(spread_out(places, (features.rows, features.cols)), 0.5)
    sharpened: Floats = heat * np.sqrt(softened(energy) / (energy.mean() + 1e-300) + 1)
    return sharpened


def covering(places: Floats, usual: float, features: Features) -> Floats:
    """Over the whole defect, where `around_peak` lights its sharpest point. `usual` is a normal place's departure."""
    level = np.abs(features.level[0]) * (1 if features.loss is None else 1 - features.loss[0])
    for _ in range(SOFTENINGS):
        level = softened(level)
    excess = np.maximum(np.sqrt(spread_out(places, (features.rows, features.cols))) - np.sqrt(usual), 0)
    heat: Floats = excess * np.sqrt(level)
    return heat


def missing_detail(features: Features) -> Floats:
    """Where the item's slopes fall furthest short of the mean's and of their own median."""
    slopes = features.by_column[0, DOWN : ACROSS + 1].sum(axis=0)
    usual = np.abs(features.extractor.texture.mean_slopes[:2, 0]).sum(axis=0) + 1
    found = spread_out(slopes, (features.rows, features.cols))
    return _above(softened(softened(usual)) / (found + 1), 0.1)


def to_unit_peak(heat: Floats) -> Floats:
    return heat.astype(np.float64) / (float(heat.max()) or 1)


def _above(heat: Floats, share: float) -> Floats:
    above: Floats = np.maximum(heat - np.quantile(heat, share), 0) + 1e-9 * heat
    return above


# MERGED screening.explain.region
# The place and the bounding box that a heat map points to.

# The box grows from the peak over the cells that reach this share of it, and across gaps of up to this many cells.
# Checked by `quality.small_defects maps`.
LEVEL, GAP = 0.35, 2


@dataclass(frozen=True)
class Region:
    """In the cells of a map of this `size`."""

    peak: tuple[int, int]
    box: Box
    size: Shape

    @classmethod
    def of(cls, heat: Floats) -> "Region":
        row, col = divmod(int(heat.argmax()), heat.shape[1])
        lit, box, grown = heat >= LEVEL * heat[row, col], None, (row, col, row + 1, col + 1)
        lit[row, col] = True
        while grown != box:
            box = grown
            top, left = max(box[0] - GAP - 1, 0), max(box[1] - GAP - 1, 0)
            near = lit[top : box[2] + GAP + 1, left : box[3] + GAP + 1]
            rows, cols = top + np.flatnonzero(near.any(axis=1)), left + np.flatnonzero(near.any(axis=0))
            grown = int(rows[0]), int(cols[0]), int(rows[-1]) + 1, int(cols[-1]) + 1
        return cls((row, col), grown, (heat.shape[0], heat.shape[1]))

    def place_in(self, shape: Shape) -> tuple[int, int]:
        return int((self.peak[0] + 0.5) * shape[0] / self.size[0]), int((self.peak[1] + 0.5) * shape[1] / self.size[1])

    def box_in(self, shape: Shape) -> Box:
        (top, left, bottom, right), (rows, cols), (down, across) = self.box, shape, self.size
        return top * rows // down, left * cols // across, -(-bottom * rows // down), -(-right * cols // across)
