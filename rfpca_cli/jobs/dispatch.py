"""Sending each item of a part to its kind's detector, prepared as that detector needs it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from rfpca_cli.arrays import Floats, Ints
from rfpca_cli.jobs.known import Known
from rfpca_cli.jobs.run import Run
from rfpca_cli.model.items import PATCHES, Block, Result
from rfpca_cli.model_file.model import Model
from rfpca_cli.network.transformer import Transformer
from rfpca_cli.sources.loading import Loaded, Problem
from rfpca_cli.sources.prepare.geometry import with_geometry
from rfpca_cli.sources.prepare.preparation import Preparation
from rfpca_cli.sources.prepare.tiles import Tiles


@dataclass(frozen=True)
class Dispatched:
    loaded: Loaded
    whole: Block  # the usable items, as the paper's model sees them
    kinds: Ints  # for each of those, its place among the router's kinds
    by_detector: dict[int, Block]  # none is empty
    problems: dict[int, Problem]
    tiles: Tiles | None = None  # with a model of tiles, a part has one item
    tile_scores: Floats | None = None  # if the fit has found them


def preparations_in(run: Run, model: Model) -> list[Preparation]:
    """For each of the model's detectors, with any further mask that this run was given."""
    stored = (submodel.preparation for submodel in model.submodels)
    return [with_geometry(run.stack.preparation, each.input_shape, each.size, each.copy) for each in stored]


def map_dispatched(
    run: Run, model: Model, stage: str, function: Callable[[Dispatched], Result], ids: Sequence[int] | None = None
) -> Iterator[Result]:
    """`function` of each part. With `ids`, the network or tiles, each item is a part of its own."""
    all_known = len(model.submodels) == 1 and len(run.known.patches) == run.stack.count
    network = None if model.network_sha256 is None or all_known else run.network().transformer
    dispatcher = _Dispatcher(model, run.stack.preparation, preparations_in(run, model), network, run.known)
    work = partial(_applied, function, dispatcher)
    run.listener.begin(stage, run.stack.count if ids is None else None)
    if model.network_sha256 is None and model.preparation.tile is None and ids is None:
        return run.stack.map_loaded(work, long=True)
    return run.one_by_one(work, range(run.stack.count) if ids is None else ids, run.stack.preparation)


@dataclass(frozen=True)
class _Dispatcher:
    model: Model
    common: Preparation
    preparations: list[Preparation]
    network: Transformer | None
    known: Known

    def __call__(self, loaded: Loaded) -> Dispatched:
        whole, problems = loaded.finish(self.common)
        kinds: Ints = np.zeros(len(whole), np.intp)
        if self.model.kinds and self.model.router is not None:
            kinds = self.model.router(whole)
        detectors, by_detector, tiles, tile_scores = self.model.detectors_of(kinds), {}, None, None
        for number in sorted(set(detectors.tolist())):
            block = whole.where(detectors == number)
            if self.preparations[number] is not self.common:
                own = loaded.where(np.isin(loaded.ids, block.ids))
                block, further = own.finish_as(self.common, self.preparations[number])
                problems = problems | further
            if not len(block):
                continue
            item, ready = int(block.ids[0]), self._with_patches(number, block, loaded)
            cut = None if self.model.submodels[number].tiles is None else loaded.tiles(self.preparations[number])
            if isinstance(ready, Problem):
                problems = problems | {item: ready}
            elif isinstance(cut, Problem):
                problems = problems | {item: cut}
            else:
                by_detector[number], tiles, tile_scores = ready, cut, self.known.tiles.get((number, item))
        return Dispatched(loaded, whole, kinds, by_detector, problems, tiles, tile_scores)

    def _with_patches(self, number: int, block: Block, loaded: Loaded) -> Block | Problem:
        """For a detector that uses the network, `block` has one item, and gets its maps."""
        if (scorer := self.model.submodels[number].detector.network) is None:
            return block
        if (maps := self.known.patches.get((number, item := int(block.ids[0])))) is None:
            if isinstance(enlarged := loaded.enlarged(item, scorer.read_size), Problem):
                return enlarged
            assert self.network is not None
            maps = scorer(self.network, block, enlarged)
        return block.with_extras({PATCHES: np.array([maps])})


def _applied(function: Callable[[Dispatched], Result], dispatcher: _Dispatcher, loaded: Loaded) -> Result:
    return function(dispatcher(loaded))
