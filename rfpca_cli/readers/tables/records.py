"""From a table's text to its records, a piece at a time. This is the only place where they are counted.

A record is a line that is not empty, or several lines that a quoted cell spans.
"""

import csv
import re
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import NamedTuple

from rfpca_cli.errors import UnreadableError
from rfpca_cli.readers.text import split_lines

MAX_LINE = 1 << 20  # bytes
PIECE_BYTES = 1 << 17
MAX_CELL_LINES = 64  # a quote that has not closed within this many lines never does
SPACES = " "  # as a separator, any number of them
FILLER = ' \t"\0\x1a'  # a line of only these and separators is empty
HOW_TO_SAVE = "Save one row for each moment, and one column for each sensor."

Read = Callable[[int, int], bytes]  # from an offset and a size


class Piece(NamedTuple):
    offset: int  # in bytes
    first_line: int  # counted from 1, as an editor does
    records: list[str]
    lines: Sequence[int]  # where each record starts


def pieces(read: Read, encoding: str, separator: str, offset: int, first_line: int) -> Iterator[Piece]:
    """The records from `offset` on. Starting again at any piece gives the same pieces."""
    size = PIECE_BYTES
    at_end = False
    while not at_end:
        data = read(offset, size)
        at_end = len(data) < size
        if not at_end:  # keep whole lines; a last CR may be half of a CRLF
            data = data[: 1 + max(data.rfind(b"\n"), data.rfind(b"\r", 0, -1))]
        text = data.decode(encoding, "replace")
        lines = split_lines(text)
        settled = _join_quoted(lines, separator, at_end=at_end or size > MAX_LINE) if '"' in text else len(lines)
        if settled or at_end:
            yield _piece(offset, first_line, lines[:settled], separator)
            offset += len(data) if settled == len(lines) else bytes_of_lines(data, settled)
            first_line += settled
            size = PIECE_BYTES
        elif size <= MAX_LINE:
            size = min(2 * size, MAX_LINE + len(b"\r\n"))
        else:
            raise UnreadableError(f"line {first_line} is longer than the limit of {MAX_LINE >> 20} MB", HOW_TO_SAVE)


def bytes_of_lines(data: bytes, count: int) -> int:
    return sum(map(len, data.splitlines(keepends=True)[:count]))


def _piece(offset: int, first_line: int, lines: list[str], separator: str) -> Piece:
    # Most tables' lines all start with a digit, a sign or a point, so none is empty. That is quicker to find out
    # than stripping each line.
    if not lines or (min(lines) >= "-" and (separator < "-" or max(lines) < ";")):
        return Piece(offset, first_line, lines, range(first_line, first_line + len(lines)))
    filler = FILLER + separator
    numbers = [number for number, line in enumerate(lines, first_line) if line.strip(filler)]
    return Piece(offset, first_line, [lines[number - first_line] for number in numbers], numbers)


def _join_quoted(lines: list[str], separator: str, *, at_end: bool) -> int:
    """Moves the lines that a quoted cell spans into its first, and removes a quote that never closes.

    Returns the number of lines that are settled. The rest must wait for more text.
    """
    for at, line in enumerate(lines):
        if line.count('"') % 2 and (opening := _open_quote(separator).fullmatch(line)):
            following = lines[at + 1 : at + 1 + MAX_CELL_LINES]
            if spanned := _lines_spanned(line, following, separator):
                lines[at] = " ".join([line, *following[:spanned]])
                lines[at + 1 : at + 1 + spanned] = [""] * spanned
            elif len(following) < MAX_CELL_LINES and not at_end:
                return at
            else:
                lines[at] = line[: opening.start(1)] + line[opening.end(1) :]
    return len(lines)


def _lines_spanned(line: str, following: list[str], separator: str) -> int:
    """How many more lines it takes to close the quote; 0 if it is a stray one, as in `"5 inch`.

    A later stray quote would seem to close it, but then the text between the two holds cells of numbers.
    """
    for count, more in enumerate(following, 1):
        line += "\n" + more
        if '"' in more and not _open_quote(separator).fullmatch(line):
            try:
                cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True, strict=True))
            except csv.Error:
                return 0
            inside = "\n".join(cell for cell in cells if "\n" in cell)
            numbers = len(re.findall(rf'(?:\n|{re.escape(separator)}) *"?[-+.]?\d', inside))
            return 0 if numbers >= max(len(cells) / 2, 2) else count
    return 0


@cache
def _open_quote(separator: str) -> re.Pattern[str]:
    """Matches text whose last cell opens a quote and does not close it."""
    # (?>(?:…)*) means the same as (?:…)*+, which Python before 3.11.5 can match wrongly.
    inside = r'(?>(?:[^"]|"")*)'
    between = re.escape(separator)
    return re.compile(rf'(?>(?: *+(?:"{inside}"|(?!"))[^{between}]*+{between})*) *+("){inside}')


def split(records: Sequence[str], separator: str) -> list[list[str]]:
    """Each record's cells, which may have spaces around them."""
    if separator == SPACES:
        records = [record.strip() for record in records]
    try:
        rows = list(csv.reader(records, delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise UnreadableError(f"a line cannot be split into cells: {error}") from None
    # An open quote must not take in the next record.
    return rows if len(rows) == len(records) else [row for record in records for row in split([record], separator)]


def cells_of(record: str, separator: str) -> list[str]:
    """One record's cells, without the spaces around them."""
    is_plain = separator != SPACES and '"' not in record
    cells = record.split(separator) if is_plain else split([record], separator)[0]
    return [cell.strip() for cell in cells]
