"""Each item's δ and log density under a matrix-t. For an item with missing cells, both are of its observed cells."""

import numpy as np

from rfpca_cli.arrays import Bools, Floats
from rfpca_cli.matrix_t.distribution import MatrixT, whitened_log_densities
from rfpca_cli.matrix_t.items import Block
from rfpca_cli.matrix_t.whitening import Whitener


class Density:
    def __init__(self, model: MatrixT) -> None:
        self._model = model
        self._whitener = Whitener(model, double=True, triangular=True)
        self._log_dets: dict[bytes, float] = {}  # by the pattern of missing cells

    def distances(self, block: Block) -> Floats:
        return self._whitener(block).distances

    def log_densities(self, block: Block) -> Floats:
        whitened = self._whitener(block)
        densities = whitened_log_densities(whitened.distances, self._model.df, whitened.observed)
        if whitened.holes is None:
            return densities - self._model.log_det / 2
        return densities - np.array([self._log_det(holes) for holes in whitened.holes]) / 2

    def _log_det(self, holes: Bools) -> float:
        """The log determinant of the observed cells' scale matrix S_oo. With P = S⁻¹, det S_oo = det S · det P_mm."""
        key = np.packbits(holes).tobytes()
        if key not in self._log_dets:
            model = self._model
            if np.count_nonzero(holes) > holes.size / 2:
                self._log_dets[key] = _log_det_at(~holes, model.rowcov, model.colcov)
            else:
                precisions = (side.whitener.T @ side.whitener for side in (model.rows, model.cols))
                self._log_dets[key] = model.log_det + _log_det_at(holes, *precisions)
        return self._log_dets[key]


def _log_det_at(cells: Bools, by_row: Floats, by_col: Floats) -> float:
    """The log determinant of the part of by_col ⊗ by_row that belongs to these cells."""
    rows, cols = np.nonzero(cells)
    part = by_row[np.ix_(rows, rows)]
    part *= by_col[np.ix_(cols, cols)]
    return float(np.linalg.slogdet(part)[1])


def draw(model: MatrixT, count: int, random: np.random.Generator) -> Floats:
    residuals = model.rows.root @ random.standard_normal((count, *model.mean.shape)) @ model.cols.root.T
    if np.isfinite(model.df):
        residuals /= np.sqrt(random.chisquare(model.df, (count, 1, 1)) / model.df)
    return model.mean + residuals


def free_parameters(model: MatrixT, *, df_fixed: bool) -> int:
    rows, cols = model.mean.shape
    in_factors = rows * (rows + 1) // 2 + cols * (cols + 1) // 2 - 1  # the two share one scale
    return rows * cols + in_factors + (0 if df_fixed else 1)
