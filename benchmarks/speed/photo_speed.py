"""The section of `speed` that times photographs, beside PyOD's KNN and a bare Pillow loop."""

from pathlib import Path

import numpy as np
from PIL import Image

from benchmarks.common import print_table
from benchmarks.speed.racing import KNN, PILLOW_LOOP, PYTHON, race
from tests.data import datasets
from tests.harness import RFPCA, rfpca


def large_jpegs(folder: Path, originals: list[Path]) -> Path:
    """Enlarged to 12 megapixels, with a camera's noise, which decides how long a JPEG takes to decode."""
    folder.mkdir()
    noise = np.random.default_rng(0).normal(0, 2, (3000, 4000, 1)).round().astype(np.int16)
    for at, path in enumerate(originals):
        large = np.asarray(Image.open(path).resize((4000, 3000), Image.Resampling.BILINEAR))
        noisy = np.clip(large + np.roll(noise, 7 * at, axis=0), 0, 255).astype(np.uint8)
        Image.fromarray(noisy).save(folder / f"{at}.jpg", quality=90)
    return folder


def photographs(scratch: Path, *, quick: bool) -> None:
    model = scratch / "model"
    transistors = Path("sample_data/parts") if quick else datasets.shared("photos/transistor/train/good")
    datasets.package_folder("pyod", "pyod")
    tasks = {"`fit --gray`, transistor": (["fit", transistors, "--gray", "-o", model], "PyOD KNN")}
    if not quick:
        screws = datasets.shared("photos/screw/train/good")
        jpegs = large_jpegs(scratch / "jpegs", sorted(transistors.iterdir())[:150])
        rfpca("fit", jpegs, "-o", scratch / "large")
        tasks |= {
            "`detect`, transistor": (["detect", transistors], "PyOD KNN"),
            "`detect`, screw": (["detect", screws], "PyOD KNN"),
            "`score`, 150 JPEGs of 12 megapixels": (["score", jpegs, "-m", scratch / "large"], "Pillow loop"),
        }
    peers, rows = {"PyOD KNN": KNN, "Pillow loop": PILLOW_LOOP}, []
    for name, (arguments, peer) in tasks.items():
        (ours, _), (theirs, _) = race([[*RFPCA, *arguments], [*PYTHON, peers[peer], arguments[1]]], 1 if quick else 3)
        rows.append([name, f"{ours:.2f}", peer, f"{theirs:.2f}", f"{ours / theirs:.2f}"])
    if not quick:
        fits = [[*RFPCA, "fit", transistors, "-o", model, *more] for more in ([], ["--gray"])]
        (colour, _), (grey, _) = race(fits, 5)
        rows.append(
            ["`fit`, transistor in colour", f"{colour:.2f}", "`fit --gray`", f"{grey:.2f}", f"{colour / grey:.2f}"]
        )
    print_table("Photographs", ["", "seconds", "peer", "its seconds", "ratio"], rows)
