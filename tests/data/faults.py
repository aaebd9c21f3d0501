"""Faults to plant in pictures and recordings."""

import io
from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from PIL import Image
from scipy.ndimage import gaussian_filter, rotate, uniform_filter1d

Fault = Callable[[np.ndarray, Generator], np.ndarray]


def _corner(picture: np.ndarray, random: Generator, side: int) -> tuple[int, int]:
    return random.integers(picture.shape[0] - side), random.integers(picture.shape[1] - side)


def _square(side: int, change: Callable[[np.ndarray], np.ndarray]) -> Fault:
    def fault(picture: np.ndarray, random: Generator) -> np.ndarray:
        row, col = _corner(picture, random, side)
        area = np.s_[row : row + side, col : col + side]
        picture[area] = change(picture)[area]
        return picture

    return fault


def _scratch(picture: np.ndarray, random: Generator) -> np.ndarray:
    row, col = _corner(picture, random, 30)
    picture[row + np.arange(30), col + np.arange(30)] = 255
    return picture


def _dead_row(picture: np.ndarray, random: Generator) -> np.ndarray:
    picture[random.integers(len(picture))] = 0
    return picture


def _bright_column(picture: np.ndarray, random: Generator) -> np.ndarray:
    picture[:, random.integers(picture.shape[1])] += 30
    return picture


def _jpeg(picture: np.ndarray, _: Generator) -> np.ndarray:
    Image.fromarray(picture.astype(np.uint8)).save(file := io.BytesIO(), "JPEG", quality=20)
    return np.asarray(Image.open(file))


def _hot_pixels(picture: np.ndarray, random: Generator) -> np.ndarray:
    picture.flat[random.choice(picture.size, 5)] = 255
    return picture


STANDARD: dict[str, Fault] = {
    "random pixels": lambda picture, random: random.integers(0, 2, picture.shape) * 255,
    "black": lambda picture, _: picture * 0,
    "blurred": lambda picture, _: gaussian_filter(picture, 2),
    "dark": lambda picture, _: picture * 0.3,
    "inverted": lambda picture, _: 255 - picture,
    "upside down": lambda picture, _: picture[::-1],
    "noisy": lambda picture, random: picture + random.normal(0, 15, picture.shape),
    "patch": _square(20, lambda picture: np.full_like(picture, 255)),
    "scratch": _scratch,
}
FURTHER: dict[str, Fault] = {
    "dead row": _dead_row,
    "5 hot pixels": _hot_pixels,
    "shifted by 15": lambda picture, _: np.roll(picture, 15, axis=1),
    "turned by 25°": lambda picture, _: rotate(picture, 25, reshape=False, mode="nearest"),
    "overexposed": lambda picture, _: picture * 1.6,
    "posterised": lambda picture, _: picture // 32 * 32 + 16,
    "half resolution": lambda picture, _: np.kron(picture[::2, ::2], np.ones((2, 2))),
    "banding": lambda picture, _: picture + 8 * np.sin(1.3 * np.arange(len(picture)))[:, None],
    "smudge": _square(40, lambda picture: gaussian_filter(picture, 3)),
    "motion blur": lambda picture, _: uniform_filter1d(picture, 5),
    "JPEG quality 20": _jpeg,
    "gamma 2": lambda picture, _: picture**2 / 255,
    "column brighter by 30": _bright_column,
    "faint noise, σ 5": lambda picture, random: picture + random.normal(0, 5, picture.shape),
    "double exposure": lambda picture, _: (picture + np.roll(picture, 8, axis=1)) / 2,
}
ALL = STANDARD | FURTHER


def spoil(pictures: np.ndarray, fault: Fault, random: Generator) -> np.ndarray:
    spoilt = [fault(picture.astype(float), random) for picture in pictures]
    return np.clip(np.round(spoilt), 0, 255).astype(np.uint8)


def spoil_sensor(
    reference: np.ndarray, batch: np.ndarray, how: str, random: Generator
) -> tuple[np.ndarray, np.ndarray]:
    """One of the eight sensors that vary most is "stuck" at its highest value, or "noisy". Also returns which."""
    spreads = reference.std(axis=(0, 1))
    sensors = random.choice(np.argsort(spreads)[-8:], len(batch))
    spoilt = batch.copy()
    for recording, sensor in zip(spoilt, sensors, strict=True):
        noisy = recording[:, sensor] + random.normal(0, spreads[sensor], len(recording))
        recording[:, sensor] = reference[..., sensor].max() if how == "stuck" else noisy
    return spoilt, sensors
