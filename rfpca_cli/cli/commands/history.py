"""rfpca history"""

from typing import Annotated

from rfpca_cli.cli.options.results import Form, OutputPath, Results
from rfpca_cli.cli.options.shared import argument, option
from rfpca_cli.errors import RfpcaError


def history(
    file: Annotated[str, argument("FILE")],
    items: Annotated[bool, option("--items", help="Print a row for each item, with the time of its run.")] = False,
    output: OutputPath = None,
    report: Annotated[
        str | None, option("--report", value="FILE.html", help="Also write a page with the runs over time.")
    ] = None,
    form: Form = None,
    quiet: Annotated[bool, option("--quiet", "-q", help="Print only problems to standard error.")] = False,
) -> None:
    """Print the runs that --history has recorded, oldest first.

    FILE is the history.

    \b
    Example:
      rfpca history line3.db --report trend.html
    """
    results = Results(output=output, report=report, form=form)
    results.check()
    if (form := results.chosen_format()) == "paths" and not items:
        raise RfpcaError("--format paths lists the files of items, and these rows are runs", "Give --items too.")

    from rfpca_cli.cli.messages import Messages
    from rfpca_cli.cli.table import RowWriter, tamed, write_bytes
    from rfpca_cli.history.database import Database, items_in, runs_in
    from rfpca_cli.history.page import encode_runs
    from rfpca_cli.outputs.files import check_distinct, check_writable

    outputs = [path for path in (results.file, report) if path is not None]
    for path in outputs:
        check_writable(path)
    check_distinct(outputs, [file])
    with Messages(quiet) as messages, Database(file, messages.note, writes=False) as database:
        runs = runs_in(database)
        if items:
            RowWriter(form, False, ("time",), results.file, messages).write(items_in(database))
        else:
            write_bytes(tamed(encode_runs(runs, form), results.file), results.file)
        if report is not None:
            from rfpca_cli.history.page import save_history_report

            save_history_report(runs, file, report)
        if outputs:
            messages.note(f"wrote {' and '.join(outputs)}")
