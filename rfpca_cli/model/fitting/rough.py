"""A few steps on a few items, for a model that only has to be near the estimate."""

from functools import partial

from rfpca_cli.model.distribution import MatrixT
from rfpca_cli.model.fitting.moments import block_moments
from rfpca_cli.model.fitting.update import Rules, gain_of, joint_step, safe_step
from rfpca_cli.model.items import Items
from rfpca_cli.model.whitening import Whitener


def rough_fit(
    items: Items, model: MatrixT, rules: Rules, steps: int, *, by_turns: bool = False, least_gain: float = 0
) -> MatrixT:
    """With `by_turns`, each step updates one factor. It stops early if a step gains under `least_gain` / items."""
    for turn in range(steps):
        moments = items.total(partial(block_moments, Whitener(model, fitting=True), rules.weight_cap))
        before, model = model, safe_step(model, moments, rules, turn) if by_turns else joint_step(model, moments, rules)
        if least_gain and gain_of(before, model) < least_gain / moments.count:
            break
    return model
