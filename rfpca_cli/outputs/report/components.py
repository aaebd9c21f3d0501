"""The page of `rfpca project --report`."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from rfpca_cli.arrays import Floats, Ints
from rfpca_cli.detection.model import Model
from rfpca_cli.inputs.catalog import Catalog
from rfpca_cli.matrix_t.items import Block
from rfpca_cli.matrix_t.projection import Components, Projection, count_for
from rfpca_cli.outputs.projections import Overview
from rfpca_cli.outputs.report.charts import Axis
from rfpca_cli.outputs.report.curves import svg_path
from rfpca_cli.outputs.report.drawing import Pictures, aspect_of
from rfpca_cli.outputs.report.templates import figure, save_page
from rfpca_cli.prepare.preparation import Preparation

CURVES, BASIS_IMAGES, TRACES = 4, 12, 4
MOST_POINTS = 2000
LOW_WEIGHT = 0.5
SHARES = (0.5, 0.8, 0.9, 0.95, 0.99)
SMALLEST_SHOWN = 1e-8  # of the first eigenvalue
EXAMPLE_QUANTILES = (0.25, 0.5, 0.75, 0)  # of the weights


@dataclass(frozen=True)
class Side:
    """The rows or the columns."""

    word: str
    components: Components
    names: tuple[str, ...] | None


def example_items(weights: Floats) -> Ints:
    """Three typical items, and the one of the lowest weight."""
    order = np.argsort(weights)[: np.count_nonzero(~np.isnan(weights))]
    return np.unique(order[[int(share * len(order)) for share in EXAMPLE_QUANTILES]]) if len(order) else order


def save_components_report(
    path: str, catalog: Catalog, model: Model, projection: Projection, overview: Overview, examples: Block | None
) -> None:
    preparation = model.preparation
    points = None if preparation.sensors is None else preparation.sensors.points
    row_names = None if points is None else tuple(np.take(points, _middles(len(points), preparation.size[0])).tolist())
    sides = Side("row", projection.rows, row_names), Side("column", projection.cols, preparation.sensor_names)
    pictures = None if preparation.shaped_like_recordings else Pictures(model.matrix_t, preparation)
    cards: list[dict[str, Any]] = []
    if examples is not None:
        with np.errstate(over="ignore", invalid="ignore"):
            rebuilt = projection.restore(projection(examples))
        for item, *pair in zip(examples.ids.tolist(), examples.values.astype(np.float64), rebuilt, strict=True):
            card = {"name": catalog.name_of(item), "weight": overview.weights[item]}
            drawn = _traces(np.array(pair), preparation, projection) if pictures is None else map(pictures.item, pair)
            cards.append(card | {"drawn": list(drawn)})
    basis = {
        f"z{row}_{col}": pictures.basis(np.outer(projection.rows.vectors[:, row], projection.cols.vectors[:, col]))
        for row, col in projection.leading(BASIS_IMAGES)
        if pictures is not None
    }
    save_page(
        "components.html",
        path,
        catalog=catalog,
        model=model,
        projection=projection,
        kept=overview.kept_text(),
        sides=[{"word": side.word, "scree": _scree(side.components), "curves": _curves(side)} for side in sides],
        ranks={share: [count_for(side.components.variances, share) for side in sides] for share in SHARES},
        mean=pictures and pictures.normal,
        basis=basis,
        aspect=aspect_of(*preparation.input_shape),
        scatter=_scatter(catalog, projection, overview),
        low_weight=LOW_WEIGHT,
        cards=sorted(cards, key=lambda card: -card["weight"]),
    )


def _middles(length: int, count: int) -> Ints:
    """The middle one of each of `count` equal runs."""
    return ((np.arange(count) + 0.5) * length / count).astype(int)


def _scree(components: Components) -> dict[str, Any]:
    shares = components.variances / components.variances.sum()
    logs, numbers = np.log10(np.maximum(shares, SMALLEST_SHOWN * shares[0])), np.arange(1.0, len(shares) + 1)
    across, up = Axis.over(numbers), Axis.over(np.array([math.floor(logs[-1]), math.ceil(logs[0])]), upright=True)
    powers = range(math.ceil(logs[0]), math.floor(logs[-1]) - 1, -1 - int(logs[0] - logs[-1]) // 5)
    xs, ys, count = across(numbers), up(logs), components.count
    return {
        "x_ticks": across.ticks(whole=True),
        "y_ticks": [(float(up(power)), f"{10.0 ** (power + 2):g}%") for power in powers],
        "line": svg_path(xs, ys),
        "kept": _dots(xs[:count], ys[:count]),
        "dropped": _dots(xs[count:], ys[count:]),
        "caption": f"The first {count} of {len(shares)} are kept: {shares[:count].sum():.1%} of this factor.",
    }


def _dots(xs: Floats, ys: Floats) -> str:
    return "".join(f"M{x:.1f} {y:.1f}h.01" for x, y in zip(xs.tolist(), ys.tolist(), strict=True))


def _curves(side: Side) -> dict[str, Any]:
    vectors = side.components.vectors[:, :CURVES]
    places = np.arange(len(vectors), dtype=float)
    across, up = Axis.over(places), Axis.over(np.append(vectors, 0), upright=True)
    labelled = _middles(len(places), min(len(places), 24 if side.word == "column" else 8)).tolist()
    return {
        "x_ticks": [(float(across(at)), side.names[at]) for at in labelled] if side.names else across.ticks(whole=True),
        "y_ticks": up.ticks(),
        "named": side.names is not None,
        "lines": [svg_path(across(places), up(vector)) for vector in vectors.T],
        "dots": [_dots(across(places), up(vector)) if len(places) <= 24 else "" for vector in vectors.T],
    }


def _scatter(catalog: Catalog, projection: Projection, overview: Overview) -> dict[str, Any] | None:
    """Of evenly spaced items, and of those with the lowest weights. The axes do not reach gross outliers."""
    weights = overview.weights
    usable = np.flatnonzero(~np.isnan(weights))
    if not len(usable):
        return None
    lowest = np.argsort(weights)[: MOST_POINTS // 10]
    spaced = usable[_middles(len(usable), min(len(usable), MOST_POINTS))]
    ids = np.union1d(spaced, lowest[weights[lowest] < LOW_WEIGHT])
    values, labels = np.nan_to_num(overview.leading[ids]).astype(float), [f"z{r}_{c}" for r, c in projection.leading(2)]
    if len(labels) == 1:
        values[:, 0], labels = ids, ["the item's number", *labels]
    low = weights[ids] < LOW_WEIGHT
    axes = []
    for upright, column in enumerate(values.T):
        usual = column if low.all() else column[~low]
        reach = np.ptp(usual)
        axes.append(Axis.over(column.clip(usual.min() - reach, usual.max() + reach), upright=bool(upright)))
    xs, ys = axes[0](values[:, 0]), axes[1](values[:, 1])
    inside = np.clip([xs, ys], 0, 100)
    points = zip(ids.tolist(), *inside.tolist(), low.tolist(), strict=True)
    return {
        "x_ticks": axes[0].ticks(),
        "y_ticks": axes[1].ticks(),
        "labels": labels,
        "points": sorted((is_low, x, y, catalog.name_of(item), weights[item]) for item, x, y, is_low in points),
        "outside": int((inside != [xs, ys]).any(axis=0).sum()),
        "left_out": len(usable) - len(ids),
    }


def _traces(pair: Floats, preparation: Preparation, projection: Projection) -> list[dict[str, str]]:
    """An item and its reconstruction, for the sensors that vary most. Time runs along the longer axis of an array."""
    names, model = preparation.sensor_names, projection.model
    by_column = names is not None or preparation.input_shape[0] >= preparation.input_shape[1]
    spreads, traces = np.diag(model.colcov if by_column else model.rowcov), []
    for sensor in np.sort(np.argsort(-spreads, kind="stable")[:TRACES]).tolist():
        curves = (pair[:, :, sensor] if by_column else pair[:, sensor]).clip(-1e300, 1e300)
        places = np.arange(curves.shape[1], dtype=float)
        xs, up = Axis.over(places)(places), Axis.over(curves[~np.isnan(curves)], upright=True)
        name = f"{'column' if by_column else 'row'} {sensor}" if names is None else names[sensor]
        item, rebuilt = (svg_path(xs, up(curve)) for curve in curves)
        traces.append({"name": name, "item": item, "rebuilt": rebuilt, "low": figure(up.low), "high": figure(up.high)})
    return traces
