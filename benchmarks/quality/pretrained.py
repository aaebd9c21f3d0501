"""--pretrained: its features, its speed, what it finds, and anomalib's PatchCore beside it.

Two sections need torch, transformers and anomalib. RFPCA_PEER_PYTHON names the Python that has them.
"""

import json
import os
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
from PIL import Image
from threadpoolctl import threadpool_limits

from benchmarks.common import main, over_seeds, print_table
from benchmarks.quality.accepted import of_photos, print_figures, refocused
from benchmarks.speed.racing import race
from rfpca_cli import RfpcaError
from rfpca_cli.detection.patches.extractor import IMAGENET_MEAN, IMAGENET_SPREAD, PatchExtractor
from rfpca_cli.network.transformer import PATCH, WIDTH, Transformer
from rfpca_cli.network.weights import NAME, load_network
from rfpca_cli.parallel.local import tune_allocator
from tests.data import datasets, trials
from tests.data.defect_masks import is_on_the_defect
from tests.data.trials import NORMAL
from tests.harness import RFPCA, MissingDataError, auroc, column

ROOT = Path(__file__).parents[2]
TOLERANCE = 1e-3
MIXED_DRAWS = 2
PATCHCORE_SETS = ("figurine", "hazelnut", "tire")
PATCHCORE_REFERENCES = 60  # at most, for both; PatchCore's time grows with their square
TRANSFORMERS = """
import sys, numpy, torch, transformers
network = transformers.AutoModel.from_pretrained(sys.argv[1]).eval()
with torch.no_grad():
    states = network(torch.from_numpy(numpy.load(sys.argv[2])[None]), output_hidden_states=True).hidden_states
numpy.save(sys.argv[3], torch.cat(states)[:, 1:].numpy())
"""
# The files of a package and of all that it requires, as installed.
INSTALLED_MIB = """
import importlib.metadata as metadata, sys
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
waiting, seen, files = [Requirement(name) for name in sys.argv[1:]], set(), set()
while waiting:
    wanted = waiting.pop()
    for extra in {"", *wanted.extras}:
        if (key := (canonicalize_name(wanted.name), extra)) not in seen:
            seen.add(key)
            package = metadata.distribution(wanted.name)
            files |= {file.locate() for file in package.files if file.suffix != ".pyc"}
            needs = map(Requirement, package.requires or [])
            waiting += [need for need in needs if need.marker is None or need.marker.evaluate({"extra": extra})]
print(sum(file.stat().st_size for file in files if file.exists()) / 2**20)
"""


def _transformer() -> Transformer:
    try:
        return load_network(None, None, lambda: None).transformer
    except RfpcaError as error:
        raise MissingDataError(f"the network is missing: {error}") from None


def _peer_python(package: str) -> str:
    python = os.environ.get("RFPCA_PEER_PYTHON", sys.executable)
    check = f"import importlib.util, sys; sys.exit(importlib.util.find_spec({package!r}) is None)"
    if subprocess.run([python, "-c", check], check=False).returncode:
        raise MissingDataError(f"set RFPCA_PEER_PYTHON to a Python that has {package}")
    return python


def _picture(grid: tuple[int, int]) -> np.ndarray:
    image = Image.open(ROOT / "docs/report.png").convert("RGB").resize((grid[1] * PATCH, grid[0] * PATCH))
    return (np.asarray(image, np.float32).transpose(2, 0, 1) / 255 - IMAGENET_MEAN) / IMAGENET_SPREAD


def features(scratch: Path, *, quick: bool) -> None:
    python, network, rows = _peer_python("transformers"), _transformer(), []
    for grid in ((24, 24), (38, 15), (8, 8))[: 1 if quick else None]:
        np.save(scratch / "picture.npy", picture := _picture(grid))
        arguments = (NAME, scratch / "picture.npy", scratch / "states.npy")
        subprocess.run([python, "-c", TRANSFORMERS, *arguments], check=True, capture_output=True)
        theirs = np.load(scratch / "states.npy")[list(PatchExtractor.layers)].swapaxes(0, 1)
        errors = np.abs(network(picture, PatchExtractor.layers) - theirs).max(axis=(0, 2))
        rows.append([f"{grid[0]}×{grid[1]}", *(f"{error:.1e}" for error in errors)])
        if errors.max() > TOLERANCE:
            sys.exit(f"the features of {rows[-1][0]} patches differ from transformers' by {errors.max():.2g}")
    print_table(
        "Largest difference from transformers", ["patches", *(f"layer {at}" for at in PatchExtractor.layers)], rows
    )


def forward(_: Path, *, quick: bool) -> None:
    grid, size = ((8, 8), 200) if quick else ((24, 24), 2000)
    network, square, tokens = _transformer(), np.ones((size, size), np.float32), grid[0] * grid[1] + 1
    works = (partial(network, _picture(grid), PatchExtractor.layers), partial(np.matmul, square, square))
    operations = (
        PatchExtractor.layers[-1] * (24 * tokens * WIDTH**2 + 4 * tokens**2 * WIDTH),
        2 * size**3,
    )  # in products alone
    seconds = np.empty((1 if quick else 15, 2))
    tune_allocator()
    with threadpool_limits(1):
        for at in np.ndindex(seconds.shape):
            start = time.perf_counter()
            works[at[1]]()
            seconds[at] = time.perf_counter() - start
    ours, peak = operations / np.median(seconds, axis=0) / 1e9
    row = [f"{1000 * np.median(seconds[:, 0]):.0f}", f"{ours:.0f}", f"{peak:.0f}", f"{ours / peak:.0%}"]
    print_table("One picture on one core", ["ms", "GFLOP/s", "float32 peak", "share"], [row])


