"""From a picture to the pretrained network's features of its patches."""

import math
from dataclasses import dataclass

import numpy as np

from rfpca_cli.arrays import Floats, Numbers
from rfpca_cli.detection.features.pooling import pooled_to
from rfpca_cli.detection.normalise.alignment import NO_POSE
from rfpca_cli.detection.normalise.normaliser import Normaliser
from rfpca_cli.detection.normalise.warping import Frame, sampled
from rfpca_cli.detection.results import InputSpec
from rfpca_cli.matrix_t.items import Block
from rfpca_cli.matrix_t.whitening import Whitened, Whitener
from rfpca_cli.network.transformer import PATCH, Transformer
from rfpca_cli.options import Shape

# MERGED screening.patches.framing
# The picture that the network is shown: at its own size, under the usual light, and cropped to the part.

# The network's time grows with the number of patches. A small picture is enlarged until a patch covers this many of its
# pixels a side, since more patches would show nothing more.
PATCH_COUNTS, PIXELS_IN_PATCH = range(64, 577), 6
# Levels are shown as they were taken if the pictures span this share of the full scale. Otherwise, as with 12 bits in
# a 16-bit file, the range between these quantiles is stretched over the middle of the scale.
MIN_SPAN, QUANTILES, MARGIN = 0.25, (0.001, 0.999), 0.1
IMAGENET_MEAN = np.array([0.485, 0.456, 0.406], np.float32)[:, None, None]
IMAGENET_SPREAD = np.array([0.229, 0.224, 0.225], np.float32)[:, None, None]


@dataclass(frozen=True)
class Framing:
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
        alignment, whole = normaliser.alignment, np.array(given.input_shape, float)
        cropped = alignment is not None and alignment.cropped
        shown = np.multiply(alignment.frame.extent, whole.max()) if alignment is not None and cropped else whole
        patches = min(max(shown.prod() / PIXELS_IN_PATCH**2, PATCH_COUNTS[0]), PATCH_COUNTS[-1])
        rows = min(max(round(math.sqrt(patches * shown[0] / shown[1])), 1), round(patches))
        grid, oversampling = (rows, max(round(patches / rows), 1)), 2 if cropped else 1
        needed = np.rint(np.multiply(grid, PATCH * oversampling) * whole / shown)
        read_rows, read_cols = np.minimum(needed, whole).astype(int).tolist()
        return cls(grid, (read_rows, read_cols), *_levels(examples, given.white), oversampling)

    def __call__(
        self, normaliser: Normaliser, item: Block, whitened: Whitened | None, enlarged: Numbers
    ) -> tuple[Floats, Floats]:
        """One item as the network takes it, and how far each patch can be trusted, from 1 to 0.

        `enlarged` is the item at `read_size`. `whitened` is needed only if the item has gaps.
        """
        tones, light, alignment = normaliser.tones, normaliser.light, normaliser.alignment
        normalised, picture = normaliser(item, whitened), _planes(enlarged, tones.channels).astype(np.float64)
        holes = _planes(np.isnan(item.values[0]), tones.channels).max(axis=0)
        if holes.any() or not np.isfinite(picture).all():
            filled = _resampled(tones(item, whitened)[0], self.read_size).astype(np.float64) * tones.unit + tones.base
            picture = np.where((_resampled(holes[None], self.read_size) > 0) | ~np.isfinite(picture), filled, picture)
        if light is not None and normalised.gains is not None:
            picture /= np.clip(normalised.gains[0], 1 / light.most_gain, light.most_gain)
        levels = np.clip((picture - self.black) / (self.white - self.black), -1, 2).astype(np.float32)

        rows, cols, fine = self.grid[0] * PATCH, self.grid[1] * PATCH, self.oversampling
        lacking = holes.astype(np.float32)
        if alignment is not None and alignment.cropped:
            assert normalised.poses is not None and normalised.holes is not None  # noqa: PT018
            finer = alignment.roughly_moved(levels[None], normalised.poses, (rows * fine, cols * fine))[0]
            levels = np.mean([finer[:, down::fine, across::fine] for down, across in np.ndindex(fine, fine)], axis=0)
            lacking = normalised.holes[0]
        trust = np.clip(1 - _resampled(pooled_to(lacking, self.grid)[None], self.grid)[0], 0, 1) ** self.trust_power
        return (_resampled(levels, (rows, cols)) - IMAGENET_MEAN) / IMAGENET_SPREAD, trust


def _levels(examples: Block, full_scale: int | None) -> tuple[float, float]:
    """The values that the network is to see as black and as white."""
    low, high = np.nanquantile(examples.values.astype(np.float64), QUANTILES).tolist()
    if full_scale is not None and high - low >= MIN_SPAN * full_scale:
        return 0.0, float(full_scale)
    span = high - low or float(np.nanmax(examples.values)) - float(np.nanmin(examples.values)) or 1.0
    return low - MARGIN * span, low + (1 + MARGIN) * span


def _planes(matrix: Numbers, channels: int) -> Numbers:
    """From channels that lie side by side to (channels, rows, cols)."""
    return matrix.reshape(len(matrix), channels, -1).swapaxes(0, 1)


def _resampled(planes: Numbers, shape: Shape) -> Floats:
    pictures = planes.astype(np.float32, copy=False)
    return pictures if planes.shape[1:] == shape else sampled(pictures[None], (1, 1), NO_POSE, Frame((1, 1), shape))[0]


# MERGED screening.patches.extractor


@dataclass(frozen=True)
class PatchFeatures:
    """Of one picture."""

    layers: list[Floats]  # each (patches, width), of unit length, in float16
    trust: Floats  # on the grid of patches


@dataclass(frozen=True, eq=False)
class PatchExtractor:
    """How a picture is put through the network."""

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
