"""The page of `rfpca history --report`: the runs over time."""

import json
import os
from collections.abc import Iterator, Sequence
from dataclasses import asdict, astuple, dataclass
from datetime import datetime, timedelta
from itertools import pairwise

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.detection.monitoring.verdict import USUAL_MEDIAN, Verdict
from rfpca_cli.history.database import SUMMARY_COLUMNS
from rfpca_cli.outputs.report.charts import HEIGHT, WIDTH, round_ticks
from rfpca_cli.outputs.report.templates import save_page
from rfpca_cli.outputs.rows import SEPARATORS, csv_line, printable, spreadsheet_text
from rfpca_cli.outputs.summary import MEANINGS, Summary

# MERGED outputs.history.runs
# A history's runs as rows.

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
        rows = [SUMMARY_COLUMNS, *map(astuple, runs)]
        return (csv_line(list(map(spreadsheet_text, row)), SEPARATORS[form]) for row in rows)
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


# MERGED outputs.history.page

LISTED_RUNS, TIME_LABELS = 500, 4


@dataclass(frozen=True)
class Trend:
    """One figure of each run, as SVG paths."""

    title: str
    caption: str
    line: str
    usual: str  # what a run like the reference would show
    points: dict[Verdict, str]
    y_ticks: list[tuple[float, str]]  # percentages from the top


def save_history_report(runs: Sequence[Summary], name: str, path: str) -> None:
    # Runs are evenly spaced, since a catching-up job may make many in one minute.
    xs = (np.arange(len(runs)) + 0.5) / max(len(runs), 1) * WIDTH
    refits = [at for at, (last, run) in enumerate(pairwise(runs), 1) if run.model_sha256 != last.model_sha256]
    save_page(
        "history.html",
        path,
        name=name,
        runs=runs,
        box=f"0 0 {WIDTH} {HEIGHT}",
        trends=_trends(runs, xs),
        x_ticks=_time_labels(runs, xs),
        refits=refits,
        refit_lines="".join(f"M{(xs[at - 1] + xs[at]) / 2:.1f} 0v{HEIGHT}" for at in refits),
        columns=SHOWN,
        listed=[(at, runs[at], shown_cells(runs[at])) for at in range(len(runs))[::-1][:LISTED_RUNS]],
        meanings=MEANINGS,
    )


def _trends(runs: Sequence[Summary], xs: Floats) -> list[Trend]:
    """A figure that no run has, as the brightness of recordings, gets no chart."""
    verdicts = np.array([run.verdict for run in runs])

    def column(name: str) -> Floats:
        return np.array([getattr(run, name) if run.items else None for run in runs], float)

    def trend(title: str, caption: str, values: Floats, usual: Floats | float, least: tuple[float, float]) -> Trend:
        """`least` is a range that the axis covers however steady the values are, so that noise looks small."""
        expected = np.broadcast_to(usual, values.shape)
        shown = np.concatenate([values, expected, least])
        low, high = np.nanmin(shown), np.nanmax(shown)
        top, extent = high + (high - low) * 0.06, (high - low) * 1.12

        def places(heights: Floats) -> list[str]:
            ys = (top - heights) / extent * HEIGHT
            return [f"{x:.1f} {y:.1f}" for x, y in zip(xs.tolist(), ys.tolist(), strict=True) if y == y]

        def line(heights: Floats) -> str:
            return "".join(f"{'L' if at else 'M'}{place}" for at, place in enumerate(places(heights)))

        points = {
            verdict: "".join(f"M{place}h.01" for place in places(np.where(verdicts == verdict, values, np.nan)))
            for verdict in MEANINGS
        }
        ticks = [(100 * (top - tick) / extent, f"{tick:g}") for tick in round_ticks(low, high)]
        return Trend(title, caption, line(values), line(expected), points, ticks)

    items = column("items")
    flagged, by_chance = 100 * column("flagged") / items, 100 * column("expected") / items
    figures = (
        ("Flagged, in percent", "The dashed line is what chance alone would flag.", flagged, by_chance, (0, 3)),
        (
            "Median score",
            "A steady rise means that the model is going stale.",
            column("median_score"),
            USUAL_MEDIAN,
            (0, 1),
        ),
        ("Brightness", "As a multiple of the model's mean picture.", column("brightness"), 1, (0.9, 1.1)),
        ("Shift, in pixels", "How far the pictures lie from the model's mean picture.", column("shift"), 0, (0, 2)),
    )
    return [trend(*figure) for figure in figures if not np.isnan(figure[2]).all()]


def _time_labels(runs: Sequence[Summary], xs: Floats) -> list[tuple[float, str]]:
    times = [datetime.fromisoformat(run.time) for run in runs]
    span = max(times) - min(times) if times else timedelta()
    form = "%H:%M" if span < timedelta(days=1) else "%d %b" if span < timedelta(days=365) else "%b %Y"
    step = max(-(-len(runs) // TIME_LABELS), 1)
    return [(100 * xs[at] / WIDTH, times[at].strftime(form)) for at in range(step // 2, len(runs), step)]
