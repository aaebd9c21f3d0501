"""Putting a run's pictures through the pretrained network, each at most once."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from rfpca_cli.arrays import Floats, Ints, Numbers
from rfpca_cli.errors import RfpcaError
from rfpca_cli.jobs.run import Run
from rfpca_cli.model.items import PATCHES, Block, Result
from rfpca_cli.model.whitening import Whitener
from rfpca_cli.network.transformer import Transformer
from rfpca_cli.screening.normalise.normaliser import Normaliser
from rfpca_cli.screening.patches.extractor import PatchExtractor, PatchFeatures
from rfpca_cli.screening.results import NetworkScorer, Scorer
from rfpca_cli.sources.loading import Loaded, Problem
from rfpca_cli.sources.prepare.preparation import Preparation

AddPatchMap = Callable[[Block, Loaded], Block]  # gives a block of one item its map from the network


def map_with_network(
    run: Run, detector: Scorer, stage: str, function: Callable[[AddPatchMap | None, Loaded], Result]
) -> Iterator[Result]:
    """`function` of each part. For a detector that uses the network, each item is a part of its own."""
    if (scorer := detector.network) is None:
        run.listener.begin(stage, run.stack.count)
        return run.stack.map_loaded(partial(function, None))
    all_known = len(run.known_patches) == run.stack.count
    add_patch_map = partial(_with_patches, scorer, None if all_known else run.network().transformer, run.known_patches)
    run.listener.begin(stage, run.stack.count)
    size = None if all_known else scorer.read_size
    return run.one_by_one(partial(function, add_patch_map), range(run.stack.count), size)


@dataclass(frozen=True)
class SampleRunner:
    """Puts the items that a model learns from through the network, and reports the progress."""

    run: Run

    @property
    def sha256(self) -> str:
        return self.run.network().sha256

    def features(
        self, extractor: PatchExtractor, normaliser: Normaliser, whitener: Whitener, ids: Ints
    ) -> Iterator[PatchFeatures]:
        run = self.run
        extract = partial(extractor, run.network().transformer, normaliser, whitener)
        run.listener.begin("Running the network", len(ids))
        work = partial(_features, extract, run.stack.preparation)
        for item, found in zip(
            ids.tolist(), run.one_by_one(work, ids.tolist(), extractor.framing.read_size), strict=True
        ):
            if isinstance(found, Problem):
                raise RfpcaError(
                    f"{run.catalog.name_of(item)} could not be read a second time: {found.cause}",
                    "Run again when nothing is writing to the inputs.",
                )
            run.listener.advance()
            yield found
        run.listener.begin("Calibrating", None)


def _features(
    extract: Callable[[Block, Numbers], PatchFeatures], preparation: Preparation, loaded: Loaded
) -> PatchFeatures | Problem:
    item, problems = loaded.finish(preparation)
    return problems[loaded.span.start] if loaded.enlarged is None or problems else extract(item, loaded.enlarged[0])


def _with_patches(
    scorer: NetworkScorer, network: Transformer | None, known: dict[int, Floats], item: Block, loaded: Loaded
) -> Block:
    """`item` is a block of one. `known` has the maps that the fit made."""
    patches = known.get(int(item.ids[0]))
    if patches is None:
        assert network is not None
        assert loaded.enlarged is not None
        patches = scorer(network, item, loaded.enlarged[0])
    return item.with_extras({PATCHES: np.array([patches])})
