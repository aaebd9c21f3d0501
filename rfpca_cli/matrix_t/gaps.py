"""Missing cells: their conditional mean and covariance, given the observed ones.

With P = colcov⁻¹ ⊗ rowcov⁻¹ and the missing set m, the conditional mean solves P_mm e_m = −P_mo e_o, and the
conditional covariance is P_mm⁻¹. Small or shared patterns invert P_mm; the others go to conjugate gradients.
"""

import threading
from collections import defaultdict
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from rfpca_cli.arrays import Bools, Floats, Ints, Numbers
from rfpca_cli.matrix_t.distribution import MatrixT
from rfpca_cli.matrix_t.items import Block, slices

# The most missing cells for which P_mm is inverted: in one item alone, in several, and in every item, as under a mask.
DENSE_ALONE = 400
DENSE_SHARED = 1600
DENSE_HIDDEN = 5000
MANY_HIDDEN = 1000  # beyond this, inverting costs more than the rest of a pass
DENSE_ENTRIES = 1 << 19  # in one batch of inversions
LAPACK_FROM = 400  # cells. Below this, importing SciPy would take longer than it saves.
BAND = 256  # rows of a large P_mm that are worked on at once
KEPT_ENTRIES = 1 << 19  # in all the cached inverses
KEPT_PATTERNS = 16
FITTING_STEPS = 24  # of conjugate gradients
SCORING_STEPS = 2000
SOLVED_BELOW = 1e-11  # the squared residual of conjugate gradients, as a share of the first
ITEMS_PER_PROBE = 4  # one item in this many gives the estimate of log det P_mm

# An inverse can take seconds and 200 MB. So every user of a model shares it, and only the latest model's are kept.
_cache: "WeakKeyDictionary[MatrixT, dict[bytes, Inverse]]" = WeakKeyDictionary()
_cache_lock = threading.Lock()


@dataclass(frozen=True)
class Uncertainty:
    """What filling in leaves out, summed over items: of the two whitened scatters, and of log det P_mm."""

    rows: Floats | float = 0.0
    cols: Floats | float = 0.0
    log_det: float = 0.0
    exact: bool = True  # False if simulated items stood in for a covariance

    def __add__(self, other: "Uncertainty") -> "Uncertainty":
        return Uncertainty(
            self.rows + other.rows, self.cols + other.cols, self.log_det + other.log_det, self.exact and other.exact
        )

    def times(self, count: float) -> "Uncertainty":
        return Uncertainty(self.rows * count, self.cols * count, self.log_det * count, self.exact)


