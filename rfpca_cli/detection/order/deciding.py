"""Telling the frames of a run from a heap of pictures, by a few of them."""

import math
from functools import partial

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


def is_a_run(stack: Stack, ids: Ints) -> bool:
    """Whether these items change gradually, or by noise alone. None of them may equal the one before it."""

    def probes(lag: int) -> Floats:
        """(3, probes, channels, rows, cols): some frames, and those one lag and three lags later."""
        firsts = np.unique(np.linspace(0, len(ids) - 1 - 3 * lag, PROBES).astype(int))
        wanted, back = np.unique(ids[firsts + lag * np.array([[0], [1], [3]])], return_inverse=True)
        frames = np.concatenate(list(stack.select(wanted).map(partial(_planes, stack.preparation.channels))))
        np.copyto(frames, 0, where=np.isnan(frames))
        frames /= max(frames.max(), -frames.min()) or 1
        return frames[back]

    first, second, third = probes(1)
    ratios = _near_over_far(first, second, third)
    if _move_away(ratios):
        return True
    steady = _differ_by_noise(first, second)
    if steady.mean() < MOST:
        return False
    # A line that pauses also gives many steps of noise alone. But its other items all differ, and in no order.
    restless = ~(steady | _differ_by_noise(second, third) | _differ_by_noise(first, third))
    if restless.sum() >= RESTLESS_PROBES and np.median(ratios[restless]) > GRADUAL:
        return False
    far = probes(max(len(ids) // LAGS_IN_RUN, 1))
    return bool(_differ_by_noise(*far[:2]).mean() >= 0.5) or _move_away(_near_over_far(*far))


def _planes(channels: int, block: Block) -> Floats:
    count, rows, width = block.values.shape
    planes = block.values.reshape(count, rows, channels, width // channels).swapaxes(1, 2)
    return resize(planes, working_size(planes.shape[2:], None)).astype(np.result_type(planes, np.float32))


def _near_over_far(first: Floats, second: Floats, third: Floats) -> Floats:
    near, far = (np.abs(resize(later - first, (PLACES, PLACES))).sum(axis=(1, 2, 3)) for later in (second, third))
    return near / np.maximum(far, np.finfo(np.float32).eps)


def _move_away(ratios: Floats) -> bool:
    return bool(np.mean(ratios < 1) >= max(MOST, 0.5 + SIGNIFICANT / 2 / math.sqrt(len(ratios))))


def _differ_by_noise(first: Floats, second: Floats) -> Bools:
    """Which pairs differ only by their brightness, and by what nearby pixels do not share."""

    def products(one: Floats, other: Floats) -> Floats:
        return np.einsum("ncij,ncij->n", one, other, dtype=np.float64)

    first, second = (each - each.mean(axis=(2, 3), keepdims=True) for each in (first, second))
    gains = np.sqrt(products(first, first) / (products(second, second) + 1e-30))
    steps = first - gains[:, None, None, None].astype(first.dtype) * second
    shared = np.array(
        [[products(each[..., reach:], each[..., :-reach]) for each in (steps, steps.mT)] for reach in NOISE_REACH]
    )
    return np.less(shared.mean(axis=1).max(axis=0), NOISE_CORRELATION * products(steps, steps))
