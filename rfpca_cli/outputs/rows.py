"""Rows as text: CSV, TSV, JSON Lines and lists of paths for programs, and aligned columns for people."""

import json
import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from rfpca_cli.detection.results import Row
from rfpca_cli.errors import RfpcaError
from rfpca_cli.inputs.catalog import Catalog
from rfpca_cli.wording import FORMULA_STARTS, counted
from rfpca_cli.wording import printable as printable
from rfpca_cli.wording import usable_path as usable_path

COLUMNS = ("source", "index", "weight", "score", "outlier", "reason")
EXPLAINING = ("row", "col", "sensor", "start", "end")
EXPLAINING_SPECTRA = (*EXPLAINING, "frequency")
SEPARATORS = {"csv": ",", "tsv": "\t"}

Cell = float | str | None


def cell_text(value: Cell) -> str:
    if value is None:
        return ""
    if isinstance(value, str):
        return value
    return repr(value).removesuffix(".0")


def spreadsheet_text(value: Cell) -> str:
    """A cell's text, with an apostrophe in front if a spreadsheet would otherwise run it as a formula."""
    if isinstance(value, str) and value.startswith(FORMULA_STARTS):
        return f"'{value}"
    return cell_text(value)


def csv_line(fields: Sequence[str], separator: str = ",") -> bytes:
    """One line of CSV or TSV. File names keep their own bytes, so that they open the same files.

    The csv module is not used, because it leaves a lone carriage return unquoted when lines end in LF.
    """
    if _needs_quotes("".join(fields), separator):  # seldom true, and quicker than testing each field
        fields = [
            '"' + field.replace('"', '""') + '"' if _needs_quotes(field, separator) else field for field in fields
        ]
    return os.fsencode(separator.join(fields) + "\n")


def aligned_line(columns: Iterable[tuple[str, int, bool]], width_of: Callable[[str], int] = len) -> str:
    """One line of a table for people. Each column gives its cell, its width, and whether it is aligned left."""
    cells = []
    for cell, width, left in columns:
        padding = " " * (width - width_of(cell))
        cells.append(cell + padding if left else padding + cell)
    return "  ".join(cells).rstrip()


def aligned_table(rows: Sequence[Sequence[str]], left: Sequence[bool]) -> list[str]:
    """The lines of a whole table. `left` says which columns are aligned left."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [aligned_line(zip(row, widths, left, strict=True)) for row in rows]


def explanation_of(row: Row, names: Sequence[str]) -> dict[str, Cell]:
    """The row's values in the columns that may follow the usual six."""
    place = dict(zip(("row", "col"), row.place or (None, None), strict=True))
    return {name: place[name] if name in place else getattr(row, name) for name in names}


def data_row(row: Row, form: str, explaining: Sequence[str], *, null: bool) -> bytes:
    """A row for programs. In a list of paths it ends in a line break, or with `null` in NUL."""
    if form in SEPARATORS:
        fields = [row.source, str(row.index), *_weight_and_score(row), str(int(row.outlier)), row.reason]
        if explaining:
            fields += map(spreadsheet_text, explanation_of(row, explaining).values())
        return csv_line(fields, SEPARATORS[form])
    if form == "jsonl":
        return _json_row(row, explaining)
    if "\n" in row.source and not null:
        raise RfpcaError(f"the name {row.source} holds a line break", "Give -0, and read the list with xargs -0.")
    return os.fsencode(row.source) + (b"\0" if null else b"\n")


def _json_row(row: Row, explaining: Sequence[str]) -> bytes:
    """One line of JSON Lines. What is known of the item's fault is given even if `explaining` is empty."""
    weight, score = (float(number) if number else None for number in _weight_and_score(row))
    values = (row.source, row.index, weight, score, int(row.outlier), row.reason)
    record: dict[str, Any] = dict(zip(COLUMNS, values, strict=True))
    if row.place is not None:
        record["place"] = explanation_of(row, ("row", "col"))
    if row.box is not None:
        record["box"] = dict(zip(("top", "left", "bottom", "right"), row.box, strict=True))
    if explaining:
        record |= explanation_of(row, explaining)
    elif row.sensor is not None:
        record |= explanation_of(row, ("sensor", "start", "end"))
        if row.frequency is not None:
            record["frequency"] = row.frequency
    if row.kind is not None:
        record["kind"] = row.kind
    return f"{json.dumps(record)}\n".encode()


def whole_file_warnings(flagged: Iterable[Row], catalog: Catalog) -> Iterator[str]:
    """A warning for each file that a list of paths gives for only some of its items."""
    sizes = {usable_path(source.name): source.first + source.count for source in catalog.sources}
    for path, count in Counter(row.source for row in flagged).items():
        if count < sizes.get(path, 0):
            yield (
                f"{path} is listed as a whole, for {counted(count, 'flagged item')} of {sizes[path]:,}; "
                "to save the others, use --keep"
            )


def _weight_and_score(row: Row) -> tuple[str, str]:
    if row.weight is None:
        return "", ""
    return f"{row.weight:#.7g}", f"{row.score:.4f}"


def _needs_quotes(text: str, separator: str) -> bool:
    return separator in text or '"' in text or "\n" in text or "\r" in text
