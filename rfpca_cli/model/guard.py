"""The robust start: which items may be fitted.

The matrix-t's weights hold down far items, but a tight cluster of them still breaks the fit, and items that are too
close (blank frames, copies) make its likelihood unbounded. So the guard cuts on both sides of log δ.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rfpca_cli.model.copies import Fingerprints, fingerprints
from rfpca_cli.model.distribution import MatrixT
from rfpca_cli.model.holdout import Folds, fold_moments, held_out_log_distances
from rfpca_cli.model.items import Block, Bools, Floats, Ints, Items, Mapper, Without
from rfpca_cli.model.update import Rules, gain_of, joint_step
from rfpca_cli.model.whitening import Whitener

MIN_ITEMS = 5
CORE_SHARE = 0.55
CORE_ROUNDS = 6
WIDENING_ROUNDS = 6
FEW_SHARE = 0.01
SETTLED = 0.02  # as a gain per cell
DEVIATIONS_ABOVE = 4.0
DEVIATIONS_BELOW = 2.3
HARMLESS = 2.5  # a second kind of normal item lies this far out under a model of the first, and breaks no fit
MIN_SPREAD = 0.05  # items within a fifth of the typical δ do a fit no harm


@dataclass(frozen=True)
class Gate:
    """The range of log δ, under `model`, within which an item may be fitted."""

    model: MatrixT
    centre: float
    spread: float

    def admits(self, logs: Floats) -> Bools:
        cells = self.model.mean.size
        by_chance = 3.7 * math.sqrt(2 / cells) + 18 / cells  # a small item is often near the mean: χ² reaches this low
        below = max(DEVIATIONS_BELOW * self.spread, by_chance)
        above = max(DEVIATIONS_ABOVE * self.spread, min(2 * DEVIATIONS_ABOVE * self.spread, HARMLESS))
        return (self.centre - below <= logs) & (logs <= self.centre + above)

    def weight_cap(self, count: int) -> float:
        """No item, nor any cluster of near copies, may gather enough weight to draw the mean onto itself."""
        return max(1.5, min(math.exp(min(3 * self.spread, 10)), count / 10))


def guard(
    sample: Items, ids: Ints, start: MatrixT, rules: Rules, seed: int, on_pass: Callable[[], None], mapper: Mapper
) -> tuple[Gate, Bools]:
    """The gate, and which of the `sample`'s items, whose ids are `ids`, it admits."""
    model = start
    rules = replace(rules, expanded=True, estimate_df=False, weight_cap=1.5)
    logs = np.concatenate(list(sample.map(Whitener(model).log_distances)))

    def step_on(chosen: Bools, model: MatrixT) -> tuple[MatrixT, Floats]:
        on_pass()
        folds = Folds.deal(ids, ids[chosen], seed)
        by_fold = fold_moments(Without(sample, ids[~chosen]), folds, model, rules)
        logs = held_out_log_distances(sample, folds, model, by_fold, rules, mapper)
        return joint_step(model, by_fold.total, rules), logs

    for _ in range(CORE_ROUNDS):
        before, (model, logs) = model, step_on(_nearest_the_median(logs, CORE_SHARE), model)
        if gain_of(before, model) < SETTLED:
            break
    gate, inside = within_gate(model, logs)
    # The core spans only the middle of whatever varies, so its model makes the ends seem further out than they are.
    for _ in range(WIDENING_ROUNDS):
        too_far = np.count_nonzero(~inside & (logs > gate.centre))
        if too_far <= FEW_SHARE * len(logs):
            break
        model, logs = step_on(inside, model)
        wider, admitted = within_gate(model, logs)
        if admitted.sum() <= inside.sum():
            break
        gate, inside = wider, admitted
    return gate, inside


def within_gate(model: MatrixT, logs: Floats) -> tuple[Gate, Bools]:
    inside = np.ones(len(logs), bool)
    for _ in range(3):
        gate = Gate(model, *centre_and_spread(logs[inside]))
        inside = gate.admits(logs) | _nearest_the_median(logs, 0.5)
    return gate, inside


def centre_and_spread(logs: Floats) -> tuple[float, float]:
    centre = float(np.median(logs))
    return centre, max(1.4826 * float(np.median(np.abs(logs - centre))), MIN_SPREAD)


def _nearest_the_median(logs: Floats, share: float) -> Bools:
    order = np.argsort(np.abs(logs - np.median(logs)), kind="stable")
    chosen = np.zeros(len(logs), bool)
    chosen[order[: max(MIN_ITEMS, math.ceil(share * len(logs)))]] = True
    return chosen


def refused_ids(gate: Gate, whitener: Whitener, repeated: Fingerprints, block: Block) -> Ints:
    """The items of a block that the gate refuses, or that are copies of a `repeated` one."""
    refused = ~gate.admits(whitener.log_distances(block))
    if len(repeated):
        refused |= np.isin(fingerprints(block), repeated)
    return block.ids[refused]
