"""Reading the `detector` attribute of formats 2 and 3, whose keys are not the names of today's fields."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.detection.calibration import Calibration, Statistic, Tail
from rfpca_cli.detection.features.extractor import Features
from rfpca_cli.detection.features.pooling import spread_out, windows
from rfpca_cli.detection.reference import Neighbours
from rfpca_cli.detection.results import Explanation
from rfpca_cli.detection.views.lines import Lines
from rfpca_cli.detection.views.places import Places, trusted_median
from rfpca_cli.detection.views.protocol import FlaggedItem
from rfpca_cli.options import PrepareSettings, ReadSettings, Sensors, given_in

# MERGED compat.format2
# The parts of a detector that score differently in models of format 2. `accept` keeps them in the files it writes.


@dataclass(frozen=True, kw_only=True)
class AddingCalibration(Calibration):
    """The network's score is added to a share of the others', which are first joined into a score of their own."""

    independent: tuple[bool, ...]  # which statistics are the network's
    others_tail: Tail
    others_share: float
    others_offset: float  # a fault that only the others see keeps their whole score, less this

    def _joined(self, statistic_scores: Floats) -> Floats:
        scores, independent = self._weighted(statistic_scores), np.array(self.independent)
        others = self.others_tail(self._highest(scores[:, ~independent]))
        both = self._highest(scores[:, independent]) + self.others_share * others
        return self._highest(np.column_stack([both, others - self.others_offset]))


class CubeRootLines(Lines):
    def evidence(self, departures: Floats) -> Floats:
        return np.cbrt(self._worst(departures) + 1)


class PlacesWithMedian(Places):
    """The median place is a third statistic."""

    def evidence(self, departures: Floats) -> Floats:
        median = trusted_median(*departures.swapaxes(0, 1))
        return np.column_stack([super().evidence(departures), np.cbrt(median + 1e-6)])


# MERGED compat.specks
# A view of format 2: single cells that stand out from those around them, such as hot pixels.

SENTENCE = "A speck or a fine line stands out from the pixels around it, most of all at row {row}, column {col}."


@dataclass(frozen=True)
class Specks:
    """It measures the largest ratio of a cell's whitened energy to that of its surroundings.

    Only models of format 2 have it. The other views find the same faults.
    """

    reasons: ClassVar[tuple[str, ...]] = ("spot",)
    statistics: tuple[Statistic, ...]
    grid: int  # the surroundings are one of this many windows along each side
    clear_score: float  # from this score on, it gives the reason even if another statistic is stronger

    def measure(self, features: Features) -> Floats:
        highest: Floats = self._contrasts(features).reshape(features.count, -1).max(axis=1, keepdims=True)
        return highest

    def _contrasts(self, features: Features) -> Floats:
        energy = np.square(features.whitened.white, dtype=np.float32)
        around = windows(features.rows, self.grid) @ energy @ windows(features.cols, self.grid).T
        # Half of it is the whole picture's, so that a blank area is not held to nothing.
        around = (around + around.mean(axis=(1, 2), keepdims=True)) / 2 + np.float32(1e-3)
        contrasts: Floats = energy * spread_out(1 / around, (features.rows, features.cols))
        return contrasts

    def compare(self, measured: Floats, neighbours: Neighbours) -> Floats:
        return measured

    def evidence(self, departures: Floats) -> Floats:
        return np.cbrt(departures)

    def explain(self, case: FlaggedItem) -> Explanation | None:
        if case.strongest is None and case.scores[0] < self.clear_score:
            return None
        return case.explained("spot", SENTENCE, lambda: self._contrasts(case.features)[0])


# MERGED compat.options
# The input options of a model of formats 1 to 3. Those store only what came of the options.

DEFAULT_SIDE = 128


def options_shown_by(prepared: dict[str, Any], sensors: Sensors | None) -> dict[str, Any]:
    """From the attribute `preparation`. --dataset, --axis and --shape leave no trace in it."""
    (rows, cols), size = prepared["input_shape"], tuple(prepared["size"])
    default = min(rows, DEFAULT_SIDE), min(cols, DEFAULT_SIDE) if sensors is None else cols
    preparing = PrepareSettings(
        None if size == default else "native" if size == (rows, cols) else size,
        prepared["gray"],
        signal="spectrum" if prepared.get("copy", {}).get("spectral") else "auto",
    )
    if sensors is None:
        return given_in(ReadSettings(channel=prepared.get("channel"), rate=prepared.get("stack_rate")), preparing)
    reading = ReadSettings(
        columns=sensors.points or sensors.names,
        time=None if sensors.points else sensors.time,
        window=sensors.window,
        step=None if sensors.step == sensors.window else sensors.step,
        rate=sensors.rate if sensors.kind == "array" else None,
        item_per_row=sensors.points is not None,
        header_line=sensors.header_line,
        missing=sensors.missing,
        encoding=sensors.encoding,
    )
    return given_in(reading, preparing)


# MERGED compat.upgrade

# The views that only earlier formats fitted, by their names in the file.
RETIRED_VIEWS = {"specks": Specks, "cube_root_lines": CubeRootLines, "places_with_median": PlacesWithMedian}
RENAMED = {
    "steadier": "normaliser",
    "lens": "extractor",
    "examiner": "extractor",
    "panel": "ensemble",
    "likeness": "neighbour_index",
    "seen": "in_sample",
    "looks": "image_statistics",
    "allowances": "adaptation",
    "votes": "statistics",
    "others_handicap": "others_offset",
}
# Format 1 files do not store these settings. The values describe how their models behave.
SETTINGS_OF_FORMAT_1 = {"light_tolerance": 0.0, "align": "off", "pretrained": False, "kinds": "off"}


def upgraded(stored: dict[str, Any], version: int) -> dict[str, Any]:
    """The same detector, as the newest format stores it."""
    independent = [statistic["independent"] for statistic in stored["calibration"]["votes"]]
    detector: dict[str, Any] = _renamed(stored)
    views, calibration = detector["ensemble"]["views"], detector["calibration"]
    if version == 2:  # the keys that it lacks, with the values that reproduce its scores
        detector |= {"copy_model": None, "spectra": None}
        detector["extractor"]["lean_floor"] = 1e-2
        views["lines"]["logarithmic"] = False
        if detector["patches"] is not None:
            detector["patches"]["appearances"] = []
            views["network"] |= {"power": 1 / 3, "clear_score": 1e300}
    if calibration["others_tail"] is None:
        del calibration["others_tail"], calibration["others_share"], calibration["others_offset"]
    else:
        calibration["independent"] = independent
    names = {
        "lines": "lines" if views["lines"].pop("logarithmic") else "cube_root_lines",
        "places": "places" if len(views["places"]["statistics"]) == 2 else "places_with_median",
    }
    detector["ensemble"]["views"] = {names.get(name, name): view for name, view in views.items()}
    return detector


def _renamed(tree: Any) -> Any:
    if isinstance(tree, list):
        return list(map(_renamed, tree))
    if not isinstance(tree, dict):
        return tree
    parts = {RENAMED.get(key, key): _renamed(part) for key, part in tree.items() if key != "independent"}
    if "handicap" in parts:
        handicap = parts.pop("handicap")
        parts["log_weight"] = None if handicap is None else 0.0 - handicap
    return parts
