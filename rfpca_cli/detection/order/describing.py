"""Reducing each frame of a run, at its own resolution, to a record of a few numbers for each place."""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np

from rfpca_cli.arrays import Bools, Floats, Numbers
from rfpca_cli.readers.resampling import resize

PLACES, LEAST_PIXELS = 16, 4  # along a frame's side, and along a place's
PEAKS = ("spot", "row", "column")  # each has a field for its height, and one for where it is


def spikes(first: Floats, second: Floats) -> Floats:
    """The smaller of two departures where they have one sign, and otherwise 0. So a steady change has none."""
    return np.maximum(np.minimum(first, second), np.minimum(np.maximum(first, second), 0))


@np.errstate(invalid="ignore", over="ignore")
def described(pieces: Iterable[Numbers]) -> Numbers:
    """The records of all frames but the first and the last, from consecutive pieces of (n, channels, rows, cols)."""
    records = []
    held: list[Numbers] = []
    for piece in pieces:
        held = [*(each[-2:] for each in held[-2:]), piece]
        count = min(sum(map(len, held)), len(piece) + 2)
        if count > 2:
            fields = _fields(held, count)
            layout = [(name, values.dtype, values.shape[1:]) for name, values in fields.items()]
            records.append(np.rec.fromarrays(list(fields.values()), layout).view(np.ndarray))
    return np.concatenate(records)


def _fields(pieces: list[Numbers], count: int) -> dict[str, Numbers]:
    """Describe the last `count` frames, one row of places at a time, so that large ones need little memory."""
    rows, cols = pieces[0].shape[2:]
    down, across = (min(max(side // LEAST_PIXELS, 1), PLACES) for side in (rows, cols))
    dtype = np.result_type(*pieces, np.float32)
    bands = []
    for top, bottom in pairwise(np.arange(down + 1) * rows // down):
        with_rims = np.arange(top - 1, bottom + 1).clip(0, rows - 1)
        frames = np.concatenate([piece[:, :, with_rims] for piece in pieces], dtype=dtype)[-count:]
        bands.append(_band(frames, top, across))
    fields = {name: np.stack([band[name] for band in bands], axis=2) for name in bands[0]}
    columns = _narrow_spikes(fields.pop("column_steps").sum(axis=2, keepdims=True), axes=(3,))
    height, at = _peaks(columns, across)
    changed = fields["changed"].sum(axis=(1, 2))
    return fields | {"column": height[:, :, None], "column_at": at[:, :, None], "changed": changed}


def _band(with_rims: Floats, top: int, across: int) -> dict[str, Numbers]:
    """The fields of one row of places, from its pixels with one more row and one more frame on each side."""
    frames, steps = with_rims[1:-1, :, 1:-1], np.diff(with_rims, axis=0)
    observed: Numbers = np.ones((*frames.shape[:2], 1, across))
    if (missing := np.isnan(steps)).any():
        steps[missing] = 0
        observed = resize(~np.isnan(frames), (1, across))
    slopes = np.abs(with_rims[1:-1, :, 2:] - frames)
    slopes[..., 1:] += np.abs(np.diff(frames))
    spot, spot_at = _peaks(_narrow_spikes(steps, axes=(2, 3))[:, :, 1:-1], across)
    row, row_at = _peaks(_narrow_spikes(steps.mean(axis=3, keepdims=True), axes=(2,))[:, :, 1:-1], 1)
    return {
        "level": resize(frames, (1, across))[:, :, 0].astype(np.float64),
        "detail": resize(slopes, (1, across))[:, :, 0].astype(np.float32),  # the mean difference of adjacent pixels
        "blank": resize(_blank(frames, steps[:, :, 1:-1] == 0), (1, across))[:, :, 0].astype(np.float16),
        "observed": observed[:, :, 0].astype(np.float16),
        "changed": (steps[:-1, :, 1:-1] != 0).sum(axis=(2, 3)),  # pixels, since the frame before
        "spot": spot,
        "spot_at": spot_at + np.int32(top * frames.shape[3]),
        "row": row,
        "row_at": row_at + np.int32(top),
        "column_steps": steps[:, :, 1:-1].sum(axis=2),
    }


def _blank(frames: Floats, still: Bools) -> Bools:
    """The pixels that look dead, stuck or saturated.

    Such a pixel equals both its neighbours in a row or a column, and itself in the frame before or after. Its value is
    also the frame's lowest or highest, or the commonest among those pixels.
    """
    down, across = ((frames == np.roll(frames, 1, axis)) & (frames == np.roll(frames, -1, axis)) for axis in (2, 3))
    blank: Bools = (down | across) & (still[:-1] | still[1:])
    for at in map(tuple, np.argwhere(blank.any(axis=(2, 3)))):
        values, counts = np.unique(frames[at][blank[at]], return_counts=True)
        blank[at] &= np.isin(frames[at], [values[counts.argmax()], np.nanmin(frames[at]), np.nanmax(frames[at])])
    return blank


def _narrow_spikes(steps: Floats, axes: tuple[int, ...]) -> Floats:
    """How far each cell stands out both from the adjacent frames, and from the cells beside it along these axes."""
    laplacian = np.zeros_like(steps)
    for axis in axes:
        slopes, total = np.diff(steps, axis=axis).swapaxes(0, axis), laplacian.swapaxes(0, axis)
        total[1:] += slopes
        total[:-1] -= slopes
    return np.abs(spikes(laplacian[:-1], -laplacian[1:]))


def _peaks(heights: Floats, across: int) -> tuple[Numbers, Numbers]:
    """The highest value in each of about so many blocks of columns, and its flat index in a channel."""
    cols = heights.shape[3]
    wide = -(-cols // across)
    columns = np.arange(0, cols, wide)[:, None] + np.arange(wide)
    highest = heights.max(axis=2)
    col = columns[:, 0] + highest[..., columns.clip(max=cols - 1)].argmax(axis=3)
    row = np.take_along_axis(heights, col[:, :, None], axis=3).argmax(axis=2)
    return np.take_along_axis(highest, col, axis=2).astype(np.float32), (row * cols + col).astype(np.int32)
