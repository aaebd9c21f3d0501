"""Normalising a picture: making it grey, under the usual light, and with the part in its usual pose."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rfpca_cli.arrays import Bools, Floats, Ints
from rfpca_cli.detection.features.pooling import median_of, pooled, pooled_to
from rfpca_cli.detection.normalise.alignment import Alignment
from rfpca_cli.matrix_t.items import Block
from rfpca_cli.matrix_t.whitening import Whitened

GRID = 16  # areas along each side
# An area helps to measure the light if it is at least this bright, as a share of the brightest, and is not clipped.
# Checked by `quality robustness`.
LIT_SHARE = 0.1
MIN_UNCLIPPED = 1 / 8  # if a smaller share of the lit areas are not clipped, the clipped ones are used too
PLATEAU_SHARE = 0.002  # if this share of the values equal the highest one, that is taken as the level of clipping
# Where a shape on a black ground changes its size, the gain measures the shape and not the light. So nothing is divided
# out beyond either of these limits. Checked by Fashion-MNIST and the silhouettes in `false_alarms`.
MAX_HARM = 1.25  # dividing makes the pictures differ this many times as much
MAX_UNEVENNESS = 0.45  # a typical picture's areas disagree on the gain by this share of it

MAX_VALUE = 1e9  # in units; its square, summed over a picture, still fits in float32
COLOUR_WINDOW = 0.7  # the width of the Gaussian windows that colour is averaged over, in their spacings


@dataclass(frozen=True, eq=False)
class Light:
    """The usual light on pictures, which are (n, channels, rows, cols) here. The level `black` means no light."""

    tolerance: float  # as a share: 0.1 is 10%
    black: float
    white: float | None  # where the camera clips, if that is known
    usual: Floats  # (channels, rows, cols): the median picture
    levels: Floats  # its brightness over each area of a coarse grid, or 0 where an area is not used
    # The gain is the mean of this middle share of the areas' ratios, so that a fault that covers a third of the picture
    # does not move it. Checked by `quality places`.
    middle_share: float = 0.25
    most_gain: float = 16.0  # no picture is divided by more than this, or by less than its inverse
    # As shares of `white`: a value is clipped if it is within the first, and the gain may be wrong by the second.
    # Checked by the bottles in `quality robustness`.
    clipped_within: float = 0.01
    gain_error: float = 0.08

    @classmethod
    def of(cls, examples: Floats, grey: Floats, black: float, white: float | None, tolerance: float) -> "Light | None":
        """Fit to pictures, whose `grey` is as `measure` will get it. None if they have no brightness to divide out."""
        usual = median_of(examples)
        levels = pooled(median_of(grey), GRID).astype(np.float64) - black
        like_light = levels.max() > 0 and levels.min() >= -LIT_SHARE * levels.max()
        if not tolerance or not like_light:
            return None
        if white is None and np.mean(examples == examples.max()) > PLATEAU_SHARE:
            white = float(examples.max())
        used = levels > LIT_SHARE * levels.max()
        if white is not None:
            clipped = usual.max(axis=0) >= white - cls.clipped_within * (white - black)
            unclipped = used & (pooled_to(clipped.astype(np.float32), used.shape) < 0.5)
            if unclipped.sum() > MIN_UNCLIPPED * used.sum():
                used = unclipped
        light = cls(tolerance, black, white, usual, np.where(used, levels, 0))
        gains, unevenness = light.measure(grey)
        harmless = _variance(light.divided(examples, gains)) <= MAX_HARM * _variance(examples)
        return light if harmless and np.median(unevenness) <= MAX_UNEVENNESS else None

    def measure(self, grey: Floats) -> tuple[Floats, Floats]:
        """The gain of grey pictures of any size, and their unevenness as `Normalised` defines that."""
        used = self.levels > 0
        levels = pooled(grey, max(used.shape))[:, used].astype(np.float64) - self.black
        ratios = np.sort(np.ascontiguousarray(levels / self.levels[used]), axis=1)
        count = ratios.shape[1]
        skipped = int(count * (1 - self.middle_share) / 2)
        gains = ratios[:, skipped : count - skipped].mean(axis=1)
        interquartile_range = ratios[:, -1 - count // 4] - ratios[:, count // 4]
        return gains, interquartile_range / np.maximum(gains, 1e-3)

    def limited(self, gains: Floats) -> Floats:
        return np.clip(gains, 1 / self.most_gain, self.most_gain)

    def divided(self, pictures: Floats, gains: Floats) -> Floats:
        factors = 1 / self.limited(gains)[:, None, None, None]
        divided = pictures * factors.astype(np.float32)
        if self.black:
            divided += (self.black * (1 - factors)).astype(np.float32)
        if self.white is not None and len(self._bright):
            flat = divided.reshape(len(divided), -1)
            taken = pictures.reshape(len(divided), -1).take(self._bright, axis=1)
            flat[:, self._bright] = self._unclipped(taken, flat.take(self._bright, axis=1), self.white)
        return divided

    @cached_property
    def _bright(self) -> Ints:
        """The cells that light within the tolerance could clip."""
        return np.flatnonzero((self.usual - self.black) * (1 + 2 * self.tolerance) > (self.white or 0) - self.black)

    def _unclipped(self, taken: Floats, divided: Floats, white: float) -> Floats:
        """Put the usual value in place of a clipped one that agrees with it, which only says "at least this bright"."""
        usual = self.usual.ravel()[self._bright]
        step = self.clipped_within * (white - self.black)
        error = self.gain_error * (white - self.black)
        clipped_here = np.clip((taken - (white - 2 * step)) / step, 0, 1) * (usual > divided)
        usually_clipped = np.clip((divided - (white - 2 * error)) / error, 0, 1) * (usual >= white - step)
        pull = np.maximum(clipped_here, usually_clipped) * (taken <= white + step)
        return divided + pull * (usual - divided)


def _variance(pictures: Floats) -> float:
    """The median picture's variance about the mean picture."""
    return float(np.median(np.square(pictures - pictures.mean(axis=0)).mean(axis=(1, 2, 3))))


