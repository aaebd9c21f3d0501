"""A detector as plain values and named arrays, and back. `KEYS` fixes the names that the model file uses."""

import json
from dataclasses import replace
from types import UnionType
from typing import TYPE_CHECKING, Any, cast, get_args, get_origin, get_type_hints

import numpy as np

from rfpca_cli.arrays import Numbers
from rfpca_cli.compat.specks import Specks
from rfpca_cli.model.distribution import MatrixT
from rfpca_cli.screening.accepted import Adaptation, Change, Recalibration
from rfpca_cli.screening.calibration.in_sample import InSampleCorrection, Sketcher
from rfpca_cli.screening.calibration.scores import Calibration, Statistic, Tail
from rfpca_cli.screening.detector import Detector
from rfpca_cli.screening.explain.spectra import NormalSpectra
from rfpca_cli.screening.features.extractor import FeatureExtractor
from rfpca_cli.screening.features.texture import Texture
from rfpca_cli.screening.normalise.alignment import Alignment
from rfpca_cli.screening.normalise.light import Light
from rfpca_cli.screening.normalise.normaliser import Normaliser, PictureConverter
from rfpca_cli.screening.normalise.pose import Template
from rfpca_cli.screening.normalise.warping import Frame
from rfpca_cli.screening.patches.appearance import Appearance
from rfpca_cli.screening.patches.extractor import PatchExtractor
from rfpca_cli.screening.patches.framing import Framing
from rfpca_cli.screening.patches.memory_bank import MemoryBank, PatchModel
from rfpca_cli.screening.reference.neighbours import NeighbourIndex
from rfpca_cli.screening.results import ImageStatistics, Scorer
from rfpca_cli.screening.views.ensemble import Ensemble
from rfpca_cli.screening.views.general.distance import Distance
from rfpca_cli.screening.views.general.lines import Lines
from rfpca_cli.screening.views.general.places import Places
from rfpca_cli.screening.views.general.whole import Whole
from rfpca_cli.screening.views.pictures.appearance import WholePicture
from rfpca_cli.screening.views.pictures.background import Background
from rfpca_cli.screening.views.pictures.lighting import Lighting
from rfpca_cli.screening.views.pictures.network import Network
from rfpca_cli.screening.views.pictures.position import Position
from rfpca_cli.screening.views.pictures.streaks import Streaks
from rfpca_cli.screening.views.protocol import View
from rfpca_cli.screening.views.recordings.bands import Bands
from rfpca_cli.screening.views.recordings.length import Length
from rfpca_cli.screening.views.recordings.samples import Details
from rfpca_cli.screening.views.registry import VIEWS
from rfpca_cli.screening.views.sites import Sites, SiteView

if TYPE_CHECKING:
    from rfpca_cli.compat.version1.detector import Detector as Version1

ARRAY = "dataset"
# Each class's keys in the model file. `key=field` gives the field's name where that differs.
# A released key never changes.
KEYS: dict[type, str] = {
    Detector: "model pictures steadier=normaliser lens=extractor panel=ensemble likeness=neighbour_index calibration "
    "seen=in_sample patches looks=image_statistics allowances=adaptation wild_log_distance "
    "copy_model spectra",
    NormalSpectra: "sensors centre spread",
    MatrixT: "mean rowcov colcov df",
    Normaliser: "tones light alignment colour_cells refills",
    PictureConverter: "channels base unit backdrop",
    Light: "tolerance black white usual levels middle_share most_gain clipped_within gain_error",
    Alignment: "template taken frame origin usual",
    Template: "picture extent turns",
    Frame: "extent shape",
    FeatureExtractor: "model texture usual_holes grid magnitude_floor slope_floor lean_floor trust_power",
    Texture: "row_units col_units row_basis col_basis mean_slopes time_only",
    NeighbourIndex: "centre spread usual_trust keys count nearest stiffness refills trust_power",
    Calibration: "votes=statistics tails joined_tail count sharpness others_tail others_share "
    "others_handicap=others_offset",
    Statistic: "handicap=log_weight resolution is_score independent",
    Tail: "knots knot_scores scale support",
    InSampleCorrection: "sketcher sketches slots corrections count squared_radius",
    Sketcher: "left right",
    PatchModel: "examiner=extractor layers appearances",
    Appearance: "centre precision",
    PatchExtractor: "sha256 framing layers",
    Framing: "grid read_size black white oversampling trust_power",
    MemoryBank: "basis centres whitener units",
    ImageStatistics: "medians spreads",
    Adaptation: "first_slot slopes shifts changes known",
    Change: "cells places by_view",
    Recalibration: "gains offsets",
    Ensemble: "views",
    SiteView: "sites",
    Sites: "centre spread prototypes whiteners count",
    Length: "votes=statistics usual accepted",
    Lighting: "tolerance darkest brightest accepted votes=statistics even_within",
    Position: "usual_angle middle reach accepted tolerances votes=statistics matching_within",
    Background: "sites taken box votes=statistics",
    Details: "votes=statistics first_kind bounds clear_score clear_glitch",
    Bands: "sites votes=statistics spectra",
    Specks: "votes=statistics grid clear_score",
    Lines: "rows cols height votes=statistics logarithmic clear_lead wild_share point_length point_share most_turn",
    Distance: "votes=statistics evenness lost_grain centres offsets",
    Whole: "sites votes=statistics border",
    Streaks: "votes=statistics stride angles line_width line_step neighbour_share floor_share worst_share widespread "
    "base prototypes",
    Network: "votes=statistics worst_share softening power evenness clear_score",
    WholePicture: "votes=statistics",
    Places: "sites votes=statistics common_share worst_share speck_share speck_contrast spot_area spot_share wide_area "
    "wide_level",
}
# The keys that format 2 lacks, with the values that reproduce its scores.
NOT_IN_FORMAT_2: dict[type, dict[str, Any]] = {
    Detector: {"copy_model": None, "spectra": None},
    PatchModel: {"appearances": []},
    Network: {"power": 1 / 3, "clear_score": 1e300},
    Lines: {"logarithmic": False},
    FeatureExtractor: {"lean_floor": 1e-2},
}
NEGATED = "handicap"  # the file stores a statistic's log weight under this key, with its sign reversed


