"""Getting the fit's sample ready for the views: its normaliser, its folds, and the network's maps."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np

from rfpca_cli.arrays import Bools, Floats, Ints
from rfpca_cli.detection.features.extractor import Batch
from rfpca_cli.detection.normalise.fitting import choose_normaliser
from rfpca_cli.detection.normalise.normaliser import Normaliser
from rfpca_cli.detection.patches.extractor import Framing, PatchExtractor, PatchFeatures
from rfpca_cli.detection.patches.fitting import PatchLearner
from rfpca_cli.detection.results import InputSpec
from rfpca_cli.detection.training.batches import Batches
from rfpca_cli.detection.training.cross_fit import deal_folds, picture_start
from rfpca_cli.matrix_t.distribution import MatrixT
from rfpca_cli.matrix_t.fitting.guard import log_distances_under, within_gate
from rfpca_cli.matrix_t.fitting.holdout import Folds
from rfpca_cli.matrix_t.fitting.pipeline import Fitted
from rfpca_cli.matrix_t.fitting.update import Floor
from rfpca_cli.matrix_t.items import PATCHES, Block, Keeper, Mapper, extras_of, only
from rfpca_cli.matrix_t.whitening import Whitener
from rfpca_cli.options import FitSettings

# MERGED screening.training.augmentations
# Copies of a few items with changes that must not matter. The views learn from them what to ignore.

AUGMENTED_ITEMS = 8
# Noise of this share of a grey level must not matter, however closely the normal pictures agree.
# Checked by the fine bottles in `quality robustness`.
ROUNDING_NOISE = 0.3
# Nor must a shift by this share of a side, where pictures are aligned. Checked by `quality conditions`.
CAMERA_SHIFT = 0.02


def augmentations(examples: Block, pictures: bool, normaliser: Normaliser | None, seed: int) -> tuple[Block, Block]:
    """Some of the examples as they are, and as changed. Recordings are not changed."""
    examples = examples[:AUGMENTED_ITEMS]
    if not pictures:
        return examples, examples
    values: Floats = examples.values.astype(np.float64)
    # Frames with more levels than 8 bits may vary by far less than a 255th of their range.
    level = min(float(np.nanmax(values) - np.nanmin(values)) / 255, float(np.nanmean(np.abs(values[1:] - values[:-1]))))
    if normaliser is not None and normaliser.alignment is not None and not examples.gaps:
        planes = values.reshape(*values.shape[:2], normaliser.tones.channels, -1)
        angles = 2 * np.pi * (np.arange(len(values)) + 0.5) / len(values)
        values = np.array([_nudged(*pair) for pair in zip(planes, angles, strict=True)]).reshape(values.shape)
    noise = np.random.default_rng(seed).normal(0, ROUNDING_NOISE * level, values.shape)
    return examples, replace(examples, values=values + noise)


def _nudged(picture: Floats, direction: float) -> Floats:
    """(rows, channels, cols), as a camera would see it that has shifted. The edge is repeated into the gap."""
    for axis, part in ((0, np.cos(direction)), (2, np.sin(direction))):
        side = picture.shape[axis]
        picture = picture.take(np.arange(side) + round(CAMERA_SHIFT * side * part), axis, mode="clip")
    return picture


# MERGED screening.training.sample

# Normalisation is chosen from as many items as hold this many cells, within this range. More would cost time and
# memory.
EXAMPLES, EXAMPLE_CELLS = range(12, 33), 2_000_000


class NetworkRunner(Protocol):
    """Runs the pretrained network, which is loaded only when this is first used."""

    @property
    def sha256(self) -> str: ...

    def features(
        self, extractor: PatchExtractor, normaliser: Normaliser, whitener: Whitener, ids: Ints
    ) -> Iterator[PatchFeatures]: ...


@dataclass(frozen=True)
class Workers:
    """What the run lends to training: its threads, its store within the memory budget, and the network."""

    mapper: Mapper
    keep: Keeper
    network: NetworkRunner | None


@dataclass(frozen=True)
class PreparedSample:
    ids: Ints
    examples: Block  # a few items as they are compared, before they are normalised
    pictures: bool
    normaliser: Normaliser | None
    folds: Folds
    start: MatrixT  # the folds' models are one step from this
    floor: Floor
    batches: Batches
    augmented: list[Batch]
    patches: PatchLearner | None = None


def prepare_sample(fitted: Fitted, given: InputSpec, settings: FitSettings, workers: Workers) -> PreparedSample:
    model, items, ids, seed = fitted.model, fitted.sample.items, fitted.sample.ids, settings.seed
    whitener, inliers = Whitener(model, triangular=True), fitted.sample_inliers
    if settings.plain:  # a plain fit sets nothing aside, but gross outliers must still stay out of the detector
        inliers = within_gate(model, log_distances_under(items, model))[1]
    examples = examples_of(fitted, inliers, seed, EXAMPLES)
    pictures, normaliser = choose_normaliser(
        examples, whitener(examples) if examples.gaps else None, model, given, settings
    )
    batch_of = partial(_batch, normaliser, whitener)

    folds = deal_folds(ids, inliers, (len(model.mean), model.mean.shape[1] // given.channels), seed)
    if normaliser is None:
        batches, start, floor = Batches.as_prepared(items), model, fitted.floor
    else:
        batches = Batches.normalised(items, folds, batch_of, workers.keep, workers.mapper)
        start, floor = picture_start(batches, folds, seed)
    augmented = list(workers.mapper(batch_of, augmentations(examples, pictures, normaliser, seed)))
    sample = PreparedSample(ids, examples, pictures, normaliser, folds, start, floor, batches, augmented)
    if not settings.pretrained or normaliser is None or workers.network is None:
        return sample

    extractor = PatchExtractor(workers.network.sha256, Framing.choose(examples, given, normaliser))
    found = workers.network.features(extractor, normaliser, whitener, ids)
    fold = Folds.deal(ids, ids[inliers], seed).fold
    patches = PatchLearner(extractor, found, fold, inliers | settings.clean, settings, workers.keep, workers.mapper)
    # The maps depend on the choice of members, which comes later. Until then the views are shown blank ones.
    blank = np.zeros((len(ids), 2, *extractor.framing.grid), np.float32)
    augmented = [each.with_extras({PATCHES: blank[: len(each.block)]}) for each in augmented]
    return replace(sample, batches=batches.with_patches(ids, blank), augmented=augmented, patches=patches)


def examples_of(fitted: Fitted, inliers: Bools, seed: int, counts: range) -> Block:
    """A few of the inliers, in random order."""
    sample, random = fitted.sample, np.random.default_rng(seed)
    count = int(np.clip(EXAMPLE_CELLS // fitted.model.mean.size, counts[0], counts[-1]))
    chosen = random.permutation(sample.ids[inliers])[:count]
    examples = Block.joined(list(only(sample.items, sample.ids, chosen).map(lambda block: block)))
    order = random.permutation(len(examples))
    values, extras = examples.values[order], extras_of(examples.extras, order)
    return replace(examples, ids=np.arange(len(order)), values=values, extras=extras)


def _batch(normaliser: Normaliser | None, whitener: Whitener, block: Block) -> Batch:
    if normaliser is None:
        return Batch(block)
    return Batch.of(block.ids, normaliser(block, whitener(block) if block.gaps else None))
