"""Checking that the parts of a loaded model fit together. A right checksum shows only that the file is as written."""

import numpy as np

from rfpca_cli.model.items import DETAILS, LENGTHS, PATCHES, Block, Numbers
from rfpca_cli.screening.detector import Detector
from rfpca_cli.screening.patches.judging import Features
from rfpca_cli.screening.verdicts import Judge
from rfpca_cli.settings import shape_text
from rfpca_cli.sources.prepare.preparation import Preparation


def check_structure(detector: Judge, preparation: Preparation) -> None:
    """Raises an exception if they do not. Scoring one item uses the detector's arrays, whichever views it has."""
    model, (rows, cols) = detector.model, preparation.matrix_shape
    if preparation.channels not in (1, 3) or len(preparation.input_shape) != 2 or min(preparation.input_shape) < 1:
        raise ValueError("its preparation has no valid shape")
    for name, array, shape in (
        ("mean", model.mean, (rows, cols)),
        ("rowcov", model.rowcov, (rows, rows)),
        ("colcov", model.colcov, (cols, cols)),
        ("preparation/mask", preparation.mask, preparation.size),
        ("preparation/unobserved", preparation.unobserved, preparation.size),
    ):
        if array.shape != shape or not np.isfinite(array).all():
            raise ValueError(f"{name} must hold {shape_text(shape)} finite numbers")
    if not model.df > 0:
        raise ValueError("df must be above 0")
    if isinstance(detector, Detector):
        _check_what_one_item_does_not_use(detector)
    with np.errstate(all="ignore"):
        item = Block(np.zeros(1, int), model.mean[None], extras=_extras(detector, preparation))
        if np.isnan(detector.judge(item).scores).any():
            raise ValueError("it cannot score its own mean")


def _check_what_one_item_does_not_use(detector: Detector) -> None:
    for seen in (detector.seen, *(detector.allowances.known if detector.allowances else ())):
        if not seen.count <= len(seen.sketches) == len(seen.slots) == len(seen.corrections):
            raise ValueError("the arrays of the items that it has seen differ in length")
    if len(detector.likeness.keys) < detector.likeness.count:
        raise ValueError("it has fewer prototypes than it counts")
    if (steadier := detector.steadier) is not None:
        pictures = [steadier.tones.backdrop, *([] if steadier.light is None else [steadier.light.usual])]
        if any(picture.size != detector.model.mean.size for picture in pictures):
            raise ValueError("its usual picture is not of the working size")


def _extras(detector: Judge, preparation: Preparation) -> dict[str, Numbers]:
    if preparation.sensors is not None:
        if len(preparation.sensors.names) != preparation.size[1]:
            raise ValueError("it must name one sensor for each column")
        details = np.zeros((1, 2, *preparation.size), np.float32)
        return {LENGTHS: np.array(preparation.input_shape[:1]), DETAILS: details}
    if not isinstance(detector, Detector) or (patches := detector.patches) is None:
        return {}
    one_patch = patches(Features([layer.centres[:1] for layer in patches.layers], np.ones((1, 1))))
    return {PATCHES: np.full((1, *patches.examiner.framing.grid), one_patch)}
