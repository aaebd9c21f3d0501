"""Several kinds of item in one folder or model, against `--kinds off` and against a model for each."""

import json
from collections import Counter
from pathlib import Path

import numpy as np
from PIL import Image

from benchmarks.common import main, over_seeds, print_table
from benchmarks.speed.racing import race
from tests.data import datasets, trials
from tests.data.trials import FAULTY, NORMAL, Trial
from tests.harness import RFPCA, auroc, column, rfpca

# The last of each is not fitted. The others differ in colour, size and proportions.
PRODUCTS = (
    ("bottle", "transistor", "screw", "hazelnut"),
    ("commutator", "figurine", "hazelnut", "tire", "coffee"),
)
REFERENCES = 40


def kinds_in(scratch: Path) -> list[int]:
    return [kind["items"] for kind in json.loads(rfpca("info", scratch / "model.rfpca", "--json"))["kinds"]]


def count(rows: list[dict]) -> int:
    return sum(row["outlier"] for row in rows)


def products(_: Path, *, quick: bool) -> None:
    def measure(scratch: Path, seed: int) -> list[object]:
        *names, unknown = ("commutator", "screw", "tire") if quick else PRODUCTS[seed]
        sets, most = {name: datasets.photos(name) for name in names}, 3 if quick else None
        references = {
            name: trials.shuffled(own[0], np.random.default_rng(0))[: 12 if quick else REFERENCES]
            for name, own in sets.items()
        }
        batches = {
            (name, label): own[at][:most] for name, own in sets.items() for at, label in ((1, NORMAL), (2, FAULTY))
        }
        strangers = {(unknown, "unknown"): datasets.photos(unknown)[1][:most]}
        trial = Trial(trials.joined(*references.values()), batches | strangers)
        rows = trials.screen(scratch, trial, "--clean")
        right = sum(
            max(Counter(row.get("kind") for row in rows[name, NORMAL] + rows[name, FAULTY]).values()) for name in names
        )
        figures = [", ".join(names), len(kinds_in(scratch)), f"{right / sum(map(len, batches.values())):.1%}"]
        figures.append(f"{trials.flagged(rows[unknown, 'unknown']):.0%}")
        results = [rows]
        if not quick:
            results += [trials.screen(scratch, Trial(trial.reference, batches), "--clean", "--kinds", "off"), {}]
            for name in names:
                own = {key: batch for key, batch in batches.items() if key[0] == name}
                results[-1] |= trials.screen(scratch, Trial(references[name], own), "--clean")
        for each in results:
            good, bad = ([row for name in names for row in each[name, label]] for label in (NORMAL, FAULTY))
            figures.append(f"{count(bad)} of {len(bad)} / {trials.flagged(good):.1%}")
        return figures

    header = [
        "products",
        "kinds",
        "right kind",
        "unknown flagged",
        "found / false alarms",
        "`--kinds off`",
        "a model each",
    ]
    if quick:
        header = header[:-2]
    print_table(f"{REFERENCES} references of each product", header, over_seeds(measure, len(PRODUCTS), quick=quick))


def sets(_: Path, *, quick: bool) -> None:
    labelled = ["wafer"] if quick else [*datasets.PHOTO_SETS, "tightening", *datasets.SIGNAL_SETS]
    named = {name: trials.labelled(name) for name in labelled}
    if not quick:
        named |= {f"hydraulic, {part}": trials.hydraulic(part, 0) for part in datasets.BEST_STATES}
    names = list(named)

    def measure(scratch: Path, at: int) -> list[object]:
        figures: list[object] = [names[at]]
        for choice in ("auto", "off"):
            scores = trials.scores(scratch, named[names[at]].shortened(quick=quick), "--clean", "--kinds", choice)
            good, bad = scores[NORMAL], scores[FAULTY]
            kinds = kinds_in(scratch)
            if choice == "auto":
                figures.append(", ".join(map(str, kinds)))
            figures.append(f"{auroc(good, bad):.3f} / {np.mean(bad > 2):.0%} / {np.mean(good > 2):.1%}")
            if len(kinds) == 1 and choice == "auto":
                return [*figures, "the same"]
        return figures

    header = ["set", "items of each kind", "AUROC / found / false alarms", "`--kinds off`"]
    print_table("With --clean", header, over_seeds(measure, len(names), quick=False))


