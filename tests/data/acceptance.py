"""Trials of `rfpca accept`: 20 items of a new condition are accepted, and later ones are screened."""

import json
from collections.abc import Callable
from pathlib import Path

import numpy as np

from tests.data import datasets, trials
from tests.data.trials import Batch, Trial
from tests.harness import auroc, rfpca

SHOWN = 20


def after_accepting(
    scratch: Path, reference: Batch, good: Batch, defects: Batch, change: Callable[[Batch, str], Batch], *options: str
) -> dict[str, float]:
    """The flagged share of each batch. The first 20 of `reference` are changed and accepted, not fitted."""
    count = min(SHOWN, len(reference) // 2 + 1)
    shown, later, spoilt = change(reference[:count], "shown"), change(good, "later"), change(defects, "defect")
    rows = trials.screen(scratch, Trial(reference[count:], {"before": later, "defects as taken": defects}), *options)
    model = scratch / "model.rfpca"
    rfpca("accept", *trials.as_inputs(scratch, [shown]), "--model", model, "--output", model)
    gross = json.loads(rfpca("info", model, "--json"))["accepted"][0]["gross"]
    rows |= trials.rescreen(scratch, {"shown": shown, "later": later, "earlier": good, "defects": spoilt})
    area = auroc(*(np.array([row["score"] for row in rows[name]]) for name in ("later", "defects")))
    return {name: trials.flagged(rows[name]) for name in rows} | {"AUROC": area, "gross": gross}


def of_hydraulic(scratch: Path, sensor_at: int, deviations: float) -> dict[str, float]:
    random = np.random.default_rng(0)
    reference, good = np.split(random.permutation(datasets.hydraulic(550)), [400])
    spreads, spoilt = reference.std(axis=(0, 1)), good.copy()
    for cycle, sensor in zip(spoilt, random.integers(0, len(spreads), len(good)), strict=True):
        cycle[20:30, sensor] += spreads[sensor] / 2
    offset = deviations * spreads * (np.arange(len(spreads)) == sensor_at)
    return after_accepting(scratch, reference, good, spoilt, lambda cycles, _: cycles + offset, "--clean")
