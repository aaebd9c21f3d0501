"""Runs one rfpca command while sampling its stacks, and prints the seconds of each stage as JSON.

Usage: python -m benchmarks.speed.stages ARGUMENTS... --jobs 1
"""

import json
import os
import runpy
import sys
import threading
import time
from collections import Counter
from contextlib import redirect_stdout, suppress
from traceback import walk_stack
from types import FrameType

INTERVAL = 0.002  # seconds between samples
OTHER = "start-up, other"
# The packages that each stage consists of. Time goes to the innermost one that is running.
PACKAGES = {
    "reading": ("rfpca_cli.readers", "rfpca_cli.inputs", "rfpca_cli.prepare"),
    "the paper's fit": ("rfpca_cli.matrix_t.fitting",),
    "normalising": ("rfpca_cli.detection.normalise",),
    "detecting": ("rfpca_cli.detection",),
}
STAGES = (OTHER, *PACKAGES)


def stage_of(innermost: FrameType) -> str | None:
    """The stage of a thread, or None if it is waiting for another."""
    modules = [frame.f_globals.get("__name__", "") for frame, _ in walk_stack(innermost)]
    if modules[0].startswith(("threading", "concurrent", "queue")):
        return None
    if any("importlib" in module for module in modules):
        return OTHER
    for module in modules:
        for stage, packages in PACKAGES.items():
            if module.startswith(packages):
                return stage
    return OTHER


def sample(seconds: Counter, finished: threading.Event) -> None:
    """Share the time between two samples among the threads that are at work."""
    before = time.perf_counter()
    while not finished.wait(INTERVAL):
        frames = sys._current_frames()
        del frames[threading.get_ident()]
        stages = [stage for stage in map(stage_of, frames.values()) if stage is not None]
        now = time.perf_counter()
        for stage in stages:
            seconds[stage] += (now - before) / len(stages)
        before = now


def main() -> None:
    seconds = Counter()
    finished = threading.Event()
    sampler = threading.Thread(target=sample, args=(seconds, finished), daemon=True)
    sampler.start()
    with open(os.devnull, "w") as nowhere, redirect_stdout(nowhere), suppress(SystemExit):
        runpy.run_module("rfpca_cli", run_name="__main__")
    finished.set()
    sampler.join()
    print(json.dumps(seconds))


if __name__ == "__main__":
    main()
