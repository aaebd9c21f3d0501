"""The section of `speed` that sets masks and gaps against the same frames with nothing missing."""

from pathlib import Path

import numpy as np
from PIL import Image
from scipy.linalg import solve
from scipy.ndimage import gaussian_filter

from benchmarks.common import print_table
from benchmarks.speed.racing import race
from rfpca_cli import RFPCA as Estimator
from tests.data import datasets
from tests.harness import RFPCA, column


def _holes(random: np.random.Generator, count: int, side: int) -> dict[str, np.ndarray]:
    shape = (count, side, side)
    radius = np.hypot(*np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j])
    blobs = gaussian_filter(random.normal(size=shape), (0, side / 16, side / 16), mode="wrap")
    blobs = blobs > np.median(blobs, axis=(1, 2), keepdims=True)
    lines = np.abs(np.arange(side) - random.integers(side // 8, side * 7 // 8, (2, count, 1)) + 0.5) < side * 15 / 128
    return {
        "nothing missing": np.zeros((side, side), bool),
        "a round mask of 44%": radius > 0.85,
        "a mask of blobs, 50%": blobs[0],
        "a gap of 30×30 in each item": lines[0][:, :, None] & lines[1][:, None, :],
        "other blobs in each item, 50%": blobs,
        "50% of cells at random": random.random(shape) < 0.5,
    }


def _seconds(*arguments: object) -> float:
    [(seconds, _)] = race([[*RFPCA, *arguments]], rounds=1)
    return seconds


def _distance_error(model: Estimator, item: np.ndarray, weight: float) -> float:
    """How far the δ of a printed weight is from that of a dense solution, as a share of it."""
    rows, cols = np.nonzero(np.isnan(item))
    residual = np.nan_to_num(item - model.mean_)
    left, right = np.linalg.inv(model.rowcov_), np.linalg.inv(model.colcov_)
    pull = left @ residual @ right
    exact = np.vdot(residual, pull)
    if len(rows):
        precision = left[np.ix_(rows, rows)] * right[np.ix_(cols, cols)]
        exact -= pull[rows, cols] @ solve(precision, pull[rows, cols], assume_a="pos", overwrite_a=True)
    distance = (model.df_ + item.size - len(rows)) / weight - model.df_
    return abs(distance / exact - 1)


def gaps(scratch: Path, *, quick: bool) -> None:
    random = np.random.default_rng(0)
    count, side = (20, 32) if quick else (500, 128)
    blotches = gaussian_filter(random.normal(0, 60, (count, side, side)), (0, 2, 2))
    _time_gaps(scratch, "synthetic frames", blotches + random.normal(100, 1, blotches.shape), random)
    if not quick:
        paths = sorted((datasets.cells_folder() / "images").iterdir())[:count]
        cells = [Image.open(path).resize((side, side), Image.Resampling.BOX) for path in paths]
        _time_gaps(scratch, "solar cells", np.array(cells), random)


def _time_gaps(scratch: Path, scene: str, items: np.ndarray, random: np.random.Generator) -> None:
    count, side, _ = items.shape
    data, model, table = scratch / "items.npy", scratch / "model", scratch / "scores.csv"
    rows, plain = [], None
    for name, holes in _holes(random, count, side).items():
        np.save(data, np.where(holes, np.nan, items).astype(np.float32))
        fit = _seconds("fit", data, "-o", model)
        score = _seconds("score", data, "-m", model, "-o", table)
        plain = plain or (fit, score)
        error = _distance_error(Estimator.load(model), np.load(data)[0], column(table.read_text(), "weight")[0])
        assert error < 1e-3, name
        rows.append([name, f"{fit / plain[0]:.1f}", f"{score / plain[1]:.1f}", f"{error:.0e}"])
    title = f"Masks and gaps: time, over {plain[0]:.1f} s to fit and {plain[1]:.1f} s to score {count} {scene}"
    print_table(title, ["", "fit", "score", "error of δ"], rows)
