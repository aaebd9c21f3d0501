"""Three ways to solve P_mm x = b, for the missing cells m and a precision P = col_precision ⊗ row_precision.

P has a unit diagonal. Each solver works on the rows and columns that have gaps, and on each item by itself.
"""

from dataclasses import dataclass

import numpy as np

from rfpca_cli.arrays import Bools, Floats, Ints
from rfpca_cli.matrix_t.distribution import triangular_inverse

MAX_STEPS = 2000  # of conjugate gradients, which usually take under 50
MARGIN = 3  # the estimate of the remaining error is multiplied by this, since it can be too low
# A preconditioner costs more than it saves if, in a mean row, the squares off its diagonal add up to less than this.
NEARLY_DIAGONAL = 0.1
LEAST_OBSERVED = 1e-4  # the least share of observed cells that a local mean is divided by
NEGLIGIBLE_SHARE = 1e-12
ROUNDING = 10  # times the precision of the first δ is the least that a later one can be known to be
LINES_PER_LOG_DET = 4  # of each side, for one estimate


@dataclass(frozen=True)
class Spread:
    """For x of covariance P_mm⁻¹: the means of x col_precision x' and of x' row_precision x; and log det P_mm."""

    rows: Floats
    cols: Floats
    log_det: float


class Inverses:
    """Inverts P_mm, which suits a few cells. `holes` has one pattern for all the items, or one for each."""

    def __init__(self, row_precision: Floats, col_precision: Floats, holes: Bools) -> None:
        self._shape = height, width = holes.shape[1:]
        self._holes = holes
        _, rows, cols = (index.reshape(len(holes), -1) for index in np.nonzero(holes))
        self._row_pairs = rows[:, :, None] * height + rows[:, None, :]
        self._col_pairs = cols[:, :, None] * width + cols[:, None, :]
        self._row_part = row_precision.take(self._row_pairs)
        self._col_part = col_precision.take(self._col_pairs)
        self._covariances = np.linalg.inv(self._row_part * self._col_part)

    def solve(self, targets: Floats) -> Floats:
        holes = np.broadcast_to(self._holes, targets.shape)
        solutions = np.zeros_like(targets)
        solutions[holes] = (self._covariances @ targets[holes].reshape(len(targets), -1, 1)).ravel()
        return solutions

    def spread(self) -> Spread:
        """The mean over the patterns."""
        height, width = self._shape
        shares = self._covariances / len(self._holes)
        rows = np.bincount(self._row_pairs.ravel(), (shares * self._col_part).ravel(), height**2)
        cols = np.bincount(self._col_pairs.ravel(), (shares * self._row_part).ravel(), width**2)
        log_dets = np.linalg.slogdet(self._row_part * self._col_part)[1]
        return Spread(
            rows=rows.reshape(height, height).astype(np.float64),
            cols=cols.reshape(width, width).astype(np.float64),
            log_det=float(log_dets.mean()),
        )


class Staircase:
    """Solves exactly where the gaps are monotone: each row's are among those of the row before, and so each column's.

    In some order of the lines, that holds for a rectangle, a disc, what lies around either, and whole rows and columns.
    The Cholesky root of P_mm, and its inverse, are then parts of the Kronecker products of the factors' own.
    """

    def __init__(self, row_precision: Floats, col_precision: Floats, holes: Bools) -> None:
        self._holes = holes
        self._left = triangular_inverse(np.linalg.cholesky(row_precision))
        self._right = triangular_inverse(np.linalg.cholesky(col_precision))

    @staticmethod
    def suits(holes: Bools) -> bool:
        return bool((holes[1:] <= holes[:-1]).all())

    def solve(self, targets: Floats) -> Floats:
        left, right = self._left.astype(targets.dtype), self._right.astype(targets.dtype)
        return left.T @ (left @ targets @ right.T * self._holes) @ right

    def spread(self) -> Spread:
        left, right = self._left, self._right
        in_row, in_col = self._holes.sum(axis=1), self._holes.sum(axis=0)
        log_det = -2 * (in_row @ np.log(np.diag(left)) + in_col @ np.log(np.diag(right)))
        return Spread(left.T * in_row @ left, right.T * in_col @ right, float(log_det))


