"""How a table is written, from its first lines: its encoding, its separator, its header and where its rows start."""

import csv
import io
import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple, TypeVar

from rfpca_cli.errors import UnreadableError
from rfpca_cli.sources.readers.tables.cells import is_date, is_missing, is_number, name_key
from rfpca_cli.sources.readers.tables.text import MAX_LINE, encoding_of, line_too_long
from rfpca_cli.sources.source import NotItemsError, OwnFileError

MAX_COLUMNS = 1000
HEAD_BYTES, HEAD_LINES = 1 << 19, 400  # the header must lie within both
EXAMPLE_ROWS = 12
SEPARATORS = "\t;|,"  # in this order, since a comma may be a decimal mark beside any of the others
SPACES = " "
OWN_COLUMNS = ["source", "index"]
UNIT = re.compile(
    r"[\[(].*[\])]|.*[°%/²³µμΩ].*|-+|(?:deg|rad|rpm|rev|bar|psi|ppm|min|sec|ms|us|lb|counts?|a\.?u\.?)\w{0,4}"
    r"|[mkMchG]?(?:[smgNVAWJKCFlLh]|Nm|N.m|Pa|Hz|bar|Ohm|dB)"
)

Line = TypeVar("Line")


@dataclass(frozen=True)
class Dialect:
    encoding: str
    separator: str
    names: tuple[str, ...]  # one for each column; all are empty if there is no header
    numeric: tuple[int, ...]  # the columns whose first rows hold numbers
    dates: tuple[int, ...]
    offset: int  # of the first row, in bytes
    first_line: int

    @property
    def has_header(self) -> bool:
        return any(self.names)

    def split(self, lines: Iterable[str]) -> Iterator[list[str]]:
        return (row.cells for row in _rows(lines, self.separator))

    def rows_of(self, lines: list[str]) -> list[str]:
        """Without the empty ones."""
        filler = f' \t"\0\x1a{self.separator}'
        return [line for line in lines if line.strip(filler)]

    def starts_with_data(self, head: bytes) -> bool:
        """Whether a file with the same bytes before `offset` is written in this dialect too."""
        lines = head[self.offset : self.offset + 4096].decode(self.encoding, "replace").splitlines()
        cells = next(self.split(lines[:1]), [])
        width = len(self.names)
        return len(cells) >= width and not any(cells[width:]) and all(is_number(cells[at]) for at in self.numeric)


class Row(NamedTuple):
    cells: list[str]
    end: int  # the number of lines up to its end


def find_dialect(head: bytes, sensors: Collection[str]) -> Dialect:
    """`sensors` has the keys of the names that are looked for, if those are known."""
    encoding, mark = encoding_of(head)
    whole = len(head) < HEAD_BYTES
    text = head[mark:].decode(encoding, "replace" if encoding.startswith(("utf-16", "utf-32")) else "surrogateescape")
    lines = list(islice(io.StringIO(text, newline=""), HEAD_LINES))
    for number, line in enumerate(lines, 1):
        if len(line) > MAX_LINE + 2:
            raise line_too_long(number)
    if "\0" in text[:256].rstrip("\0"):
        raise UnreadableError("its content is not text")
    if not text.strip():
        raise UnreadableError("the file is empty")
    if re.split(r"[,\t]", lines[0].strip())[:2] == OWN_COLUMNS:
        raise OwnFileError("it is a table that rfpca wrote", "Give the recordings themselves.")

    lines = lines if whole or len(lines) == HEAD_LINES else lines[:-1]
    separator = _separator([line for line in lines if line.strip()])
    rows = [row for row in _rows(lines, separator) if any(row.cells)]
    widest = max(rows, key=lambda row: len(row.cells), default=Row([], 0))
    if len(widest.cells) > MAX_COLUMNS:
        raise UnreadableError(
            f"line {widest.end} has {len(widest.cells):,} columns, over the limit of {MAX_COLUMNS:,}",
            "Save one row for each moment, and one column for each sensor.",
        )
    columns = _Columns([row.cells for row in _last_rows(rows)])
    if not columns.numeric:
        raise NotItemsError(
            "it has no column of numbers", "Save one row for each moment, and one column for each sensor."
        )
    header, before = _header(rows, columns, sensors)
    names = ("",) * columns.width if header is None else _names(header, columns)
    offset = mark + len("".join(lines[:before]).encode(encoding, "surrogateescape"))
    return Dialect(encoding, separator, names, columns.numeric, columns.dates, offset, before + 1)


