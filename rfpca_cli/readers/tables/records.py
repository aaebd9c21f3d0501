"""From a table's text to its records, a piece at a time. This is the only place where they are counted.

A record is a line that is not empty, or several lines that a quoted cell spans.
"""

import codecs
import csv
import re
import shutil
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from importlib import import_module
from typing import IO, BinaryIO, NamedTuple

from rfpca_cli.errors import UnreadableError
from rfpca_cli.readers.text import BYTE_ORDER_MARKS, compression_of, wide_encoding
from rfpca_cli.readers.unpacked import Unpacked, scratch_file

# MERGED sources.readers.tables.text
# A table's bytes. A compressed file, or one in a less common encoding, is first unpacked to UTF-8.

READ_DIRECTLY = ("utf-8", "cp1252")
SNIFF_BYTES = 1 << 17


@dataclass(frozen=True)
class Text:
    path: str
    stored_encoding: str
    compression: str | None  # the module that reads it
    cache: Unpacked[IO[bytes]] = field(repr=False)

    @property
    def direct(self) -> bool:
        return self.compression is None and self.stored_encoding in READ_DIRECTLY

    @property
    def encoding(self) -> str:
        """Of what `read` gives."""
        return self.stored_encoding if self.stored_encoding in READ_DIRECTLY else "utf-8"

    def read(self, offset: int, size: int) -> bytes:
        if self.direct:
            with open(self.path, "rb") as file:
                file.seek(offset)
                return file.read(size)
        with self.cache.lock:
            unpacked = self.cache.get(self.path, type(self).__name__, self.unpack)
            unpacked.seek(offset)
            return unpacked.read(size)

    def unpack(self) -> IO[bytes]:
        unpacked = scratch_file()
        with _opened(self.path, self.compression) as file:
            if self.stored_encoding in READ_DIRECTLY:
                shutil.copyfileobj(file, unpacked)
            else:
                for text in codecs.iterdecode(
                    iter(lambda: file.read(SNIFF_BYTES), b""), self.stored_encoding, "replace"
                ):
                    unpacked.write(text.encode())
        return unpacked

    def place(self, line: int) -> str:
        """For messages."""
        return f"line {line}"


def text_of(path: str, head: bytes, encoding: str | None, cache: Unpacked[IO[bytes]], *, insist: bool) -> Text:
    """`head` is the file's start. A given `encoding` yields to a byte-order mark, and unless we `insist`, to UTF-8."""
    if compression := compression_of(head):
        with _opened(path, compression) as file:
            head = file.read(SNIFF_BYTES)
    found = next((name for mark, name in BYTE_ORDER_MARKS.items() if head.startswith(mark)), None)
    found = found or (encoding if insist else None) or wide_encoding(head)
    if found is None and b"\0" in head[:256].rstrip(b"\0"):
        raise UnreadableError("its content is not text")
    found = found or ("utf-8" if _is_utf_8(head) else encoding or "cp1252")
    return Text(path, codecs.lookup(found).name, compression, cache)


def _is_utf_8(head: bytes) -> bool:
    try:
        return head.isascii() or bool(codecs.getincrementaldecoder("utf-8")().decode(head))
    except UnicodeError:
        return False


def _opened(path: str, compression: str | None) -> BinaryIO:
    file: BinaryIO = (import_module(compression).open if compression else open)(path, "rb")
    return file


# MERGED sources.readers.tables.records

MAX_LINE = 1 << 20  # bytes
PIECE_BYTES = 1 << 17
MAX_CELL_LINES = 64  # a quote that has not closed within this many lines never does
SPACES = " "  # as a separator, any number of them
FILLER = ' \t"\0\x1a'

Read = Callable[[int, int], bytes]  # from an offset and a size


class TextSpan(NamedTuple):
    offset: int  # in bytes
    first_line: int  # counted from 1, as an editor does
    records: list[str]
    lines: Sequence[int]  # where each record starts


def pieces(read: Read, encoding: str, separator: str, offset: int, first_line: int) -> Iterator[TextSpan]:
    """The records from `offset` on. Starting again at any piece gives the same pieces."""
    size, at_end = PIECE_BYTES, False
    while not at_end:
        data = read(offset, size)
        at_end = len(data) < size
        data = data if at_end else data[: _last_line_end(data)]
        text = data.decode(encoding, "replace")
        lines = (text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text).split("\n")
        if not lines[-1]:
            lines.pop()
        used = _join_quoted(lines, separator, at_end or size > MAX_LINE) if '"' in text else len(lines)
        if not (used or at_end):
            if size > MAX_LINE:
                raise UnreadableError(
                    f"line {first_line} is longer than the limit of {MAX_LINE >> 20} MB",
                    "Save one row for each moment, and one column for each sensor.",
                )
            size = min(2 * size, MAX_LINE + 2)
            continue
        length = len(data) if used == len(lines) else bytes_of_lines(data, used)
        yield _piece(offset, first_line, lines[:used], separator)
        offset, first_line, size = offset + length, first_line + used, PIECE_BYTES


def bytes_of_lines(data: bytes, count: int) -> int:
    return sum(map(len, data.splitlines(keepends=True)[:count]))


def _last_line_end(data: bytes) -> int:
    return 1 + max(data.rfind(b"\n"), data.rfind(b"\r", 0, -1))  # a last CR may be half of a CRLF


def _piece(offset: int, first_line: int, lines: list[str], separator: str) -> TextSpan:
    # Most tables' lines all start with a digit, a sign or a point. Finding that out is quicker than stripping each.
    if not lines or (min(lines) >= "-" and (separator < "-" or max(lines) < ";")):
        return TextSpan(offset, first_line, lines, range(first_line, first_line + len(lines)))
    filler = FILLER + separator
    numbers = [number for number, line in enumerate(lines, first_line) if line.strip(filler)]
    return TextSpan(offset, first_line, [lines[number - first_line] for number in numbers], numbers)


def _join_quoted(lines: list[str], separator: str, at_end: bool) -> int:
    """Moves the lines that a quoted cell spans into its first, and removes a quote that never closes.

    Returns the number of lines that are settled. The rest must wait for more text.
    """
    for at, line in enumerate(lines):
        if line.count('"') % 2 and (opening := _open_quote(separator).fullmatch(line)):
            following = lines[at + 1 : at + 1 + MAX_CELL_LINES]
            if spanned := _lines_spanned(line, following, separator):
                lines[at : at + 1 + spanned] = [" ".join([line, *following[:spanned]]), *[""] * spanned]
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
    mark, inside = re.escape(separator), r'(?>(?:[^"]|"")*)'
    return re.compile(rf'(?>(?: *+(?:"{inside}"|(?!"))[^{mark}]*+{mark})*) *+("){inside}')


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
    plain = separator != SPACES and '"' not in record
    return [cell.strip() for cell in (record.split(separator) if plain else split([record], separator)[0])]
