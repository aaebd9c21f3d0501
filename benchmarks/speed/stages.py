"""Runs one rfpca command on one thread, and prints the seconds of each stage as JSON.

Usage: python -m benchmarks.speed.stages ARGUMENTS...
"""

import json
import os
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, redirect_stdout, suppress
from pkgutil import resolve_name
from unittest import mock

# The functions that each stage consists of. Time goes to the innermost one that is running.
STAGES = {
    "start-up, model file": "cli.start.load_model outputs.model_file.save_model",
    "reading": "jobs.opening.Opener.catalog jobs.run.choose_preparation sources.loading.Part.__call__",
    "the paper's fit": "jobs.fitting.fit.fit_items",
    "normalising": "screening.training.sample.choose_normaliser screening.normalise.normaliser.Normaliser.__call__",
    "measuring": "screening.detector.Detector.predict jobs.fitting.training.train_detector",
    "fitting the views": "screening.training.pipeline.select_mixed "
    "screening.training.view_fitting.EnsembleFitter.__init__",
    "comparing, explaining": "screening.detector.Detector.scores screening.results.Predictions.explain",
    "other": "cli.start.Start.__init__",
}


class Clock:
    def __init__(self) -> None:
        self.seconds, self._stage, self._since = Counter(), next(iter(STAGES)), time.perf_counter()

    def switch(self, stage: str) -> str:
        """Returns the stage that was running."""
        before, now = self._stage, time.perf_counter()
        self.seconds[before] += now - self._since
        self._stage, self._since = stage, now
        return before

    def timing(self, stage: str, function: Callable) -> Callable:
        def timed(*arguments: object, **options: object) -> object:
            outer = self.switch(stage)
            try:
                return function(*arguments, **options)
            finally:
                self.switch(stage if stage == "other" else outer)  # start-up is over once a command has begun

        return timed


def main() -> None:
    clock, os.environ["OPENBLAS_NUM_THREADS"] = Clock(), "1"
    with ExitStack() as patches, open(os.devnull, "w") as nowhere, redirect_stdout(nowhere), suppress(SystemExit):
        patches.enter_context(mock.patch("rfpca_cli.parallel.local.Threads.in_order", staticmethod(map)))
        for stage, names in STAGES.items():
            for name in (f"rfpca_cli.{name}" for name in names.split()):
                patches.enter_context(mock.patch(name, clock.timing(stage, resolve_name(name))))
        resolve_name("rfpca_cli.cli.app.main")()
    clock.switch("other")
    print(json.dumps(clock.seconds))


if __name__ == "__main__":
    main()
