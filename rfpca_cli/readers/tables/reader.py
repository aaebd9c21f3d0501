"""From a file of text to a Table: its dialect, where its readings end, and what the user should be told of it."""

import math
import os
import re
from dataclasses import replace
from functools import lru_cache
from typing import Any, BinaryIO, NamedTuple

from rfpca_cli.errors import UnreadableError
from rfpca_cli.readers.names import listed, name_key
from rfpca_cli.readers.recording import IN_COLUMNS, MAX_COLUMNS, MAX_SENSORS, cut_into_items
from rfpca_cli.readers.source import Hints, NotItemsError, Source
from rfpca_cli.readers.tables import records
from rfpca_cli.readers.tables.dialect import HOW_TO_SAVE, Choices, Dialect, find_dialect
from rfpca_cli.readers.tables.long_format import Pivoted, long_format
from rfpca_cli.readers.tables.records import Read, Text, cells_of, pieces, text_of
from rfpca_cli.readers.tables.table import Mark, RowItems, Table
from rfpca_cli.readers.unpacked import Unpacked

# Names in another encoding, read as Windows-1252, show runs of accented letters, or signs that no name has.
GARBLED = re.compile(r"[^\0-\x7f]{3}|[\ufffd\u0192\u02c6\u2020\u2021\u2039\u203a\u201a\u201e]")
LINE = re.compile(rb"[^\r\n]*")


class Precedent(NamedTuple):
    """Most files begin as the one before did, and working out a dialect takes as long as reading a small file."""

    preamble: bytes
    marks: tuple[bool, bool]  # whether its first row has a point, and a comma
    dialect: Dialect


def look(path: str, file: BinaryIO, kind: str, hints: Hints) -> list[Source]:
    """A file of the kind TEXT is not named as a table, so it counts as one only if it clearly is."""
    settings, head = hints.settings, file.read(records.PIECE_BYTES)
    cache = hints.shared.get("tables") or hints.shared.setdefault("tables", Unpacked())
    try:
        text = text_of(
            os.path.join(os.getcwd(), path), head, settings.encoding, cache, insist="encoding" not in hints.inherited
        )
        head = head if text.direct else text.read(0, records.PIECE_BYTES)
        read = _reading_from(head, text)
        dialect = _dialect(head, read, text.encoding, hints)
    except UnreadableError as error:
        raise error if kind == "CSV" or isinstance(error, NotItemsError) else NotItemsError(*error.args) from None
    if kind == "TEXT" and not dialect.solid:
        raise NotItemsError("it is text, but not a table of readings", HOW_TO_SAVE)
    fitted_as_wide = hints.sensors is not None and len(hints.sensors.header) > MAX_COLUMNS
    if len(dialect.names) > MAX_COLUMNS and not (settings.item_per_row or settings.columns or fitted_as_wide):
        raise UnreadableError(
            f"line {dialect.first_line} has {len(dialect.names):,} columns, over the limit of {MAX_SENSORS:,}",
            f"If each row is one item, such as a spectrum, give --item-per-row. {IN_COLUMNS}",
        )
    rows = pieces(read, text.encoding, dialect.separator, dialect.offset, dialect.first_line)
    if not settings.item_per_row and (roles := long_format(dialect, rows, _known_names(hints))):
        table = _table(path, text, head, dialect, replace(hints, settings=replace(settings, window=None, step=None)))
        if wide := Pivoted.of(table, roles):
            notes = table.notes + (wide.notes if hints.sensors is None else ())
            dialect = find_dialect(wide.read, wide.encoding, Choices(header_line=1))
            return [replace(_table(path, wide, wide.read(0, records.PIECE_BYTES), dialect, hints), notes=notes)]
    return [_table(path, text, head, dialect, hints)]


def _reading_from(head: bytes, text: Text) -> Read:
    """Spares opening the file again for what has been read already."""
    whole = len(head) < records.PIECE_BYTES
    return lambda at, size: head[at : at + size] if whole or at + size <= len(head) else text.read(at, size)


def _known_names(hints: Hints) -> frozenset[str]:
    sensors = hints.sensors
    return _keys(hints.settings.columns or (sensors.points or sensors.names if sensors else ()))


@lru_cache(maxsize=1)
def _keys(names: tuple[str, ...]) -> frozenset[str]:
    return frozenset(map(name_key, names))


def _dialect(head: bytes, read: Read, encoding: str, hints: Hints) -> Dialect:
    precedent: Precedent | None = hints.shared.get("dialect")
    if precedent is not None and head.startswith(precedent.preamble):
        row = _line_at(head, precedent.dialect.offset, encoding)
        if _marks(row) == precedent.marks and _is_sound(row, precedent.dialect):
            return precedent.dialect
    # If the fitted rows had no header, a first row of numbers is an item, however odd it is.
    may_have_axis = hints.settings.item_per_row and (hints.sensors is None or hints.sensors.named)
    choices = Choices(_known_names(hints), hints.settings.header_line, may_have_axis)
    dialect = None
    # This file's titles may be longer than the fitted ones'.
    if "header_line" in hints.inherited and choices.header_line:
        dialect = find_dialect(read, encoding, replace(choices, header_line=None))
    if dialect is None or not any(name_key(name) in choices.known for name in dialect.names):
        dialect = find_dialect(read, encoding, choices)
    if any(dialect.names) and dialect.offset < len(head):
        marks = _marks(_line_at(head, dialect.offset, encoding))
        hints.shared["dialect"] = Precedent(head[: dialect.offset], marks, dialect)
    return dialect


