"""Building a detector from a fit: steady the sample, measure it held out, choose its normal items, and calibrate."""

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
from rfpca_cli.screening.calibration.in_sample import Seen, Sketcher
from rfpca_cli.screening.calibration.scores import Calibration
from rfpca_cli.screening.detector import Detector
from rfpca_cli.screening.explain.changes import statistics_of_pictures
from rfpca_cli.screening.features.batch import Subject
from rfpca_cli.screening.features.extractor import Lens
from rfpca_cli.screening.features.features import Sight
from rfpca_cli.screening.normalise.choosing import Description, choose_steadier
from rfpca_cli.screening.normalise.normaliser import Steadier
from rfpca_cli.screening.patches.extractor import Examiner, PatchFeatures
from rfpca_cli.screening.patches.fitting import learn_patches
from rfpca_cli.screening.patches.framing import Framing
from rfpca_cli.screening.training.augmentations import probes
from rfpca_cli.screening.training.sample import Models, Subjects, papers_models, steadied_models
from rfpca_cli.screening.training.view_fitting import Lesson, learn_normal
from rfpca_cli.screening.views.ensemble import Measures, Panel
from rfpca_cli.screening.views.protocol import Material
from rfpca_cli.settings import FitSettings

# Steadying is chosen from as many items as hold this many cells, within this range. More would cost time and memory.
EXAMPLES, EXAMPLE_CELLS = range(12, 33), 2_000_000


@dataclass(frozen=True)
class Trained:
    detector: Detector
    groups: list[Ints]  # the ids of each group that passed as normal only because its items resemble one another
    patches: dict[int, Floats]  # the network's maps of the sample, by id, as scoring would make them


class Examining(Protocol):
    """Runs the pretrained network, which is loaded only when this is first used."""

    @property
    def sha256(self) -> str: ...

    def features(
        self, examiner: Examiner, steadier: Steadier, whitener: Whitener, ids: Ints
    ) -> Iterator[PatchFeatures]: ...


def train_detector(
    fitted: Fitted, given: Description, settings: FitSettings, examining: Examining, keep: Keeper, mapper: Mapper
) -> Trained:
    model, sample, seed = fitted.fit.model, fitted.sample, settings.seed
    whitener = Whitener(model)
    inside = fitted.sample_inside
    if settings.plain:  # a plain fit sets nothing aside, but gross outliers must still stay out of the detector
        inside = within_gate(model, np.concatenate(list(sample.items.map(whitener.log_distances))))[1]
    examples = _examples(fitted, inside, seed)
    filled = whitener(examples) if examples.gaps else None
    pictures, steadier = choose_steadier(examples, filled, model, given, settings)

    subject_of = partial(_subject, steadier, whitener)
    dealt = Folds.deal(sample.ids, sample.ids[inside], seed)
    folds = dealt.only(inside)
    if steadier is None:
        subjects, models = Subjects.as_prepared(sample.items), papers_models(fitted, folds, mapper)
    else:
        subjects = Subjects.steadied(sample.items, folds, subject_of, keep, mapper)
        models = steadied_models(subjects, folds, seed, mapper)

    probed = list(mapper(subject_of, probes(examples, pictures, steadier, seed)))
    as_scored, patch_model, maps = subjects, None, {}
    if settings.pretrained and steadier is not None:
        examiner = Examiner(examining.sha256, Framing.choose(examples, given, steadier))
        found = examining.features(examiner, steadier, whitener, sample.ids)
        learnt = learn_patches(examiner, found, dealt.fold, inside, settings, keep, mapper)
        patch_model, maps = learnt.model, dict(zip(sample.ids.tolist(), learnt.as_scored, strict=True))
        subjects, as_scored = (subjects.with_patches(sample.ids, each) for each in (learnt.held_out, learnt.as_scored))
        # The probes are not put through the network. Both copies get the same maps, so its view sees no change.
        probed = [probe.with_extras({PATCHES: learnt.held_out[: len(probe.block)]}) for probe in probed]

    lens, sketcher = Lens.of(models.whole, models.floor, probed[0]), Sketcher.of(subjects.shape, seed)
    averaged = subjects.shape[0] < given.input_shape[0]
    panel = Panel.plan(Material(subjects.shape, pictures, steadier, settings.pretrained, given.from_tables, averaged))
    before, after = mapper(lambda probe: panel.measure(Sight(lens, probe), sketcher).by_view, probed)
    rounding = [changed - unchanged for unchanged, changed in zip(before, after, strict=True)]

    held_out = partial(_held_out, subjects, folds, models, lens, panel, sketcher, mapper)
    lesson = learn_normal(panel, held_out(), rounding, models.whole, settings, mapper)
    if steadier is not None and steadier.alignment is not None:
        # Every aligned picture lacks some of its border, as the prototypes do, so there is nothing to fill in.
        lesson = replace(lesson, likeness=replace(lesson.likeness, refills=0))
    seen = _seen(as_scored, sample.ids, lens, lesson, sketcher, sample_size(sample.items.shape))
    calibration = Calibration.fit(lesson.evidence[lesson.normal], panel.votes).for_new_items()
    looks = None if given.from_tables else statistics_of_pictures(examples.values, given.channels)
    detector = Detector(
        model, pictures, steadier, lens, lesson.panel, lesson.likeness, calibration, seen, patch_model, looks
    )
    return Trained(detector, [sample.ids[group] for group in lesson.groups], maps)


