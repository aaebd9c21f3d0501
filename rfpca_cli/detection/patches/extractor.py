"""From a picture to the pretrained network's features of its patches."""

import math
from dataclasses import dataclass

import numpy as np

from rfpca_cli.arrays import Floats, Numbers
from rfpca_cli.detection.features.pooling import pooled_to
from rfpca_cli.detection.normalise.normaliser import Normaliser, composite
from rfpca_cli.detection.normalise.warping import NO_POSE, Frame, sampled
from rfpca_cli.detection.results import InputSpec
from rfpca_cli.matrix_t.items import Block
from rfpca_cli.matrix_t.whitening import Whitened, Whitener
from rfpca_cli.network.transformer import PATCH, Transformer
from rfpca_cli.options import Shape

PATCH_COUNTS = (64, 576)  # the fewest and the most; the network's time grows with their number
PIXELS_IN_PATCH = 6  # a side; a small picture is enlarged no further, since more patches would show nothing more
# Levels are shown as they were taken if the pictures span this share of the full scale. Otherwise, as with 12 bits in
# a 16-bit file, the range between two quantiles is stretched over the scale, less a margin at each end.
MIN_SPAN = 0.25
QUANTILES = (0.001, 0.999)
MARGIN = 0.1
IMAGENET_MEAN = np.array([0.485, 0.456, 0.406], np.float32)[:, None, None]
IMAGENET_SPREAD = np.array([0.229, 0.224, 0.225], np.float32)[:, None, None]


@dataclass(frozen=True)
class PatchFeatures:
    """The features of one picture's patches."""

    layers: list[Floats]  # each (patches, width), of unit length, in float16
    trust: Floats  # on the grid of patches


@dataclass(frozen=True)
class Framing:
    """Makes the picture that the network is shown: at its own size, under the usual light, and cropped to the part."""

    grid: Shape  # of patches
    read_size: Shape  # at which the whole picture is read for the network
    black: float
    white: float
    # A crop is sampled this many times finer and then averaged, so that it is equally sharp at every angle.
    oversampling: int
    # A patch counts by its observed share to this power, since what was filled in looks unlike any real surface.
    trust_power: float = 4.0

    @classmethod
    def choose(cls, examples: Block, given: InputSpec, normaliser: Normaliser) -> "Framing":
        shown = whole = np.array(given.input_shape, float)  # in pixels
        oversampling = 1
        if normaliser.alignment is not None and normaliser.alignment.cropped:
            shown = np.multiply(normaliser.alignment.frame.extent, whole.max())
            oversampling = 2
        patches = float(np.clip(shown.prod() / PIXELS_IN_PATCH**2, *PATCH_COUNTS))
        rows = round(math.sqrt(patches * shown[0] / shown[1]))
        rows = min(max(rows, 1), round(patches))
        grid = rows, max(round(patches / rows), 1)
        needed = np.rint(np.multiply(grid, PATCH * oversampling) * whole / shown)
        read_rows, read_cols = np.minimum(needed, whole).astype(int).tolist()
        black, white = _black_and_white(examples, given.white)
        return cls(grid, (read_rows, read_cols), black, white, oversampling)

    def __call__(
        self, normaliser: Normaliser, item: Block, whitened: Whitened | None, enlarged: Numbers
    ) -> tuple[Floats, Floats]:
        """One item as the network takes it, and how far each patch can be trusted, from 1 to 0.

        `enlarged` is the item at `read_size`. `whitened` is needed only if the item has gaps.
        """
        converter, light, alignment = normaliser.tones, normaliser.light, normaliser.alignment
        normalised = normaliser(item, whitened)
        picture = _planes(enlarged, converter.channels).astype(np.float64)
        holes = _planes(np.isnan(item.values[0]), converter.channels).max(axis=0)
        if holes.any() or not np.isfinite(picture).all():
            filled = converter.restored(_resampled(converter(item, whitened)[0], self.read_size))
            missing = (_resampled(holes[None], self.read_size) > 0) | ~np.isfinite(picture)
            picture = np.where(missing, filled, picture)
        if light is not None and normalised.gains is not None:
            picture /= light.limited(normalised.gains[0])
        levels = np.clip((picture - self.black) / (self.white - self.black), -1, 2).astype(np.float32)

        rows, cols = self.grid[0] * PATCH, self.grid[1] * PATCH
        if alignment is not None and alignment.cropped:
            assert normalised.poses is not None and normalised.holes is not None  # noqa: PT018
            fine = self.oversampling
            finer = alignment.roughly_moved(levels[None], normalised.poses, (rows * fine, cols * fine))[0]
            levels = np.mean([finer[:, down::fine, across::fine] for down, across in np.ndindex(fine, fine)], axis=0)
            holes = normalised.holes[0]
        missing_share = _resampled(pooled_to(holes.astype(np.float32), self.grid)[None], self.grid)[0]
        trust = np.clip(1 - missing_share, 0, 1) ** self.trust_power
        return (_resampled(composite(levels), (rows, cols)) - IMAGENET_MEAN) / IMAGENET_SPREAD, trust


@dataclass(frozen=True, eq=False)
class PatchExtractor:
    """Puts a picture through the network."""

    sha256: str  # of the weights
    framing: Framing
    layers: tuple[int, ...] = (5, 7)  # checked by `pretrained photos`

    def __call__(
        self, network: Transformer, normaliser: Normaliser, whitener: Whitener, item: Block, enlarged: Numbers
    ) -> PatchFeatures:
        item = item.as_compared()
        picture, trust = self.framing(normaliser, item, whitener(item) if item.gaps else None, enlarged)
        tokens = network(picture, self.layers)
        tokens /= np.sqrt(np.vecdot(tokens, tokens))[..., None]
        return PatchFeatures([layer.astype(np.float16) for layer in tokens.swapaxes(0, 1)], trust)


def _black_and_white(examples: Block, full_scale: int | None) -> tuple[float, float]:
    """The values that the network is to see as black and as white."""
    low, high = np.nanquantile(examples.values.astype(np.float64), QUANTILES).tolist()
    if full_scale is not None and high - low >= MIN_SPAN * full_scale:
        return 0.0, float(full_scale)
    whole_range = float(np.nanmax(examples.values)) - float(np.nanmin(examples.values))
    span = (high - low) or whole_range or 1.0
    return low - MARGIN * span, low + (1 + MARGIN) * span


def _planes(matrix: Numbers, channels: int) -> Numbers:
    """Rearrange channels that lie side by side as (channels, rows, cols)."""
    return matrix.reshape(len(matrix), channels, -1).swapaxes(0, 1)


def _resampled(planes: Numbers, shape: Shape) -> Floats:
    pictures = planes.astype(np.float32, copy=False)
    return pictures if planes.shape[1:] == shape else sampled(pictures[None], (1, 1), NO_POSE, Frame((1, 1), shape))[0]
