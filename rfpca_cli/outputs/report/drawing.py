"""Drawing one item as a picture, with its heat map."""

import base64
import io
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from PIL import Image

from rfpca_cli.arrays import Floats, Numbers
from rfpca_cli.matrix_t.distribution import MatrixT
from rfpca_cli.options import Box
from rfpca_cli.prepare.preparation import Preparation
from rfpca_cli.readers.resampling import resize

MAX_SIDE = 192
JPEG_FROM = 96  # a smaller picture is shown much enlarged, where JPEG's blocks could pass for defects
CROP_MARGIN, LEAST_CROP = 1.5, 40
NOT_OBSERVED = (86, 180, 233)
# Lightness rises steadily along it, so it reads the same with any colour vision, and in grey.
HEAT_COLOURS = np.array([(12, 10, 40), (90, 22, 110), (190, 55, 85), (248, 140, 20), (252, 250, 170)])


def heat_colours(heat: Floats) -> Floats:
    stops = np.linspace(0, 1, len(HEAT_COLOURS))
    return np.stack([np.interp(heat, stops, channel) for channel in HEAT_COLOURS.T], axis=-1)


def aspect_of(rows: int, cols: int) -> float:
    """Width over height, limited so that a strip can still be seen."""
    return round(min(max(cols / rows, 0.4), 4), 3)


def data_uri(rgb: Numbers) -> str:
    if max(rgb.shape[:2]) > MAX_SIDE:
        shape = min(rgb.shape[0], MAX_SIDE), min(rgb.shape[1], MAX_SIDE)
        rgb = resize(rgb.transpose(2, 0, 1), shape).transpose(1, 2, 0)
    pixels = np.rint(rgb).astype(np.uint8)
    grey = (pixels == pixels[..., :1]).all()
    buffer = io.BytesIO()
    form = "JPEG" if min(pixels.shape[:2]) >= JPEG_FROM else "PNG"
    Image.fromarray(pixels[..., 0] if grey else pixels).save(buffer, form, quality=88, subsampling=0)
    return f"data:image/{form.lower()};base64," + base64.b64encode(buffer.getvalue()).decode()


@dataclass(frozen=True)
class Crop:
    values: Floats  # (rows, cols, channels), on the model's scale
    box: Box  # in the whole picture


def crop_around(stored: Numbers, box: Box, ratio: float) -> Crop:
    """A square with the `box` in its middle. `stored` is (rows, cols, channels), and `ratio` brings it to scale."""
    side = max(round(CROP_MARGIN * max(box[2] - box[0], box[3] - box[1])), LEAST_CROP)
    rows, cols = (min(side, length) for length in stored.shape[:2])
    top = min(max((box[0] + box[2] - rows) // 2, 0), stored.shape[0] - rows)
    left = min(max((box[1] + box[3] - cols) // 2, 0), stored.shape[1] - cols)
    step = max(side // (4 * MAX_SIDE), 1)  # so that a vast crop is not converted whole
    planes = stored[top : top + rows : step, left : left + cols : step].transpose(2, 0, 1)
    with np.errstate(over="ignore", invalid="ignore"):
        planes = resize(planes.astype(np.float32), (min(planes.shape[1], MAX_SIDE), min(planes.shape[2], MAX_SIDE)))
        return Crop(planes.transpose(1, 2, 0) * np.float32(ratio), (top, left, top + rows, left + cols))


class Pictures:
    """All share one brightness scale, so that a dark item looks dark."""

    def __init__(self, matrix_t: MatrixT, preparation: Preparation) -> None:
        self._channels = preparation.channels or 1
        shown = ~np.tile(preparation.ignored, self._channels)
        self._low = float(np.quantile((matrix_t.mean - 2.5 * matrix_t.cell_scale)[shown], 0.005))
        self._high = float(np.quantile((matrix_t.mean + 2.5 * matrix_t.cell_scale)[shown], 0.995))
        if preparation.white == 255 and self._high > 100:
            self._low, self._high = 0, 255
        self._mean = np.where(shown, matrix_t.mean, np.nan)

    @cached_property
    def normal(self) -> str:
        return self.item(self._mean)

    def item(self, values: Floats) -> str:
        return self.planes(self._planes(values))

    def planes(self, values: Floats) -> str:
        """Of (rows, cols, channels)."""
        levels = np.broadcast_to(self.levels(values), (*values.shape[:2], 3))
        return data_uri(np.where(np.isnan(levels).any(axis=2, keepdims=True), NOT_OBSERVED, levels))

    def heat(self, values: Floats, heat: Floats) -> str:
        backdrop = np.nan_to_num(self.levels(self._planes(values))).mean(axis=2, keepdims=True)
        opacity = (0.68 + 0.32 * heat)[..., None]
        return data_uri(opacity * heat_colours(heat) + (1 - opacity) * backdrop)

    def basis(self, values: Floats) -> str:
        """Mid-grey is 0."""
        planes = self._planes(values)
        return data_uri(np.broadcast_to(127.5 + 127.5 * planes / np.abs(planes).max(), (*planes.shape[:2], 3)))

    def _planes(self, values: Floats) -> Floats:
        return values.reshape(len(values), self._channels, -1).transpose(0, 2, 1)

    def levels(self, values: Floats) -> Floats:
        """From 0 to 255."""
        return (np.clip(values, self._low, self._high) - self._low) / (self._high - self._low) * 255
