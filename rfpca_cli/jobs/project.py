"""Projecting a run's items, and other work that needs only the paper's model."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.detection.model import Model
from rfpca_cli.errors import RfpcaError
from rfpca_cli.matrix_t.items import Block
from rfpca_cli.matrix_t.projection import Projection, count_for
from rfpca_cli.options import Shape
from rfpca_cli.outputs.projections import (
    GROSS_WEIGHT,
    Overview,
    Projected,
    csv_lines,
    projection_format,
    save_pictures,
    save_projections,
)
from rfpca_cli.outputs.stacks import Piece
from rfpca_cli.parallel.run import Outcome, Run
from rfpca_cli.prepare.loading import Loaded
from rfpca_cli.prepare.preparation import Preparation
from rfpca_cli.wording import usable_path

SHARES = (0.5, 0.8, 0.9, 0.95, 0.99)  # the values of --rank that the report compares

# From a few items to some arrays, each with the items on its first axis.
Measure = Callable[[Block], Sequence[Floats]]


def measure_items(
    run: Run, measure: Measure, shapes: Sequence[tuple[int, ...]]
) -> Iterator[tuple[range, list[Floats]]]:
    """For each part, its ids and its arrays. `shapes` are those for one item. An item that cannot be used has NaN."""
    return run.reporting(run.stack.map_loaded(partial(_measure_part, measure, shapes, run.stack.preparation)))


def single_array(function: Callable[[Block], Floats], block: Block) -> list[Floats]:
    """Call a function of one array as a `Measure`."""
    return [function(block)]


def _measure_part(
    measure: Measure, shapes: Sequence[tuple[int, ...]], preparation: Preparation, loaded: Loaded
) -> Outcome[tuple[range, list[Floats]]]:
    block, problems = loaded.finish(preparation)
    arrays = [np.full((len(loaded.span), *shape), np.nan) for shape in shapes]
    for chunk in block.chunks():
        for array, values in zip(arrays, measure(chunk), strict=True):
            array[chunk.ids - loaded.span.start] = values
    return Outcome(loaded.span, problems, (loaded.span, arrays))


def channels_last(items: Floats, preparation: Preparation) -> Floats:
    """Move the channels to a last axis. The model has them side by side."""
    channels = preparation.channels
    return items if channels == 1 else np.stack(np.split(items, channels, axis=2), axis=-1)


def project_run(
    run: Run,
    model: Model,
    projection: Projection,
    output: str | None,
    report: str | None,
    *,
    reconstruct: bool,
    print_csv: Callable[[Iterator[bytes]], None],
) -> Overview:
    """Write each item's projection or reconstruction to `output`, and the page of the components to `report`."""
    count = run.stack.count
    rows, cols = projection.rows.variances, projection.cols.variances
    ranks = {share: (count_for(rows, share), count_for(cols, share)) for share in SHARES if report is not None}
    widest = Projection(model.matrix_t, max(SHARES), whiten=False) if ranks else None
    leading = np.full((count, 2), np.nan, np.float32)
    overview = Overview(weights=np.full(count, np.nan), leading=leading, ranks=ranks, squares=np.zeros(2 + len(ranks)))
    projector = _Projector(model, projection, projection.leading(2), reconstruct, list(ranks.values()), widest)
    parts = _project_parts(run, projector, overview)
    if output is None and report is None:
        print_csv(csv_lines(projector.shape, parts))
    elif output is None:
        for _ in parts:  # only the overview is wanted
            pass
    elif projection_format(output, reconstruct=reconstruct) != "folder":
        save_projections(output, (count, *projector.shape), parts, projection, reconstruct=reconstruct)
    elif run.stack.preparation.sensors is None:
        save_pictures(output, parts, run.stack.preparation.white)
    else:
        raise RfpcaError(f"cannot write pictures to {output}: the items are recordings", "Give a .npy or .h5 file.")
    if report is not None:
        from rfpca_cli.outputs.report.components import example_items, save_components_report

        run.listener.begin("Drawing the report", None)
        ids = example_items(overview.weights)
        examples = run.stack.gathered(ids) if len(ids) else None
        save_components_report(report, run.catalog, model, projection, overview, examples)
    return overview


@dataclass(frozen=True)
class _Projector:
    """The `Measure` of a projection. It gives the items' values and weights, and their part of the overview."""

    model: Model
    projection: Projection
    leading: list[tuple[int, int]]  # the cells of a projection that have the most variance
    reconstruct: bool
    ranks: list[Shape]  # those that the report compares
    widest: Projection | None  # it holds all of them

    @property
    def shape(self) -> tuple[int, ...]:
        if self.reconstruct:
            return channels_last(self.model.matrix_t.mean[None], self.model.preparation).shape[1:]
        return self.projection.rank

    def __call__(self, block: Block) -> tuple[Floats, Floats, Floats, Floats]:
        projection = self.projection
        residuals = projection.residuals(block)
        with np.errstate(over="ignore", invalid="ignore"):  # a gross outlier's squares are not used
            values = projected = projection.project(residuals)
            squares = [np.einsum("nij,nij->n", each, each) for each in (residuals, projection.unwhitened(projected))]
            if self.widest is not None:
                cells = self.widest.project(residuals) ** 2
                squares += [cells[:, :rows, :cols].sum(axis=(1, 2)) for rows, cols in self.ranks]
            if self.reconstruct:
                values = channels_last(projection.restore(projected), self.model.preparation)
        leading = np.column_stack([projected[:, row, col] for row, col in self.leading])
        return values, self.model.weights_of(block), leading, np.column_stack(squares)


def _project_parts(run: Run, projector: _Projector, overview: Overview) -> Iterator[Projected]:
    """Yield the items' values part by part, and fill in `overview` meanwhile."""
    run.listener.begin("Projecting", run.stack.count)
    shapes = [projector.shape, (), (2,), overview.squares.shape]
    for span, (values, weights, leading, squares) in measure_items(run, projector, shapes):
        usual = weights >= GROSS_WEIGHT
        with np.errstate(over="ignore"):
            overview.weights[span] = weights
            overview.leading[span] = leading
            overview.squares += weights[usual] @ squares[usual]
        places = [run.catalog.locate(item) for item in span]
        sources = [usable_path(source.name) for source, _ in places]
        indices = [index for _, index in places]
        yield Projected(Piece(sources, indices, values), weights)
