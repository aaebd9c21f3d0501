"""The paper's six methods and our default, each fitted to the same few things."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from benchmarks.paper.rivals import fit_bpca, fit_tpca
from rfpca_cli import RFPCA
from tests import textbook


@dataclass
class Result:
    """For the vector methods an item is one column: its own columns, one under another."""

    mean: np.ndarray
    rowcov: np.ndarray
    colcov: np.ndarray
    iterations: int = 0
    log_densities: Callable[[np.ndarray], np.ndarray] | None = None
    weights: Callable[[np.ndarray], np.ndarray] | None = None
    whitens: bool = True

    @property
    def scale(self) -> np.ndarray:
        return np.kron(self.colcov, self.rowcov)

    def project(self, items: np.ndarray) -> np.ndarray:
        """On every component, the leading ones first."""
        sides = []
        for covariance in (self.rowcov, self.colcov):
            values, vectors = np.linalg.eigh(covariance)
            sides.append((vectors / np.sqrt(values) if self.whitens else vectors)[:, ::-1])
        return sides[0].T @ (_shaped(items, self.mean.shape) - self.mean) @ sides[1]


def _shaped(items: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return items if items.shape[1:] == shape else items.mT.reshape(len(items), -1, 1)


def _product(items: np.ndarray, *, vector: bool = False, **options: object) -> Result:
    shape = (items[0].size, 1) if vector else items.shape[1:]
    model = RFPCA(size="native", **options).fit(_shaped(items, shape))

    def log_densities(new: np.ndarray) -> np.ndarray:
        residuals = _shaped(new, shape) - model.mean_
        solved = np.linalg.inv(model.rowcov_) @ residuals @ np.linalg.inv(model.colcov_)
        distances = (solved * residuals).sum(axis=(1, 2))
        log_det = shape[1] * np.linalg.slogdet(model.rowcov_)[1] + shape[0] * np.linalg.slogdet(model.colcov_)[1]
        return textbook.log_densities(distances, model.df_, items[0].size, log_det)

    def weights(new: np.ndarray) -> np.ndarray:
        return model.expected_weights(_shaped(new, shape))

    return Result(model.mean_, model.rowcov_, model.colcov_, model.n_iter_, log_densities, weights)


def _tpca(items: np.ndarray) -> Result:
    model, _ = fit_tpca(items)
    return Result(model.mean, model.rowcov / model.df, model.colcov, model.iterations, model.log_densities)


METHODS: dict[str, Callable[[np.ndarray], Result]] = {
    "RFPCA": partial(_product, plain=True),
    "TPCA": _tpca,
    "FPCA": partial(_product, plain=True, df=np.inf),
    "BPCA": lambda items: Result(*fit_bpca(items), whitens=False),
    "tPCA": partial(_product, vector=True, plain=True),
    "PCA": partial(_product, vector=True, plain=True, df=np.inf),
    "default": _product,
}
