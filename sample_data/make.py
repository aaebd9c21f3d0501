"""Make the synthetic sample data in this folder: python sample_data/make.py [FOLDER]"""

import csv
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import h5py
import numpy as np
from PIL import Image
from scipy.io import wavfile
from scipy.ndimage import gaussian_filter

SIDE = 96
PARTS = 160
RECORDINGS, STEPS, SENSORS = 160, 60, 8
PART_FAULTS = {
    9: "scratch",
    34: "missing bolt hole",
    58: "out of focus",
    77: "chipped rim",
    102: "stain",
    125: "lamp off",
    146: "crack",
}
KEYS = 120
KEY_FAULTS = {17: "missing tooth", 44: "bent tip", 63: "scratch", 88: "lamp at half power", 105: "blocked hole"}
CYCLES = 50
CYCLE_FAULTS = {14: "force glitch", 27: "pressure stuck", 38: "cut short"}
RATE, WINDOW, WINDOWS = 4000, 800, 140
HUM_FAULTS = {41: "whine at 1,320 Hz", 77: "click", 103: "running fast"}
FRAMES, FRAME_SIDE = 120, 48
SCAN_FAULTS = {17: "cosmic ray", 38: "beam dip", 55: "stage jolt", 106: "repeated frame"}
DEAD_FRAMES = range(75, 91)
RECORDING_FAULTS = {
    "sensors.npy": {31: "sensor 2 stuck", 95: "sensor 5 noisy", 120: "spike at step 40", 147: "reversed in time"},
    "sensors.h5": {12: "sensor 6 drifts", 118: "all sensors frozen", 139: "sensor 0 drops out"},
}


def inside(distance: np.ndarray, edge: float) -> np.ndarray:
    """From 1 well within the edge to 0 beyond it."""
    return np.clip((edge - distance) / 1.4 + 0.5, 0, 1)


def flange(random: np.random.Generator, fault: str | None) -> np.ndarray:
    """A turned steel flange with six bolt holes, on a dark belt, placed and lit a little differently each time."""
    y, x = np.mgrid[:SIDE, :SIDE] - (SIDE - 1) / 2 + random.uniform(-1, 1, (2, 1, 1))
    radius = np.hypot(x, y)

    def stroke(x0: float, y0: float, x1: float, y1: float) -> np.ndarray:
        along = np.clip(((x - x0) * (x1 - x0) + (y - y0) * (y1 - y0)) / ((x1 - x0) ** 2 + (y1 - y0) ** 2), 0, 1)
        return inside(np.hypot(x - x0 - along * (x1 - x0), y - y0 - along * (y1 - y0)), 0.6)

    metal = inside(radius, 41) * (1 - inside(radius, 11))
    turn = random.uniform(-0.03, 0.03)
    for hole in range(1 if fault == "missing bolt hole" else 0, 6):
        angle = turn + hole * np.pi / 3
        metal *= 1 - inside(np.hypot(x - 31 * np.cos(angle), y - 31 * np.sin(angle)), 4.2)
    if fault == "chipped rim":
        metal *= 1 - inside(np.hypot(x + 4, y + 43), 7.5)

    sheen = 16 * np.cos(2 * np.arctan2(y, x) + random.normal(0.9, 0.2))
    shade = 150 + sheen + 26 * inside(radius, 20) + 3 * np.sin(1.9 * radius + random.uniform(0, 2 * np.pi))
    shade += gaussian_filter(random.normal(0, 30, x.shape), 4)
    if fault == "scratch":
        shade += 70 * stroke(-30, 8, -8, 24)
    if fault == "crack":
        shade -= 85 * np.maximum(stroke(9, -8, 17, -12), stroke(17, -12, 24, -20))
    if fault == "stain":
        shade -= 75 * np.exp(-(((x - 1) / 6) ** 2) - ((y - 27) / 4) ** 2)

    picture = (38 + (shade - 38) * metal) * random.normal(1, 0.03) * (1 + x * random.normal(0, 0.0006))
    picture = gaussian_filter(picture, 2.5) if fault == "out of focus" else picture
    picture = picture * (0.2 if fault == "lamp off" else 1) + random.normal(0, 1.5, x.shape)
    return np.clip(picture, 0, 255).round().astype(np.uint8)


