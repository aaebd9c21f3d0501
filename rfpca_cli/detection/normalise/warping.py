"""Resampling pictures into a frame that moves with the part.

Lengths are in units of the picture's longer side as it was taken, measured from its centre, so that a turn is a true
turn whatever the working size. A pose is (down, across, angle). It puts the frame's point t at
R(angle) t + (down, across) in the picture.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from rfpca_cli.arrays import Floats, Numbers
from rfpca_cli.options import Shape

Extent = tuple[float, float]


@dataclass(frozen=True)
class Frame:
    """A grid of `shape` cells that covers `extent`."""

    extent: Extent
    shape: Shape

    @property
    def axes(self) -> tuple[Floats, Floats]:
        """The cells' centres, down and across."""
        down, across = (
            (((np.arange(count) + 0.5) / count - 0.5) * length).astype(np.float32)
            for length, count in zip(self.extent, self.shape, strict=True)
        )
        return down, across

    @property
    def spacing(self) -> Floats:
        return np.divide(self.extent, self.shape)

    def placed(self, poses: Floats) -> tuple[Floats, Floats]:
        """Where each cell lies in the picture, down and across, as two arrays of (n, rows, cols)."""
        down, across = self.axes
        at_down, at_across, angle = poses.astype(np.float32).T[:, :, None, None]
        cos, sin = np.cos(angle), np.sin(angle)
        return (cos * down[:, None] + at_down) - sin * across, (sin * down[:, None] + at_across) + cos * across

    def holds(self, down: Floats, across: Floats) -> Numbers:
        return (np.abs(down) <= self.extent[0] / 2) & (np.abs(across) <= self.extent[1] / 2)


def inverted(poses: Floats) -> Floats:
    """The poses that lead from the picture back to the frame."""
    down, across, angle = poses.T
    cos, sin = np.cos(angle), np.sin(angle)
    return np.stack([-cos * down - sin * across, sin * down - cos * across, -angle], axis=1)


def composed(poses: Floats, first: Floats) -> Floats:
    """The poses that apply `first`, and then `poses`."""
    cos, sin = np.cos(poses[:, 2]), np.sin(poses[:, 2])
    down, across, angle = first.T
    both: Floats = poses + np.stack([cos * down - sin * across, sin * down + cos * across, angle + 0 * cos], axis=1)
    return both


def spectra(pictures: Floats, waves: Shape) -> Floats:
    """The first `waves` cosine coefficients along each of the last two axes. Leaving the rest out smooths a picture."""
    rows, cols = pictures.shape[-2:]
    return _analysis(rows, min(waves[0], rows)) @ pictures @ _analysis(cols, min(waves[1], cols)).T


def blurred(spectrum: Floats) -> Floats:
    """The spectrum tapered toward its last waves, so that sharp edges do not ring."""
    down, across = (np.cos(np.pi / 2 * np.arange(count, dtype=np.float32) / count) for count in spectrum.shape[-2:])
    tapered: Floats = spectrum * np.square(down[:, None] * across)
    return tapered


def shifted(spectrum: Floats, extent: Extent, poses: Floats, frame: Frame) -> Floats:
    """(n, ..., rows, cols): pictures of `extent` in the frame, with no turn. Beyond its edge a picture is mirrored.

    Summing the cosines keeps the noise at its level for any fraction of a pixel. Local interpolation would smooth some
    pictures more than others, and they would be flagged for it.
    """
    down, across = (
        _synthesis(extent[axis], frame.extent[axis], frame.shape[axis], spectrum.shape[axis - 2], poses[:, axis])
        for axis in range(2)
    )
    each = (slice(None), *[None] * (spectrum.ndim - 3))
    return down[each] @ spectrum @ across.mT[each]


def sampled(pictures: Floats, extent: Extent, poses: Floats, frame: Frame) -> Floats:
    """(n, channels, rows, cols): pictures in the frame, by bilinear interpolation. The edge cells repeat outward."""
    count, channels, rows, cols = pictures.shape
    result = np.empty((count, channels, *frame.shape), np.float32)
    for at in range(count):
        down, across = frame.placed(poses[at : at + 1])
        row, below = _split(down[0], extent[0], rows)
        col, beside = _split(across[0], extent[1], cols)
        corner = row * cols + col
        for channel, flat in enumerate(pictures[at].reshape(channels, -1)):
            right, lower = min(cols - 1, 1), min(rows - 1, 1) * cols
            top, top_right, bottom, bottom_right = (
                flat[step:].take(corner) for step in (0, right, lower, lower + right)
            )
            top += beside * (top_right - top)
            bottom += beside * (bottom_right - bottom)
            result[at, channel] = top + below * (bottom - top)
    return result


def _split(position: Floats, length: float, count: int) -> tuple[Numbers, Floats]:
    """The cell before each position, and the fraction of the way to the next."""
    cells = np.clip(position * np.float32(count / length) + np.float32(count / 2 - 0.5), 0, count - 1)
    before = np.minimum(np.floor(cells), max(count - 2, 0))
    return before.astype(np.intp), cells - before


@lru_cache(maxsize=32)
def _analysis(length: int, waves: int) -> Floats:
    cosines: Floats = np.cos(np.pi * np.outer(np.arange(waves), np.arange(length) + 0.5) / length) * 2 / length
    cosines[0] /= 2
    return cosines.astype(np.float32)


@lru_cache(maxsize=32)
def _waves(length: float, frame_length: float, cells: int, waves: int) -> tuple[Floats, Floats]:
    positions = ((np.arange(cells) + 0.5) / cells - 0.5) * frame_length / length + 0.5
    phases = np.pi * np.outer(positions, np.arange(waves))
    return np.cos(phases).astype(np.float32), np.sin(phases).astype(np.float32)


def _synthesis(length: float, frame_length: float, cells: int, waves: int, shifts: Floats) -> Floats:
    """(n, cells, waves): each wave's value at the frame's cells."""
    cos, sin = _waves(length, frame_length, cells, waves)
    phases = np.pi / length * shifts[:, None, None] * np.arange(waves)
    values: Floats = cos * np.cos(phases).astype(np.float32)
    values -= sin * np.sin(phases).astype(np.float32)
    return values
