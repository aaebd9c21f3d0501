"""The driver loop of ECME and PX-ECME."""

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
from rfpca_cli.matrix_t.fitting.update import Rules, gain_of, halfway, joint_step, safe_step, step_vector
from rfpca_cli.matrix_t.items import Items
from rfpca_cli.matrix_t.whitening import Whitener, single_is_safe

# MERGED model.fitting.acceleration
# Anderson acceleration: extrapolate from the last few steps to where they are heading.

MEMORY = 5
MAX_LEAP = 0.1  # squared length, as in step_vector


class Step(NamedTuple):
    end: MatrixT
    move: Floats  # from step_vector. Each is whitened by its own start, but short steps' starts hardly differ.


def extrapolate(steps: list[Step]) -> MatrixT | None:
    """The mix of the steps' ends whose moves best cancel, or None if that is no usable model."""
    if len(steps) < 2:
        return None
    last, moves = steps[-1].end, np.array([step.move for step in steps])
    differences = moves[:-1] - moves[-1]
    gram = differences @ differences.T
    norms = np.sqrt(np.diag(gram)) + 1e-300
    shares = np.linalg.lstsq(gram / norms / norms[:, None], -(differences @ moves[-1]) / norms, rcond=1e-10)[0] / norms
    ends = list(zip(shares.tolist(), (step.end for step in steps), strict=False))

    df = last.df
    if any(end.df != df for _, end in ends):
        log_df = math.log(df) + sum(share * math.log(end.df / df) for share, end in ends)
        df = math.exp(min(max(log_df, math.log(DF_RANGE[0])), math.log(DF_RANGE[1])))
    mixed = MatrixT(
        last.mean + sum(share * (end.mean - last.mean) for share, end in ends),
        last.rowcov + sum(share * (end.rowcov - last.rowcov) for share, end in ends),
        last.colcov + sum(share * (end.colcov - last.colcov) for share, end in ends),
        df,
    )
    try:
        return mixed if gain_of(mixed, last) < MAX_LEAP else None
    except np.linalg.LinAlgError:
        return None


# MERGED model.fitting.ecme

DOUBLE_BELOW_TOL = 1e-11  # float32's rounding would hide steps this small
ESTIMATED_TOL = 1e-5  # a step finer than this is lost in the draws that stand in for large gaps
# Along a floor, as with few items, a fit can creep on for ever. It has stalled if its least gain has not halved in so
# many steps, and is under the gain beside that number.
STALLS = ((10, 1e-7), (30, 1e-3))
NEAR = 1e-2  # steps shorter than this are close enough to linear to extrapolate


@dataclass(frozen=True)
class _Point:
    """A model and its moments. `step` is always PX-ECME's, since ECME's own is short even far from the maximum."""

    model: MatrixT
    moments: Moments
    rules: Rules

    @cached_property
    def step(self) -> Step:
        target = joint_step(self.model, self.moments, replace(self.rules, expanded=True))
        return Step(target, step_vector(self.model, target))

    @property
    def gain(self) -> float:
        return float(self.step.move @ self.step.move)


@dataclass(frozen=True)
class Fit:
    model: MatrixT
    moments: Moments  # of the fitted items, under `model`
    history: tuple[float, ...]  # the log-likelihood at the start and after each iteration
    converged: bool

    @property
    def iterations(self) -> int:
        return len(self.history) - 1


def fit_matrix_t(
    items: Items,
    start: MatrixT,
    rules: Rules,
    tol: float,
    max_iter: int,
    on_pass: Callable[[], None] = lambda: None,
) -> Fit:
    """Iterate until a further step would gain less than `tol` of log-likelihood per cell, whatever the data's unit."""
    # From a start that is far off, float32 can round a thin direction away, which float64 would keep.
    for double in (True,) if tol < DOUBLE_BELOW_TOL else (False, True):
        with suppress(np.linalg.LinAlgError):
            return _iterate(items, start, rules, tol, max_iter, on_pass, double)
    raise _collapse("a row or column is constant or follows from the others, or there are too few items")


def _iterate(
    items: Items,
    start: MatrixT,
    rules: Rules,
    tol: float,
    max_iter: int,
    on_pass: Callable[[], None],
    double: bool,
) -> Fit:
    def evaluate(candidate: MatrixT) -> _Point:
        on_pass()
        whitener = Whitener(candidate, fitting=True, double=double)
        return _Point(candidate, items.total(partial(block_moments, whitener, rules.weight_cap)), rules)

    point = evaluate(start)
    history = [point.moments.log_likelihood]
    steps: list[Step] = []
    gains: list[float] = []
    safe_steps = 0
    while True:
        model, moments = point.model, point.moments
        gains.append(gain := point.gain)
        converged = gain < max(tol, _resolution(model)) or _stalled(gains, rules, moments)
        if converged or len(history) > max_iter:
            return Fit(model, moments, tuple(history), converged)

        steps = [*steps[1 - MEMORY :], point.step] if rules.expanded and gain < NEAR else []
        step = point.step.end if rules.expanded else joint_step(model, moments, rules)
        # Where a floor or a cap is at work, the steps lead to a point that is not quite a maximum.
        climbing = rules.floor is None and not moments.estimated
        if not climbing and len(gains) > 1 and gain > max(gains[-2], NEAR):  # the last step overshot
            step = halfway(model, step)
        slack = moments.count * model.mean.size * (1e-13 if double or not single_is_safe(model) else 2e-7)
        for candidate in filter(None, [extrapolate(steps), step]):
            point = evaluate(candidate)
            if point.moments.log_likelihood >= moments.log_likelihood - slack:
                break
            if not climbing and (candidate is step or point.gain < gain):
                break
            steps = steps[-1:]
        else:
            point = evaluate(safe_step(model, moments, rules, safe_steps))
            safe_steps += 1
        history.append(point.moments.log_likelihood)
        if rules.floor is None:
            _check_for_collapse(start, point.model, point.moments)


def _stalled(gains: list[float], rules: Rules, moments: Moments) -> bool:
    """Random draws, or a floor, can keep the steps from ever shrinking below some small length."""
    gain = gains[-1]
    if moments.estimated:
        return gain < ESTIMATED_TOL or (len(gains) > 1 and 0.8 * gains[-2] < gain < NEAR / 10)
    stalls = (len(gains) > steps and min(gains[:-steps]) / 2 < min(gains) and gain < most for steps, most in STALLS)
    return rules.floor is not None and rules.expanded and any(stalls)


def _resolution(model: MatrixT) -> float:
    """The gain of a step that rounding alone would make: large only far from zero, or near singularity."""
    offset = float(np.mean((model.mean / model.cell_scale) ** 2))
    gains = model.rows.noise_gain, model.cols.noise_gain
    return 1e-30 * (offset * gains[0] * gains[1] + 100 * max(gains) ** 2)


def _check_for_collapse(start: MatrixT, model: MatrixT, moments: Moments) -> None:
    tally = moments.tally
    weights = expected_weights(tally.distances, model.df, tally.cells)
    most_ignored = tally.counts[weights < 1e-4 * moments.weight / moments.count].sum() > moments.count / 2
    if most_ignored or (model.cell_scale < 1e-4 * start.cell_scale).all():
        raise _collapse("its mean moved onto a few items, as blank frames, copies or too few items make it do")


def _collapse(why: str) -> FitError:
    return FitError(f"the fit collapsed: {why}", "Leave out --plain: the default fit guards against this.")
