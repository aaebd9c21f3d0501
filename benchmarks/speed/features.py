"""The CPU time of each command and API call, with each feature, on a small input and on one ten times as large.

Times are of one thread, and leave out the imports. Each input has one planted fault, by which the outputs are checked.
"""

import argparse
import json
import math
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import soundfile
from PIL import Image
from scipy.ndimage import gaussian_filter

from benchmarks.common import print_table
from rfpca_cli.options import BLAS_VARIABLES

FAULT = 7  # the place of the planted fault
SMALL, SIDE = 50, 64
QUICK, QUICK_SIDE = 24, 32
TINY_PER_ITEM = 200  # so many tiny items stand for one frame

# By name: the input, and the options of its fit. Each is fitted, and then scored with that model.
FEATURES = {
    "plain": ("frames.npy", ""),
    "`--plain`": ("frames.npy", "--plain"),
    "a round mask of 44%": ("frames.npy", "--mask round.npy"),
    "a mask of blobs, 50%": ("frames.npy", "--mask blobs.npy"),
    "1% of pixels dead": ("frames.npy", "--mask dead.npy"),
    "a square gap in each item": ("squares.npy", ""),
    "30% of cells missing at random": ("scattered.npy", ""),
    "`--align on`": ("frames.npy", "--align on"),
    "`--order on`": ("frames.npy", "--order on"),
    "`--faulty`": ("frames.npy", "--faulty faults.npy"),
    "`--tile`": ("frames.npy", "--tile 32"),
    "two kinds": ("kinds.npy", ""),
    "colour PNGs": ("colour", ""),
    "five channels": ("channels.npy", ""),
    "CSV cycles": ("cycles", ""),
    "recordings that lack a sensor": ("lacking.npy", ""),
    "sound": ("hum.wav", "--window 2048"),
    "tiny items, 200 times as many": ("tiny.npy", ""),
}
SCORE = "score frames.npy -m 0.rfpca"
FOUND = f"worst() == {FAULT}"
FIRST = f"table()[0]['index'] == '{FAULT}'"
COMMANDS = {
    "`detect`, no model": ("detect frames.npy", FIRST),
    "`score --explain`": (f"{SCORE} --explain", FOUND),
    "`score --format jsonl`": (f"{SCORE} --format jsonl", "len(Path('out').read_text().splitlines()) == count"),
    "`score --report`": (f"{SCORE} --report page.html", "'<img' in Path('page.html').read_text()"),
    "`score --maps`": (f"{SCORE} --maps maps.h5", "len(h5py.File('maps.h5')['map']) == count"),
    "`score --keep`": (f"{SCORE} --keep kept.npy", "count / 2 < len(np.load('kept.npy')) < count"),
    "`score --summary`": (f"{SCORE} --summary run.json", "json.loads(Path('run.json').read_text())['items'] == count"),
    "`score --false-discoveries`": (f"{SCORE} --false-discoveries 0.1", FOUND),
    "`score --history`": (f"{SCORE} --history seen.db", FOUND),
    "`score --history`, nothing new": (f"{SCORE} --history seen.db", "not table()"),
    "`history --items`": ("history seen.db --items", FOUND),
    "`evaluate`": (
        "evaluate --normal later.npy --faulty faults.npy -m 0.rfpca --json",
        "json.loads(Path('out').read_text())['auroc'] > 0.9",
    ),
    "`accept`": ("accept later.npy -m 0.rfpca -o accepted.rfpca", "api.RFPCA.load('accepted.rfpca')"),
    "`info`": ("info 0.rfpca --json", "json.loads(Path('out').read_text())['kinds']"),
    "`project` to NPY": ("project frames.npy -m 0.rfpca -o z.npy", "len(np.load('z.npy')) == count"),
    "`project --reconstruct`": (
        "project frames.npy -m 0.rfpca --reconstruct -o x.npy",
        "np.load('x.npy').shape == np.load('frames.npy').shape",
    ),
    "`project` tiny items to CSV": (
        f"project tiny.npy -m {len(FEATURES) - 1}.rfpca",
        f"len(table()) == {TINY_PER_ITEM} * count",
    ),
}
# `model` is the plain one, and X its frames.
CALLS = {
    "RFPCA(n_jobs=1).fit(X)": "result.mean_.shape == X.shape[1:]",
    "RFPCA(n_jobs=1).fit_predict(X)": f"result[{FAULT}] == -1",
    "RFPCA(n_jobs=1).fit_transform(X)": "len(result) == count",
    "RFPCA.load('0.rfpca')": "(result.mean_ == model.mean_).all()",
    "model.save('saved.rfpca')": "(RFPCA.load('saved.rfpca').mean_ == model.mean_).all()",
    "model.predict(X)": f"result[{FAULT}] == -1",
    "model.predict(X[:1])": "len(result) == 1",
    "model.score_samples(X)": f"result.argmin() == {FAULT}",
    "model.explain(X)": f"result[{FAULT}].reason",
    "model.heat_maps(X)": f"result.max(axis=(1, 2)).argmax() == {FAULT}",
    "model.expected_weights(X)": f"result.argmin() == {FAULT}",
    "model.mahalanobis(X)": f"result.argmax() == {FAULT}",
    "model.log_density(X)": f"result.argmin() == {FAULT}",
    "model.transform(X)": "len(result) == count",
    "model.transform(X[:1])": "len(result) == 1",
    "model.sample(count)": "result.shape == X.shape",
    "list(api.screen(X, model))": f"result[{FAULT}].outlier",
    "api.refit(X, model)": "result.mean_.shape == X.shape[1:]",
}
LOADING = """
RFPCA = api.RFPCA
X = np.load('frames.npy')
model = RFPCA.load('0.rfpca').set_params(n_jobs=1)
RFPCA.load('0.rfpca').mahalanobis(X[:1])  # a process's first call looks for BLAS, which belongs with the imports
"""


