"""Judging a run from its frames' records: single frames first, and then stretches among the others."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import chain

import numpy as np

from rfpca_cli.arrays import Bools, Floats, Ints, Numbers
from rfpca_cli.detection.order.evidence import FAULTY_SCORE, PLACES, RunCalibration, Window, statistics
from rfpca_cli.detection.order.lasting import BURST, Jump, StretchFinder
from rfpca_cli.inputs.catalog import runs_of
from rfpca_cli.matrix_t.items import Mapper, Result
from rfpca_cli.options import DEFAULT_THRESHOLD

WINDOW, MARGIN = 200, 12  # frames that are measured together, and those that are looked at on each side of them
MOST_REPEATING = 0.15  # of the distinct frames; if more are repeated, that is how the run was recorded
LEAST_CHANGED = 0.1  # of the usual number of pixels; a codec that repeats frames also makes some that barely change
FEW_PIXELS = 40
ONE_SIDED = 3  # a frame at an end of the run, or beside a worse one, departs up to this much more by chance
LEAST_ABRUPTNESS = 2.5
MOST_PLACES, FEW_PLACES = 0.75, 0.1
SENTENCES = {  # the first three are PEAKS
    "spot": "It differs from its neighbours around row {row}, column {col}.",
    "row": "It differs from its neighbours along row {row}.",
    "column": "It differs from its neighbours along column {col}.",
    "lighting": "It is brighter or darker than its neighbours.",
    "too-smooth": "It has less detail than its neighbours.",
    "extreme": "It is noisier than its neighbours.",
    "unfamiliar": "Much of it differs from its neighbours, most around row {row}, column {col}.",
    "repeat": "It equals the frame before it.",
}
REASONS = list(SENTENCES)

Records = Callable[[Ints], Numbers]  # those of the frames at some positions


@dataclass(frozen=True)
class Judgement:
    """A row of each array for each frame. Positions count the usable frames."""

    scores: Floats
    reasons: Ints  # places in REASONS
    maps: Numbers  # (n, down, across), from 0 to 255
    peaks: Ints  # the index of the pixel, row or column to blame, or -1 if the map says where
    lasting: list[range] = field(default_factory=list)
    cuts: list[int] = field(default_factory=list)  # where another run begins


def judge_run(records: Records, changed: Ints, joins: set[int], mapper: Mapper) -> Judgement:
    """`changed` counts each frame's pixels that differ from the frame before. `joins` are where stacks follow on."""
    is_new = np.r_[True, changed[1:] > 0]
    distinct = np.flatnonzero(is_new)
    grid = records(distinct[:1])["level"].shape[2:]
    count = len(changed)
    found = Judgement(np.zeros(count), np.zeros(count, np.int8), np.zeros((count, *grid), np.uint8), np.full(count, -1))
    calibration, evidence = _judge_frames(found, records, distinct, mapper)
    passing = found.scores[distinct] < FAULTY_SCORE
    inside = _judge_stretches(found, records, distinct[passing], calibration, joins, mapper)[distinct]
    beside = _beside_stretches(records, distinct, inside)
    found.scores[distinct[beside]] = calibration(evidence / ONE_SIDED)[beside]
    repeats, originals = np.flatnonzero(~is_new), distinct[np.cumsum(is_new)[~is_new] - 1]
    for values in (found.scores, found.reasons, found.maps, found.peaks):
        values[repeats] = values[originals]
    flagged = np.flatnonzero(found.scores > DEFAULT_THRESHOLD)
    found.lasting.extend(frames for frames in runs_of(flagged) if len(frames) > BURST)
    quiet, usual = np.quantile(changed[distinct], [0.05, 0.5])
    if len(set(originals)) < MOST_REPEATING * len(distinct) and quiet > LEAST_CHANGED * usual:
        # The more pixels change even in a quiet frame, the less likely it is that none does.
        score = 4 * np.log10(1 + quiet / FEW_PIXELS)
        repeats = repeats[found.scores[repeats] < score]
        found.scores[repeats], found.reasons[repeats] = score, REASONS.index("repeat")
        found.maps[repeats], found.peaks[repeats] = 255, -1
    return found


