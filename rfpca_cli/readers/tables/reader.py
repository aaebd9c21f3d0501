"""From a file of text to a Table: its dialect, where its readings end, and what the user should be told of it.

A table in long format, whose rows are a time, a tag and a value, is rewritten with a column for each tag. That is done
as text in a scratch file, so that a log of any size is read in windows as other tables are.
"""

import codecs
import csv
import math
import os
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from itertools import count, islice, pairwise
from typing import IO, BinaryIO, NamedTuple

from rfpca_cli.errors import UnreadableError
from rfpca_cli.options import ReadSettings
from rfpca_cli.readers.names import MAYBE_TIME, TIME, labelled, listed, means, name_key
from rfpca_cli.readers.recording import IN_COLUMNS, MAX_COLUMNS, MAX_SENSORS, cut_into_items
from rfpca_cli.readers.source import Hints, NotItemsError, Source, Unpacked, scratch_file
from rfpca_cli.readers.tables.cells import CellType
from rfpca_cli.readers.tables.dialect import Dialect, find_dialect
from rfpca_cli.readers.tables.records import HOW_TO_SAVE, PIECE_BYTES, Piece, cells_of, pieces
from rfpca_cli.readers.tables.table import PieceStart, RowItems, Table
from rfpca_cli.readers.text import Text, text_of

# Names in another encoding, read as Windows-1252, show runs of accented letters, or signs that no name has.
GARBLED = re.compile(r"[^\0-\x7f]{3}|[\ufffd\u0192\u02c6\u2020\u2021\u2039\u203a\u201a\u201e]")
PUNCTUATION = {".", ","}
LINE = re.compile(rb"[^\r\n]*")

TAG = re.compile(r"(?:tag|sensor|channel|variable|signal|parameter|metric|point|field|entity)(?:name|id)?|name")
VALUE = re.compile(r"value|val|reading|state|wert")
EXAMPLE_ROWS = 200
MOSTLY = 2 / 3
HELD_CELLS = 1 << 19  # the most that wait for their moment's other tags
BY_HAND = "Sort it by time, or save it with a column for each tag. To read it as it is, name its --columns."


class _Precedent(NamedTuple):
    """The last file's dialect. Most files begin alike, and finding a dialect takes as long as reading a small file."""

    preamble: bytes
    punctuation: set[str]  # in its first row
    dialect: Dialect


@dataclass(frozen=True)
class _Opened:
    """A text whose first piece is in memory, which spares opening a small file again."""

    text: Text
    head: bytes

    @property
    def is_small(self) -> bool:
        return len(self.head) < PIECE_BYTES

    def read(self, offset: int, size: int) -> bytes:
        if self.is_small or offset + size <= len(self.head):
            return self.head[offset : offset + size]
        return self.text.read(offset, size)

    def pieces(self, dialect: Dialect) -> Iterator[Piece]:
        return pieces(self.read, self.text.encoding, dialect.separator, dialect.offset, dialect.first_line)

    def line_at(self, offset: int) -> str:
        match = LINE.match(self.head, offset)
        return match[0].decode(self.text.encoding, "replace") if match else ""

    @cached_property
    def whole_lines(self) -> bytes:
        return self.head if self.is_small else self.head[: self.head.rfind(b"\n") + 1]

    @cached_property
    def last_line(self) -> str:
        """The last whole line of the head that is not empty."""
        data = self.whole_lines.rstrip(b"\r\n")
        return data[data.rfind(b"\n") + 1 :].rpartition(b"\r")[2].decode(self.text.encoding, "replace")


def probe(path: str, file: BinaryIO, kind: str, hints: Hints) -> list[Source]:
    """Describes a table. A file of the format TEXT is not named as one, so it counts only if it clearly is one."""
    settings = hints.settings
    try:
        opened = _open(path, file, hints)
        dialect = _dialect(opened, hints)
    except UnreadableError as error:
        if kind == "CSV" or isinstance(error, NotItemsError):
            raise
        raise NotItemsError(*error.args) from None
    if kind == "TEXT" and not dialect.mostly_readings:
        raise NotItemsError("it is text, but not a table of readings", HOW_TO_SAVE)
    fitted_as_wide = hints.sensors is not None and len(hints.sensors.header) > MAX_COLUMNS
    if len(dialect.names) > MAX_COLUMNS and not (settings.item_per_row or settings.columns or fitted_as_wide):
        raise UnreadableError(
            f"line {dialect.first_line} has {len(dialect.names):,} columns, over the limit of {MAX_SENSORS:,}",
            f"If each row is one item, such as a spectrum, give --item-per-row. {IN_COLUMNS}",
        )
    return [_pivoted_table(path, opened, dialect, hints) or _table(path, opened, dialect, settings)]