def store_scorer(scorer: Scorer, arrays: dict[str, Numbers]) -> dict[str, Any]:
    """Returns the attributes that hold it, and adds its arrays to `arrays`."""
    if scorer.format_version == 1:
        counts, its_arrays = cast("Version1", scorer).stored
        arrays |= its_arrays
        return {name: np.int64(count) for name, count in counts.items()}
    return {"detector": json.dumps(flattened(scorer, "detector", arrays))}


def load_scorer(attributes: dict[str, Any], arrays: dict[str, Numbers], channels: int) -> Scorer:
    if attributes["format_version"] == 1:
        from rfpca_cli.compat.version1.loading import load_detector

        model = MatrixT(arrays["mean"], arrays["rowcov"], arrays["colcov"], attributes["df"])
        return load_detector(model, channels, attributes, arrays)
    version = int(attributes["format_version"])
    detector: Detector = restored(Detector, json.loads(attributes["detector"]), arrays, version)
    if any(arrays[name] is not getattr(detector.model, name) for name in ("mean", "rowcov", "colcov")):
        raise ValueError("the detector does not refer to mean, rowcov and colcov")
    if attributes["df"] != detector.model.df:
        raise ValueError("the detector has another df")
    return replace(detector, format_version=version)


def fields_by_key(kind: type) -> dict[str, str]:
    return {entry.partition("=")[0]: entry.rpartition("=")[2] for entry in KEYS[kind].split()}


def flattened(value: Any, path: str, arrays: dict[str, Numbers]) -> Any:
    """A tree that JSON can hold. Its arrays are added to `arrays` by their paths, unless they are there already."""
    if isinstance(value, np.ndarray):
        name = next((name for name, array in arrays.items() if array is value), path)
        arrays[name] = value
        return {ARRAY: name}
    if type(value) in KEYS:
        value = {key: _signed(key, getattr(value, field)) for key, field in fields_by_key(type(value)).items()}
    if isinstance(value, dict):
        return {name: flattened(part, f"{path}/{name}", arrays) for name, part in value.items()}
    if isinstance(value, tuple):
        return [flattened(part, f"{path}/{at}", arrays) for at, part in enumerate(value)]
    return value.item() if isinstance(value, np.generic) else value


def restored(kind: Any, tree: Any, arrays: dict[str, Numbers], version: int) -> Any:
    """The value of type `kind` that `flattened` made `tree` from, in that format version."""
    if isinstance(tree, dict) and tree.keys() == {ARRAY}:
        return arrays[tree[ARRAY]]
    if not isinstance(tree, dict | list):
        return tree
    if isinstance(kind, UnionType):
        kind = get_args(kind)[0]  # the other is None
    if get_origin(kind) is tuple:
        return tuple(restored(get_args(kind)[0], part, arrays, version) for part in tree)
    parts = (NOT_IN_FORMAT_2.get(kind, {}) if version == 2 else {}) | dict(tree)
    if kind == dict[str, View]:
        kinds = {**VIEWS, "specks": Specks}
        if unknown := parts.keys() - kinds.keys():
            raise ValueError(f"this rfpca has no view named {min(unknown)}")
        return {name: restored(kinds[name], part, arrays, version) for name, part in parts.items()}
    hints, fields = get_type_hints(kind), fields_by_key(kind)
    if unknown := parts.keys() - fields.keys():
        raise ValueError(f"this rfpca knows no key {min(unknown)}")
    # A missing key raises KeyError, so that today's default never stands in for a stored value.
    stored = {field: _signed(key, parts[key]) for key, field in fields.items()}
    return kind(**{field: restored(hints[field], part, arrays, version) for field, part in stored.items()})


def _signed(key: str, value: Any) -> Any:
    return 0.0 - value if key == NEGATED and value is not None else value
