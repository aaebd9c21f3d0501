"""The paper's algorithm as it is printed, in whole-array float64 NumPy: the speed baseline, and a test oracle.

It shares no code with the product. Usage: python -m tests.textbook STACK.npy
"""

import sys
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import digamma, gammaln


@dataclass
class Estimate:
    mean: np.ndarray
    rowcov: np.ndarray
    colcov: np.ndarray
    df: float
    weights: np.ndarray
    history: list[float]


def fit(
    items: np.ndarray, *, expanded: bool = True, df: float | None = None, tol: float = 1e-8, max_iter: int = 1000
) -> Estimate:
    """PX-ECME, or ECME if not `expanded`. It stops at a relative change in log-likelihood of `tol`."""
    items = np.asarray(items, np.float64)
    count, rows, cols = items.shape
    cells = rows * cols
    mean, rowcov, colcov = items.mean(axis=0), np.eye(rows), np.eye(cols)
    nu = 10.0 if df is None else df
    distances = np.square(items - mean).sum(axis=(1, 2))
    history: list[float] = []
    while len(history) < max_iter and (len(history) < 2 or abs(1 - history[-2] / history[-1]) > tol):
        weights = _weights(distances, nu, cells)
        divisor = weights.sum() if expanded else count
        mean = np.tensordot(weights, items, 1) / weights.sum()
        residuals = items - mean
        weighted = residuals * weights[:, None, None]
        rowcov = np.tensordot(weighted, residuals @ np.linalg.inv(colcov), ([0, 2], [0, 2])) / (cols * divisor)
        left = np.linalg.inv(rowcov) @ residuals
        colcov = np.tensordot(weighted, left, ([0, 1], [0, 1])) / (rows * divisor)
        distances = np.einsum("nij,nij->n", left, residuals @ np.linalg.inv(colcov))
        nu = _best_df(distances, cells) if df is None else df
        log_det = cols * np.linalg.slogdet(rowcov)[1] + rows * np.linalg.slogdet(colcov)[1]
        history.append(float(log_densities(distances, nu, cells, log_det).sum()))
    scale = np.trace(colcov) / cols
    return Estimate(mean, rowcov * scale, colcov / scale, nu, _weights(distances, nu, cells), history)


def log_densities(distances: np.ndarray, df: float, cells: int, log_det: float) -> np.ndarray:
    if np.isinf(df):
        return -(cells * np.log(2 * np.pi) + log_det + distances) / 2
    constant = gammaln((df + cells) / 2) - gammaln(df / 2) - cells / 2 * np.log(df * np.pi) - log_det / 2
    return constant - (df + cells) / 2 * np.log1p(distances / df)


def _weights(distances: np.ndarray, df: float, cells: int) -> np.ndarray:
    return np.ones_like(distances) if np.isinf(df) else (df + cells) / (df + distances)


def _best_df(distances: np.ndarray, cells: int) -> float:
    def slope(df: float) -> float:
        weights = _weights(distances, df, cells)
        by_df = digamma((df + cells) / 2) - np.log((df + cells) / 2) - digamma(df / 2) + np.log(df / 2)
        return 1 + by_df + np.mean(np.log(weights) - weights)

    return 2.01 if slope(2.01) < 0 else 1000.0 if slope(1000) > 0 else brentq(slope, 2.01, 1000)


if __name__ == "__main__":
    estimate = fit(np.load(sys.argv[1]))
    print(len(estimate.history), repr(estimate.history[-1]))
