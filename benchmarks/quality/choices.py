"""The measurements behind two defaults: the working size, and how colour is laid out."""

import time
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.common import main, over_seeds, print_table
from rfpca_cli import RFPCA
from tests.data import trials
from tests.harness import auroc


def size(_: Path, *, quick: bool) -> None:
    def measure(kind: str, side: int, scratch: Path, seed: int) -> float:
        return auroc(
            *trials.scores(
                scratch, trials.cells(kind, seed).shortened(quick=quick), "--size", f"{side}x{side}"
            ).values()
        )

    rows = []
    for side in (32,) if quick else (128, 192, 256):
        start = time.perf_counter()
        areas = [np.mean(over_seeds(partial(measure, kind, side), 2, quick=quick)) for kind in ("mono", "poly")]
        rows.append([f"{side}×{side}", *(f"{area:.3f}" for area in areas), f"{time.perf_counter() - start:.0f}"])
    print_table("Working size", ["size", "AUROC, mono cells", "AUROC, poly cells", "seconds"], rows)


def _whitened(items: np.ndarray, factors: list[np.ndarray]) -> np.ndarray:
    for axis, factor in enumerate(factors, 1):
        items = np.moveaxis(np.moveaxis(items, axis, -1) @ np.linalg.inv(np.linalg.cholesky(factor)).T, -1, axis)
    return items


def _held_out_likelihood(train: np.ndarray, test: np.ndarray) -> float:
    """Per cell, under a normal model with one covariance factor for each axis of an item."""
    mean, factors = train.mean(axis=0), [np.eye(side) for side in train.shape[1:]]
    for axis in list(range(len(factors))) * 8:
        factors[axis] = np.eye(len(factors[axis]))
        lines = np.moveaxis(_whitened(train - mean, factors), axis + 1, -1).reshape(-1, len(factors[axis]))
        factors[axis] = lines.T @ lines / len(lines)
    log_det = sum(np.linalg.slogdet(factor)[1] / len(factor) for factor in factors)
    return -(np.log(2 * np.pi) + log_det + np.square(_whitened(test - mean, factors)).mean()) / 2


def colour(_: Path, *, quick: bool) -> None:
    from sklearn.datasets import load_sample_images

    rows = []
    for name, photo in zip(("china", "flower"), load_sample_images().images, strict=True):
        tiles = photo[:408, :624].reshape(17, 24, 26, 24, 3).swapaxes(1, 2).reshape(-1, 24, 24, 3)
        train, test = np.split(np.random.default_rng(0).permutation(tiles).astype(float), [40 if quick else 300])
        side_by_side = (part.swapaxes(2, 3).reshape(len(part), 24, 72) for part in (train, test))
        likelihoods = _held_out_likelihood(*side_by_side), _held_out_likelihood(train, test)
        model = RFPCA().fit(train)
        swapped = auroc(*(-model.score_samples(items) for items in (test, test[..., [1, 0, 2]])))
        rows.append([name, *(f"{value:.3f}" for value in (*likelihoods, swapped))])
    header = ["tiles of", "log-likelihood, side by side", "third factor", "AUROC, red and green swapped"]
    print_table("Colour", header, rows)


if __name__ == "__main__":
    main(__doc__, {"size": size, "colour": colour})
