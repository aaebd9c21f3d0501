"""Missing cells: their conditional mean and covariance, given the observed ones.

With P = colcov⁻¹ ⊗ rowcov⁻¹ and the missing set m, the conditional mean solves P_mm e_m = −P_mo e_o, and the
conditional covariance is P_mm⁻¹. Small or shared patterns invert P_mm; the others go to conjugate gradients.
"""

import threading
from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from rfpca_cli.arrays import Bools, Floats, Ints, Numbers
from rfpca_cli.matrix_t.distribution import MatrixT
from rfpca_cli.matrix_t.items import Block

# MERGED model.gaps.gradients
# Conjugate gradients on a Kronecker product restricted to some cells, for many items at once.


class Solve(NamedTuple):
    solution: Floats
    strides: Floats  # (steps, n); 0 once an item has converged
    carries: Floats


def conjugate_gradients(left: Floats, right: Floats, cells: Bools, targets: Floats, steps: int) -> Solve:
    """For each item, the X that is zero off `cells` and has left X right = target on them."""
    inside = cells.astype(targets.dtype)
    remainder = targets * inside
    direction, solution = remainder.copy(), np.zeros_like(remainder)
    size = _inner(remainder, remainder)
    enough = size * 1e-11
    strides, carries = [], []
    for _ in range(steps):
        going = size > enough
        if not going.any():
            break
        image = left @ direction @ right
        image *= inside
        stride = np.divide(size, _inner(direction, image), out=np.zeros_like(size), where=going)
        solution += stride[:, None, None] * direction
        remainder -= stride[:, None, None] * image
        previous, size = size, _inner(remainder, remainder)
        carry = np.divide(size, previous, out=np.zeros_like(size), where=going)
        direction *= carry[:, None, None]
        direction += remainder
        strides.append(stride)
        carries.append(carry)
    return Solve(solution, np.array(strides), np.array(carries))


def estimate_log_det(left: Floats, right: Floats, cells: Bools, random: np.random.Generator, steps: int) -> float:
    """The summed log determinants of the restricted products, by Lanczos quadrature on one random probe each."""
    probes = random.choice([-1.0, 1.0], cells.shape).astype(left.dtype)
    _, all_strides, all_carries = conjugate_gradients(left, right, cells, probes, steps)
    total = 0.0
    for strides, carries, size in zip(all_strides.T, all_carries.T, cells.sum(axis=(1, 2)), strict=True):
        taken = strides[strides > 0].astype(np.float64)
        carried = carries[: len(taken) - 1]
        diagonal = 1 / taken + np.append(0, carried / taken[:-1])
        values, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(np.sqrt(carried) / taken[:-1], -1))
        total += size * (vectors[0] ** 2 @ np.log(values))
    return float(total)


def _inner(first: Floats, second: Floats) -> Floats:
    products: Floats = np.vecdot(first.reshape(len(first), -1), second.reshape(len(second), -1))
    return products


# MERGED model.gaps.shared_gaps
# The inverse of P_mm for a pattern of gaps that many items share, such as a mask: made once, and in place.

LAPACK_FROM = 400  # cells. Below this, importing SciPy would take longer than it saves.
BAND = 256
KEPT_ENTRIES = 1 << 19
KEPT_PATTERNS = 16


@dataclass(frozen=True)
class Inverse:
    covariance: Floats
    row_sums: Floats  # Σ covariance[i, j] · col_precision[col i, col j], by the rows of cells i and j
    col_sums: Floats
    log_det: float  # of P_mm


# An inverse can take seconds and 200 MB. So every user of a model shares it, and only the latest model's are kept.
_kept: WeakKeyDictionary[MatrixT, dict[bytes, Inverse]] = WeakKeyDictionary()
_making = threading.Lock()


def shared_inverse(model: MatrixT, row_precision: Floats, col_precision: Floats, pattern: Bools) -> Inverse:
    key = np.packbits(pattern).tobytes()
    with _making:
        if model not in _kept:
            _kept.clear()
        known = _kept.setdefault(model, {})
        inverse = known[key] = known.get(key) or _inverse(row_precision, col_precision, pattern)
        if len(known) > KEPT_PATTERNS or sum(each.covariance.size for each in known.values()) > KEPT_ENTRIES:
            _kept[model] = dict([max(known.items(), key=lambda entry: entry[1].covariance.size)])  # the dearest
        return inverse


def _inverse(row_precision: Floats, col_precision: Floats, pattern: Bools) -> Inverse:
    rows, cols = np.nonzero(pattern)
    bands = [slice(start, start + BAND) for start in range(0, len(rows), BAND)]

    def parts(band: slice) -> tuple[Floats, Floats]:
        return row_precision[rows[band]].take(rows, axis=1), col_precision[cols[band]].take(cols, axis=1)

    precision = np.empty((len(rows), len(rows)))
    for band in bands:
        np.multiply(*parts(band), out=precision[band])
    covariance, log_det = _inverted(precision, bands)

    in_row, in_col = np.eye(len(row_precision))[rows], np.eye(len(col_precision))[cols]
    row_sums, col_sums = np.zeros_like(row_precision), np.zeros_like(col_precision)
    for band in bands:
        row_part, col_part = parts(band)
        row_sums += in_row[band].T @ ((covariance[band] * col_part) @ in_row)
        col_sums += in_col[band].T @ ((covariance[band] * row_part) @ in_col)
    return Inverse(covariance, row_sums, col_sums, log_det)


def _inverted(precision: Floats, bands: list[slice]) -> tuple[Floats, float]:
    """The inverse and the log determinant. `precision` is overwritten."""
    if len(precision) < LAPACK_FROM:
        return np.linalg.inv(precision), float(np.linalg.slogdet(precision)[1])
    from scipy.linalg.lapack import dpotrf, dpotri

    root, failure = dpotrf(precision.T, overwrite_a=True)
    if failure:
        raise np.linalg.LinAlgError("the gaps' precision is singular")
    log_det = 2 * float(np.log(np.diag(root)).sum())
    covariance = dpotri(root, overwrite_c=True)[0].T
    for band in bands:  # only the lower triangle is filled in
        covariance[: band.start, band] = covariance[band, : band.start].T
        covariance[band, band] += np.tril(covariance[band, band], -1).T
    return covariance, log_det


# MERGED model.gaps.missing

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
