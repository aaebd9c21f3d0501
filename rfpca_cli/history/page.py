"""What `rfpca history` shows of the runs: a row for each, and a page of charts over time."""

import heapq
import json
import math
import os
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import asdict, astuple
from datetime import datetime, timedelta
from itertools import pairwise
from typing import Any

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.detection.monitoring.verdict import USUAL_MEDIAN
from rfpca_cli.detection.results import Row
from rfpca_cli.history.database import SUMMARY_COLUMNS, Database, items_in
from rfpca_cli.outputs.report import save_page
from rfpca_cli.outputs.report.charts import HEIGHT, WIDTH, Axis, Ticks, svg_dots, svg_path
from rfpca_cli.outputs.rows import SEPARATORS, aligned_table, csv_line, printable, spreadsheet_text
from rfpca_cli.outputs.summary import MEANINGS, Summary

# The columns that people are shown, with the format of each that is a number.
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
LISTED_RUNS = 500
LISTED_ITEMS = 20  # of each run
TIME_LABELS = 4
TREND_MARGIN = 6 / 1.12  # in percent: 6% of the range at each end
# Each chart's title and caption, and a range that its axis always covers, so that noise looks small.
FLAGGED = "Flagged, in percent", "The dashed line is what chance alone would flag.", (0, 3)
MEDIAN = "Median score", "A steady rise means that the model is going stale.", (0, 1)
BRIGHTNESS = "Brightness", "As a multiple of the model's mean picture.", (0.9, 1.1)
SHIFT = "Shift, in pixels", "How far the pictures lie from the model's mean picture.", (0, 2)


def encode_runs(runs: Mapping[int, Summary], form: str) -> list[bytes]:
    if form in SEPARATORS:
        rows = [(*SUMMARY_COLUMNS, "run"), *((*astuple(run), number) for number, run in runs.items())]
        return [csv_line(list(map(spreadsheet_text, row)), SEPARATORS[form]) for row in rows]
    if form == "jsonl":
        lines = [json.dumps(asdict(run) | {"run": number}) for number, run in runs.items()]
    else:
        cells = [[*_shown_cells(run).values(), str(number)] for number, run in runs.items()]
        lines = aligned_table([[*SHOWN, "run"], *cells], left=[*(not spec for spec in SHOWN.values()), False])
    return [os.fsencode(line + "\n") for line in lines]


def save_history_report(database: Database, by_number: Mapping[int, Summary], path: str) -> None:
    runs = list(by_number.values())
    # Runs are evenly spaced, since a job that is catching up may make many in one minute.
    xs = (np.arange(len(runs)) + 0.5) / max(len(runs), 1) * WIDTH
    refits = [at for at, (last, run) in enumerate(pairwise(runs), 1) if run.model_sha256 != last.model_sha256]
    latest = list(enumerate(by_number.items()))[-LISTED_RUNS:]
    save_page(
        "history.html",
        path,
        name=database.path,
        quoted_name=shlex.quote(os.path.abspath(database.path)),
        runs=runs,
        box=f"0 0 {WIDTH} {HEIGHT}",
        trends=_trends(runs, xs),
        x_ticks=_time_labels(runs, xs),
        refits=refits,
        refit_lines="".join(f"M{(xs[at - 1] + xs[at]) / 2:.1f} 0v{HEIGHT}" for at in refits),
        columns=SHOWN,
        listed=[(at, number, run, _shown_cells(run)) for at, (number, run) in reversed(latest)],
        worst={number: _worst_items(database, number) for _, (number, run) in latest if run.flagged},
        meanings=MEANINGS,
    )


def _worst_items(database: Database, run: int) -> list[Row]:
    """Those that could not be scored come last."""
    flagged = items_in(database, run, flagged_only=True)
    return heapq.nlargest(LISTED_ITEMS, flagged, key=lambda row: -1 if row.score is None else row.score)


def _shown_cells(run: Summary) -> dict[str, str]:
    values = asdict(run) | {"time": run.time[: len("YYYY-MM-DD hh:mm")].replace("T", " ")}
    return {name: "" if values[name] is None else printable(format(values[name], spec)) for name, spec in SHOWN.items()}


def _trends(runs: Sequence[Summary], xs: Floats) -> list[dict[str, Any]]:
    """The charts as SVG paths. A figure that no run has, such as the brightness of recordings, gets none."""

    def column(name: str) -> Floats:
        return np.array([getattr(run, name) if run.items else None for run in runs], float)

    def line(ys: Floats) -> str:
        known = ~np.isnan(ys)  # the line passes over an empty run
        return svg_path(xs[known], ys[known])

    # Each chart's values, and what a run like the reference would show.
    figures: dict[Any, tuple[Floats, Floats | float]] = {
        FLAGGED: (100 * column("flagged") / column("items"), 100 * column("expected") / column("items")),
        MEDIAN: (column("median_score"), USUAL_MEDIAN),
        BRIGHTNESS: (column("brightness"), 1),
        SHIFT: (column("shift"), 0),
    }
    verdicts = np.array([run.verdict for run in runs])
    charts = []
    for (title, caption, least_range), (values, usual) in figures.items():
        if np.isnan(values).all():
            continue
        usual = np.broadcast_to(usual, values.shape)
        shown = np.concatenate([values, usual, least_range])
        up = Axis(np.nanmin(shown), np.nanmax(shown), upright=True, margin=TREND_MARGIN)
        ys = up(values)
        points = {verdict: svg_dots(xs[verdicts == verdict], ys[verdicts == verdict]) for verdict in MEANINGS}
        paths = {"line": line(ys), "usual": line(up(usual)), "points": points, "y_ticks": up.ticks()}
        charts.append({"title": title, "caption": caption, **paths})
    return charts


def _time_labels(runs: Sequence[Summary], xs: Floats) -> Ticks:
    if not runs:
        return []
    times = [datetime.fromisoformat(run.time) for run in runs]
    span = max(times) - min(times)
    if span < timedelta(days=1):
        form = "%H:%M"
    elif span < timedelta(days=365):
        form = "%d %b"
    else:
        form = "%b %Y"
    step = math.ceil(len(runs) / TIME_LABELS)
    return [(100 * xs[at] / WIDTH, times[at].strftime(form)) for at in range(step // 2, len(runs), step)]
