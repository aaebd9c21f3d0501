"""Dots of a few pixels in large pictures, with --tile off and by default; and heat maps against the authors' masks."""

import json
from pathlib import Path

import h5py
import numpy as np
from PIL import Image
from scipy.stats import rankdata

from benchmarks.common import main, print_table
from benchmarks.speed.racing import race
from rfpca_cli.detection.explain.heat import LEVEL
from tests.data import datasets, surfaces
from tests.harness import RFPCA, rfpca

PLACED_WITHIN = 40  # pixels


def _write(folder: Path, pictures: list[np.ndarray]) -> Path:
    folder.mkdir(exist_ok=True)
    for at, picture in enumerate(pictures):
        Image.fromarray(picture).save(folder / f"{at}.png", compress_level=1)
    return folder


def tiles(scratch: Path, *, quick: bool) -> None:
    shape, references, good, faulty = ((384, 400), 10, 2, 2) if quick else ((1500, 2000), 60, 40, 10)
    rows, model, table = [], scratch / "model", scratch / "rows.jsonl"
    for name, surface in list(surfaces.SURFACES.items())[: 1 if quick else None]:
        random = np.random.default_rng(0)
        reference = _write(scratch / "reference", [surface(random, shape) for _ in range(references)])
        pictures = [surface(random, shape) for _ in range(faulty + good)]
        dots = random.integers(np.array(shape) // 4, np.array(shape) - 4, (faulty, 2))
        for picture, dot in zip(pictures, dots, strict=False):
            surfaces.plant_dot(picture, *dot)
        batch, cells = _write(scratch / "batch", pictures), []
        for options in (["--tile", "off"], []):
            fitting = [*RFPCA, "fit", reference, "--clean", "-o", model, *options]
            (fit, peak), (seconds, _) = race(
                [fitting, [*RFPCA, "score", batch, "-m", model, "--jobs", 1, "-o", table]], 1
            )
            found = list(map(json.loads, table.read_text().splitlines()))
            places = np.array(
                [list(row.get("place", {"row": np.inf, "col": np.inf}).values()) for row in found[:faulty]]
            )
            cells += [
                np.sum(np.hypot(*(places - dots).T) <= PLACED_WITHIN),
                sum(row["outlier"] for row in found[faulty:]),
            ]
        rows.append([name, *cells, f"{fit:.0f}", f"{peak:.0f}", f"{seconds / len(found):.2f}"])
    header = [
        "surface",
        "`--tile off`: placed",
        "false alarms",
        "default: placed",
        "false alarms",
        "fit, s",
        "peak MiB",
        "s a picture",
    ]
    print_table(f"{faulty} dots of 4 pixels, and {good} good pictures", header, rows)


def _mask_of(source: str) -> np.ndarray | None:
    path = Path(source)
    mask = next((path.parents[2] / "masks" / path.parent.name).glob(f"{path.stem}*"), None)
    return None if mask is None else np.asarray(Image.open(mask).convert("L")) > 127


def _overlap(first: np.ndarray, second: np.ndarray) -> float:
    return (first & second).sum() / (first | second).sum()


def maps(scratch: Path, *, quick: bool) -> None:
    rows, model = [], scratch / "model"
    for name in ("bottle", "screw")[: 1 if quick else None]:
        reference, good, bad = (paths[:: 10 if quick else 1] for paths in datasets.photos(name))
        rfpca("fit", *reference, "--clean", "-o", model)
        lines = rfpca(
            "score", *good, *bad, "-m", model, "--maps", scratch / "maps.h5", "--format", "jsonl"
        ).splitlines()
        with h5py.File(scratch / "maps.h5") as file:
            heat = file["map"][()]
        masks, own, boxes = np.zeros(heat.shape, bool), [], []
        for at, row in enumerate(map(json.loads, lines)):
            if (mask := _mask_of(row["source"])) is not None:
                masks[at] = np.asarray(Image.fromarray(mask * np.uint8(255)).resize(heat.shape[:0:-1], Image.BOX)) > 127
                own.append(_overlap(heat[at] >= LEVEL * heat[at].max(), masks[at]))
            if mask is not None and "box" in row:
                top, left, bottom, right = row["box"].values()
                (ours := np.zeros_like(mask))[top:bottom, left:right] = True
                extents = (
                    np.maximum.accumulate(line) & np.maximum.accumulate(line[::-1])[::-1]
                    for line in (mask.any(1), mask.any(0))
                )
                boxes.append(_overlap(ours, np.outer(*extents)))
        count = masks.sum()
        area = (rankdata(heat)[masks.ravel()].mean() - (count + 1) / 2) / (masks.size - count)
        best = max(_overlap(heat > level, masks) for level in np.quantile(heat, 1 - np.geomspace(0.2, 5e-4, 30)))
        rows.append(
            [name, f"{area:.3f}", f"{best:.2f}", f"{np.mean(own):.2f}", f"{np.mean(boxes):.2f}" if boxes else ""]
        )
    header = ["set", "pixel AUROC", "IoU at the best common level", "IoU of each map", "IoU of the box"]
    print_table("Heat maps against masks", header, rows)


if __name__ == "__main__":
    main(__doc__, {section.__name__: section for section in (tiles, maps)})
