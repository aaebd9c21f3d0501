"""A detector as plain values and named arrays, and back.

A dataclass is stored under the names of its fields. So a field may be added or renamed only with a new format version.
An added field is declared with `metadata={"earlier": VALUE}`, where VALUE reproduces the scores of files that lack it.
"""

import json
from dataclasses import fields, is_dataclass, replace
from types import UnionType
from typing import TYPE_CHECKING, Any, cast, get_args, get_origin, get_type_hints

import numpy as np

from rfpca_cli.arrays import Numbers
from rfpca_cli.detection.calibration import Calibration
from rfpca_cli.detection.detector import Detector
from rfpca_cli.detection.results import Scorer
from rfpca_cli.detection.views.ensemble import VIEWS
from rfpca_cli.detection.views.protocol import View
from rfpca_cli.matrix_t.distribution import MatrixT
from rfpca_cli.store.upgrade import RETIRED_VIEWS, AddingCalibration, upgraded

if TYPE_CHECKING:
    from rfpca_cli.store.version1 import Detector as Version1

ARRAY = "dataset"


def store_scorer(scorer: Scorer, arrays: dict[str, Numbers]) -> dict[str, Any]:
    """Returns the attributes that hold it, and adds its arrays to `arrays`."""
    if scorer.format_version == 1:
        counts, its_arrays = cast("Version1", scorer).stored
        arrays |= its_arrays
        return {name: np.int64(count) for name, count in counts.items()}
    return {"detector": json.dumps(flattened(scorer, "detector", arrays))}


def load_scorer(attributes: dict[str, Any], arrays: dict[str, Numbers], channels: int) -> Scorer:
    if (version := int(attributes["format_version"])) == 1:
        from rfpca_cli.store.version1 import load_detector

        model = MatrixT(arrays["mean"], arrays["rowcov"], arrays["colcov"], attributes["df"])
        return load_detector(model, channels, attributes, arrays)
    tree = json.loads(attributes["detector"])
    detector: Detector = restored(Detector, upgraded(tree, version) if version < 4 else tree, arrays)
    return replace(detector, format_version=version)


def _keys(cls: Any) -> list[str]:
    return [field.name for field in fields(cls) if field.name != "format_version"]


def flattened(value: Any, path: str, arrays: dict[str, Numbers]) -> Any:
    """A tree that JSON can hold. Its arrays are added to `arrays` by their paths, unless they are there already."""
    if isinstance(value, np.ndarray):
        name = next((name for name, array in arrays.items() if array is value), path)
        arrays[name] = value
        return {ARRAY: name}
    if is_dataclass(value):
        value = {key: getattr(value, key) for key in _keys(value)}
    if isinstance(value, dict):
        return {name: flattened(part, f"{path}/{name}", arrays) for name, part in value.items()}
    if isinstance(value, tuple):
        return [flattened(part, f"{path}/{at}", arrays) for at, part in enumerate(value)]
    return value.item() if isinstance(value, np.generic) else value


def restored(cls: Any, tree: Any, arrays: dict[str, Numbers]) -> Any:
    """The value of type `cls` that `flattened` made `tree` from."""
    if isinstance(tree, dict) and tree.keys() == {ARRAY}:
        return arrays[tree[ARRAY]]
    if not isinstance(tree, dict | list):
        return tree
    if isinstance(cls, UnionType):
        cls = get_args(cls)[0]  # the other is None
    if get_origin(cls) is tuple:
        return tuple(restored(get_args(cls)[0], part, arrays) for part in tree)
    parts = dict(tree)
    if cls == dict[str, View]:
        hints: dict[str, Any] = {**VIEWS, **RETIRED_VIEWS}
        if unknown := parts.keys() - hints.keys():
            raise ValueError(f"this rfpca has no view named {min(unknown)}")
        return {name: restored(hints[name], part, arrays) for name, part in parts.items()}
    if cls is Calibration and "others_tail" in parts:
        cls = AddingCalibration
    hints = get_type_hints(cls)
    keys = _keys(cls)
    if unknown := parts.keys() - keys:
        raise ValueError(f"this rfpca knows no key {min(unknown)}")
    # Any other missing key raises KeyError, so that today's default never stands in for a stored value.
    parts = {each.name: each.metadata["earlier"] for each in fields(cls) if "earlier" in each.metadata} | parts
    return cls(**{key: restored(hints[key], parts[key], arrays) for key in keys})