def fabric(_: Path, *, quick: bool) -> None:
    def measure(scratch: Path, seed: int) -> list[float]:
        trial = trials.mixed("fabric", seed, 0.03).shortened(quick=quick)
        return [trials.flagged(trials.screen(scratch, trial, "--kinds", choice)[NORMAL]) for choice in ("auto", "off")]

    shares = np.array(over_seeds(measure, 8, quick=quick))
    rows = [
        [name, *(f"{share:.1%}" for share in how(shares, axis=0))]
        for name, how in (("mean", np.mean), ("highest", np.max))
    ]
    print_table("Good fabric flagged, with no model and 3% faults", ["over the draws", "kinds", "`--kinds off`"], rows)


def flight(scratch: Path, *, quick: bool) -> None:
    good, broken = (datasets.shared(f"recordings/files/propeller_{name}.wav") for name in ("good", "broken"))
    rows = []
    for options in (["--clean"], [], ["--clean", "--kinds", "off"], ["--kinds", "off"])[: 1 if quick else None]:
        rfpca("fit", good, "--window", 8000, *options, "-o", scratch / "model.rfpca")
        table, own = (rfpca("score", each, "-m", scratch / "model.rfpca") for each in (broken, good))
        counts = (f"{column(each, 'outlier').sum():.0f} of {len(column(each, 'outlier'))}" for each in (table, own))
        rows.append([" ".join(options), kinds_in(scratch), f"{np.median(column(table, 'score')):.1f}", *counts])
    header = ["options", "items of each kind", "median score", "flagged", "of the good flight"]
    print_table("A broken propeller's flight", header, rows)


def misfiled(scratch: Path, *, quick: bool) -> None:
    images, labels = datasets.fashion()
    size, classes = (60, 2) if quick else (2000, 10)
    random = np.random.default_rng(0)
    chosen = random.permutation(np.flatnonzero(labels < classes))

    def filed(name: str, ids: np.ndarray, share: float) -> np.ndarray:
        """Writes a stack into each class's folder. Gives whether each item, in input order, is in the wrong one."""
        wrong = np.arange(len(ids)) < share * len(ids)
        folders = (labels[ids] + wrong * random.integers(1, classes, len(ids))) % classes
        for folder in range(classes):
            (scratch / name / str(folder)).mkdir(parents=True)
            np.save(scratch / name / str(folder) / "items.npy", images[ids[folders == folder]])
        return wrong[np.argsort(folders, kind="stable")]

    filed("reference", chosen[:size], 0)
    rfpca("fit", scratch / "reference", "--clean", "--kinds", "folders", "-o", scratch / "model.rfpca")
    runs = {"a model, 10%": (0.1, "-m", scratch / "model.rfpca")}
    if not quick:
        runs |= {f"no model, {share:.0%}": (share, "--kinds", "folders") for share in (0.02, 0.08)}
    rows = []
    for at, (name, (share, *options)) in enumerate(runs.items(), 1):
        wrong = filed(f"batch{at}", chosen[at * size : (at + 1) * size], share)
        scores = column(rfpca("score", scratch / f"batch{at}", *options), "score")
        good, bad = scores[~wrong], scores[wrong]
        rows.append([name, f"{auroc(good, bad):.3f}", f"{np.mean(bad > 2):.0%}", f"{np.mean(good > 2):.1%}"])
    print_table("Misfiled Fashion-MNIST, above a score of 2", ["misfiled", "AUROC", "found", "false alarms"], rows)


def reduced(paths: list[Path]) -> np.ndarray:
    return np.array([Image.open(path).convert("RGB").resize((96, 96), Image.Resampling.BOX) for path in paths])


