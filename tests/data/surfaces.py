"""Large pictures of surfaces, and small defects to plant in them."""

from collections.abc import Callable

import numpy as np
from PIL import Image
from scipy.ndimage import gaussian_filter

from tests.data import datasets

Shape = tuple[int, int]


def _lit(random: np.random.Generator, surface: np.ndarray) -> np.ndarray:
    """Under a lamp that flickers and falls off toward the corners, with a camera's noise."""
    down, across = (np.linspace(-1, 1, side, dtype=np.float32) ** 2 for side in surface.shape)
    light = np.float32(random.normal(1, 0.02)) * (1 - 0.08 * np.add.outer(down, across))
    return np.clip(surface * light + 2 * random.standard_normal(surface.shape, np.float32), 0, 255).astype(np.uint8)


def _noise(random: np.random.Generator, shape: Shape, blur: tuple[float, float]) -> np.ndarray:
    noise = gaussian_filter(random.standard_normal(shape, np.float32), blur)
    return noise / noise.std()


def brushed(random: np.random.Generator, shape: Shape) -> np.ndarray:
    return _lit(random, 150 + 7 * _noise(random, shape, (0.7, 9)) + 3 * _noise(random, shape, (0.8, 0.8)))


def woven(random: np.random.Generator, shape: Shape) -> np.ndarray:
    down, across = (np.sin(np.arange(side) * 2 * np.pi / 7.3 + random.uniform(0, 7)).astype("f4") for side in shape)
    return _lit(random, 140 + 22 * np.outer(down, across) + 6 * _noise(random, shape, (1.5, 1.5)))


def labelled(random: np.random.Generator, shape: Shape) -> np.ndarray:
    """A plate with a dark edge and a bar code, which both stay in place."""
    plate = 160 + 5 * _noise(random, shape, (1, 1))
    plate[:, : shape[1] // 20] = 20
    plate[shape[0] // 10 : shape[0] // 6, shape[1] // 8 : shape[1] // 4 : 5] = 30
    return _lit(random, plate)


def paper(random: np.random.Generator, shape: Shape) -> np.ndarray:
    """A mosaic of real patches of one paper, in colour, each turned at random and brought to the same mean."""
    patches = np.array([Image.open(path) for path in datasets.photos("paper")[0][:30]], np.float32)
    patches += patches.mean(axis=(0, 1, 2)) - patches.mean(axis=(1, 2), keepdims=True)
    grid = random.integers(len(patches), size=-(-np.array(shape) // 128))
    mosaic = np.vstack([np.hstack([np.rot90(patches[at], random.integers(4)) for at in row]) for row in grid])
    return np.clip(mosaic[: shape[0], : shape[1]] + random.normal(0, 1, (*shape, 1)), 0, 255).astype(np.uint8)


SURFACES: dict[str, Callable[[np.random.Generator, Shape], np.ndarray]] = {
    each.__name__: each for each in (brushed, woven, labelled, paper)
}


def plant_dot(picture: np.ndarray, row: int, col: int, across: int = 4, darkening: float = 0.4) -> None:
    down, right = np.ogrid[:across, :across]
    dot = np.hypot(down - (across - 1) / 2, right - (across - 1) / 2) <= across / 2
    window = picture[row : row + across, col : col + across]
    window[dot] = window[dot] * (1 - darkening)
