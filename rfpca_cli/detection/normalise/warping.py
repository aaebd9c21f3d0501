"""Resampling pictures into a frame that moves with the part.

Lengths are in units of the picture's longer side as it was taken, measured from its centre, so that a turn is a true
turn whatever the working size. A pose is (down, across, angle). It puts the frame's point t at
R(angle) t + (down, across) in the picture.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from rfpca_cli.arrays import Floats, Ints
from rfpca_cli.options import Shape

Extent = tuple[float, float]
NO_POSE = np.zeros((1, 3))


@dataclass(frozen=True)
class Frame:
    """A grid of `shape` cells that covers `extent`."""

    extent: Extent
    shape: Shape

    @property
    def axes(self) -> tuple[Floats, Floats]:
        """The cells' centres, down and across."""
        down, across = map(_centres, self.extent, self.shape)
        return down.astype(np.float32), across.astype(np.float32)

    @property
    def spacing(self) -> Floats:
        return np.divide(self.extent, self.shape)

    def placed(self, poses: Floats) -> tuple[Floats, Floats]:
        """Where each cell lies in the picture, down and across, as two arrays of (n, rows, cols)."""
        down, across = self.axes
        at_down, at_across, angle = poses.astype(np.float32).T[:, :, None, None]
        cos, sin = np.cos(angle), np.sin(angle)
        return (cos * down[:, None] + at_down) - sin * across, (sin * down[:, None] + at_across) + cos * across


def inverted(poses: Floats) -> Floats:
    """The poses that lead from the picture back to the frame."""
    down, across, angle = poses.T
    cos, sin = np.cos(angle), np.sin(angle)
    return np.stack([-cos * down - sin * across, sin * down - cos * across, -angle], axis=1)


def composed(poses: Floats, first: Floats) -> Floats:
    """The poses that apply `first`, which may be one for all, and then `poses`."""
    cos, sin = np.cos(poses[:, 2]), np.sin(poses[:, 2])
    down, across, angle = np.broadcast_to(first, poses.shape).T
    return poses + np.stack([cos * down - sin * across, sin * down + cos * across, angle], axis=1)


def cosine_coefficients(pictures: Floats, waves: Shape) -> Floats:
    """The first `waves` coefficients of the cosine transform along each side. Leaving out the rest smooths."""
    rows, cols = pictures.shape[-2:]
    return _analysis(rows, min(waves[0], rows)) @ pictures @ _analysis(cols, min(waves[1], cols)).T


def shifted(coefficients: Floats, extent: Extent, poses: Floats, frame: Frame) -> Floats:
    """Pictures of `extent` in the frame, (n, rows, cols), with no turn. Beyond its edge a picture is mirrored.

    Summing the cosines keeps the noise at its level for any fraction of a pixel. Local interpolation would smooth some
    pictures more than others, and they would be flagged for it.
    """
    down, across = (
        _synthesis(extent[axis], frame.extent[axis], frame.shape[axis], coefficients.shape[axis + 1], poses[:, axis])
        for axis in range(2)
    )
    return down @ coefficients @ across.mT


def doubled(coefficients: Floats, frame: Frame) -> Floats:
    """Pictures at twice the frame's resolution, as `sampled` takes them. It then keeps nearly all the finest detail."""
    rows, cols = frame.shape
    return shifted(coefficients, frame.extent, NO_POSE, Frame(frame.extent, (2 * rows, 2 * cols)))[:, None]


def sampled(pictures: Floats, extent: Extent, poses: Floats, frame: Frame) -> Floats:
    """Pictures, (n, channels, rows, cols), in the frame by bilinear interpolation. The edge cells repeat outward.

    SciPy's `map_coordinates` takes twice as long, and importing it would add a third to the time to score one picture.
    """
    count, channels, rows, cols = pictures.shape
    right, lower = min(cols - 1, 1), min(rows - 1, 1) * cols  # the steps to the next cells of a flattened picture
    result = np.empty((count, channels, *frame.shape), np.float32)
    for at in range(count):
        down, across = frame.placed(poses[at : at + 1])
        row, below = _cell_and_fraction(down[0], extent[0], rows)
        col, beside = _cell_and_fraction(across[0], extent[1], cols)
        corner = row * cols + col
        for channel, flat in enumerate(pictures[at].reshape(channels, -1)):
            top, bottom = flat.take(corner), flat[lower:].take(corner)
            top += beside * (flat[right:].take(corner) - top)
            bottom += beside * (flat[lower + right :].take(corner) - bottom)
            result[at, channel] = top + below * (bottom - top)
    return result


def _centres(length: float, cells: int) -> Floats:
    return ((np.arange(cells) + 0.5) / cells - 0.5) * length


def _cell_and_fraction(position: Floats, length: float, count: int) -> tuple[Ints, Floats]:
    """The cell before each position, and the fraction of the way to the next."""
    cells = np.clip(position * np.float32(count / length) + np.float32(count / 2 - 0.5), 0, count - 1)
    before = np.minimum(np.floor(cells), max(count - 2, 0))
    return before.astype(np.intp), cells - before


@lru_cache(maxsize=32)
def _analysis(cells: int, waves: int) -> Floats:
    """The matrix of the cosine transform, (waves, cells)."""
    cosines = np.cos(np.pi * np.outer(np.arange(waves), np.arange(cells) + 0.5) / cells) * 2 / cells
    cosines[0] /= 2
    return cosines.astype(np.float32)


def _synthesis(length: float, frame_length: float, cells: int, waves: int, shifts: Floats) -> Floats:
    """Each wave's value at the cells of the shifted frames, (n, cells, waves)."""
    cos, sin = _unshifted_waves(length, frame_length, cells, waves)
    phases = np.pi / length * shifts[:, None, None] * np.arange(waves)
    values = cos * np.cos(phases).astype(np.float32)
    values -= sin * np.sin(phases).astype(np.float32)
    return values


@lru_cache(maxsize=32)
def _unshifted_waves(length: float, frame_length: float, cells: int, waves: int) -> tuple[Floats, Floats]:
    positions = _centres(frame_length, cells) / length + 0.5
    phases = np.pi * np.outer(positions, np.arange(waves))
    return np.cos(phases).astype(np.float32), np.sin(phases).astype(np.float32)
