"""The card that the report of `score` and `detect` shows for a flagged or typical item."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import stdtrit

from rfpca_cli.arrays import Floats
from rfpca_cli.detection.model import Submodel
from rfpca_cli.detection.results import Row
from rfpca_cli.matrix_t.distribution import MatrixT
from rfpca_cli.outputs.report.charts import LARGEST_DRAWN, Drawing, band_trace
from rfpca_cli.outputs.report.drawing import Crop, Pictures, aspect_of, data_uri, heat_colours
from rfpca_cli.outputs.rows import cell_text
from rfpca_cli.prepare.preparation import Preparation
from rfpca_cli.readers.recording import Moment, in_seconds
from rfpca_cli.readers.resampling import resize
from rfpca_cli.readers.source import Source

LARGE_AREA = 0.05  # a defect is called large if its box covers this share of the picture
ADVICE_FOR_PICTURES = ("unfamiliar", "too-smooth")  # reasons whose sentences end by speaking of turning or blur
TRACES = 4  # the sensors on a card
TRACE_POINTS = 200
LEAST_STRETCH = 1.5  # in percent of the width, so that the shading of one sample can be seen
FREQUENCY_TICKS = 5
BAND_QUANTILE = 0.975  # the upper edge of a band that holds 95% of the normal items
BAND_DEVIATIONS = 1.96  # the same edge, for a normal distribution
LARGEST_DF = 1e6

Card = dict[str, Any]  # what page.html shows of one item


@dataclass(frozen=True)
class Entry:
    """One item that gets a card."""

    row: Row
    item: int  # its place in the run
    detector: int  # its place among the model's submodels
    values: Floats  # as prepared, with channels side by side
    source: Source
    identity: dict[str, Any]  # its entry in a file of marks
    heat: Floats | None = None
    sentence: str = ""  # why it is flagged, as in Explanation
    posed_normal: Floats | None = None  # shown beside it, in place of the model's mean
    recorded: Floats | None = None  # a recording from a table, at its full length
    times: tuple[Moment, ...] = ()  # of a recording's first, middle and last rows
    time_unit: str = ""
    stretch: tuple[int, int] | None = None  # the first and the last of those rows that depart
    copy: Floats | None = None  # its detection copy, if the spectra in that are what departs
    band: tuple[int, int] | None = None  # the sensor and the band that depart most
    crop: Crop | None = None
    neighbours: dict[int, Floats] | None = None  # in a run, the nearest unflagged frames, by how much later they are


class Recordings:
    """Draws a model's items as a curve for each sensor. In an array, time runs along the longer axis."""

    def __init__(self, matrix_t: MatrixT, preparation: Preparation) -> None:
        rows, cols = preparation.input_shape
        self.names = preparation.sensor_names
        self.sensors_are_columns = self.names is not None or rows >= cols
        self.sensor_word, self.time_word = ("column", "row") if self.sensors_are_columns else ("row", "column")
        self.sensors, self.steps = (cols, rows) if self.sensors_are_columns else (rows, cols)
        self._stretched = preparation.stretched
        self._rate = preparation.rate
        self._mean = self._by_sensor(matrix_t.mean)
        self._reach = self._by_sensor(matrix_t.cell_scale) * stdtrit(min(matrix_t.df, LARGEST_DF), BAND_QUANTILE)

    def card(self, entry: Entry) -> Card:
        """Shows the sensor that is blamed and those with the most heat, or else the first few."""
        heat = np.zeros(len(self._mean)) if entry.heat is None else self._by_sensor(entry.heat).max(axis=1)
        if self.names is not None and entry.row.sensor is not None:
            heat[self.names.index(entry.row.sensor)] = np.inf
        sensors = np.argsort(-heat, kind="stable")[:TRACES].tolist()
        card: Card = {"traces": [(self._name(at), self._trace(entry, at)) for at in sensors], "stretch": None}
        card |= self._time_axis(entry)
        if entry.stretch is not None:
            card["stretch"] = _shading(*entry.stretch, self._rows_shown(entry))
        if self.names is not None:
            # A view's sentence that names a row or a column says less than the sensor and the time do.
            card["sentence"] = "" if "{" in entry.sentence else entry.sentence
        elif entry.heat is not None and entry.row.place is not None:
            card["sentence"] = _sentence(entry, entry.row.place)
            card["heat"] = data_uri(heat_colours(self._by_sensor(entry.heat)))
        if entry.row.reason in ADVICE_FOR_PICTURES:
            card["sentence"] = card.get("sentence", "").partition(" Look for")[0]
        return card

    def _time_axis(self, entry: Entry) -> Card:
        """The labels of the first, middle and last rows, each after its place in percent."""
        count = self.steps if entry.recorded is None else len(entry.recorded)
        rows = (0, (count - 1) // 2, count - 1)
        times = entry.times or [in_seconds(row, self._rate) for row in rows]
        unit = entry.time_unit or ("seconds" if self._rate else self.time_word)
        places = [100 * (row + 0.5) / self._rows_shown(entry) for row in rows]
        return {"ticks": list(zip(places, map(cell_text, times), strict=True)), "unit": unit}

    def _by_sensor(self, values: Floats) -> Floats:
        return values.T if self.sensors_are_columns else values

    def _name(self, sensor: int) -> str:
        if self.names is not None:
            return self.names[sensor]
        as_stored = int((sensor + 0.5) * self.sensors / len(self._mean))  # the working size may have fewer
        return f"{self.sensor_word} {as_stored}"

    def _rows_shown(self, entry: Entry) -> int:
        """How many of the recording's own rows the width stands for."""
        count = self.steps if entry.recorded is None else len(entry.recorded)
        return count if self._stretched else max(count, self.steps)

    def _trace(self, entry: Entry, sensor: int) -> Drawing:
        curves = _with_band(self._by_sensor(entry.values)[sensor], self._mean[sensor], self._reach[sensor])
        if curves.shape[1] > TRACE_POINTS:
            curves = resize(curves, (len(curves), TRACE_POINTS))
        shown = self._rows_shown(entry)
        width = 100 if self._stretched else 100 * self.steps / shown
        xs = (np.arange(curves.shape[1]) + 0.5) / curves.shape[1] * width
        if entry.recorded is None:
            return band_trace(xs, curves)
        count = len(entry.recorded)
        curves[0, xs > 100 * count / shown] = np.nan  # padding is not drawn
        starts = np.unique(np.arange(TRACE_POINTS) * count // TRACE_POINTS)
        extremes = [extreme.reduceat(entry.recorded[:, sensor], starts) for extreme in (np.fmin, np.fmax)]
        sample_xs = np.repeat((starts + count / len(starts) / 2) * 100 / shown, 2)
        sample_ys = np.column_stack(extremes).ravel().clip(-LARGEST_DRAWN, LARGEST_DRAWN)
        return band_trace(xs, curves, np.array([sample_xs, sample_ys]))


def card_of(entry: Entry, submodel: Submodel, drawer: Pictures | Recordings) -> Card:
    return _drawing(entry, submodel, drawer) | {
        "row": entry.row,
        "item": entry.item,
        "key": json.dumps(entry.identity),
        "numbered": entry.source.count > 1 or entry.row.index > 0,
        "aspect": aspect_of(*submodel.preparation.input_shape),
    }


def _drawing(entry: Entry, submodel: Submodel, drawer: Pictures | Recordings) -> Card:
    """The part of a card that depends on whether the item is shown as spectra, as curves or as a picture."""
    if entry.band is not None:
        return _spectra_card(entry, submodel, *entry.band)
    if isinstance(drawer, Recordings):
        return drawer.card(entry)
    card: Card = {"picture": drawer.item(entry.values)}
    if entry.heat is None or entry.row.place is None:
        return card
    card["sentence"] = _sentence(entry, entry.row.place)
    card["normal"] = drawer.normal if entry.posed_normal is None else drawer.item(entry.posed_normal)
    card["neighbours"] = {later: drawer.item(frame) for later, frame in (entry.neighbours or {}).items()}
    card["heat"] = drawer.heat(entry.values, entry.heat)
    card["outline"] = _outline(entry)
    if (crop := entry.crop) is not None and not (card["neighbours"] and crop.shape == entry.source.shape):
        card["crop"] = {"picture": drawer.picture(crop.values), "shape": crop.shape, "aspect": aspect_of(*crop.shape)}
    return card


def _spectra_card(entry: Entry, submodel: Submodel, blamed: int, band: int) -> Card:
    """Shows a recording's spectra, beginning with the sensor that is `blamed`."""
    preparation = submodel.preparation
    spectra = preparation.spectra
    normal = submodel.detector.normal_spectra
    assert spectra and normal and entry.copy is not None  # noqa: PT018
    means, spreads = normal
    bands, columns = entry.copy.shape
    column_of = {sensor: at for at, sensor in enumerate(spectra.spectral, columns - len(spectra.spectral))}
    xs = (np.arange(bands) + 0.5) * 100 / bands
    names = []
    traces = []
    for sensor in sorted(spectra.spectral, key=lambda sensor: sensor != blamed)[:TRACES]:
        at = column_of[sensor]
        names.append(f"sensor {sensor}" if preparation.sensor_names is None else preparation.sensor_names[sensor])
        traces.append(band_trace(xs, _with_band(entry.copy[:, at], means[:, at], BAND_DEVIATIONS * spreads[:, at])))
    shares = np.linspace(0, 1, FREQUENCY_TICKS)
    return {
        "traces": list(zip(names, traces, strict=True)),
        "blamed": names[0],
        "stretch": _shading(band, band, bands),
        "ticks": [(100 * share, f"{spectra.frequency(share * bands, preparation.rate):,g}") for share in shares],
        "unit": "cycles per sample" if preparation.rate is None else "Hz",
        "sentence": entry.sentence,
    }


def _with_band(curve: Floats, mean: Floats, reach: Floats) -> Floats:
    return np.array([curve, mean, mean + reach, mean - reach]).clip(-LARGEST_DRAWN, LARGEST_DRAWN)


def _shading(first: int, last: int, count: int) -> tuple[float, float]:
    """The left edge and the width, in percent, of the points from `first` to `last` among `count`."""
    start = 100 * first / count
    end = 100 * (last + 1) / count
    width = max(end - start, LEAST_STRETCH)
    return min(max((start + end - width) / 2, 0), 100 - width), width


def _outline(entry: Entry) -> list[float]:
    """The middle of the defect's box, down and across, and its height and width, all in percent of the item."""
    rows, cols = entry.source.shape
    top, left, bottom, right = (100 * np.array(entry.row.box or (0, 0, 0, 0)) / (rows, cols, rows, cols)).tolist()
    return [round(each, 2) for each in ((top + bottom) / 2, (left + right) / 2, bottom - top, right - left)]


def _sentence(entry: Entry, place: tuple[int, int]) -> str:
    *_, height, width = _outline(entry)
    size = "large" if height * width > LARGE_AREA * 100**2 else "small"
    return entry.sentence.format(row=place[0], col=place[1], size=size)
