"""Finding where the part lies in a picture, moving the picture into the part's own frame, and a heat map back out."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rfpca_cli.arrays import Bools, Floats, Numbers
from rfpca_cli.detection.normalise.warping import (
    NO_POSE,
    Extent,
    Frame,
    composed,
    cosine_coefficients,
    doubled,
    inverted,
    sampled,
    shifted,
)
from rfpca_cli.options import Shape

ANGLES = 60  # that the coarse search tries
REACH = 0.25  # of each side: the furthest shift that it tries
SHIFT_PENALTY = 0.1  # the share of a correlation that is taken off at the furthest shift
TURN_PENALTY = 0.01  # and for each radian
GAUSS_NEWTON_STEPS = 4
LEAST_GAIN = 0.2  # of a picture's gain and offset together; a blank picture has no gain to divide by
RIDGE = 1e-3  # of the template's squared slopes
RIDGE_WEIGHTS = np.array([1, 1, 0.01])  # for down, across and the angle
WINDOW_END = 0.47  # of a side, from the centre
WINDOW_FADE = 0.06  # of a side


class Thumbnails:
    """Some pictures, smoothed. Calling it with their poses gives them in the frame, as (n, rows, cols)."""

    def __init__(self, coefficients: Floats, frame: Frame, *, turns: bool) -> None:
        # They fade out toward the last waves, so that sharp edges do not ring.
        down, across = (np.cos(np.pi / 2 * np.arange(n, dtype=np.float32) / n) for n in coefficients.shape[-2:])
        self._coefficients = coefficients * np.square(down[:, None] * across)
        self._frame = frame
        self._fine = doubled(self._coefficients, frame) if turns else None

    def __call__(self, poses: Floats) -> Floats:
        if self._fine is None:
            return shifted(self._coefficients, self._frame.extent, poses, self._frame)
        return sampled(self._fine, self._frame.extent, poses, self._frame)[:, 0]

    def unmoved(self) -> Floats:
        return self(np.zeros((len(self._coefficients), 3)))


@dataclass(frozen=True, eq=False)
class Template:
    """The usual picture, smoothed and in the part's own frame, which covers the same `extent` as a picture does."""

    picture: Floats
    extent: Extent
    turns: bool

    @cached_property
    def frame(self) -> Frame:
        return Frame(self.extent, (self.picture.shape[0], self.picture.shape[1]))

    def find(self, thumbnails: Thumbnails, start: Floats | None = None) -> Floats:
        """Each picture's pose, (n, 3), by Gauss-Newton steps from `start`, or from a coarse search by correlation."""
        poses = self._search(thumbnails.unmoved()) if start is None else start
        longest_move = np.array([*self.frame.spacing, 2 * np.pi / ANGLES])  # the linear model holds for about one cell
        for _ in range(GAUSS_NEWTON_STEPS):
            fit = (thumbnails(poses).reshape(len(poses), 1, -1) @ self._solver)[:, 0].astype(np.float64)
            move_times_gain, gain, offset = np.split(fit, [3, 4], axis=1)
            move = move_times_gain / np.maximum(gain, LEAST_GAIN * (np.abs(gain) + np.abs(offset)) + 1e-30)
            poses = composed(poses, inverted(np.clip(move, -longest_move, longest_move)))
        return poses

    def correlations(self, thumbnails: Floats) -> Floats:
        """Each thumbnail's correlation with the template."""
        own, *others = self._contrast(np.concatenate([self.picture[None], thumbnails])).astype(np.float64)
        length = np.linalg.norm(own)
        return np.array([(own * other).sum() / (length * np.linalg.norm(other) + 1e-30) for other in others])

    def _search(self, thumbnails: Floats) -> Floats:
        """The poses, in whole cells and steps of angle, at which the thumbnails correlate best with the template."""
        shape = self.frame.shape
        down, across = (np.fft.fftfreq(count) for count in shape)
        # Among matches that are about as good, as in a repeating pattern, the smallest move wins.
        by_shift = 1 - SHIFT_PENALTY * (down[:, None] ** 2 + across**2) / REACH**2
        by_angle = 1 - TURN_PENALTY * np.abs(self._angles)
        within_reach = np.maximum(np.abs(down[:, None]), np.abs(across)) <= REACH
        preference = (by_shift * by_angle[:, None, None] * within_reach).astype(np.float32)
        best = [
            (np.fft.irfft2(transform * self._turned_transforms, shape) * preference).argmax()
            for transform in np.fft.rfft2(self._contrast(thumbnails))
        ]
        angle, row, col = np.unravel_index(best, preference.shape)
        return np.stack([down[row] * self.extent[0], across[col] * self.extent[1], self._angles[angle]], axis=1)

    def _contrast(self, thumbnails: Floats) -> Floats:
        level = (thumbnails * self._window).sum(axis=(1, 2), keepdims=True) / self._window.sum()
        return (thumbnails - level) * self._window

    @cached_property
    def _window(self) -> Floats:
        """Weights that fade out at the edges, where a moved picture shows other things than the template does."""
        down, across = (
            np.clip((WINDOW_END - np.abs(axis) / length) / WINDOW_FADE, 0, 1)
            for axis, length in zip(self.frame.axes, self.extent, strict=True)
        )
        return np.outer(down, across).astype(np.float32)

    @cached_property
    def _solver(self) -> Floats:
        """The matrix, (cells, 5), from a thumbnail to its least-squares move, gain and offset against the template."""
        picture = self.picture.astype(np.float64)
        down, across = self.frame.axes
        by_down, by_across = np.gradient(picture, *self.frame.spacing)
        by_angle = by_across * down[:, None] - by_down * across if self.turns else np.zeros_like(picture)
        level = np.full_like(picture, np.abs(picture).mean())
        terms = np.stack([by_down, by_across, by_angle, picture, level]).reshape(5, -1)
        weighted = terms * self._window.ravel()
        normal = weighted @ terms.T
        # The ridge holds a direction still if the template says nothing about it, as along stripes.
        normal[np.diag_indices(3)] += RIDGE * (normal[0, 0] + normal[1, 1]) * RIDGE_WEIGHTS
        return (np.linalg.pinv(normal, 1e-12) @ weighted).T.astype(np.float32)

    @cached_property
    def _angles(self) -> Floats:
        return 2 * np.pi * np.fft.fftfreq(ANGLES) if self.turns else np.zeros(1)

    @cached_property
    def _turned_transforms(self) -> Numbers:
        """The conjugate Fourier transform of the template at each angle."""
        poses = np.column_stack([np.zeros((len(self._angles), 2)), -self._angles])
        repeated = np.broadcast_to(self.picture, (len(poses), 1, *self.frame.shape))
        turned = self._contrast(sampled(repeated, self.extent, poses, self.frame)[:, 0])
        return np.fft.rfft2(turned / (np.linalg.norm(turned, axis=(1, 2), keepdims=True) + 1e-30)).conj()