def _map_windows(
    function: Callable[[Window, int, slice], Result], records: Records, positions: Ints, mapper: Mapper
) -> Iterator[Result]:
    """Apply `function` to overlapping windows of these frames.

    It is given the window, the number of frames before it, and the slice of it that leaves out the overlaps.
    """

    def on_window(own: Ints) -> Result:
        start = max(own[0] - MARGIN, 0)
        wider = positions[start : own[-1] + 1 + MARGIN]
        return function(Window(records(wider), wider), start, slice(own[0] - start, own[-1] + 1 - start))

    return mapper(on_window, np.array_split(np.arange(len(positions)), -(-len(positions) // WINDOW)))


def _judge_frames(found: Judgement, records: Records, positions: Ints, mapper: Mapper) -> tuple[RunCalibration, Floats]:
    def evidence_of(window: Window, start: int, own: slice) -> Floats:
        at, departures = positions[start:][own], window.departures[own]
        broad = statistics(departures)
        heights, peaks = (each[own] for each in window.peaks())
        _explain(found, at, departures)
        narrow = heights.max(axis=1) > broad.max(axis=1)
        found.reasons[at[narrow]] = highest = heights.argmax(axis=1)[narrow]
        found.peaks[at[narrow]] = peaks[narrow, highest]
        return np.hstack([broad, heights]).astype(np.float32)

    joined = np.concatenate(list(_map_windows(evidence_of, records, positions, mapper)))
    joined[[0, -1]] /= ONE_SIDED
    calibration = RunCalibration.fit(joined)
    scores = calibration(joined)
    beside = np.maximum(np.r_[0, scores[:-1]], np.r_[scores[1:], 0])
    joined[beside > np.maximum(scores, FAULTY_SCORE) + 1] /= ONE_SIDED
    found.scores[positions] = calibration(joined)
    return calibration, joined


def _judge_stretches(
    found: Judgement, records: Records, positions: Ints, calibration: RunCalibration, joins: set[int], mapper: Mapper
) -> Bools:
    """Returns which frames lie in a faulty stretch.

    `positions` leave out the frames that are bad on their own, whose steps in and out would count as jumps.
    """
    jumps = list(chain.from_iterable(_map_windows(_jumps_in, records, positions, mapper)))
    finder = StretchFinder(len(positions), lambda some: records(positions[some]), calibration)
    stretches, cuts = finder(jumps, set(np.searchsorted(positions, list(joins)).tolist()))
    found.cuts.extend(positions[cuts].tolist())
    inside = np.zeros(len(found.scores), bool)
    for stretch in stretches:
        frames = range(positions[stretch.positions[0]], positions[stretch.positions[-1]] + 1)
        at = frames.start + np.flatnonzero(found.scores[frames] < stretch.score)
        found.scores[at], found.peaks[at] = stretch.score, -1
        _explain(found, at, stretch.departure[None])
        inside[frames] = True
    return inside


def _jumps_in(window: Window, start: int, own: slice) -> list[Jump]:
    jumps = []
    abruptness = window.abruptness().max(axis=1)
    for at in (own.start + np.flatnonzero(abruptness[own] > LEAST_ABRUPTNESS)).tolist():
        parts = window.abrupt[at], window.units[at], window.records[at : at + 2]
        jumps.append(Jump(start + at + 1, abruptness[at], *(part.copy() for part in parts)))
    return jumps


def _beside_stretches(records: Records, positions: Ints, inside: Bools) -> list[int]:
    """The frames that border on a faulty stretch, and that are more like the frame on their other side."""
    beside = []
    for at in (1 + np.flatnonzero(~inside[1:-1] & (inside[:-2] != inside[2:]))).tolist():
        levels = records(positions[at - 1 : at + 2])["level"].reshape(3, -1).astype(np.float64)
        before, after = np.nansum(np.square(np.diff(levels, axis=0)), axis=1)
        if (before > after) == inside[at - 1]:
            beside.append(at)
    return beside


def _explain(found: Judgement, at: Ints, departures: Floats) -> None:
    """Give these frames the maps and reasons of their departures, or all those of one."""
    places = departures[PLACES]
    sizes = np.abs(places).max(axis=(1, 2))
    heat = np.nan_to_num(sizes / (sizes.max(axis=(1, 2), keepdims=True) + 1e-300))
    lit = heat > 0.3
    # The share of the places that have moved one way, less the share that have moved the other.
    level, detail = np.sign(np.trunc(2 * places)).mean(axis=(2, 3, 4)).T
    cases = {
        "lighting": np.abs(level) > MOST_PLACES,
        "too-smooth": detail < -MOST_PLACES / 2,
        "extreme": detail > MOST_PLACES / 2,
        "row": (lit.mean(axis=2) > MOST_PLACES).any(axis=1) & (lit.any(axis=2).mean(axis=1) < 1 / 3),
        "column": (lit.mean(axis=1) > MOST_PLACES).any(axis=1) & (lit.any(axis=1).mean(axis=1) < 1 / 3),
        "spot": lit.mean(axis=(1, 2)) < FEW_PLACES,
    }
    found.reasons[at] = np.select(list(cases.values()), list(map(REASONS.index, cases)), REASONS.index("unfamiliar"))
    found.maps[at] = 255 * heat
