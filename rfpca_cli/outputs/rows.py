"""The table's rows, and the formats that programs read."""

import json
import os
from collections.abc import Iterable, Iterator

from rfpca_cli.detection.results import Row
from rfpca_cli.errors import RfpcaError

COLUMNS = ("source", "index", "weight", "score", "outlier", "reason")
EXPLAINING = ("row", "col", "sensor", "start", "end")
EXPLAINING_SPECTRA = (*EXPLAINING, "frequency")
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def usable_path(path: str) -> str:
    """The same file, spelt so that no spreadsheet takes it for a formula, and no command for an option."""
    return f"./{path}" if path.startswith(FORMULA_STARTS) else path


def printable(text: str) -> str:
    """For people: control characters and bytes that are not UTF-8 appear as escapes."""
    if text.isprintable():
        return text
    decoded = text.encode(errors="surrogateescape").decode(errors="backslashreplace")
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in decoded)


def quoted(field: str, separator: str) -> str:
    """As the csv module would, but for a lone carriage return, which it leaves bare when lines end in LF."""
    if separator in field or '"' in field or "\n" in field or "\r" in field:
        return '"' + field.replace('"', '""') + '"'
    return field


def encode(
    rows: Iterable[Row], form: str, *, null: bool = False, explain: tuple[str, ...] = (), header: bool = True
) -> Iterator[bytes]:
    """`explain` names the further columns. File names keep their own bytes, so that they open the same files."""
    if form == "paths":
        return _paths(rows, null)
    separator = "\t" if form == "tsv" else ","
    lines = _json_lines(rows, explain) if form == "jsonl" else _delimited(rows, separator, explain, header)
    return map(os.fsencode, lines)


def _numbers(row: Row) -> tuple[str, str]:
    return ("", "") if row.weight is None else (f"{row.weight:#.7g}", f"{row.score:.4f}")


def _delimited(rows: Iterable[Row], separator: str, explain: tuple[str, ...], with_header: bool) -> Iterator[str]:
    # The header waits for the first row, so that a run that fails at once prints nothing.
    header = separator.join(COLUMNS + explain) + "\n" if with_header else ""
    for row in rows:
        fields = [quoted(row.source, separator), str(row.index), *_numbers(row), "01"[row.outlier], row.reason]
        if explain:
            fields += [quoted(spreadsheet_text(value), separator) for value in explanation_of(row, explain).values()]
        yield header + separator.join(fields) + "\n"
        header = ""
    yield header


def explanation_of(row: Row, names: tuple[str, ...]) -> dict[str, float | str | None]:
    values = (*(row.place or (None, None)), row.sensor, row.start, row.end, row.frequency, row.kind, row.time)
    return {
        name: value for name, value in zip((*EXPLAINING_SPECTRA, "kind", "time"), values, strict=True) if name in names
    }


def cell_text(value: float | str | None) -> str:
    return "" if value is None else value if isinstance(value, str) else repr(value).removesuffix(".0")


def spreadsheet_text(value: float | str | None) -> str:
    """A spreadsheet takes a leading apostrophe to mean text, and so does not run a name as a formula."""
    return f"'{value}" if isinstance(value, str) and value.startswith(FORMULA_STARTS) else cell_text(value)


def _json_lines(rows: Iterable[Row], explain: tuple[str, ...]) -> Iterator[str]:
    for row in rows:
        weight, score = (float(number) if number else None for number in _numbers(row))
        record: dict[str, object] = dict(
            zip(COLUMNS, (row.source, row.index, weight, score, int(row.outlier), row.reason), strict=True)
        )
        if row.place is not None:
            record["place"] = {"row": row.place[0], "col": row.place[1]}
        if row.box is not None:
            record["box"] = dict(zip(("top", "left", "bottom", "right"), row.box, strict=True))
        if explain:
            record |= explanation_of(row, explain)
        elif row.sensor is not None:
            record |= explanation_of(row, (EXPLAINING if row.frequency is None else EXPLAINING_SPECTRA)[2:])
        if row.kind is not None:
            record["kind"] = row.kind
        yield json.dumps(record) + "\n"


def _paths(rows: Iterable[Row], null: bool) -> Iterator[bytes]:
    listed = set()
    for row in rows:
        if row.source in listed:
            continue
        if "\n" in row.source and not null:
            raise RfpcaError(f"the name {row.source} holds a line break", "Give -0, and read the list with xargs -0.")
        listed.add(row.source)
        yield os.fsencode(row.source) + (b"\0" if null else b"\n")
