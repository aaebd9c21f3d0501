"""Each item's low-dimensional representation, Z = Λ_row^(−1/2) U_row' (X − mean) U_col Λ_col^(−1/2)."""

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.errors import RfpcaError
from rfpca_cli.model.distribution import MatrixT
from rfpca_cli.model.items import Block
from rfpca_cli.model.whitening import Whitener

KEPT_VARIANCE = 0.9


class Projection:
    def __init__(self, model: MatrixT, rank: tuple[int, int] | None) -> None:
        rows, cols = model.mean.shape
        if rank is not None and (rank[0] > rows or rank[1] > cols):
            raise RfpcaError(
                f"the rank {rank[0]}x{rank[1]} is larger than the model's matrices, which are {rows}x{cols}",
                f"Choose a --rank of at most {rows}x{cols}.",
            )
        self._model = model
        self._whitener = Whitener(model, double=True)
        self._row_axes, self._row_scales = _leading(model.rowcov, rank[0] if rank else None)
        self._col_axes, self._col_scales = _leading(model.colcov, rank[1] if rank else None)
        self.rank = len(self._row_scales), len(self._col_scales)

    def __call__(self, block: Block) -> Floats:
        """(n, R, C). Missing cells take their conditional means."""
        left, right = (self._row_axes / self._row_scales).T, self._col_axes / self._col_scales
        parts = [np.empty((0, *self.rank))]
        for chunk in block.chunks():
            if chunk.gaps:
                whitened = self._whitener(chunk)
                parts.append(left @ whitened.residuals @ right * whitened.stretch[:, None, None])
            else:
                parts.append(left @ (chunk.values - self._model.mean) @ right)
        return np.concatenate(parts)

    def restore(self, projected: Floats) -> Floats:
        """The items that lie in the leading subspaces and have these representations."""
        return self._model.mean + self._row_axes * self._row_scales @ projected @ (self._col_axes * self._col_scales).T


def _leading(covariance: Floats, count: int | None) -> tuple[Floats, Floats]:
    """The leading eigenvectors, and the roots of their eigenvalues."""
    # The singular values of a root stay positive, where eigenvalues of very different size would drown in rounding.
    vectors, scales, _ = np.linalg.svd(np.linalg.cholesky(covariance))
    if count is None:
        count = int(np.searchsorted(np.cumsum(scales**2), KEPT_VARIANCE * np.sum(scales**2))) + 1
    vectors = vectors[:, :count]
    # The sign is fixed by making each vector's largest entry positive.
    return vectors * np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(count)]), scales[:count]
