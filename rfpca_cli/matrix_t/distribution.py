"""The matrix-t distribution: vec X is multivariate t with scale colcov ⊗ rowcov."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from rfpca_cli.arrays import Floats, Ints

SINGULAR_BELOW = 1e-14  # the ratio of a correlation's least eigenvalue to its greatest
DIRECT_INVERSE_UP_TO = 48  # rows

if TYPE_CHECKING:
    unlocked_property = cached_property
else:

    class unlocked_property(cached_property):
        """A cached property without the lock of Python 3.11, which all instances share, so that threads wait."""

        def __get__(self, instance: object, owner: type | None = None) -> object:
            if instance is None:
                return self
            value = vars(instance)[self.attrname] = self.func(instance)
            return value


@dataclass(frozen=True)
class Factor:
    """A covariance factor S and its Cholesky root. Whitening by it does not depend on any row's or column's unit."""

    unit: Floats  # each row's or column's standard deviation
    correlation: Floats
    root: Floats  # lower triangular, with root root' = S
    whitener: Floats  # the inverse of `root`, and the quickest to multiply by. A fit's moments are in its terms.
    log_det: float
    noise_gain: float  # how much whitening amplifies the variance of rounding errors

    @classmethod
    def of(cls, covariance: Floats) -> "Factor":
        """Factorise `covariance`, or raise LinAlgError if it is not safely positive definite."""
        variances = np.diag(covariance)
        if not (np.isfinite(covariance).all() and (variances > 0).all()):
            raise np.linalg.LinAlgError("a variance is zero or not finite")
        unit = np.sqrt(variances)
        correlation = covariance / unit / unit[:, None]
        root = np.linalg.cholesky(correlation)
        inverse = triangular_inverse(root)
        inverse_trace = float(np.vdot(inverse, inverse))
        # The two traces bound the condition number, so the eigenvalues are needed only near singularity.
        if not inverse_trace * len(unit) < 1 / SINGULAR_BELOW:
            values = np.linalg.eigvalsh(correlation)
            if values[0] < SINGULAR_BELOW * values[-1]:
                raise np.linalg.LinAlgError("the factor is singular")
        return cls(
            unit=unit,
            correlation=correlation,
            root=unit[:, None] * root,
            whitener=inverse / unit,
            log_det=float(2 * np.log(np.diag(root)).sum() + np.log(variances).sum()),
            noise_gain=inverse_trace / len(unit),
        )

    @unlocked_property
    def local_whitener(self) -> Floats:
        """The whitener made from the correlation's symmetric root (ZCA-cor), which leaves every cell in its place."""
        values, vectors = np.linalg.eigh(self.correlation)
        return (vectors / np.sqrt(values)) @ vectors.T / self.unit

    @unlocked_property
    def principal_axes(self) -> tuple[Floats, Floats]:
        """The eigenvectors, and the roots of their eigenvalues, largest first."""
        # The singular values of a root stay positive, where eigenvalues of very different size would drown in rounding.
        vectors, roots, _ = np.linalg.svd(self.root)
        return vectors, roots


def triangular_inverse(lower: Floats) -> Floats:
    """Invert by halves. NumPy does not know of the zeros, and importing SciPy's dtrtri would slow every start."""
    if len(lower) <= DIRECT_INVERSE_UP_TO:
        return np.tril(np.linalg.inv(lower))
    half = len(lower) // 2
    inverse = np.zeros_like(lower)
    top = inverse[:half, :half] = triangular_inverse(lower[:half, :half])
    bottom = inverse[half:, half:] = triangular_inverse(lower[half:, half:])
    inverse[half:, :half] = -bottom @ (lower[half:, :half] @ top)
    return inverse


@dataclass(frozen=True, eq=False)
class MatrixT:
    """The parameters. `df` is inf for the matrix normal. trace(colcov) = cols, by convention."""

    mean: Floats
    rowcov: Floats
    colcov: Floats
    df: float

    @classmethod
    def normalised(cls, mean: Floats, rowcov: Floats, colcov: Floats, df: float) -> "MatrixT":
        """The model with its factors made symmetric, and their common scale moved to `rowcov`."""
        scale = np.trace(colcov) / len(colcov)
        return cls(mean, (rowcov + rowcov.T) * (scale / 2), (colcov + colcov.T) / (2 * scale), df)

    @unlocked_property
    def rows(self) -> Factor:
        return Factor.of(self.rowcov)

    @unlocked_property
    def cols(self) -> Factor:
        return Factor.of(self.colcov)

    @property
    def log_det(self) -> float:
        """The log determinant of colcov ⊗ rowcov."""
        return len(self.colcov) * self.rows.log_det + len(self.rowcov) * self.cols.log_det

    @property
    def cell_scale(self) -> Floats:
        return np.outer(np.sqrt(np.diag(self.rowcov)), np.sqrt(np.diag(self.colcov)))


def expected_weights(distances: Floats, df: float, cells: Ints) -> Floats:
    """Each item's posterior mean precision: near 1 if typical, near 0 if far away."""
    if math.isinf(df):
        return np.ones_like(distances)
    return (df + cells) / (df + distances)


def whitened_log_densities(distances: Floats, df: float, cells: Ints) -> Floats:
    """Each item's log density, but for the −½ log det of its scale matrix."""
    if math.isinf(df):
        return -(cells * math.log(2 * math.pi) + distances) / 2
    sizes = cells.tolist()
    by_size = {size: math.lgamma((df + size) / 2) - size / 2 * math.log(df * math.pi) for size in set(sizes)}
    constants = np.array([by_size[size] for size in sizes])
    return constants - math.lgamma(df / 2) - (df + cells) / 2 * np.log1p(distances / df)
