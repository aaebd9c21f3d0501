"""Timing whole processes."""

import subprocess
import sys
from collections.abc import Sequence

import numpy as np

from tests.harness import LAUNCHER

PYTHON = (sys.executable, "-c")
PILLOW_LOOP = """
import pathlib, sys, PIL.Image
for path in sorted(pathlib.Path(sys.argv[1]).iterdir()):
    PIL.Image.open(path).resize((128, 128), PIL.Image.Resampling.BOX)
"""
KNN = """
import pathlib, sys, tests.data.trials, pyod.models.knn
pyod.models.knn.KNN().fit(tests.data.trials.flattened(sorted(pathlib.Path(sys.argv[1]).iterdir())))
"""


def race(commands: Sequence[Sequence[object]], rounds: int) -> list[tuple[float, float]]:
    """Each command's median seconds and peak MiB. They take turns, so that a busy moment slows all alike."""
    runs = [
        [subprocess.check_output([*PYTHON, LAUNCHER, *map(str, command)]).split() for command in commands]
        for _ in range(rounds)
    ]
    return np.median(np.array(runs, float), axis=0).tolist()
