"""The share of new items that is flagged in fault-free scenes, at a stated 1% and 0.1%."""

import argparse
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import partial
from itertools import product

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.common import print_skipped, print_table
from benchmarks.quality.ablation import turned_off
from benchmarks.quality.in_process import timed_scores
from tests.data import fault_free
from tests.data.trials import NORMAL
from tests.harness import MissingDataError

COUNTS = (400, 80)  # of the reference items


def measured(without: list[str], run: tuple[str, int, int]) -> list[float] | None:
    """With `--clean` and then without it: the shares that score above 2 and above 3."""
    threadpool_limits(1)
    try:
        trial = fault_free.trial(*run)
    except MissingDataError as error:
        print_skipped(run[0], error)
        return None
    with ExitStack() as patches:
        for part in without:
            patches.enter_context(turned_off(part))
        scores = [timed_scores(trial, clean=clean)[0][NORMAL] for clean in (True, False)]
    return [np.mean(each > cut) for each in scores for cut in (2, 3)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenes", nargs="*", help="default: all")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument(
        "--without", action="append", default=[], help="a part, as benchmarks.quality.ablation names it"
    )
    parser.add_argument("--quick", action="store_true", help="a small run, only to check that it works")
    arguments = parser.parse_args()
    names = arguments.scenes or (["matrix normal"] if arguments.quick else [*fault_free.SYNTHETIC, *fault_free.REAL])
    runs, results = list(product(names, COUNTS, range(arguments.seeds))), defaultdict(list)
    with ProcessPoolExecutor(2) as pool:
        work = partial(measured, arguments.without)
        for (name, _, _), shares in zip(runs, pool.map(work, runs), strict=True):
            if shares is not None:
                results[name].append(shares)
    if not results:
        return
    rates = {name: np.reshape(found, (len(COUNTS), -1, 4)).mean(axis=1) for name, found in results.items()}
    rates |= {"mean": np.mean([*rates.values()], axis=0), "highest": np.max([*rates.values()], axis=0)}
    header = ["scene", *(f"{count}{how}" for count in COUNTS for how in (", `--clean`", ""))]
    rows = [[name, *(f"{high:.1%} / {low:.2%}" for high, low in own.reshape(-1, 2))] for name, own in rates.items()]
    print_table("Flagged at a stated 1% / 0.1%, by the number of reference items", header, rows)


if __name__ == "__main__":
    main()
