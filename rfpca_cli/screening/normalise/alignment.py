"""Moving a picture into the part's own frame, and a heat map back out of it."""

import math
from dataclasses import dataclass

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.screening.normalise.pose import Template
from rfpca_cli.screening.normalise.warping import Frame, composed, inverted, sampled, shifted, spectra

NO_POSE = np.zeros((1, 3))


@dataclass(frozen=True, eq=False)
class Alignment:
    template: Template
    taken: Frame  # the pictures as they were taken, at the working size
    frame: Frame  # what is compared: the whole picture, or a box around the part
    origin: Floats  # the pose of `frame` on the template
    usual: Floats | None = None  # the median picture in `frame`; it stands in for what lies beyond a picture's edge

    @property
    def cropped(self) -> bool:
        return self.frame.extent != self.taken.extent

    def poses(self, grey: Floats) -> Floats:
        """(n, 3): where the frame lies in each picture."""
        return composed(self.template.find(spectra(grey, self.template.frame.shape)), self.origin[None])

    def unshifted(self, grey: Floats, poses: Floats) -> Floats:
        """Coarse copies of the whole pictures with the camera's shift undone. Parts that turn are left as they lie."""
        frame = self.template.frame
        shifts = NO_POSE if self.template.turns else composed(poses, inverted(self.origin[None]))
        return shifted(spectra(grey, frame.shape), frame.extent, shifts, frame)

    def moved(self, grey: Floats, poses: Floats) -> tuple[Floats, Floats]:
        """The pictures in the frame, and the share of each cell that lies beyond its picture's edge."""
        if not self.template.turns and not self.cropped:
            grey = grey.copy()
            for picture, (down, across) in zip(grey, poses[:, :2] / self.taken.spacing, strict=True):
                _blank_out(picture, down)
                _blank_out(picture.T, across)
        spectrum, extent = spectra(grey, self.taken.shape), self.taken.extent
        if self.template.turns:
            # Interpolating at twice the resolution keeps nearly all of the finest detail, at any angle.
            fine = Frame(extent, (2 * self.taken.shape[0], 2 * self.taken.shape[1]))
            moved = sampled(shifted(spectrum, extent, NO_POSE, fine)[:, None], extent, poses, self.frame)[:, 0]
            down, across = self.frame.placed(poses)
        else:
            moved = shifted(spectrum, extent, poses, self.frame)
            down, across = (axis + poses[:, at, None].astype(np.float32) for at, axis in enumerate(self.frame.axes))
            down, across = down[:, :, None], across[:, None]
        beyond_rows, beyond_cols = self._beyond(down, 0), self._beyond(across, 1)
        beyond = np.maximum(beyond_rows, beyond_cols)
        if self.usual is not None and beyond.any():
            moved -= self.usual
            if self.template.turns:
                moved *= 1 - beyond
            else:
                for residual, rows, cols in zip(moved, beyond_rows, beyond_cols, strict=True):
                    _mirror(residual, rows[:, 0])
                    _mirror(residual.T, cols[0])
            moved += self.usual
        return moved, beyond

    def refilled(self, grey: Floats, holes: Floats, poses: Floats) -> Floats:
        """With the usual picture in the holes. They were filled by the paper's model, which knows of no pose."""
        if self.usual is None:
            return grey
        back = inverted(poses)
        usual = sampled(
            np.broadcast_to(self.usual, (len(grey), 1, *self.frame.shape)), self.frame.extent, back, self.taken
        )
        return np.where((holes > 0) & self.frame.holds(*self.taken.placed(back)), usual[:, 0], grey)

    def _beyond(self, positions: Floats, axis: int) -> Floats:
        """From 0 at the centre of the picture's last cell, to 1 at a cell's width further out."""
        cells = np.abs(positions) / np.float32(self.taken.spacing[axis]) - np.float32((self.taken.shape[axis] - 1) / 2)
        beyond: Floats = np.clip(cells, 0, 1)
        return beyond

    def roughly_moved(self, planes: Floats, poses: Floats, shape: tuple[int, int]) -> Floats:
        """(n, planes, rows, cols) of any resolution, in the frame at that `shape`."""
        return sampled(planes, self.taken.extent, poses, Frame(self.frame.extent, shape))

    def as_taken(self, cells: Floats, pose: Floats) -> Floats:
        """A map over the frame, as a map over the picture. It is 0 outside the frame."""
        back = inverted(pose[None])
        taken = sampled(cells.astype(np.float32)[None, None], self.frame.extent, back, self.taken)[0, 0]
        inside: Floats = taken * self.frame.holds(*self.taken.placed(back))[0]
        return inside


def _blank_out(picture: Floats, shift: float) -> None:
    """Replace the rows that a shift moves out of the frame by those next to them, since an edge there would ring."""
    rows = picture if shift > 0 else picture[::-1]
    for at in reversed(range(min(math.ceil(abs(shift)), len(rows) - 1))):
        # A row is kept while under a quarter of it is outside, and gone from a half, so that no score jumps.
        rows[at] += np.float32(min(max(4 * (abs(shift) - at) - 1, 0), 1)) * (rows[at + 1] - rows[at])


def _mirror(residual: Floats, beyond: Floats) -> None:
    """Replace the rows beyond the edge by those next to them, so that the residual has no step and keeps its noise."""
    inside, outside = np.flatnonzero(beyond == 0), np.flatnonzero(beyond)
    if len(inside) and len(outside):
        first, last = inside[0], inside[-1]
        source = np.clip(np.where(outside < first, 2 * first - 1, 2 * last + 1) - outside, first, last)
        residual[outside] += beyond[outside, None] * (residual[source] - residual[outside])
