"""Synthetic frames from a fixed camera or detector, in which one condition wanders and little else changes."""

from collections.abc import Callable

import numpy as np
from scipy.ndimage import gaussian_filter, shift

SIDE = 64
ROWS, COLS = np.mgrid[:SIDE, :SIDE] - SIDE / 2

Scene = Callable[[np.random.Generator, int], np.ndarray]


def texture(random: np.random.Generator) -> np.ndarray:
    field = gaussian_filter(random.normal(size=(SIDE, SIDE)), 2.5)
    return 110 + 30 * field / field.std()


def _subject() -> np.ndarray:
    return texture(np.random.default_rng(0)) + 35 * ((np.abs(ROWS) < 10) & (np.abs(COLS) < 14))


def _taken(random: np.random.Generator, frames: np.ndarray) -> np.ndarray:
    return np.clip(frames + random.normal(0, 2, frames.shape), 0, 255).astype(np.uint8)


def flicker(random: np.random.Generator, count: int) -> np.ndarray:
    return _taken(random, _subject() * random.normal(1, 0.08, (count, 1, 1)))


def shake(random: np.random.Generator, count: int) -> np.ndarray:
    subject, moves = _subject(), random.normal(0, 0.5, (count, 2))
    return _taken(random, np.array([shift(subject, move, order=1, mode="nearest") for move in moves]))


def shake_and_flicker(random: np.random.Generator, count: int) -> np.ndarray:
    subject, moves = _subject(), random.normal(0, 0.5, (count, 2))
    frames = np.array([shift(subject, move, order=1, mode="nearest") for move in moves])
    return _taken(random, frames * random.normal(1, 0.04, (count, 1, 1)))


def focus(random: np.random.Generator, count: int) -> np.ndarray:
    subject, blurs = _subject(), random.lognormal(-0.3, 0.2, count)
    return _taken(random, np.array([gaussian_filter(subject, blur) for blur in blurs]))


def beam(random: np.random.Generator, count: int) -> np.ndarray:
    """Photon counts of a diffraction ring."""
    radius = np.hypot(ROWS, COLS)
    rates = 0.5 + 200 * np.exp(-radius / 7) + 30 * np.exp(-((radius - 20) ** 2) / 4)
    return random.poisson(rates * random.lognormal(0, 0.1, (count, 1, 1))).astype(np.uint16)


def silhouette(random: np.random.Generator, count: int) -> np.ndarray:
    """A white ellipse, whose place and size vary, on pure black."""
    down, across = random.normal(0, 1, (2, count, 1, 1))
    height, width = random.normal(8, 1, (2, count, 1, 1))
    return 255 * (np.hypot((ROWS - down) / height, (COLS - across) / width) < 1).astype(np.uint8)


SCENES: dict[str, Scene] = {scene.__name__: scene for scene in (flicker, shake, focus, beam, silhouette)}
