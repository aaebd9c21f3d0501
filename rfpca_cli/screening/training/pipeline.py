"""Building a detector from a fit: normalise the sample, measure it held out, choose its normal items, and calibrate."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Protocol

import numpy as np

from rfpca_cli.model.fitting import Fitted, sample_size
from rfpca_cli.model.guard import within_gate
from rfpca_cli.model.holdout import Folds
from rfpca_cli.model.items import (
    MEASURE_CELLS,
    PATCHES,
    Block,
    Bools,
    Floats,
    Ints,
    Keeper,
    Mapper,
    Without,
    extras_of,
)
from rfpca_cli.model.whitening import Whitener
from rfpca_cli.screening.calibration.in_sample import InSampleCorrection, Sketcher
from rfpca_cli.screening.detector import Detector
from rfpca_cli.screening.explain.changes import statistics_of_pictures
from rfpca_cli.screening.explain.spectra import NormalSpectra
from rfpca_cli.screening.features.batch import Batch
from rfpca_cli.screening.features.extractor import FeatureExtractor
from rfpca_cli.screening.normalise.choosing import InputSpec, choose_normaliser
from rfpca_cli.screening.normalise.normaliser import Normaliser
from rfpca_cli.screening.patches.extractor import PatchExtractor, PatchFeatures
from rfpca_cli.screening.patches.fitting import fit_patches
from rfpca_cli.screening.patches.framing import Framing
from rfpca_cli.screening.training.augmentations import augmentations
from rfpca_cli.screening.training.copies import fit_copies
from rfpca_cli.screening.training.held_out import cross_fit, deal_folds, picture_start, untouched
from rfpca_cli.screening.training.sample import Batches
from rfpca_cli.screening.training.view_fitting import EnsembleFit, Findings, fit_ensemble
from rfpca_cli.screening.views.ensemble import Ensemble, Measures
from rfpca_cli.screening.views.protocol import ViewSpec
from rfpca_cli.settings import DEFAULT_THRESHOLD, FitSettings

# Normalisation is chosen from as many items as hold this many cells, within this range. More would cost time and
# memory.
EXAMPLES, EXAMPLE_CELLS = range(12, 33), 2_000_000
# Pictures are varied if their variance about the mean picture is this share of that picture's own. On the photographs
# of `pretrained photos`, those are the sets whose AUROC the network raises most.
VARIED = 0.15
SPECTRUM_EXAMPLES = range(12, 257)


@dataclass(frozen=True)
class DetectorFit:
    detector: Detector
    ids: Ints  # of the sample
    findings: Findings
    varied: bool  # whether these are pictures that differ too much from one another for the views of their pixels
    patches: dict[int, Floats]  # the network's maps of the sample, by id, as scoring would make them


class NetworkRunner(Protocol):
    """Runs the pretrained network, which is loaded only when this is first used."""

    @property
    def sha256(self) -> str: ...

    def features(
        self, extractor: PatchExtractor, normaliser: Normaliser, whitener: Whitener, ids: Ints
    ) -> Iterator[PatchFeatures]: ...


def train_detector(
    fitted: Fitted, given: InputSpec, settings: FitSettings, runner: NetworkRunner, keep: Keeper, mapper: Mapper
) -> DetectorFit:
    papers_fit = fitted
    if given.copied:
        rows, cols = given.ignored.shape
        fitted = fit_copies(fitted, (rows, cols * given.channels), settings.seed, mapper)
    model, sample, seed = fitted.fit.model, fitted.sample, settings.seed
    whitener = Whitener(model, triangular=True)
    inside = fitted.sample_inside
    if settings.plain:  # a plain fit sets nothing aside, but gross outliers must still stay out of the detector
        inside = within_gate(model, np.concatenate(list(sample.items.map(whitener.log_distances))))[1]
    examples = _examples(fitted, inside, seed, EXAMPLES)
    filled = whitener(examples) if examples.gaps else None
    pictures, normaliser = choose_normaliser(examples, filled, model, given, settings)

    batch_of = partial(_batch, normaliser, whitener)
    folds = deal_folds(sample.ids, inside, (len(model.mean), model.mean.shape[1] // given.channels), seed)
    if normaliser is None:
        batches, start, floor = Batches.as_prepared(sample.items), model, fitted.floor
    else:
        batches = Batches.normalised(sample.items, folds, batch_of, keep, mapper)
        start, floor = picture_start(batches, folds, seed)

    augmented = list(mapper(batch_of, augmentations(examples, pictures, normaliser, seed)))
    as_scored, patch_model, maps, suspects = batches, None, {}, np.zeros_like(inside)
    if settings.pretrained and normaliser is not None:
        patch_extractor = PatchExtractor(runner.sha256, Framing.choose(examples, given, normaliser))
        found = runner.features(patch_extractor, normaliser, whitener, sample.ids)
        learnt = fit_patches(
            patch_extractor,
            found,
            Folds.deal(sample.ids, sample.ids[inside], seed).fold,
            inside,
            settings,
            keep,
            mapper,
        )
        patch_model, maps = learnt.model, dict(zip(sample.ids.tolist(), learnt.as_scored, strict=True))
        suspects = learnt.suspects
        batches, as_scored = (batches.with_patches(sample.ids, each) for each in (learnt.held_out, learnt.as_scored))
        # The augmentations are not put through the network. Both copies get the same maps, so its view sees no change.
        augmented = [
            augmented_batch.with_extras({PATCHES: learnt.held_out[: len(augmented_batch.block)]})
            for augmented_batch in augmented
        ]

    sketcher = Sketcher.of(batches.shape, seed)
    averaged = batches.shape[0] < (max(given.input_shape) if given.spectral else given.input_shape[0])
    ensemble = Ensemble.plan(
        ViewSpec(
            batches.shape, pictures, normaliser, settings.pretrained, given.from_tables, averaged, len(given.spectral)
        )
    )
    held_out = cross_fit(batches, folds, start, floor, augmented, ensemble, sketcher, mapper)
    extractor = held_out.extractor
    ensemble_fit = fit_ensemble(
        ensemble, held_out.measures, held_out.noise, extractor.model, suspects, settings, mapper
    )
    if normaliser is not None and normaliser.alignment is not None:
        # Every aligned picture lacks some of its border, as the prototypes do, so there is nothing to fill in.
        ensemble_fit = replace(ensemble_fit, neighbour_index=replace(ensemble_fit.neighbour_index, refills=0))
    # The network's maps of every item change when it is no longer held out. The other measures change only for the
    # items that the extractor was fitted to.
    changed = ~untouched(folds) | (patch_model is not None)
    remeasured = _remeasured(as_scored, sample.ids, changed, extractor, ensemble_fit, sketcher)
    sketches, evidence = held_out.measures.sketches, ensemble_fit.in_sample
    for at, its_sketches, its_evidence in remeasured:
        sketches[at], evidence[at] = its_sketches, its_evidence
    corrections, length = ensemble_fit.evidence - evidence, sample_size(sample.items.shape)
    in_sample = InSampleCorrection.of(sketcher, sketches, ensemble_fit.slots, corrections, length)
    image_statistics = spectra = None
    if given.spectral:
        normal = ensemble_fit.calibration.scores(ensemble_fit.evidence) <= DEFAULT_THRESHOLD
        spectra = NormalSpectra.of(given.spectral, _examples(fitted, normal, seed, SPECTRUM_EXAMPLES).values)
    elif not given.from_tables:
        as_prepared = _examples(papers_fit, papers_fit.sample_inside, seed, EXAMPLES) if given.copied else examples
        image_statistics = statistics_of_pictures(as_prepared.values, given.channels)
    detector = Detector(
        papers_fit.fit.model,
        pictures,
        normaliser,
        extractor,
        ensemble_fit.ensemble,
        ensemble_fit.neighbour_index,
        ensemble_fit.calibration,
        in_sample,
        patch_model,
        image_statistics,
        copy_model=model if given.copied else None,
        spectra=spectra,
    )
    varied = pictures and np.square(extractor.model.cell_scale).mean() > VARIED * extractor.model.mean.var()
    return DetectorFit(detector, sample.ids, ensemble_fit.findings, varied, maps)


def _examples(fitted: Fitted, inside: Bools, seed: int, counts: range) -> Block:
    """A few of the items that are inside, in random order."""
    sample, random = fitted.sample, np.random.default_rng(seed)
    count = int(np.clip(EXAMPLE_CELLS // fitted.fit.model.mean.size, counts[0], counts[-1]))
    chosen = random.permutation(sample.ids[inside])[:count]
    examples = Block.joined(list(Without(sample.items, np.setdiff1d(sample.ids, chosen)).map(lambda block: block)))
    order = random.permutation(len(examples))
    values, extras = examples.values[order], extras_of(examples.extras, order)
    return replace(examples, ids=np.arange(len(order)), values=values, extras=extras)


def _batch(normaliser: Normaliser | None, whitener: Whitener, block: Block) -> Batch:
    if normaliser is None:
        return Batch(block)
    return Batch.of(block.ids, normaliser(block, whitener(block) if block.gaps else None))


def _remeasured(
    batches: Batches, ids: Ints, chosen: Bools, extractor: FeatureExtractor, fit: EnsembleFit, sketcher: Sketcher
) -> Iterator[tuple[Ints, Floats, Floats]]:
    """The places in the sample, the sketches and the evidence of the chosen items, as scoring will find them."""

    def as_scored(batch: Batch) -> tuple[Ints, Floats, Floats]:
        found = Measures.joined(fit.ensemble.measure_all(extractor, batch, sketcher))
        at = np.searchsorted(ids, found.ids)
        neighbours = fit.neighbour_index.find(found.places, found.trust, fit.slots[at], np.ones(len(at)))
        return at, found.sketches, fit.ensemble.evidence(fit.ensemble.compare(found, neighbours))

    def of_part(batch: Batch) -> list[tuple[Ints, Floats, Floats]]:
        return list(map(as_scored, batch[chosen[np.searchsorted(ids, batch.block.ids)]].chunks(2 * MEASURE_CELLS)))

    return chain.from_iterable(batches.each(of_part))
