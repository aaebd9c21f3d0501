"""The sections of `speed` that take the same few commands apart: by stage, by threads, and against a release."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from benchmarks.common import print_table
from benchmarks.speed.photo_speed import large_jpegs
from benchmarks.speed.racing import race
from benchmarks.speed.stages import STAGES
from tests.data import cycles, datasets, synthetic
from tests.harness import RFPCA, MissingDataError, column, rfpca

MODEL = object()  # stands for the model file in a command


def _workloads(scratch: Path, *, quick: bool) -> dict[str, tuple[Path | None, list]]:
    """For each, the inputs that its model is first fitted on, if it needs one, and its arguments."""
    random, few, many = np.random.default_rng(0), scratch / "few.npy", scratch / "many.npy"
    np.save(few, synthetic.timing_set(random, 40 if quick else 2000))
    np.save(many, np.concatenate([synthetic.timing_set(random, 10 if quick else 2000).astype("f4") for _ in range(6)]))
    workloads = {"`score`, 12,060 arrays": (few, ["score", many])}
    if quick:
        return workloads
    cells, transistors = datasets.cells_folder() / "images", datasets.shared("photos/transistor/train/good")
    jpegs = large_jpegs(scratch / "jpegs", sorted(transistors.iterdir())[:150])
    tables = cycles.write_cycles(scratch / "cycles", (cycles.cycle(random, speed_varies=False) for _ in range(5000)))
    return workloads | {
        "`fit`, 2,010 arrays": (None, ["fit", few, "-o", MODEL]),
        "`detect`, 213 colour photographs": (None, ["detect", transistors]),
        "`detect`, 2,624 solar cells": (None, ["detect", cells]),
        "`score`, the same": (cells, ["score", cells]),
        "`score`, 150 JPEGs of 12 megapixels": (jpegs, ["score", jpegs]),
        "`score`, 5,000 CSV cycles": (tables, ["score", tables]),
    }


def _ready(program: tuple, reference: Path | None, arguments: list, stem: Path) -> list:
    """The arguments, with a model of this program's own. The output goes to `stem`."""
    stem.unlink(missing_ok=True)  # a model may not replace a table, nor a table a model
    if MODEL in arguments:
        return [stem if each is MODEL else each for each in arguments]
    if reference is not None:
        subprocess.run([*program, "fit", reference, "-o", stem.with_suffix(".rfpca"), "-q"], check=True)
        arguments = [*arguments, "-m", stem.with_suffix(".rfpca")]
    return [*arguments, "--format", "csv", "-o", stem]


def stages(scratch: Path, *, quick: bool) -> None:
    rows = []
    for name, workload in _workloads(scratch, quick=quick).items():
        arguments, output = _ready(RFPCA, *workload, scratch / "out"), []
        commands = [[*RFPCA, *arguments, "--jobs", jobs] for jobs in (1, 2)]
        for command in commands:
            rfpca(*command[len(RFPCA) :])
            output.append((scratch / "out").read_bytes())
        assert output[0] == output[1], f"{name}: --jobs changes the output"
        (one, _), (two, _) = race(commands, 1 if quick else 3)
        timed = subprocess.check_output(
            [sys.executable, "-m", "benchmarks.speed.stages", *map(str, [*arguments, "--jobs", 1, "-q"])]
        )
        seconds = json.loads(timed)
        shares = [f"{seconds[stage] / sum(seconds.values()):.0%}" if stage in seconds else "" for stage in STAGES]
        rows.append([name, *shares, f"{one / two:.2f}"])
    print_table("Where one thread's time goes", ["", *STAGES, "speed on two cores"], rows)


def release(scratch: Path, *, quick: bool) -> None:
    if not (earlier := os.environ.get("RFPCA_EARLIER")):
        raise MissingDataError("set RFPCA_EARLIER to the rfpca program of an earlier release")
    rows = []
    for name, workload in _workloads(scratch, quick=quick).items():
        programs = {scratch / "earlier": (earlier,), scratch / "now": RFPCA}
        commands = [[*program, *_ready(program, *workload, stem)] for stem, program in programs.items()]
        (before, its_peak), (now, peak) = race(commands, 1 if quick else 5)
        flagged = (
            ""
            if MODEL in workload[1]
            else " / ".join(f"{column(stem.read_text(), 'outlier').sum():.0f}" for stem in programs)
        )
        rows.append(
            [name, f"{before:.2f}", f"{now:.2f}", f"{now / before:.2f}", f"{its_peak:.0f} / {peak:.0f}", flagged]
        )
    print_table("Against an earlier release", ["", "its seconds", "seconds", "ratio", "peak MiB", "flagged"], rows)
