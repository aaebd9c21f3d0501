"""Getting the fit's sample ready for the views: its normaliser, its folds, its augmentations and the network's maps."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import chain
from operator import add
from typing import Any, Protocol

import numpy as np

from rfpca_cli.arrays import Bools, Floats, Ints
from rfpca_cli.detection.features.extractor import Batch
from rfpca_cli.detection.normalise.fitting import choose_normaliser
from rfpca_cli.detection.normalise.normaliser import Normaliser
from rfpca_cli.detection.patches.extractor import Framing, PatchExtractor, PatchFeatures
from rfpca_cli.detection.patches.fitting import KeptFeatures, PatchLearner
from rfpca_cli.detection.results import InputSpec
from rfpca_cli.matrix_t.distribution import MatrixT
from rfpca_cli.matrix_t.fitting.guard import log_distances_under, rough_fit, within_gate
from rfpca_cli.matrix_t.fitting.holdout import FOLDS, NO_FOLD, Folds
from rfpca_cli.matrix_t.fitting.pipeline import EIGENVALUE_FLOOR, Fitted
from rfpca_cli.matrix_t.fitting.start import robust_start
from rfpca_cli.matrix_t.fitting.update import Floor, LineScales, Rules
from rfpca_cli.matrix_t.items import PATCHES, Block, Items, KeepValue, Mapper, Result, Total, Without, extras_of, only
from rfpca_cli.matrix_t.whitening import Whitener
from rfpca_cli.options import FitSettings, Shape

# Normalisation is chosen from as many items as hold this many cells, within a range. More would cost time and memory.
EXAMPLE_CELLS = 2_000_000
EXAMPLES = range(12, 33)
PART_CELLS = 240_000  # in a batch of normalised pictures, since work on a few items at a time is mostly overhead
INPUT_CELLS = 3 * PART_CELLS  # that are normalised at once: a batch's worth of pictures with three channels

# The folds hold this many items, times the ratio of an item's sides, since each factor is estimated from the lines
# across it. More would cost time and find no more faults. The other items take no part in the model.
FOLD_ITEMS = 160
# The model of normalised pictures only has to whiten them, so it takes just this many steps on this many items first.
# Each step updates both factors. Updating one at a time, as the guard does, gives small references more false alarms.
WARM_STEPS = 3
WARM_ITEMS = 48
WEIGHT_CAP = 1.5  # as in the guard

AUGMENTED_ITEMS = 8
# Noise of this share of a grey level must not matter, however closely the normal pictures agree.
# Checked by the fine bottles in `quality robustness`.
ROUNDING_NOISE = 0.3
CAMERA_SHIFT = 0.02  # of a side; nor must this, where pictures are aligned. Checked by `quality conditions`.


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
    keep: KeepValue
    network: NetworkRunner | None


@dataclass(frozen=True)
class Batches:
    """The sample as the views get it, batch by batch. It is also a `Population`, so a matrix-t can be fitted to it."""

    ids: Ints
    shape: Shape
    each: Callable[[Callable[[Batch], Any]], Iterator[Any]]  # runs a function on every batch

    @classmethod
    def of(cls, items: Items, ids: Ints) -> "Batches":
        return cls(ids, items.shape, lambda function: items.map(lambda block: function(Batch(block))))

    def mapped(self, change: Callable[[Batch], Batch]) -> "Batches":
        """The same items, with `change` applied to each batch whenever it is used."""
        return replace(self, each=lambda function: self.each(lambda batch: function(change(batch))))

    def positions(self, batch: Batch) -> Ints:
        """Where a batch's items are in `ids`."""
        return np.searchsorted(self.ids, batch.block.ids)

    def with_patches(self, maps: Floats) -> "Batches":
        return self.mapped(lambda batch: batch.with_extras({PATCHES: maps[self.positions(batch)]}))

    @property
    def count(self) -> int:
        return len(self.ids)

    def map(self, function: Callable[[Block], Result]) -> Iterator[Result]:
        return self.each(lambda batch: function(batch.block))

    def total(self, function: Callable[[Block], Total]) -> Total:
        return reduce(add, self.map(function))

    def sample(self, size: int, seed: int) -> Items:
        return Without(self, np.random.default_rng(seed).permutation(self.ids)[size:])


