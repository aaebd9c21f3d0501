"""Drawing a recording: each sensor as a curve over the normal band."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import stdtrit

from rfpca_cli.arrays import Floats
from rfpca_cli.detection.model import Submodel
from rfpca_cli.matrix_t.distribution import MatrixT
from rfpca_cli.outputs.report.content import Entry
from rfpca_cli.outputs.report.drawing import data_uri, heat_colours
from rfpca_cli.outputs.report.templates import figure
from rfpca_cli.prepare.preparation import Preparation
from rfpca_cli.readers.resampling import resize

# MERGED outputs.report.curves

TRACES = 4
TRACE_POINTS = 200
MIN_MARK = 1.5  # in percent of the width, so that one sample's mark can be seen


@dataclass(frozen=True)
class Trace:
    """SVG geometry, in a box of 100 by 100."""

    name: str
    line: str
    samples: str  # the lowest and the highest sample at each point, where the line averages several
    mean: str
    band: str
    low: str
    high: str


class Recordings:
    """In an array, time runs along the longer axis, and each line across it is a sensor."""

    def __init__(self, matrix_t: MatrixT, preparation: Preparation) -> None:
        self.names, self._stretched = preparation.sensor_names, preparation.stretched
        rows, cols = preparation.input_shape
        self.sensors_are_columns = self.names is not None or rows >= cols
        self.sensor_word, self.time_word = ("column", "row") if self.sensors_are_columns else ("row", "column")
        self.sensors, self.steps = (cols, rows) if self.sensors_are_columns else (rows, cols)
        self._mean = self._by_sensor(matrix_t.mean)
        self._reach = self._by_sensor(matrix_t.cell_scale) * stdtrit(min(matrix_t.df, 1e6), 0.975)

    def _by_sensor(self, values: Floats) -> Floats:
        return values.T if self.sensors_are_columns else values

    def heat(self, heat: Floats) -> str:
        return data_uri(heat_colours(self._by_sensor(heat)))

    def _rows_shown(self, entry: Entry) -> int:
        """How many of the recording's own rows the width stands for."""
        count = self.steps if entry.recorded is None else len(entry.recorded)
        return count if self._stretched else max(count, self.steps)

    def marked(self, entry: Entry) -> tuple[float, float] | None:
        """The left edge and the width of the stretch that departs."""
        if entry.marked is None:
            return None
        start, end = (100 * row / self._rows_shown(entry) for row in (entry.marked[0], entry.marked[1] + 1))
        width = max(end - start, MIN_MARK)
        return min(max((start + end - width) / 2, 0), 100 - width), width

    def traces(self, entry: Entry) -> list[Trace]:
        """Of the sensor that is blamed, and of those with the most heat; or of the first few."""
        heat = np.zeros(len(self._mean)) if entry.heat is None else self._by_sensor(entry.heat).max(axis=1)
        if self.names is not None and entry.row.sensor is not None:
            heat[self.names.index(entry.row.sensor)] = np.inf
        return [self._trace(entry, sensor) for sensor in np.argsort(-heat, kind="stable")[:TRACES].tolist()]

    def _trace(self, entry: Entry, sensor: int) -> Trace:
        mean, reach, shown = self._mean[sensor], self._reach[sensor], self._rows_shown(entry)
        curves = np.array([self._by_sensor(entry.values)[sensor], mean, mean + reach, mean - reach]).clip(-1e300, 1e300)
        if curves.shape[1] > TRACE_POINTS:
            curves = resize(curves, (4, TRACE_POINTS))
        xs = (
            (np.arange(curves.shape[1]) + 0.5)
            / curves.shape[1]
            * (100 if self._stretched else 100 * self.steps / shown)
        )
        sample_xs = samples = np.empty(0)
        if entry.recorded is not None:
            count = len(entry.recorded)
            curves[0, xs > 100 * count / shown] = np.nan  # padding is not drawn
            starts = np.unique(np.arange(TRACE_POINTS) * count // TRACE_POINTS)
            extremes = [extreme.reduceat(entry.recorded[:, sensor], starts) for extreme in (np.fmin, np.fmax)]
            sample_xs = np.repeat((starts + count / len(starts) / 2) * 100 / shown, 2)
            samples = np.column_stack(extremes).ravel().clip(-1e300, 1e300)
        low, high = (extreme(np.append(curves, samples)) for extreme in (np.nanmin, np.nanmax))
        (line, middle, upper, lower), samples = (
            94 - (each - low) / ((high - low) or 1) * 88 for each in (curves, samples)
        )
        band = svg_path(np.append(xs, xs[::-1]), np.append(upper, lower[::-1])) + "Z"
        number = int((sensor + 0.5) * self.sensors / len(self._mean))
        name = f"{self.sensor_word} {number}" if self.names is None else self.names[sensor]
        ends = figure(low), figure(high)
        return Trace(name, svg_path(xs, line), svg_path(sample_xs, samples), svg_path(xs, middle), band, *ends)


def svg_path(xs: Floats, ys: Floats) -> str:
    """It breaks where a value was not observed."""
    steps, joined = [], False
    for x, y in zip(xs.tolist(), ys.tolist(), strict=True):
        if y == y:
            steps.append(f"L{x:.1f} {y:.1f}" if joined else f"M{x:.1f} {y:.1f}h0")
        joined = y == y
    return "".join(steps)


# MERGED outputs.report.spectra
# Drawing a flagged recording's spectra over the normal band.

TICKS = 5
DEVIATIONS = 1.96  # for a band of 95%


def spectra_card(entry: Entry, model: Submodel) -> dict[str, Any]:
    """The sensor that departs most comes first."""
    preparation, spectra, normal = model.preparation, model.preparation.spectra, model.detector.normal_spectra
    assert spectra and normal and entry.copy is not None and entry.band is not None  # noqa: PT018
    (blamed, band), bands = entry.band, len(entry.copy)
    first = entry.copy.shape[1] - len(spectra.spectral)
    xs, traces = (np.arange(bands) + 0.5) * 100 / bands, []
    for sensor in sorted(spectra.spectral, key=lambda sensor: sensor != blamed)[:TRACES]:
        own, mean, spread = (each[:, first + spectra.spectral.index(sensor)] for each in (entry.copy, *normal))
        curves = np.array([own, mean, mean + DEVIATIONS * spread, mean - DEVIATIONS * spread])
        low, high = np.nanmin(curves), np.nanmax(curves)
        line, middle, upper, lower = 94 - (curves - low) / ((high - low) or 1) * 88
        outline = svg_path(np.append(xs, xs[::-1]), np.append(upper, lower[::-1])) + "Z"
        name = f"sensor {sensor}" if preparation.sensor_names is None else preparation.sensor_names[sensor]
        traces.append(
            Trace(name, svg_path(xs, line), "", svg_path(xs, middle), outline, f"{low:.0f} dB", f"{high:.0f} dB")
        )
    unit, width = "cycles per sample" if preparation.rate is None else "Hz", max(100 / bands, MIN_MARK)
    return {
        "traces": traces,
        "marked": (min(max(xs[band] - width / 2, 0), 100 - width), width),
        "ticks": [f"{spectra.frequency(place, preparation.rate):,g}" for place in np.linspace(0, bands, TICKS)],
        "unit": unit,
        "sentence": entry.sentence,
    }