class Case(NamedTuple):
    name: str
    statement: str
    check: str
    plain: str  # the name of the case that it is compared with
    setup: str = ""


def cases() -> Iterator[Case]:
    def command(words: str) -> str:
        resources = "" if words.startswith(("info", "history")) else " --jobs 1"
        return f"command({words + resources!r})"

    for number, (name, (data, options)) in enumerate(FEATURES.items()):
        model = f"{number}.rfpca"
        fit = command(f"fit {data} {options} -o {model}")
        yield Case(f"`fit`, {name}", fit, f"api.RFPCA.load('{model}')", "`fit`, plain")
        yield Case(f"`score`, {name}", command(f"score {data} -m {model}"), FOUND, "`score`, plain")
    for name, (words, check) in COMMANDS.items():
        yield Case(name, command(words), check, "`fit`, plain" if "no model" in name else "`score`, plain")
    for call, check in CALLS.items():
        yield Case(f"`{call}`", call, check, "`fit`, plain" if "fit" in call else "`score`, plain", LOADING)


def write_inputs(folder: Path, count: int, side: int) -> None:
    random = np.random.default_rng(0)
    shape = (side, side)
    down, across = np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
    spot = np.hypot(down, across) < 0.2

    def frames(number: int, pattern: np.ndarray) -> np.ndarray:
        blotches = gaussian_filter(random.normal(0, 30, (number, *shape)), (0, 2, 2))
        return (120 + 50 * pattern + blotches + random.normal(0, 1, blotches.shape)).astype(np.float32)

    waves = np.sin(7 * down) * np.cos(5 * across)
    items = frames(count, waves)
    items[FAULT, spot] += 60
    kinds, squares = items.copy(), items.copy()
    kinds[::2] = frames(len(kinds[::2]), np.sign(down * across))
    for item, (top, left) in zip(squares, random.integers(0, side * 3 // 4, (count, 2)), strict=True):
        item[top : top + side // 4, left : left + side // 4] = np.nan
    squares[FAULT] = items[FAULT]
    channels = np.stack([items * gain + random.normal(0, 1, items.shape) for gain in (1, 0.9, 0.7, 0.6, 0.5)], axis=-1)
    cycles = np.sin(np.arange(100) / 9)[:, None] * np.arange(1, 7) + random.normal(0, 0.05, (count, 100, 6))
    cycles[FAULT, 40:44, 5] += 3
    lacking = cycles.copy()
    lacking[::10, :, 0] = lacking[5::10, 20:60, 1] = np.nan
    tiny = random.normal(size=(TINY_PER_ITEM * count, 4, 5))
    tiny[FAULT] += 30
    arrays = {
        "frames": items,
        "later": frames(count, waves),
        "faults": frames(8, waves) + 60 * spot,
        "round": np.hypot(down, across) > 0.85,
        "blobs": (gaussian_filter(random.normal(size=shape), side / 16) > 0) & ~spot,
        "dead": random.random(shape) < 0.01,
        "squares": squares,
        "scattered": np.where(random.random(items.shape) < 0.3, np.nan, items),
        "kinds": kinds,
        "channels": channels.astype(np.float32),
        "lacking": lacking,
        "tiny": tiny,
    }
    for name in ("colour", "cycles"):
        (folder / name).mkdir(parents=True)
    for name, array in arrays.items():
        np.save(folder / name, array)
    for at in range(count):
        Image.fromarray(channels[at, ..., :3].clip(0, 255).astype(np.uint8)).save(folder / f"colour/{at:04}.png")
        np.savetxt(folder / f"cycles/{at:04}.csv", cycles[at], "%.5f", ",", header="a,b,c,d,e,f", comments="")
    time = np.arange(count * 2048).reshape(count, -1)
    hum = 0.2 * np.sin(0.3 * time) + random.normal(0, 0.02, time.shape)
    hum[FAULT] += 0.2 * np.sin(1.7 * time[FAULT])
    soundfile.write(folder / "hum.wav", hum.ravel(), 16000)


class Timer:
    """Times cases under one checkout, on inputs of its own."""

    def __init__(self, checkout: Path, counts: list[int], side: int, cleanup: ExitStack) -> None:
        self._scratch = Path(cleanup.enter_context(TemporaryDirectory()))
        for count in counts:
            write_inputs(self._scratch / str(count), count, side)
        environment = os.environ | dict.fromkeys(BLAS_VARIABLES, "1") | {"PYTHONPATH": str(checkout.resolve())}
        program = [sys.executable, "-P", Path(__file__).with_name("timer.py")]
        process = subprocess.Popen(program, env=environment, text=True, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self._process = cleanup.enter_context(process)

    def seconds(self, case: Case, count: int) -> float:
        """NaN if the case fails, or its output is wrong."""
        request = [str(self._scratch / str(count)), f"count = {count}\n{case.setup}", case.statement, case.check]
        print(json.dumps(request), file=self._process.stdin, flush=True)
        return float(self._process.stdout.readline())

    def errors(self, count: int) -> str:
        return (self._scratch / str(count) / "err").read_text()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path, metavar="CHECKOUT", help="also time this checkout, turn by turn")
    parser.add_argument("--quick", action="store_true", help="a small run, only to check that it works")
    arguments = parser.parse_args()
    counts, side = ([QUICK], QUICK_SIDE) if arguments.quick else ([SMALL, 10 * SMALL], SIDE)
    seconds, rows, failures = {}, [], []
    with ExitStack() as cleanup:
        own = Timer(Path(__file__).parents[2], counts, side, cleanup)
        other = arguments.against and Timer(arguments.against, counts, side, cleanup)
        for case in cases():
            rows.append([case.name])
            for count in counts:
                seconds[case.name, count] = now = own.seconds(case, count)
                if math.isnan(now):
                    failures.append(f"{case.name}, on {count} items:\n{own.errors(count)}")
                rows[-1] += [f"{now:.3f}", f"{now / seconds[case.plain, count]:.2f}"]
                if other:
                    ratio = now / other.seconds(case, count)
                    rows[-1].append("" if math.isnan(ratio) else f"{ratio:.2f}")
    ratios = ["to the plain job", "to the other checkout"] if other else ["to the plain job"]
    header = [name for count in counts for name in (f"{count} items, s", *ratios)]
    print_table(f"Each feature, on frames of {side}×{side}", ["", *header], rows)
    sys.exit("\n".join(failures) or 0)


if __name__ == "__main__":
    main()
