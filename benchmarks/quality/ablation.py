"""What each part of the detector earns: the change in detection and in time when it is turned off.

A part is a view, such as `streaks`; one of a view's statistics, such as `places:1`; or a training step. To try another
value of a constant, give it as MODULE.NAME=VALUE, with the module's path within `rfpca_cli.detection`. Parts that are
joined by + are turned off together.
"""

import argparse
import ast
import math
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import mock

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.common import print_skipped, print_table
from benchmarks.quality.in_process import timed_scores
from rfpca_cli.detection.training.selection import select_clean
from rfpca_cli.detection.views.ensemble import VIEWS
from tests.data.suite import Case, cases, other_shares
from tests.data.trials import NORMAL
from tests.harness import MissingDataError, auroc

WHOLE = "nothing"
# Each step's function or constant, and what stands in for it.
STEPS = {
    "augmentations": ("training.sample.augmentations", lambda examples, *_: (examples[:8], examples[:8])),
    "light": ("normalise.fitting.Light.of", lambda *_: None),
    "alignment": ("normalise.fitting.choose_template", lambda *_, **__: None),
    "crop": ("normalise.fitting.choose_crop", lambda *_: None),
    "concentration": ("training.pipeline.select_mixed", select_clean),
    "groups": ("training.selection.GAP", math.inf),
    "gap": ("training.selection.GAP", 0),
    "lenience": ("training.selection.MOST_LENIENCE", 1),
    "reweighting": ("training.selection.FAULT_SCORE", math.inf),
    "weight": ("training.selection.GROSS_WEIGHT", 1e-300),
    "far-kinds": ("training.selection.LOCAL_GAP", 0),
    "grain": ("training.selection.GRAIN_DEVIATIONS", math.inf),
    "doubtful": ("calibration.Tail.with_doubtful", lambda calibration, _: calibration),
    "check": ("calibration.Calibration.checked", lambda calibration, _: calibration),
}


def turned_off(part: str) -> object:
    """A context manager."""
    if part in STEPS or "=" in part:
        name, _, value = part.partition("=")
        name, value = STEPS.get(part) or (name, ast.literal_eval(value))
        return mock.patch(f"rfpca_cli.detection.{name}", value)
    name, _, number = part.partition(":")
    plan = VIEWS[name].plan

    def weightless(spec: object) -> object:
        """The view stays, since another may rely on it to explain an item."""
        if (view := plan(spec)) is None:
            return None
        statistics = [
            replace(each, log_weight=None, is_score=False) if number in ("", str(at)) else each
            for at, each in enumerate(view.statistics)
        ]
        return replace(view, statistics=tuple(statistics))

    return mock.patch.object(VIEWS[name], "plan", weightless if number or name == "places" else lambda _: None)


def measured(variants: list[str], case: Case) -> dict[str, list[float]]:
    """For each variant: the AUROC, the recall, the false alarms and the seconds."""
    threadpool_limits(1)
    try:
        trial = case.make()
    except MissingDataError as error:
        print_skipped(f"{case.group}, {case.name}", error)
        return {}
    figures = {}
    for variant in variants:
        with ExitStack() as patches:
            for part in [] if variant == WHOLE else variant.split("+"):
                patches.enter_context(turned_off(part))
            scores, threshold, seconds = timed_scores(trial, clean=case.clean)
        normal = scores.pop(NORMAL)
        each = [[auroc(normal, faulty), np.mean(faulty > threshold)] for faulty in scores.values()]
        found = np.mean(each or [[np.nan, np.nan]], axis=0)
        figures[variant] = [*found, np.mean(normal > threshold), seconds]
    return figures


def print_changes(title: str, figures: dict[str, dict[str, np.ndarray]]) -> None:
    rows = []
    for name, by_variant in figures.items():
        whole = by_variant[WHOLE]
        rows.append([name, WHOLE, *map(format, whole[:3], (".3f", ".3f", ".1%")), f"{whole[3]:.2f} s"])
        for variant, own in list(by_variant.items())[1:]:
            changes = map(format, (own - whole)[:3], ("+.3f", "+.3f", "+.1%"))
            rows.append(["", variant, *changes, f"{own[3] / whole[3] - 1:+.0%}"])
    print_table(title, ["", "turned off", "AUROC", "recall", "false alarms", "CPU time"], rows)


def averaged(results: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    return {variant: np.mean([each[variant] for each in results], axis=0) for variant in results[0]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"default: each of {', '.join([*VIEWS, *STEPS])}")
    parser.add_argument("--only", action="append", help="a group or a set, such as photographs or wafer")
    parser.add_argument("--by-set", action="store_true", help="also print each set's figures")
    parser.add_argument("--shares", action="store_true", help="instead, mixed folders with 0, 2 and 15%% faults")
    parser.add_argument("--quick", action="store_true", help="a small run, only to check that it works")
    arguments = parser.parse_args()
    parts = arguments.parts or (["lines:0", "light"] if arguments.quick else [*VIEWS, *STEPS])
    only = arguments.only or (["cycles"] if arguments.quick else None)
    by_set = defaultdict(list)
    with TemporaryDirectory() as scratch, ProcessPoolExecutor(2) as pool:
        every = other_shares() if arguments.shares else cases(Path(scratch))
        chosen = [case for case in every if not only or {case.group, case.name} & set(only)]
        work = partial(measured, list(dict.fromkeys([WHOLE, *parts])))
        for case, figures in zip(chosen, pool.map(work, chosen), strict=True):
            if figures:
                by_set[case.group, case.name].append(figures)
    by_group = defaultdict(list)
    for (group, _), results in by_set.items():
        by_group[group].append(averaged(results))
    if arguments.by_set:
        print_changes("By set", {f"{group}: {name}": averaged(results) for (group, name), results in by_set.items()})
    print_changes("Ablation", {group: averaged(results) for group, results in by_group.items()})


if __name__ == "__main__":
    main()
