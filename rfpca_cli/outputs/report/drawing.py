"""Drawing an item as a picture, with its heat map."""

import base64
import io
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from PIL import Image

from rfpca_cli.arrays import Floats, Numbers
from rfpca_cli.detection.normalise.normaliser import composite
from rfpca_cli.matrix_t.distribution import MatrixT
from rfpca_cli.options import Box
from rfpca_cli.prepare.preparation import Preparation
from rfpca_cli.readers.resampling import resize

MAX_SIDE = 192
JPEG_FROM = 96  # a smaller picture is shown much enlarged, where JPEG's blocks could pass for defects
ASPECT_RANGE = (0.4, 4)  # so that a thin strip can still be seen
CROP_MARGIN = 1.5  # a crop's side, as a multiple of the defect's
LEAST_CROP = 40
SHOWN_DEVIATIONS = 2.5  # from a cell's mean to black or white
LEAST_8_BIT_RANGE = 100  # 8-bit pictures that reach above this keep their own levels; darker ones are stretched
LEAST_OPACITY = 0.68  # of the heat map over its item
NOT_OBSERVED = (86, 180, 233)
# Lightness rises steadily along these, so the map reads the same with any colour vision, and in grey.
HEAT_COLOURS = np.array([(12, 10, 40), (90, 22, 110), (190, 55, 85), (248, 140, 20), (252, 250, 170)])


class Pictures:
    """Draws a model's items as data URIs. All share one brightness scale, so that a dark item looks dark."""

    def __init__(self, matrix_t: MatrixT, preparation: Preparation) -> None:
        self._channels = preparation.channels
        shown = ~np.tile(preparation.ignored, self._channels)
        reach = SHOWN_DEVIATIONS * matrix_t.cell_scale
        ends = (self._channels_last(matrix_t.mean + sign * reach)[~preparation.ignored] for sign in (-1, 1))
        axis = None if self._channels == 3 else 0  # channels that are no colours each have their own scale
        self._low, self._high = (np.quantile(each, at, axis) for each, at in zip(ends, (0.005, 0.995), strict=True))
        if preparation.white == 255 and self._high.max() > LEAST_8_BIT_RANGE:
            self._low, self._high = np.zeros(1), np.full(1, 255)
        self._mean = np.where(shown, matrix_t.mean, np.nan)

    @cached_property
    def normal(self) -> str:
        return self.item(self._mean)

    def item(self, values: Floats) -> str:
        """Draws a prepared item, whose channels lie side by side."""
        return self.picture(self._channels_last(values))

    def picture(self, values: Floats) -> str:
        """Draws an array of (rows, cols, channels)."""
        levels = _in_colour(self.levels(values))
        return data_uri(np.where(np.isnan(levels).any(axis=2, keepdims=True), NOT_OBSERVED, levels))

    def heat(self, values: Floats, heat: Floats) -> str:
        backdrop = np.nan_to_num(self.levels(self._channels_last(values))).mean(axis=2, keepdims=True)
        opacity = LEAST_OPACITY + (1 - LEAST_OPACITY) * heat[..., None]
        return data_uri(opacity * heat_colours(heat) + (1 - opacity) * backdrop)

    def basis(self, values: Floats) -> str:
        """Draws a basis image, with 0 as mid-grey."""
        return data_uri(127.5 + 127.5 * _in_colour(self._channels_last(values)) / np.abs(values).max())

    def levels(self, values: Floats) -> Floats:
        """The values as brightness, from 0 to 255. A matrix stands for the mean of the channels."""
        low, high = (each.mean() if values.ndim == 2 else each for each in (self._low, self._high))
        return np.clip((values - low) / (high - low), 0, 1) * 255

    def _channels_last(self, values: Floats) -> Floats:
        return values.reshape(len(values), self._channels, -1).transpose(0, 2, 1)


@dataclass(frozen=True)
class Crop:
    values: Floats  # (rows, cols, channels), on the model's scale
    shape: tuple[int, int]  # in the file's own pixels


def crop_around(stored: Numbers, box: Box, ratio: float) -> Crop:
    """Cuts a square round `box`. `stored` is (rows, cols, channels), and `ratio` brings it to the model's scale."""
    top, left, bottom, right = box
    side = max(round(CROP_MARGIN * max(bottom - top, right - left)), LEAST_CROP)
    square = stored[_span(top, bottom, side, len(stored)), _span(left, right, side, stored.shape[1])]
    step = max(side // (4 * MAX_SIDE), 1)  # so that a vast crop is not converted whole
    with np.errstate(over="ignore", invalid="ignore"):
        return Crop(_shrunk(square[::step, ::step].astype(np.float32)) * np.float32(ratio), square.shape[:2])


def heat_colours(heat: Floats) -> Floats:
    stops = np.linspace(0, 1, len(HEAT_COLOURS))
    return np.stack([np.interp(heat, stops, channel) for channel in HEAT_COLOURS.T], axis=-1)


def aspect_of(rows: int, cols: int) -> float:
    """The width over the height at which a picture is shown."""
    narrowest, widest = ASPECT_RANGE
    return round(min(max(cols / rows, narrowest), widest), 3)


def data_uri(levels: Floats) -> str:
    """Encodes levels of (rows, cols, channels), from 0 to 255, for an <img> element."""
    if max(levels.shape[:2]) > MAX_SIDE:
        levels = _shrunk(levels)
    pixels = np.rint(levels).astype(np.uint8)
    grey = (pixels == pixels[..., :1]).all()
    buffer = io.BytesIO()
    form = "JPEG" if min(pixels.shape[:2]) >= JPEG_FROM else "PNG"
    Image.fromarray(pixels[..., 0] if grey else pixels).save(buffer, form, quality=88, subsampling=0)
    return f"data:image/{form.lower()};base64," + base64.b64encode(buffer.getvalue()).decode()


def _in_colour(picture: Floats) -> Floats:
    return composite(picture.transpose(2, 0, 1)).transpose(1, 2, 0)


def _span(start: int, stop: int, side: int, length: int) -> slice:
    """Up to `side` places of an axis, centred on start:stop as far as the axis's `length` allows."""
    side = min(side, length)
    first = min(max((start + stop - side) // 2, 0), length - side)
    return slice(first, first + side)


def _shrunk(picture: Numbers) -> Floats:
    rows, cols, _ = picture.shape
    return resize(picture.transpose(2, 0, 1), (min(rows, MAX_SIDE), min(cols, MAX_SIDE))).transpose(1, 2, 0)
