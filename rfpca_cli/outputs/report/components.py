"""The report of `project`: the components, the items in their plane, and some reconstructions."""

import math
from collections.abc import Sequence

import numpy as np

from rfpca_cli.arrays import Bools, Floats, Ints
from rfpca_cli.detection.model import Model
from rfpca_cli.inputs.catalog import Catalog
from rfpca_cli.matrix_t.items import Block
from rfpca_cli.matrix_t.projection import Components, Projection
from rfpca_cli.outputs.projections import Overview
from rfpca_cli.outputs.report import save_page
from rfpca_cli.outputs.report.charts import LARGEST_DRAWN, MOST_STEPS, Axis, Drawing, svg_dots, svg_path
from rfpca_cli.outputs.report.drawing import Pictures, aspect_of
from rfpca_cli.prepare.preparation import Preparation

CURVES = 4  # the components of each factor that are drawn
BASIS_IMAGES = 12
TRACES = 4  # the sensors of each example
MOST_LABELS = {"row": 8, "column": 24}
MOST_DOTS = 24  # a longer curve is only a line
MOST_POINTS = 2000  # of the scatter plot, evenly spaced through the items
MOST_LOW_POINTS = 200  # further ones, for the lowest weights
LOW_WEIGHT = 0.5
SMALLEST_SHOWN = 1e-8  # of the first eigenvalue
EXAMPLE_QUANTILES = (0.25, 0.5, 0.75, 0)  # of the weights


def example_items(weights: Floats) -> Ints:
    """Three typical items, and the one of the lowest weight."""
    order = np.argsort(weights)[: np.count_nonzero(~np.isnan(weights))]
    if not len(order):
        return order
    return np.unique([order[int(share * len(order))] for share in EXAMPLE_QUANTILES])


def save_components_report(
    path: str, catalog: Catalog, model: Model, projection: Projection, overview: Overview, examples: Block | None
) -> None:
    preparation = model.preparation
    rows, cols = projection.rows, projection.cols
    pictures = None
    basis = {}
    if not preparation.shaped_like_recordings:
        pictures = Pictures(model.matrix_t, preparation)
        for row, col in projection.leading(BASIS_IMAGES):
            basis[f"z{row}_{col}"] = pictures.basis(np.outer(rows.vectors[:, row], cols.vectors[:, col]))
    cards: list[Drawing] = []
    if examples is not None:
        with np.errstate(over="ignore", invalid="ignore"):
            rebuilt = projection.restore(projection(examples))
        pairs = np.stack([examples.values.astype(np.float64), rebuilt], axis=1)
        for item, pair in zip(examples.ids.tolist(), pairs, strict=True):
            drawn = _traces(pair, preparation, projection) if pictures is None else list(map(pictures.item, pair))
            cards.append({"name": catalog.name_of(item), "weight": overview.weights[item], "drawn": drawn})
    save_page(
        "components.html",
        path,
        catalog=catalog,
        model=model,
        projection=projection,
        kept=overview.kept_text(),
        sides=[_side("row", rows, _row_names(preparation)), _side("column", cols, preparation.sensor_names)],
        ranks=list(zip(overview.ranks.items(), overview.squares[2:].tolist(), strict=True)),
        total=float(overview.squares[0]) if 0 < overview.squares[0] < np.inf else None,
        mean=pictures and pictures.normal,
        basis=basis,
        aspect=aspect_of(*preparation.input_shape),
        scatter=_scatter(catalog, projection, overview),
        low_weight=LOW_WEIGHT,
        cards=sorted(cards, key=lambda card: -card["weight"]),
    )


def _row_names(preparation: Preparation) -> list[str] | None:
    """Under --item-per-row, the header of the table's column that each working row lies on."""
    if preparation.sensors is None or preparation.sensors.points is None:
        return None
    points = preparation.sensors.points
    return [points[at] for at in _middles(len(points), preparation.size[0])]


def _middles(length: int, count: int) -> Ints:
    """The middle index of each of `count` equal parts of a length."""
    return ((np.arange(count) + 0.5) * length / count).astype(int)


def _side(word: str, components: Components, names: Sequence[str] | None) -> Drawing:
    """The two charts of the row factor or of the column factor."""
    vectors = components.vectors[:, :CURVES]
    places = np.arange(len(vectors), dtype=float)
    across = Axis.over(places)
    up = Axis.over(np.append(vectors, 0), upright=True)
    x_ticks = across.ticks(whole=True)
    if names:
        x_ticks = [(float(across(at)), names[at]) for at in _middles(len(places), min(len(places), MOST_LABELS[word]))]
    curves = {
        "x_ticks": x_ticks,
        "y_ticks": up.ticks(),
        "named": names is not None,
        "lines": [svg_path(across(places), up(vector)) for vector in vectors.T],
        "dots": [svg_dots(across(places), up(vector)) if len(places) <= MOST_DOTS else "" for vector in vectors.T],
    }
    return {"word": word, "scree": _scree(components), "curves": curves}


