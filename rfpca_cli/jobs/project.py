"""Projecting a run's items."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.jobs.run import Run
from rfpca_cli.model.projection import Projection
from rfpca_cli.outputs.rows import usable_path
from rfpca_cli.outputs.stacks import Piece
from rfpca_cli.sources.loading import Loaded, Problem
from rfpca_cli.sources.prepare.preparation import Preparation


def project_items(run: Run, projection: Projection) -> Iterator[Piece]:
    run.listener.begin("Projecting", run.stack.count)
    for span, values in run.reporting(run.stack.map_loaded(partial(_project, projection, run.stack.preparation))):
        places = [run.catalog.locate(item) for item in span]
        yield Piece([usable_path(source.name) for source, _ in places], [index for _, index in places], values)


def _project(
    projection: Projection, preparation: Preparation, loaded: Loaded
) -> tuple[range, dict[int, Problem], tuple[range, Floats]]:
    block, problems = loaded.finish(preparation)
    values = np.full((len(loaded.span), *projection.rank), np.nan)
    values[block.ids - loaded.span.start] = projection(block)
    return loaded.span, problems, (loaded.span, values)
