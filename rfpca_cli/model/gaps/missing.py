"""Missing cells: their conditional mean and covariance, given the observed ones.

With P = colcov⁻¹ ⊗ rowcov⁻¹ and the missing set m, the conditional mean solves P_mm e_m = −P_mo e_o, and the
conditional covariance is P_mm⁻¹. Small or shared patterns invert P_mm; the others go to conjugate gradients.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from rfpca_cli.arrays import Bools, Floats, Ints, Numbers
from rfpca_cli.model.distribution import MatrixT
from rfpca_cli.model.gaps.gradients import conjugate_gradients, estimate_log_det
from rfpca_cli.model.gaps.shared_gaps import Inverse, shared_inverse
from rfpca_cli.model.items import Block

DENSE_ALONE = 400
DENSE_SHARED = 1600
DENSE_HIDDEN = 5000  # for the cells that every item lacks
MANY_HIDDEN = 1000  # beyond this, inverting costs more than the rest of a pass
DENSE_ENTRIES = 1 << 19  # in one batch of inversions
FITTING_STEPS = 24
SCORING_STEPS = 2000
ITEMS_PER_PROBE = 4


@dataclass(frozen=True)
class Uncertainty:
    """What filling in leaves out, summed over items: of the two whitened scatters, and of log det P_mm."""

    rows: Floats | float = 0.0
    cols: Floats | float = 0.0
    log_det: float = 0.0
    exact: bool = True

    def __add__(self, other: "Uncertainty") -> "Uncertainty":
        return Uncertainty(
            self.rows + other.rows, self.cols + other.cols, self.log_det + other.log_det, self.exact and other.exact
        )

    def times(self, count: float) -> "Uncertainty":
        return Uncertainty(self.rows * count, self.cols * count, self.log_det * count, self.exact)


class Filler:
    """Fills the holes in residuals. Unless `fitting`, the fill is exact and the uncertainty is not to be used."""

    def __init__(self, model: MatrixT, *, fitting: bool) -> None:
        self._model, self._fitting = model, fitting
        self._held: dict[bytes, Inverse] = {}  # the mask's inverse; shared_inverse drops it if another model is used
        # In these units P has a unit diagonal, which conditions both solvers.
        row_norms, col_norms = (np.linalg.norm(factor.whitener, axis=0) for factor in (model.rows, model.cols))
        self._row_norms, self._col_norms = row_norms, col_norms
        self._to_unit = np.outer(row_norms, col_norms)
        self._left, self._right = model.rows.whitener / row_norms, model.cols.whitener / col_norms
        self._row_precision, self._col_precision = self._left.T @ self._left, self._right.T @ self._right

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_held": {}}  # an inverse can take 200 MB

    def fill(self, residuals: Floats, holes: Bools, block: Block) -> Uncertainty:
        """Overwrite the holes in the `block`'s `residuals` with their conditional means."""
        np.copyto(residuals, 0, where=holes)
        patterns: dict[bytes, list[int]] = defaultdict(list)
        for item, packed in enumerate(np.packbits(holes.reshape(len(holes), -1), axis=1)):
            patterns[packed.tobytes()].append(item)

        total = Uncertainty()
        alone: dict[int, list[int]] = defaultdict(list)
        large: list[int] = []
        for members in patterns.values():
            size = int(np.count_nonzero(holes[members[0]]))
            if 0 < size <= (DENSE_HIDDEN if size == block.hidden else DENSE_SHARED * (len(members) > 1)):
                total += self._fill_shared(residuals, members, holes[members[0]], hidden=size == block.hidden)
            elif size > DENSE_ALONE:
                large += members
            elif size:
                alone[size] += members
        for size, members in alone.items():
            step = max(1, DENSE_ENTRIES // size**2)
            for start in range(0, len(members), step):
                total += self._fill_alone(residuals, members[start : start + step], holes)
        if large:
            total += self._fill_large(residuals, large, holes[large], int(block.ids[0]))
        return total

    def _fill_shared(self, residuals: Floats, members: list[int], pattern: Bools, *, hidden: bool) -> Uncertainty:
        rows, cols = np.nonzero(pattern)
        key = np.packbits(pattern).tobytes()
        inverse = self._held.get(key) or shared_inverse(self._model, self._row_precision, self._col_precision, pattern)
        if hidden and not self._fitting:
            self._held = {key: inverse}
        chosen = residuals if len(members) == len(residuals) else residuals[members]
        # Of P e, only the entries at the holes are needed: one matrix product, then a dot product for each.
        right = (self._col_norms[:, None] * self._col_precision).astype(chosen.dtype)
        left = (self._row_precision[rows] * self._row_norms).astype(chosen.dtype)
        pull = np.vecdot((right.T @ chosen.mT)[:, cols], left)
        residuals[np.array(members)[:, None], rows, cols] = -(pull @ inverse.covariance) / self._to_unit[rows, cols]
        return self._uncertainty(inverse.row_sums, inverse.col_sums, inverse.log_det, rows, cols).times(len(members))

    def _fill_alone(self, residuals: Floats, members: list[int], holes: Bools) -> Uncertainty:
        items, rows, cols = (index.reshape(len(members), -1) for index in np.nonzero(holes[members]))
        covariances, uncertainty = self._invert(rows, cols)
        pull = (self._row_precision @ (residuals[members] * self._to_unit) @ self._col_precision)[items, rows, cols]
        fill = -(covariances @ pull[..., None])[..., 0]
        residuals[np.array(members)[:, None], rows, cols] = fill / self._to_unit[rows, cols]
        return uncertainty

    def _invert(self, rows: Ints, cols: Ints) -> tuple[Floats, Uncertainty]:
        """P_mm⁻¹ for each of k patterns, given as (k, m) coordinates."""
        row_pairs = rows[:, :, None] * len(self._left) + rows[:, None, :]
        col_pairs = cols[:, :, None] * len(self._right) + cols[:, None, :]
        row_part, col_part = self._row_precision.take(row_pairs), self._col_precision.take(col_pairs)
        precisions = row_part * col_part
        covariances = np.linalg.inv(precisions)
        row_sums, col_sums = (
            np.bincount(pairs.ravel(), (covariances * other_part).ravel(), side**2).reshape(side, side)
            for pairs, other_part, side in (
                (row_pairs, col_part, len(self._left)),
                (col_pairs, row_part, len(self._right)),
            )
        )
        log_det = float(np.linalg.slogdet(precisions)[1].sum()) if self._fitting else 0
        return covariances, self._uncertainty(row_sums, col_sums, log_det, rows, cols)

    def _uncertainty(self, row_sums: Numbers, col_sums: Numbers, log_det: float, rows: Ints, cols: Ints) -> Uncertainty:
        """From the units in which P has a unit diagonal to the whitened ones."""
        if not self._fitting:
            return Uncertainty()
        log_det += 2 * float(np.log(self._to_unit[rows, cols]).sum())
        return Uncertainty(self._left @ row_sums @ self._left.T, self._right @ col_sums @ self._right.T, log_det)

    def _fill_large(self, residuals: Floats, members: list[int], holes: Bools, seed: int) -> Uncertainty:
        dtype = residuals.dtype if self._fitting else np.dtype(np.float64)
        left, right = self._row_precision.astype(dtype), self._col_precision.astype(dtype)
        steps = FITTING_STEPS if self._fitting else SCORING_STEPS

        def conditional_mean(emptied: Floats, where: Bools) -> Floats:
            return -conjugate_gradients(left, right, where, left @ emptied.astype(dtype) @ right, steps).solution

        residuals[members] += conditional_mean(residuals[members] * self._to_unit, holes) / self._to_unit
        if not self._fitting:
            return Uncertainty()

        # The covariance is that of the error made in filling simulated items. This also makes up for the few steps.
        random = np.random.default_rng(seed)
        rows, cols = self._model.rows.root, self._model.cols.root
        simulated = rows @ random.standard_normal(holes.shape) @ cols.T * self._to_unit
        draws = self._left @ (simulated * holes - conditional_mean(simulated * ~holes, holes)) @ self._right.T
        some = holes[::ITEMS_PER_PROBE]
        log_det = estimate_log_det(left, right, some, random, steps) * holes.sum() / some.sum()
        log_det += 2 * (holes * np.log(self._to_unit)).sum()
        return Uncertainty((draws @ draws.mT).sum(axis=0), (draws.mT @ draws).sum(axis=0), float(log_det), exact=False)
