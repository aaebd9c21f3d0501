"""Building a detector from a fit: steady the sample, measure it held out, choose its normal items, and calibrate."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np

from rfpca_cli.model.fitting import Fitted, sample_size
from rfpca_cli.model.guard import within_gate
from rfpca_cli.model.holdout import Folds
from rfpca_cli.model.items import Block, Bools, Floats, Ints, Mapper, Without
from rfpca_cli.model.whitening import Whitener
from rfpca_cli.screening.calibration import Calibration
from rfpca_cli.screening.detector import Detector
from rfpca_cli.screening.groups import vouching_groups
from rfpca_cli.screening.neighbours import Candidates, slots_of
from rfpca_cli.screening.panel import Measures, Panel
from rfpca_cli.screening.sample import Keeper, Subjects, papers_models, steadied_models
from rfpca_cli.screening.seen import Seen, Sketcher
from rfpca_cli.screening.sifting import Trial, sift, usual_items
from rfpca_cli.screening.sight import Lens, Sight, Subject
from rfpca_cli.screening.steadying.choosing import Description, choose_steadier
from rfpca_cli.screening.steadying.steadier import Steadier
from rfpca_cli.screening.view import Material, Sample
from rfpca_cli.settings import FitSettings

EXAMPLES, EXAMPLE_CELLS = range(12, 33), 2_000_000  # the items that steadying is chosen from
PROBES = 8
# Noise of this share of a grey level must not matter, however closely the normal pictures agree.
# Checked by `bottle_fine` in `quality robustness`.
ROUNDING_NOISE = 0.3
# Nor must a shift by this share of a side, where pictures are aligned. Checked by `quality conditions`.
CAMERA_SHIFT = 0.02


@dataclass(frozen=True)
class Trained:
    detector: Detector
    groups: list[Ints]  # the ids of each group that passed as normal only because its items resemble one another


def train_detector(fitted: Fitted, given: Description, settings: FitSettings, keep: Keeper, mapper: Mapper) -> Trained:
    model, sample, seed = fitted.fit.model, fitted.sample, settings.seed
    whitener = Whitener(model)
    inside = fitted.sample_inside
    if settings.plain:  # a plain fit sets nothing aside, but gross outliers must still stay out of the detector
        inside = within_gate(model, np.concatenate(list(sample.items.map(whitener.log_distances))))[1]
    examples = _examples(fitted, inside, seed)
    pictures, steadier = choose_steadier(
        examples, whitener(examples) if examples.gaps else None, model, given, settings
    )
    subject_of = partial(_subject, steadier, whitener)
    folds = Folds.deal(sample.ids, sample.ids[inside], seed).only(inside)
    if steadier is None:
        subjects, models = Subjects.as_prepared(sample.items), papers_models(fitted, folds, mapper)
    else:
        subjects = Subjects.steadied(sample.items, folds, subject_of, keep, mapper)
        models = steadied_models(subjects, folds, seed, mapper)

    probes = list(mapper(subject_of, _probes(examples[:PROBES], pictures, steadier, seed)))
    lens = Lens.of(models.whole, models.floor, probes[0])
    panel, sketcher = Panel.plan(Material(subjects.shape, pictures, steadier)), Sketcher.of(subjects.shape, seed)
    before, after = mapper(lambda probe: panel.measure(Sight(lens, probe), sketcher).by_view, probes)
    rounding = [changed - unchanged for unchanged, changed in zip(before, after, strict=True)]
    lenses = [*mapper(partial(lens.for_fold, floor=models.floor), models.without_fold), lens]

    def held_out(subject: Subject) -> list[Measures]:
        fold = folds.of(subject.block)
        return [part for at in np.unique(fold) for part in panel.measure_all(lenses[at], subject[fold == at], sketcher)]

    measures = Measures.gathered(chain.from_iterable(subjects.each(held_out)), sample.ids)
    usual = usual_items(measures, models.whole, clean=settings.clean)
    candidates = Candidates(measures.places, measures.trust, usual, seed, clean=settings.clean)
    by_view = measures.by_view
    del measures  # each view keeps its own, scaled copy, so the measures are freed as they are handed over
    learners = [
        view.learn(Sample(by_view.pop(0), changes, usual, mapper))
        for view, changes in zip(panel.views.values(), rounding, strict=True)
    ]

    def learn(members: Bools) -> Trial:
        company = candidates.company(members)
        learnt = [learner(company) for learner in learners]
        return Trial(company, learnt, panel.evidence([each.departures for each in learnt]))

    trial, normal = (learn(usual), np.ones_like(usual)) if settings.clean else sift(learn, usual, panel.votes)
    groups = [] if settings.clean else vouching_groups(learn, trial, normal, panel.votes)
    panel = Panel({name: each.view() for name, each in zip(panel.views, trial.learnt, strict=True)})
    likeness = candidates.likeness(trial.company)
    if steadier is not None and steadier.alignment is not None:
        likeness = replace(likeness, refills=0)  # every aligned picture lacks some border, as the prototypes do
    learners.clear()
    slots = slots_of(trial.company.prototypes, len(sample.ids))

    def as_new(subject: Subject) -> tuple[Ints, Floats, Floats]:
        """What scoring would find of these fitted items, with no correction."""
        found, at = (
            Measures.joined(panel.measure_all(lens, subject, sketcher)),
            np.searchsorted(sample.ids, subject.block.ids),
        )
        neighbours = likeness.find(found.places, found.trust, slots[at], np.ones(len(at)))
        return at, found.sketches, panel.evidence(panel.compare(found, neighbours))

    parts = subjects.each(lambda subject: as_new(subject) if len(subject.block) else None)
    at, sketches, evidence = map(np.concatenate, zip(*filter(None, parts), strict=True))
    seen = Seen.of(sketcher, sketches, slots[at], trial.evidence[at] - evidence, sample_size(sample.items.shape))
    calibration = Calibration.fit(trial.evidence[normal], panel.votes).for_new_items()
    detector = Detector(model, pictures, steadier, lens, panel, likeness, calibration, seen)
    return Trained(detector, [sample.ids[group] for group in groups])


def _examples(fitted: Fitted, inside: Bools, seed: int) -> Block:
    """A few of the items that are inside, in random order."""
    sample, random = fitted.sample, np.random.default_rng(seed)
    count = int(np.clip(EXAMPLE_CELLS // fitted.fit.model.mean.size, EXAMPLES[0], EXAMPLES[-1]))
    chosen = random.permutation(sample.ids[inside])[:count]
    blocks = list(Without(sample.items, np.setdiff1d(sample.ids, chosen)).map(lambda block: block))
    values = random.permutation(np.concatenate([block.values for block in blocks]))
    return Block(np.arange(len(values)), values, any(block.gaps for block in blocks), blocks[0].hidden)


def _probes(examples: Block, pictures: bool, steadier: Steadier | None, seed: int) -> tuple[Block, Block]:
    """Some items as they are, and after changes that must not matter. For recordings there are none."""
    if not pictures:
        return examples, examples
    values: Floats = examples.values.astype(np.float64)
    # Frames with more levels than 8 bits may vary by far less than a 255th of their range.
    level = min(float(np.nanmax(values) - np.nanmin(values)) / 255, float(np.nanmean(np.abs(values[1:] - values[:-1]))))
    if steadier is not None and steadier.alignment is not None and not examples.gaps:
        planes = values.reshape(*values.shape[:2], steadier.tones.channels, -1)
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


def _subject(steadier: Steadier | None, whitener: Whitener, block: Block) -> Subject:
    if steadier is None:
        return Subject(block)
    return Subject.of(block.ids, steadier(block, whitener(block) if block.gaps else None))
