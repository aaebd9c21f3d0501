"""Teaching a fitted model the examples of faults. Each kind learns from the examples that look like that kind."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rfpca_cli.arrays import Bools, Floats, Ints
from rfpca_cli.detection.calibration import KNOTS, TAIL_SHARE, Calibration, Statistic, Tail
from rfpca_cli.detection.detector import Detector
from rfpca_cli.detection.examples import Description, Direction, Examples, describe
from rfpca_cli.detection.model import Model, remembered
from rfpca_cli.detection.reference import NO_SLOT
from rfpca_cli.detection.scoring import Dispatched, map_dispatched
from rfpca_cli.detection.training.selection import calibrate_clean
from rfpca_cli.errors import RfpcaError
from rfpca_cli.matrix_t.items import PATCH_SUMMARY
from rfpca_cli.parallel.run import FitCache, Outcome, Run
from rfpca_cli.wording import counted

RIDGE = 0.5  # added to the normal items' scatter, as a share of an item's squared length
LEAST_SPREAD = 0.1  # of a feature, as a share of the usual one in its part
STATISTICS = (Statistic(),)
NORMAL_SCORE = 1.0  # an example that scores less, by the detector and by the other examples, looks entirely normal
ACCEPTED_CHANCE = 0.1  # accepted items are shifted until this share of them lies as far out as that of the fitted ones
NAMED = 5  # items in a warning


class _Described(NamedTuple):
    ids: Ints
    sketches: Floats
    scores: Floats
    description: Description


def with_examples(run: Run, model: Model, fitted: FitCache) -> Model:
    """The model that has learnt from the items of `run`. `fitted` is the cache of the run that it was fitted on."""
    submodels = list(model.submodels)
    ids, before, after = np.empty((3, 0))
    for number, examples in _describe_all(run, model).items():
        detector = submodels[number].adaptable_detector
        learnt, scores = _learn(detector, *fitted.held_out[number], examples, clean=model.settings.clean)
        submodels[number] = replace(submodels[number], detector=replace(detector, examples=learnt))
        ids, before, after = np.r_[ids, examples.ids], np.r_[before, examples.scores], np.r_[after, scores]
    if not len(ids):
        raise RfpcaError(f"no example of a fault in {run.catalog.label} can be used", "See why with rfpca score.")

    run.listener.note(
        f"learnt from {counted(len(ids), 'example')} of faults; with each one held out, the model flags "
        f"{np.sum(after > model.threshold):,} of them, and with no examples {np.sum(before > model.threshold):,}"
    )
    if len(plain := ids[np.maximum(before, after) < NORMAL_SCORE].astype(int).tolist()):
        names = "; ".join(map(run.catalog.name_of, plain[:NAMED])) + ("; ..." if len(plain) > NAMED else "")
        run.listener.warn(
            f"rfpca sees nothing odd in {counted(len(plain), 'example')} of faults ({names}). "
            "Leave out any that is not faulty. A fine flaw may need a larger --size, --tile or --pretrained"
        )
    label, paths = run.catalog.label, remembered(run.catalog.inputs)
    provenance = replace(model.provenance, examples=len(ids), example_inputs=label, example_paths=paths)
    return replace(model, submodels=tuple(submodels), provenance=provenance)


def allowing_for_accepted(run: Run, model: Model, earlier: Model) -> Model:
    """Keep a newly accepted condition, which the items of `run` show, from being taken for the examples' faults."""
    submodels = list(model.submodels)
    for number, accepted in _describe_all(run, model).items():
        detector = submodels[number].adaptable_detector
        if (examples := detector.examples) is not None:
            far = float(np.quantile(examples.positions(accepted.description), 1 - ACCEPTED_CHANCE))
            shifts = np.zeros(detector.neighbour_index.count)
            shifts[: len(examples.shifts)] = examples.shifts
            first_new = earlier.submodels[number].adaptable_detector.neighbour_index.count
            shifts[first_new:] = max(far - examples.tail.value_at(ACCEPTED_CHANCE), 0)
            detector = replace(detector, examples=replace(examples, shifts=shifts))
            submodels[number] = replace(submodels[number], detector=detector)
    return replace(model, submodels=tuple(submodels))


def _describe_all(run: Run, model: Model) -> dict[int, _Described]:
    """The run's items by their submodel, without duplicates."""
    parts = [each for part in run.reporting(map_dispatched(run, model, "Comparing", _describe_part)) for each in part]
    described = {}
    for number in sorted({number for number, _ in parts}):
        ids, sketches, *rest = map(
            np.concatenate, zip(*(arrays for own, arrays in parts if own == number), strict=True)
        )
        distinct = np.sort(np.unique(sketches, axis=0, return_index=True)[1])
        scores, *description = (array[distinct] for array in rest)
        described[number] = _Described(ids[distinct], sketches[distinct], scores, description)
    return described


