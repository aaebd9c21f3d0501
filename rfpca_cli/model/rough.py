"""A rough model from a few items, so that the first, long steps of a fit cost little."""

from dataclasses import replace
from functools import partial

from rfpca_cli.model.distribution import MatrixT
from rfpca_cli.model.items import Items
from rfpca_cli.model.moments import block_moments
from rfpca_cli.model.update import Rules, safe_step
from rfpca_cli.model.whitening import Whitener

STEPS = 4


def rough_model(items: Items, model: MatrixT, rules: Rules) -> MatrixT:
    """The factors move by turns. From a start with no correlations, moving both at once would overshoot."""
    rules = replace(rules, expanded=True, estimate_df=False)
    for turn in range(STEPS):
        moments = items.total(partial(block_moments, Whitener(model, fitting=True), rules.weight_cap))
        model = safe_step(model, moments, rules, turn)
    return model