@dataclass(frozen=True, eq=False)
class Alignment:
    """Moves grey pictures, (n, rows, cols), into the frame in which they are compared."""

    template: Template
    taken: Frame  # the pictures as they were taken, at the working size
    frame: Frame  # what is compared: the whole picture, or a box around the part
    origin: Floats  # the pose of `frame` on the template
    usual: Floats | None = None  # the median picture in `frame`; it stands in for what lies beyond a picture's edge

    @property
    def cropped(self) -> bool:
        return self.frame.extent != self.taken.extent

    def poses(self, grey: Floats) -> Floats:
        """Where the frame lies in each picture, (n, 3)."""
        coarse = self.template.frame
        thumbnails = Thumbnails(cosine_coefficients(grey, coarse.shape), coarse, turns=self.template.turns)
        return composed(self.template.find(thumbnails), self.origin[None])

    def unshifted(self, grey: Floats, poses: Floats) -> Floats:
        """The whole pictures, coarse and with the camera's shift undone. Parts that turn are left as they lie."""
        coarse = self.template.frame
        shifts = NO_POSE if self.template.turns else composed(poses, inverted(self.origin[None]))
        return shifted(cosine_coefficients(grey, coarse.shape), coarse.extent, shifts, coarse)

    def moved(self, grey: Floats, poses: Floats) -> tuple[Floats, Floats]:
        """The pictures in the frame, and the share of each cell that lies beyond its picture's edge."""
        return self._turned(grey, poses) if self.template.turns else self._shifted(grey, poses)

    def roughly_moved(self, planes: Floats, poses: Floats, shape: Shape) -> Floats:
        """Planes of any resolution, (n, planes, rows, cols), in the frame at this `shape`."""
        return sampled(planes, self.taken.extent, poses, Frame(self.frame.extent, shape))

    def refilled(self, grey: Floats, holes: Floats, poses: Floats) -> Floats:
        """The pictures with the usual one in their holes. The paper's model, which filled those, knows of no pose."""
        if self.usual is None:
            return grey
        usual, in_frame = self._moved_back(self.usual, poses)
        return np.where((holes > 0) & in_frame, usual, grey)

    def as_taken(self, cells: Floats, pose: Floats) -> Floats:
        """A map over the frame, as a map over the picture. It is 0 outside the frame."""
        taken, in_frame = self._moved_back(cells.astype(np.float32), pose[None])
        return taken[0] * in_frame[0]

    def _moved_back(self, cells: Floats, poses: Floats) -> tuple[Floats, Bools]:
        """One map over the frame as it lies in each picture, and which of the picture's cells the frame covers."""
        back = inverted(poses)
        repeated = np.broadcast_to(cells, (len(poses), 1, *cells.shape))
        down, across = self.taken.placed(back)
        covered = (np.abs(down) <= self.frame.extent[0] / 2) & (np.abs(across) <= self.frame.extent[1] / 2)
        return sampled(repeated, self.frame.extent, back, self.taken)[:, 0], covered

    def _turned(self, grey: Floats, poses: Floats) -> tuple[Floats, Floats]:
        fine = doubled(cosine_coefficients(grey, self.taken.shape), self.taken)
        moved = sampled(fine, self.taken.extent, poses, self.frame)[:, 0]
        down, across = self.frame.placed(poses)
        beyond = np.maximum(self._beyond(down, axis=0), self._beyond(across, axis=1))
        if self.usual is not None and beyond.any():
            moved -= self.usual
            moved *= 1 - beyond
            moved += self.usual
        return moved, beyond

    def _shifted(self, grey: Floats, poses: Floats) -> tuple[Floats, Floats]:
        if not self.cropped:
            grey = grey.copy()
            for picture, (down, across) in zip(grey, poses[:, :2] / self.taken.spacing, strict=True):
                _blank_out(picture, down)
                _blank_out(picture.T, across)
        moved = shifted(cosine_coefficients(grey, self.taken.shape), self.taken.extent, poses, self.frame)
        beyond_rows, beyond_cols = (
            self._beyond(centres + poses[:, axis, None].astype(np.float32), axis)
            for axis, centres in enumerate(self.frame.axes)
        )
        beyond = np.maximum(beyond_rows[:, :, None], beyond_cols[:, None])
        if self.usual is not None and beyond.any():
            moved -= self.usual
            for residual, rows, cols in zip(moved, beyond_rows, beyond_cols, strict=True):
                _mirror(residual, rows)
                _mirror(residual.T, cols)
            moved += self.usual
        return moved, beyond

    def _beyond(self, positions: Floats, axis: int) -> Floats:
        """How far outside the picture positions lie: 0 at the centre of its last cell, and 1 a cell further out."""
        last_cell = np.float32((self.taken.shape[axis] - 1) / 2)
        return np.clip(np.abs(positions) / np.float32(self.taken.spacing[axis]) - last_cell, 0, 1)


def _blank_out(picture: Floats, shift: float) -> None:
    """Replace the rows that a shift moves out of the frame by those next to them, since an edge there would ring."""
    rows = picture if shift > 0 else picture[::-1]
    for at in reversed(range(min(math.ceil(abs(shift)), len(rows) - 1))):
        # A row is kept while under a quarter of it is outside, and gone from a half, so that no score jumps.
        gone = min(max(4 * (abs(shift) - at) - 1, 0), 1)
        rows[at] += np.float32(gone) * (rows[at + 1] - rows[at])


def _mirror(residual: Floats, beyond: Floats) -> None:
    """Replace the rows beyond the edge by those next to them, so that the residual has no step and keeps its noise."""
    inside, outside = np.flatnonzero(beyond == 0), np.flatnonzero(beyond)
    if len(inside) and len(outside):
        first, last = inside[0], inside[-1]
        mirrored = np.where(outside < first, 2 * first - 1, 2 * last + 1) - outside
        residual[outside] += beyond[outside, None] * (residual[np.clip(mirrored, first, last)] - residual[outside])
