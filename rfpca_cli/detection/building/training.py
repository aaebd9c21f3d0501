"""Training one of a model's detectors on a run's items."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rfpca_cli.arrays import Ints, Numbers
from rfpca_cli.detection.normalise.normaliser import Normaliser
from rfpca_cli.detection.patches.extractor import PatchExtractor, PatchFeatures
from rfpca_cli.detection.results import InputSpec
from rfpca_cli.detection.training.pipeline import ROUGH, DetectorFit, train_detector
from rfpca_cli.detection.training.sample import Workers
from rfpca_cli.errors import FitError
from rfpca_cli.matrix_t.fitting.pipeline import Fitted, fit_items, fit_roughly, sample_size
from rfpca_cli.matrix_t.items import Block
from rfpca_cli.matrix_t.whitening import Whitener
from rfpca_cli.options import FitSettings, Shape
from rfpca_cli.parallel.run import Run
from rfpca_cli.parallel.stack import Stack
from rfpca_cli.prepare.loading import Loaded, Problem
from rfpca_cli.prepare.preparation import Preparation


def train(
    run: Run,
    fitted: Fitted,
    preparation: Preparation,
    settings: FitSettings,
    *,
    for_new_items: bool,
    kind_of: Ints | None = None,
) -> DetectorFit:
    local = run.stack.local
    workers = Workers(local.in_order, local.store.keep_value, NetworkRunner(run, preparation))
    spec = input_spec(preparation)
    return train_detector(fitted, spec, settings, workers, for_new_items=for_new_items, kind_of=kind_of)


def fit_for_kind(run: Run, ids: Ints, preparation: Preparation, most: int, seed: int) -> Fitted:
    """The matrix-t of one kind's detector, from at most `most` of its items."""
    most = min(most, sample_size(preparation.matrix_shape))
    items = run.stack.select(np.sort(np.random.default_rng(seed).permutation(ids)[:most]), preparation)
    try:
        return fit_for_detector(items, seed)
    except FitError as error:
        raise FitError(f"in the kind of {run.catalog.name_of(int(ids[0]))}, {error.cause}", error.remedy) from None


def fit_for_detector(items: Stack, seed: int) -> Fitted:
    """A matrix-t that only a detector uses, and that can therefore be rough."""
    if items.preparation.channels > 1 or items.preparation.copy is not None:  # the views then see another one
        return fit_roughly(items, seed)
    return fit_items(items, replace(ROUGH, seed=seed), mapper=items.local.in_order)


def input_spec(preparation: Preparation) -> InputSpec:
    return InputSpec(
        input_shape=preparation.input_shape,
        channels=preparation.channels,
        from_images=preparation.picture,
        white=preparation.white,
        ignored=preparation.ignored_in_copy,
        from_tables=preparation.sensors is not None or preparation.spectra is not None,
        copied=preparation.copy is not None,
        spectral=() if preparation.copy is None else preparation.copy.spectral,
    )


@dataclass(frozen=True)
class NetworkRunner:
    """Puts the pictures that a model learns from through the pretrained network."""

    run: Run
    preparation: Preparation

    @property
    def sha256(self) -> str:
        return self.run.network().sha256

    def features(
        self, extractor: PatchExtractor, normaliser: Normaliser, whitener: Whitener, ids: Ints
    ) -> Iterator[PatchFeatures]:
        extract = partial(extractor, self.run.network().transformer, normaliser, whitener)
        work = partial(_features, extract, self.preparation, extractor.framing.read_size)
        yield from self.run.each_again("Running the network", work, ids.tolist(), self.preparation)
        self.run.listener.begin("Calibrating", None)


def _features(
    extract: Callable[[Block, Numbers], PatchFeatures], preparation: Preparation, size: Shape, loaded: Loaded
) -> PatchFeatures | Problem:
    item, problems = loaded.finish(preparation)
    enlarged = problems.get(loaded.span.start) or loaded.enlarged(loaded.span.start, size)
    return enlarged if isinstance(enlarged, Problem) else extract(item, enlarged)
