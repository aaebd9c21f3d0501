"""Adapting a finished detector to further normal items, without the items that it was fitted on.

There are two ways. If recordings are like fitted ones but for a common change, such as a sensor's offset, that is
learnt, and all the fitted prototypes serve the new condition. Otherwise the items become prototypes themselves.
`benchmarks.quality.accepted` checks the constants.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from rfpca_cli.arrays import Bools, Floats, Ints
from rfpca_cli.detection.accepted import Adaptation, Change, Recalibration
from rfpca_cli.detection.detector import Detector, Measured
from rfpca_cli.detection.in_sample import InSampleCorrection
from rfpca_cli.detection.patches.fitting import AcceptedPatches
from rfpca_cli.detection.reference import NO_SLOT, Neighbours
from rfpca_cli.detection.views.protocol import KeepsLimits
from rfpca_cli.matrix_t.distribution import MatrixT
from rfpca_cli.matrix_t.fitting.holdout import FOLDS
from rfpca_cli.matrix_t.fitting.start import MAD_TO_DEVIATION, median_and_mad
from rfpca_cli.matrix_t.items import PATCHES, Block
from rfpca_cli.matrix_t.whitening import log_distances

MIN_ALIKE = 3  # items, for anything to be learnt from them as a group
GROSS_SCORE = 6.0  # an item that scores higher, with the others accepted, is like none of them
PASSING_SCORE = 0.9  # the most that an accepted item itself scores afterwards; less under a stored threshold below 1
LEAST_RADIUS = 1e-3  # within which an accepted item is recognised, as a share of the fitted items' squared radius
LOST_PATTERN = 0.3  # an item is unrecognisable if its correlation with the mean is under this share of a fitted item's
CLEAR_PATTERN = 0.5  # that is tested only where a fitted item's correlation is above this

ROUNDS = 3  # of finding the change in the measures, and then the neighbours with it undone
CLEAR_ERRORS = 4.0  # a part of a change is kept if it is this many standard errors from none
LEAST_GAIN = 0.75  # a change is kept if undoing it cuts the median item's score to this share
EXPLAINED_SHARE = 0.8  # if this share of the items pass with their common change undone, the rest become prototypes

MOST_PROTOTYPES = 128  # from one acceptance
ALIKE_SHARE = 0.25  # an item is of a new kind if this share of its neighbours' weight is on accepted items
ONE_DEVIATION = 0.16  # the share of a normal distribution that lies over one standard deviation above its median


@dataclass(frozen=True)
class AdaptationFit:
    detector: Detector
    gross: Bools  # nothing is learnt from these items, since faults like them would then pass


def adapt(detector: Detector, items: Block, patches: AcceptedPatches | None) -> AdaptationFit:
    """Make items like these pass. They must differ from one another. `with_accepted_passing` finishes the detector."""
    # The first round finds the gross items. It uses medians, so that they cannot hide themselves.
    everything = np.ones(len(items), bool)
    wider, measured = _widened(detector, items, everything, patches)
    _, by_change = _common_change(wider, items, measured, everything, robust=True)
    _, by_prototypes = _with_prototypes(wider, measured, everything, robust=True)
    gross = np.minimum(by_change, by_prototypes) > GROSS_SCORE
    gross |= _scores_by_limits(detector, measured) > GROSS_SCORE
    if gross.all():
        return AdaptationFit(detector, gross)

    members = ~gross
    detector, measured = _widened(detector, items, members, patches, measured)
    change, scores = _common_change(detector, items, measured, members, robust=False)
    threshold = detector.calibration.default_threshold
    if change is not None and np.mean(scores[members] <= threshold) >= EXPLAINED_SHARE:
        members &= scores > threshold
    if members.any():
        detector, _ = _with_prototypes(detector, measured, members, robust=False)
    if change is not None:
        adaptation = _adaptation_of(detector)
        detector = replace(detector, adaptation=replace(adaptation, changes=(*adaptation.changes, change)))
    return AdaptationFit(detector, gross)


def with_accepted_passing(detector: Detector, sketches: Floats, scores: Floats, threshold: float) -> Detector:
    """Make each accepted item itself pass. `scores` are those of all the accepted items under `detector`."""
    passing = PASSING_SCORE * min(max(threshold, 1e-3), 1)
    corrections = np.log(passing / np.maximum(scores, passing))[:, None]
    no_slots = np.full(len(scores), NO_SLOT)
    known = InSampleCorrection.of(detector.in_sample.sketcher, sketches, no_slots, corrections, len(scores))
    kept = np.flatnonzero((scores > passing) | (np.arange(len(scores)) < MOST_PROTOTYPES))
    fitted_radius = detector.in_sample.squared_radius
    radius = np.clip(known.squared_radius, LEAST_RADIUS * fitted_radius, fitted_radius)
    # No radius is so small that rounding on another CPU could move a sketch out of it, however wild its item.
    radii = np.maximum(radius, 1e-8 * np.square(sketches[kept], dtype=np.float64).sum(axis=1))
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
    usual_correlation = pattern.std() / np.sqrt(pattern.var() + np.square(model.cell_scale).mean())
    correlations = values @ pattern / (len(pattern) * values.std(axis=1) * pattern.std() + 1e-300)
    lost = (usual_correlation > CLEAR_PATTERN) & (correlations < LOST_PATTERN * usual_correlation)
    return lost | (log_distances(whitened) > detector.wild_log_distance)


def _adaptation_of(detector: Detector) -> Adaptation:
    none = np.empty((0, len(detector.ensemble.statistics) + 1))
    return detector.adaptation or Adaptation(detector.neighbour_index.count, none, none)


def _widened(
    detector: Detector, items: Block, members: Bools, patches: AcceptedPatches | None, measured: Measured | None = None
) -> tuple[Detector, Measured]:
    """The detector with the members' patches, light, poses and lengths taken as normal; and the items' measures."""
    if patches is not None:  # only the network's maps depend on the members
        patch_model, held_out_maps = patches.learn(members)
        detector = replace(detector, patches=patch_model)
        measured = detector.measure(items.with_extras({PATCHES: held_out_maps}))
    elif measured is None:
        measured = detector.measure(items)
    ensemble = detector.ensemble.allowing([array[members] for array in measured.measures.by_view])
    return replace(detector, ensemble=ensemble), measured


def _scores_by_limits(detector: Detector, measured: Measured) -> Floats:
    """Each item's score for its light, pose, length and the like alone, with those of the other folds allowed."""
    measures, ensemble, calibration = measured.measures, detector.ensemble, detector.calibration
    count = len(measures.ids)
    fold_of = np.arange(count) % FOLDS
    neighbours = detector.neighbour_index.find(
        measures.places, measures.trust, np.full(count, NO_SLOT), np.zeros(count)
    )
    is_limit = [isinstance(view, KeepsLimits) for view in ensemble.views.values() for _ in view.statistics]
    scores = np.empty(count)
    for fold in np.unique(fold_of):
        own = fold_of == fold
        wider = ensemble if own.all() else ensemble.allowing([array[~own] for array in measures.by_view])
        statistics = calibration.statistic_scores(wider.evidence(wider.compare(measures, neighbours)))
        scores[own] = calibration.item_scores(statistics * is_limit)[own]
    return scores


