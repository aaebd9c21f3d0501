"""The guard, which decides what items the matrix-t is fitted to. The others are set aside.

The matrix-t gives far items a low weight, but a tight cluster of far items still breaks the fit. Items that are too
close to the mean, such as blank frames, make its likelihood unbounded. So an item is set aside if its log δ is far
above or far below the median.

These constants decide the paper's weights. tests/matrix_t/test_guard.py checks them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rfpca_cli.arrays import Bools, Floats, Ints
from rfpca_cli.matrix_t.distribution import MatrixT
from rfpca_cli.matrix_t.fitting.holdout import Folds, fold_moments, held_out_step
from rfpca_cli.matrix_t.fitting.moments import block_moments
from rfpca_cli.matrix_t.fitting.start import median_and_mad
from rfpca_cli.matrix_t.fitting.update import Rules, gain_of, joint_step, safe_step
from rfpca_cli.matrix_t.items import Items, Mapper, Without, only
from rfpca_cli.matrix_t.whitening import Whitener
from rfpca_cli.options import MIN_ITEMS

# The first model is fitted to the core: this share of the items, those nearest the median log δ. It is just over half,
# so that nearly half may be outliers. Checked by `quality breakdown`.
CORE_SHARE = 0.55
# The core is chosen again up to CORE_ROUNDS times, until a step gains less than SETTLED of log-likelihood per cell.
# A model of n items also differs from one of other items by chance, by up to about CHANCE_GAIN / n.
CORE_ROUNDS = 6
SETTLED = 0.02
CHANCE_GAIN = 4.0
# If the sample has over PILOT_CELLS cells, the first PILOT_STEPS steps use only as many items as hold that many cells,
# but at least PILOT_ITEMS.
PILOT_CELLS = 600_000
PILOT_ITEMS = 60
PILOT_STEPS = 4
# While more than FEW_SHARE of the items lie above the gate, the model is refitted to the admitted items, up to
# WIDENING_ROUNDS times. Checked by the scenes in `false_alarms`.
WIDENING_ROUNDS = 6
FEW_SHARE = 0.01
# The gate's limits, in robust deviations of log δ from the median. The lower one is tighter, because an item that is
# too close gets a high weight. Checked by `quality mixed`.
DEVIATIONS_ABOVE = 4.0
DEVIATIONS_BELOW = 2.3
# The upper limit doubles, but to no more than this excess of log δ (12 times the usual δ). Items that far out do the
# fit no harm, and are often a second normal kind. Checked by the solar cells in `false_alarms`.
HARMLESS = 2.5
GATE_ROUNDS = 3  # of measuring the median and spread, each on the items that the last round admitted
MIN_WEIGHT_CAP = 1.5
ITEMS_PER_WEIGHT = 10  # the cap is at most the number of items over this


@dataclass(frozen=True)
class Gate:
    """The range of log δ, under `model`, within which an item may be fitted."""

    model: MatrixT
    centre: float
    spread: float

    def admits(self, logs: Floats) -> Bools:
        cells = self.model.mean.size
        # An item with few cells can be near the mean by chance. This is roughly how low log(χ² / cells) goes.
        by_chance = 3.7 * math.sqrt(2 / cells) + 18 / cells
        below = max(DEVIATIONS_BELOW * self.spread, by_chance)
        above = max(DEVIATIONS_ABOVE * self.spread, min(2 * DEVIATIONS_ABOVE * self.spread, HARMLESS))
        return (self.centre - below <= logs) & (logs <= self.centre + above)

    def weight_cap(self, count: int) -> float:
        """The highest weight allowed. Without a cap, near-duplicates could gain weight until they are the mean."""
        at_three_deviations = math.exp(min(3 * self.spread, 10))
        return max(MIN_WEIGHT_CAP, min(at_three_deviations, count / ITEMS_PER_WEIGHT))


def guard(
    sample: Items, ids: Ints, start: MatrixT, rules: Rules, *, seed: int, on_pass: Callable[[], None], mapper: Mapper
) -> tuple[Gate, Bools]:
    """The gate, and which items of `sample` it admits. `ids` are those items' ids."""
    rules = replace(rules, expanded=True, estimate_df=False, weight_cap=MIN_WEIGHT_CAP)
    model, fitted_count = _pilot(sample, ids, start, rules, seed)
    logs = log_distances_under(sample, model)

    def step_on(chosen: Bools, model: MatrixT) -> tuple[MatrixT, Floats]:
        on_pass()
        folds = Folds.deal(ids, ids[chosen], seed)
        by_fold = fold_moments(Without(sample, ids[~chosen]), folds, model, rules)
        return held_out_step(sample, folds, model, by_fold, rules, mapper)

    for _ in range(CORE_ROUNDS):
        core = _nearest_the_median(logs, CORE_SHARE)
        before = model
        model, logs = step_on(core, model)
        if gain_of(before, model) < max(SETTLED, CHANCE_GAIN / fitted_count):
            break
        fitted_count = int(core.sum())
    gate, inliers = within_gate(model, logs)
    # The core holds only the middle of a range, such as of brightness. Under its model, normal items at the ends of
    # that range look like outliers. Refitting to all the admitted items lets them in.
    for _ in range(WIDENING_ROUNDS):
        too_far = np.count_nonzero(~inliers & (logs > gate.centre))
        if too_far <= FEW_SHARE * len(logs):
            break
        model, logs = step_on(inliers, model)
        wider, admitted = within_gate(model, logs)
        if admitted.sum() <= inliers.sum():
            break
        gate, inliers = wider, admitted
    return gate, inliers


