"""Reducing each frame of a run, at its own resolution, to a record of a few numbers for each place."""

from collections.abc import Iterable, Iterator

import numpy as np

from rfpca_cli.arrays import Floats, Ints, Numbers
from rfpca_cli.readers.resampling import resize

PLACES, LEAST_PIXELS = 16, 4  # along a frame's side, and along a place's
PEAKS = {"spot": (2, 3), "row": (2,), "column": (3,)}  # the axes along which each is narrow


def spikes(first: Floats, second: Floats) -> Floats:
    """The smaller of two departures where they have one sign, and otherwise 0. So a steady change has none."""
    return np.maximum(np.minimum(first, second), np.minimum(np.maximum(first, second), 0))


def described(pieces: Iterable[Floats]) -> Iterator[Numbers]:
    """The records of all frames but the first and the last, from consecutive pieces of (n, channels, rows, cols)."""
    frames = None
    for piece in pieces:
        frames = piece if frames is None else np.concatenate([frames[-2:], piece])
        if len(frames) > 2:
            fields = _fields(frames)
            layout = [(name, values.dtype, values.shape[1:]) for name, values in fields.items()]
            yield np.rec.fromarrays(list(fields.values()), layout).view(np.ndarray)


@np.errstate(invalid="ignore", over="ignore")
def _fields(with_neighbours: Floats) -> dict[str, Numbers]:
    frames, steps = with_neighbours[1:-1], np.diff(with_neighbours, axis=0)
    down, across = (min(max(side // LEAST_PIXELS, 1), PLACES) for side in frames.shape[2:])
    observed: Numbers = np.ones((*frames.shape[:2], down, across))
    if (missing := np.isnan(steps)).any():
        steps[missing] = 0
        observed = resize(~np.isnan(frames), (down, across))
    corner = frames[..., :-1, :-1]
    slopes = np.abs(frames[..., 1:, :-1] - corner) + np.abs(frames[..., :-1, 1:] - corner)
    fields = {
        "level": resize(frames, (down, across)).astype(np.float64),
        "detail": resize(slopes, (down, across)).astype(np.float32),
        "observed": observed.astype(np.float16),
        "blank": np.array([np.count_nonzero((frame == 0) | (frame == frame.max())) / frame.size for frame in frames]),
        "changed": np.array([np.count_nonzero(step) for step in steps[:-1]]),  # pixels, since the frame before
    }
    for name, axes in PEAKS.items():
        lines = steps if len(axes) == 2 else steps.mean(axis=5 - axes[0], keepdims=True)
        narrow = _laplacian(lines, axes)
        fields[name], fields[f"{name}_at"] = _peaks(np.abs(spikes(narrow[:-1], -narrow[1:])), down, across)
    return fields


def _laplacian(values: Floats, axes: tuple[int, ...]) -> Floats:
    """How far each cell lies above those beside it along these axes."""
    above = np.zeros_like(values)
    for axis in axes:
        slopes, total = np.diff(values, axis=axis).swapaxes(0, axis), above.swapaxes(0, axis)
        total[1:] += slopes
        total[:-1] -= slopes
    return above


def _peaks(heights: Floats, down: int, across: int) -> tuple[Floats, Ints]:
    """The highest value in each of about so many blocks, and its flat index in a channel."""
    count, channels, rows, cols = heights.shape
    high, wide = -(-rows // down), -(-cols // across)
    padded = np.pad(heights, ((0, 0), (0, 0), (0, -rows % high), (0, -cols % wide)))
    blocks = padded.reshape(count, channels, -1, high, padded.shape[3] // wide, wide).swapaxes(3, 4)
    blocks = blocks.reshape(*blocks.shape[:4], -1)
    within = blocks.argmax(axis=4)
    top, left = np.indices(within.shape[2:])
    at = (top * high + within // wide) * cols + left * wide + within % wide
    return np.take_along_axis(blocks, within[..., None], 4)[..., 0].astype(np.float32), at.astype(np.int32)
