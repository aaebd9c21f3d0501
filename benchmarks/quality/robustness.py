"""The section of `quality` on changes that must not matter, and on faults that are easy to misname.

The tests hold the same figures to their limits.
"""

from pathlib import Path

import numpy as np

from benchmarks.common import over_seeds, print_table
from tests.data.robustness import fine_bottles, gaps, lamp_failure, misnamed, shared_fault, unsteady_camera


def robustness(_: Path, *, quick: bool) -> None:
    cases = {fine_bottles: 1, gaps: 4, unsteady_camera: 10, lamp_failure: 4, shared_fault: 6, misnamed: 4}
    rows = []
    for case, seeds in list(cases.items())[-1 if quick else 0 :]:
        results = over_seeds(case, seeds, quick=quick)
        rows += [[name, f"{np.mean([result[name] for result in results]):.2%}"] for name in results[0]]
    print_table("Robustness", ["case", "share"], rows)
