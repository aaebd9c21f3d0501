"""rfpca project"""

from typing import Annotated

from rfpca_cli.cli.options.shared import Fitting, Inputs, ModelPath, Running, option
from rfpca_cli.errors import RfpcaError
from rfpca_cli.options import parse_rank, shape_text


def project(
    *,
    output: Annotated[
        str | None, option("--output", "-o", value="FILE", help="The file to write: .npy, .h5 or .csv.")
    ] = None,
    model: ModelPath = None,
    rank: Annotated[
        str | None,
        option(
            "--rank",
            value="RxC|SHARE",
            help="The numbers of row and column components, or enough to keep this share of each factor's variance. "
            "Default: 0.9.",
        ),
    ] = None,
    no_whiten: Annotated[
        bool,
        option(
            "--no-whiten",
            help="Keep the distances between items, as nearest neighbours and clustering need. By default every "
            "component is scaled to the same variance, which suits regression.",
        ),
    ] = False,
    reconstruct: Annotated[
        bool,
        option(
            "--reconstruct",
            help="Write each item rebuilt from its components instead: to .npy, .h5 or a folder of pictures. "
            "This removes noise, and fills missing cells.",
        ),
    ] = False,
    report: Annotated[
        str | None, option("--report", value="FILE.html", help="Write a page of the components, for choosing a rank.")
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
    wanted = None if rank is None else parse_rank(rank)
    if output is None and (report is None or reconstruct):
        remedy = "Give --output FILE." if reconstruct else "Give --output FILE, --report FILE.html, or both."
        raise RfpcaError("there is no --output to write to", remedy)
    if reconstruct and no_whiten:
        raise RfpcaError("--no-whiten scales the components, and --reconstruct writes none", "Leave one of them out.")

    from rfpca_cli.cli.messages import Messages
    from rfpca_cli.cli.start import Start
    from rfpca_cli.detection.descriptions import passed_over
    from rfpca_cli.jobs.project import Projecting
    from rfpca_cli.matrix_t.projection import Projection
    from rfpca_cli.outputs.files import check_takes_files
    from rfpca_cli.outputs.projections import format_of
    from rfpca_cli.wording import counted

    folder = output if output is not None and format_of(output, reconstruct=reconstruct) == "folder" else None
    if folder is not None:
        check_takes_files(folder, "pictures")
    outputs = [path for path in (output, report) if path is not None]
    with Messages(running.quiet) as messages:
        files = outputs[folder is not None :]
        with Start(inputs, fitting, running, model, files, messages, scores=False, stacks=outputs * reconstruct).opened(
            inputs, rank=wanted
        ) as (
            run,
            fitted,
        ):
            projection = Projection(fitted.matrix_t, wanted, whiten=not no_whiten)
            projecting = Projecting(run, fitted, projection, reconstruct=reconstruct)
            projecting.save(output)
            if report is not None:
                projecting.save_report(report)
        items, components = counted(run.stack.count, "item"), shape_text(projection.rank)
        done = f"rebuilt {items} from {components} components" if reconstruct else f"projected {items} to {components}"
        messages.note(
            f"{done}, keeping {projecting.overview.kept_text()}"
            f"{passed_over(len(run.catalog.other_files))}; wrote {' and '.join(outputs)}"
        )