def _describe_part(dispatched: Dispatched) -> Outcome[list[tuple[int, list[Any]]]]:
    found = []
    for number, block in dispatched.by_detector.items():
        detector = dispatched.dispatcher.context(number).detector
        measured = detector.measure(block)
        measures, patches = measured.measures, block.extras.get(PATCH_SUMMARY)
        compared = detector.comparison(
            measures, measured.log_distances, detector.in_sample.match(measures.sketches), patches
        )
        description = describe(detector.neighbour_index, measures.places, measures.trust, compared.statistics, patches)
        found.append((number, [block.ids, measures.sketches, compared.scores, *description]))
    return Outcome(dispatched.loaded.span, dispatched.problems, found)


def _learn(
    detector: Detector, scores: Floats, description: Description, examples: _Described, *, clean: bool
) -> tuple[Examples, Floats]:
    """`scores` and `description` are the fitted items', held out. Also gives each example's score by the others."""
    slots = detector.in_sample.slots[: len(scores)]
    normal = slots != NO_SLOT
    by_part = [_fisher(part, normal, own) for part, own in zip(description, examples.description, strict=True)]
    directions, of_fitted, of_examples = zip(*by_part, strict=True)
    positions = np.sum(of_fitted, axis=0)
    tail = Tail.fit(positions[normal], TAIL_SHARE * normal.sum(), STATISTICS[0].resolution)
    count = len(examples.ids)
    seen = replace(
        detector.in_sample,
        sketches=examples.sketches,
        slots=np.full(count, NO_SLOT),
        corrections=np.zeros((count, 1)),
        count=count,
    )
    corrections = np.zeros(detector.neighbour_index.count)
    learnt = Examples(directions, tail, detector.calibration, seen, corrections, shifts=np.zeros(1))
    corrections[slots[normal]] = (positions - learnt.positions(description))[normal]
    learnt = replace(learnt, calibration=_calibration(learnt.joined(scores, positions), scores, clean=clean))
    return learnt, learnt.calibrated(examples.scores, np.sum(of_examples, axis=0)) if count > 1 else examples.scores


def _calibration(joined: Floats, scores: Floats, *, clean: bool) -> Calibration:
    calibration, _ = calibrate_clean(joined, STATISTICS)
    if clean:
        return calibration
    # The detector's `scores` already allow for a mixed folder's faults. So each rank keeps the score that it had.
    levels = 1 + 1 / len(scores) - np.geomspace(1, 1 / len(scores), 4 * KNOTS)
    knots = np.quantile(calibration.statistic_scores(joined), levels)
    return replace(calibration, joined_tail=Tail(knots, np.quantile(scores, levels), 1 / np.log(10), support=None))


def _fisher(fitted: Floats, normal: Bools, examples: Floats) -> tuple[Direction, Floats, Floats]:
    """Fisher's direction, and the positions of the fitted items and of the examples, each by a direction without it.

    The direction is the examples' mean, less the part of it that a ridge regression on the normal items explains.
    """
    variances = fitted[normal].var(axis=0)
    gain = 1 / np.sqrt(variances + LEAST_SPREAD**2 * variances.mean() + 1e-12)
    scaler = Direction(fitted[normal].mean(axis=0), gain, weights=np.empty(0))
    own = scaler.scaled(fitted[normal]).astype(np.float64)
    centre = own.mean(axis=0)
    own -= centre
    faults = scaler.scaled(examples) - centre
    count = len(own)
    products = own @ own.T
    ridge = RIDGE * products.trace() / count + 1e-12
    inverse = np.linalg.inv(products + ridge * np.eye(count))
    unexplained = faults - faults @ own.T @ inverse @ own
    weights = unexplained.mean(axis=0)

    positions = scaler.scaled(fitted) @ weights - centre @ weights
    # By Sherman and Morrison's formula. The terms with `count` take each item out of the centre too.
    leverages = 1 - ridge * inverse.diagonal() + 1 / count
    positions[normal] = (positions[normal] + ridge / count) / (1 - leverages) - ridge / (count - 1)
    by_others = np.vecdot(faults, len(faults) * weights - unexplained) / max(len(faults) - 1, 1)
    unit = positions[normal].std() + 1e-12
    direction = replace(scaler, weights=(weights / unit).astype(np.float32))
    return direction, (positions + centre @ weights) / unit, (by_others + centre @ weights) / unit
