"""Time and memory, as whole processes beside a peer. It needs a quiet machine and 3 GB of disk."""

import compileall
import json
import subprocess
import sys
import time
import timeit
import warnings
from pathlib import Path

import h5py
import numpy as np
from PIL import Image

import rfpca_cli
from benchmarks.common import main, print_table
from benchmarks.speed.gaps import gaps
from benchmarks.speed.photo_speed import photographs
from benchmarks.speed.racing import KNN, PILLOW_LOOP, PYTHON, race
from benchmarks.speed.workloads import release, stages
from tests.cluster import local_cluster
from tests.data import datasets, synthetic
from tests.harness import RFPCA, column, rfpca

CLEANVISION = "import sys, cleanvision; cleanvision.Imagelab(sys.argv[1]).find_issues()"


def _timing_file(scratch: Path, count: int, dtype: type = np.float64) -> Path:
    np.save(scratch / "timing.npy", synthetic.timing_set(np.random.default_rng(0), count).astype(dtype))
    return scratch / "timing.npy"


def fit(scratch: Path, *, quick: bool) -> None:
    data = _timing_file(scratch, 40 if quick else 2000)
    baseline = [sys.executable, "-m", "tests.textbook", data]
    ours = [[*RFPCA, "fit", data, "-o", scratch / f"{at}.rfpca", *more] for at, more in enumerate([["--plain"], []])]
    results = race([baseline, *ours], 1 if quick else 9)
    likelihoods = [
        f"{float(subprocess.check_output(baseline).split()[1]):.1f}",
        f"{json.loads(rfpca('info', scratch / '0.rfpca', '--json'))['log_likelihood']:.1f}",
        "of other items",
    ]
    rows = [
        [name, f"{seconds:.2f}", f"{results[0][0] / seconds:.1f}×", f"{peak:.0f}", likelihood]
        for name, (seconds, peak), likelihood in zip(
            ["baseline", "`fit --plain`", "`fit`"], results, likelihoods, strict=True
        )
    ]
    print_table("Fitting 2,010 items of 100×100", ["", "seconds", "faster", "peak MiB", "log-likelihood"], rows)


def passes(scratch: Path, *, quick: bool) -> None:
    """The time of an iteration of ECME: the difference between a short fit and a longer one."""
    square = np.ones((200 if quick else 2000,) * 2, np.float32)
    peak_rate = 2 * len(square) ** 3 / min(timeit.repeat(lambda: square @ square, number=1, repeat=20)) / 1e9
    data = _timing_file(scratch, 100 if quick else 2000, np.float32)
    items = np.load(data)
    rows = []
    for name, inputs in {"in memory": items, "read from an NPY file": data}.items():
        (few, short), (many, long) = (_timed_fit(inputs, limit, 1 if quick else 5) for limit in (5, 60))
        seconds = (long - short) / (many - few)
        # Two full products and two symmetric ones, which count half. The zeros that a pass skips are counted.
        rate = len(items) * 6 * 100**3 / seconds / 1e9
        rows.append([name, f"{seconds:.3f}", f"{rate:.0f}", f"{peak_rate:.0f}", f"{rate / peak_rate:.0%}"])
    print_table(
        "One iteration over 2,010 float32 items", ["items", "seconds", "GFLOP/s", "float32 peak", "share"], rows
    )


def _timed_fit(inputs: np.ndarray | Path, most_iterations: int, rounds: int) -> tuple[int, float]:
    """The iterations of a fit, and its fastest time."""
    seconds = []
    for _ in range(rounds):
        model = rfpca_cli.RFPCA(plain=True, algorithm="ecme", tol=1e-14, max_iter=most_iterations)
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):  # that it did not converge
            rfpca_cli.screen(inputs, model)
        seconds.append(time.perf_counter() - start)
    return model.n_iter_, min(seconds)


