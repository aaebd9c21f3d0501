"""Training one of a model's detectors on a run's items."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rfpca_cli.arrays import Ints, Numbers
from rfpca_cli.detection.checks.reduced import Kept, ReducedDetectors, slots_for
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

# MERGED jobs.fitting.network
# Putting the pictures that a model learns from through the pretrained network.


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


# MERGED jobs.fitting.training


def train_for_kind(
    run: Run,
    number: int,
    ids: Ints,
    most: int,
    preparation: Preparation,
    settings: FitSettings,
    kind_of: Ints,
    for_new_items: bool = False,
) -> DetectorFit:
    """The model's detector of this `number`, with a matrix-t of its own, from at most `most` of the items."""
    most = min(most, sample_size(preparation.matrix_shape))
    items = run.stack.select(np.sort(np.random.default_rng(settings.seed).permutation(ids)[:most]), preparation)
    try:
        fitted = fit_for_detector(items, settings.seed)
    except FitError as error:
        raise FitError(f"in the kind of {run.catalog.name_of(int(ids[0]))}, {error.cause}", error.remedy) from None
    return train(run, number, fitted, preparation, settings, kind_of, for_new_items)


def fit_for_detector(items: Stack, seed: int) -> Fitted:
    """A matrix-t that only a detector uses, and that can therefore be rough."""
    if items.preparation.channels != 1 or items.preparation.copy is not None:  # the views then see another one
        return fit_roughly(items, seed)
    return fit_items(items, replace(ROUGH, seed=seed), mapper=items.local.in_order)


def train(
    run: Run,
    number: int,
    fitted: Fitted,
    preparation: Preparation,
    settings: FitSettings,
    kind_of: Ints | None,
    for_new_items: bool,
) -> DetectorFit:
    local = run.stack.local
    workers = Workers(local.in_order, local.store.keep_value, SampleRunner(run, preparation))
    trained = train_detector(
        fitted, _input_spec(preparation), settings, workers, for_new_items=for_new_items, kind_of=kind_of
    )
    run.known.patches.update({(number, item): maps for item, maps in trained.patches.items()})
    if preparation.tile is None:
        run.known.scores.update({(number, item): score for item, score in trained.scores.items()})
    return trained


def reduced_detectors(
    run: Run, trained: DetectorFit, preparation: Preparation, settings: FitSettings
) -> ReducedDetectors | None:
    """None unless the items are recordings of several sensors."""
    axis = int(preparation.sensors is not None or preparation.input_shape[0] >= preparation.input_shape[1])
    if trained.detector.pictures or not preparation.shaped_like_recordings or preparation.size[axis] == 1:
        return None
    if not (slots := slots_for(run.stack.gathered(trained.sampled[:1], preparation))):
        return None
    ids = np.sort(np.random.default_rng(settings.seed).permutation(trained.sampled)[:slots])
    kept = Kept.of(run.stack.gathered(ids, preparation), trained.detector, slots)
    return ReducedDetectors(kept, (), _input_spec(preparation), axis, settings.clean, settings.seed)


def _input_spec(preparation: Preparation) -> InputSpec:
    channels = preparation.channels or 1
    return InputSpec(
        preparation.input_shape,
        channels,
        preparation.picture,
        preparation.white,
        preparation.ignored_in_copy,
        preparation.sensors is not None or preparation.spectra is not None,
        preparation.copy is not None,
        () if preparation.copy is None else preparation.copy.spectral,
    )
