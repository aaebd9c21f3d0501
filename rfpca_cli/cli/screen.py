"""rfpca score and rfpca detect"""

import os
import sys
from dataclasses import dataclass
from typing import Annotated

import typer

from rfpca_cli.cli.options import Fitting, Inputs, ModelPath, Running, option
from rfpca_cli.errors import RfpcaError
from rfpca_cli.settings import Rule

FORMATS = ("csv", "tsv", "jsonl", "table", "paths")
SUFFIXES = {".csv": "csv", ".tsv": "tsv", ".jsonl": "jsonl", ".ndjson": "jsonl"}


@dataclass(frozen=True)
class Results:
    model: ModelPath = None
    output: Annotated[
        str | None, option("--output", "-o", value="FILE", help="Write the rows here: .csv, .tsv or .jsonl.")
    ] = None
    form: Annotated[
        str | None,
        option(
            "--format", value="FORMAT", help="csv, tsv, jsonl, table or paths. Default: table on a terminal, else csv."
        ),
    ] = None
    null: Annotated[bool, option("--null", "-0", help="Print paths that end in NUL, for xargs -0.")] = False
    report: Annotated[str | None, option("--report", value="FILE.html", help="Also write the picture report.")] = None
    explain: Annotated[
        bool, option("--explain", help="Add where each flagged item departs: row, col, sensor, start and end.")
    ] = False
    threshold: Annotated[
        float | None, option("--threshold", value="S", help="Flag items whose score is above S. Default: 2.")
    ] = None
    false_alarms: Annotated[
        float | None, option("--false-alarms", value="P", help="The same, as a rate: 0.01 is a score of 2.")
    ] = None
    weight_below: Annotated[
        float | None, option("--weight-below", value="W", help="Flag items whose weight is under W instead.")
    ] = None
    exit_code: Annotated[bool, option("--exit-code", help="Exit with 1 if anything was flagged.")] = False

    @property
    def file(self) -> str | None:
        return None if self.output == "-" else self.output

    def chosen_format(self) -> str:
        if self.form is not None and self.form not in FORMATS:
            raise RfpcaError(f"--format cannot be {self.form}", f"Give one of: {', '.join(FORMATS)}.")
        suffix = os.path.splitext(self.file or "")[1].lower()
        asked = {
            f"--format {self.form}": self.form,
            "--null": "paths" if self.null else None,
            self.file: SUFFIXES.get(suffix),
        }
        asked = {said: form for said, form in asked.items() if form}
        if len(set(asked.values())) > 1:
            raise RfpcaError(f"{' and '.join(map(str, asked))} ask for different formats", "Leave one of them out.")
        if not asked and suffix:
            raise RfpcaError(
                f"cannot tell which format {self.file} should have",
                "End its name in .csv, .tsv or .jsonl, or give --format. For a page, use --report.",
            )
        return next(iter(asked.values()), None) or ("table" if self.file is None and sys.stdout.isatty() else "csv")


def score(results: Results, inputs: Inputs, fitting: Fitting, running: Running) -> None:
    """Print a row for every item, in input order.

    A normal item's score passes 2 once in 100 times, and 3 once in 1,000.

    \b
    Example:
      rfpca score sample_data/sensors.npy --output scores.csv
    """
    _screen(results, inputs, fitting, running, flagged_only=False)


def detect(results: Results, inputs: Inputs, fitting: Fitting, running: Running) -> None:
    """Print rows for the flagged items alone, worst first.

    By default about 1 normal item in 100 is flagged too; --false-alarms changes that.

    \b
    Example:
      rfpca detect sample_data/parts --report parts.html
    """
    _screen(results, inputs, fitting, running, flagged_only=True)


def _screen(results: Results, inputs: Inputs, fitting: Fitting, running: Running, *, flagged_only: bool) -> None:
    form = results.chosen_format()
    rule = Rule.choose(results.threshold, results.false_alarms, results.weight_below)
    if results.explain and form == "paths":
        raise RfpcaError("--explain adds columns, and a list of paths has none", "Leave one of the two options out.")
    if results.report is not None and not results.report.lower().endswith((".html", ".htm")):
        raise RfpcaError(f"the report {results.report} would be a web page", "End its name in .html.")

    from rfpca_cli.cli.messages import Messages
    from rfpca_cli.cli.start import started
    from rfpca_cli.cli.table import write_rows
    from rfpca_cli.jobs.report import Gatherer
    from rfpca_cli.jobs.screen import Screening, worst_first
    from rfpca_cli.outputs.rows import EXPLAINING

    outputs = [path for path in (results.file, results.report) if path is not None]
    with (
        Messages(running.quiet) as messages,
        started(inputs, fitting, running, results.model, outputs, messages) as (run, model),
    ):
        # People are told the sensor and the time unasked. Programs must ask, since the default columns are fixed.
        shown: tuple[str, ...] = EXPLAINING if results.explain else ()
        if form == "table" and model.preparation.sensors is not None:
            shown = shown or EXPLAINING[2:]
        screening = Screening(run, model, rule, places=form == "jsonl" or results.report is not None or bool(shown))
        gatherer = Gatherer(screening)
        parts = screening.parts() if results.report is None else gatherer.watch(screening.parts())
        rows = screening.rows(parts, flagged_only=flagged_only)
        write_rows(worst_first(rows, rule) if flagged_only else rows, form, results.null, shown, results.file, messages)
        if results.report is not None:
            from rfpca_cli.outputs.report.page import save_report

            save_report(gatherer.content(results.model), results.report)
        messages.note(str(screening.counts) + (f"; wrote {' and '.join(outputs)}" if outputs else ""))
    if results.exit_code and screening.counts.flagged:
        raise typer.Exit(1)
