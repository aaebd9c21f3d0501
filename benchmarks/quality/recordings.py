"""Recordings, straight from their CSV files."""

import csv
import io
import json
from collections import defaultdict
from functools import partial
from pathlib import Path

import numpy as np
from scipy.io import wavfile

from benchmarks.common import main, over_seeds, print_table
from benchmarks.speed.racing import PYTHON, race
from tests.data import cycles, datasets, trials
from tests.data.changes import emptied
from tests.data.trials import Trial
from tests.harness import RFPCA, auroc, column, rfpca

SKAB_TRAINING_ROWS, SKAB_WINDOW = 400, 10
PANDAS = """
import pathlib, sys, time, pandas
start = time.perf_counter()
for path in sorted(pathlib.Path(sys.argv[1]).rglob("*.csv")):
    pandas.read_csv(path)
pathlib.Path(sys.argv[2]).write_text(str(time.perf_counter() - start))
"""
RATE = 16_000
WELCH = """
import sys, scipy.io.wavfile, scipy.signal
rate, samples = scipy.io.wavfile.read(sys.argv[1])
for minute in samples.reshape(-1, 60, rate):
    scipy.signal.welch(minute, rate, nperseg=1024)
"""


def _figures(scratch: Path, trial: Trial) -> list[float]:
    normal, faulty = trials.scores(scratch, trial, "--clean").values()
    return [auroc(normal, faulty), np.mean(faulty > 2), np.mean(normal > 2)]


def _print(title: str, figures: dict[str, list[float]]) -> None:
    rows = [[name, *map(format, row, [".3f", ".0%", ".1%"])] for name, row in figures.items()]
    print_table(title, ["", "AUROC", "found", "false alarms"], rows)


def labelled(scratch: Path, *, quick: bool) -> None:
    def worn(part: str, scratch: Path, seed: int) -> list[float]:
        return _figures(scratch, trials.hydraulic(part, seed))

    names = ("wafer",) if quick else ("tightening", *datasets.SIGNAL_SETS)
    figures = {name: _figures(scratch, trials.labelled(name)) for name in names}
    for part in () if quick else datasets.BEST_STATES:
        figures[f"hydraulic, {part}"] = np.mean(over_seeds(partial(worn, part), 3, quick=quick), axis=0)
    _print("Recordings", figures)


def skab(scratch: Path, *, quick: bool) -> None:
    """Its authors' protocol: learn from each log's first 400 rows, judge every later row, and pool the counts."""
    logs = [
        path for path in sorted(datasets.shared("recordings/skab").glob("*/*.csv")) if "anomaly-free" not in path.name
    ]
    truths, verdicts = [], []
    for path in logs[: 1 if quick else None]:
        header, *lines = path.read_text().splitlines()
        (scratch / "start.csv").write_text("\n".join([header, *lines[:SKAB_TRAINING_ROWS]]))
        names = header.split(";")
        options = ("--columns", ",".join(names[1:-2]), "--window", SKAB_WINDOW, "--step", 1)
        rfpca("fit", scratch / "start.csv", "--clean", *options, "-o", scratch / "model")
        flagged = column(rfpca("score", path, "-m", scratch / "model"), "outlier")
        # A row gets the verdict of the window that ends with it, so no later row is looked at.
        verdicts += list(flagged[SKAB_TRAINING_ROWS - SKAB_WINDOW + 1 :] > 0)
        truths += [float(line.split(";")[names.index("anomaly")]) > 0 for line in lines[SKAB_TRAINING_ROWS:]]
    truth, verdict = np.array(truths), np.array(verdicts)
    f1 = 2 * np.sum(truth & verdict) / (truth.sum() + verdict.sum())
    always = 2 * truth.sum() / (truth.sum() + len(truth))
    row = [f"{f1:.2f}", f"{verdict[~truth].mean():.0%}", f"{1 - verdict[truth].mean():.0%}", f"{always:.2f}"]
    print_table("SKAB", ["F1", "false alarms", "missed", "F1 of flagging every row"], [row])


