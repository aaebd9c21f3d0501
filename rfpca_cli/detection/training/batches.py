"""The fit's sample as the views get it: pictures normalised, and recordings as prepared."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from itertools import chain
from operator import add
from typing import Any

import numpy as np

from rfpca_cli.arrays import Floats, Ints
from rfpca_cli.detection.features.extractor import Batch
from rfpca_cli.matrix_t.fitting.holdout import Folds
from rfpca_cli.matrix_t.items import PATCHES, Block, Items, Keeper, Mapper, Result, Total, Without
from rfpca_cli.options import Shape

PART_CELLS = 240_000


@dataclass(frozen=True)
class Batches:
    """The sample, part by part. It is also the Items that a model is fitted on."""

    shape: tuple[int, int]
    count: int
    each: Callable[[Callable[[Batch], Any]], Iterator[Any]]

    @classmethod
    def as_prepared(cls, items: Items) -> "Batches":
        return cls(items.shape, items.count, lambda function: items.map(lambda block: function(Batch(block))))

    @classmethod
    def normalised(
        cls, items: Items, folds: Folds, normalise: Callable[[Block], Batch], keep: Keeper, mapper: Mapper
    ) -> "Batches":
        """Each part holds items of one fold, since work on a few items at a time is mostly overhead."""
        chunks = chain.from_iterable(items.map(lambda block: [normalise(chunk) for chunk in block.chunks()]))
        kept = [keep(batch := part, part.nbytes) for part in mapper(Batch.joined, _by_fold(chunks, folds))]
        _, rows, cols = batch.block.values.shape
        return cls((rows, cols), items.count, lambda function: mapper(lambda fetch: function(fetch()), kept))

    def with_patches(self, ids: Ints, maps: Floats) -> "Batches":
        """`maps` has one for each of the ascending `ids`."""

        def patched(batch: Batch) -> Batch:
            return batch.with_extras({PATCHES: maps[np.searchsorted(ids, batch.block.ids)]})

        return replace(self, each=lambda function: self.each(lambda batch: function(patched(batch))))

    def map(self, function: Callable[[Block], Result]) -> Iterator[Result]:
        return self.each(lambda batch: function(batch.block))

    def total(self, function: Callable[[Block], Total]) -> Total:
        return reduce(add, self.map(function))


def _by_fold(chunks: Iterator[Batch], folds: Folds) -> Iterator[list[Batch]]:
    waiting: dict[int, list[Batch]] = defaultdict(list)
    for chunk in chunks:
        of_item = folds.of(chunk.block)
        for fold in np.unique(of_item).tolist():
            waiting[fold].append(chunk[of_item == fold])
            if sum(part.block.values.size for part in waiting[fold]) >= PART_CELLS:
                yield waiting.pop(fold)
    yield from waiting.values()


@dataclass(frozen=True)
class DetectionCopies:
    """The copies that detection sees of some items, as a collection that a model can be fitted on."""

    items: Items
    ids: Ints
    shape: Shape

    @property
    def count(self) -> int:
        return len(self.ids)

    def map(self, function: Callable[[Block], Result]) -> Iterator[Result]:
        return self.items.map(lambda block: function(block.as_compared()))

    def total(self, function: Callable[[Block], Total]) -> Total:
        return reduce(add, self.map(function))

    def sample(self, size: int, seed: int) -> Items:
        return Without(self, np.random.default_rng(seed).permutation(self.ids)[size:])
