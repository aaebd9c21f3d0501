"""The result of `evaluate`: as a record, as JSON and as a page of text."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

from rfpca_cli.detection.evaluation import Evaluation
from rfpca_cli.detection.results import Row
from rfpca_cli.outputs.rows import printable
from rfpca_cli.wording import counted


def as_record(evaluation: Evaluation) -> dict[str, Any]:
    """What `--json` prints."""
    record = asdict(evaluation)
    for name in ("lowest_faulty", "highest_normal"):
        record[name] = [{key: row[key] for key in ("source", "index", "score")} for row in record[name]]
    del record["against"]
    return record if evaluation.against is None else record | {"against": as_record(evaluation.against)}


def as_lines(evaluation: Evaluation) -> Iterator[str]:
    """What people read."""
    normal, faulty, best = evaluation.normal, evaluation.faulty, evaluation.best_threshold
    items = f"{normal:,} normal and {counted(faulty, 'faulty item')}"
    if evaluation.auroc is None:
        yield f"{counted(normal, 'normal item')}. With no faulty ones, only false alarms are measured."
    else:
        yield f"AUROC {evaluation.auroc:.3f} on {items} (1 is perfect, 0.5 is guessing)"
    marks = {evaluation.default_threshold: "default"}
    marks[best] = "default, recommended" if best in marks else "recommended"
    yield from _table(
        ["threshold", "faults found", "false alarms", ""],
        [
            [
                f"{at.threshold:.15g}",
                _share(at.found, faulty),
                _share(at.false_alarms, normal),
                marks.get(at.threshold, ""),
            ]
            for at in evaluation.thresholds
        ],
    )
    yield f"\nRecommended: --threshold {best:.15g}"
    yield f"Rule: {evaluation.rule}."
    if faulty:
        yield "It was chosen on these very items, so expect it to do a little worse on new ones."
    yield "To store it in the model, give --output MODEL."
    yield from _table(
        ["AUROC", f"found at {evaluation.default_threshold:.15g}", f"found at {best:.15g}", "items", "faulty input"],
        [
            [
                f"{at.auroc:.3f}",
                _share(at.found_by_default, at.items),
                _share(at.found, at.items),
                f"{at.items:,}",
                at.input,
            ]
            for at in evaluation.by_input
        ],
    )
    if evaluation.by_kind:
        yield from _table(
            ["AUROC", f"found at {best:.15g}", "false alarms", "kind"],
            [
                [
                    "" if at.auroc is None else f"{at.auroc:.3f}",
                    _share(at.found, at.faulty),
                    _share(at.false_alarms, at.normal),
                    at.kind,
                ]
                for at in evaluation.by_kind
            ],
        )
    for title, rows, wrong, verdict in (
        ("worst misses: the faulty items that score lowest", evaluation.lowest_faulty, False, "missed"),
        ("the normal items that score highest", evaluation.highest_normal, True, "false alarm"),
    ):
        yield from _table(
            ["score", f"at {best:.15g}", title],
            [
                [f"{row.score:.2f}", verdict if ((row.score or 0) > best) == wrong else "right", _name(row)]
                for row in rows
            ],
        )


def comparison_lines(evaluation: Evaluation, name: str, other_name: str) -> Iterator[str]:
    """The model beside the one that it was evaluated against, each at its own and at its recommended threshold."""
    results = [] if evaluation.against is None else [(name, evaluation), (other_name, evaluation.against)]
    return _table(
        ["AUROC", "threshold", "faults found", "false alarms", "model"],
        [
            [
                "" if each.auroc is None else f"{each.auroc:.3f}",
                f"{at.threshold:.15g}",
                _share(at.found, each.faulty),
                _share(at.false_alarms, each.normal),
                f"{its_name}, at its {which} threshold",
            ]
            for which in ("default", "recommended")
            for its_name, each in results
            for at in each.thresholds
            if at.threshold == (each.default_threshold if which == "default" else each.best_threshold)
        ],
    )


def _name(row: Row) -> str:
    return f"{row.source}, item {row.index}" if row.index else row.source


def _share(count: int, total: int) -> str:
    return f"{count:,} {f'({count / total:.0%})':>6}" if total else ""


def _table(header: list[str], rows: list[list[str]]) -> Iterator[str]:
    """The last column is text, and the others are aligned right. Empty columns and tables are left out."""
    widths = [max(map(len, column)) * any(column[1:]) for column in zip(header, *rows, strict=True)]
    yield from [""] * bool(rows)
    for *numbers, text in (header, *rows) if rows else ():
        cells = (number.rjust(width) for number, width in zip(numbers, widths, strict=False) if width)
        yield "  ".join([*cells, printable(text)]).rstrip()
