"""Moving a picture into the part's own frame, and a heat map back out of it."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.detection.normalise.warping import Extent, Frame, blurred, composed, inverted, sampled, shifted, spectra
from rfpca_cli.options import Shape

# MERGED screening.normalise.pose
# Finding where the part lies in each picture: a coarse search by correlation, then Gauss-Newton steps.

WAVES = 48  # cosines along each side that the pose is found from
ANGLES = 60
STEPS = 4
REACH = 0.25  # of each side: the furthest shift that is looked for


def thumbnail_shape(extent: Extent, size: Shape) -> Shape:
    """With square cells, where the working size allows."""
    rows, cols = (min(max(round(WAVES * length), WAVES // 4), most) for length, most in zip(extent, size, strict=True))
    return rows, cols


@dataclass(frozen=True, eq=False)
class Template:
    """The usual picture, smoothed and in the part's own frame, which covers the same `extent` as a picture does."""

    picture: Floats
    extent: Extent
    turns: bool

    @cached_property
    def frame(self) -> Frame:
        return Frame(self.extent, (self.picture.shape[0], self.picture.shape[1]))

    def find(self, spectrum: Floats, start: Floats | None = None) -> Floats:
        """(n, 3): each picture's pose, from its spectrum (n, waves, waves) and, if one is known, a pose near it."""
        view = Thumbnails(spectrum, self.frame, self.turns)
        poses = self._search(view(np.zeros((len(spectrum), 3)))) if start is None else start
        for _ in range(STEPS):
            fit = (view(poses).reshape(len(poses), 1, -1) @ self._solver)[:, 0].astype(np.float64)
            # The slopes' coefficients are the move times the picture's gain. A blank picture has no gain to divide by.
            move = fit[:, :3] / np.maximum(fit[:, 3:4], 0.2 * np.abs(fit[:, 3:5]).sum(axis=1, keepdims=True) + 1e-30)
            poses = composed(poses, inverted(np.clip(move, -self._longest_move, self._longest_move)))
        return poses

    def correlations(self, thumbnails: Floats) -> Floats:
        """Each one's correlation with the template."""
        own, *others = self._contrast(np.concatenate([self.picture[None], thumbnails])).astype(np.float64)
        return np.array(
            [(own * other).sum() / (np.linalg.norm(own) * np.linalg.norm(other) + 1e-30) for other in others]
        )

    @cached_property
    def _longest_move(self) -> Floats:
        """The linear model holds for about one cell."""
        return np.array([*self.frame.spacing, 2 * np.pi / ANGLES])

    @cached_property
    def window(self) -> Floats:
        """Fades out at the edges, where a moved picture shows other things than the template does."""
        down, across = (
            np.clip((0.47 - np.abs(axis) / length) / 0.06, 0, 1)
            for axis, length in zip(self.frame.axes, self.extent, strict=True)
        )
        window: Floats = np.outer(down, across).astype(np.float32)
        return window

    @cached_property
    def _solver(self) -> Floats:
        """(cells, 5): from a thumbnail to its least-squares move, gain and offset against the template."""
        picture = self.picture.astype(np.float64)
        down, across = self.frame.axes
        by_down, by_across = np.gradient(picture, *self.frame.spacing)
        by_angle = (by_across * down[:, None] - by_down * across) * self.turns
        level = np.full_like(picture, np.abs(picture).mean())
        terms = np.stack([by_down, by_across, by_angle, picture, level]).reshape(5, -1)
        weighted = terms * self.window.ravel()
        normal = weighted @ terms.T
        # The ridge holds a direction still if the template says nothing about it, as along stripes.
        normal[[0, 1, 2], [0, 1, 2]] += 1e-3 * (normal[0, 0] + normal[1, 1]) * np.array([1, 1, 0.01])
        return (np.linalg.pinv(normal, 1e-12) @ weighted).T.astype(np.float32)

    @cached_property
    def _angles(self) -> Floats:
        return 2 * np.pi * np.fft.fftfreq(ANGLES) if self.turns else np.zeros(1)

    @cached_property
    def _turned_spectra(self) -> np.ndarray:
        poses = np.column_stack([np.zeros((len(self._angles), 2)), -self._angles])
        turned = sampled(
            np.broadcast_to(self.picture, (len(poses), 1, *self.frame.shape)), self.extent, poses, self.frame
        )
        turned = self._contrast(turned[:, 0])
        return np.fft.rfft2(turned / (np.linalg.norm(turned, axis=(1, 2), keepdims=True) + 1e-30)).conj()

    def _contrast(self, thumbnails: Floats) -> Floats:
        window = self.window
        level = (thumbnails * window).sum(axis=(1, 2), keepdims=True) / window.sum()
        contrast: Floats = (thumbnails - level) * window
        return contrast

    def _search(self, thumbnails: Floats) -> Floats:
        shape = self.frame.shape
        down, across = (np.fft.fftfreq(count) for count in shape)
        # Among matches that are about as good, as in a repeating pattern, the smallest move wins.
        preference = (1 - 0.1 * (down[:, None] ** 2 + across**2) / REACH**2) * (1 - 0.01 * np.abs(self._angles))[
            :, None, None
        ]
        preference = (preference * (np.maximum(np.abs(down[:, None]), np.abs(across)) <= REACH)).astype(np.float32)
        best = [
            (np.fft.irfft2(spectrum * self._turned_spectra, shape) * preference).argmax()
            for spectrum in np.fft.rfft2(self._contrast(thumbnails))
        ]
        angle, row, col = np.unravel_index(best, preference.shape)
        return np.stack([down[row] * self.extent[0], across[col] * self.extent[1], self._angles[angle]], axis=1)


class Thumbnails:
    """Calling it with poses gives smoothed copies of some pictures, (n, rows, cols), in the frame."""

    def __init__(self, spectrum: Floats, frame: Frame, turns: bool) -> None:
        self._spectrum, self._frame, self._fine = blurred(spectrum), frame, None
        if turns:
            fine = Frame(frame.extent, (2 * frame.shape[0], 2 * frame.shape[1]))
            self._fine = shifted(self._spectrum, frame.extent, np.zeros((1, 3)), fine)[:, None]

    def __call__(self, poses: Floats) -> Floats:
        if self._fine is None:
            return shifted(self._spectrum, self._frame.extent, poses, self._frame)
        return sampled(self._fine, self._frame.extent, poses, self._frame)[:, 0]


# MERGED screening.normalise.alignment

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
