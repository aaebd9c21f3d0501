"""Synthetic cycles of a test bench, and faults to plant in them."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

SENSORS = ("force", "stroke", "pressure", "current")
NOISE = np.array([2.0, 0.05, 0.02, 0.01])
RATE = 100  # rows in a second
FAULTS = ("glitch", "step", "stuck", "cut short")


def cycle(random: np.random.Generator, *, speed_varies: bool, rows: int = 1000) -> np.ndarray:
    """Its length varies by 3%: because the whole cycle runs faster or slower, or because the recording stops later."""
    count = round(rows * (1 + 0.03 * random.uniform(-1, 1)))
    phase = np.arange(count) / (count if speed_varies else rows)
    shapes = [
        400 * np.exp(-(((phase - 0.5) / 0.12) ** 2)),
        10 * (1 - np.cos(2 * np.pi * phase)),
        6 + 2 * np.tanh((phase - 0.3) * 20) - 2 * np.tanh((phase - 0.7) * 20),
        1.5 + 0.4 * np.sin(6 * np.pi * phase),
    ]
    return np.column_stack(shapes) * random.normal(1, 0.01, 4) + random.normal(0, NOISE, (count, 4))


def spoil(values: np.ndarray, fault: str, random: np.random.Generator) -> tuple[np.ndarray, int, int]:
    """The spoilt cycle, the sensor, and the row where the fault starts."""
    values, sensor, row = values.copy(), int(random.integers(4)), int(random.uniform(0.1, 0.8) * len(values))
    if fault == "glitch":
        values[row, sensor] += random.choice([-12, 12]) * NOISE[sensor]
    elif fault == "step":
        values[row:, sensor] += random.choice([-6, 6]) * NOISE[sensor]
    elif fault == "stuck":
        values[row : row + RATE, sensor] = values[row, sensor]
    else:
        values = values[: int(0.8 * len(values))]
    return values, sensor, row


def write_cycles(folder: Path, cycles: Iterable[np.ndarray]) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    for number, values in enumerate(cycles):
        table = np.column_stack([np.arange(len(values)) / RATE, values])
        np.savetxt(folder / f"cycle{number}.csv", table, "%.4f", ",", header=",".join(("time", *SENSORS)), comments="")
    return folder