def key(random: np.random.Generator, fault: str | None) -> np.ndarray:
    """A key that lies at any angle on a light belt, under a lamp whose brightness wanders by 15% either way."""
    down, across = np.mgrid[:SIDE, :SIDE] - (SIDE - 1) / 2 + random.uniform(-5, 5, (2, 1, 1))
    angle = random.uniform(0, 2 * np.pi)
    x, y = across * np.cos(angle) + down * np.sin(angle), down * np.cos(angle) - across * np.sin(angle)
    if fault == "bent tip":
        y = y + 0.3 * np.maximum(x - 20, 0)

    metal = np.maximum(inside(np.hypot(x + 22, y), 13), inside(np.abs(y), 3.5) * inside(np.abs(x - 10), 26))
    for at, height in [(12, 9), (21, 7), (30, 10)][fault == "missing tooth" :]:
        metal = np.maximum(metal, inside(np.abs(x - at), 2.6) * inside(np.abs(y - height / 2), height / 2))
    if fault != "blocked hole":
        metal *= 1 - inside(np.hypot(x + 27, y), 3.5)

    shade = 75 + 18 * inside(np.abs(y), 1) * (x > -8) + gaussian_filter(random.normal(0, 25, x.shape), 3)
    if fault == "scratch":
        shade += 60 * inside(np.abs(x + 17 - 0.3 * y), 0.6) * inside(np.abs(y), 8)
    light = random.uniform(0.85, 1.15) * (0.5 if fault == "lamp at half power" else 1)
    picture = (190 + (shade - 190) * metal) * light + random.normal(0, 1, x.shape)
    return np.clip(picture, 0, 255).round().astype(np.uint8)


def press_cycle(random: np.random.Generator, fault: str | None) -> np.ndarray:
    """One stroke of a press, seen by eight sensors in different units."""
    time = np.linspace(0, 1, STEPS)[:, None] + random.uniform(-0.02, 0.02)
    peaks, widths = np.linspace(0.25, 0.7, SENSORS), np.array([0.08, 0.15, 0.1, 0.25, 0.06, 0.12, 0.3, 0.1])
    signals = random.uniform(0.9, 1.1) * np.exp(-(((time - peaks) / widths) ** 2))
    signals += gaussian_filter(random.normal(0, 0.08, signals.shape), (4, 0)) + random.normal(0, 0.015, signals.shape)
    match fault:
        case "sensor 2 stuck":
            signals[:, 2] = 0.6
        case "sensor 5 noisy":
            signals[:, 5] += random.normal(0, 0.15, STEPS)
        case "spike at step 40":
            signals[40] += 0.5
        case "reversed in time":
            signals = signals[::-1]
        case "sensor 6 drifts":
            signals[:, 6] += np.linspace(0, 0.7, STEPS)
        case "all sensors frozen":
            signals[:] = signals[0]
        case "sensor 0 drops out":
            signals[8:, 0] = 0
    units, offsets = [900, 35, 4, 12, 0.02, 180, 6, 1.5], [0, 5, 0, 60, 0, 1400, 21, 0]
    return (signals * units + offsets).astype(np.float32)


def logged_cycle(random: np.random.Generator, fault: str | None) -> np.ndarray:
    """The time, force, pressure and current of one stroke, logged at 20 Hz until a little after it ends."""
    time = np.arange(random.integers(98, 103)) / 20
    force = 40 * np.exp(-(((time - random.normal(2, 0.01)) / 0.5) ** 2)) * random.normal(1, 0.02)
    pressure = 60 + 20 * (np.tanh((time - 1) * 4) - np.tanh((time - 3) * 4)) * random.normal(1, 0.01)
    current = 3 + force / 20 + random.normal(0, 0.03)
    sensors = np.column_stack([force, pressure, current]) + random.normal(0, [0.3, 0.4, 0.04], (len(time), 3))
    match fault:
        case "force glitch":
            sensors[18, 0] += 6
        case "pressure stuck":
            sensors[32:52, 1] = sensors[32, 1]
    return np.column_stack([time, sensors])[: 70 if fault == "cut short" else None]


def fan_sound(random: np.random.Generator) -> np.ndarray:
    """A fan: five harmonics of a speed that wavers, over the noise of the air."""
    fault, time = (
        np.repeat([HUM_FAULTS.get(at, "") for at in range(WINDOWS)], WINDOW),
        np.arange(WINDOWS * WINDOW) / RATE,
    )
    speed = 97 * (1 + 0.004 * np.sin(1.3 * time)) * np.where(fault == "running fast", 1.12, 1)
    turns = 2 * np.pi * speed.cumsum() / RATE
    sound = sum(np.sin(order * turns + order) / order for order in range(1, 6))
    sound += gaussian_filter(random.normal(0, 0.4, len(time)), 0.7)
    sound += 0.2 * np.sin(2 * np.pi * 1320 * time) * (fault == "whine at 1,320 Hz")
    sound[np.flatnonzero(fault == "click")[400]] += 3.5
    return np.round(128 + 22 * sound).astype(np.uint8)