@dataclass(frozen=True)
class Normalised:
    """Some normalised pictures, and what was taken out of them. Every array has the items on its first axis."""

    grey: Floats  # (n, rows, cols)
    holes: Floats | None  # (n, rows, cols): the share of each cell that was filled in
    colour: Floats | None  # (n, channels − 1, rows, cols): the `opponents`, at a coarse resolution
    gains: Floats | None  # how bright each was, as a multiple of the usual
    unevenness: Floats | None  # the interquartile range of its areas' gains, as a share of its own
    poses: Floats | None  # (n, 3): where the frame lay in each picture
    uncropped: Floats | None  # (n, rows, cols): the whole picture under the usual light, if it was cropped

    def __getitem__(self, some: slice | Bools) -> "Normalised":
        return replace(self, **{name: array[some] for name, array in vars(self).items() if array is not None})

    @classmethod
    def joined(cls, parts: Sequence["Normalised"]) -> "Normalised":
        """Concatenate the parts. Only the holes can be None in some and not in others."""
        if any(part.holes is not None for part in parts):
            parts = [replace(part, holes=np.zeros_like(part.grey)) if part.holes is None else part for part in parts]
        by_field = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*(None if arrays[0] is None else np.concatenate(arrays) for arrays in by_field))  # type: ignore[arg-type]

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in vars(self).values() if array is not None)


