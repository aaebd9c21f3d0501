"""The result of `evaluate`, as JSON for programs and as a page of text for people."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

from rfpca_cli.detection.evaluation import Evaluation
from rfpca_cli.detection.results import Row
from rfpca_cli.outputs.rows import aligned_table, printable
from rfpca_cli.wording import counted


def as_record(evaluation: Evaluation) -> dict[str, Any]:
    """The record that `--json` prints."""
    record = asdict(evaluation)
    for name in ("lowest_faulty", "highest_normal"):
        record[name] = [{key: row[key] for key in ("source", "index", "score")} for row in record[name]]
    del record["against"]
    if evaluation.against is not None:
        record["against"] = as_record(evaluation.against)
    return record


def as_lines(evaluation: Evaluation) -> Iterator[str]:
    best = f"{evaluation.best_threshold:.15g}"
    if evaluation.auroc is None:
        yield f"{counted(evaluation.normal, 'normal item')}. With no faulty ones, only false alarms are measured."
    else:
        items = f"{evaluation.normal:,} normal and {counted(evaluation.faulty, 'faulty item')}"
        yield f"AUROC {evaluation.auroc:.3f} on {items} (1 is perfect, 0.5 is guessing)"

    rows = []
    for at in evaluation.thresholds:
        roles = [role for role, threshold in _roles(evaluation).items() if threshold == at.threshold]
        rows.append([*_threshold_cells(evaluation, at.threshold), ", ".join(roles)])
    yield from _table(["threshold", "faults found", "false alarms", ""], rows)
    yield f"\nRecommended: --threshold {best}"
    yield f"Rule: {evaluation.rule}."
    if evaluation.faulty:
        yield "It was chosen on these very items, so expect it to do a little worse on new ones."
    if evaluation.all_normal_flagged:
        yield "Do not rely on it: every normal item here is a flagged one. Evaluate a whole batch of good items."
    else:
        yield "To store it in the model, give --output MODEL."

    rows = []
    for each in evaluation.by_input:
        found = [_share(each.found_by_default, each.items), _share(each.found, each.items)]
        rows.append([_auroc(each.auroc), *found, f"{each.items:,}", each.input])
    default = f"{evaluation.default_threshold:.15g}"
    yield from _table(["AUROC", f"found at {default}", f"found at {best}", "items", "faulty input"], rows)

    rows = [
        [_auroc(kind.auroc), _share(kind.found, kind.faulty), _share(kind.false_alarms, kind.normal), kind.kind]
        for kind in evaluation.by_kind
    ]
    yield from _table(["AUROC", f"found at {best}", "false alarms", "kind"], rows)

    rows = [_item_cells(row, evaluation, above="right", below="missed") for row in evaluation.lowest_faulty]
    yield from _table(["score", f"at {best}", "worst misses: the faulty items that score lowest"], rows)
    rows = [_item_cells(row, evaluation, above="false alarm", below="right") for row in evaluation.highest_normal]
    yield from _table(["score", f"at {best}", "the normal items that score highest"], rows)


def comparison_lines(evaluation: Evaluation, name: str, other_name: str) -> list[str]:
    """A table of the model beside the one that it was evaluated against, at their default and best thresholds."""
    if evaluation.against is None:
        return []
    rows = []
    for role in _roles(evaluation):
        for model, result in ((name, evaluation), (other_name, evaluation.against)):
            cells = _threshold_cells(result, _roles(result)[role])
            rows.append([_auroc(result.auroc), *cells, f"{model}, at its {role} threshold"])
    return _table(["AUROC", "threshold", "faults found", "false alarms", "model"], rows)


def _roles(evaluation: Evaluation) -> dict[str, float]:
    return {"default": evaluation.default_threshold, "recommended": evaluation.best_threshold}


def _threshold_cells(evaluation: Evaluation, threshold: float) -> list[str]:
    at = next(at for at in evaluation.thresholds if at.threshold == threshold)
    return [f"{threshold:.15g}", _share(at.found, evaluation.faulty), _share(at.false_alarms, evaluation.normal)]


def _item_cells(row: Row, evaluation: Evaluation, *, above: str, below: str) -> list[str]:
    """An item's score, the word for its side of the best threshold, and its name."""
    outcome = above if (row.score or 0) > evaluation.best_threshold else below
    name = f"{row.source}, item {row.index}" if row.index else row.source
    return [f"{row.score:.2f}", outcome, name]


def _auroc(auroc: float | None) -> str:
    return "" if auroc is None else f"{auroc:.3f}"


def _share(count: int, total: int) -> str:
    return f"{count:,} {f'({count / total:.0%})':>6}" if total else ""


def _table(header: list[str], rows: list[list[str]]) -> list[str]:
    """A blank line and a table, with text in its last column. Empty columns and empty tables are left out."""
    if not rows:
        return []
    filled = [at for at in range(len(header) - 1) if any(row[at] for row in rows)]
    cells = [[*(row[at] for at in filled), printable(row[-1])] for row in (header, *rows)]
    return ["", *aligned_table(cells, left=[False] * len(filled) + [True])]