def _open(path: str, file: BinaryIO, hints: Hints) -> _Opened:
    head = file.read(PIECE_BYTES)
    cache = hints.shared.setdefault("tables", Unpacked())
    was_given = "encoding" not in hints.inherited
    text = text_of(os.path.join(os.getcwd(), path), head, hints.settings.encoding, cache, insist=was_given)
    return _Opened(text, head if text.direct else text.read(0, PIECE_BYTES))


def _known_names(hints: Hints) -> frozenset[str]:
    """The keys of the names that --columns or the model expects."""
    fitted = (hints.sensors.points or hints.sensors.names) if hints.sensors else ()
    return _keys(hints.settings.columns or fitted)


@lru_cache(maxsize=1)
def _keys(names: tuple[str, ...]) -> frozenset[str]:
    return frozenset(map(name_key, names))


def _dialect(opened: _Opened, hints: Hints) -> Dialect:
    precedent: _Precedent | None = hints.shared.get("dialect")
    if precedent is not None and opened.head.startswith(precedent.preamble):
        row = opened.line_at(precedent.dialect.offset)
        if set(row) & PUNCTUATION == precedent.punctuation and _is_intact(row, precedent.dialect):
            return precedent.dialect
    known, header_line = _known_names(hints), hints.settings.header_line
    # If the fitted rows had no header, a first row of numbers is an item, however odd it is.
    per_row = hints.settings.item_per_row and (hints.sensors is None or hints.sensors.named)
    find = partial(find_dialect, opened.read, opened.text.encoding, known=known, per_row=per_row)
    # This file's titles may be longer than the fitted ones', so the model's line is only the second choice.
    dialect = find() if header_line and "header_line" in hints.inherited else None
    if dialect is None or not any(name_key(name) in known for name in dialect.names):
        dialect = find(header_line=header_line)
    if any(dialect.names) and dialect.offset < len(opened.head):
        punctuation = set(opened.line_at(dialect.offset)) & PUNCTUATION
        hints.shared["dialect"] = _Precedent(opened.head[: dialect.offset], punctuation, dialect)
    return dialect


def _is_intact(line: str, dialect: Dialect) -> bool:
    """Whether the line is a whole record, and an intact row."""
    return bool(line.strip()) and line.count('"') % 2 == 0 and dialect.is_intact(line)


def _pivoted_table(path: str, opened: _Opened, dialect: Dialect, hints: Hints) -> Table | None:
    """The table with a column for each tag, if it is in long format."""
    settings = hints.settings
    if settings.item_per_row or (roles := long_format(dialect, opened.pieces(dialect), _known_names(hints))) is None:
        return None
    long = _table(path, opened, dialect, replace(settings, window=None, step=None))
    tags = set[str]()
    for _, cells in _rows(long, roles):
        tags.add(cells[roles.tag])
        if len(tags) > MAX_SENSORS:
            raise UnreadableError(f"it is in long format, with over {MAX_SENSORS:,} tags", BY_HAND)
    if len(tags) < 2:  # so it is wide enough already
        return None
    names = labelled(long.header, long.noun)
    left = [names[at] for at in long.numeric if at not in (*roles.times, roles.tag, *roles.values)]
    note = (
        f"{listed(left)}: not a sensor, because the table is in long format, with a sensor for each "
        f"{names[roles.tag]}; if that is wrong, name the sensors with --columns"
    )
    cache = long.text.cache
    text = Pivoted(long.text.path, "utf-8", direct=False, cache=cache, table=long, roles=roles, tags=(*sorted(tags),))
    wide_dialect = find_dialect(text.read, text.encoding, header_line=1)
    wide = _table(path, _Opened(text, text.read(0, PIECE_BYTES)), wide_dialect, settings)
    return replace(wide, notes=(*long.notes, note) if left and not hints.sensors else long.notes)


