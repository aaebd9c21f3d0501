"""Changes of light, of the camera's place and of the sensors that are present, applied to normal items."""

import csv
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np


def relit(gain: float, picture: np.ndarray) -> np.ndarray:
    return np.clip(np.round(picture * gain), 0, 255).astype(np.uint8)


def moved(share: float, picture: np.ndarray) -> np.ndarray:
    """The picture moved down and to the right, by this share of each side. The edge is repeated into the gap."""
    rows, cols = (np.maximum(np.arange(side) - round(share * side), 0) for side in picture.shape[:2])
    return picture[rows][:, cols]


# The changes that a picture must pass with.
SMALL_CHANGES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    **{f"light ×{gain}": partial(relit, gain) for gain in (0.92, 0.98, 1.05)},
    "shifted by 2%": partial(moved, 0.02),
}


def emptied(paths: list[Path], sensor: str, folder: Path) -> list[Path]:
    """Write these tables into `folder`, with no readings in one column."""
    folder.mkdir(exist_ok=True)
    written = [folder / f"{number}.csv" for number in range(len(paths))]
    for path, target in zip(paths, written, strict=True):
        header, *rows = csv.reader(path.read_text().splitlines())
        for row in rows:
            row[header.index(sensor)] = ""
        target.write_text("".join(",".join(line) + "\n" for line in (header, *rows)))
    return written