def _pilot(sample: Items, ids: Ints, start: MatrixT, rules: Rules, seed: int) -> tuple[MatrixT, int]:
    """A rough model of the core of a few items, and the number of items that it rests on."""
    size = PILOT_CELLS // start.mean.size
    if size >= len(ids):
        return start, len(ids)
    size = min(max(size, PILOT_ITEMS), len(ids))
    few = np.sort(np.random.default_rng(seed).choice(ids, size, replace=False))
    logs = log_distances_under(only(sample, ids, few), start)
    core = few[_nearest_the_median(logs, CORE_SHARE)]
    # From a start with no correlations, updating both factors at once overshoots for several steps.
    return rough_fit(only(sample, ids, core), start, rules, PILOT_STEPS, by_turns=True), len(core)


def rough_fit(
    items: Items, model: MatrixT, rules: Rules, steps: int, *, by_turns: bool = False, least_gain: float = 0
) -> MatrixT:
    """Take a few steps, for a model that only has to be near the estimate.

    With `by_turns`, each step updates one factor. It stops early if a step gains under `least_gain` / items.
    """
    for turn in range(steps):
        moments = items.total(partial(block_moments, Whitener(model, fitting=True), rules.weight_cap))
        before = model
        model = safe_step(model, moments, rules, turn) if by_turns else joint_step(model, moments, rules)
        if least_gain and gain_of(before, model) < least_gain / moments.count:
            break
    return model


def log_distances_under(items: Items, model: MatrixT) -> Floats:
    return np.concatenate(list(items.map(Whitener(model, triangular=True, rough=True).log_distances)))


def within_gate(model: MatrixT, logs: Floats) -> tuple[Gate, Bools]:
    """The gate for these log δ, and which of them it admits. At least half are admitted."""
    inliers = np.ones(len(logs), bool)
    for _ in range(GATE_ROUNDS):
        gate = Gate(model, *median_and_mad(logs[inliers]))
        inliers = gate.admits(logs) | _nearest_the_median(logs, 0.5)
    return gate, inliers


def _nearest_the_median(logs: Floats, share: float) -> Bools:
    order = np.argsort(np.abs(logs - np.median(logs)), kind="stable")
    chosen = np.zeros(len(logs), bool)
    count = max(MIN_ITEMS, math.ceil(share * len(logs)))
    chosen[order[:count]] = True
    return chosen