def _common_change(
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

    def attempt(cells: Recalibration | None, start: Measured) -> tuple[Change, Floats]:
        measures, logs = start.measures, start.log_distances
        comparison = detector.comparison(measures, logs, match)
        for _ in range(ROUNDS):
            places = detector.neighbour_index.deviations(measures.places, measures.trust, comparison.neighbours)
            deviations = (places, *detector.ensemble.deviations(measures, comparison.neighbours))
            common, held_out = zip(*(_common(array, members, robust=robust) for array in deviations), strict=True)
            undone = Change(None, places=held_out[0], by_view=held_out[1:]).undone(measures)
            comparison = detector.comparison(undone, logs, match)
        return Change(cells, places=common[0], by_view=common[1:]), np.minimum(comparison.scores, before)

    attempts = [attempt(None, measured)]
    for cells, held_out_cells in _recalibrations(detector.whitener.model, items, members, robust=robust):
        attempts.append(attempt(cells, detector.measure(held_out_cells(items))))
    change, after = min(attempts, key=lambda pair: pair[1][members].mean())
    if np.median(after[members]) <= LEAST_GAIN * np.median(before[members]):
        return change, after
    return None, before


def _recalibrations(
    model: MatrixT, items: Block, members: Bools, *, robust: bool
) -> Iterator[tuple[Recalibration, Recalibration]]:
    """Changes to the sensors' offsets or gains. Each comes as the members' own, and for each item as the others'."""
    time_is_down = len(model.mean) >= model.mean.shape[1]

    def sensors_across(cells: Floats) -> Floats:
        """Put the sensors on the last axis. Calling it again undoes that."""
        return cells if time_is_down else cells.mT

    values = sensors_across(np.where(np.isnan(items.values), model.mean, items.values))
    mean = sensors_across(model.mean)
    no_gain, no_offset = np.ones((1, 1)), np.zeros((1, 1))
    for offsets in (values - mean, np.median(values - mean, axis=1, keepdims=True)):  # as curves, and as constants
        common, held_out = map(sensors_across, _common(offsets, members, along=0, robust=robust))
        if common.any():
            yield Recalibration(no_gain, common), Recalibration(no_gain, held_out)

    usual_power = np.square(mean).mean(axis=0) + np.square(sensors_across(model.cell_scale)).mean(axis=0)
    with np.errstate(over="ignore"):
        power = np.square(values).mean(axis=1, keepdims=True)
        log_gains = np.log(np.clip(power / usual_power, 1e-12, 1e12)) / 2
    for logs in (log_gains, np.median(log_gains, axis=2, keepdims=True)):  # for each sensor, and for all alike
        common, held_out = map(sensors_across, _common(logs, members, robust=robust))
        if common.any():
            yield Recalibration(np.exp(common), no_offset), Recalibration(np.exp(held_out), no_offset)


def _common(each: Floats, members: Bools, along: int | None = None, *, robust: bool) -> tuple[Floats, Floats]:
    """The members' mean or median, and for each item that of the other members.

    It is 0 where chance could have given it. That is decided for whole lines `along` an axis, if one is given.
    """
    own = each[members]
    with np.errstate(over="ignore", invalid="ignore"):
        if robust:
            centre = np.median(own, axis=0)
            variance = np.square(MAD_TO_DEVIATION * np.median(np.abs(own - centre), axis=0))
            influence = np.zeros(len(each), each.dtype)  # a median hardly depends on any one item
        else:
            centre = own.mean(axis=0)
            variance = own.var(axis=0, ddof=1)
            influence = (members / (len(own) - 1)).astype(each.dtype)
        excess = np.square(centre) - CLEAR_ERRORS**2 * variance / len(own)
        clear = (excess if along is None else excess.sum(axis=along, keepdims=True)) > 0
    held_out = centre + ((centre - each).T * influence).T
    return centre * clear, held_out * clear


def _with_prototypes(
    detector: Detector, measured: Measured, members: Bools, *, robust: bool
) -> tuple[Detector, Floats]:
    """The detector with the members as prototypes, and each item's score when it may not use itself."""
    measures = measured.measures
    first_new = detector.neighbour_index.count
    index = detector.neighbour_index.with_prototypes(measures.places[members], measures.trust[members])
    ensemble = detector.ensemble.with_prototypes([array[members] for array in measures.by_view], first_new)
    own_slots = np.where(members, first_new + members.cumsum() - 1, NO_SLOT)
    neighbours = index.find(measures.places, measures.trust, own_slots, closeness=np.ones(len(members)))
    evidence = np.column_stack([ensemble.evidence(ensemble.compare(measures, neighbours)), measured.log_distances])

    earlier = _adaptation_of(detector)
    groups = _alike(neighbours[np.flatnonzero(members)], first_accepted=earlier.first_slot, first_new=first_new)
    slopes, shifts = _rescaling(detector, evidence[members], groups, robust=robust)
    adaptation = replace(
        earlier, slopes=np.vstack([earlier.slopes, slopes]), shifts=np.vstack([earlier.shifts, shifts])
    )
    detector = replace(detector, neighbour_index=index, ensemble=ensemble, adaptation=adaptation)
    _, scores = detector.scores_of(evidence, neighbours)
    return detector, scores


def _alike(neighbours: Neighbours, *, first_accepted: int, first_new: int) -> list[Ints]:
    """For each new prototype of a new kind: itself and its neighbours of that kind, counted from `first_new`."""
    weights = np.maximum(neighbours.weights, 0)
    on_accepted = (weights * (neighbours.slots >= first_accepted)).sum(axis=1)
    new_kind = on_accepted > ALIKE_SHARE * weights.sum(axis=1)
    groups = (np.union1d(slots[slots >= first_new] - first_new, [at]) for at, slots in enumerate(neighbours.slots))
    return [group[new_kind[group] & new_kind[at]] for at, group in enumerate(groups)]


def _rescaling(detector: Detector, evidence: Floats, groups: list[Ints], *, robust: bool) -> tuple[Floats, Floats]:
    """For each new prototype, the slopes and shifts that map its group's evidence to the level of the fitted items'."""
    # A limit that the user set is never loosened, so its column has a level that no evidence reaches.
    levels = np.full(evidence.shape[1], 1e9)
    levels[-1] = detector.wild_log_distance - 1
    spreads = np.full(evidence.shape[1], np.inf)
    for column, tail in enumerate(detector.calibration.tails):
        if not detector.calibration.statistics[column].is_score:
            levels[column] = tail.value_at(0.5)
            spreads[column] = tail.value_at(ONE_DEVIATION) - levels[column]

    slopes, shifts = np.ones(evidence.shape), np.zeros(evidence.shape)
    for at, group in enumerate(groups):
        if len(group) >= MIN_ALIKE:
            found = evidence[group]
            spread = [median_and_mad(column)[1] for column in found.T] if robust else found.std(axis=0, ddof=1)
            slopes[at] = np.minimum(spreads / np.maximum(spread, 1e-12), 1)
            shifts[at] = levels - slopes[at] * np.median(found, axis=0)
    return slopes, shifts