def planted(_: Path, *, quick: bool) -> None:
    outcomes = defaultdict(list)

    def measure(scratch: Path, seed: int) -> None:
        random, varies, each = np.random.default_rng(seed), bool(seed % 2), 2 if quick else 25
        good = [cycles.cycle(random, speed_varies=varies) for _ in range(40 if quick else 400)]
        reference, rest = good[: len(good) // 2], good[len(good) // 2 :]
        faults = [fault for fault in cycles.FAULTS for _ in range(each)]
        spoilt = [cycles.spoil(cycles.cycle(random, speed_varies=varies), fault, random) for fault in faults]
        rfpca("fit", cycles.write_cycles(scratch / "good", reference), "-o", scratch / "model")
        batch = cycles.write_cycles(scratch / "batch", [values for values, _, _ in spoilt] + rest)
        rows = list(csv.DictReader(io.StringIO(rfpca("score", batch, "-m", scratch / "model", "--explain"))))
        for fault, (values, sensor, start), row in zip(faults, spoilt, rows, strict=False):
            named = row["reason"] == "length" if fault == "cut short" else row["sensor"] == cycles.SENSORS[sensor]
            timed = abs(float(row["start"] or "nan") * cycles.RATE - start) <= 0.05 * len(values)
            outcomes[fault].append([int(row["outlier"]), named, np.nan if fault == "cut short" else timed])
        outcomes["none"] += [[int(row["outlier"]), np.nan, np.nan] for row in rows[len(faults) :]]

    over_seeds(measure, 4, quick=quick)
    rows = [
        [name, *(f"{share:.1%}".replace("nan%", "") for share in np.mean(found, axis=0))]
        for name, found in outcomes.items()
    ]
    print_table("Planted faults", ["fault", "flagged", "right sensor, or `length`", "start within 5%"], rows)


def gaps(scratch: Path, *, quick: bool) -> None:
    rows = []
    sets = {
        "tightening": partial(trials.labelled, "tightening"),
        "hydraulic, valve": partial(trials.hydraulic, "valve", 0),
    }
    for name, make in list(sets.items())[: 1 if quick else None]:
        whole = make()
        trial = Trial(
            whole.reference[: 30 if quick else None],
            {key: each[: 5 if quick else 300] for key, each in whole.batches.items()},
        )
        trials.screen(scratch, trial, "--clean")
        sensors = json.loads(rfpca("info", scratch / "model.rfpca", "--json"))["sensors"]
        (other := scratch / "other").mkdir(exist_ok=True)
        for sensor in sensors[:: len(sensors) if quick else max(len(sensors) // 3, 1)]:
            lacking = {key: emptied(each, sensor, scratch / key) for key, each in trial.batches.items()}
            results = trials.rescreen(scratch, lacking), trials.screen(other, trial, "--clean", "--exclude", sensor)
            rows.append(
                [name, sensor, *(f"{trials.flagged(each[key]):.1%}" for each in results for key in list(each)[::-1])]
            )
    header = ["set", "empty sensor", "found", "false alarms", "a model without it: found", "false alarms"]
    print_table("Recordings that lack a sensor", header, rows)


def speed(scratch: Path, *, quick: bool) -> None:
    datasets.package_folder("pandas", "pandas")
    random = np.random.default_rng(0)
    made = (cycles.cycle(random, speed_varies=False) for _ in range(20 if quick else 5000))
    folders = {"synthetic": cycles.write_cycles(scratch / "cycles", made)}
    if not quick:
        folders |= {name: datasets.shared(f"recordings/{name}") for name in ("tightening", "hydraulic/cycles")}
    rows = []
    for name, folder in folders.items():
        rfpca("fit", folder, "-o", scratch / "model")
        commands = [[*RFPCA, "score", folder, "-m", scratch / "model"], [*PYTHON, PANDAS, folder, scratch / "loop"]]
        (ours, _), (theirs, _) = race(commands, 1 if quick else 5)
        loop, files = (
            float((scratch / "loop").read_text()),
            json.loads(rfpca("info", scratch / "model", "--json"))["items"],
        )
        rows.append([name, f"{files:,}", *(f"{figure:.2f}" for figure in (ours, theirs, ours / theirs, ours / loop))])
    print_table(
        "Scoring, beside pandas.read_csv", ["", "files", "rfpca, s", "pandas, s", "ratio", "to its loop alone"], rows
    )


def sound(scratch: Path, *, quick: bool) -> None:
    random, time = np.random.default_rng(0), np.arange(RATE * (60 if quick else 3600)) / RATE
    hum = (3000 * np.sin(2 * np.pi * 97.3 * time) + random.normal(0, 500, len(time))).astype(np.int16)
    reference, hour, ten, model, rows = (scratch / name for name in ("a.wav", "b.wav", "c.wav", "model", "rows.csv"))
    for path, samples in ((reference, hum[: 300 * RATE]), (hour, hum), (ten, np.tile(hum, 10))):
        wavfile.write(path, RATE, samples)
    rfpca("fit", reference, "--window", RATE, "--clean", "-o", model)
    commands = {
        "one hour, read and `scipy.signal.welch`": [*PYTHON, WELCH, hour],
        "one hour, `score`": [*RFPCA, "score", hour, "-m", model],
        "ten hours, `score`": [*RFPCA, "score", ten, "-m", model, "-o", rows],
    }
    results = race(list(commands.values()), 1 if quick else 3)
    table = [[name, f"{seconds:.2f}", f"{peak:.0f}"] for name, (seconds, peak) in zip(commands, results, strict=True)]
    flagged = column(rows.read_text(), "outlier").mean()
    print_table(
        f"Sound in windows of one second, of which {flagged:.1%} are flagged", ["", "seconds", "peak MiB"], table
    )


if __name__ == "__main__":
    main(__doc__, {section.__name__: section for section in (labelled, skab, planted, gaps, speed, sound)})