@dataclass(frozen=True)
class PreparedSample:
    batches: Batches  # pictures normalised, and recordings as prepared
    examples: Block  # a few items as they are compared, before they are normalised
    pictures: bool
    normaliser: Normaliser | None
    folds: Folds
    start: MatrixT  # the folds' models are one step from this
    floor: Floor
    augmented: list[Batch]  # a few items as they are, and the same with changes that must not matter
    patches: PatchLearner | None = None


def prepare_sample(fitted: Fitted, given: InputSpec, settings: FitSettings, workers: Workers) -> PreparedSample:
    model, seed = fitted.model, settings.seed
    items, ids = fitted.sample.items, fitted.sample.ids
    inliers = fitted.sample_inliers
    if settings.plain:  # a plain fit sets nothing aside, but gross outliers must still stay out of the detector
        _, inliers = within_gate(model, log_distances_under(items, model))
    examples = examples_of(fitted, inliers, seed)
    whitener = Whitener(model, triangular=True)
    pictures, normaliser = choose_normaliser(examples, whitener, given, settings)
    batch_of = partial(_batch, normaliser, whitener)

    rows, cols = model.mean.shape
    folds = _deal_folds(ids, inliers, (rows, cols // given.channels), seed)
    if normaliser is None:
        batches = Batches.of(items, ids)
        start, floor = model, fitted.floor
    else:
        batches = _normalised(items, folds, batch_of, workers)
        start, floor = _rough_picture_model(batches, folds, seed)
    unchanged = examples[:AUGMENTED_ITEMS]
    pair = augmentations(unchanged, normaliser, seed) if pictures else (unchanged, unchanged)
    augmented = list(workers.mapper(batch_of, pair))
    sample = PreparedSample(batches, examples, pictures, normaliser, folds, start, floor, augmented)
    if not settings.pretrained or normaliser is None or workers.network is None:
        return sample

    extractor = PatchExtractor(workers.network.sha256, Framing.choose(examples, given, normaliser))
    features = workers.network.features(extractor, normaliser, whitener, ids)
    kept = KeptFeatures(features, workers.keep, workers.mapper)
    fold = Folds.deal(ids, ids[inliers], seed).fold
    patches = PatchLearner(extractor, kept, fold, inliers | settings.clean, settings)
    # The maps depend on the choice of members, which comes later. Until then the views are shown blank ones.
    blank = np.zeros((len(ids), 2, *extractor.framing.grid), np.float32)
    augmented = [batch.with_extras({PATCHES: blank[: len(batch.block)]}) for batch in augmented]
    return replace(sample, batches=batches.with_patches(blank), augmented=augmented, patches=patches)


def examples_of(fitted: Fitted, among: Bools, seed: int, counts: range = EXAMPLES) -> Block:
    """A few of the sample's items, in random order."""
    sample = fitted.sample
    random = np.random.default_rng(seed)
    count = int(np.clip(EXAMPLE_CELLS // fitted.model.mean.size, counts[0], counts[-1]))
    chosen = only(sample.items, sample.ids, random.permutation(sample.ids[among])[:count])
    block = Block.joined(list(chosen.map(lambda block: block)))
    order = random.permutation(len(block))
    return replace(block, ids=np.arange(len(order)), values=block.values[order], extras=extras_of(block.extras, order))


def augmentations(pictures: Block, normaliser: Normaliser | None, seed: int) -> tuple[Block, Block]:
    """The pictures as they are, and with changes that must not matter. The views learn from these what to ignore."""
    values: Floats = pictures.values.astype(np.float64)
    # Frames with more levels than 8 bits may vary by far less than a 255th of their range.
    usual_change = float(np.nanmean(np.abs(values[1:] - values[:-1])))
    grey_level = min(float(np.nanmax(values) - np.nanmin(values)) / 255, usual_change)
    if normaliser is not None and normaliser.alignment is not None and not pictures.gaps:
        planes = values.reshape(*values.shape[:2], normaliser.tones.channels, -1)
        directions = 2 * np.pi * (np.arange(len(values)) + 0.5) / len(values)
        values = np.array(list(map(_nudged, planes, directions))).reshape(values.shape)
    noise = np.random.default_rng(seed).normal(0, ROUNDING_NOISE * grey_level, values.shape)
    if normaliser is not None:
        noise *= normaliser.tones.relative_units
    return pictures, replace(pictures, values=values + noise)


def unseen_by_extractor(folds: Folds) -> Bools:
    """The items that the detector's own extractor is not fitted to."""
    return np.isin(folds.fold, (0, NO_FOLD))


def extractor_rules(floor: Floor) -> Rules:
    return Rules(estimate_df=False, floor=floor, weight_cap=WEIGHT_CAP)


def _nudged(picture: Floats, direction: float) -> Floats:
    """A picture, (rows, channels, cols), as a camera that has shifted would see it. The edge fills the gap."""
    for axis, part in ((0, np.cos(direction)), (2, np.sin(direction))):
        side = picture.shape[axis]
        picture = picture.take(np.arange(side) + round(CAMERA_SHIFT * side * part), axis, mode="clip")
    return picture


def _batch(normaliser: Normaliser | None, whitener: Whitener, block: Block) -> Batch:
    if normaliser is None:
        return Batch(block)
    return Batch.of(block.ids, normaliser(block, whitener(block) if block.gaps else None))


def _deal_folds(ids: Ints, inliers: Bools, shape: Shape, seed: int) -> Folds:
    most = FOLD_ITEMS * max(shape) // min(shape)
    order = np.random.default_rng(seed).permutation(np.flatnonzero(inliers))[:most]
    fold = np.full(len(ids), NO_FOLD)
    fold[order] = (np.arange(len(order)) + 1) % FOLDS  # no fold is smaller than the first
    return Folds(ids, fold)


def _normalised(items: Items, folds: Folds, normalise: Callable[[Block], Batch], workers: Workers) -> Batches:
    """Normalise the pictures once, and keep them in batches that each hold items of one fold."""
    chunks = chain.from_iterable(items.map(lambda block: [normalise(chunk) for chunk in block.chunks(INPUT_CELLS)]))
    fetches = []
    for batch in workers.mapper(Batch.joined, _by_fold(chunks, folds)):
        fetches.append(workers.keep(batch, batch.nbytes))
        _, rows, cols = batch.block.values.shape
    return Batches(folds.ids, (rows, cols), lambda function: workers.mapper(lambda fetch: function(fetch()), fetches))


def _by_fold(chunks: Iterable[Batch], folds: Folds) -> Iterator[list[Batch]]:
    waiting: dict[int, list[Batch]] = defaultdict(list)
    for chunk in chunks:
        fold_of = folds.of(chunk.block)
        for fold in np.unique(fold_of).tolist():
            waiting[fold].append(chunk[fold_of == fold])
            if sum(part.block.values.size for part in waiting[fold]) >= PART_CELLS:
                yield waiting.pop(fold)
    yield from waiting.values()


def _rough_picture_model(batches: Batches, folds: Folds, seed: int) -> tuple[MatrixT, Floor]:
    chosen = np.random.default_rng(seed).permutation(folds.ids[~unseen_by_extractor(folds)])[:WARM_ITEMS]
    few = only(batches, folds.ids, chosen)
    model = robust_start(few, chosen, None, seed)[0]
    # A picture's lines share one unit. Otherwise whitening would magnify the least change to a blank border.
    rows, cols = (LineScales(np.ones(side), np.zeros(side, bool)) for side in batches.shape)
    floor = Floor(EIGENVALUE_FLOOR, rows, cols)
    return rough_fit(few, model, extractor_rules(floor), WARM_STEPS), floor
