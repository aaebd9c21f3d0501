"""A catalog's parts on an engine, seen as the Items that the mathematics asks for."""

from bisect import bisect_right
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rfpca_cli.arrays import Ints
from rfpca_cli.matrix_t.items import Block, Result, Total
from rfpca_cli.options import Shape
from rfpca_cli.parallel.local import Engine, Handle, Threads
from rfpca_cli.prepare.loading import PART_CELLS, Loaded
from rfpca_cli.prepare.preparation import Preparation

MIN_SAMPLE_PARTS = 4


@dataclass(frozen=True)
class Stack:
    preparation: Preparation
    handles: Sequence[Handle]
    spans: Sequence[range]  # for each handle, the ids that it may hold
    engine: Engine
    local: Threads
    count: int
    warn: Callable[[Mapping[str, str]], None]  # is given the warnings of each part that is loaded

    @property
    def shape(self) -> Shape:
        return self.preparation.matrix_shape

    def map(self, function: Callable[[Block], Result]) -> Iterator[Result]:
        return self.map_loaded(partial(_on_block, function, self.preparation))

    def map_loaded(self, function: Callable[[Loaded], Result], *, long: bool = False) -> Iterator[Result]:
        """`long` says that `function` does enough work on a part to be worth sending it to another process."""
        run = self.engine.stream if long else self.engine.map
        for warnings, result in run(partial(_with_warnings, function), self.handles):
            self.warn(warnings)
            yield result

    def total(self, function: Callable[[Block], Total]) -> Total:
        return self.engine.total(partial(_on_block, function, self.preparation), self.handles)

    def sample(self, size: int, seed: int) -> "Stack":
        if size >= self.count and self.engine is self.local:
            return self
        picks = np.random.default_rng(seed).choice(self.count, min(size, self.count), replace=False)
        return self.select(np.sort(picks))

    def select(self, ids: Ints, preparation: Preparation | None = None) -> "Stack":
        """The items with these ascending ids, gathered in this process; perhaps by the preparation of their kind."""
        own = replace(self, preparation=preparation or self.preparation)
        picked = partial(_picked, self.preparation, own.preparation, ids)
        return own.holding(self.engine.map(picked, self._handles_of(ids)), len(ids))

    def map_some(self, function: Callable[[Block], Result], ids: Ints) -> Iterator[Result]:
        """As `map`, but over the items with these ids alone. Only the parts that hold them are loaded."""
        return self.engine.map(partial(_on_some, function, self.preparation, ids), self._handles_of(ids))

    def holding(self, blocks: Iterator[Block], expected: int) -> "Stack":
        """A stack in this process of these blocks, which have about `expected` items between them."""
        per_part = max(1, min(PART_CELLS // (self.shape[0] * self.shape[1]), expected // MIN_SAMPLE_PARTS))
        handles, spans = [], []
        count = 0
        for loaded in self.local.in_order(self._joined, _regrouped(blocks, per_part)):
            handles.append(self.local.store.keep(loaded))
            spans.append(loaded.span)
            count += len(loaded.ids)
        return replace(self, handles=handles, spans=spans, engine=self.local, count=count)

    def gathered(self, ids: Ints, preparation: Preparation | None = None) -> Block:
        """Those of a few items that can be used, as one block. `ids` ascend, and are not empty."""
        return Block.joined(list(self.select(ids, preparation).map(lambda block: block)))

    def _handles_of(self, ids: Ints) -> list[Handle]:
        starts = [span.start for span in self.spans]
        needed = sorted({bisect_right(starts, item) - 1 for item in ids.tolist()})
        return [self.handles[at] for at in needed]

    def _joined(self, blocks: list[Block]) -> Loaded:
        block = Block.joined(blocks)
        observed = (~np.isnan(block.values)).sum(axis=(1, 2)) if block.gaps else None
        span = range(block.ids[0], block.ids[-1] + 1) if len(block) else range(0)
        return Loaded(span, block.ids, block.values, self.preparation.channels, observed, {}, 0, block.extras)


def _with_warnings(function: Callable[[Loaded], Result], loaded: Loaded) -> tuple[Mapping[str, str], Result]:
    return loaded.warnings, function(loaded)


def _on_block(function: Callable[[Block], Result], preparation: Preparation, loaded: Loaded) -> Result:
    return function(loaded.finish(preparation)[0])


def _on_some(function: Callable[[Block], Result], preparation: Preparation, ids: Ints, loaded: Loaded) -> Result:
    return function(_picked(preparation, preparation, ids, loaded))


def _picked(common: Preparation, own: Preparation, ids: Ints, loaded: Loaded) -> Block:
    return loaded.where(np.isin(loaded.ids, ids)).finish_as(common, own)[0]


def _regrouped(blocks: Iterator[Block], size: int) -> Iterator[list[Block]]:
    """Groups of `size` items, however the blocks were cut. Only the first can be empty."""
    group: list[Block] = []
    held = total = 0
    for block in blocks:
        start = 0
        while start < len(block) or not (group or total):
            stop = min(start + size - held, len(block))
            group.append(block[start:stop])
            held += stop - start
            total += stop - start
            start = stop
            if held == size:
                yield group
                group, held = [], 0
    if group:
        yield group