@dataclass(frozen=True, eq=False)
class PictureConverter:
    """Turns prepared items into float32 pictures with no gaps, (n, channels, rows, cols)."""

    channels: int
    # Taken off first, where the values lie so far from 0 that float32 would round their changes away.
    base: float | Floats
    unit: float | Floats  # like `base`, one for all the channels of a colour picture, or else (channels, 1, 1)
    backdrop: Floats  # the model's mean, continued smoothly under the mask

    def __call__(self, block: Block, whitened: Whitened | None) -> Floats:
        """Convert a block. Its gaps are filled with the conditional means in `whitened`, which only they need."""
        values = block.values
        if whitened is not None and whitened.holes is not None:
            values = np.where(whitened.holes, whitened.residuals + self.backdrop, values)
        count, rows, _ = values.shape
        planes = values.reshape(count, rows, self.channels, -1).swapaxes(1, 2)
        pictures = np.empty(planes.shape, np.float32)
        with np.errstate(over="ignore"):
            if np.any(self.base) or not np.can_cast(values.dtype, np.float32):
                np.divide(np.subtract(planes, self.base, dtype=np.float64), self.unit, out=pictures, casting="unsafe")
            else:
                np.multiply(planes, np.float32(1 / self.unit), out=pictures)
        return np.clip(pictures, -MAX_VALUE, MAX_VALUE, out=pictures)

    @property
    def relative_units(self) -> Floats:
        """The unit of each column of a prepared item, as a share of the largest."""
        return np.repeat(self.unit / np.max(self.unit), self.backdrop.shape[1] // np.size(self.unit))

    def restored(self, pictures: Floats) -> Floats:
        """Converted values, back in the unit of the prepared items."""
        return pictures.astype(np.float64) * self.unit + self.base


@dataclass(frozen=True, eq=False)
class Normaliser:
    tones: PictureConverter
    light: Light | None
    alignment: Alignment | None
    colour_cells: int = 32  # along each side; colour is only compared over whole places, so it needs no more
    # Holes pull a pose off, so they are filled from the usual picture and the pose is found again, this many times.
    # Checked by the partly missing pictures in tests/detection/test_normalise.py.
    refills: int = 2

    @property
    def steps(self) -> list[str]:
        """The steps that it takes, by the names that `info --json` gives them."""
        alignment = self.alignment
        taken = {
            "light": self.light,
            "shift": alignment,
            "turn": alignment and alignment.template.turns,
            "crop": alignment and alignment.cropped,
        }
        return [name for name, is_taken in taken.items() if is_taken]

    def __call__(self, block: Block, whitened: Whitened | None) -> Normalised:
        """Normalise a block. `whitened` is the block under the paper's model, and is needed only if it has gaps."""
        holes = None if whitened is None else whitened.holes
        return self.of_pictures(self.tones(block, whitened), holes)

    def of_pictures(self, pictures: Floats, gaps: Bools | None) -> Normalised:
        count, channels, rows, cols = pictures.shape
        holes = gains = unevenness = poses = colour = None
        if gaps is not None:
            holes = np.asarray(gaps.reshape(count, rows, channels, cols).any(axis=2), np.float32)
        grey = unshifted = grey_of(pictures)
        if self.alignment is not None:
            poses = self.alignment.poses(grey)
            if self.light is not None:
                unshifted = self.alignment.unshifted(grey, poses)
        if self.light is not None:
            gains, unevenness = self.light.measure(unshifted)
            pictures = self.light.divided(pictures, gains)
            grey = grey_of(pictures)
        if channels > 1:
            contrasts = opponents(channels) @ pictures.reshape(count, channels, -1)
            colour = pooled(contrasts.reshape(count, -1, rows, cols), 2 * self.colour_cells, width=COLOUR_WINDOW)
        relit = Normalised(grey, holes, colour, gains, unevenness, poses, uncropped=None)
        return relit if self.alignment is None else self._aligned(relit, self.alignment)

    def _aligned(self, relit: Normalised, alignment: Alignment) -> Normalised:
        grey, holes, colour, poses = relit.grey, relit.holes, relit.colour, relit.poses
        assert poses is not None
        if holes is not None and holes.any():
            some = holes.any(axis=(1, 2))
            grey = grey.copy()
            for _ in range(self.refills):
                grey[some] = alignment.refilled(grey[some], holes[some], poses[some])
                poses[some] = alignment.poses(grey[some])
        moved, missing = alignment.moved(grey, poses)
        rows, cols = alignment.frame.shape
        if holes is not None:
            missing = np.maximum(missing, alignment.roughly_moved(holes[:, None], poses, (rows, cols))[:, 0])
        if colour is not None:
            coarse = min(self.colour_cells, rows), min(self.colour_cells, cols)
            colour = alignment.roughly_moved(colour, poses, coarse)
        return replace(relit, grey=moved, holes=missing, colour=colour, uncropped=grey if alignment.cropped else None)

    def usual_in_pose(self, pose: Floats) -> Floats:
        """The usual part in this pose on the mean picture, with a prepared item's shape and unit."""
        alignment, converter = self.alignment, self.tones
        assert alignment is not None and alignment.usual is not None  # noqa: PT018
        backdrop = np.array(np.split(converter.backdrop, converter.channels, axis=1))
        mean = np.mean((backdrop - converter.base) / converter.unit, axis=0)
        inside = alignment.as_taken(np.ones_like(alignment.usual), pose) > 0.5
        part = alignment.as_taken(alignment.usual, pose)
        # Outside a crop, the mean picture is a blur of the part at all angles. The crop's border level replaces it.
        border = np.median(alignment.usual[[0, -1]], keepdims=True)
        grey = np.where(inside, part, border if alignment.cropped else mean)
        return np.hstack(list(backdrop + (grey - mean) * converter.unit))


def opponents(channels: int) -> Floats:
    """Each channel less the mean of those before it. For colour: red less green, and blue less their mean."""
    matrix = np.eye(channels)[1:] - np.tri(channels - 1, channels) / np.arange(1, channels)[:, None]
    matrix[0] *= -1
    return matrix.astype(np.float32)


def composite(planes: Floats) -> Floats:
    """Show (channels, rows, cols) as grey or colour. Other channels each get a hue; two are magenta and green."""
    if len(planes) in (1, 3):
        return planes
    angles = 2 * np.pi * (np.arange(len(planes)) / len(planes) + np.array([[1], [3], [5]]) / 6)
    hues = np.maximum(np.cos(angles), 0)
    return np.tensordot(hues / hues.sum(axis=1, keepdims=True), planes, axes=1).astype(planes.dtype)


def grey_of(pictures: Floats) -> Floats:
    if pictures.shape[1] == 1:
        return pictures[:, 0]
    return pictures.mean(axis=1)
