"""Trials of changes that must not matter, and of faults that are easy to misname.

Each is a function of a scratch folder and a seed, and gives named figures.
"""

import subprocess
from pathlib import Path

import numpy as np

from tests.data import datasets, faults, scenes, trials
from tests.data.trials import Trial
from tests.harness import RFPCA, column

Figures = dict[str, float]


def fine_bottles(scratch: Path, _: int) -> Figures:
    bottles = datasets.fine_bottles()
    rows = trials.screen(scratch, Trial(bottles["reference"], {"later": bottles["later"]}), "--clean")
    return {"good bottles whose background moved by under a grey level: flagged": trials.flagged(rows["later"])}


def with_gaps(recordings: np.ndarray, random: np.random.Generator) -> dict[str, np.ndarray]:
    count, length, sensors = recordings.shape
    whole, stretch, moments = (recordings.astype(float) for _ in range(3))
    for at, (sensor, start) in enumerate(random.integers(0, (sensors, length * 2 // 3), (count, 2))):
        whole[at, :, sensor] = np.nan
        stretch[at, start : start + length // 3, sensor] = np.nan
        moments[at, start : start + length // 10] = np.nan
    return {"nothing": recordings, "a sensor": whole, "a third of a sensor": stretch, "a tenth of the rows": moments}


def gaps(scratch: Path, seed: int) -> Figures:
    random = np.random.default_rng(seed)
    reference, batch = np.split(random.permutation(datasets.hydraulic(550)), [400])
    rows = trials.screen(scratch, Trial(reference, with_gaps(batch, random)), "--clean")
    return {f"hydraulic cycles with {name} missing: flagged": trials.flagged(found) for name, found in rows.items()}


def unsteady_camera(scratch: Path, seed: int) -> Figures:
    random = np.random.default_rng(seed)
    frames = scenes.shake_and_flicker(random, 3400)
    scores = trials.scores(scratch, Trial(frames[:400], {"new": frames[400:]}))["new"]
    return {f"shake and flicker: flagged at a stated {10.0**-cut:.1%}": np.mean(scores > cut) for cut in (2, 3)}


def lamp_failure(scratch: Path, seed: int) -> Figures:
    frames = scenes.shake_and_flicker(np.random.default_rng(seed), 300)
    frames[:90] //= 2
    rows = trials.screen(scratch, Trial(frames, {"dark": frames[:90]}))["dark"]
    return {
        "no model, 30% at half the light: called `lighting`": np.mean([row["reason"] == "lighting" for row in rows])
    }


def shared_fault(scratch: Path, seed: int) -> Figures:
    figures = {}
    for name in ("upside down", "inverted"):
        random = np.random.default_rng(seed)
        faces = random.permutation(datasets.faces()[0])[:300]
        faces[:30] = faults.spoil(faces[:30], faults.STANDARD[name], random)
        np.save(scratch / "faces.npy", faces)
        done = subprocess.run([*RFPCA, "score", "faces.npy"], cwd=scratch, capture_output=True, text=True, check=True)
        # The warning's examples are in input order, so the first shows whether it is about the planted group.
        warned = any(f"such as faces.npy, item {at};" in done.stderr for at in range(10))
        found = np.mean(column(done.stdout, "outlier")[:30]) >= 2 / 3
        figures[f"no model, 30 of 300 faces {name}: runs that flag or warn"] = float(found or warned)
    return figures


def misnamed(scratch: Path, seed: int) -> Figures:
    random = np.random.default_rng(seed)
    frames = scenes.shake_and_flicker(random, 360)
    black, hot = frames[300:330], frames[330:]
    black[:, : scenes.SIDE // 3] = 0
    for frame in hot:
        frame.flat[random.choice(frame.size, 4, replace=False)] = 255
    rows = trials.screen(scratch, Trial(frames[:300], {"black": black, "hot": hot}))
    return {
        "top third black: called `unfamiliar`": np.mean([row["reason"] == "unfamiliar" for row in rows["black"]]),
        "four hot pixels: called `spot`": np.mean([row["reason"] == "spot" for row in rows["hot"]]),
    }
