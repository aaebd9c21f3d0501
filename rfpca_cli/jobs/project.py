"""Projecting a run's items, and other work that needs only the paper's model."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.detection.model import Model
from rfpca_cli.errors import RfpcaError
from rfpca_cli.matrix_t.items import Block
from rfpca_cli.matrix_t.projection import Projection
from rfpca_cli.outputs.files import check_holds_no_input
from rfpca_cli.outputs.projections import GROSS_WEIGHT, Overview, Projected, format_of, save_pictures, save_projections
from rfpca_cli.outputs.rows import usable_path
from rfpca_cli.outputs.stacks import Piece
from rfpca_cli.parallel.run import Outcome, Run
from rfpca_cli.prepare.loading import Loaded
from rfpca_cli.prepare.preparation import Preparation

# From a few items to some arrays, each with the items on its first axis.
Measure = Callable[[Block], Sequence[Floats]]


def measure_items(
    run: Run, measure: Measure, shapes: Sequence[tuple[int, ...]]
) -> Iterator[tuple[range, list[Floats]]]:
    """For each part, its ids and its arrays. `shapes` are those for one item. An item that cannot be used has NaN."""
    return run.reporting(run.stack.map_loaded(partial(_measured, measure, shapes, run.stack.preparation)))


def _measured(
    measure: Measure, shapes: Sequence[tuple[int, ...]], preparation: Preparation, loaded: Loaded
) -> Outcome[tuple[range, list[Floats]]]:
    block, problems = loaded.finish(preparation)
    arrays = [np.full((len(loaded.span), *shape), np.nan) for shape in shapes]
    for chunk in block.chunks():
        for array, values in zip(arrays, measure(chunk), strict=True):
            array[chunk.ids - loaded.span.start] = values
    return Outcome(loaded.span, problems, (loaded.span, arrays))


def channels_last(items: Floats, preparation: Preparation) -> Floats:
    """From the channels side by side, as the model has them."""
    channels = preparation.channels or 1
    return items if channels == 1 else np.stack(np.split(items, channels, axis=2), axis=-1)


class Projecting:
    """Gives each item's projection or reconstruction, and gathers the `overview` as they stream past."""

    def __init__(self, run: Run, model: Model, projection: Projection, *, reconstruct: bool) -> None:
        self._run, self._measure = run, _Project(model, projection, projection.leading(2), reconstruct)
        self.shape: tuple[int, ...] = projection.rank
        if reconstruct:
            self.shape = channels_last(model.matrix_t.mean[None], model.preparation).shape[1:]
        self.overview = Overview(np.full(run.stack.count, np.nan), np.full((run.stack.count, 2), np.nan, np.float32))

    def __iter__(self) -> Iterator[Projected]:
        run, overview = self._run, self.overview
        run.listener.begin("Projecting", run.stack.count)
        for span, (values, weights, leading, squares) in measure_items(
            run, self._measure, [self.shape, (), (2,), (2,)]
        ):
            with np.errstate(over="ignore"):
                overview.weights[span], overview.leading[span] = weights, leading
                overview.squares += squares[weights >= GROSS_WEIGHT].sum(axis=0)
            places = [run.catalog.locate(item) for item in span]
            sources, indices = [usable_path(source.name) for source, _ in places], [index for _, index in places]
            yield Projected(Piece(sources, indices, values), weights)

    def save(self, path: str | None) -> None:
        """With no `path`, only the overview is made."""
        run, measure = self._run, self._measure
        if path is None:
            deque(self, maxlen=0)
        elif format_of(path, reconstruct=measure.reconstruct) != "folder":
            dimensions = run.stack.count, *self.shape
            save_projections(path, dimensions, self, measure.projection, reconstruct=measure.reconstruct)
        elif run.stack.preparation.sensors is not None:
            raise RfpcaError(f"cannot write pictures to {path}: the items are recordings", "Give a .npy or .h5 file.")
        else:
            check_holds_no_input(path, (source.name for source in run.catalog.sources))
            save_pictures(path, self, run.stack.preparation.white)

    def save_report(self, path: str) -> None:
        """After `save`."""
        from rfpca_cli.outputs.report.components import example_items, save_components_report

        run, measure = self._run, self._measure
        run.listener.begin("Drawing the report", None)
        ids = example_items(self.overview.weights)
        examples = run.stack.gathered(ids) if len(ids) else None
        save_components_report(path, run.catalog, measure.model, measure.projection, self.overview, examples)


@dataclass(frozen=True)
class _Project:
    model: Model
    projection: Projection
    leading: list[tuple[int, int]]
    reconstruct: bool

    def __call__(self, block: Block) -> tuple[Floats, Floats, Floats, Floats]:
        projection = self.projection
        residuals = projection.residuals(block)
        with np.errstate(over="ignore", invalid="ignore"):  # a gross outlier's squares are not used
            values = projected = projection.project(residuals)
            squares = [np.einsum("nij,nij->n", each, each) for each in (projection.unwhitened(projected), residuals)]
            if self.reconstruct:
                values = channels_last(projection.restore(projected), self.model.preparation)
        leading = np.column_stack([projected[:, row, col] for row, col in self.leading])
        return values, self.model.weights_of(block), leading, np.column_stack(squares)
