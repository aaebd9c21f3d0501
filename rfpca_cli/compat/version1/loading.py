"""From the content of a format 1 file to its detector."""

from typing import Any

from rfpca_cli.arrays import Numbers
from rfpca_cli.compat.version1.detector import Detector, Seen
from rfpca_cli.compat.version1.filters import FilterBank
from rfpca_cli.compat.version1.maps import Maps
from rfpca_cli.compat.version1.reference import Reference, Scaling
from rfpca_cli.compat.version1.tails import Tail
from rfpca_cli.compat.version1.views import Calibration
from rfpca_cli.model.distribution import MatrixT

COUNTS = ("prototype_count", "seen_count", "calibration_count")
FOLDERS = ("filters/", "reference/", "calibration/", "seen/")


def load_detector(model: MatrixT, channels: int, attributes: dict[str, Any], arrays: dict[str, Numbers]) -> Detector:
    filter_arrays = {name: arrays[f"filters/{name}"] for name in ("row_units", "col_units", "row_basis", "col_basis")}
    filters = FilterBank(Maps(channels=channels, mean=model.mean, **filter_arrays))
    reference = Reference(
        Scaling(filters.groups, arrays["reference/centre"], arrays["reference/spread"]),
        arrays["reference/prototypes"][: attributes["prototype_count"]],
        tuple(arrays[f"reference/{name}"] for name in ("places", "rows", "cols", "whole")),
    )
    tails = map(Tail, *(arrays[f"calibration/{name}"] for name in ("knots", "knot_scores", "scales", "supports")))
    *views, joint = tails
    seen = Seen(*(arrays[f"seen/{name}"][: attributes["seen_count"]] for name in ("fingerprints", "evidence", "slots")))
    stored = (
        {name: attributes[name] for name in COUNTS},
        {name: array for name, array in arrays.items() if name.startswith(FOLDERS)},
    )
    calibration = Calibration(tuple(views), joint, attributes["calibration_count"])
    return Detector(model, filters, reference, calibration, seen, stored)
