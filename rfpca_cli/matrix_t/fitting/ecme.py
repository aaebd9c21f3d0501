"""The driver loop of ECME (Liu and Rubin, 1994) and of its parameter-expanded form, PX-ECME.

A step's gain is the log-likelihood per cell that it is expected to add. Near the maximum, Anderson acceleration
extrapolates from the last few steps to where they are heading.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.errors import FitError
from rfpca_cli.matrix_t.distribution import MatrixT, expected_weights
from rfpca_cli.matrix_t.fitting.moments import DF_RANGE, Moments, block_moments
from rfpca_cli.matrix_t.fitting.update import Rules, halfway, joint_step, safe_step, step_vector
from rfpca_cli.matrix_t.items import Items
from rfpca_cli.matrix_t.whitening import Whitener, single_is_safe

REMEMBERED_STEPS = 5
LINEAR_BELOW = 1e-2  # steps that gain less than this are close enough to linear to extrapolate
MAX_LEAP = 0.1  # the greatest gain that an extrapolation may claim
DOUBLE_BELOW_TOL = 1e-11  # float32's rounding would hide steps this small
# By how much rounding can lower the log-likelihood per cell, in float32 and in float64.
SINGLE_SLACK = 2e-7
DOUBLE_SLACK = 1e-13
NEGLIGIBLE_GAIN = 0.05  # over the number of items: a tenth of what the mean alone gains by chance
# Where random draws stand in for large gaps, a fit stops at that. It also stops if a gain is over SLOW_SHRINKING of the
# one before, and under ESTIMATED_STALL or under the draws' own noise, which is DRAWS_GAIN over the number of items.
ESTIMATED_STALL = 1e-3
DRAWS_GAIN = 1.0
SLOW_SHRINKING = 0.8
# Along a floor, as with few items, a fit can creep on for ever. It has stalled if its least gain has not halved in so
# many steps, and is under the gain beside that number.
STALLS = ((10, 1e-7), (30, 1e-3))
COLLAPSED_BELOW = 1e-4  # most items' weights as a share of the mean weight, or the scale as a share of the start's


@dataclass(frozen=True)
class Fit:
    model: MatrixT
    history: tuple[float, ...]  # the log-likelihood at the start and after each iteration
    converged: bool


class _Step(NamedTuple):
    end: MatrixT
    move: Floats  # from step_vector. Each is whitened by its own start, but short steps' starts hardly differ.


@dataclass(frozen=True)
class _Point:
    """A model and its moments. `step` is always PX-ECME's, since ECME's own is short even far from the maximum."""

    model: MatrixT
    moments: Moments
    rules: Rules

    @cached_property
    def step(self) -> _Step:
        target = joint_step(self.model, self.moments, replace(self.rules, expanded=True))
        return _Step(target, step_vector(self.model, target))

    @property
    def gain(self) -> float:
        return float(self.step.move @ self.step.move)


def fit_matrix_t(
    items: Items, start: MatrixT, rules: Rules, *, tol: float, max_iter: int, on_pass: Callable[[], None]
) -> Fit:
    """Iterate until a further step would gain less than `tol`, whatever the data's unit."""
    if tol >= DOUBLE_BELOW_TOL:
        # From a start that is far off, float32 can round a thin direction away, which float64 would keep.
        with suppress(np.linalg.LinAlgError):
            return _Solver(items, rules, on_pass, double=False).run(start, tol, max_iter)
    with suppress(np.linalg.LinAlgError):
        return _Solver(items, rules, on_pass, double=True).run(start, tol, max_iter)
    raise _collapse("a row or column is constant or follows from the others, or there are too few items")


