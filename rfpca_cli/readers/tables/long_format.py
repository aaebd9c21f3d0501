"""A table in long format, whose rows are a time, a tag and a value, rewritten with a column for each tag.

It is rewritten as text in a scratch file, so that a log of any size is read in windows as other tables are.
"""

import codecs
import csv
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import count, islice, pairwise
from typing import IO, NamedTuple

from rfpca_cli.errors import UnreadableError
from rfpca_cli.readers.names import MAYBE_TIME, TIME, labelled, listed, means, name_key
from rfpca_cli.readers.recording import MAX_SENSORS
from rfpca_cli.readers.source import scratch_file
from rfpca_cli.readers.tables.cells import CellType
from rfpca_cli.readers.tables.dialect import Dialect
from rfpca_cli.readers.tables.records import Piece, cells_of
from rfpca_cli.readers.tables.table import Table
from rfpca_cli.readers.text import Text

TAG = re.compile(r"(?:tag|sensor|channel|variable|signal|parameter|metric|point|field|entity)(?:name|id)?|name")
VALUE = re.compile(r"value|val|reading|state|wert")
EXAMPLE_ROWS = 200
MOSTLY = 2 / 3
HELD_CELLS = 1 << 19  # the most that wait for their moment's other tags
BY_HAND = "Sort it by time, or save it with a column for each tag. To read it as it is, name its --columns."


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
    times = tuple(
        at for at, each in enumerate(types) if each is CellType.DATE or (at not in tags and _names_a_time(names[at]))
    )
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
        """The pivoted text. None if there is only one tag, so that the table is wide enough already."""
        tags = set[str]()
        for _, cells in _rows(table, roles):
            tags.add(cells[roles.tag])
            if len(tags) > MAX_SENSORS:
                raise UnreadableError(f"it is in long format, with over {MAX_SENSORS:,} tags", BY_HAND)
        if len(tags) < 2:
            return None
        text = table.text
        return cls(text.path, "utf-8", direct=False, cache=text.cache, table=table, roles=roles, tags=(*sorted(tags),))

    @property
    def notes(self) -> tuple[str, ...]:
        """A warning, if columns of numbers are left out."""
        times, tag, values = self.roles
        names = labelled(self.table.header, self.table.noun)
        if not (left := [names[at] for at in self.table.numeric if at not in (*times, tag, *values)]):
            return ()
        return (
            f"{listed(left)}: not a sensor, because the table is in long format, with a sensor for each {names[tag]}; "
            "if that is wrong, name the sensors with --columns",
        )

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
