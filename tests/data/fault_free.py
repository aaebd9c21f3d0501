"""Scenes with no fault in them, on which the share of flagged items must be the stated one.

A scene draws so many items, in random order. A real set gives all that it has, if that is fewer.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter, gaussian_filter1d

from tests.data import datasets, scenes, synthetic, trials
from tests.data.trials import NORMAL, Batch, Trial

Scene = Callable[[Generator, int], Batch]
NATIVE = ("more rows than items", "gearbox at its own size")


def _bytes(values: np.ndarray) -> np.ndarray:
    return np.clip(values, 0, 255).astype(np.uint8)


def _wandering(random: Generator, count: int) -> np.ndarray:
    """A condition that changes slowly from item to item, with a deviation of 1."""
    walk = gaussian_filter1d(random.normal(size=count), count / 40, mode="wrap")
    return random.permutation(walk / walk.std())


def vignette(random: Generator, count: int) -> np.ndarray:
    deviations = 0.2 + 8 * np.exp(-(np.hypot(scenes.ROWS, scenes.COLS) ** 2) / 400)
    return (random.normal(size=(count, scenes.SIDE, scenes.SIDE)) * deviations).astype(np.float32)


def moving_texture(random: Generator, count: int) -> np.ndarray:
    return _bytes(120 + 200 * gaussian_filter(random.normal(size=(count, 48, 80)), (0, 1, 3), mode="wrap"))


def colour_drift(random: Generator, count: int) -> np.ndarray:
    tints = [1.1, 0.9, 0.6] + 0.03 * _wandering(random, count)[:, None] * [1, 0, -1]
    frames = scenes.shake(random, count)[:, 12:52, 12:52, None] * tints[:, None, None]
    return _bytes(frames + random.normal(0, 2, frames.shape))


def noise_drift(random: Generator, count: int) -> np.ndarray:
    frames = scenes.flicker(random, count)
    return _bytes(frames + random.normal(0, 3, frames.shape) * np.exp(0.25 * _wandering(random, count))[:, None, None])


def curves(random: Generator, count: int) -> np.ndarray:
    time = np.linspace(0, 1, 100)[:, None]
    waves = np.sin(2 * np.pi * time * np.arange(1, 7) + random.normal(0, 0.1, (count, 1, 6)))
    return waves * random.normal(1, 0.05, (count, 1, 6)) + random.normal(0, 0.02, waves.shape)


def warming_up(random: Generator, count: int) -> np.ndarray:
    return curves(random, count) + _wandering(random, count)[:, None, None] * np.linspace(0, 0.5, 6)


def missing_sensors(random: Generator, count: int) -> np.ndarray:
    items = curves(random, count)
    some = np.flatnonzero(random.random(count) < 0.2)
    items[some, :, random.integers(0, 6, len(some))] = np.nan
    return items


def coarse_sensors(random: Generator, count: int) -> np.ndarray:
    """Of which one is constant, one is a switch, and the others have a few levels."""
    items = np.round(100 + curves(random, count) * [0, 1, 3, 10, 20, 20])
    items[..., 1] = np.arange(100) > random.normal(40, 2, (count, 1))
    return _bytes(items)


SYNTHETIC: dict[str, Scene] = {
    **scenes.SCENES,
    "the paper's 100×100 noise, as bytes": lambda random, count: _bytes(
        12 * synthetic.draw(random, count, synthetic.DATA2) + 100
    ),
    "white noise": lambda random, count: random.normal(size=(count, 64, 64)),
    "heavy-tailed noise": lambda random, count: random.standard_t(3, (count, 56, 56)),
    "sparse counts": lambda random, count: random.poisson(0.05, (count, 56, 56)).astype(np.uint16),
    "vignette": vignette,
    "moving texture": moving_texture,
    "colour drift": colour_drift,
    "noise drift": noise_drift,
    "matrix normal": synthetic.draw,
    "matrix-t, df 4": partial(synthetic.draw, df=4),
    "unrelated sensors": lambda random, count: random.normal(size=(count, 100, 12)) * np.geomspace(0.01, 10, 12),
    "more rows than items": lambda random, count: random.normal(size=(count, 600, 3)),
    "random walks": lambda random, count: random.normal(size=(count, 80, 5)).cumsum(axis=1),
    "event counts": lambda random, count: random.poisson([0.2, 1, 5, 50], (count, 60, 4)),
    "curves": curves,
    "warming up": warming_up,
    "missing sensors": missing_sensors,
    "coarse sensors": coarse_sensors,
}


def _good(name: str) -> Batch:
    split = trials.labelled(name)
    return trials.joined(split.reference, split.batches[NORMAL])


def _fashion() -> np.ndarray:
    images, labels = datasets.fashion()
    return images[labels == 0]


REAL: dict[str, Callable[[], Batch]] = {
    **{name: partial(_good, name) for name in (*datasets.PHOTO_SETS, "tightening", *datasets.SIGNAL_SETS)},
    "gearbox at its own size": partial(_good, "gearbox"),
    "hydraulic": lambda: datasets.hydraulic_files("valve")[0],
    "hydraulic, every state": lambda: datasets.hydraulic(2205),
    "hydraulic, less a sensor": lambda: np.delete(datasets.hydraulic(2205), 9, axis=2),
    "AUSLAN": lambda: np.concatenate([datasets.auslan()[part] for part in ("train", "test")]),
    "faces": lambda: datasets.faces()[0],
    "cells, mono": partial(datasets.cells, "mono", 0),
    "cells, poly": partial(datasets.cells, "poly", 0),
    "Fashion-MNIST": _fashion,
}


def trial(name: str, count: int, seed: int, new: int = 1500) -> Trial:
    """A reference of `count` items, or of three quarters of a small real set, and up to `new` others."""
    random = np.random.default_rng(seed)
    items = SYNTHETIC[name](random, count + new) if name in SYNTHETIC else trials.shuffled(REAL[name](), random)
    count = min(count, len(items) * 3 // 4) if name in REAL else count
    return Trial(items[:count], {NORMAL: items[count : count + new]}, "native" if name in NATIVE else None)
