"""The sections of `quality` on real inspection photographs."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from PIL import Image

from benchmarks.common import over_seeds, print_table
from tests.data import datasets, trials
from tests.data.changes import SMALL_CHANGES, relit
from tests.data.defect_masks import PLACE_WITHIN, is_on_the_defect
from tests.data.trials import NORMAL
from tests.harness import auroc

MIXED_SEEDS = 5


def photos(scratch: Path, *, quick: bool) -> None:
    def mixed(name: str, scratch: Path, seed: int) -> list[float]:
        rows = trials.screen(scratch, trials.mixed(name, seed).shortened(quick=quick))
        return [trials.flagged(rows[trials.FAULTY]), trials.flagged(rows[NORMAL])]

    figures, placed = {}, []
    for name in ("figurine",) if quick else datasets.PHOTO_SETS:
        trial = trials.labelled(name).shortened(quick=quick)
        rows = trials.screen(scratch, trial, "--clean")
        ours = {kind: np.array([row["score"] for row in batch]) for kind, batch in rows.items()}
        areas = [auroc(found[NORMAL], found[trials.FAULTY]) for found in (ours, *trials.peer_scores(trial))]
        in_mixed = np.mean(over_seeds(partial(mixed, name), MIXED_SEEDS, quick=quick), axis=0)
        figures[name] = [*areas, trials.flagged(rows[trials.FAULTY]), trials.flagged(rows[NORMAL]), *in_mixed]
        if (datasets.shared(f"photos/{name}") / "masks").exists():
            near = [is_on_the_defect(row) for row in rows[trials.FAULTY] if row["outlier"]]
            placed.append([name, len(near), f"{np.mean(near):.0%}"])
    figures["mean"] = np.mean(list(figures.values()), axis=0)
    formats = [".3f", ".3f", ".3f", ".0%", ".1%", ".0%", ".1%"]
    header = ["set", "AUROC", "PyOD KNN", "PyOD IForest", "found", "false alarms", "mixed: found", "false alarms"]
    print_table("Photographs", header, [[name, *map(format, row, formats)] for name, row in figures.items()])
    print_table("The place of a defect", ["set", "flagged defects", f"within {PLACE_WITHIN} pixels"], placed)


CHANGES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "as taken": lambda picture: picture,
    **SMALL_CHANGES,
    "light ×0.5": partial(relit, 0.5),
}


def changed(scratch: Path, paths: list[Path], change: Callable[[np.ndarray], np.ndarray], name: str) -> list[Path]:
    copies = [scratch / f"{name}{at}.bmp" for at in range(len(paths))]
    for path, copy in zip(paths, copies, strict=True):
        Image.fromarray(change(np.asarray(Image.open(path)))).save(copy)
    return copies


def conditions(scratch: Path, *, quick: bool) -> None:
    rows = []
    for name in ("figurine",) if quick else datasets.PHOTO_SETS:
        reference, good, _ = (paths[:: 5 if quick else 1] for paths in datasets.photos(name))
        batches = {how: changed(scratch, good, change, how) for how, change in CHANGES.items()}
        found = trials.screen(scratch, trials.Trial(reference, batches), "--clean")
        named = np.mean([row["reason"] == "lighting" for row in found["light ×0.5"]])
        rows.append([name, *(f"{share:.0%}" for share in (*map(trials.flagged, found.values()), named))])
    print_table("Good pictures flagged under changed conditions", ["set", *CHANGES, "as `lighting`"], rows)
