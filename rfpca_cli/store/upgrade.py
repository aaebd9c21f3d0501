"""Opening older model files: their keys, the parts that score differently in format 2, and the options they lack.

`accept` keeps the parts of format 2 in the files that it writes.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.detection.calibration import Calibration, Statistic, Tail
from rfpca_cli.detection.features.extractor import Features
from rfpca_cli.detection.features.pooling import pooled, spread_out
from rfpca_cli.detection.reference import Neighbours
from rfpca_cli.detection.results import Explanation
from rfpca_cli.detection.views.lines import Lines
from rfpca_cli.detection.views.places import Places, trusted_median
from rfpca_cli.detection.views.protocol import FlaggedItem
from rfpca_cli.options import PrepareSettings, ReadSettings, Sensors, given_in

# The keys of formats 2 and 3, with the names of the fields that hold them in format 4.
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
SETTINGS_OF_FORMAT_1 = {"light_tolerance": 0.0, "align": "off", "pretrained": False, "kinds": "off", "order": "off"}
DEFAULT_SIDE = 128  # of the working size in formats 1 to 3
SPECK = "A speck or a fine line stands out from the pixels around it, most of all at row {row}, column {col}."


def upgraded(stored: dict[str, Any], version: int) -> dict[str, Any]:
    """The attribute `detector` of format 2 or 3, as the newest format stores it."""
    detector = _renamed(stored)
    views = detector["ensemble"]["views"]
    if version == 2:  # the keys that it lacks, with the values that reproduce its scores
        detector |= {"copy_model": None, "spectra": None}
        detector["extractor"]["lean_floor"] = 1e-2
        views["lines"]["logarithmic"] = False
        if detector["patches"] is not None:
            detector["patches"]["appearances"] = []
            views["network"] |= {"power": 1 / 3, "clear_score": 1e300}

    independent = [statistic["independent"] for statistic in stored["calibration"]["votes"]]
    calibration = detector["calibration"]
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
    """A tree with the keys of RENAMED replaced, and each statistic's handicap turned into its log weight."""
    if isinstance(tree, list):
        return list(map(_renamed, tree))
    if not isinstance(tree, dict):
        return tree
    parts = {RENAMED.get(key, key): _renamed(part) for key, part in tree.items() if key != "independent"}
    if "handicap" in parts:
        handicap = parts.pop("handicap")
        parts["log_weight"] = None if handicap is None else 0.0 - handicap
    return parts


def options_shown_by(prepared: dict[str, Any], sensors: Sensors | None) -> dict[str, Any]:
    """The input options of a model of formats 1 to 3, which store only what came of them.

    They are inferred from the attribute `preparation`. --dataset, --axis and --shape leave no trace in it.
    """
    rows, cols = prepared["input_shape"]
    default_size = (min(rows, DEFAULT_SIDE), min(cols, DEFAULT_SIDE) if sensors is None else cols)
    size: Any = tuple(prepared["size"])
    if size == default_size:
        size = None
    elif size == (rows, cols):
        size = "native"
    signal: Any = "spectrum" if prepared.get("copy", {}).get("spectral") else "auto"
    preparing = PrepareSettings(size=size, gray=prepared["gray"], signal=signal)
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


@dataclass(frozen=True, kw_only=True)
class AddingCalibration(Calibration):
    """Format 2's calibration with a network: the network's score, plus a share of the others' joined score."""

    independent: tuple[bool, ...]  # which statistics are the network's
    others_tail: Tail
    others_share: float
    others_offset: float  # a fault that only the others see keeps their whole score, less this

    def _joined(self, statistic_scores: Floats) -> Floats:
        scores = self._weighted(statistic_scores)
        independent = np.array(self.independent)
        others = self.others_tail(self._soft_maximum(scores[:, ~independent]))
        both = self._soft_maximum(scores[:, independent]) + self.others_share * others
        return self._soft_maximum(np.column_stack([both, others - self.others_offset]))


class CubeRootLines(Lines):
    """Format 2's lines, whose evidence is a cube root where later formats take a log."""

    def evidence(self, departures: Floats) -> Floats:
        return np.cbrt(self._worst(departures) + 1)


class PlacesWithMedian(Places):
    """Format 2's places, with the median place as a third statistic."""

    def evidence(self, departures: Floats) -> Floats:
        median = trusted_median(*departures.swapaxes(0, 1))
        return np.column_stack([super().evidence(departures), np.cbrt(median + 1e-6)])


@dataclass(frozen=True)
class Specks:
    """Format 2's view of single cells, such as hot pixels. In later formats, the other views find the same faults.

    It measures the largest ratio of a cell's whitened energy to that of its surroundings.
    """

    reasons: ClassVar[tuple[str, ...]] = ("spot",)
    statistics: tuple[Statistic, ...]
    grid: int  # the surroundings are one of this many windows along each side
    clear_score: float  # from this score on, it gives the reason even if another statistic is stronger

    def measure(self, features: Features) -> Floats:
        return self._contrasts(features).reshape(features.count, -1).max(axis=1, keepdims=True)

    def _contrasts(self, features: Features) -> Floats:
        energy = np.square(features.whitened.values, dtype=np.float32)
        around = pooled(energy, self.grid)
        # Half of it is the whole picture's, so that a blank area is not held to nothing.
        around = (around + around.mean(axis=(1, 2), keepdims=True)) / 2 + np.float32(1e-3)
        return energy * spread_out(1 / around, features.shape)

    def compare(self, measured: Floats, neighbours: Neighbours) -> Floats:
        return measured

    def evidence(self, departures: Floats) -> Floats:
        return np.cbrt(departures)

    def explain(self, case: FlaggedItem) -> Explanation | None:
        if case.strongest is None and case.scores[0] < self.clear_score:
            return None
        return case.explained("spot", SPECK, lambda: self._contrasts(case.features)[0])


# The views that only earlier formats fitted, by their names in the file.
RETIRED_VIEWS = {"specks": Specks, "cube_root_lines": CubeRootLines, "places_with_median": PlacesWithMedian}