def variants(_: Path, *, quick: bool) -> None:
    disc = np.hypot(*np.ogrid[-48:48, -48:48]) < 24
    liquids = np.array([(1, 0.55, 0.1), (0.95, 0.9, 0.6), (0.55, 0.08, 0.1)])
    trials_of = [(name, "a patch", (160 - faulty, faulty)) for name in ("bottle", "transistor") for faulty in (20, 48)]
    trials_of += [("bottle", "colours", sizes) for sizes in ((20, 20, 20), (75, 45, 30), (100, 30, 20))]
    if quick:
        trials_of = [("bottle", "a patch", (24, 8))]

    def measure(scratch: Path, at: int) -> list[object]:
        name, change, sizes = trials_of[at]
        random = np.random.default_rng(at)
        group_of = random.permutation(np.repeat(range(len(sizes)), sizes))
        pictures = reduced(trials.shuffled(datasets.photos(name)[0], random)[: len(group_of)])
        if change == "colours":
            pictures[:, disc] = (pictures[:, disc] / 2 + 120) * liquids[group_of, None]
        else:
            pictures[group_of == 1, 28:38, 52:62] = (250, 30, 30)
        flags = np.array(
            [row["outlier"] for row in trials.screen(scratch, Trial(pictures, {NORMAL: pictures}))[NORMAL]]
        )
        shares = [f"{flags[group_of == group].mean():.0%}" for group in range(len(sizes))]
        return [name, change, sizes, kinds_in(scratch), shares[0], ", ".join(shares[1:])]

    header = ["set", "change", "groups", "items of each kind", "first group flagged", "others flagged"]
    print_table("Variants, without --clean", header, over_seeds(measure, len(trials_of), quick=False))


def reasons(_: Path, *, quick: bool) -> None:
    names = ["commutator"] if quick else ["bottle", "transistor", "screw"]

    def measure(scratch: Path, at: int) -> list[object]:
        reference, good, bad = (reduced(paths[: 12 if quick else 120]) for paths in datasets.photos(names[at]))
        batches = {NORMAL: (0.7 * good).round(), FAULTY: bad, "darker": (0.7 * bad).round()}
        batches = {name: batch.astype(np.uint8) for name, batch in batches.items()}
        rows = trials.screen(scratch, Trial(reference, batches), "--clean")
        named = [sum(row["reason"] not in ("", "lighting") for row in each) for each in rows.values()]
        return [names[at], *(f"{count} of {len(each)}" for count, each in zip(named, rows.values(), strict=True))]

    header = ["set", "good, darker", "defects", "defects, darker"]
    print_table(
        "A reason other than `lighting`, at 0.7 of the light", header, over_seeds(measure, len(names), quick=False)
    )


def speed(scratch: Path, *, quick: bool) -> None:
    rows = []
    for names in PRODUCTS[: 1 if quick else None]:
        photos = [datasets.photos(name) for name in (("commutator", "screw") if quick else names[:-1])]
        reference = [path for own in photos for path in own[0][: 12 if quick else REFERENCES]]
        batch = [path for own in photos for path in (own[1] + own[0][REFERENCES:])[: 2 if quick else None]]
        commands = [
            [*RFPCA, "fit", *reference, "--clean", "--kinds", each, "-o", scratch / each] for each in ("auto", "off")
        ]
        commands += [
            [*RFPCA, "score", *batch, "-m", scratch / each, "-o", scratch / f"{each}.csv"] for each in ("auto", "off")
        ]
        fit, plain_fit, score, plain_score = race(commands, 1 if quick else 3)
        assert len(column((scratch / "auto.csv").read_text(), "score")) == len(batch)
        ratios = f"{fit[0] / plain_fit[0]:.2f}", f"{score[0] / plain_score[0]:.2f}"
        rows.append([", ".join(names[:-1]), *ratios, f"{fit[1]:.0f} / {plain_fit[1]:.0f}"])
    print_table("Time, over that with --kinds off", ["products", "fit", "score", "peak MiB of the fits"], rows)


SECTIONS = products, sets, fabric, flight, misfiled, variants, reasons, speed

if __name__ == "__main__":
    main(__doc__, {section.__name__: section for section in SECTIONS})
