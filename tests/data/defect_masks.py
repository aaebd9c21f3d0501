"""Checking a reported place against the masks that the authors of a set of photographs drew on its defects."""

from pathlib import Path

import numpy as np
from PIL import Image
from scipy.ndimage import distance_transform_edt

PLACE_WITHIN = 16  # pixels


def is_on_the_defect(row: dict) -> bool:
    path = Path(row["source"])
    (mask,) = (path.parents[2] / "masks" / path.parent.name).glob(f"{path.stem}*")
    away = distance_transform_edt(np.asarray(Image.open(mask).convert("L")) < 128)
    return away[row["place"]["row"], row["place"]["col"]] <= PLACE_WITHIN
