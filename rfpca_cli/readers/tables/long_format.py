"""A table in long format, whose rows are a time, a tag and a value, rewritten with a column for each tag."""

import csv
import io
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import islice
from operator import ne
from typing import IO, NamedTuple

from rfpca_cli.errors import UnreadableError
from rfpca_cli.readers.names import MAYBE_TIME, TIME, labelled, listed, means, name_key
from rfpca_cli.readers.recording import MAX_SENSORS
from rfpca_cli.readers.tables.cells import Kind
from rfpca_cli.readers.tables.dialect import Dialect
from rfpca_cli.readers.tables.records import Text, TextSpan, cells_of
from rfpca_cli.readers.tables.table import Table
from rfpca_cli.readers.unpacked import scratch_file

TAG = re.compile(r"(?:tag|sensor|channel|variable|signal|parameter|metric|point|field|entity)(?:name|id)?|name")
VALUE = re.compile(r"value|val|reading|state|wert")
EXAMPLE_ROWS = 200
MOSTLY = 2 / 3
HELD_CELLS = 1 << 19  # the most that wait for their moment's other tags
BY_HAND = "Sort it by time, or save it with a column for each tag. To read it as it is, name its --columns."


class Roles(NamedTuple):
    """Of the columns."""

    times: tuple[int, ...]
    tag: int
    values: tuple[int, ...]


def long_format(dialect: Dialect, pieces: Iterator[TextSpan], known: Collection[str]) -> Roles | None:
    """It shows in a column whose few values recur, and that is named as the tag or behaves like one.

    `known` has the keys of the names that are looked for. A table that has them as columns is read as it is.
    """
    names, kinds = dialect.names, dialect.block.kinds
    if not (tags := _tag_columns(names, kinds)):
        return None
    times = tuple(
        at for at, kind in enumerate(kinds) if kind is Kind.DATE or (at not in tags and _names_a_time(names[at]))
    )
    values = tuple(at for at in dialect.block.core if at not in (*times, *tags))
    if not (times and values) or any(name_key(names[at] or f"column {at}") in known for at in values):
        return None
    named_values = tuple(at for at in values if means(VALUE, names[at]))
    values = named_values or values
    # One tag may have all its rows before the next. That is usual only with one value, and takes more rows to see.
    records = next(pieces).records[: None if len(values) == 1 else EXAMPLE_ROWS]
    rows = [cells for record in records if len(cells := cells_of(record, dialect.separator)) >= len(kinds)]
    moments = [tuple(cells[at] for at in times) for cells in rows]
    for tag in sorted(tags, key=lambda at: not means(TAG, names[at])):
        own = [cells[tag] for cells in rows]
        if 2 * len(set(own)) > len(rows):
            continue
        named = bool(named_values) and means(TAG, names[tag])
        shares_times = len(set(moments)) < MOSTLY * len(rows) and len(set(zip(moments, own, strict=True))) == len(rows)
        takes_turns = len(values) == 1 and sum(map(ne, own, own[1:])) > MOSTLY * len(rows)
        if named or shares_times or (takes_turns and kinds[tag] is Kind.WORD):
            return Roles(times, tag, values)
    return None


@lru_cache(maxsize=16)
def _tag_columns(names: tuple[str, ...], kinds: tuple[Kind, ...]) -> list[int]:
    named = [means(TAG, name) or name_key(name) == "id" for name in names]
    return [at for at, kind in enumerate(kinds) if kind is Kind.WORD or named[at]]


def _names_a_time(name: str) -> bool:
    return means(TIME, name) or (means(MAYBE_TIME, name) and name != "T")


@dataclass(frozen=True)
class Pivoted(Text):
    """The text of the table with a column for each tag, in the order of their names."""

    table: Table = field(repr=False)
    roles: Roles
    tags: tuple[str, ...]

    @classmethod
    def of(cls, table: Table, roles: Roles) -> "Pivoted | None":
        """None if there is only one tag, so that the table is wide enough already."""
        tags = set[str]()
        for _, cells in _rows(table, roles):
            tags.add(cells[roles.tag])
            if len(tags) > MAX_SENSORS:
                raise UnreadableError(f"it is in long format, with over {MAX_SENSORS:,} tags", BY_HAND)
        text = table.text
        return cls(text.path, "utf-8", None, text.cache, table, roles, tuple(sorted(tags))) if len(tags) > 1 else None

    @property
    def direct(self) -> bool:
        return False

    @property
    def notes(self) -> tuple[str, ...]:
        """Of the columns of numbers that are left out."""
        (times, tag, values), names = self.roles, labelled(self.table.header, self.table.noun)
        if not (left := [names[at] for at in self.table.numeric if at not in (*times, tag, *values)]):
            return ()
        return (
            f"{listed(left)}: not a sensor, because the table is in long format, with a sensor for each {names[tag]}; "
            "if that is wrong, name the sensors with --columns",
        )

    def place(self, line: int) -> str:
        return f"its moment number {line - 1}"

    def unpack(self) -> IO[bytes]:
        unpacked, text = scratch_file(), io.StringIO()
        writer = csv.writer(text, delimiter=_separator(self.table.dialect), lineterminator="\n")
        for row in self._wide_rows():
            writer.writerow(row)
            unpacked.write(text.getvalue().encode())
            text.seek(0)
            text.truncate()
        return unpacked

    def _wide_rows(self) -> Iterator[list[str]]:
        (times, tag, values), names = self.roles, self.table.header
        suffixes = [""] if len(values) == 1 else [f" {names[at]}" for at in values]
        yield [*(names[at] for at in times), *(each + suffix for each in self.tags for suffix in suffixes)]
        places = {each: len(times) + at * len(values) for at, each in enumerate(self.tags)}
        blank = [""] * (len(self.tags) * len(values))
        held: dict[tuple[str, ...], tuple[int, list[str]]] = {}  # by moment: its number and its row
        latest, count = dict.fromkeys(self.tags, -1), 0  # the last moment that each tag had
        for line, cells in _rows(self.table, self.roles):
            moment, own = tuple(cells[at] for at in times), cells[tag]
            if moment not in held:
                held[moment], count = (count, [*moment, *blank]), count + 1
            number, row = held[moment]
            if number <= latest[own]:
                raise UnreadableError(
                    f"it is in long format, and at line {line} the times of {own} repeat or are not the other tags'",
                    BY_HAND,
                )
            latest[own] = number
            row[places[own] : places[own] + len(values)] = (cells[at] for at in values)
            if len(held) * len(blank) > HELD_CELLS:
                if sum(each >= 0 for each in latest.values()) < 2:
                    raise UnreadableError(
                        "it is in long format, and lists one tag after another at great length", BY_HAND
                    )
                yield from (held.pop(oldest)[1] for oldest in list(islice(held, len(held) // 2)))
        yield from (row for _, row in held.values())


def _separator(dialect: Dialect) -> str:
    """A semicolon is kept, since it tells of decimal commas."""
    return ";" if dialect.separator == ";" else ","


def _rows(table: Table, roles: Roles) -> Iterator[tuple[int, list[str]]]:
    needed = 1 + max(*roles.times, roles.tag, *roles.values)
    for records, lines in table.in_file_order(0, table.rows):
        for record, line in zip(records, lines, strict=True):
            cells = cells_of(record, table.dialect.separator)
            if len(cells) < needed or any(cells[len(table.header) :][:1]):
                cause = f"line {line} has {len(cells)} cells where {len(table.header)} are expected"
                raise UnreadableError(cause, "Mend or remove that line.")
            yield line, cells