def _table(path: str, opened: _Opened, dialect: Dialect, settings: ReadSettings) -> Table:
    width = len(dialect.block.core)
    notes = [] if dialect.left_out is None else [_left_out(path, *dialect.left_out, how="as settings")]
    was_guessed = opened.text.stored_encoding == "cp1252" and settings.encoding is None
    if was_guessed and (garbled := list(filter(GARBLED.search, dialect.names))):
        cause = f"the names {listed(garbled)} are not in UTF-8 or Windows-1252"
        notes.append(f"{cause}; give their --encoding, such as shift_jis")
    is_one_item = settings.window is None and not settings.item_per_row
    if opened.is_small and is_one_item and _is_intact(opened.last_line, dialect):
        # It has no footer, so its rows need not be counted until it is read.
        starts = [PieceStart(0, dialect.offset, dialect.first_line)]
        estimate = len(opened.head) // len(opened.last_line) + 1
        sizes = cut_into_items(estimate, width, settings)
        sizes["rows"] = None
    else:
        starts, rows, footer = _scan(opened, dialect)
        sizes = cut_into_items(rows, width, settings)
        if footer is not None:
            notes.append(_left_out(path, *footer, how="as a footer"))
        if settings.item_per_row:
            sizes |= {"count": rows, "shape": (width, 1)}
    return (RowItems if settings.item_per_row else Table)(
        name=path,
        text=opened.text,
        dialect=dialect,
        header=dialect.names,
        notes=tuple(notes),
        outline=_outline(opened, dialect),
        starts=tuple(starts),
        **sizes,
    )


def _outline(opened: _Opened, dialect: Dialect) -> tuple[float, float] | None:
    """The least value and the mean step of the first column of readings, from the two ends of the head."""
    column = dialect.block.core[0]
    try:
        ends = (cells_of(line, dialect.separator) for line in (opened.line_at(dialect.offset), opened.last_line))
        first, last = (float(cells[column].replace(",", ".")) for cells in ends)
    except (ValueError, IndexError):
        return None
    steps = opened.whole_lines.count(b"\n", dialect.offset, -1)
    return (min(first, last), abs(last - first) / steps) if steps and math.isfinite(first + last) else None


def _left_out(path: str, line: int, record: str, *, how: str) -> str:
    return f'{path}: left out line {line} ("{record[:20]}...") {how}, though it has numbers'


def _scan(opened: _Opened, dialect: Dialect) -> tuple[list[PieceStart], int, tuple[int, str] | None]:
    """Where each piece starts, the number of rows, and a line of the footer if one looks like readings.

    The footer starts at the first record after the last intact row that is no row at all, or has no time.
    """
    starts = []
    seen = rows = 0
    in_footer = False
    doubtful = None
    for piece in opened.pieces(dialect):
        if piece.records:
            starts.append(PieceStart(seen, piece.offset, piece.first_line))
        tail = len(piece.records)  # where the records after the last intact one begin
        while tail and not dialect.is_intact(piece.records[tail - 1]):
            tail -= 1
        if tail:
            rows = seen + tail
            in_footer = False
            doubtful = None
        for record, line in zip(piece.records[tail:], piece.lines[tail:], strict=True):
            cells = cells_of(record, dialect.separator)
            in_footer = in_footer or not dialect.block.is_row(cells) or dialect.lacks_time(cells)
            if not in_footer:
                rows += 1
            elif doubtful is None and dialect.block.has_readings(cells):
                doubtful = line, record
        seen += len(piece.records)
    return starts, rows, doubtful


class Roles(NamedTuple):
    """Which columns hold the time, the tag and the values."""

    times: tuple[int, ...]
    tag: int
    values: tuple[int, ...]


