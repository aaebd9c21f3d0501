"""Copies of a few items with changes that must not matter. The views learn from them what to ignore."""

from dataclasses import replace

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.model.items import Block
from rfpca_cli.screening.normalise.normaliser import Normaliser

AUGMENTED_ITEMS = 8
# Noise of this share of a grey level must not matter, however closely the normal pictures agree.
# Checked by the fine bottles in `quality robustness`.
ROUNDING_NOISE = 0.3
# Nor must a shift by this share of a side, where pictures are aligned. Checked by `quality conditions`.
CAMERA_SHIFT = 0.02


def augmentations(examples: Block, pictures: bool, normaliser: Normaliser | None, seed: int) -> tuple[Block, Block]:
    """Some of the examples as they are, and as changed. Recordings are not changed."""
    examples = examples[:AUGMENTED_ITEMS]
    if not pictures:
        return examples, examples
    values: Floats = examples.values.astype(np.float64)
    # Frames with more levels than 8 bits may vary by far less than a 255th of their range.
    level = min(float(np.nanmax(values) - np.nanmin(values)) / 255, float(np.nanmean(np.abs(values[1:] - values[:-1]))))
    if normaliser is not None and normaliser.alignment is not None and not examples.gaps:
        planes = values.reshape(*values.shape[:2], normaliser.tones.channels, -1)
        angles = 2 * np.pi * (np.arange(len(values)) + 0.5) / len(values)
        values = np.array([_nudged(*pair) for pair in zip(planes, angles, strict=True)]).reshape(values.shape)
    noise = np.random.default_rng(seed).normal(0, ROUNDING_NOISE * level, values.shape)
    return examples, replace(examples, values=values + noise)


def _nudged(picture: Floats, direction: float) -> Floats:
    """(rows, channels, cols), as a camera would see it that has shifted. The edge is repeated into the gap."""
    for axis, part in ((0, np.cos(direction)), (2, np.sin(direction))):
        side = picture.shape[axis]
        picture = picture.take(np.arange(side) + round(CAMERA_SHIFT * side * part), axis, mode="clip")
    return picture
