"""The detection protocols, and running one through the command line or through a peer."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image

from benchmarks import datasets, faults, scenes, synthetic
from benchmarks.common import MissingDataError, rfpca

Batch = np.ndarray | list[Path]
NORMAL = "normal"


@dataclass
class Trial:
    reference: Batch  # in random order
    batches: dict[str, Batch]  # the first is NORMAL


def faces(seed: int) -> Trial:
    random = np.random.default_rng(seed)
    reference, rest = np.split(random.permutation(datasets.faces()[0]), [250])
    kinds = faults.STANDARD | faults.FURTHER
    spoilt = {name: faults.spoil(random.permutation(rest)[:15], fault, random) for name, fault in kinds.items()}
    return Trial(reference, {NORMAL: rest, **spoilt})


def cells(kind: str, seed: int) -> Trial:
    sound = list(np.random.default_rng(seed).permutation(datasets.cells(kind, 0)))
    return Trial(sound[:400], {NORMAL: sound[400:], "defective": datasets.cells(kind, 1)})


def fashion(seed: int) -> Trial:
    """The seed's last digit is the class."""
    random = np.random.default_rng(seed)
    images, labels = datasets.fashion()
    own, others = (random.permutation(images[chosen]) for chosen in (labels == seed % 10, labels != seed % 10))
    return Trial(own[:1000], {NORMAL: own[1000:2000], "other classes": others[:200]})


def recordings(seed: int) -> Trial:
    random = np.random.default_rng(seed)
    train, test = (datasets.auslan()[name] for name in ("train", "test"))
    stuck = faults.spoil_sensor(train, test, "stuck", random)[0]
    return Trial(random.permutation(train), {NORMAL: test, "reversed": test[:, ::-1], "stuck sensor": stuck})


def photos(name: str) -> Trial:
    reference, good, defective = datasets.photos(name)
    return Trial(reference, {NORMAL: good, "defective": defective})


def mixed_photos(name: str, seed: int) -> Trial:
    """The good pictures with 8% as many defects, and at least three. The reference is the whole folder."""
    good, _, defective = datasets.photos(name)
    drawn = list(np.random.default_rng(seed).permutation(defective)[: max(3, round(0.08 * len(good)))])
    return Trial(good + drawn, {NORMAL: good, "defective": drawn})


def simulated(df: float, seed: int) -> Trial:
    random = np.random.default_rng(seed)
    return Trial(synthetic.draw(random, 1000, df=df), {NORMAL: synthetic.draw(random, 5000, df=df)})


def fixed_camera(scene: scenes.Scene, seed: int) -> Trial:
    random = np.random.default_rng(seed)
    return Trial(scene(random, 300), {NORMAL: scene(random, 1000)})


def screen(scratch: Path, trial: Trial, *options: object) -> dict[str, list[dict]]:
    """Each batch's rows, from `rfpca fit` with these options and then `rfpca score`."""
    rfpca("fit", *as_inputs(scratch, [trial.reference]), "--output", scratch / "model.rfpca", *options)
    return rescreen(scratch, trial.batches)


def rescreen(scratch: Path, batches: dict[str, Batch]) -> dict[str, list[dict]]:
    """Under the model that `screen` left in `scratch`."""
    inputs = as_inputs(scratch, list(batches.values()))
    lines = rfpca("score", *inputs, "--model", scratch / "model.rfpca", "--format", "jsonl")
    rows = map(json.loads, lines.splitlines())
    return {name: [next(rows) for _ in batch] for name, batch in batches.items()}


def flagged(rows: list[dict]) -> float:
    return float(np.mean([row["outlier"] for row in rows]))


def scores(scratch: Path, trial: Trial, *options: object) -> dict[str, np.ndarray]:
    return {name: np.array([row["score"] for row in rows]) for name, rows in screen(scratch, trial, *options).items()}


def as_inputs(scratch: Path, batches: Sequence[Batch]) -> list[object]:
    if isinstance(batches[0], np.ndarray):
        np.save(scratch / "items.npy", np.concatenate(batches))
        return [scratch / "items.npy"]
    (scratch / "files.txt").write_text("".join(f"{path}\n" for batch in batches for path in batch))
    return ["--files-from", scratch / "files.txt"]


def flattened(batch: Batch) -> np.ndarray:
    """As the peers take them, with image files at 128×128."""
    if not isinstance(batch, np.ndarray):
        batch = np.array([Image.open(path).resize((128, 128), Image.Resampling.BOX) for path in batch])
    return batch.reshape(len(batch), -1).astype(np.float32)


def peer_scores(trial: Trial) -> list[dict[str, np.ndarray]]:
    """From PyOD's KNN and IForest, with their defaults."""
    try:
        from pyod.models.iforest import IForest
        from pyod.models.knn import KNN
    except ImportError:
        raise MissingDataError("run: pip install pyod") from None
    reference, batch = flattened(trial.reference), np.concatenate([*map(flattened, trial.batches.values())])
    ends = np.cumsum([*map(len, trial.batches.values())])[:-1]
    results = (peer.fit(reference).decision_function(batch) for peer in (KNN(), IForest(random_state=0)))
    return [dict(zip(trial.batches, np.split(result, ends), strict=True)) for result in results]