class ConjugateGradients:
    """Solves for any gaps."""

    def __init__(self, row_precision: Floats, col_precision: Floats, holes: Bools, dtype: np.dtype) -> None:
        self.cells = int(np.count_nonzero(holes))
        self._holes = holes
        self._inside = holes.astype(dtype)
        self._left = row_precision.astype(dtype)
        self._right = col_precision.astype(dtype)
        self._preconditioner = _Preconditioner.of(row_precision, col_precision, self._inside)

    def solve(self, target: Floats, distance: float, tolerance: float, observed: Floats | None = None) -> Floats:
        """Solve for one item. Each step lowers its δ from `distance`, until that is within a share `tolerance`.

        `observed` has the item's residuals on these lines, with 0 in the gaps. Their local means are the first guess.
        """
        least_distance = distance * ROUNDING * float(np.finfo(target.dtype).eps)
        remainder = target * self._inside
        solution = np.zeros_like(remainder)
        if observed is not None and self._preconditioner is not None:
            guess = self._preconditioner.interpolated(observed) * self._inside
            distance -= self._step(guess, np.vdot(guess, remainder), solution, remainder)
        direction = self._preconditioned(remainder)
        size = np.vdot(remainder, direction)
        longest = 0.0
        for _ in range(MAX_STEPS):
            if not size > 0:
                break
            gain = self._step(direction, size, solution, remainder)
            distance -= gain
            # δ can still fall by at most `size` over the least eigenvalue of the preconditioned system. The longest
            # step length so far is an estimate of 1 over that eigenvalue.
            longest = max(longest, gain / size)
            if not MARGIN * longest * size > tolerance * max(distance, least_distance):
                break
            downhill = self._preconditioned(remainder)
            previous_size, size = size, np.vdot(remainder, downhill)
            direction *= size / previous_size
            direction += downhill
        return solution

    def estimate_spread(self, target: Floats, tolerance: float, random: np.random.Generator) -> Spread:
        """Estimate it from one `target` of covariance P, whose solution then has the covariance P_mm⁻¹."""
        draw = self.solve(target, 2 * self.cells, tolerance)  # the gains add up to about the cells
        rows, cols = draw @ self._right @ draw.T, draw.T @ self._left @ draw
        to_mean = self.cells / np.vdot(rows, self._left)  # the mean of x' P x is known
        log_det = _log_det_by_lines(self._left, self._holes.T, random)
        log_det += _log_det_by_lines(self._right, self._holes, random)
        return Spread(rows * to_mean, cols * to_mean, log_det)

    def _step(self, direction: Floats, slope: np.floating, solution: Floats, remainder: Floats) -> float:
        """Move `solution` to the least δ along a direction, and `remainder` with it. Returns by how much δ fell."""
        image = self._left @ direction @ self._right
        curvature = np.vdot(direction, image)
        if not curvature > 0:
            return 0
        length = slope / curvature
        image *= self._inside
        image *= length
        remainder -= image
        solution += np.multiply(direction, length, out=image)
        return float(length * slope)

    def _preconditioned(self, remainder: Floats) -> Floats:
        return remainder.copy() if self._preconditioner is None else self._preconditioner(remainder)


class _Preconditioner:
    """Stands in for P_mm⁻¹: a Kronecker product, scaled by how deep in a gap each cell lies."""

    def __init__(self, row_precision: Floats, col_precision: Floats, inside: Floats) -> None:
        self._rows = _inverse(row_precision, inside.dtype)
        self._cols = _inverse(col_precision, inside.dtype)
        self._row_shares = _shares(self._rows)
        self._col_shares = _shares(self._cols)
        missing_nearby = self._local_means(inside)
        self._depths = missing_nearby * inside
        self._observed_nearby = np.maximum(1 - missing_nearby, LEAST_OBSERVED)

    @classmethod
    def of(cls, row_precision: Floats, col_precision: Floats, inside: Floats) -> "_Preconditioner | None":
        """None if the missing cells hardly affect one another."""
        factors = _tapered(row_precision, inside), _tapered(col_precision, inside.T)
        if all(np.vdot(factor, factor) < (1 + NEARLY_DIAGONAL) * len(factor) for factor in factors):
            return None
        return cls(*factors, inside)

    def __call__(self, remainder: Floats) -> Floats:
        downhill = self._rows @ (remainder * self._depths) @ self._cols
        downhill *= self._depths
        return downhill

    def interpolated(self, observed: Floats) -> Floats:
        """The mean of the observed cells near each cell."""
        return self._local_means(observed) / self._observed_nearby

    def _local_means(self, cells: Floats) -> Floats:
        return self._row_shares @ cells @ self._col_shares.T


def _tapered(precision: Floats, inside: Floats) -> Floats:
    """The rows' precision, in which two rows are coupled only as far as their gaps coincide.

    That is exact for a rectangle, and tends to the identity for a few scattered cells. The denser the gaps, the more of
    the coupling is kept, since it then also acts by way of other missing cells.
    """
    coinciding = inside @ inside.T
    norms = np.sqrt(np.diag(coinciding), dtype=np.float64)
    density = float(inside.mean())
    return precision * (density + (1 - density) * coinciding / norms / norms[:, None])


def _inverse(precision: Floats, dtype: np.dtype) -> Floats:
    whitener = triangular_inverse(np.linalg.cholesky(precision)).astype(dtype)
    return whitener.T @ whitener


def _shares(covariance: Floats) -> Floats:
    """Weights that average each line with those that vary with it."""
    squares = np.square(covariance)
    squares[squares < NEGLIGIBLE_SHARE] = 0  # denormal floats are very slow
    return squares / squares.sum(axis=1, keepdims=True)


def _log_det_by_lines(precision: Floats, lines: Bools, random: np.random.Generator) -> float:
    """One factor's part of log det P_mm, from a few lines. The sum over all lines is exact for a staircase."""
    some = lines[random.permutation(len(lines))[:LINES_PER_LOG_DET]]
    total = sum(np.linalg.slogdet(precision[line][:, line])[1] for line in some)
    return float(total * lines.sum() / some.sum())


def lines_with_gaps(holes: Bools) -> Ints:
    """The rows that have gaps, from the most to the fewest."""
    counts = np.count_nonzero(holes, axis=1)
    return np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
