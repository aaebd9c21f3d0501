"""The section of `quality` and `pretrained` on `rfpca accept`: 20 items of a new condition, then later ones."""

import json
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter

from benchmarks.common import print_table
from benchmarks.quality.photos import changed, moved, relit
from tests.data import datasets, trials
from tests.data.trials import Batch, Trial
from tests.harness import auroc, rfpca

SHOWN = 20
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


def after_accepting(
    scratch: Path, reference: Batch, good: Batch, defects: Batch, change: Callable[[Batch, str], Batch], *options: str
) -> dict[str, float]:
    """The share of each batch that is flagged. The first 20 of `reference` are changed and accepted, not fitted."""
    count = min(SHOWN, len(reference) // 2 + 1)
    shown, later, spoilt = change(reference[:count], "shown"), change(good, "later"), change(defects, "defect")
    rows = trials.screen(scratch, Trial(reference[count:], {"before": later, "defects as taken": defects}), *options)
    model = scratch / "model.rfpca"
    rfpca("accept", *trials.as_inputs(scratch, [shown]), "--model", model, "--output", model)
    gross = json.loads(rfpca("info", model, "--json"))["accepted"][0]["gross"]
    rows |= trials.rescreen(scratch, {"shown": shown, "later": later, "earlier": good, "defects": spoilt})
    area = auroc(*(np.array([row["score"] for row in rows[name]]) for name in ("later", "defects")))
    return {name: trials.flagged(rows[name]) for name in COLUMNS} | {"AUROC": area, "gross": gross}


def of_photos(scratch: Path, name: str, change: Callable, *options: str, most: int | None = None) -> dict[str, float]:
    reference, good, defects = (list(np.random.default_rng(0).permutation(each)) for each in datasets.photos(name))
    copies = lambda paths, label: changed(scratch, paths, change, label)  # noqa: E731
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


def of_hydraulic(scratch: Path, sensor_at: int, deviations: float) -> dict[str, float]:
    random = np.random.default_rng(0)
    reference, good = np.split(random.permutation(datasets.hydraulic(550)), [400])
    spreads, spoilt = reference.std(axis=(0, 1)), good.copy()
    for cycle, sensor in zip(spoilt, random.integers(0, len(spreads), len(good)), strict=True):
        cycle[20:30, sensor] += spreads[sensor] / 2
    offset = deviations * spreads * (np.arange(len(spreads)) == sensor_at)
    return after_accepting(scratch, reference, good, spoilt, lambda cycles, _: cycles + offset, "--clean")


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
