"""Charts as SVG paths that stretch to any width, with their labels placed by percentage."""

import math
from dataclasses import dataclass

import numpy as np

from rfpca_cli.arrays import Bools, Floats

WIDTH, HEIGHT = 400, 100  # points that fall on one spot are drawn once, which bounds the size for any number of items
WEIGHT_RANGE = (1e-9, 1e9)


@dataclass(frozen=True)
class Chart:
    normal: str
    flagged: str
    y_ticks: list[tuple[float, str]]  # percentages from the top
    x_ticks: list[tuple[float, str]]
    line: float | None
    clipped: int = 0


@dataclass(frozen=True)
class Axis:
    """Calling it gives percentages, from the left or, if it is `upright`, from the top."""

    low: float
    high: float
    upright: bool

    @classmethod
    def over(cls, values: Floats, *, upright: bool = False) -> "Axis":
        low, high = (float(values.min()), float(values.max())) if values.size else (0, 0)
        spare = max(abs(low), 1) if high - low <= 1e-9 * abs(low) else 0
        return cls(low - spare, high + spare, upright)

    def __call__(self, values: Floats | float) -> Floats:
        shares: Floats = 5 + 90 * ((np.asarray(values) - self.low) / (self.high - self.low))
        return 100 - shares if self.upright else shares

    def ticks(self, *, whole: bool = False) -> list[tuple[float, str]]:
        ticks = round_ticks(self.low, self.high)
        return [(float(self(tick)), f"{tick:g}") for tick in ticks if tick.is_integer() or not whole]


def weight_chart(weights: Floats, flagged: Bools, limit: float | None) -> Chart:
    logs = np.log10(np.clip(weights, *WEIGHT_RANGE))
    shown = np.append(logs[~np.isnan(logs)], [-0.3, 0.3, math.log10(limit or 1)])
    low, high = shown.min(), shown.max()
    ticks = [10.0**power for power in range(math.ceil(low), math.floor(high) + 1)]
    if len(ticks) < 3:
        ticks = [step * 10.0**power for power in range(-3, 3) for step in (1, 2, 5)]
    ticks = [tick for tick in ticks if round(math.log10(tick)) % math.ceil((high - low) / 6) == 0]
    marks = [(math.log10(tick), f"{tick:g}") for tick in ticks]
    clipped = int(np.count_nonzero((weights < WEIGHT_RANGE[0]) | (weights > WEIGHT_RANGE[1])))
    return _chart(logs, flagged, low, high, marks, None if limit is None else math.log10(limit), clipped)


def score_chart(scores: Floats, flagged: Bools, threshold: float | None) -> Chart:
    """On log(1 + score), so that gross outliers leave room for the region around the threshold."""
    heights = np.log1p(scores)
    high = np.append(heights[~np.isnan(heights)], math.log1p((threshold or 2) + 1)).max()
    steps = (0, 1, 2, 3, 5, 10, 20, 50) if high < 4 else (0, 2, 10, 100, 1000, 10_000)
    marks = [(math.log1p(step), f"{step:,}") for step in steps]
    return _chart(heights, flagged, 0, high, marks, None if threshold is None else math.log1p(threshold), 0)


def round_ticks(low: float, high: float) -> list[float]:
    """Up to six round numbers in a range."""
    power = 10.0 ** math.floor(math.log10((high - low) / 5))
    step = next(power * factor for factor in (1, 2, 5, 10, 20) if (high - low) / (power * factor) <= 5)
    return [
        float(f"{at * step:.12g}") for at in range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)
    ]


def _chart(
    heights: Floats,
    flagged: Bools,
    low: float,
    high: float,
    marks: list[tuple[float, str]],
    line: float | None,
    clipped: int,
) -> Chart:
    margin = (high - low) * 0.05
    top, extent = high + margin, high - low + 2 * margin
    count = len(heights)

    def points(chosen: Bools) -> str:
        items = np.flatnonzero(chosen & ~np.isnan(heights))
        xs = np.rint((items + 0.5) / count * WIDTH).astype(int)
        ys = np.rint((top - heights[items]) / extent * HEIGHT).astype(int)
        return "".join("M{} {}h.01".format(*divmod(spot, HEIGHT + 1)) for spot in np.unique(xs * (HEIGHT + 1) + ys))

    power = 10 ** math.floor(math.log10(max(count / 5, 1)))
    step = next(power * factor for factor in (1, 2, 5, 10) if count / (power * factor) <= 5)
    return Chart(
        normal=points(~flagged),
        flagged=points(flagged),
        y_ticks=[(100 * (top - at) / extent, label) for at, label in marks if top - extent <= at <= top],
        x_ticks=[(100 * (item + 0.5) / count, f"{item:,}") for item in range(0, math.ceil(0.97 * count), step)],
        line=None if line is None else 100 * (top - line) / extent,
        clipped=clipped,
    )
