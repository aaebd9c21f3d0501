"""Putting the pictures that a model learns from through the pretrained network."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

from rfpca_cli.arrays import Ints, Numbers
from rfpca_cli.jobs.run import Run
from rfpca_cli.model.items import Block
from rfpca_cli.model.whitening import Whitener
from rfpca_cli.screening.normalise.normaliser import Normaliser
from rfpca_cli.screening.patches.extractor import PatchExtractor, PatchFeatures
from rfpca_cli.settings import Shape
from rfpca_cli.sources.loading import Loaded, Problem
from rfpca_cli.sources.prepare.preparation import Preparation


@dataclass(frozen=True)
class SampleRunner:
    """Puts the items that a model learns from through the network, and reports the progress."""

    run: Run
    preparation: Preparation

    @property
    def sha256(self) -> str:
        return self.run.network().sha256

    def features(
        self, extractor: PatchExtractor, normaliser: Normaliser, whitener: Whitener, ids: Ints
    ) -> Iterator[PatchFeatures]:
        run = self.run
        extract = partial(extractor, run.network().transformer, normaliser, whitener)
        run.listener.begin("Running the network", len(ids))
        work = partial(_features, extract, self.preparation, extractor.framing.read_size)
        for item, found in zip(ids.tolist(), run.one_by_one(work, ids.tolist(), self.preparation), strict=True):
            if isinstance(found, Problem):
                raise run.changed_since_read(item, found)
            run.listener.advance()
            yield found
        run.listener.begin("Calibrating", None)


def _features(
    extract: Callable[[Block, Numbers], PatchFeatures], preparation: Preparation, size: Shape, loaded: Loaded
) -> PatchFeatures | Problem:
    item, problems = loaded.finish(preparation)
    enlarged = problems.get(loaded.span.start) or loaded.enlarged(loaded.span.start, size)
    return enlarged if isinstance(enlarged, Problem) else extract(item, enlarged)
