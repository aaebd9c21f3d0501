"""Telling the frames of a run from a heap of pictures, by a few of them."""

import math
from functools import partial
from itertools import chain

import numpy as np

from rfpca_cli.arrays import Bools, Floats, Ints
from rfpca_cli.detection.order.describing import PLACES
from rfpca_cli.matrix_t.items import Block
from rfpca_cli.parallel.stack import Stack
from rfpca_cli.prepare.preparation import working_size
from rfpca_cli.readers.resampling import resize

# All are checked by `python -m benchmarks.quality.stacks choice`.
PROBES, LAGS_IN_RUN = 48, 16
MOST = 0.8  # of the probes; faults spoil the others
SIGNIFICANT = 3.5  # standard deviations above the half that chance gives
RESTLESS_PROBES, GRADUAL = 3, 0.7
NOISE_REACH, NOISE_CORRELATION = (2, 3), 0.15  # pixels; the differences of photographs have 0.3 or more there

Probe = tuple[Floats, Floats, Floats]  # a frame, and those one lag and three lags later, as (channels, rows, cols)


def is_a_run(stack: Stack, ids: Ints) -> bool:
    """Whether these items change gradually, or by noise alone. None of them may equal the one before it."""
    probes = _probes(stack, ids, lag=1)
    ratios = np.array(list(map(_near_over_far, probes)))
    if _move_away(ratios):
        return True
    restless = []
    unsteady = 0
    for first, second, third in probes:
        steady = _differ_by_noise(first, second)
        unsteady += not steady
        if (len(probes) - unsteady) / len(probes) < MOST:  # even if all the rest are steady
            return False
        restless.append(not (steady or _differ_by_noise(second, third) or _differ_by_noise(first, third)))
    # A line that pauses also gives many steps of noise alone. But its other items all differ, and in no order.
    if sum(restless) >= RESTLESS_PROBES and np.median(ratios[restless]) > GRADUAL:
        return False
    far = _probes(stack, ids, lag=max(len(ids) // LAGS_IN_RUN, 1))
    steady_share = np.mean([_differ_by_noise(first, second) for first, second, _ in far])
    return bool(steady_share >= 0.5) or _move_away(np.array(list(map(_near_over_far, far))))


def _probes(stack: Stack, ids: Ints, lag: int) -> list[Probe]:
    firsts = np.unique(np.linspace(0, len(ids) - 1 - 3 * lag, PROBES).astype(int))
    triples = ids[firsts[:, None] + lag * np.array([0, 1, 3])]
    frames = dict(chain.from_iterable(stack.map_some(partial(_frames, stack.preparation.channels), np.unique(triples))))
    return [(frames[first], frames[second], frames[third]) for first, second, third in triples.tolist()]


def _frames(channels: int, block: Block) -> list[tuple[int, Floats]]:
    """Each item by its id, as planes of at most the usual working size."""
    count, rows, width = block.values.shape
    planes = block.values.reshape(count, rows, channels, width // channels).swapaxes(1, 2)
    frames = np.asarray(resize(planes, working_size(planes.shape[2:], None)), np.result_type(planes, np.float32))
    return list(zip(block.ids.tolist(), frames, strict=True))


def _near_over_far(probe: Probe) -> float:
    """How far the second frame lies from the first, as a share of how far the third does."""
    first, *later = _within_one(np.array([resize(frame, (PLACES, PLACES)) for frame in probe]))
    steps = np.abs(later - first)
    near, far = steps.sum(axis=(1, 2, 3), where=~np.isnan(steps).any(axis=0)).tolist()
    return near / far if far else math.inf


def _move_away(ratios: Floats) -> bool:
    return bool(np.mean(ratios < 1) >= max(MOST, 0.5 + SIGNIFICANT / 2 / math.sqrt(len(ratios))))


def _differ_by_noise(first: Floats, second: Floats) -> bool:
    """Whether two frames differ only by their brightness, and by what nearby pixels do not share.

    Only the cells that both have are compared, since scattered gaps would look like noise.
    """
    observed = ~(np.isnan(first) | np.isnan(second))
    steps = _contrast(first, observed) - _contrast(second, observed)
    shared = max(
        _mean_product(steps, observed, reach) + _mean_product(steps.mT, observed.mT, reach) for reach in NOISE_REACH
    )
    return shared / 2 < NOISE_CORRELATION * _mean_product(steps, observed, reach=0)


def _contrast(frame: Floats, observed: Bools) -> Floats:
    """A frame about each channel's mean, scaled to a sum of squares of 1. It is 0 where it is not observed."""
    contrast = _within_one(np.where(observed, frame, 0))
    contrast -= contrast.sum(axis=(1, 2), keepdims=True) / np.maximum(observed.sum(axis=(1, 2), keepdims=True), 1)
    contrast *= observed
    contrast /= np.linalg.norm(contrast) or 1
    return contrast


def _within_one(values: Floats) -> Floats:
    """The values in float64, scaled so that no sum or square of them can overflow."""
    return values.astype(np.float64) / (np.abs(values).max(initial=0, where=~np.isnan(values)) or 1)


def _mean_product(steps: Floats, observed: Bools, reach: int) -> float:
    """The mean product of observed cells that lie this far apart in a row."""
    left, right = np.s_[..., : max(steps.shape[-1] - reach, 0)], np.s_[..., reach:]
    pairs = int(np.count_nonzero(observed[left] & observed[right]))
    return float(np.vdot(steps[left], steps[right])) / max(pairs, 1)
