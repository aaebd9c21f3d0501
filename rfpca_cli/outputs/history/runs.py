"""A history's runs as rows."""

import json
import os
from collections.abc import Iterator, Sequence
from dataclasses import asdict, astuple

from rfpca_cli.outputs.history.records import SUMMARY_COLUMNS
from rfpca_cli.outputs.rows import printable, quoted, spreadsheet_text
from rfpca_cli.outputs.summary import Summary

# What people are shown, with each number's format.
SHOWN = {
    "time": "",
    "items": ",",
    "flagged": ",",
    "expected": ",.1f",
    "unreadable": ",",
    "median_score": ".2f",
    "brightness": ".2f",
    "shift": ".1f",
    "verdict": "",
    "model": "",
}


def encode_runs(runs: Sequence[Summary], form: str) -> Iterator[bytes]:
    if form == "jsonl":
        lines = [json.dumps(asdict(run)) for run in runs]
    elif form == "table":
        lines = _table(runs)
    else:
        separator = "\t" if form == "tsv" else ","
        rows = [SUMMARY_COLUMNS, *map(astuple, runs)]
        lines = [separator.join(quoted(spreadsheet_text(cell), separator) for cell in row) for row in rows]
    return (os.fsencode(line + "\n") for line in lines)


def shown_cells(run: Summary) -> dict[str, str]:
    values = asdict(run) | {"time": run.time[:16].replace("T", " ")}
    return {name: "" if values[name] is None else printable(format(values[name], spec)) for name, spec in SHOWN.items()}


def _table(runs: Sequence[Summary]) -> list[str]:
    rows = [{name: name for name in SHOWN}, *map(shown_cells, runs)]
    widths = {name: max(len(row[name]) for row in rows) for name in SHOWN}
    return [
        "  ".join(f"{row[name]:{'>' if SHOWN[name] else '<'}{widths[name]}}" for name in SHOWN).rstrip() for row in rows
    ]
