"""The paper's two methods that are no case of the matrix-t: TPCA and BPCA."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import multigammaln


@dataclass
class MatrixVariateT:
    """The matrix-T, where a Wishart matrix mixes the rows. Its scale is comparable to colcov ⊗ rowcov / df."""

    mean: np.ndarray
    rowcov: np.ndarray
    colcov: np.ndarray
    df: float
    iterations: int = 0

    def spreads(self, items: np.ndarray) -> np.ndarray:
        residuals = items - self.mean
        return residuals @ np.linalg.inv(self.colcov) @ residuals.mT + self.rowcov

    def log_densities(self, items: np.ndarray) -> np.ndarray:
        return self.given_spreads(np.linalg.slogdet(self.spreads(items))[1], self.df)

    def given_spreads(self, log_dets: np.ndarray, df: float) -> np.ndarray:
        rows, cols = self.mean.shape
        inner, outer = (df + rows - 1) / 2, (df + rows + cols - 1) / 2
        constant = multigammaln(outer, rows) - multigammaln(inner, rows) - rows * cols / 2 * np.log(np.pi)
        factors = inner * np.linalg.slogdet(self.rowcov)[1] - rows / 2 * np.linalg.slogdet(self.colcov)[1]
        return constant + factors - outer * log_dets


def fit_tpca(items: np.ndarray, tol: float = 1e-8, max_iter: int = 1000) -> tuple[MatrixVariateT, list[float]]:
    """By ECME (Thompson and others, 2020). Also returns the log-likelihood after each iteration."""
    count, rows, cols = items.shape
    model = MatrixVariateT(items.mean(axis=0), np.eye(rows), np.eye(cols), 10.0)
    spreads, history = model.spreads(items), []
    while len(history) < max_iter and (len(history) < 2 or abs(1 - history[-2] / history[-1]) > tol):
        precisions = (model.df + rows + cols - 1) * np.linalg.inv(spreads)
        total = precisions.sum(axis=0)
        mean = np.linalg.solve(total, (precisions @ items).sum(axis=0))
        residuals = items - mean
        colcov = np.tensordot(residuals, precisions @ residuals, ([0, 1], [0, 1])) / (count * rows)
        rowcov = count * (model.df + rows - 1) * np.linalg.inv(total)
        model = MatrixVariateT(mean, (rowcov + rowcov.T) / 2, (colcov + colcov.T) / 2, model.df, len(history) + 1)
        model, spreads = _with_best_df(model, items)
        history.append(float(model.given_spreads(np.linalg.slogdet(spreads)[1], model.df).sum()))
    return model, history


def _with_best_df(model: MatrixVariateT, items: np.ndarray) -> tuple[MatrixVariateT, np.ndarray]:
    """rowcov grows in step with df. Held still, it lets df creep up over thousands of iterations."""
    rows = len(model.mean)
    scatter = model.spreads(items) - model.rowcov
    whitener = np.linalg.inv(np.linalg.cholesky(model.rowcov))
    values = np.maximum(np.linalg.eigvalsh(whitener @ scatter @ whitener.T), 0)
    log_det = np.linalg.slogdet(model.rowcov)[1]

    def rescaled(df: float) -> tuple[MatrixVariateT, float]:
        growth = (df + rows - 1) / (model.df + rows - 1)
        return MatrixVariateT(model.mean, model.rowcov * growth, model.colcov, df, model.iterations), growth

    def loss(log_df: float) -> float:
        trial, growth = rescaled(np.exp(log_df))
        return -trial.given_spreads(log_det + np.log(values + growth).sum(axis=1), trial.df).sum()

    best = rescaled(np.exp(minimize_scalar(loss, bounds=np.log([2.01, 1000]), options={"xatol": 1e-8}).x))[0]
    return best, scatter + best.rowcov


def fit_bpca(items: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean, and the two one-sided covariances, scaled so that their product estimates colcov ⊗ rowcov."""
    residuals = items - items.mean(axis=0)
    rowcov, colcov = (np.tensordot(residuals, residuals, (axes, axes)) / len(items) for axes in ([0, 2], [0, 1]))
    return items.mean(axis=0), rowcov / np.trace(rowcov), colcov
