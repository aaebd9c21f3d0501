"""Missing cells: their conditional mean and covariance, given the observed ones.

With P = colcov⁻¹ ⊗ rowcov⁻¹ and the missing set m, the conditional mean solves P_mm e_m = −P_mo e_o, and the
conditional covariance is P_mm⁻¹. An item's own gaps choose the solver, so its fill does not depend on its block.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rfpca_cli.arrays import Bools, Floats, Ints
from rfpca_cli.matrix_t.distribution import MatrixT, unlocked_property
from rfpca_cli.matrix_t.gap_solvers import ConjugateGradients, Inverses, Spread, Staircase, lines_with_gaps
from rfpca_cli.matrix_t.items import Block, slices

# The most missing cells for which P_mm is inverted: in any item, and under a mask, where one inverse serves them all.
FEW_CELLS = 100
FEW_HIDDEN = 600
DENSE_ENTRIES = 1 << 18  # in one batch of inversions
SINGLE_NOISE_GAIN = 1e5  # a solver amplifies rounding by the square of this, so beyond it float32 will not do
ITEMS_PER_DRAW = 3  # where P_mm⁻¹ has to be simulated, one item in this many stands for the others
# How far δ may lie above that of the observed cells, as a share of it: in a fit, for a weight, and for the fill's sake.
ROUGH = 1e-2
CLOSE = 1e-4
EXACT = 1e-12
# Conjugate gradients can stall while a few directions are still unsolved. In a small item those hold a large share of
# δ, so an item with fewer cells than this gets a tighter tolerance.
SMALL_CELLS = 4096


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


@dataclass(frozen=True)
class _Gaps:
    """Some lines that hold all of an item's gaps, and the solver for those."""

    rows: Ints
    cols: Ints
    solver: Inverses | Staircase | ConjugateGradients

    @unlocked_property
    def spread(self) -> Spread:
        assert not isinstance(self.solver, ConjugateGradients)
        return self.solver.spread()


class _Sums:
    """Adds up the spreads of a block's items."""

    def __init__(self, rows: int, cols: int) -> None:
        self.rows = np.zeros((rows, rows))
        self.cols = np.zeros((cols, cols))
        self.log_det = 0.0

    def add(self, gaps: _Gaps, spread: Spread, times: float) -> None:
        self.rows[np.ix_(gaps.rows, gaps.rows)] += times * spread.rows
        self.cols[np.ix_(gaps.cols, gaps.cols)] += times * spread.cols
        self.log_det += times * spread.log_det


