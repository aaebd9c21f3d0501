"""Measuring how much brighter or darker a picture is than usual, and dividing that out."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rfpca_cli.arrays import Floats, Ints
from rfpca_cli.detection.features.pooling import median_of, pooled, pooled_to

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