def _rows(lines: Iterable[str], separator: str) -> Iterator[Row]:
    if separator == SPACES:
        lines = (line.strip() for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            yield Row([cell.strip() for cell in cells], reader.line_num)
    except csv.Error as error:
        raise UnreadableError(f"a quotation mark is never closed: {error}") from None


def _last_rows(rows: list[Line]) -> list[Line]:
    """The end of the head lies below any titles, so it shows what the data looks like."""
    return rows[-min(EXAMPLE_ROWS, (len(rows) + 1) // 2) :]


def _separator(lines: list[str]) -> str:
    examples = [re.sub(r'"[^"]*"', "0", line).strip(" \r\n") for line in _last_rows(lines)]
    for separator in SEPARATORS:
        if 2 * sum(separator in line for line in examples) > len(examples):
            return separator
    spaced = sum(len(cells := line.split()) > 1 and is_number(cells[-1]) for line in examples)
    return SPACES if 2 * spaced > len(examples) else ","


class _Columns:
    """What some rows of data show of the columns."""

    def __init__(self, rows: list[list[str]]) -> None:
        self.width = max((at + 1 for cells in rows for at, cell in enumerate(cells) if cell), default=0)
        filled = [
            [cells[at] for cells in rows if at < len(cells) and not is_missing(cells[at])] for at in range(self.width)
        ]
        self.numeric, self.dates = (
            tuple(at for at, cells in enumerate(filled) if 2 * sum(map(test, cells)) > len(cells))
            for test in (is_number, is_date)
        )

    def words(self, cells: list[str]) -> int:
        """How many of the row's cells are text where the data has a number or a date."""
        present = [cells[at] for at in (*self.numeric, *self.dates) if at < len(cells) and not is_missing(cells[at])]
        return sum(not (is_number(cell) or is_date(cell)) for cell in present)

    def fit_data(self, cells: list[str]) -> bool:
        numbers = sum(is_number(cells[at]) for at in self.numeric if at < len(cells))
        return 2 * numbers >= len(self.numeric) and not self.words(cells)

    def fit_header(self, cells: list[str]) -> bool:
        """It need not name the first column, which may be an index."""
        return all(at < len(cells) and cells[at] for at in self.numeric if at) and self.words(cells) > 0


def _header(rows: list[Row], columns: _Columns, sensors: Collection[str]) -> tuple[Row | None, int]:
    """The row of names, and the number of lines before the data. Titles lie above that row, and units below it."""
    start = next((at for at, row in enumerate(rows) if columns.fit_data(row.cells)), len(rows))
    numbers = [cell for cell in rows[start].cells if cell] if start < len(rows) else []
    if len(numbers) > 2 and numbers == list(map(str, range(len(numbers)))):  # pandas' names for unnamed columns
        return rows[start], rows[start].end
    above = rows[:start]
    fitting = [at for at, row in enumerate(above) if columns.fit_header(row.cells)]
    fitting = fitting or [
        at for at, row in enumerate(above) if columns.words(row.cells) >= max(len(columns.numeric) / 2, 2)
    ]
    if not fitting:
        titles = [row for row in above if columns.words(row.cells) or not any(map(is_number, row.cells))]
        return None, titles[-1].end if titles else 0

    def merit(at: int) -> tuple[int, bool, int]:
        cells = [cell for cell in above[at].cells if cell]
        units = 2 * sum(UNIT.fullmatch(cell) is not None for cell in cells) > len(cells) or len(set(cells)) < len(cells)
        named = 2 * columns.words(above[at].cells) > len(columns.numeric)
        return sum(name_key(cell) in sensors for cell in cells), named and not (units and at - 1 in fitting), at

    chosen = last = max(fitting, key=merit)
    while last + 1 < start and not any(is_number(cell) and cell != "1" for cell in above[last + 1].cells):
        last += 1
    return above[chosen], above[last].end


def _names(header: Row, columns: _Columns) -> tuple[str, ...]:
    names = [name.lstrip("#% ") if at == 0 and name[1:].strip() else name for at, name in enumerate(header.cells)]
    names = [name.encode(errors="surrogateescape").decode(errors="replace") for name in names]
    named = max(at + 1 for at, name in enumerate(names) if name)
    if len(names) < columns.width:
        raise UnreadableError(
            f"line {header.end} names {len(names)} columns, and the rows below it have {columns.width}",
            "Name every column. If the numbers have decimal commas, separate them with semicolons or tabs.",
        )
    return tuple(names[: max(named, columns.width)])
