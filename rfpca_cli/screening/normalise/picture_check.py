"""Telling whether the items of an array are pictures or sensor recordings."""

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.settings import Shape, has_picture_shape

# These are checked by tests/screening/normalise/test_normalise.py, on the public pictures and recordings.
# Adjacent sensors differ far more than adjacent moments do. In a picture, the two directions are within this factor.
MAX_ANISOTROPY = 4.0
# Adjacent pixels differ by at most this share of what distant ones do. A frame of plain noise fails that, so it
# counts as a picture only if it is too wide to be a set of sensors.
MAX_ROUGHNESS, MOST_SENSORS = 0.75, 48


def look_like_pictures(examples: Floats, input_shape: Shape) -> bool:
    """`examples` are grey items, (n, rows, cols), with no gaps."""
    if not has_picture_shape(input_shape) or min(examples.shape[1:]) < 3:
        return False
    sides = (examples, examples.mT)
    near = np.array([_mean_change(side, 1) for side in sides])
    far = np.array([_mean_change(side, side.shape[1] // 3) for side in sides])
    per_pixel = near * examples.shape[1:] / input_shape
    if per_pixel.max() > MAX_ANISOTROPY * per_pixel.min():
        return False
    return min(input_shape) > MOST_SENSORS or bool((near < MAX_ROUGHNESS * far).all())


def _mean_change(items: Floats, step: int) -> float:
    return float(np.abs(items[:, step:] - items[:, :-step]).mean())
