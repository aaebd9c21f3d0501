"""Drawing one item: as a picture with its heat map, or as a recording's traces."""

import base64
import io
from dataclasses import dataclass

import numpy as np
from PIL import Image
from scipy.special import stdtrit

from rfpca_cli.model.items import Floats, Numbers
from rfpca_cli.outputs.model_file import Model
from rfpca_cli.sources.resampling import resize

MAX_SIDE = 192
TRACES = 4
TRACE_POINTS = 200
NOT_OBSERVED = (86, 180, 233)
# Lightness rises steadily along it, so it reads the same with any colour vision, and in grey.
HEAT_COLOURS = np.array([(12, 10, 40), (90, 22, 110), (190, 55, 85), (248, 140, 20), (252, 250, 170)])


def is_recording(model: Model) -> bool:
    """Arrays count as pictures too if they are large or about square."""
    preparation = model.preparation
    short, long = sorted(preparation.input_shape)
    return not (preparation.picture or preparation.channels != 1 or short > 48 or (short >= 16 and long <= 1.5 * short))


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

    def __init__(self, model: Model) -> None:
        matrix_t, preparation = model.detector.model, model.preparation
        self._channels = preparation.channels or 1
        shown = ~np.tile(preparation.ignored, self._channels)
        self._low = float(np.quantile((matrix_t.mean - 2.5 * matrix_t.cell_scale)[shown], 0.005))
        self._high = float(np.quantile((matrix_t.mean + 2.5 * matrix_t.cell_scale)[shown], 0.995))
        if preparation.white == 255 and self._high > 100:
            self._low, self._high = 0, 255
        self.normal = self.item(np.where(shown, matrix_t.mean, np.nan))

    def item(self, values: Floats) -> str:
        rgb = self._rgb(values)
        return data_uri(np.where(np.isnan(rgb).any(axis=2, keepdims=True), NOT_OBSERVED, rgb))

    def heat(self, values: Floats, heat: Floats) -> str:
        backdrop = np.nan_to_num(self._rgb(values)).mean(axis=2, keepdims=True)
        opacity = (0.68 + 0.32 * heat)[..., None]
        return data_uri(opacity * heat_colours(heat) + (1 - opacity) * backdrop)

    def _rgb(self, values: Floats) -> Floats:
        planes = values.reshape(len(values), self._channels, -1).transpose(0, 2, 1)
        levels = (np.clip(planes, self._low, self._high) - self._low) / (self._high - self._low) * 255
        return np.broadcast_to(levels, (*planes.shape[:2], 3))


@dataclass(frozen=True)
class Trace:
    """SVG geometry, in a box of 100 by 100."""

    number: int
    line: str
    mean: str
    band: str
    low: str
    high: str


class Recordings:
    """Time runs along the longer axis, and each line across it is a sensor."""

    def __init__(self, model: Model) -> None:
        matrix_t, preparation = model.detector.model, model.preparation
        self.sensors_are_columns = preparation.input_shape[0] >= preparation.input_shape[1]
        self.sensor_word, self.time_word = ("column", "row") if self.sensors_are_columns else ("row", "column")
        self.sensors, self.steps = sorted(preparation.input_shape)
        self._mean = self._by_sensor(matrix_t.mean)
        self._reach = self._by_sensor(matrix_t.cell_scale) * stdtrit(min(matrix_t.df, 1e6), 0.975)

    def _by_sensor(self, values: Floats) -> Floats:
        return values.T if self.sensors_are_columns else values

    def heat(self, heat: Floats) -> str:
        return data_uri(heat_colours(self._by_sensor(heat)))

    def traces(self, values: Floats, heat: Floats | None) -> list[Trace]:
        """Of the sensors with the most heat, worst first; or of the first few."""
        by_sensor = self._by_sensor(values)
        order = (
            np.arange(len(by_sensor)) if heat is None else np.argsort(-self._by_sensor(heat).max(axis=1), kind="stable")
        )
        return [self._trace(sensor, by_sensor[sensor]) for sensor in order[:TRACES].tolist()]

    def _trace(self, sensor: int, values: Floats) -> Trace:
        mean, reach = self._mean[sensor], self._reach[sensor]
        curves = np.array([values, mean, mean + reach, mean - reach]).clip(-1e300, 1e300)
        if curves.shape[1] > TRACE_POINTS:
            curves = resize(curves, (4, TRACE_POINTS))
        low, high = np.nanmin(curves), np.nanmax(curves)
        xs = (np.arange(curves.shape[1]) + 0.5) / curves.shape[1] * 100
        line, middle, upper, lower = 94 - (curves - low) / ((high - low) or 1) * 88
        band = _path(np.append(xs, xs[::-1]), np.append(upper, lower[::-1])) + "Z"
        number = int((sensor + 0.5) * self.sensors / len(self._mean))
        return Trace(
            number, _path(xs, line), _path(xs, middle), band, *(f"{float(f'{end:.3g}'):g}" for end in (low, high))
        )


def _path(xs: Floats, ys: Floats) -> str:
    """It breaks where a value was not observed."""
    steps, joined = [], False
    for x, y in zip(xs.tolist(), ys.tolist(), strict=True):
        if y == y:
            steps.append(f"L{x:.1f} {y:.1f}" if joined else f"M{x:.1f} {y:.1f}h0")
        joined = y == y
    return "".join(steps)