class Filler:
    """Fills the holes in residuals. Unless `fitting`, the fill is exact and the uncertainty is not to be used."""

    def __init__(self, model: MatrixT, *, fitting: bool) -> None:
        self._model = model
        self._fitting = fitting
        self._held: dict[bytes, Inverse] = {}  # the mask's inverse; the cache drops it if another model is used
        # In these units P has a unit diagonal, which conditions both solvers.
        self._row_norms = np.linalg.norm(model.rows.whitener, axis=0)
        self._col_norms = np.linalg.norm(model.cols.whitener, axis=0)
        self._to_unit = np.outer(self._row_norms, self._col_norms)
        self._left = model.rows.whitener / self._row_norms
        self._right = model.cols.whitener / self._col_norms
        self._row_precision = self._left.T @ self._left
        self._col_precision = self._right.T @ self._right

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
            pattern = holes[members[0]]
            size = int(np.count_nonzero(pattern))
            if size == 0:
                continue
            hidden = size == block.hidden
            shared = len(members) > 1 and size <= DENSE_SHARED
            if shared or (hidden and size <= DENSE_HIDDEN):
                total += self._fill_shared(residuals, members, pattern, hidden=hidden)
            elif size > DENSE_ALONE:
                large += members
            else:
                alone[size] += members
        for size, members in alone.items():
            for batch in slices(len(members), DENSE_ENTRIES // size**2):
                total += self._fill_alone(residuals, members[batch], holes)
        if large:
            total += self._fill_large(residuals, large, holes[large], seed=int(block.ids[0]))
        return total

    def _fill_shared(self, residuals: Floats, members: list[int], pattern: Bools, *, hidden: bool) -> Uncertainty:
        """Fill items that have the same holes, from one cached inverse."""
        rows, cols = np.nonzero(pattern)
        key = np.packbits(pattern).tobytes()
        inverse = self._held.get(key) or _cached_inverse(self._model, self._row_precision, self._col_precision, pattern)
        if hidden and not self._fitting:
            self._held = {key: inverse}
        chosen = residuals if len(members) == len(residuals) else residuals[members]
        # Of P e, only the entries at the holes are needed: one matrix product, then a dot product for each.
        right = (self._col_norms[:, None] * self._col_precision).astype(chosen.dtype)
        left = (self._row_precision[rows] * self._row_norms).astype(chosen.dtype)
        pull = np.vecdot((right.T @ chosen.mT)[:, cols], left)
        residuals[np.array(members)[:, None], rows, cols] = -(pull @ inverse.covariance) / self._to_unit[rows, cols]
        if not self._fitting:
            return Uncertainty()
        return self._uncertainty(inverse.row_sums, inverse.col_sums, inverse.log_det, rows, cols).times(len(members))

    def _fill_alone(self, residuals: Floats, members: list[int], holes: Bools) -> Uncertainty:
        """Fill items that have equally many holes, by inverting each one's P_mm."""
        items, rows, cols = (index.reshape(len(members), -1) for index in np.nonzero(holes[members]))
        height, width = self._to_unit.shape
        row_pairs = rows[:, :, None] * height + rows[:, None, :]
        col_pairs = cols[:, :, None] * width + cols[:, None, :]
        row_part = self._row_precision.take(row_pairs)
        col_part = self._col_precision.take(col_pairs)
        precisions = row_part * col_part
        covariances = np.linalg.inv(precisions)
        pull = (self._row_precision @ (residuals[members] * self._to_unit) @ self._col_precision)[items, rows, cols]
        fill = -(covariances @ pull[..., None])[..., 0]
        residuals[np.array(members)[:, None], rows, cols] = fill / self._to_unit[rows, cols]
        if not self._fitting:
            return Uncertainty()
        row_sums = np.bincount(row_pairs.ravel(), (covariances * col_part).ravel(), height**2).reshape(height, height)
        col_sums = np.bincount(col_pairs.ravel(), (covariances * row_part).ravel(), width**2).reshape(width, width)
        return self._uncertainty(row_sums, col_sums, float(np.linalg.slogdet(precisions)[1].sum()), rows, cols)

    def _uncertainty(self, row_sums: Numbers, col_sums: Numbers, log_det: float, rows: Ints, cols: Ints) -> Uncertainty:
        """Convert the sums from the units in which P has a unit diagonal to the whitened ones."""
        log_det += 2 * float(np.log(self._to_unit[rows, cols]).sum())
        return Uncertainty(self._left @ row_sums @ self._left.T, self._right @ col_sums @ self._right.T, log_det)

    def _fill_large(self, residuals: Floats, members: list[int], holes: Bools, seed: int) -> Uncertainty:
        """Fill items that have too many holes to invert, by conjugate gradients."""
        dtype = residuals.dtype if self._fitting else np.dtype(np.float64)
        left = self._row_precision.astype(dtype)
        right = self._col_precision.astype(dtype)
        steps = FITTING_STEPS if self._fitting else SCORING_STEPS

        def conditional_mean(emptied: Floats, where: Bools) -> Floats:
            solution, _, _ = _conjugate_gradients(left, right, where, left @ emptied.astype(dtype) @ right, steps)
            return -solution

        residuals[members] += conditional_mean(residuals[members] * self._to_unit, holes) / self._to_unit
        if not self._fitting:
            return Uncertainty()

        # The covariance is that of the error made in filling simulated items. This also makes up for the few steps.
        random = np.random.default_rng(seed)
        simulated = (
            self._model.rows.root @ random.standard_normal(holes.shape) @ self._model.cols.root.T * self._to_unit
        )
        errors = self._left @ (simulated * holes - conditional_mean(simulated * ~holes, holes)) @ self._right.T
        some = holes[::ITEMS_PER_PROBE]
        log_det = _estimate_log_det(left, right, some, random, steps) * holes.sum() / some.sum()
        log_det += 2 * (holes * np.log(self._to_unit)).sum()
        return Uncertainty(
            (errors @ errors.mT).sum(axis=0), (errors.mT @ errors).sum(axis=0), float(log_det), exact=False
        )


@dataclass(frozen=True)
class Inverse:
    """P_mm⁻¹ for a pattern of gaps that many items share, such as a mask."""

    covariance: Floats
    row_sums: Floats  # Σ covariance[i, j] · col_precision[col i, col j], by the rows of cells i and j
    col_sums: Floats
    log_det: float  # of P_mm


def _cached_inverse(model: MatrixT, row_precision: Floats, col_precision: Floats, pattern: Bools) -> Inverse:
    key = np.packbits(pattern).tobytes()
    with _cache_lock:
        if model not in _cache:
            _cache.clear()
        known = _cache.setdefault(model, {})
        if key not in known:
            known[key] = _inverse(row_precision, col_precision, pattern)
        if len(known) > KEPT_PATTERNS or sum(each.covariance.size for each in known.values()) > KEPT_ENTRIES:
            largest = max(known, key=lambda each: known[each].covariance.size)
            _cache[model] = {largest: known[largest]}
        return known[key]


def _inverse(row_precision: Floats, col_precision: Floats, pattern: Bools) -> Inverse:
    rows, cols = np.nonzero(pattern)
    bands = slices(len(rows), BAND)

    def parts(band: slice) -> tuple[Floats, Floats]:
        return row_precision[rows[band]].take(rows, axis=1), col_precision[cols[band]].take(cols, axis=1)

    precision = np.empty((len(rows), len(rows)))
    for band in bands:
        np.multiply(*parts(band), out=precision[band])
    covariance, log_det = _inverted(precision, bands)

    in_row = np.eye(len(row_precision))[rows]
    in_col = np.eye(len(col_precision))[cols]
    row_sums = np.zeros_like(row_precision)
    col_sums = np.zeros_like(col_precision)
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


def _conjugate_gradients(left: Floats, right: Floats, cells: Bools, targets: Floats, steps: int) -> tuple[Floats, ...]:
    """For each item, solve left X right = target on `cells`, with X zero elsewhere.

    It returns the solutions, and the method's alphas and betas as (steps, n), which are 0 once an item has converged.
    """
    inside = cells.astype(targets.dtype)
    remainder = targets * inside
    direction = remainder.copy()
    solution = np.zeros_like(remainder)
    size = _inner(remainder, remainder)
    small_enough = size * SOLVED_BELOW
    alphas, betas = [], []
    for _ in range(steps):
        unsolved = size > small_enough
        if not unsolved.any():
            break
        image = left @ direction @ right
        image *= inside
        alpha = np.divide(size, _inner(direction, image), out=np.zeros_like(size), where=unsolved)
        solution += alpha[:, None, None] * direction
        remainder -= alpha[:, None, None] * image
        previous_size = size
        size = _inner(remainder, remainder)
        beta = np.divide(size, previous_size, out=np.zeros_like(size), where=unsolved)
        direction *= beta[:, None, None]
        direction += remainder
        alphas.append(alpha)
        betas.append(beta)
    return solution, np.array(alphas), np.array(betas)


def _estimate_log_det(left: Floats, right: Floats, cells: Bools, random: np.random.Generator, steps: int) -> float:
    """The sum of the items' log det P_mm, by stochastic Lanczos quadrature (Ubaru, Chen and Saad, 2017)."""
    probes = random.choice([-1.0, 1.0], cells.shape).astype(left.dtype)
    _, all_alphas, all_betas = _conjugate_gradients(left, right, cells, probes, steps)
    total = 0.0
    for padded_alphas, padded_betas, size in zip(all_alphas.T, all_betas.T, cells.sum(axis=(1, 2)), strict=True):
        alphas = padded_alphas[padded_alphas > 0].astype(np.float64)
        betas = padded_betas[: len(alphas) - 1]
        diagonal = 1 / alphas + np.append(0, betas / alphas[:-1])
        values, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(np.sqrt(betas) / alphas[:-1], -1))
        total += size * (vectors[0] ** 2 @ np.log(values))
    return float(total)


def _inner(first: Floats, second: Floats) -> Floats:
    return np.vecdot(first.reshape(len(first), -1), second.reshape(len(second), -1))
