"""The matrix-t distribution: vec X is multivariate t with scale colcov ⊗ rowcov."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rfpca_cli.model.items import Floats, Ints

SINGULAR_BELOW = 1e-14


@dataclass(frozen=True)
class Factor:
    """A covariance factor S taken apart. Whitening by it does not depend on any row's or column's unit."""

    unit: Floats
    correlation: Floats
    log_det: float
    noise_gain: float  # how much whitening amplifies the variance of rounding errors

    @classmethod
    def of(cls, covariance: Floats) -> "Factor":
        """Raises LinAlgError if `covariance` is not safely positive definite."""
        variances = np.diag(covariance)
        if not (np.isfinite(covariance).all() and (variances > 0).all()):
            raise np.linalg.LinAlgError("a variance is zero or not finite")
        unit = np.sqrt(variances)
        correlation = covariance / unit / unit[:, None]
        values = np.linalg.eigvalsh(correlation)
        if values[0] < SINGULAR_BELOW * values[-1]:
            raise np.linalg.LinAlgError("the factor is singular")
        return cls(unit, correlation, float(np.log(values).sum() + np.log(variances).sum()), float(np.mean(1 / values)))

    @cached_property
    def root(self) -> Floats:
        """Lower triangular, with root root' = S."""
        root: Floats = self.unit[:, None] * np.linalg.cholesky(self.correlation)
        return root

    @cached_property
    def whitener(self) -> Floats:
        """The inverse of `root`, and so the quickest whitener to multiply by. A fit's moments are in its terms."""
        whitener: Floats = np.tril(np.linalg.inv(self.root / self.unit[:, None])) / self.unit
        return whitener

    @cached_property
    def local_whitener(self) -> Floats:
        """By the correlation's symmetric root, which leaves every cell in its place."""
        values, vectors = np.linalg.eigh(self.correlation)
        whitener: Floats = (vectors / np.sqrt(values)) @ vectors.T / self.unit
        return whitener


@dataclass(frozen=True, eq=False)
class MatrixT:
    """`df` is inf for the matrix normal. trace(colcov) = cols, by convention."""

    mean: Floats
    rowcov: Floats
    colcov: Floats
    df: float

    @classmethod
    def normalised(cls, mean: Floats, rowcov: Floats, colcov: Floats, df: float) -> "MatrixT":
        scale = np.trace(colcov) / len(colcov)
        return cls(mean, (rowcov + rowcov.T) * (scale / 2), (colcov + colcov.T) / (2 * scale), df)

    @cached_property
    def rows(self) -> Factor:
        return Factor.of(self.rowcov)

    @cached_property
    def cols(self) -> Factor:
        return Factor.of(self.colcov)

    @property
    def log_det(self) -> float:
        """Of colcov ⊗ rowcov."""
        return len(self.colcov) * self.rows.log_det + len(self.rowcov) * self.cols.log_det

    @property
    def cell_scale(self) -> Floats:
        return np.outer(np.sqrt(np.diag(self.rowcov)), np.sqrt(np.diag(self.colcov)))


def expected_weights(distances: Floats, df: float, cells: Ints) -> Floats:
    """Each item's posterior mean precision: near 1 if typical, near 0 if far away."""
    if math.isinf(df):
        return np.ones_like(distances)
    return (df + cells) / (df + distances)


def white_log_densities(distances: Floats, df: float, cells: Ints) -> Floats:
    """Each item's log density, but for the −½ log det of its scale matrix."""
    if math.isinf(df):
        return -(cells * math.log(2 * math.pi) + distances) / 2
    sizes = cells.tolist()
    by_size = {size: math.lgamma((df + size) / 2) - size / 2 * math.log(df * math.pi) for size in set(sizes)}
    constants = np.array([by_size[size] for size in sizes])
    densities: Floats = constants - math.lgamma(df / 2) - (df + cells) / 2 * np.log1p(distances / df)
    return densities
