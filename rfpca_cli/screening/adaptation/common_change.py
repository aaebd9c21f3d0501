"""Finding a change that some accepted recordings have in common, such as a sensor's new offset or gain."""

from collections.abc import Iterator

import numpy as np

from rfpca_cli.arrays import Bools, Floats
from rfpca_cli.model.distribution import MatrixT
from rfpca_cli.model.items import Block
from rfpca_cli.screening.accepted import Change, Recalibration
from rfpca_cli.screening.detector import Detector, Measured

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