def _line_at(data: bytes, offset: int, encoding: str) -> str:
    match = LINE.match(data, offset)
    return match[0].decode(encoding, "replace") if match else ""


def _marks(row: str) -> tuple[bool, bool]:
    return "." in row, "," in row


def _is_sound(line: str, dialect: Dialect) -> bool:
    if not line.strip() or line.count('"') % 2:
        return False
    cells = cells_of(line, dialect.separator)
    return dialect.block.is_sound(cells) and not dialect.lacks_time(cells)


def _table(path: str, text: Text, head: bytes, dialect: Dialect, hints: Hints) -> Table:
    settings, width = hints.settings, len(dialect.block.core)
    notes = _notes_on_head(path, text, dialect, hints)
    fields: dict[str, Any] = {"name": path, "text": text, "dialect": dialect, "header": dialect.names, "notes": notes}
    fields["outline"] = _outline(head, text.encoding, dialect)
    small = len(head) < records.PIECE_BYTES and settings.window is None and not settings.item_per_row
    if small and _is_sound(last := _last_line(head, text.encoding), dialect):
        # It has no footer, so it need not be read through now.
        fields |= cut_into_items(len(head) // len(last) + 1, width, settings)
        fields["rows"] = None
        return Table(**fields)
    fields["marks"], rows, footer = _scan(_reading_from(head, text), text.encoding, dialect)
    fields |= cut_into_items(rows, width, settings)
    if footer is not None:
        fields["notes"] += (_left_out(path, *footer, "as a footer"),)
    return replace(RowItems(**fields), count=rows, shape=(width, 1)) if settings.item_per_row else Table(**fields)


def _outline(head: bytes, encoding: str, dialect: Dialect) -> tuple[float, float] | None:
    whole = head if len(head) < records.PIECE_BYTES else head[: head.rfind(b"\n") + 1]
    lines = _line_at(whole, dialect.offset, encoding), _last_line(whole, encoding)
    try:
        first, last = (
            float(cells_of(line, dialect.separator)[dialect.block.core[0]].replace(",", ".")) for line in lines
        )
    except (ValueError, IndexError):
        return None
    steps = whole.count(b"\n", dialect.offset, -1)
    return (min(first, last), abs(last - first) / steps) if steps and math.isfinite(first + last) else None


def _last_line(data: bytes, encoding: str) -> str:
    end = len(data) - (len(data[-8:]) - len(data[-8:].rstrip(b"\r\n")))
    return data[data.rfind(b"\n", 0, end) + 1 : end].rpartition(b"\r")[2].decode(encoding, "replace")


def _notes_on_head(path: str, text: Text, dialect: Dialect, hints: Hints) -> tuple[str, ...]:
    notes = [] if dialect.left_out is None else [_left_out(path, *dialect.left_out, "as settings")]
    garbled = [name for name in dialect.names if GARBLED.search(name)] if text.stored_encoding == "cp1252" else []
    if garbled and hints.settings.encoding is None:
        notes.append(
            f"the names {listed(garbled)} are not in UTF-8 or Windows-1252; give their --encoding, such as shift_jis"
        )
    return tuple(notes)


def _left_out(path: str, line: int, start: str, how: str) -> str:
    return f'{path}: left out line {line} ("{start}...") {how}, though it has numbers'


def _scan(read: Read, encoding: str, dialect: Dialect) -> tuple[tuple[Mark, ...], int, tuple[int, str] | None]:
    """Where each piece starts, the number of rows, and a line of the footer if one looks like readings.

    The footer starts at the first record after the last sound row that is no row at all, or has no time.
    """
    block, marks, seen = dialect.block, [], 0
    rows, ended, doubtful = 0, False, None
    for piece in pieces(read, encoding, dialect.separator, dialect.offset, dialect.first_line):
        marks += [Mark(seen, piece.offset, piece.first_line)] * bool(piece.records)
        sound = len(piece.records)
        while sound:
            cells = cells_of(piece.records[sound - 1], dialect.separator)
            if block.is_sound(cells) and not dialect.lacks_time(cells):
                break
            sound -= 1
        if sound:
            rows, ended, doubtful = seen + sound, False, None
        for record, line in zip(piece.records[sound:], piece.lines[sound:], strict=True):
            cells = cells_of(record, dialect.separator)
            ended = ended or not block.is_row(cells) or dialect.lacks_time(cells)
            rows += not ended
            if ended and doubtful is None and block.has_readings(cells):
                doubtful = line, record[:20]
        seen += len(piece.records)
    return tuple(marks), rows, doubtful