def images(scratch: Path, *, quick: bool) -> None:
    folder = Path("sample_data/parts") if quick else datasets.cells_folder() / "images"
    for peer in () if quick else ("pyod", "cleanvision"):
        datasets.package_folder(peer, peer)
    model = scratch / "model.rfpca"
    rfpca("fit", folder, "-o", model)
    contests = [
        {"Pillow loop": [*PYTHON, PILLOW_LOOP, folder], "`score` with a model": [*RFPCA, "score", folder, "-m", model]},
        {
            "importing numpy, h5py, PIL and click": [*PYTHON, "import numpy, h5py, PIL.Image, click"],
            "`score` on one image": [*RFPCA, "score", min(folder.iterdir()), "-m", model],
        },
        {"`detect`": [*RFPCA, "detect", folder]}
        | ({} if quick else {"PyOD KNN": [*PYTHON, KNN, folder], "CleanVision": [*PYTHON, CLEANVISION, folder]}),
    ]
    rows = []
    for contest, rounds in zip(contests, (5, 15, 3), strict=True):
        results = race(list(contest.values()), 1 if quick else rounds)
        for name, (seconds, peak) in zip(contest, results, strict=True):
            rows.append([name, f"{seconds:.2f}", f"{seconds / results[0][0]:.2f}", f"{peak:.0f}"])
    print_table("The 2,624 solar cells", ["", "seconds", "ratio", "peak MiB"], rows)


def _write_stack(path: Path, count: int, block: np.ndarray) -> None:
    """Sums of one block and itself rolled, which are quicker to make than new items and cost a fit the same."""
    starts = range(0, count, len(block))
    blocks = (block + np.roll(block, 1 + start // len(block), axis=0) * np.float32(0.5) for start in starts)
    if path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            stack = file.create_dataset("frames", (count, 100, 100), np.float32, chunks=(16, 100, 100))
            for start, values in zip(starts, blocks, strict=True):
                stack[start : start + len(block)] = values
    elif path.suffix == ".npy":
        stack = np.lib.format.open_memmap(path, "w+", np.float32, (count, 100, 100))
        for start, values in zip(starts, blocks, strict=True):
            stack[start : start + len(block)] = values
    else:
        path.mkdir()
        for start, values in zip(starts, blocks, strict=True):
            for at, item in enumerate(np.clip(values * 12 + 100, 0, 255).astype(np.uint8), start):
                Image.fromarray(item).save(path / f"{at}.png", compress_level=1)


def memory(scratch: Path, *, quick: bool) -> None:
    block = synthetic.timing_set(np.random.default_rng(0), 20 if quick else 1000)[-20 if quick else -1000 :]
    rows = []
    for name, suffix in list({"HDF5": ".h5", "NPY": ".npy", "PNG folder": ""}.items())[: 1 if quick else None]:
        paths = [scratch / f"{size}{suffix}" for size in ("small", "large")]
        for path, blocks in zip(paths, (6, 12 if quick else 60), strict=True):
            _write_stack(path, blocks * len(block), block.astype(np.float32))
        commands = [[*RFPCA, "fit", path, "-o", scratch / "model.rfpca", "--memory", "256M"] for path in paths]
        commands.append([*RFPCA, "score", paths[1], "-m", scratch / "model.rfpca", "--memory", "256M"])
        commands[-1] += ["-o", scratch / "scores.csv"]
        (small, _), (large, peak), (scoring, scoring_peak) = race(commands, 1)
        rows.append(
            [
                name,
                f"{small:.1f}",
                f"{large:.1f}",
                f"{large / small:.1f}",
                f"{peak:.0f}",
                f"{scoring:.1f}",
                f"{scoring_peak:.0f}",
                f"{column((scratch / 'scores.csv').read_text(), 'outlier').mean():.1%}",
            ]
        )
        for path in paths if suffix else ():
            path.unlink()
    header = ["", "`fit` 6,000, s", "`fit` 60,000, s", "ratio", "peak MiB", "`score` 60,000, s", "peak MiB", "flagged"]
    print_table("Items of 100×100 with `--memory 256M`", header, rows)


def dask(scratch: Path, *, quick: bool) -> None:
    data = _timing_file(scratch, 40 if quick else 6000, np.float32)
    with local_cluster(scratch, workers=2) as cluster:
        commands = [
            [*RFPCA, "score", data, "-o", scratch / f"{at}.csv", *more]
            for at, more in enumerate([[], ["--scheduler", cluster.address]])
        ]
        (local, _), (remote, _) = race(commands, 1)
    weights = [column((scratch / f"{at}.csv").read_text(), "weight") for at in range(2)]
    row = [f"{local:.1f}", f"{remote:.1f}", f"{np.abs(weights[1] / weights[0] - 1).max():.0e}"]
    print_table("`score` on 6,030 items, fit included", ["local, s", "two Dask workers, s", "weights differ by"], [row])


if __name__ == "__main__":
    compileall.compile_dir("rfpca_cli", quiet=1)  # as pip does for the peers; a checkout may have no bytecode
    sections = (fit, passes, images, photographs, stages, release, memory, gaps, dask)
    main(__doc__, {section.__name__: section for section in sections})
