"""A whole detector from a few hundred items in memory, with no run to lend threads or a store."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

from rfpca_cli.model.fitting.pipeline import fit_items
from rfpca_cli.model.items import Block, Items, Result, Total
from rfpca_cli.screening.adaptation.fitting import adapt, with_known
from rfpca_cli.screening.detector import Detector
from rfpca_cli.screening.results import InputSpec
from rfpca_cli.screening.training.pipeline import ROUGH, train_detector
from rfpca_cli.screening.training.sample import Workers
from rfpca_cli.settings import DEFAULT_THRESHOLD, FitSettings


def detector_of(items: Block, accepted: list[Block], spec: InputSpec, settings: FitSettings) -> Detector:
    fitted = fit_items(_InMemory(items), replace(ROUGH, seed=settings.seed))
    workers = Workers(map, lambda value, nbytes: lambda: value, None)
    detector = train_detector(fitted, spec, settings, workers, for_new_items=True).detector
    for block in accepted:
        detector = adapt(detector, block.as_compared(), None).detector
        measured = detector.measure(block)
        scores = detector.scores(block, measured)[0]
        detector = with_known(detector, measured.measures.sketches, scores, DEFAULT_THRESHOLD)
    return detector


@dataclass(frozen=True)
class _InMemory:
    block: Block

    @property
    def shape(self) -> tuple[int, int]:
        return self.block.values.shape[1], self.block.values.shape[2]

    @property
    def count(self) -> int:
        return len(self.block)

    def map(self, function: Callable[[Block], Result]) -> Iterator[Result]:
        return map(function, self.block.chunks())

    def total(self, function: Callable[[Block], Total]) -> Total:
        return reduce(add, self.map(function))

    def sample(self, size: int, seed: int) -> Items:
        return self  # no sample is smaller than PROTOTYPES
