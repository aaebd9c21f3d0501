"""Heat maps that several views use: where in an item the evidence for its flag lies. Their scale is arbitrary."""

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.model.distribution import MatrixT
from rfpca_cli.model.whitening import Whitened
from rfpca_cli.screening.features.features import Features
from rfpca_cli.screening.features.texture import ACROSS, DOWN
from rfpca_cli.screening.pooling import softened, spread_out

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
