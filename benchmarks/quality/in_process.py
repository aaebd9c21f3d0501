"""Running a trial many times in one process. Its items are read, and the paper's model is fitted, only once."""

import pickle
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from pathlib import Path
from unittest import mock

import numpy as np

from rfpca_cli.api.inputs import any_catalog
from rfpca_cli.detection.building import fit, training
from rfpca_cli.detection.results import InputSpec
from rfpca_cli.detection.training.pipeline import DetectorFit, train_detector
from rfpca_cli.detection.training.sample import Workers
from rfpca_cli.jobs.opening import Opener
from rfpca_cli.listener import Listener
from rfpca_cli.matrix_t.fitting.pipeline import Fitted
from rfpca_cli.matrix_t.items import Block
from rfpca_cli.options import FitSettings, PrepareSettings, ReadSettings, Resources, parse_size
from tests.data.trials import Batch, Trial


@dataclass(frozen=True)
class HeldItems:
    shape: tuple[int, int]
    count: int
    blocks: list[Block]

    def map(self, function: Callable) -> Iterator:
        return map(function, self.blocks)

    def total(self, function: Callable) -> object:
        return reduce(add, self.map(function))


@dataclass(frozen=True)
class Prepared:
    fitted: Fitted
    spec: InputSpec
    batches: dict[str, list[Block]]

    def train(self, *, clean: bool) -> DetectorFit:
        return train_detector(self.fitted, self.spec, FitSettings(clean=clean), Workers(map, _keep, None))

    def scores(self, *, clean: bool) -> tuple[dict[str, np.ndarray], float]:
        """Each batch's scores, and the CPU seconds that training the detector and scoring took."""
        start = time.process_time()
        detector = self.train(clean=clean).detector
        scores = {
            name: np.concatenate([detector.predict(block).scores for block in blocks])
            for name, blocks in self.batches.items()
        }
        return scores, time.process_time() - start


def _keep(value: object, nbytes: int) -> Callable[[], object]:
    return lambda: value


def prepare(trial: Trial) -> Prepared:
    def opened(opener: Opener, batch: Batch) -> object:
        return opener.run(any_catalog(opener, batch, "batch", "X"))

    preparing = PrepareSettings(trial.size and parse_size(trial.size))
    opener = Opener(ReadSettings(), preparing, Resources(jobs=1), Listener())
    with (
        opened(opener, trial.reference) as run,
        mock.patch.object(training, "train_detector", wraps=train_detector) as spy,
    ):
        model = fit.fit_model(run, FitSettings(clean=True, kinds="off"))
        fitted, spec = spy.call_args.args[:2]
        items = fitted.sample.items
        held = HeldItems(items.shape, items.count, list(items.map(lambda block: block)))
    batches = {}
    for name, batch in trial.batches.items():
        with opened(replace(opener, model=model), batch) as run:
            batches[name] = [block for block in run.stack.map(lambda block: block) if len(block)]
    return Prepared(replace(fitted, sample=replace(fitted.sample, items=held)), spec, batches)


def cached(file: Path | None, make: Callable[[], Trial]) -> Prepared:
    if file is not None and file.exists():
        return pickle.loads(file.read_bytes())
    prepared = prepare(make())
    if file is not None:
        file.write_bytes(pickle.dumps(prepared))
    return prepared