def scan(random: np.random.Generator) -> np.ndarray:
    """X-ray projections of beads that turn through 180° in a fading beam."""
    y, x = np.mgrid[-1 : 1 : FRAME_SIDE * 1j, -1 : 1 : FRAME_SIDE * 1j]
    angles = np.linspace(0, np.pi, FRAMES)[:, None, None]
    depth = np.zeros((FRAMES, FRAME_SIDE, FRAME_SIDE))
    for height, reach, phase, radius in random.uniform((-0.7, 0.2, 0, 0.15), (0.7, 0.6, 6.3, 0.3), (7, 4)):
        depth += np.sqrt(np.maximum(radius**2 - (y - height) ** 2 - (x - reach * np.cos(angles + phase)) ** 2, 0))
    frames = 200 * np.exp(-2.5 * depth - angles / 20) + random.normal(0, 1, depth.shape)
    at = {fault: number for number, fault in SCAN_FAULTS.items()}
    frames[at["cosmic ray"], 9, 40] = 255
    frames[at["beam dip"]] *= 0.93
    frames[at["stage jolt"]] = np.roll(frames[at["stage jolt"]], 2, axis=0)
    frames[at["repeated frame"]] = frames[at["repeated frame"] - 1]
    frames[DEAD_FRAMES, 30:38] = 0
    return frames.round().clip(0, 255).astype(np.uint8)


def write_cycles(folder: Path, random: np.random.Generator) -> list[tuple]:
    """Returns their rows of planted.csv."""
    names = [f"cycles/cycle{number:03}.csv" for number in range(CYCLES)]
    (folder / "cycles").mkdir(parents=True, exist_ok=True)
    for number, name in enumerate(names):
        rows = logged_cycle(random, CYCLE_FAULTS.get(number))
        np.savetxt(folder / name, rows, "%.2f", ",", header="time,force,pressure,current", comments="")
    return [(names[number], 0, fault) for number, fault in CYCLE_FAULTS.items()]


def write_pictures(folder: Path, noun: str, count: int, faults: dict[int, str], draw: Callable) -> list[tuple]:
    """Returns their rows of planted.csv."""
    names = [f"{noun}s/{noun}{number:03}.png" for number in range(count)]
    (folder / f"{noun}s").mkdir(parents=True, exist_ok=True)
    for number, name in enumerate(names):
        Image.fromarray(draw(faults.get(number))).save(folder / name, optimize=True)
    return [(names[number], 0, fault) for number, fault in faults.items()]


def main(folder: Path) -> None:
    random = np.random.default_rng(1)
    planted = write_pictures(folder, "part", PARTS, PART_FAULTS, partial(flange, random))
    planted += write_pictures(folder, "key", KEYS, KEY_FAULTS, partial(key, np.random.default_rng(2)))
    planted += write_cycles(folder, np.random.default_rng(3))
    wavfile.write(folder / "fan.wav", RATE, fan_sound(np.random.default_rng(4)))
    planted += [("fan.wav", number, fault) for number, fault in HUM_FAULTS.items()]
    with h5py.File(folder / "scan.h5", "w") as file:
        frames = scan(np.random.default_rng(5))
        file.create_dataset("frames", data=frames, chunks=(20, *frames.shape[1:]), compression=9, track_times=False)
    scan_faults = SCAN_FAULTS | dict.fromkeys(DEAD_FRAMES, "dead module")
    planted += [("scan.h5", number, fault) for number, fault in sorted(scan_faults.items())]

    for name, faults in RECORDING_FAULTS.items():
        stack = np.stack([press_cycle(random, faults.get(number)) for number in range(RECORDINGS)])
        planted += [(name, number, fault) for number, fault in faults.items()]
        if name.endswith(".npy"):
            np.save(folder / name, stack)
        else:
            with h5py.File(folder / name, "w") as file:
                stack = stack.astype(np.float16).astype(np.float32)  # fewer digits make a smaller file
                file.create_dataset("press/cycles", data=stack, compression="gzip", shuffle=True, track_times=False)

    with (folder / "planted.csv").open("w", newline="") as table:
        csv.writer(table, lineterminator="\n").writerows([("source", "index", "fault"), *planted])


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)
