"""The options of score and detect that say what is flagged, and where the results go."""

import os
import sys
from dataclasses import dataclass
from typing import Annotated

from rfpca_cli.cli.options.help_sections import FLAGGING, RESULTS, UNATTENDED
from rfpca_cli.cli.options.shared import ModelPath, option
from rfpca_cli.errors import RfpcaError
from rfpca_cli.options import DEFAULT_THRESHOLD, Rule

VERDICT_STATUSES = {"faults": 3, "changed": 4}
FORMATS = ("csv", "tsv", "jsonl", "table", "paths")
SUFFIXES = {".csv": "csv", ".tsv": "tsv", ".jsonl": "jsonl", ".ndjson": "jsonl"}

OutputPath = Annotated[
    str | None, option("--output", "-o", value="FILE", help="Write the rows here: .csv, .tsv or .jsonl.")
]
Form = Annotated[
    str | None,
    option(
        "--format",
        value="FORMAT",
        help="csv, tsv, jsonl, table or paths. Default: table on a terminal, else csv.",
        section=RESULTS,
    ),
]


@dataclass(frozen=True)
class Results:
    model: ModelPath = None
    output: OutputPath = None
    report: Annotated[str | None, option("--report", value="FILE.html", help="Also write the picture report.")] = None
    threshold: Annotated[
        float | None,
        option("--threshold", value="S", help="Flag items whose score is above S. Default: the model's, or 2."),
    ] = None
    form: Form = None
    null: Annotated[
        bool, option("--null", "-0", help="Print paths that end in NUL, for xargs -0.", section=RESULTS)
    ] = False
    explain: Annotated[
        bool,
        option(
            "--explain",
            help="Add where each flagged item departs: row, col, sensor, start, end, for spectra frequency, "
            "and with several kinds the item's kind.",
            section=RESULTS,
        ),
    ] = False
    maps: Annotated[
        str | None,
        option(
            "--maps", value="DIR|FILE.h5", help="Write each row's heat map, as a PNG or as numbers.", section=RESULTS
        ),
    ] = None
    keep: Annotated[
        str | None,
        option(
            "--keep", value="FILE", help="Write the unflagged items as one stack: .npy, .h5 or .tif.", section=RESULTS
        ),
    ] = None
    exit_code: Annotated[bool, option("--exit-code", help="Exit with 1 if anything was flagged.", section=RESULTS)] = (
        False
    )
    false_alarms: Annotated[
        float | None,
        option("--false-alarms", value="P", help="The threshold as a rate: 0.01 is a score of 2.", section=FLAGGING),
    ] = None
    weight_below: Annotated[
        float | None,
        option("--weight-below", value="W", help="Flag items whose weight is under W instead.", section=FLAGGING),
    ] = None
    false_discoveries: Annotated[
        float | None,
        option(
            "--false-discoveries",
            value="Q",
            help="Choose the threshold from the batch, so that about this share of the flags are false.",
            section=FLAGGING,
        ),
    ] = None
    history: Annotated[
        str | None,
        option(
            "--history",
            value="FILE",
            help="Record the run in this SQLite file, and pass over the items that it already has. It needs --model.",
            section=UNATTENDED,
        ),
    ] = None
    summary: Annotated[
        str | None,
        option("--summary", value="FILE.json", help="Write the run's counts and verdict.", section=UNATTENDED),
    ] = None
    exit_verdict: Annotated[
        bool,
        option(
            "--exit-verdict",
            help="Exit with 3 if the verdict is faults, and with 4 if it is changed. Either is printed even with -q.",
            section=UNATTENDED,
        ),
    ] = False

    @property
    def file(self) -> str | None:
        return None if self.output == "-" else self.output

    def rule(self, default: float = DEFAULT_THRESHOLD) -> Rule:
        return Rule.choose(
            self.threshold, self.false_alarms, self.weight_below, self.false_discoveries, default=default
        )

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
        on_terminal = self.file is None and sys.stdout is not None and sys.stdout.isatty()
        return next(iter(asked.values()), None) or ("table" if on_terminal else "csv")

    def check(self) -> None:
        form = self.chosen_format()
        self.rule()
        if self.explain and form == "paths":
            raise RfpcaError(
                "--explain adds columns, and a list of paths has none", "Leave one of the two options out."
            )
        check_report_name(self.report)
        if self.exit_code and self.exit_verdict:
            raise RfpcaError("--exit-code and --exit-verdict each set the exit status", "Give only one of them.")
        if self.history is not None and self.model is None:
            raise RfpcaError(
                "--history needs --model, since a few new items are too few to fit on",
                "Make a model with: rfpca fit INPUT --output MODEL",
            )


def check_report_name(path: str | None) -> None:
    if path is not None and not path.lower().endswith((".html", ".htm")):
        raise RfpcaError(f"the report {path} would be a web page", "End its name in .html.")