def _examples(fitted: Fitted, inside: Bools, seed: int) -> Block:
    """A few of the items that are inside, in random order."""
    sample, random = fitted.sample, np.random.default_rng(seed)
    count = int(np.clip(EXAMPLE_CELLS // fitted.fit.model.mean.size, EXAMPLES[0], EXAMPLES[-1]))
    chosen = random.permutation(sample.ids[inside])[:count]
    examples = Block.joined(list(Without(sample.items, np.setdiff1d(sample.ids, chosen)).map(lambda block: block)))
    order = random.permutation(len(examples))
    values, extras = examples.values[order], extras_of(examples.extras, order)
    return replace(examples, ids=np.arange(len(order)), values=values, extras=extras)


def _subject(steadier: Steadier | None, whitener: Whitener, block: Block) -> Subject:
    if steadier is None:
        return Subject(block)
    return Subject.of(block.ids, steadier(block, whitener(block) if block.gaps else None))


def _held_out(
    subjects: Subjects, folds: Folds, models: Models, lens: Lens, panel: Panel, sketcher: Sketcher, mapper: Mapper
) -> Measures:
    """Each item of the sample, measured under a model that has not seen it."""
    lenses = [*mapper(partial(lens.for_fold, floor=models.floor), models.without_fold), lens]

    def measure(subject: Subject) -> list[Measures]:
        fold = folds.of(subject.block)
        return [part for at in np.unique(fold) for part in panel.measure_all(lenses[at], subject[fold == at], sketcher)]

    return Measures.gathered(chain.from_iterable(subjects.each(measure)), folds.ids)


def _seen(subjects: Subjects, ids: Ints, lens: Lens, lesson: Lesson, sketcher: Sketcher, length: int) -> Seen:
    """Measures the sample again as scoring will, to find how far that falls short of the held-out evidence."""
    panel = lesson.panel

    def as_scored(subject: Subject) -> tuple[Ints, Floats, Floats]:
        found = Measures.joined(panel.measure_all(lens, subject, sketcher))
        at = np.searchsorted(ids, found.ids)
        neighbours = lesson.likeness.find(found.places, found.trust, lesson.slots[at], np.ones(len(at)))
        return at, found.sketches, panel.evidence(panel.compare(found, neighbours))

    parts = subjects.each(lambda subject: [as_scored(chunk) for chunk in subject.chunks(2 * MEASURE_CELLS)])
    at, sketches, evidence = map(np.concatenate, zip(*chain.from_iterable(parts), strict=True))
    return Seen.of(sketcher, sketches, lesson.slots[at], lesson.evidence[at] - evidence, length)
