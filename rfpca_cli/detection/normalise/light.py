"""Measuring how much brighter or darker a picture is than usual, and dividing that out."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rfpca_cli.arrays import Floats, Ints
from rfpca_cli.detection.features.pooling import median_of, pooled, pooled_to

GRID = 16
# An area helps to measure the light if it is at least this bright, as a share of the brightest, and is not clipped.
# Checked by `quality robustness`.
LIT_SHARE = 0.1
# Where a shape on a black ground changes its size, the gain measures the shape and not the light. So nothing is divided
# out if that makes the pictures differ MAX_HARM times as much, or if a typical picture's areas disagree on the gain by
# more than MAX_UNEVENNESS of it. Checked by Fashion-MNIST and the silhouettes in `false_alarms`.
MAX_HARM, MAX_UNEVENNESS = 1.25, 0.45
PLATEAU_SHARE = 0.002  # if this share of the values equal the highest one, that is taken as the level of clipping


@dataclass(frozen=True, eq=False)
class Light:
    """Pictures here are (n, channels, rows, cols), in a unit in which `black` means no light."""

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
    def of(
        cls, examples: Floats, in_line: Floats, black: float, white: float | None, tolerance: float
    ) -> "Light | None":
        """None if the pictures have no brightness that could be divided out. `in_line` is what `measure` is given."""
        usual = median_of(examples)
        levels = pooled(median_of(in_line), GRID).astype(np.float64) - black
        if not tolerance or levels.max() <= 0 or levels.min() < -LIT_SHARE * levels.max():
            return None
        if white is None and np.mean(examples == examples.max()) > PLATEAU_SHARE:
            white = float(examples.max())
        used = levels > LIT_SHARE * levels.max()
        if white is not None:
            clipped = usual.max(axis=0) >= white - cls.clipped_within * (white - black)
            unclipped = used & (pooled_to(clipped.astype(np.float32), used.shape) < 0.5)
            used = unclipped if unclipped.sum() > used.sum() / 8 else used
        light = cls(tolerance, black, white, usual, np.where(used, levels, 0))
        gains, unevenness = light.measure(in_line)
        harmless = _spread(light.divided(examples, gains)) <= MAX_HARM * _spread(examples)
        return light if harmless and np.median(unevenness) <= MAX_UNEVENNESS else None

    def measure(self, grey: Floats) -> tuple[Floats, Floats]:
        """From grey pictures of any size: each one's gain, and its unevenness as `Normalised` defines that."""
        used = self.levels > 0
        levels = pooled(grey, max(used.shape))[:, used].astype(np.float64) - self.black
        ratios = np.sort(np.ascontiguousarray(levels / self.levels[used]), axis=1)
        count = ratios.shape[1]
        skipped = int(count * (1 - self.middle_share) / 2)
        gains = ratios[:, skipped : count - skipped].mean(axis=1)
        return gains, (ratios[:, -1 - count // 4] - ratios[:, count // 4]) / np.maximum(gains, 1e-3)

    def divided(self, pictures: Floats, gains: Floats) -> Floats:
        gains = np.clip(gains, 1 / self.most_gain, self.most_gain)[:, None, None, None]
        divided: Floats = pictures * (1 / gains).astype(np.float32)
        if self.black:
            divided += (self.black * (1 - 1 / gains)).astype(np.float32)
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
        """A clipped value only says "at least this bright". Where that agrees with the usual value, it becomes that."""
        usual, scale = self.usual.ravel()[self._bright], white - self.black
        step, error = self.clipped_within * scale, self.gain_error * scale
        clipped_here = np.clip((taken - (white - 2 * step)) / step, 0, 1) * (usual > divided)
        usually_clipped = np.clip((divided - (white - 2 * error)) / error, 0, 1) * (usual >= white - step)
        pull = np.maximum(clipped_here, usually_clipped) * (taken <= white + step)
        unclipped: Floats = divided + pull * (usual - divided)
        return unclipped


def _spread(pictures: Floats) -> float:
    return float(np.median(np.square(pictures - pictures.mean(axis=0)).mean(axis=(1, 2, 3))))
