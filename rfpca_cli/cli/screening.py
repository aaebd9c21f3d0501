"""The work of the commands that print rows: score, detect and history. The others find their inputs as these do."""

import os
import sys
from contextlib import ExitStack
from dataclasses import dataclass, field
from itertools import chain

from rfpca_cli.cli.commands import Common, Detect, History, ScreenOptions
from rfpca_cli.cli.messages import Messages
from rfpca_cli.cli.table import RowOutput, open_rows, standard_output, write_bytes
from rfpca_cli.detection.model import Model
from rfpca_cli.detection.results import Row
from rfpca_cli.detection.screening import Needs, RowSink, ScoredBatch, severity
from rfpca_cli.errors import RfpcaError
from rfpca_cli.inputs.file_lists import Arrivals, read_file_list
from rfpca_cli.jobs.opening import Destinations, Opener, check_outputs
from rfpca_cli.jobs.screen import Feed, ScreenJob
from rfpca_cli.options import Flagging, Rule, ScreenFiles
from rfpca_cli.options.declaring import Given, settings_from
from rfpca_cli.outputs.rows import EXPLAINING, EXPLAINING_SPECTRA, whole_file_warnings
from rfpca_cli.outputs.summary import summary_line
from rfpca_cli.parallel.run import Run
from rfpca_cli.store.loading import load_model

SUFFIXES = {".csv": "csv", ".tsv": "tsv", ".jsonl": "jsonl", ".ndjson": "jsonl"}
FLAGGED_STATUS = 1
VERDICT_STATUSES = {"faults": 3, "changed": 4}


def screen(options: ScreenOptions, given: Given, messages: Messages) -> None:
    """Carry out score or detect."""
    common = settings_from(Common, given)
    flagged_only = isinstance(options, Detect)
    files = settings_from(ScreenFiles, given)
    flagging = settings_from(Flagging, given)
    form = _format_of(options, files.output)
    _check_options(common, options, files, form)
    opener = open_for(given, messages)

    cleanup = ExitStack()

    def rows_for(model: Model) -> RowSink:
        explaining = _further_columns(model, form, explain=options.explain)
        opened = open_rows(form, explaining, files.output, messages.end_progress, null=options.null)
        output = cleanup.enter_context(opened)
        needs = Needs.PLACES if explaining or form == "jsonl" else Needs.NOTHING
        file = None if files.output is None else cleanup
        return _PrintedRows(output, file, job.counts.rule, flagged_only, paths=form == "paths", needs=needs)

    job = ScreenJob(
        opener,
        flagging,
        files,
        rows_for,
        model_path=common.model,
        file_list=common.files_from,
        flagged_only=flagged_only,
    )
    with job.history_open(), cleanup:
        absent = _screen_inputs(job, common, messages)

    _sum_up(job, messages, exit_verdict=options.exit_verdict)
    if absent:
        more = f" and {len(absent) - 1:,} more" if len(absent) > 1 else ""
        raise RfpcaError(
            f"standard input: there is no file {absent[0]}{more}",
            "Paths are taken from the current folder. Send each only once its file is complete.",
        )
    if options.exit_code and job.counts.flagged:
        sys.exit(FLAGGED_STATUS)
    if options.exit_verdict:
        sys.exit(VERDICT_STATUSES.get(job.counts.verdict, 0))


def history(options: History, given: Given, messages: Messages) -> None:
    from rfpca_cli.history.database import items_in, open_history, runs_in
    from rfpca_cli.history.page import encode_runs, save_history_report

    files = settings_from(ScreenFiles, given)
    form = _format_of(settings_from(ScreenOptions, given), files.output)
    if not options.items and (form == "paths" or options.run is not None or options.flagged):
        raise RfpcaError("--run, --flagged and --format paths are for items, and these are runs", "Give --items too.")
    outputs = [path for path in (files.output, files.report) if path is not None]
    check_outputs(Destinations(outputs, protected=[options.file]))
    with open_history(options.file, messages.note, writes=False) as database:
        runs = runs_in(database)
        if options.run is not None and options.run not in runs:
            raise RfpcaError(f"{options.file} has no run {options.run}", "Without --items, each run's number is last.")
        if options.items:
            with open_rows(form, ("time",), files.output) as output:
                output.write(items_in(database, options.run, flagged_only=options.flagged))
        else:
            write_bytes(encode_runs(runs, form), files.output)
        if files.report is not None:
            save_history_report(database, runs, files.report)
    if outputs:
        messages.note(f"wrote {' and '.join(outputs)}")


def require_inputs(common: Common) -> None:
    if not common.inputs and common.files_from is None:
        raise RfpcaError("no input was given", "Name a folder or a file, or give --files-from.")


def open_for(given: Given, messages: Messages, *, scores: bool = True) -> Opener:
    """The opener for these options, with the model of --model loaded."""
    if "model" not in given:
        return Opener.of(given, messages, scores=scores)
    return Opener.of(given, messages, load_model(given["model"]), given["model"], scores=scores)


def input_paths(common: Common, listed: list[str] | None = None, *, may_be_empty: bool = False) -> list[str]:
    """The inputs that are named, and then those of --files-from. `listed` is that list, if it has been read."""
    if listed is None:
        listed = [] if common.files_from is None else read_file_list(common.files_from)
    paths = [*common.inputs, *listed]
    if not paths and not may_be_empty:
        raise RfpcaError(f"the file list {common.files_from} is empty", "Give at least one input.")
    return paths


