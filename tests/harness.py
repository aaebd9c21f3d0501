"""What the tests share with the benchmarks: running the real command, and reading its table."""

import csv
import io
import os
import sys

import numpy as np

from tests.launcher import launch

RFPCA = (sys.executable, "-m", "rfpca_cli")

# A small launcher, because a child's peak memory is never reported as less than its parent's.
LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, capture_output=True)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)
"""


class MissingDataError(Exception):
    """A data set or a peer is not installed. The message says how to get it."""


def rfpca(*arguments: object) -> str:
    done = launch(list(map(str, arguments)))
    if done.returncode:
        raise RuntimeError(os.fsdecode(done.stderr))
    return os.fsdecode(done.stdout)


def column(table: str, name: str) -> np.ndarray:
    return np.array([float(row[name]) for row in csv.DictReader(io.StringIO(table))])


def auroc(normal: np.ndarray, faulty: np.ndarray) -> float:
    return float(np.mean(np.sign(faulty[:, None] - normal)) + 1) / 2
