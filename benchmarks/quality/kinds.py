"""Several kinds of item in one folder or model, against `--kinds off` and against a model for each."""

import json
from collections import Counter
from pathlib import Path

import numpy as np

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
    for choice in ("auto", "off"):
        rfpca("fit", good, "--window", 8000, "--clean", "--kinds", choice, "-o", scratch / "model.rfpca")
        scores = column(rfpca("score", broken, "-m", scratch / "model.rfpca"), "score")
        rows.append([choice, kinds_in(scratch), f"{np.median(scores):.1f}", f"{np.sum(scores > 2)} of {len(scores)}"])
    print_table("A broken propeller's flight", ["`--kinds`", "items of each kind", "median score", "flagged"], rows)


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


if __name__ == "__main__":
    main(__doc__, {section.__name__: section for section in (products, sets, fabric, flight, speed)})