def long_format(dialect: Dialect, pieces: Iterator[Piece], known: Collection[str]) -> Roles | None:
    """The roles, if a column's few values recur, and it is named as the tag or behaves like one.

    `known` has the keys of the expected names. A table that has them as columns is read as it is.
    """
    names, types = dialect.names, dialect.block.types
    if not (tags := _tag_columns(names, types)):
        return None
    timed = [means(TIME, name) or (means(MAYBE_TIME, name) and name != "T") for name in names[: len(types)]]
    times = tuple(at for at, each in enumerate(types) if each is CellType.DATE or (at not in tags and timed[at]))
    values = tuple(at for at in dialect.block.core if at not in (*times, *tags))
    if not (times and values) or any(name_key(names[at] or f"column {at}") in known for at in values):
        return None
    named_values = tuple(at for at in values if means(VALUE, names[at]))
    values = named_values or values
    # One tag may have all its rows before the next. That is usual only with one value, and takes more rows to see.
    records = next(pieces).records[: None if len(values) == 1 else EXAMPLE_ROWS]
    rows = [cells_of(record, dialect.separator) for record in records]
    rows = [cells for cells in rows if len(cells) >= len(types)]
    moments = [tuple(cells[at] for at in times) for cells in rows]
    most_rows = MOSTLY * len(rows)
    for tag in sorted(tags, key=lambda at: not means(TAG, names[at])):
        own = [cells[tag] for cells in rows]
        if 2 * len(set(own)) > len(rows):
            continue
        named = bool(named_values) and means(TAG, names[tag])
        shares_times = len(set(moments)) < most_rows and len(set(zip(moments, own, strict=True))) == len(rows)
        takes_turns = len(values) == 1 and sum(before != after for before, after in pairwise(own)) > most_rows
        if named or shares_times or (takes_turns and types[tag] is CellType.WORD):
            return Roles(times, tag, values)
    return None


@lru_cache(maxsize=16)
def _tag_columns(names: tuple[str, ...], types: tuple[CellType, ...]) -> list[int]:
    named = [means(TAG, name) or name_key(name) == "id" for name in names]
    return [at for at, each in enumerate(types) if each is CellType.WORD or named[at]]


@dataclass(frozen=True)
class Pivoted(Text):
    """The text of the table with a column for each tag, in the order of their names."""

    table: Table = field(repr=False)
    roles: Roles
    tags: tuple[str, ...]

    def place(self, line: int) -> str:
        return f"its moment number {line - 1}"

    def unpack(self) -> IO[bytes]:
        times, _, values = self.roles
        names = self.table.header
        suffixes = [""] if len(values) == 1 else [f" {names[at]}" for at in values]
        separator = ";" if self.table.dialect.separator == ";" else ","  # a semicolon suggests decimal commas
        unpacked = scratch_file()
        writer = csv.writer(codecs.getwriter("utf-8")(unpacked), delimiter=separator, lineterminator="\n")
        writer.writerow([names[at] for at in times] + [tag + suffix for tag in self.tags for suffix in suffixes])
        writer.writerows(self._wide_rows())
        return unpacked

    def _wide_rows(self) -> Iterator[list[str]]:
        times, tag_column, values = self.roles
        places = {tag: len(times) + at * len(values) for at, tag in enumerate(self.tags)}
        blank = [""] * (len(self.tags) * len(values))
        numbers = count()
        held: dict[tuple[str, ...], tuple[int, list[str]]] = {}  # by moment: its number and its row
        latest: dict[str, int] = {}  # by tag: the number of its last moment
        for line, cells in _rows(self.table, self.roles):
            tag = cells[tag_column]
            moment = tuple(cells[at] for at in times)
            if moment not in held:
                held[moment] = next(numbers), [*moment, *blank]
            number, row = held[moment]
            if number <= latest.get(tag, -1):
                cause = f"at line {line} the times of {tag} repeat or are not the other tags'"
                raise UnreadableError(f"it is in long format, and {cause}", BY_HAND)
            latest[tag] = number
            row[places[tag] : places[tag] + len(values)] = (cells[at] for at in values)
            if len(held) * len(blank) > HELD_CELLS:
                if len(latest) < 2:
                    cause = "it is in long format, and lists one tag after another at great length"
                    raise UnreadableError(cause, BY_HAND)
                yield from (held.pop(oldest)[1] for oldest in list(islice(held, len(held) // 2)))
        yield from (row for _, row in held.values())


def _rows(table: Table, roles: Roles) -> Iterator[tuple[int, list[str]]]:
    """The line number and the cells of each row."""
    fewest = 1 + max(*roles.times, roles.tag, *roles.values)
    width = len(table.header)
    for records, lines in table.in_file_order(0, table.rows):
        for record, line in zip(records, lines, strict=True):
            cells = cells_of(record, table.dialect.separator)
            if len(cells) < fewest or (len(cells) > width and cells[width]):
                cause = f"line {line} has {len(cells)} cells where {width} are expected"
                raise UnreadableError(cause, "Mend or remove that line.")
            yield line, cells
