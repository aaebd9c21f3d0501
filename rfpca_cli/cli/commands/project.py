"""rfpca project"""

from typing import Annotated

from rfpca_cli.cli.options.shared import Fitting, Inputs, ModelPath, Running, option
from rfpca_cli.settings import parse_shape, shape_text


def project(
    *,
    output: Annotated[str, option("--output", "-o", value="FILE", help="The file to write: .npy, .h5 or .csv.")],
    model: ModelPath = None,
    rank: Annotated[
        str | None, option("--rank", value="RxC", help="Default: enough to keep 90% of each factor's variance.")
    ] = None,
    inputs: Inputs,
    fitting: Fitting,
    running: Running,
) -> None:
    """Write each item's low-dimensional representation.

    An item that cannot be read keeps its position, filled with NaN.

    \b
    Example:
      rfpca project sample_data/sensors.h5 --rank 4x3 --output features.csv
    """
    wanted = None if rank is None else parse_shape(rank, "--rank")

    from rfpca_cli.cli.messages import Messages
    from rfpca_cli.cli.start import Start
    from rfpca_cli.jobs.project import project_items
    from rfpca_cli.model.projection import Projection
    from rfpca_cli.outputs.descriptions import passed_over
    from rfpca_cli.outputs.projections import save_projections, writer_for
    from rfpca_cli.wording import counted

    writer_for(output)
    with (
        Messages(running.quiet) as messages,
        Start(inputs, fitting, running, model, [output], messages, scores=False).opened(inputs) as (run, fitted),
    ):
        projection = Projection(fitted.matrix_t, wanted)
        save_projections(output, (run.stack.count, *projection.rank), project_items(run, projection))
        messages.note(
            f"projected {counted(run.stack.count, 'item')} to {shape_text(projection.rank)}"
            f"{passed_over(len(run.catalog.other_files))}; wrote {output}"
        )
