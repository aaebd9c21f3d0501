"""The section of `quality` and `pretrained` on `rfpca accept`: 20 items of a new condition, then later ones."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter

from benchmarks.common import print_table
from benchmarks.quality.photos import changed
from tests.data import datasets
from tests.data.acceptance import SHOWN, after_accepting, of_hydraulic
from tests.data.changes import moved, relit

COLUMNS = {
    "before": "later, before",
    "shown": "the 20",
    "later": "later",
    "earlier": "earlier condition",
    "defects": "defects",
    "defects as taken": "defects in the earlier condition, before",
}


def refocused(picture: np.ndarray) -> np.ndarray:
    """Blurred by 0.5% of its side, and at 70% of the light."""
    blur = 0.005 * np.sqrt(picture.shape[0] * picture.shape[1])
    return relit(0.7, gaussian_filter(picture.astype(float), (blur, blur, 0)[: picture.ndim]))


def moved_and_warmer(picture: np.ndarray) -> np.ndarray:
    return relit(np.array([1.15, 1.0, 0.85]) if picture.ndim == 3 else 1.15, moved(0.08, picture))


def of_photos(scratch: Path, name: str, change: Callable, *options: str, most: int | None = None) -> dict[str, float]:
    reference, good, defects = (list(np.random.default_rng(0).permutation(each)) for each in datasets.photos(name))

    def copies(paths: list[Path], label: str) -> list[Path]:
        return changed(scratch, paths, change, label)

    batches = reference[: most and min(SHOWN // 2 + 3 * most, 12 * most)], good[:most], defects[:most]
    return after_accepting(scratch, *batches, copies, "--clean", *options)


def of_tightenings(scratch: Path, change: Callable[[np.ndarray], np.ndarray]) -> dict[str, float]:
    folder = datasets.shared("recordings/tightening")

    def copies(paths: list[Path], label: str) -> list[Path]:
        written = [scratch / f"{label}{at}.csv" for at in range(len(paths))]
        for path, copy in zip(paths, written, strict=True):
            header, values = path.read_text().split("\n")[0], np.loadtxt(path, delimiter=",", skiprows=1)
            np.savetxt(copy, change(values), "%.6g", ",", header=header, comments="")
        return written

    batches = (sorted((folder / part).iterdir()) for part in ("train/good", "test/good", "test/faulty"))
    return after_accepting(scratch, *batches, copies, "--clean")


def print_figures(figures: dict[str, dict[str, float]]) -> None:
    rows = [
        [name, *(f"{row[key]:.0%}" for key in COLUMNS), f"{row['AUROC']:.3f}", row["gross"]]
        for name, row in figures.items()
    ]
    print_table("Flagged after accepting 20 items", ["new condition", *COLUMNS.values(), "AUROC", "called gross"], rows)


def accepted(scratch: Path, *, quick: bool) -> None:
    cases = {
        f"hydraulic: sensor {sensor} higher by {size} σ": partial(of_hydraulic, sensor_at=sensor, deviations=size)
        for sensor, size in ((1, 0.2), (1, 5), (12, 3))
    }
    for name in datasets.PHOTO_SETS:
        cases[f"{name}: refocused, dimmer"] = partial(of_photos, name=name, change=refocused)
    for name in ("bottle", "commutator", "transistor"):
        cases[f"{name}: moved, other light"] = partial(of_photos, name=name, change=moved_and_warmer)
    cases["tightening: torque ×1.3"] = partial(of_tightenings, change=lambda values: values * [1, 1, 1.3, 1.3])
    cases["tightening: 20% fewer rows"] = partial(of_tightenings, change=lambda values: values[len(values) // 5 :])
    print_figures({name: case(scratch) for name, case in list(cases.items())[: 1 if quick else None]})
