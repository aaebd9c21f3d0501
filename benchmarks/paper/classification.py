"""Nearest-neighbour error after projection, at each method's best rank."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.common import print_table
from benchmarks.paper.methods import METHODS, Result
from rfpca_cli import RfpcaError
from tests.data import datasets

MAX_RANK = 30
UNPROJECTED = "no projection"
PUBLISHED = {
    "RFPCA": ("5.2 ± 1.5 at 1×14", "5.1 ± 1.5 at 1×14"),
    "TPCA": ("fails", "fails"),
    "FPCA": ("2.8 ± 1.1 at 1×14", "7.4 ± 4.1 at 1×20"),
    "BPCA": ("6.2 ± 2.7 at 1×21", "21.8 ± 2.8 at 21×21"),
    "tPCA": ("fails", "fails"),
    "PCA": ("9.9 ± 1.5 at 44", "10.4 ± 1.5 at 95"),
}

Noise = Callable[[np.random.Generator, tuple[int, ...]], np.ndarray]


def errors_by_rank(train: np.ndarray, labels: np.ndarray, test: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """(R, C): the error on the leading R×C components, for every rank at once."""
    train, test = train.astype(np.float32), test.astype(np.float32)
    errors = np.empty(train.shape[1:])
    by_column = np.zeros((train.shape[2], len(test), len(train)), np.float32)
    for row in range(train.shape[1]):
        by_column += np.square(test[:, row].T[:, :, None] - train[:, row].T[:, None, :])
        distances = np.zeros_like(by_column[0])
        for col, part in enumerate(by_column):
            distances += part
            errors[row, col] = np.mean(labels[distances.argmin(axis=1)] != truth)
    return errors


def _fit(name: str, items: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A function from items to their leading components."""
    if name == UNPROJECTED:
        return lambda new: new.reshape(len(new), -1, 1)
    if name != "PCA":
        result: Result = METHODS[name](items)
        return lambda new: result.project(new)[:, :MAX_RANK, :MAX_RANK]
    # With fewer items than cells the likelihood has no maximum, so the product's PCA is fitted within the items' span.
    mean = items.mean(axis=0).ravel()
    span = np.linalg.svd(items.reshape(len(items), -1) - mean, full_matrices=False)[2][: min(len(items) // 2, 150)]

    def within(new: np.ndarray) -> np.ndarray:
        return ((new.reshape(len(new), -1) - mean) @ span.T)[..., None]

    result = METHODS[name](within(items))
    return lambda new: result.project(within(new))


def _best(name: str, items: np.ndarray, labels: np.ndarray, per_class: int, noise: Noise | None, splits: int) -> str:
    errors = []
    for seed in range(splits):
        random = np.random.default_rng(seed)
        train = np.concatenate([random.permutation(np.flatnonzero(labels == c))[:per_class] for c in np.unique(labels)])
        test = np.setdiff1d(np.arange(len(labels)), train)
        outliers = [noise(random, (len(train) // 10, *items.shape[1:]))] if noise else []
        try:
            project = _fit(name, np.concatenate([items[train], *outliers]))
        except (RfpcaError, np.linalg.LinAlgError):
            return "fails"
        errors.append(errors_by_rank(project(items[train]), labels[train], project(items[test]), labels[test]))
    means = 100 * np.mean(errors, axis=0)
    if name == UNPROJECTED:
        return f"{means[-1, 0]:.1f} ± {100 * np.std(errors, axis=0)[-1, 0]:.1f}"
    row, col = np.unravel_index(means.argmin(), means.shape)
    rank = row + 1 if means.shape[1] == 1 else f"{row + 1}×{col + 1}"
    return f"{means[row, col]:.1f} ± {100 * np.std(errors, axis=0)[row, col]:.1f} at {rank}"


def _rows(items: np.ndarray, labels: np.ndarray, per_class: int, noise: Noise, *, quick: bool) -> list[list[str]]:
    return [
        [name, *(_best(name, items, labels, per_class, added, 1 if quick else 10) for added in (None, noise))]
        for name in (["BPCA", "PCA"] if quick else [*METHODS, UNPROJECTED])
    ]


def signs(_: Path, *, quick: bool) -> None:
    data = datasets.auslan()
    items, labels = (np.concatenate([data[f"train{end}"], data[f"test{end}"]]) for end in ("", "_label"))
    rows = _rows(items, labels.ravel(), 22, lambda random, shape: random.uniform(-10, 10, shape), quick=quick)
    header = ["method", "clean", "10% outliers", "published, clean", "published, 10%"]
    print_table("AUSLAN error, %", header, [[*row, *PUBLISHED.get(row[0], ("", ""))] for row in rows])


def faces(_: Path, *, quick: bool) -> None:
    pictures, people = datasets.faces()
    halved = pictures.reshape(len(pictures), 56, 2, 46, 2).mean(axis=(2, 4)) / 255  # about the size of the paper's
    rows = _rows(halved, people, 5, lambda random, shape: random.integers(0, 2, shape), quick=quick)
    print_table("ORL faces error, %", ["method", "clean", "10% outliers"], rows)
