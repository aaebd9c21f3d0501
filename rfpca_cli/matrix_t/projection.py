"""Each item's low-dimensional representation, Z = Λ_row^(−1/2) U_row' (X − mean) U_col Λ_col^(−1/2)."""

from dataclasses import dataclass

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.errors import RfpcaError
from rfpca_cli.matrix_t.distribution import Factor, MatrixT
from rfpca_cli.matrix_t.items import Block
from rfpca_cli.matrix_t.whitening import Whitener
from rfpca_cli.options import DEFAULT_SHARE, Rank, shape_text


@dataclass(frozen=True)
class Components:
    """The principal components of one factor."""

    vectors: Floats  # (side, count): the leading eigenvectors, each with its largest entry positive
    roots: Floats  # the square roots of all the eigenvalues, largest first

    @classmethod
    def of(cls, factor: Factor, rank: int | float) -> "Components":
        """Decompose a factor. `rank` is a count of components, or the share of the variance to keep."""
        vectors, roots = factor.principal_axes
        if isinstance(rank, float):
            rank = count_for(roots**2, rank)
        vectors = vectors[:, :rank]
        largest_entries = vectors[np.abs(vectors).argmax(axis=0), np.arange(rank)]
        return cls(vectors * np.sign(largest_entries), roots)

    @property
    def count(self) -> int:
        return self.vectors.shape[1]

    @property
    def variances(self) -> Floats:
        return self.roots**2


def count_for(variances: Floats, share: float) -> int:
    """How many leading components keep this share of their sum."""
    return int(np.searchsorted(np.cumsum(variances)[:-1], share * np.sum(variances))) + 1


def check_rank(rank: Rank | None, shape: tuple[int, int]) -> None:
    if isinstance(rank, tuple) and (rank[0] > shape[0] or rank[1] > shape[1]):
        raise RfpcaError(
            f"the rank {shape_text(rank)} is larger than the model's matrices, which are {shape_text(shape)}",
            f"Choose a --rank of at most {shape_text(shape)}.",
        )


class Projection:
    def __init__(self, model: MatrixT, rank: Rank | None, *, whiten: bool = True) -> None:
        check_rank(rank, model.mean.shape)
        rank = rank or DEFAULT_SHARE
        row_rank, col_rank = rank if isinstance(rank, tuple) else (rank, rank)
        self.model = model
        self.whiten = whiten
        self.rows = Components.of(model.rows, row_rank)
        self.cols = Components.of(model.cols, col_rank)
        self._whitener = Whitener(model, double=True, triangular=True)
        self.rank = self.rows.count, self.cols.count
        self._row_scales, self._col_scales = (
            side.roots[: side.count] if whiten else np.ones(side.count) for side in (self.rows, self.cols)
        )

    def __call__(self, block: Block) -> Floats:
        return self.project(self.residuals(block))

    def residuals(self, block: Block) -> Floats:
        """X − mean, in which missing cells take their conditional means."""
        if not block.gaps:
            return block.values - self.model.mean
        whitened = self._whitener(block)
        return whitened.residuals * whitened.stretch[:, None, None]

    def project(self, residuals: Floats) -> Floats:
        """The representations Z of these residuals, as (n, R, C)."""
        return (self.rows.vectors / self._row_scales).T @ residuals @ (self.cols.vectors / self._col_scales)

    def restore(self, projected: Floats) -> Floats:
        """The items that lie in the leading subspaces and have these representations."""
        left = self.rows.vectors * self._row_scales
        right = self.cols.vectors * self._col_scales
        return self.model.mean + left @ projected @ right.T

    def unwhitened(self, projected: Floats) -> Floats:
        return projected * np.outer(self._row_scales, self._col_scales)

    def leading(self, count: int) -> list[tuple[int, int]]:
        """The places in Z that have the most variance."""
        rows, cols = self.rank
        roots = np.outer(self.rows.roots[:rows], self.cols.roots[:cols])
        largest_first = np.argsort(-roots, axis=None, kind="stable")
        return [divmod(at, cols) for at in largest_first[:count].tolist()]
