"""Resizing by exact area averaging, the same for every source and every type of number."""

import math
from functools import lru_cache

import numpy as np

from rfpca_cli.arrays import Floats, Numbers
from rfpca_cli.options import Shape

# Output lines in one product: the matrix is banded, and multiplying all of it would mostly multiply zeros. Another
# number would round differently, and models of format 1 know their fitted items by a hash of the result.
BAND = 16
MIN_OBSERVED_SHARE = 0.25  # of what a working cell covers


def resize(planes: Numbers, shape: Shape, extent: tuple[float, float] | None = None) -> Numbers:
    """Resize the last two axes, of which `extent` (by default all) holds the picture. NaN and inf carry over."""
    if planes.shape[-2:] == shape and extent is None:
        return planes
    extent = extent or planes.shape[-2:]
    if planes.dtype.kind != "f" or np.isfinite(planes).all():
        return _average(planes, shape, extent)
    finite = np.isfinite(planes)
    share = _average(finite, shape, extent)
    averaged = _average(np.where(finite, planes, 0), shape, extent)
    averaged /= np.where(share > MIN_OBSERVED_SHARE, share, np.nan)
    averaged[_average(np.isinf(planes), shape, extent) > 0] = np.inf
    return averaged


def _average(planes: Numbers, shape: Shape, extent: tuple[float, ...]) -> Floats:
    """Average down the rows, and then across the columns."""
    dtype = np.result_type(planes.dtype, np.float32)
    shorter = np.empty((*planes.shape[:-2], shape[0], planes.shape[-1]), dtype)
    for outputs, inputs, weights in _bands(extent[0], shape[0], dtype.char):
        np.matmul(weights, np.ascontiguousarray(planes[..., inputs, :], dtype), out=shorter[..., outputs, :])
    result = np.empty((*planes.shape[:-2], *shape), dtype)
    for outputs, inputs, weights in _bands(extent[1], shape[1], dtype.char):
        np.matmul(shorter[..., inputs], weights.T, out=result[..., outputs])
    return result


@lru_cache(maxsize=64)
def _bands(extent: float, length: int, dtype: str) -> list[tuple[slice, slice, Floats]]:
    """The averaging matrix in bands: each band's output lines, the input lines that they cover, and the weights."""
    edges = np.arange(length + 1) * extent / length
    bands = []
    for start in range(0, length, BAND):
        own = edges[start : start + BAND + 1]
        cells = np.arange(math.floor(own[0]), min(math.ceil(own[-1]), math.ceil(extent)))
        overlap = np.maximum(np.minimum(own[1:, None], cells + 1) - np.maximum(own[:-1, None], cells), 0)
        weights = (overlap / overlap.sum(axis=1, keepdims=True)).astype(dtype)
        bands.append((slice(start, start + len(weights)), slice(cells[0], cells[-1] + 1), weights))
    return bands
