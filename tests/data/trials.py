"""The detection protocols, and running one through the command line or through a peer."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np
from PIL import Image

from tests.data import cycles, datasets, faults, scenes
from tests.harness import MissingDataError, rfpca

Batch = np.ndarray | list[Path]
NORMAL, FAULTY = "normal", "faulty"


@dataclass
class Trial:
    reference: Batch  # in random order
    batches: dict[str, Batch]  # the first is NORMAL
    size: str | None = None  # for --size

    def shortened(self, *, quick: bool) -> "Trial":
        """For --quick."""
        if not quick:
            return self
        return Trial(self.reference[:12], {name: batch[:2] for name, batch in self.batches.items()}, self.size)


def faces(seed: int) -> Trial:
    random = np.random.default_rng(seed)
    reference, rest = np.split(random.permutation(datasets.faces()[0]), [250])
    spoilt = {name: faults.spoil(random.permutation(rest)[:15], fault, random) for name, fault in faults.ALL.items()}
    return Trial(reference, {NORMAL: rest, **spoilt})


def cells(kind: str, seed: int) -> Trial:
    good = list(np.random.default_rng(seed).permutation(datasets.cells(kind, 0)))
    return Trial(good[:400], {NORMAL: good[400:], "defective": datasets.cells(kind, 1)})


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


def labelled(name: str) -> Trial:
    """A set of photographs or recordings that its authors split into a reference and a test."""
    if name in datasets.SIGNAL_SETS:
        reference, good, faulty = datasets.signals(name)
    else:
        reference, good, faulty = datasets.tightening() if name == "tightening" else datasets.photos(name)
    return Trial(reference, {NORMAL: good, FAULTY: faulty})


def hydraulic(part: str, seed: int) -> Trial:
    best, worn = datasets.hydraulic_files(part)
    best, count = shuffled(best, np.random.default_rng(seed)), round(0.6 * len(best))
    return Trial(best[:count], {NORMAL: best[count:], FAULTY: worn})


def shuffled(batch: Batch, random: np.random.Generator) -> Batch:
    order = random.permutation(len(batch))
    return batch[order] if isinstance(batch, np.ndarray) else [batch[at] for at in order]


def joined(*batches: Batch) -> Batch:
    return np.concatenate(batches) if isinstance(batches[0], np.ndarray) else [*chain(*batches)]


def mixed(name: str, seed: int, share: float = 0.08) -> Trial:
    """Good items with `share` as many faulty ones, and at least three. The reference is the whole folder.

    The good photographs are those to fit on. The good recordings are up to 500 of all.
    """
    random, split = np.random.default_rng(seed), labelled(name)
    good = split.reference
    if name not in datasets.PHOTO_SETS:
        good = shuffled(joined(good, split.batches[NORMAL]), random)[:500]
    if not share:
        return Trial(good, {NORMAL: good})
    drawn = shuffled(split.batches[FAULTY], random)[: max(3, round(share * len(good)))]
    return Trial(joined(good, drawn), {NORMAL: good, FAULTY: drawn})


def mixed_faces(kinds: Sequence[str], seed: int) -> Trial:
    """A tenth of the faces are spoilt, by each of the `kinds` in turn."""
    random = np.random.default_rng(seed)
    pictures = random.permutation(datasets.faces()[0])
    for at in range(40):
        pictures[at] = faults.spoil(pictures[at : at + 1], faults.ALL[kinds[at % len(kinds)]], random)[0]
    return Trial(pictures, {NORMAL: pictures[40:], FAULTY: pictures[:40]})


def spoilt_faces(fault: str, good: int, spoilt: int, seed: int) -> Trial:
    """Good faces, and then others with one fault."""
    random = np.random.default_rng(seed)
    pictures, others = np.split(random.permutation(datasets.faces()[0])[: good + spoilt], [good])
    others = faults.spoil(others, faults.ALL[fault], random)
    return Trial(joined(pictures, others), {NORMAL: pictures, FAULTY: others})


def papers_faces(seed: int) -> Trial:
    """As in the paper: every picture of 20 people, and 20 pictures of noise."""
    random, (pictures, people) = np.random.default_rng(seed), datasets.faces()
    good = pictures[np.isin(people, random.permutation(np.unique(people))[:20])]
    noise = faults.spoil(good[:20], faults.STANDARD["random pixels"], random)
    return Trial(joined(good, noise), {NORMAL: good, FAULTY: noise})


def planted_cycles(folder: Path, seed: int) -> Trial:
    """Writes their CSV files into `folder`."""
    random = np.random.default_rng(seed)

    def written(name: str, count: int) -> list[Path]:
        made = [cycles.cycle(random, speed_varies=bool(seed % 2)) for _ in range(count)]
        made = [cycles.spoil(values, name, random)[0] for values in made] if name in cycles.FAULTS else made
        return sorted(cycles.write_cycles(folder / name, made).iterdir())

    return Trial(written("reference", 200), {NORMAL: written(NORMAL, 200)} | {f: written(f, 25) for f in cycles.FAULTS})


def fixed_camera(scene: scenes.Scene, seed: int) -> Trial:
    random = np.random.default_rng(seed)
    return Trial(scene(random, 300), {NORMAL: scene(random, 1000)})


def screen(scratch: Path, trial: Trial, *options: object) -> dict[str, list[dict]]:
    """Each batch's rows, from `rfpca fit` with these options and then `rfpca score`."""
    sizing = ["--size", trial.size] if trial.size else []
    rfpca("fit", *as_inputs(scratch, [trial.reference]), "--output", scratch / "model.rfpca", *sizing, *options)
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
        pictures = [Image.open(path).resize((128, 128), Image.Resampling.BOX) for path in batch]
        grey = any(picture.mode == "L" for picture in pictures)  # some of a grey set are saved as RGB
        batch = np.array([picture.convert("L") for picture in pictures] if grey else pictures)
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
