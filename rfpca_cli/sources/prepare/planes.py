"""Bringing items as stored to the working size, colour and scale."""

import numpy as np

from rfpca_cli.arrays import Numbers
from rfpca_cli.sources.prepare.preparation import Preparation, depth_ratio
from rfpca_cli.sources.resampling import resize
from rfpca_cli.sources.source import Source

LUMA = np.array([0.299, 0.587, 0.114], np.float32)
CHROMA_NOISE = 2  # of 255: lossy formats leave this much colour in a grey picture


def prepare(stored: Numbers, source: Source, preparation: Preparation) -> tuple[Numbers, int]:
    """(n, 1 or 3, rows, cols) at the working size, and how many of the items have colour."""
    dtype = stored.dtype.newbyteorder("=")
    if dtype.kind == "b" or (dtype.kind == "f" and dtype.itemsize not in (4, 8)):
        dtype = np.dtype(np.float64 if dtype.itemsize > 8 else np.float32)
    planes = resize(stored.astype(dtype, copy=False).transpose(0, 3, 1, 2), preparation.size)
    coloured = 0
    if planes.shape[1] > 1:
        noise = CHROMA_NOISE if source.picture and source.white == 255 else 0
        planes, coloured = _settle_colour(planes, noise, keep=preparation.channels != 1)
    ratio = depth_ratio(source, preparation)
    return planes if ratio == 1 else (planes * np.float64(ratio)).astype(np.float32), coloured


def _settle_colour(planes: Numbers, noise: float, *, keep: bool) -> tuple[Numbers, int]:
    """Grey that was saved as RGB becomes exactly its green channel. Real colour is kept, or else becomes its luma."""
    with np.errstate(invalid="ignore", over="ignore"):
        spread = planes.max(axis=1).astype(np.float64) - planes.min(axis=1)
        coloured = (spread > noise).any(axis=(1, 2))
        if not coloured.any():
            return planes[:, 1:2], 0
        red, green, blue = planes.swapaxes(0, 1)[:, :, None]
        kept = planes if keep else LUMA[0] * red + LUMA[1] * green + LUMA[2] * blue
    return kept if coloured.all() else np.where(coloured[:, None, None, None], kept, green), int(coloured.sum())
