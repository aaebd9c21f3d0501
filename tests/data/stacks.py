"""Ordered stacks, real and simulated, and the faults that are planted in them."""

import io
from collections.abc import Callable

import numpy as np
from PIL import Image
from scipy import ndimage

from tests.data.datasets import shared

REAL = ("xray_tomo", "calcium", "colloids", "thermal", "fixed_camera", "ultrasound")
ULTRASOUND_REPEATS = [11, 28, 44, 61, 77, 94, 110]


def real(name: str) -> np.ndarray:
    return np.load(shared(f"stacks/{name}.npz"))["frames"]


def scene(seed: int = 0, side: int = 64) -> np.ndarray:
    """Smooth blotches of about 300 to 2,000 counts."""
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(side, side)), side / 20, mode="wrap")
    return np.interp(field, (field.min(), field.max()), (300, 2000))


def counted(rates: np.ndarray, seed: int = 0) -> np.ndarray:
    return np.random.default_rng(seed).poisson(rates).astype(np.uint16)


def steady(count: int = 120, side: int = 64, seed: int = 0) -> np.ndarray:
    """One scene, whose frames differ by noise alone."""
    return counted(np.broadcast_to(scene(seed, side), (count, side, side)), seed)


def spheres(count: int = 180, side: int = 96, seed: int = 0) -> np.ndarray:
    """Projections of spheres that turn through 180° in a fading beam."""
    random = np.random.default_rng(seed)
    down, across = np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
    angles = np.linspace(0, np.pi, count)[:, None, None]
    depth = np.zeros((count, side, side))
    for height, reach, phase, radius in random.uniform((-0.7, 0, 0, 0.08), (0.7, 0.6, 6.3, 0.3), (9, 4)):
        apart = (down - height) ** 2 + (across - reach * np.cos(angles + phase)) ** 2
        depth += np.sqrt(np.maximum(radius**2 - apart, 0))
    return counted(8000 * np.exp(-2 * depth - 0.3 * down**2 - angles / 15), seed)


def rings(count: int = 150, side: int = 160, seed: int = 0) -> np.ndarray:
    """Diffraction rings on a counting detector, whose gap holds −1."""
    radius = np.hypot(*np.mgrid[:side, :side] - 0.45 * side) / side
    rate = 0.3 + 2000 / (1 + (radius / 0.03) ** 2) ** 1.5
    rate += sum(height * np.exp(-(((radius - at) / 0.01) ** 2)) for at, height in ((0.2, 20), (0.33, 8), (0.45, 4)))
    frames = counted(np.broadcast_to(rate, (count, side, side)), seed).astype(np.int32)
    frames[:, side // 4 : side // 4 + 5] = -1
    return frames


def starved() -> np.ndarray:
    """About one photon in ten pixels."""
    return counted(np.broadcast_to(scene(1) / 10_000, (200, 64, 64)))


def drifting() -> np.ndarray:
    """A view that creeps sideways, and is set back every 25 frames, as a telescope's is."""
    return counted(np.array([ndimage.shift(scene(2), (0, at % 25 / 20), order=1, mode="wrap") for at in range(200)]))


def turning() -> np.ndarray:
    return counted(np.array([ndimage.rotate(scene(3), at, reshape=False, order=1, cval=300) for at in range(150)]))


def flickering() -> np.ndarray:
    return counted(scene(4) * np.random.default_rng(4).normal(1, 0.01, (200, 1, 1)))


def topped_up() -> np.ndarray:
    """A beam that decays, and is refilled by 2% every 70 frames."""
    return counted(scene(5) * (1 - np.arange(200)[:, None, None] % 70 / 3500))


def compressed() -> np.ndarray:
    """The spheres as JPEG, in which every twelfth frame is better."""
    frames = (spheres(seed=6) // 36).astype(np.uint8)
    for at, frame in enumerate(frames):
        Image.fromarray(frame).save(file := io.BytesIO(), "JPEG", quality=70 if at % 12 else 80)
        frames[at] = Image.open(file)
    return frames


def cut() -> np.ndarray:
    """Two runs, one after the other."""
    return np.concatenate([spheres(100, seed=7), spheres(70, seed=8)])


SIMULATED: dict[str, Callable[[], np.ndarray]] = {"spheres": spheres, "rings": rings}
FURTHER = {each.__name__: each for each in (starved, drifting, turning, flickering, topped_up, compressed, cut)}


def spoilt(frame: np.ndarray, fault: int, highest: float, random: np.random.Generator) -> np.ndarray:
    """A frame with one of six faults: dimmed, dark, hit, shifted, blurred or torn."""
    frame, rows = frame.astype(float), len(frame)
    match fault % 6:
        case 0:
            frame *= 0.92
        case 1:
            frame *= 0.3
        case 2:
            frame.flat[random.choice(np.flatnonzero(frame <= np.median(frame)))] = highest
        case 3:
            frame = np.roll(frame, max(round(0.03 * rows), 1), axis=0)
        case 4:
            frame = ndimage.gaussian_filter(frame, 1.2, axes=(0, 1))
        case 5:
            frame[rows // 2 :] = np.roll(frame[rows // 2 :], frame.shape[1] // 8, axis=1)
    return frame.round()


def with_faults(frames: np.ndarray, faults: dict[int, int], seed: int = 0) -> tuple[np.ndarray, list[int]]:
    """A copy in which each of some frames has the fault with a given number, and those frames."""
    copy, random = frames.copy(), np.random.default_rng(seed)
    for at, fault in faults.items():
        copy[at] = spoilt(frames[at], fault, frames.max(), random)
    return copy, list(faults)


def single_faults(frames: np.ndarray, seed: int = 0) -> tuple[np.ndarray, list[int]]:
    """One frame in 20, never adjacent, has each fault in turn."""
    count = len(frames) // 20
    places = np.sort(np.random.default_rng(seed).choice(len(frames) - count + 1, count, replace=False))
    return with_faults(frames, {int(at) + number: number + seed for number, at in enumerate(places)}, seed)


def bursts(frames: np.ndarray, seed: int = 0) -> tuple[np.ndarray, list[int]]:
    """Two to five frames in a row have one fault, in every 45. None is a hit."""
    faults = {}
    for number, first in enumerate(range(15 + seed, len(frames) - 10, 45), seed):
        faults |= dict.fromkeys(range(first, first + 2 + number % 4), (0, 1, 3, 4, 5)[number % 5])
    return with_faults(frames, faults, seed)


def bad_ends(frames: np.ndarray, seed: int = 0) -> tuple[np.ndarray, list[int]]:
    return with_faults(frames, {0: seed, len(frames) - 1: seed + 3}, seed)


def dead_module(frames: np.ndarray, seed: int = 0, start: float = 0.5, stop: float = 0.7) -> tuple[np.ndarray, range]:
    """15% of the rows read zero for a part of the run."""
    copy, rows = frames.copy(), frames.shape[1]
    dead = range(round(start * len(frames)), round(stop * len(frames)))
    top = round((0.4, 0.15, 0.7)[seed % 3] * rows)
    copy[dead, top : top + round(0.15 * rows)] = 0
    return copy, dead


def gain_jump(frames: np.ndarray, seed: int = 0) -> tuple[np.ndarray, range]:
    """The left half of the detector loses 30% of its gain for a fifth of the run."""
    copy, first = frames.copy(), len(frames) * (1 + seed % 3) // 5
    weak = range(first, first + len(frames) // 5)
    left = np.s_[weak, :, : frames.shape[2] // 2]
    copy[left] = (0.7 * frames[left]).round()
    return copy, weak
