"""How often a batch gets the right verdict, and how --false-discoveries does."""

import warnings
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path

import numpy as np
from PIL import Image
from threadpoolctl import threadpool_limits

from benchmarks.common import main, print_skipped, print_table
from rfpca_cli import RFPCA, screen
from tests.data import datasets, fault_free, scenes
from tests.data.trials import NORMAL
from tests.harness import MissingDataError

SIZES, REFERENCES = (20, 100, 500, 2000), (100, 500)
SEED = 10  # the verdict's constants were chosen on seeds 0 and 1


def _titled(name: str, *, clean: bool) -> str:
    return f"{name}, `--clean`" if clean else name


def _normal_batches(run: tuple[str, int, bool]) -> dict[int, list[bool]]:
    """For each size, whether up to three batches that share no item are `normal`."""
    name, references, clean = run
    threadpool_limits(1)
    try:
        trial = fault_free.trial(name, references, SEED, max(SIZES))
    except MissingDataError as error:
        print_skipped(name, error)
        return {}
    screen(trial.reference, model := RFPCA(clean=clean, size=trial.size, n_jobs=1))
    items = trial.batches[NORMAL]
    starts = {size: range(0, min(len(items) - size + 1, 3 * size), size) for size in SIZES}
    return {
        size: [screen(items[at : at + size], model).summary.verdict == "normal" for at in starts[size]]
        for size in SIZES
    }


def normal(_: Path, *, quick: bool) -> None:
    names = ["matrix normal"] if quick else [*fault_free.SYNTHETIC, *fault_free.REAL]
    runs, results = list(product(names, REFERENCES[: 1 if quick else None], (True, False))), defaultdict(list)
    with ProcessPoolExecutor(2) as pool:
        for (name, _, clean), by_size in zip(runs, pool.map(_normal_batches, runs), strict=True):
            group = "real" if name in fault_free.REAL else "synthetic"
            if "hydraulic" in name:
                group = "hydraulic rig"
            for size, found in by_size.items():
                results[_titled(group, clean=clean), size] += found
    rows = [
        [group, *(f"{sum(results[group, size])} of {len(results[group, size])}" for size in SIZES)]
        for group in dict.fromkeys(group for group, _ in results)
    ]
    print_table("Fault-free batches whose verdict is `normal`, by their size", ["items", *SIZES], rows)


def faulty(_: Path, *, quick: bool) -> None:
    reference, good, bad = datasets.photos("transistor")
    screen(reference[: 20 if quick else None], model := RFPCA(clean=True))
    good = good[: 5 if quick else None]
    pictures = np.array([Image.open(path) for path in good])
    noisy = np.clip(pictures + np.random.default_rng(0).normal(0, 6, pictures.shape), 0, 255).astype(np.uint8)
    batches = {
        "good transistors": (good, model),
        "those and the misplaced ones": (good + [path for path in bad if path.parent.name == "misplaced"], model),
        "the good ones with noise of σ 6": (noisy, model),
    }
    for clean in () if quick else (True, False):
        screen(datasets.shared("recordings/files/propeller_good.wav"), flight := RFPCA(clean=clean), window=8000)
        batches[_titled("a broken propeller", clean=clean)] = (
            datasets.shared("recordings/files/propeller_broken.wav"),
            flight,
        )
    summaries = {name: screen(*batch).summary for name, batch in batches.items()}
    rows = [
        [name, each.items, each.flagged, f"{each.median_score:.2f}", each.verdict] for name, each in summaries.items()
    ]
    print_table("Real batches", ["batch", "items", "flagged", "median score", "verdict"], rows)


def discoveries(_: Path, *, quick: bool) -> None:
    rows = []
    for references in (200,) if quick else (200, 500):
        found = []
        for seed, scene in product(range(1 if quick else 3), list(scenes.SCENES.values())[: 1 if quick else None]):
            frames = scene(np.random.default_rng(seed), references + (200 if quick else 2000))
            model, batch = RFPCA(clean=True).fit(frames[:references]), frames[references:]
            batch[:20, 28:33, 30:35] = np.where(batch[:20, 28:33, 30:35] > 127, 0, 255)
            flagged = np.array([row.outlier for row in screen(batch, model, false_discoveries=0.1)])
            found.append([flagged[:20].sum(), flagged[20:].sum()])
        true, false = np.transpose(found)
        rows.append(
            [
                references,
                len(found),
                f"{true.mean():.1f}",
                true.min(),
                f"{false.mean():.1f}",
                false.max(),
                np.sum(false <= 7),
            ]
        )
    header = ["references", "batches", "found", "fewest", "false", "most", "batches with up to 7"]
    print_table("20 spots among 2,000 frames, with `--false-discoveries 0.1`", header, rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(__doc__, {section.__name__: section for section in (normal, faulty, discoveries)})
