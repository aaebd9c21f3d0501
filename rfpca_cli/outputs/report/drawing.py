"""Drawing one item as a picture, with its heat map."""

import base64
import io
from functools import cached_property

import numpy as np
from PIL import Image

from rfpca_cli.arrays import Floats, Numbers
from rfpca_cli.model.distribution import MatrixT
from rfpca_cli.sources.prepare.preparation import Preparation
from rfpca_cli.sources.resampling import resize

MAX_SIDE = 192
NOT_OBSERVED = (86, 180, 233)
# Lightness rises steadily along it, so it reads the same with any colour vision, and in grey.
HEAT_COLOURS = np.array([(12, 10, 40), (90, 22, 110), (190, 55, 85), (248, 140, 20), (252, 250, 170)])


def heat_colours(heat: Floats) -> Floats:
    stops = np.linspace(0, 1, len(HEAT_COLOURS))
    return np.stack([np.interp(heat, stops, channel) for channel in HEAT_COLOURS.T], axis=-1)


def data_uri(rgb: Numbers) -> str:
    if max(rgb.shape[:2]) > MAX_SIDE:
        shape = min(rgb.shape[0], MAX_SIDE), min(rgb.shape[1], MAX_SIDE)
        rgb = resize(rgb.transpose(2, 0, 1), shape).transpose(1, 2, 0)
    pixels = np.rint(rgb).astype(np.uint8)
    grey = (pixels == pixels[..., :1]).all()
    buffer = io.BytesIO()
    Image.fromarray(pixels[..., 0] if grey else pixels).save(buffer, "PNG")
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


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
        rgb = self._rgb(values)
        return data_uri(np.where(np.isnan(rgb).any(axis=2, keepdims=True), NOT_OBSERVED, rgb))

    def heat(self, values: Floats, heat: Floats) -> str:
        backdrop = np.nan_to_num(self._rgb(values)).mean(axis=2, keepdims=True)
        opacity = (0.68 + 0.32 * heat)[..., None]
        return data_uri(opacity * heat_colours(heat) + (1 - opacity) * backdrop)

    def basis(self, values: Floats) -> str:
        """Mid-grey is 0."""
        planes = self._planes(values)
        return data_uri(np.broadcast_to(127.5 + 127.5 * planes / np.abs(planes).max(), (*planes.shape[:2], 3)))

    def _planes(self, values: Floats) -> Floats:
        return values.reshape(len(values), self._channels, -1).transpose(0, 2, 1)

    def _rgb(self, values: Floats) -> Floats:
        planes = self._planes(values)
        return np.broadcast_to(self.levels(planes), (*planes.shape[:2], 3))

    def levels(self, values: Floats) -> Floats:
        """From 0 to 255."""
        return (np.clip(values, self._low, self._high) - self._low) / (self._high - self._low) * 255
