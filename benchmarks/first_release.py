"""The section of `speed` that times photographs beside the first release, which it takes from the git history."""

import compileall
import subprocess
from pathlib import Path

import numpy as np
from PIL import Image

from benchmarks import datasets
from benchmarks.common import RFPCA, MissingDataError, print_table
from benchmarks.racing import PYTHON, race

COMMIT = "6ea30f6"


def _unpacked(folder: Path) -> tuple[str, ...]:
    """The command that runs the first release, with the same Python and libraries."""
    archive = subprocess.run(["git", "archive", COMMIT, "rfpca_cli"], capture_output=True, check=False)
    if archive.returncode:
        raise MissingDataError(f"run it in a clone that holds commit {COMMIT}")
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    compileall.compile_dir(folder / "rfpca_cli", quiet=1)
    return (*PYTHON, f"import sys; sys.path.insert(0, {str(folder)!r}); from rfpca_cli.cli import main; main()")


def _large_jpegs(folder: Path, originals: list[Path]) -> Path:
    """Enlarged to 12 megapixels, with a camera's noise, which decides how long a JPEG takes to decode."""
    folder.mkdir()
    noise = np.random.default_rng(0).normal(0, 2, (3000, 4000, 1)).round().astype(np.int16)
    for at, path in enumerate(originals):
        large = np.asarray(Image.open(path).resize((4000, 3000), Image.Resampling.BILINEAR))
        noisy = np.clip(large + np.roll(noise, 7 * at, axis=0), 0, 255).astype(np.uint8)
        Image.fromarray(noisy).save(folder / f"{at}.jpg", quality=90)
    return folder


def first_release(scratch: Path, quick: bool) -> None:
    first = _unpacked(scratch)

    def in_both(*arguments: object) -> list[list[object]]:
        return [[*program, *arguments] for program in (first, RFPCA)]

    transistors, screws = (datasets.shared(f"photos/{name}/train/good") for name in ("transistor", "screw"))
    tasks = {"`fit --gray`, transistor": in_both("fit", transistors, "--gray", "-o", scratch / "model")}
    if not quick:
        jpegs = _large_jpegs(scratch / "jpegs", sorted(transistors.iterdir())[:150])
        scoring = []
        for program, model in ((first, scratch / "first"), (RFPCA, scratch / "now")):
            subprocess.run([*program, "fit", jpegs, "-o", model], capture_output=True, check=True)
            scoring.append([*program, "score", jpegs, "-m", model])
        tasks |= {
            "`fit`, transistor in colour": in_both("fit", transistors, "-o", scratch / "model"),
            "`detect`, transistor": in_both("detect", transistors),
            "`detect`, screw": in_both("detect", screws),
            "`score`, 150 JPEGs of 12 megapixels": scoring,
        }
    commands = [command for pair in tasks.values() for command in pair]
    seconds = np.reshape(race(commands, 1 if quick else 5), (-1, 2, 2))[..., 0]
    rows = [[name, f"{a:.2f}", f"{b:.2f}", f"{b / a:.2f}"] for name, (a, b) in zip(tasks, seconds, strict=True)]
    print_table("Photographs, beside the first release", ["", "first release, s", "now, s", "ratio"], rows)
