"""The geometry of charts: SVG paths that stretch to any width, with their labels placed by percentage."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from rfpca_cli.arrays import Bools, Floats

# The box of a chart of items. Points that fall on one spot are drawn once, which bounds the size of the page.
WIDTH = 400
HEIGHT = 100
LARGEST_DRAWN = 1e300  # so that the range of a curve does not overflow
MOST_STEPS = 5  # between the ticks of an axis
CHART_MARGIN = 5 / 1.1  # in percent: a twentieth of the range at each end
TRACE_MARGIN = 6
WEIGHT_RANGE = (1e-9, 1e9)
LEAST_LOG_WEIGHTS = (-0.3, 0.3)  # the axis always reaches from about 0.5 to 2
MOST_DECADES_LABELLED = 6
LAST_ITEM_LABEL = 0.97  # as a share of the width; one further right would not fit

Ticks = list[tuple[float, str]]  # each label, after its place in percent
Drawing = dict[str, Any]  # the paths and labels that a template shows of one chart


@dataclass(frozen=True)
class Axis:
    """A linear scale. Calling it gives percentages, from the left or, if it is `upright`, from the top."""

    low: float
    high: float
    upright: bool = False
    margin: float = 5  # in percent, at each end

    @classmethod
    def over(cls, values: Floats, *, upright: bool = False) -> Self:
        """The axis that covers the values. If they are all equal, they lie in its middle."""
        low, high = (float(values.min()), float(values.max())) if values.size else (0, 0)
        spare = max(abs(low), 1) if high - low <= 1e-9 * abs(low) else 0
        return cls(low - spare, high + spare, upright)

    def __call__(self, values: Floats | float) -> Floats:
        shares = (np.asarray(values) - self.low) / ((self.high - self.low) or 1)
        places = self.margin + (100 - 2 * self.margin) * shares
        return 100 - places if self.upright else places

    def ticks(self, *, whole: bool = False) -> Ticks:
        """Labels at round numbers, or only at the `whole` ones among them."""
        step = _round_step(self.high - self.low)
        multiples = range(math.ceil(self.low / step - 1e-9), math.floor(self.high / step + 1e-9) + 1)
        ticks = [float(f"{multiple * step:.12g}") for multiple in multiples]
        return [(float(self(tick)), f"{tick:g}") for tick in ticks if tick.is_integer() or not whole]


def svg_path(xs: Floats, ys: Floats) -> str:
    """A line through the points, which breaks where a value is NaN."""
    steps = []
    joined = False
    for x, y in zip(xs.tolist(), ys.tolist(), strict=True):
        if not math.isnan(y):
            steps.append(f"L{x:.1f} {y:.1f}" if joined else f"M{x:.1f} {y:.1f}h0")
        joined = not math.isnan(y)
    return "".join(steps)


def svg_dots(xs: Floats, ys: Floats) -> str:
    return "".join(f"M{x:.1f} {y:.1f}h.01" for x, y in zip(xs.tolist(), ys.tolist(), strict=True) if not math.isnan(y))


def band_trace(xs: Floats, curves: Floats, samples: Floats | None = None) -> Drawing:
    """Draws four `curves` in a box of 100 by 100: an item, the normal mean, and the band's upper and lower edges.

    `samples` is (xs, ys): the lowest and the highest sample at each point, where the item's curve averages several.
    """
    sample_xs, sample_ys = np.empty((2, 0)) if samples is None else samples
    shown = np.append(curves, sample_ys)
    up = Axis(np.nanmin(shown), np.nanmax(shown), upright=True, margin=TRACE_MARGIN)
    line, mean, upper, lower = up(curves)
    return {
        "line": svg_path(xs, line),
        "samples": svg_path(sample_xs, up(sample_ys)),
        "mean": svg_path(xs, mean),
        "band": svg_path(np.append(xs, xs[::-1]), np.append(upper, lower[::-1])) + "Z",
        "low": up.low,
        "high": up.high,
    }


def weight_chart(weights: Floats, flagged: Bools, limit: float | None) -> Drawing:
    """The weights, on a log axis."""
    logs = np.log10(np.clip(weights, *WEIGHT_RANGE))
    shown = np.append(logs, [*LEAST_LOG_WEIGHTS, math.log10(limit or 1)])
    up = Axis(np.nanmin(shown), np.nanmax(shown), upright=True, margin=CHART_MARGIN)
    ticks = [10.0**power for power in range(math.ceil(up.low), math.floor(up.high) + 1)]
    if len(ticks) < 3:
        ticks = [step * 10.0**power for power in range(-3, 3) for step in (1, 2, 5)]
    stride = math.ceil((up.high - up.low) / MOST_DECADES_LABELLED)
    labels = {math.log10(tick): f"{tick:g}" for tick in ticks if round(math.log10(tick)) % stride == 0}
    clipped = int(np.count_nonzero((weights < WEIGHT_RANGE[0]) | (weights > WEIGHT_RANGE[1])))
    return _chart(logs, flagged, up, labels, line=None if limit is None else math.log10(limit), clipped=clipped)


def score_chart(scores: Floats, flagged: Bools, threshold: float | None) -> Drawing:
    """The scores, on log(1 + score), so that gross outliers leave room for the region around the threshold."""
    heights = np.log1p(scores)
    above_threshold = math.log1p((threshold or 2) + 1)
    up = Axis(0, np.nanmax(np.append(heights, above_threshold)), upright=True, margin=CHART_MARGIN)
    ticks = (0, 1, 2, 3, 5, 10, 20, 50) if up.high < 4 else (0, 2, 10, 100, 1000, 10_000)
    labels = {math.log1p(tick): f"{tick:,}" for tick in ticks}
    return _chart(heights, flagged, up, labels, line=None if threshold is None else math.log1p(threshold))


def _chart(
    heights: Floats, flagged: Bools, up: Axis, labels: dict[float, str], line: float | None, clipped: int = 0
) -> Drawing:
    """One figure of every item. `line` is the threshold, and `clipped` counts the items beyond the axis."""
    count = len(heights)

    def points(chosen: Bools) -> str:
        items = np.flatnonzero(chosen & ~np.isnan(heights))
        xs = np.rint((items + 0.5) / count * WIDTH).astype(int)
        ys = np.rint(up(heights[items])).astype(int)
        spots = np.unique(xs * (HEIGHT + 1) + ys)
        return "".join("M{} {}h.01".format(*divmod(spot, HEIGHT + 1)) for spot in spots)

    labelled = range(0, math.ceil(LAST_ITEM_LABEL * count), round(_round_step(max(count, MOST_STEPS))))
    return {
        "normal": points(~flagged),
        "flagged": points(flagged),
        "y_ticks": [(float(up(height)), label) for height, label in labels.items() if 0 <= up(height) <= 100],
        "x_ticks": [(100 * (item + 0.5) / count, f"{item:,}") for item in labelled],
        "line": None if line is None else float(up(line)),
        "clipped": clipped,
    }


def _round_step(span: float) -> float:
    """The smallest round number that covers the span in MOST_STEPS."""
    power = 10.0 ** math.floor(math.log10(span / MOST_STEPS))
    return next(power * factor for factor in (1, 2, 5, 10, 20) if span / (power * factor) <= MOST_STEPS)
