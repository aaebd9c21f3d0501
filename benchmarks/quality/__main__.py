"""How well faults are found, and how many false alarms that costs. Everything runs through the command line."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path

import h5py
import numpy as np
from scipy.ndimage import distance_transform_edt

from benchmarks.common import main, over_seeds, print_table
from benchmarks.quality.accepted import accepted
from benchmarks.quality.photos import conditions, photos
from benchmarks.quality.robustness import robustness
from tests.data import datasets, faults, synthetic, trials
from tests.data.trials import NORMAL, Trial
from tests.harness import auroc, column, rfpca

SEEDS = 5
REAL: dict[str, tuple[Callable[[int], Trial], int]] = {
    "faces": (trials.faces, SEEDS),
    "cells, mono": (partial(trials.cells, "mono"), SEEDS),
    "cells, poly": (partial(trials.cells, "poly"), SEEDS),
    "Fashion-MNIST": (trials.fashion, 30),
    "recordings": (trials.recordings, 3),
}


def detection(_: Path, *, quick: bool) -> None:
    def measure(make: Callable[[int], Trial], scratch: Path, seed: int) -> dict[str, list[float]]:
        trial = make(seed).shortened(quick=quick)
        ours = trials.scores(scratch, trial)
        methods = [ours, *trials.peer_scores(trial)]
        return {
            fault: [np.mean(ours[fault] > 2), *(auroc(found[NORMAL], found[fault]) for found in methods)]
            for fault in list(trial.batches)[1:]
        }

    rows = []
    for name, (make, seeds) in list(REAL.items())[: 1 if quick else None]:
        results = over_seeds(partial(measure, make), seeds, quick=quick)
        for fault in results[0]:
            flagged, *areas = np.mean([result[fault] for result in results], axis=0)
            rows.append([name, fault, f"{flagged:.0%}", *(f"{area:.3f}" for area in areas)])
    print_table("Detection", ["data", "fault", "flagged", "AUROC", "PyOD KNN", "PyOD IForest"], rows)


def mixed(_: Path, *, quick: bool) -> None:
    def measure(kinds: list[faults.Fault], scratch: Path, seed: int) -> list[float]:
        random = np.random.default_rng(seed)
        pictures = random.permutation(datasets.faces()[0])
        for at in range(40):
            pictures[at] = faults.spoil(pictures[at : at + 1], kinds[at % len(kinds)], random)[0]
        np.save(scratch / "mixed.npy", pictures)
        scores = column(rfpca("score", scratch / "mixed.npy"), "score")
        return [np.mean(scores[:40] > 2), np.mean(scores[40:] > 2), auroc(scores[40:], scores[:40])]

    mixes = {"the first nine": list(faults.STANDARD.values()), "all the further ones": list(faults.FURTHER.values())}
    mixes |= {f"only {name}": [fault] for name, fault in faults.STANDARD.items()}
    rows = []
    for name, kinds in list(mixes.items())[: 1 if quick else None]:
        found, false, area = np.mean(
            over_seeds(partial(measure, kinds), SEEDS if len(kinds) > 1 else 3, quick=quick), axis=0
        )
        rows.append([name, f"{found:.0%}", f"{false:.1%}", f"{area:.3f}"])
    print_table("No model, and 10% of the faces faulty", ["faults", "faults flagged", "others flagged", "AUROC"], rows)


def breakdown(_: Path, *, quick: bool) -> None:
    def measure(share: float, scratch: Path, seed: int) -> list[float]:
        random = np.random.default_rng(seed)
        items = synthetic.with_outliers(random, synthetic.draw(random, 1000), round(1000 * share / (1 - share)))
        found = trials.scores(scratch, Trial(items, {"outliers": items[1000:]}))["outliers"]
        with h5py.File(scratch / "model.rfpca") as model:
            error = np.kron(model["colcov"], model["rowcov"]) - np.kron(*synthetic.DATA1[::-1])
        return [np.linalg.norm(error), np.mean(found > 2)]

    rows = []
    for share in (0.4,) if quick else (0.09, 0.25, 0.4):
        errors, flagged = np.transpose(over_seeds(partial(measure, share), SEEDS, quick=quick))
        rows.append([f"{share:.0%}", f"{errors.mean():.2f}", f"{errors.max():.2f}", f"{flagged.mean():.0%}"])
    print_table("Breakdown", ["outliers", "mean error", "largest error", "outliers flagged"], rows)


def places(_: Path, *, quick: bool) -> None:
    hits = defaultdict(list)

    def measure(scratch: Path, seed: int) -> None:
        random = np.random.default_rng(seed)
        faces = trials.faces(seed)
        good = faces.batches[NORMAL][: 3 if quick else None]
        spoilt = {name: faults.spoil(good, faults.STANDARD[name], random) for name in ("scratch", "patch")}
        for name, rows in trials.screen(scratch, Trial(faces.reference[: 30 if quick else None], spoilt)).items():
            for row, before, after in zip(rows, good, spoilt[name], strict=True):
                if row["outlier"]:
                    away = distance_transform_edt(before == after)[row["place"]["row"], row["place"]["col"]]
                    hits[f"faces, {name}: peak within 5 pixels"].append(away <= 5)

        train, test = (datasets.auslan()[name][:: 5 if quick else 1] for name in ("train", "test"))
        sensors = {how: faults.spoil_sensor(train, test, how, random) for how in ("stuck", "noisy")}
        for how, rows in trials.screen(scratch, Trial(train, {how: made[0] for how, made in sensors.items()})).items():
            named = [row["place"]["col"] == at for row, at in zip(rows, sensors[how][1], strict=True) if row["outlier"]]
            hits[f"recordings, {how} sensor: its column named"] += named

    over_seeds(measure, 3, quick=quick)
    rows = [[name, len(found), f"{np.mean(found):.1%}"] for name, found in hits.items()]
    print_table("The place of a fault", ["test", "flagged items", "right"], rows)


if __name__ == "__main__":
    sections = (photos, conditions, accepted, detection, mixed, robustness, breakdown, places)
    main(__doc__, {section.__name__: section for section in sections})