def photos(scratch: Path, *, quick: bool) -> None:
    def mixed(name: str, scratch: Path, seed: int) -> list[float]:
        trial = trials.mixed(name, seed)
        (scratch / "files.txt").write_text("".join(f"{path}\n" for path in trial.reference))
        command = [*RFPCA, "score", "--files-from", scratch / "files.txt", "--pretrained", "--jobs", "1"]
        flagged = column(subprocess.run(command, capture_output=True, text=True, check=True).stdout, "outlier")
        return [part.mean() for part in np.split(flagged, [len(trial.batches[NORMAL])])[::-1]]

    _transformer()  # so that a missing network skips the section
    figures, placed = {}, []
    for name in ("coffee",) if quick else datasets.PHOTO_SETS:
        trial = trials.labelled(name)
        if quick:
            trial = trials.Trial(trial.reference[:6], {kind: batch[:1] for kind, batch in trial.batches.items()})
        rows = trials.screen(scratch, trial, "--clean", "--pretrained")
        area = auroc(*(np.array([row["score"] for row in batch]) for batch in rows.values()))
        in_mixed = [] if quick else np.mean(over_seeds(partial(mixed, name), MIXED_DRAWS, quick=False), axis=0)
        megabytes = (scratch / "model.rfpca").stat().st_size / 1e6
        figures[name] = [megabytes, area, trials.flagged(rows[trials.FAULTY]), trials.flagged(rows[NORMAL]), *in_mixed]
        if (datasets.shared(f"photos/{name}") / "masks").exists():
            near = [is_on_the_defect(row) for row in rows[trials.FAULTY] if row["outlier"]]
            placed.append([name, len(near), f"{np.mean(near):.0%}"])
    figures["mean"] = np.mean(list(figures.values()), axis=0)
    formats = [".0f", ".3f", ".0%", ".1%", ".0%", ".1%"]
    header = ["set", "model, MB", "AUROC", "found", "false alarms"]
    if not quick:
        header += ["mixed: found", "false alarms"]
    print_table("Photographs", header, [[name, *map(format, row, formats)] for name, row in figures.items()])
    print_table("The place of a defect", ["set", "flagged defects", "within 16 pixels"], placed)


def patchcore(scratch: Path, *, quick: bool) -> None:
    python, figures = _peer_python("anomalib"), {}
    reference, batch, model, ours, theirs = (scratch / name for name in ("good", "batch", "model", "a.csv", "b.json"))
    for name in PATCHCORE_SETS[: 1 if quick else None]:
        good, normal, defective = (paths[: 6 if quick else None] for paths in datasets.photos(name))
        good = good[:: max(len(good) // PATCHCORE_REFERENCES, 1)][:PATCHCORE_REFERENCES]
        for listing, paths in ((reference, good), (batch, normal + defective)):
            listing.write_text("".join(f"{path}\n" for path in paths))
        commands = [
            [*RFPCA, "fit", "--files-from", reference, "--clean", "--pretrained", "-o", model],
            [*RFPCA, "score", "--files-from", batch, "-m", model, "-o", ours],
            [python, ROOT / "benchmarks/quality/patchcore.py", reference, batch, theirs],
        ]
        fitting, scoring, peer = race(commands, 1)
        scores = column(ours.read_text(), "score"), np.array(json.loads(theirs.read_text()))
        areas = [auroc(*np.split(each, [len(normal)])) for each in scores]
        figures[name] = [*areas, fitting[0] + scoring[0], peer[0], max(fitting[1], scoring[1]), peer[1]]
    figures["mean"] = np.mean(list(figures.values()), axis=0)
    formats = [".3f", ".3f", ".0f", ".0f", ".0f", ".0f"]
    header = ["set", "AUROC", "PatchCore", "seconds", "PatchCore", "peak MiB", "PatchCore"]
    print_table("Beside PatchCore", header, [[name, *map(format, row, formats)] for name, row in figures.items()])
    packages = {"rfpca": (sys.executable, "rfpca-cli[pretrained]"), "anomalib": (python, "anomalib", "torchvision")}
    sizes = [float(subprocess.check_output([at, "-c", INSTALLED_MIB, *names])) for at, *names in packages.values()]
    print_table("Installed size in MiB, without weights", list(packages), [[f"{size:.0f}" for size in sizes]])


def accepted(scratch: Path, *, quick: bool) -> None:
    _transformer()  # so that a missing network skips the section
    names, most = (("coffee",), 1) if quick else (("bottle", "commutator", "hazelnut", "transistor"), 25)
    print_figures({name: of_photos(scratch, name, refocused, "--pretrained", most=most) for name in names})


if __name__ == "__main__":
    main(__doc__, {section.__name__: section for section in (features, forward, photos, accepted, patchcore)})