@dataclass
class _PrintedRows(RowSink):
    """Prints every row as it comes; or holds the flagged ones back, to print the worst first."""

    output: RowOutput
    file: ExitStack | None  # closing it puts the rows' file in its place; None for standard output
    rule: Rule
    flagged_only: bool
    paths: bool
    needs: Needs
    rows: list[Row] = field(default_factory=list)

    def add(self, batch: ScoredBatch) -> None:
        self.deliver(batch.rows(flagged_only=self.flagged_only))

    def deliver(self, rows: list[Row]) -> None:
        if self.flagged_only:
            self.rows += rows
        else:
            self.output.write(rows)

    def flush(self) -> None:
        self.rows.sort(key=lambda row: -severity(row.weight, row.score, self.rule))
        self.output.write(self.rows)
        self.output.flush()
        self.rows.clear()

    def finish(self, run: Run) -> None:
        if self.paths:
            for warning in whole_file_warnings(self.rows, run.catalog):
                run.listener.warn(warning)
        self.flush()
        if self.file is not None:
            self.file.close()


def _format_of(options: ScreenOptions, path: str | None) -> str:
    """The rows' format, from --format, --null and the output's suffix, which must agree."""
    suffix = os.path.splitext(path or "")[1].lower()
    asked = {}
    if options.format is not None:
        asked[f"--format {options.format}"] = options.format
    if options.null:
        asked["--null"] = "paths"
    if path is not None and suffix in SUFFIXES:
        asked[path] = SUFFIXES[suffix]
    formats = set(asked.values())
    if len(formats) > 1:
        raise RfpcaError(f"{' and '.join(asked)} ask for different formats", "Leave one of them out.")
    if formats:
        return formats.pop()
    if suffix:
        raise RfpcaError(
            f"cannot tell which format {path} should have",
            "End its name in .csv, .tsv or .jsonl, or give --format. For a page, use --report.",
        )
    return "table" if path is None and standard_output().isatty() else "csv"


def _check_options(common: Common, options: ScreenOptions, files: ScreenFiles, form: str) -> None:
    if options.explain and form == "paths":
        raise RfpcaError("--explain adds columns, and a list of paths has none", "Leave one of the two options out.")
    if options.exit_code and options.exit_verdict:
        raise RfpcaError("--exit-code and --exit-verdict each set the exit status", "Give only one of them.")
    if files.history is not None and common.model is None:
        raise RfpcaError(
            "--history needs --model, since a few new items are too few to fit on",
            "Make a model with: rfpca fit INPUT --output MODEL",
        )
    if files.output is None:
        standard_output()  # refuses a closed one
    require_inputs(common)


def _further_columns(model: Model, form: str, *, explain: bool) -> tuple[str, ...]:
    """People are told the sensor and the time unasked. Programs must ask, since the default columns are fixed."""
    if not explain and form != "table":
        return ()
    preparation = model.preparation
    columns: tuple[str, ...] = EXPLAINING if preparation.spectra is None else EXPLAINING_SPECTRA
    if not explain:
        if preparation.sensors is not None:
            columns = tuple(name for name in columns if name not in ("row", "col"))
        else:
            columns = () if preparation.spectra is None else ("sensor", "frequency")
    return (*columns, "kind") if model.kinds else columns


def _screen_inputs(job: ScreenJob, common: Common, messages: Messages) -> list[str]:
    """Screen the inputs, as a live feed if they are one. Returns the feed's paths that named no file."""
    model = job.opener.model
    listed = None
    if common.files_from == "-" and model is not None:
        waits_because = None if job.flagging.false_discoveries is None else "--false-discoveries needs every score"
        if job.whole_files:
            waits_because = f"{job.whole_files[0]} is written whole"
        try:
            arrivals = Arrivals()
            is_live = arrivals.is_live()
        except SystemExit:  # it was stopped before its first path
            if not waits_because:
                Feed(job, model).save_summary()
            raise
        if is_live and not waits_because:
            messages.end_progress()
            named = [list(common.inputs)] if common.inputs else []
            feed = Feed(job, model)
            feed.follow(chain(named, arrivals.batches()))
            return feed.absent
        if is_live:
            messages.note(f"waiting for the end of the list, because {waits_because}")
        listed = arrivals.whole()
    job.screen(input_paths(common, listed, may_be_empty=job.recorder is not None))
    return []


def _sum_up(job: ScreenJob, messages: Messages, *, exit_verdict: bool) -> None:
    counts = job.counts
    if job.map_folder is not None:
        from rfpca_cli.outputs.maps import SCALE

        messages.note(f"maps: {SCALE}")
    if counts.few_items is not None:
        messages.note(counts.few_items)
    line = summary_line(counts)
    outputs = *job.whole_files, job.map_folder, job.files.summary
    if written := [path for path in outputs if path is not None and path != job.files.keep]:  # that has its own note
        line += f"; wrote {' and '.join(written)}"
    # No exit status shows `unclear`, so it is printed even under --quiet.
    if counts.verdict == "unclear" or (exit_verdict and counts.verdict in VERDICT_STATUSES):
        messages.warn(line)
    else:
        messages.note(line)