def _scree(components: Components) -> Drawing:
    """The scree plot: each component's share of the variance, on a log axis."""
    shares = components.variances / components.variances.sum()
    logs = np.log10(np.maximum(shares, SMALLEST_SHOWN * shares[0]))
    numbers = np.arange(1.0, len(shares) + 1)
    top = math.ceil(logs[0])
    bottom = math.floor(logs[-1])
    across = Axis.over(numbers)
    up = Axis.over(np.array([bottom, top]), upright=True)
    stride = 1 + int(logs[0] - logs[-1]) // MOST_STEPS
    kept = numbers <= components.count
    return {
        "x_ticks": across.ticks(whole=True),
        "y_ticks": [(float(up(power)), f"{100 * 10.0**power:g}%") for power in range(top, bottom - 1, -stride)],
        "line": svg_path(across(numbers), up(logs)),
        "kept": svg_dots(across(numbers[kept]), up(logs[kept])),
        "dropped": svg_dots(across(numbers[~kept]), up(logs[~kept])),
        "caption": f"The first {components.count} of {len(shares)} are kept: {shares[kept].sum():.1%} of this factor.",
    }


def _scatter(catalog: Catalog, projection: Projection, overview: Overview) -> Drawing | None:
    """The scatter plot of evenly spaced items, and of those with the lowest weights."""
    weights = overview.weights
    usable = np.flatnonzero(~np.isnan(weights))
    if not len(usable):
        return None
    lowest = np.argsort(weights)[:MOST_LOW_POINTS]
    spaced = usable[_middles(len(usable), min(len(usable), MOST_POINTS))]
    ids = np.union1d(spaced, lowest[weights[lowest] < LOW_WEIGHT])
    values = np.nan_to_num(overview.leading[ids]).astype(float)
    labels = [f"z{row}_{col}" for row, col in projection.leading(2)]
    if len(labels) == 1:
        values[:, 0] = ids
        labels.insert(0, "the item's number")
    low = weights[ids] < LOW_WEIGHT
    across = _scatter_axis(values[:, 0], low, upright=False)
    up = _scatter_axis(values[:, 1], low, upright=True)
    places = np.array([across(values[:, 0]), up(values[:, 1])])
    inside = places.clip(0, 100)
    names = map(catalog.name_of, ids.tolist())
    return {
        "x_ticks": across.ticks(),
        "y_ticks": up.ticks(),
        "labels": labels,
        "points": sorted(zip(low.tolist(), *inside.tolist(), names, weights[ids], strict=True)),  # the low ones on top
        "outside": int((inside != places).any(axis=0).sum()),
        "left_out": len(usable) - len(ids),
    }


def _scatter_axis(values: Floats, low: Bools, *, upright: bool) -> Axis:
    """An axis that does not stretch to gross outliers, which are among the items of `low` weight."""
    usual = values if low.all() else values[~low]
    reach = np.ptp(usual)
    return Axis.over(values.clip(usual.min() - reach, usual.max() + reach), upright=upright)


def _traces(pair: Floats, preparation: Preparation, projection: Projection) -> list[Drawing]:
    """An item and its reconstruction, for the sensors that vary most. In an array, time runs along the longer axis."""
    names = preparation.sensor_names
    rows, cols = preparation.input_shape
    if names is not None or rows >= cols:
        pair = pair.transpose(0, 2, 1)
        variances = np.diag(projection.model.colcov)
        names = names or tuple(f"column {at}" for at in range(len(variances)))
    else:
        variances = np.diag(projection.model.rowcov)
        names = tuple(f"row {at}" for at in range(len(variances)))
    steps = np.arange(pair.shape[2], dtype=float)
    xs = Axis.over(steps)(steps)
    traces = []
    for sensor in sorted(np.argsort(-variances, kind="stable")[:TRACES]):
        curves = pair[:, sensor].clip(-LARGEST_DRAWN, LARGEST_DRAWN)
        up = Axis.over(curves[~np.isnan(curves)], upright=True)
        item, rebuilt = (svg_path(xs, up(curve)) for curve in curves)
        traces.append({"name": names[sensor], "item": item, "rebuilt": rebuilt, "axis": up})
    return traces
