"""A table's bytes as lines of text, a piece at a time."""

import codecs
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

from rfpca_cli.errors import UnreadableError
from rfpca_cli.sources.encodings import BYTE_ORDER_MARKS

MAX_LINE = 1 << 16  # characters
PIECE_BYTES = 1 << 17


class Piece(NamedTuple):
    offset: int  # in bytes
    first_line: int  # counted from 1, as an editor does
    lines: list[str]


def encoding_of(head: bytes) -> tuple[str, int]:
    """The encoding, and the length of its byte-order mark."""
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding, len(mark)
    # With no mark, UTF-16 shows in its NULs, which fall on every other byte.
    even, odd = (head[start:512:2].count(0) for start in (0, 1))
    if abs(even - odd) > len(head[:512]) / 4:
        return "utf-16-le" if odd > even else "utf-16-be", 0
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeError:
        return "cp1252", 0
    return "utf-8", 0


def pieces(file: BinaryIO, encoding: str, offset: int, first_line: int) -> Iterator[Piece]:
    """Whole lines from `offset` on. A line may end in LF, CRLF or CR."""
    file.seek(offset)
    data = b""
    while True:
        more = file.read(PIECE_BYTES)
        data, at_end = data + more, len(more) < PIECE_BYTES
        cut = len(data) if at_end else _last_line_end(data, encoding)
        text = data[:cut].decode(encoding, "replace")
        lines = (text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text).split("\n")
        if not lines[-1]:
            lines.pop()
        if len(text) > MAX_LINE and max(map(len, lines)) > MAX_LINE:
            raise line_too_long(first_line + [len(line) > MAX_LINE for line in lines].index(True))
        if len(data) - cut > 4 * MAX_LINE:
            raise line_too_long(first_line + len(lines))
        if lines:
            yield Piece(offset, first_line, lines)
        if at_end:
            return
        data, offset, first_line = data[cut:], offset + cut, first_line + len(lines)


def line_too_long(number: int) -> UnreadableError:
    return UnreadableError(
        f"line {number} is longer than the limit of {MAX_LINE:,} characters",
        "Save one row for each moment, and one column for each sensor.",
    )


def _last_line_end(data: bytes, encoding: str) -> int:
    for character in "\n\r":
        mark = character.encode(encoding)
        end = len(data) - len(mark) * (character == "\r")  # a last CR may be half of a CRLF
        while (at := data.rfind(mark, 0, end)) >= 0:
            if at % len(mark) == 0:
                return at + len(mark)
            end = at + len(mark) - 1
    return 0
