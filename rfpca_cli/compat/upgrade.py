"""Reading the `detector` attribute of formats 2 and 3, whose keys are not the names of today's fields."""

from typing import Any

from rfpca_cli.compat.format2 import CubeRootLines, PlacesWithMedian
from rfpca_cli.compat.specks import Specks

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
