"""Adapting a finished detector to further normal items, without the items that it was fitted on.

There are two ways. If recordings are like fitted ones but for a common change, such as a sensor's offset, that is
learnt, and all the fitted prototypes serve the new condition. Otherwise the items become prototypes themselves.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from rfpca_cli.arrays import Bools, Floats, Ints
from rfpca_cli.detection.accepted import Adaptation, Change, Recalibration
from rfpca_cli.detection.detector import Detector, Measured
from rfpca_cli.detection.in_sample import InSampleCorrection
from rfpca_cli.detection.patches.memory_bank import PatchModel
from rfpca_cli.detection.reference import NO_SLOT, Neighbours
from rfpca_cli.detection.views.protocol import KeepsLimits
from rfpca_cli.matrix_t.distribution import MatrixT
from rfpca_cli.matrix_t.fitting.holdout import FOLDS
from rfpca_cli.matrix_t.fitting.start import median_and_mad
from rfpca_cli.matrix_t.items import PATCHES, Block
from rfpca_cli.matrix_t.whitening import log_distances
from rfpca_cli.options import DEFAULT_THRESHOLD

# MERGED screening.adaptation.common_change
# Finding a change that some accepted recordings have in common, such as a sensor's new offset or gain.

# All are checked by `quality accepted`.
MIN_ALIKE = 3  # items, for anything to be learnt from them as a group
ROUNDS = 3  # of finding the change in the measures, and then the neighbours with it undone
CLEAR_ERRORS = 4.0  # a part of a change is kept if it is this many standard errors from none
LEAST_GAIN = 0.75  # a change is kept if undoing it cuts the median item's score to this share


def common_change(
    detector: Detector, items: Block, measured: Measured, members: Bools, *, robust: bool
) -> tuple[Change | None, Floats]:
    """The members' change, if they have one; and each item's score with the other members' change undone.

    A small change shows only in the measures, against similar items. The measures are not sums of the cells, so a large
    one is best taken out of the cells first. Each way is tried.
    """
    match = detector.in_sample.match(measured.measures.sketches)
    before = detector.comparison(measured.measures, measured.log_distances, match).scores
    if members.sum() < MIN_ALIKE or detector.normaliser is not None:  # for pictures, prototypes measured better
        return None, before
    recalibrated = _recalibrations(detector.whitener.model, items, members, robust=robust)
    tried = []
    for cells, start in ((None, measured), *((each, detector.measure(own(items))) for each, own in recalibrated)):
        measures, logs = start.measures, start.log_distances
        comparison = detector.comparison(measures, logs, match)
        for _ in range(ROUNDS):
            places = detector.neighbour_index.deviations(measures.places, measures.trust, comparison.neighbours)
            each = (places, *detector.ensemble.deviations(measures, comparison.neighbours))
            common, own = zip(*(_common(array, members, robust=robust) for array in each), strict=True)
            comparison = detector.comparison(Change(None, own[0], own[1:]).undone(measures), logs, match)
        tried.append((Change(cells, common[0], common[1:]), np.minimum(comparison.scores, before)))
    change, after = min(tried, key=lambda pair: pair[1][members].mean())
    return (change, after) if np.median(after[members]) <= LEAST_GAIN * np.median(before[members]) else (None, before)


def _recalibrations(
    model: MatrixT, items: Block, members: Bools, *, robust: bool
) -> Iterator[tuple[Recalibration, Recalibration]]:
    """Of the sensors' offsets, and of their gains: the members' own, and for each item that of the others."""
    time_is_down = len(model.mean) >= model.mean.shape[1]

    def sensors_across(cells: Floats) -> Floats:
        """Puts the sensors on the last axis. Calling it again undoes that."""
        return cells if time_is_down else cells.mT

    values = sensors_across(np.where(np.isnan(items.values), model.mean, items.values))
    mean, one = sensors_across(model.mean), np.ones((1, 1))
    for offsets in (values - mean, np.median(values - mean, axis=1, keepdims=True)):  # as curves, and as constants
        common, own = map(sensors_across, _common(offsets, members, along=0, robust=robust))
        if common.any():
            yield Recalibration(one, common), Recalibration(one, own)

    usual = np.square(mean).mean(axis=0) + np.square(sensors_across(model.cell_scale)).mean(axis=0)
    with np.errstate(over="ignore"):
        logs = np.log(np.clip(np.square(values).mean(axis=1, keepdims=True) / usual, 1e-12, 1e12)) / 2
    for gains in (logs, np.median(logs, axis=2, keepdims=True)):  # for each sensor, and for all alike
        common, own = map(sensors_across, _common(gains, members, robust=robust))
        if common.any():
            yield Recalibration(np.exp(common), 0 * one), Recalibration(np.exp(own), 0 * one)


def _common(each: Floats, members: Bools, along: int | None = None, *, robust: bool) -> tuple[Floats, Floats]:
    """The members' mean, and for each item the mean of the others. A median hardly depends on any one.

    It is 0 where chance could have given it. That is decided for whole lines `along` an axis, if one is given.
    """
    own = each[members]
    with np.errstate(over="ignore", invalid="ignore"):
        centre = np.median(own, axis=0) if robust else own.mean(axis=0)
        variance = np.square(1.4826 * np.median(np.abs(own - centre), axis=0)) if robust else own.var(axis=0, ddof=1)
        excess = np.square(centre) - CLEAR_ERRORS**2 * variance / len(own)
        clear = (excess if along is None else excess.sum(axis=along, keepdims=True)) > 0
    shares = (members * (not robust) / (len(own) - 1)).astype(each.dtype)
    return centre * clear, (centre + ((centre - each).T * shares).T) * clear


# MERGED screening.adaptation.fitting

# All are checked by `quality accepted`.
MOST_PROTOTYPES = 128  # from one acceptance
EXPLAINED_SHARE = 0.8  # if this share of the items pass with their common change undone, the rest become prototypes
ALIKE_SHARE = 0.25  # an item is of a new kind if this share of its neighbours' weight is on accepted items
GROSS_SCORE = 6.0  # an item that scores higher, with the others accepted, is like none of them
# An item is unrecognisable if its correlation with the mean is under LOST_PATTERN times a fitted item's. That is
# tested only where a fitted item's correlation is above CLEAR_PATTERN.
CLEAR_PATTERN, LOST_PATTERN = 0.5, 0.3
PASSING_SCORE = 0.9  # the most that an accepted item itself scores afterwards; less under a stored threshold below 1

# Takes the items to learn from. Gives the network's model with their patches added, and each item's held-out map.
AddPatches = Callable[[Bools], tuple[PatchModel, Floats]]


@dataclass(frozen=True)
class AdaptationFit:
    detector: Detector
    gross: Bools  # nothing is learnt from these items, since faults like them would then pass


def adapt(detector: Detector, items: Block, add_patches: AddPatches | None) -> AdaptationFit:
    """`items` must differ from one another. `with_known` finishes the detector."""
    # The first round finds the gross items. It uses medians, so that they cannot hide themselves.
    members = np.ones(len(items), bool)
    wider, measured = _widened(detector, items, None, members, add_patches)
    changed = common_change(wider, items, measured, members, robust=True)[1]
    gross = np.minimum(changed, _with_prototypes(wider, measured, members, robust=True)[1]) > GROSS_SCORE
    gross |= _scores_by_limits(detector, measured) > GROSS_SCORE
    if gross.all():
        return AdaptationFit(detector, gross)

    members = ~gross
    detector, measured = _widened(detector, items, measured, members, add_patches)
    change, changed = common_change(detector, items, measured, members, robust=False)
    if change is not None and np.mean(changed[members] <= DEFAULT_THRESHOLD) >= EXPLAINED_SHARE:
        members &= changed > DEFAULT_THRESHOLD
    if members.any():
        detector = _with_prototypes(detector, measured, members, robust=False)[0]
    if change is not None:
        adaptation = _adaptation_of(detector)
        detector = replace(detector, adaptation=replace(adaptation, changes=(*adaptation.changes, change)))
    return AdaptationFit(detector, gross)


def with_known(detector: Detector, sketches: Floats, scores: Floats, threshold: float) -> Detector:
    """`scores` are those of all the accepted items under `detector`. Afterwards each of them passes."""
    passing = PASSING_SCORE * min(max(threshold, 1e-3), 1)
    corrections = np.log(passing / np.maximum(scores, passing))[:, None]
    known = InSampleCorrection.of(
        detector.in_sample.sketcher, sketches, np.full(len(scores), NO_SLOT), corrections, len(scores)
    )
    kept = np.flatnonzero((scores > passing) | (np.arange(len(scores)) < MOST_PROTOTYPES))
    # No radius is so small that rounding on another CPU could move a sketch out of it, however wild its item.
    fitted = detector.in_sample.squared_radius
    floors = 1e-8 * np.square(sketches[kept], dtype=np.float64).sum(axis=1)
    radii = np.maximum(np.clip(known.squared_radius, 1e-3 * fitted, fitted), floors)
    known = InSampleCorrection(
        known.sketcher, sketches[kept], known.slots[kept], known.corrections[kept], len(kept), radii
    )
    adaptation = _adaptation_of(detector)
    return replace(detector, adaptation=replace(adaptation, known=(*adaptation.known, known)))


def unrecognisable(detector: Detector, items: Block) -> Bools:
    """The items that have lost the pattern that the fitted ones share, or whose values are wild."""
    features, whitened = detector.features(items)
    model = features.extractor.model
    pattern = (model.mean - model.mean.mean()).ravel()
    values = features.whitened.residuals.reshape(len(items), -1) + pattern
    usual_match = pattern.std() / np.sqrt(pattern.var() + np.square(model.cell_scale).mean())
    matches = values @ pattern / (len(pattern) * values.std(axis=1) * pattern.std() + 1e-300)
    lost: Bools = (usual_match > CLEAR_PATTERN) & (matches < LOST_PATTERN * usual_match)
    return lost | (log_distances(whitened) > detector.wild_log_distance)


def _adaptation_of(detector: Detector) -> Adaptation:
    none = np.empty((0, len(detector.ensemble.statistics) + 1))
    return detector.adaptation or Adaptation(detector.neighbour_index.count, none, none)


def _widened(
    detector: Detector, items: Block, measured: Measured | None, members: Bools, add_patches: AddPatches | None
) -> tuple[Detector, Measured]:
    """The detector with the members' patches, light, poses and lengths taken as normal; and the items' measures."""
    if add_patches is not None:
        patches, held_out = add_patches(members)
        detector, items = replace(detector, patches=patches), items.with_extras({PATCHES: held_out})
    if measured is None or add_patches is not None:  # only the network's maps depend on the members
        measured = detector.measure(items)
    ensemble = detector.ensemble.allowing([array[members] for array in measured.measures.by_view])
    return replace(detector, ensemble=ensemble), measured


def _scores_by_limits(detector: Detector, measured: Measured) -> Floats:
    """By the light, the pose, the length and the like alone, with those of the items in the other folds allowed."""
    measures, ensemble, calibration = measured.measures, detector.ensemble, detector.calibration
    fold = np.arange(len(measures.ids)) % FOLDS
    neighbours = detector.neighbour_index.find(measures.places, measures.trust, np.full(len(fold), NO_SLOT), 0.0 * fold)
    of_limits = [isinstance(view, KeepsLimits) for view in ensemble.views.values() for _ in view.statistics]
    scores = np.empty(len(fold))
    for own in (fold == at for at in np.unique(fold)):
        wider = ensemble if own.all() else ensemble.allowing([array[~own] for array in measures.by_view])
        statistics = calibration.statistic_scores(wider.evidence(wider.compare(measures, neighbours)))
        scores[own] = calibration.item_scores(statistics * of_limits)[own]
    return scores


def _with_prototypes(
    detector: Detector, measured: Measured, members: Bools, *, robust: bool
) -> tuple[Detector, Floats]:
    """The detector with the members as prototypes, and each item's score when it may not use itself."""
    measures, first, earlier = measured.measures, detector.neighbour_index.count, _adaptation_of(detector)
    neighbour_index = detector.neighbour_index.with_prototypes(measures.places[members], measures.trust[members])
    ensemble = detector.ensemble.with_prototypes([array[members] for array in measures.by_view], first)
    own_slots = np.where(members, first + members.cumsum() - 1, NO_SLOT)
    neighbours = neighbour_index.find(measures.places, measures.trust, own_slots, np.ones(len(members)))

    evidence = np.column_stack([ensemble.evidence(ensemble.compare(measures, neighbours)), measured.log_distances])
    alike = _alike(neighbours[np.flatnonzero(members)], earlier.first_slot, first)
    slopes, shifts = np.ones((len(alike), evidence.shape[1])), np.zeros((len(alike), evidence.shape[1]))
    levels, spreads = _fitted_evidence(detector)
    for at, group in enumerate(alike):
        if len(group) >= MIN_ALIKE:
            found = evidence[members][group]
            spread = [median_and_mad(column)[1] for column in found.T] if robust else found.std(axis=0, ddof=1)
            slopes[at] = np.minimum(spreads / np.maximum(spread, 1e-12), 1)
            shifts[at] = levels - slopes[at] * np.median(found, axis=0)
    slopes, shifts = np.vstack([earlier.slopes, slopes]), np.vstack([earlier.shifts, shifts])
    adaptation = replace(earlier, slopes=slopes, shifts=shifts)
    detector = replace(detector, neighbour_index=neighbour_index, ensemble=ensemble, adaptation=adaptation)
    return detector, detector.scores_of(evidence, neighbours)[1]


def _alike(neighbours: Neighbours, first_accepted: int, first: int) -> list[Ints]:
    """For each new prototype of a new kind: itself and its neighbours of that kind, counted from `first`."""
    weights = np.maximum(neighbours.weights, 0)
    new_kind = (weights * (neighbours.slots >= first_accepted)).sum(axis=1) > ALIKE_SHARE * weights.sum(axis=1)
    groups = (np.union1d(slots[slots >= first] - first, [at]) for at, slots in enumerate(neighbours.slots))
    return [group[new_kind[group] & new_kind[at]] for at, group in enumerate(groups)]


def _fitted_evidence(detector: Detector) -> tuple[Floats, Floats]:
    """The median and the upper spread of each column of evidence among the fitted items.

    A limit that the user set is never loosened, so its column has a level that no evidence reaches.
    """
    calibration = detector.calibration
    pairs = [
        (1e9, np.inf) if statistic.is_score else (tail.value_at(0.5), tail.value_at(0.16) - tail.value_at(0.5))
        for statistic, tail in zip(calibration.statistics, calibration.tails, strict=True)
    ]
    levels, spreads = np.transpose([*pairs, (detector.wild_log_distance - 1, np.inf)])
    return levels, spreads
