"""How often a night or a folder gets the right verdict, and how --false-discoveries does."""

import warnings
from collections import defaultdict
from collections.abc import Iterator
from itertools import product
from pathlib import Path

import numpy as np
from PIL import Image

from benchmarks.common import main, print_skipped, print_table
from rfpca_cli import RFPCA, screen
from tests.data import datasets, scenes, trials
from tests.data.trials import FAULTY, NORMAL, Batch
from tests.harness import MissingDataError

NIGHT, DEFECTS, NIGHTS = 60, 5, 2
SEED = 10  # the constants were chosen on other draws


def _titled(name: str, *, clean: bool) -> str:
    return f"{name}, `--clean`" if clean else name


def _sets(*, quick: bool) -> Iterator[tuple[str, str, trials.Trial]]:
    """Each set's group, its name and its items."""
    for name in ("wafer",) if quick else (*datasets.SIGNAL_SETS, "tightening", *datasets.PHOTO_SETS):
        try:
            yield "photographs" if name in datasets.PHOTO_SETS else "recordings", name, trials.labelled(name)
        except MissingDataError as error:
            if quick:
                raise
            print_skipped(name, error)


def _drawn(batch: Batch, count: int, random: np.random.Generator) -> Batch:
    return trials.shuffled(batch, random)[:count]


def nights(_: Path, *, quick: bool) -> None:
    good_nights, faulty_nights = defaultdict(list), defaultdict(list)
    for group, _name, trial in _sets(quick=quick):
        random = np.random.default_rng(SEED)
        good = trials.shuffled(trials.joined(trial.reference, trial.batches[NORMAL]), random)
        for references, clean in product((60, 130), (True, False)):
            if len(good) < references + NIGHT / 2:
                continue
            screen(good[:references], model := RFPCA(clean=clean, n_jobs=1))
            title = _titled(group, clean=clean)
            for _night in range(NIGHTS):
                night = _drawn(good[references:], NIGHT, random)
                good_nights[title].append(screen(night, model).summary.verdict in ("faults", "changed"))
                rows = screen(trials.joined(night, _drawn(trial.batches[FAULTY], DEFECTS, random)), model)
                if sum(row.outlier for row in rows[-DEFECTS:]) >= 3:
                    faulty_nights[title].append(rows.summary.verdict == "faults")
    table = [
        [title, sum(alarms), len(alarms), sum(faulty_nights[title]), len(faulty_nights[title])]
        for title, alarms in good_nights.items()
    ]
    header = ["items", "alarms", "good nights", "`faults`", "nights with three flagged defects"]
    print_table("Nights of 60 good items, and with five defects", header, table)


def folders(_: Path, *, quick: bool) -> None:
    table = []
    for _group, name, _trial in _sets(quick=quick):
        good = screen(trials.mixed(name, SEED, share=0).reference, RFPCA(n_jobs=1))
        shares = np.mean([[row.outlier, row.score > 2] for row in good], axis=0)
        trial = trials.mixed(name, SEED)
        mixed = screen(trial.reference, RFPCA(n_jobs=1))
        found = [row.outlier for row in mixed[len(trial.batches[NORMAL]) :]]
        of_mixed = [sum(found), len(found), mixed.summary.verdict]
        table.append([name, *(f"{share:.1%}" for share in shares), good.summary.verdict, *of_mixed])
    header = ["set", "flagged", "above 2", "verdict", "found", "of", "verdict with defects"]
    print_table("Folders with no model: fault-free, and with 8% defects", header, table)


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
    main(__doc__, {section.__name__: section for section in (nights, folders, faulty, discoveries)})