class Filler:
    """Fills the holes in residuals, so that δ is within `tolerance`. Unless `fitting`, it finds no uncertainty."""

    def __init__(self, model: MatrixT, dtype: np.dtype, tolerance: float, *, fitting: bool) -> None:
        self._fitting = fitting
        self._tolerance = tolerance if fitting else tolerance * min(model.mean.size / SMALL_CELLS, 1) ** 2
        single_will_do = model.rows.noise_gain * model.cols.noise_gain < SINGLE_NOISE_GAIN
        self._dtype = dtype if single_will_do else np.dtype(np.float64)
        self._masks: dict[bytes, _Gaps] = {}  # the latest one
        # In these units P has a unit diagonal.
        row_norms = np.linalg.norm(model.rows.whitener, axis=0)
        col_norms = np.linalg.norm(model.cols.whitener, axis=0)
        self._to_unit = np.outer(row_norms, col_norms).astype(self._dtype)
        self._log_units = np.log(row_norms)[:, None] + np.log(col_norms)
        self._left = model.rows.whitener / row_norms
        self._right = model.cols.whitener / col_norms
        self._row_precision = self._left.T @ self._left
        self._col_precision = self._right.T @ self._right
        self._precisions = self._row_precision.astype(self._dtype), self._col_precision.astype(self._dtype)

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_masks": {}}

    def fill(self, residuals: Floats, holes: Bools, block: Block) -> Uncertainty:
        """Overwrite the holes in the `block`'s `residuals` with their conditional means."""
        some = np.asarray(holes.any(axis=(1, 2)))
        if not some.any():
            return Uncertainty()
        if not some.all():
            own = residuals[some]
            uncertainty = self.fill(own, holes[some], block[some])
            residuals[some] = own
            return uncertainty
        np.copyto(residuals, 0, where=holes)
        emptied = residuals * self._to_unit
        row_precision, col_precision = self._precisions
        pulls = row_precision @ emptied @ col_precision
        fills = np.zeros(pulls.shape, pulls.dtype)
        sums = _Sums(*holes.shape[1:])
        unsure: list[int] = []  # the items whose spreads are not known
        drawn: list[_Gaps] = []  # the gaps of some of those
        for members, gaps in self._groups(holes, block.hidden):
            cells = gaps.rows[:, None] * holes.shape[2] + gaps.cols
            places = np.array(members)[:, None, None] * holes[0].size + cells
            targets = pulls.take(places)
            if isinstance(gaps.solver, ConjugateGradients):
                for item, target in zip(members, targets, strict=True):
                    distance = float(np.vdot(emptied[item], pulls[item]))
                    target[:] = gaps.solver.solve(target, distance, self._tolerance, emptied[item].take(cells))
                    if self._fitting and len(unsure) % ITEMS_PER_DRAW == 0:
                        drawn.append(gaps)
                    unsure.append(item)
            else:
                targets = gaps.solver.solve(targets)
                if self._fitting:
                    sums.add(gaps, gaps.spread, len(members))
            fills.reshape(-1)[places] = targets
        np.divide(fills, -self._to_unit, out=residuals, where=holes, casting="same_kind")
        if not self._fitting:
            return Uncertainty()
        self._simulate(drawn, holes[unsure], sums, seed=int(block.ids[0]))
        log_det = sums.log_det + 2 * float(np.vdot(holes.sum(axis=0), self._log_units))
        rows, cols = self._left @ sums.rows @ self._left.T, self._right @ sums.cols @ self._right.T
        return Uncertainty(rows, cols, log_det, exact=not unsure)

    def _groups(self, holes: Bools, hidden: int) -> Iterator[tuple[list[int], _Gaps]]:
        """The items, in groups that share a solver."""
        patterns: dict[bytes, list[int]] = defaultdict(list)
        for item, packed in enumerate(np.packbits(holes.reshape(len(holes), -1), axis=1)):
            patterns[packed.tobytes()].append(item)
        alone: dict[int, list[int]] = defaultdict(list)
        for members in patterns.values():
            size = int(np.count_nonzero(holes[members[0]]))
            if len(members) == 1 and size <= FEW_CELLS and size != hidden:
                alone[size] += members
            else:
                yield members, self._gaps_of(holes[members[0]], hidden)
        rows, cols = map(np.arange, holes.shape[1:])
        for size, members in alone.items():
            for batch in slices(len(members), DENSE_ENTRIES // size**2):
                solver = Inverses(self._row_precision, self._col_precision, holes[members[batch]])
                yield members[batch], _Gaps(rows, cols, solver)

    def _gaps_of(self, holes: Bools, hidden: int) -> _Gaps:
        size = np.count_nonzero(holes)
        key = holes.tobytes()
        if known := self._masks.get(key):
            return known
        rows, cols = lines_with_gaps(holes), lines_with_gaps(holes.T)
        box = holes[rows][:, cols]
        precisions = self._row_precision[rows][:, rows], self._col_precision[cols][:, cols]
        if Staircase.suits(box):
            gaps = _Gaps(rows, cols, Staircase(*precisions, box))
        elif size <= (FEW_HIDDEN if size == hidden else FEW_CELLS):
            gaps = _Gaps(rows, cols, Inverses(*precisions, box[None]))
        else:
            gaps = _Gaps(rows, cols, ConjugateGradients(*precisions, box, self._dtype))
        if size == hidden:
            self._masks = {key: gaps}
        return gaps

    def _simulate(self, drawn: list[_Gaps], holes: Bools, sums: _Sums, seed: int) -> None:
        """Add an estimate of the spreads of the items with these `holes`, of which every few were `drawn`."""
        random = np.random.default_rng(seed)
        times = int(holes.sum()) / max(int(holes[::ITEMS_PER_DRAW].sum()), 1)
        for gaps in drawn:
            assert isinstance(gaps.solver, ConjugateGradients)
            left, right = self._left[:, gaps.rows].astype(self._dtype), self._right[:, gaps.cols].astype(self._dtype)
            target = left.T @ np.sign(random.random(holes.shape[1:], np.float32) - 0.5) @ right
            sums.add(gaps, gaps.solver.estimate_spread(target, self._tolerance, random), times)