class _Solver:
    """One attempt at a fit. `double` insists on float64."""

    def __init__(self, items: Items, rules: Rules, on_pass: Callable[[], None], *, double: bool) -> None:
        self._items = items
        self._rules = rules
        self._on_pass = on_pass
        self._double = double
        self._steps: list[_Step] = []  # the latest, to extrapolate from
        self._gains: list[float] = []
        self._safe_steps = 0

    def run(self, start: MatrixT, tol: float, max_iter: int) -> Fit:
        point = self._evaluate(start)
        history = [point.moments.log_likelihood]
        while True:
            self._gains.append(point.gain)
            converged = point.gain < max(tol, _resolution(point.model)) or self._stalled(point)
            if converged or len(history) > max_iter:
                return Fit(point.model, tuple(history), converged)
            point = self._next(point)
            history.append(point.moments.log_likelihood)
            if self._rules.floor is None:
                _check_for_collapse(start, point.model, point.moments)

    def _evaluate(self, model: MatrixT) -> _Point:
        self._on_pass()
        whitener = Whitener(model, fitting=True, double=self._double)
        return _Point(model, self._items.total(partial(block_moments, whitener, self._rules.weight_cap)), self._rules)

    def _next(self, point: _Point) -> _Point:
        """The first of these that does not lower the likelihood: an extrapolation, a joint step, or a safe step."""
        model, moments, rules = point.model, point.moments, point.rules
        if rules.expanded and point.gain < LINEAR_BELOW:
            self._steps = [*self._steps, point.step][-REMEMBERED_STEPS:]
        else:
            self._steps = []
        target = point.step.end if rules.expanded else joint_step(model, moments, rules)
        # Where a floor or a cap is at work, the steps lead to a point that is not quite a maximum.
        may_fall = rules.floor is not None or moments.estimated
        overshot = len(self._gains) > 1 and point.gain > max(self._gains[-2], LINEAR_BELOW)
        if may_fall and overshot:
            target = halfway(model, target)
        slack = DOUBLE_SLACK if self._double or not single_is_safe(model) else SINGLE_SLACK
        lowest = moments.log_likelihood - moments.count * model.mean.size * slack

        if (extrapolated := _extrapolate(self._steps)) is not None:
            after = self._evaluate(extrapolated)
            if after.moments.log_likelihood >= lowest or (may_fall and after.gain < point.gain):
                return after
            self._steps = self._steps[-1:]
        after = self._evaluate(target)
        if may_fall or after.moments.log_likelihood >= lowest:
            return after
        self._steps = self._steps[-1:]
        after = self._evaluate(safe_step(model, moments, rules, turn=self._safe_steps))
        self._safe_steps += 1
        return after

    def _stalled(self, point: _Point) -> bool:
        """Whether random draws, or a floor, keep the steps from shrinking below some small length."""
        gains = self._gains
        if point.moments.estimated:
            count = point.moments.count
            small = point.gain < max(ESTIMATED_STALL, DRAWS_GAIN / count)
            slow = len(gains) > 1 and point.gain > SLOW_SHRINKING * gains[-2]
            return (small and slow) or point.gain < NEGLIGIBLE_GAIN / count
        if self._rules.floor is None or not self._rules.expanded:
            return False
        return any(
            len(gains) > steps and min(gains[:-steps]) / 2 < min(gains) and point.gain < most for steps, most in STALLS
        )


def _extrapolate(steps: list[_Step]) -> MatrixT | None:
    """The mix of the steps' ends whose moves best cancel, or None if that is no usable model."""
    if len(steps) < 2:
        return None
    *earlier, last = (step.end for step in steps)
    moves = np.array([step.move for step in steps])
    differences = moves[:-1] - moves[-1]
    gram = differences @ differences.T
    norms = np.sqrt(np.diag(gram)) + 1e-300
    scaled_shares, *_ = np.linalg.lstsq(gram / norms / norms[:, None], -(differences @ moves[-1]) / norms, rcond=1e-10)
    ends = list(zip((scaled_shares / norms).tolist(), earlier, strict=True))

    df = last.df
    if any(end.df != df for end in earlier):
        log_df = math.log(df) + sum(share * math.log(end.df / df) for share, end in ends)
        lowest, highest = map(math.log, DF_RANGE)
        df = math.exp(min(max(log_df, lowest), highest))
    mixed = MatrixT(
        mean=last.mean + sum(share * (end.mean - last.mean) for share, end in ends),
        rowcov=last.rowcov + sum(share * (end.rowcov - last.rowcov) for share, end in ends),
        colcov=last.colcov + sum(share * (end.colcov - last.colcov) for share, end in ends),
        df=df,
    )
    try:
        leap = -step_vector(mixed, last)
    except np.linalg.LinAlgError:
        return None
    # While the steps grow, the mix points back to where they came from. Following it would make the fit go in circles.
    backwards = (moves[-1] + leap) @ moves[-1] < 0
    return None if backwards or not leap @ leap < MAX_LEAP else mixed


def _resolution(model: MatrixT) -> float:
    """The gain of a step that rounding alone would make: large only far from zero, or near singularity."""
    offset = float(np.mean((model.mean / model.cell_scale) ** 2))
    rows, cols = model.rows.noise_gain, model.cols.noise_gain
    return 1e-30 * (offset * rows * cols + 100 * max(rows, cols) ** 2)


def _check_for_collapse(start: MatrixT, model: MatrixT, moments: Moments) -> None:
    tally = moments.tally
    ignored = (
        expected_weights(tally.distances, model.df, tally.cells) < COLLAPSED_BELOW * moments.weight / moments.count
    )
    shrunk = (model.cell_scale < COLLAPSED_BELOW * start.cell_scale).all()
    if shrunk or tally.counts[ignored].sum() > moments.count / 2:
        raise _collapse("its mean moved onto a few items, as blank frames, copies or too few items make it do")


def _collapse(why: str) -> FitError:
    return FitError(f"the fit collapsed: {why}", "Leave out --plain: the default fit guards against this.")
