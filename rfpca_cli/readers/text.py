"""Reading text whatever its compression and its encoding."""

import codecs
import re
from contextlib import suppress
from dataclasses import dataclass, field
from typing import IO

from rfpca_cli.errors import UnreadableError
from rfpca_cli.readers.source import Unpacked, scratch_file

# A table has too few words to tell one 8-bit encoding from another, so only the forms of Unicode are looked for.
UNICODE = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32"]
MOST_CHAOS = 0.6  # by charset-normalizer's measure. Its default suits prose, and refuses some tables of numbers.
HEAD_BYTES = 1 << 17  # the start of a file, from which its encoding is told
COMPRESSED = re.compile(rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ\0")  # gzip, bzip2 or xz
CONTROL_CHARACTER = re.compile(r"\0+|[\x01-\x08\x0e-\x19]")  # the run of zeros that a power cut leaves counts once
PURE_TEXT_BYTES = 512  # a text has no control character within these
MOST_CONTROL_SHARE = 0.01  # of the later characters


def open_unpacked(path: str) -> IO[bytes]:
    from xopen import xopen

    return xopen(path, "rb", threads=0)


def unpacked_head(path: str) -> tuple[bytes, bool]:
    """The start of a file, unpacked if that can be done; and whether the file is compressed."""
    with open(path, "rb") as file:
        head = file.read(HEAD_BYTES)
    if COMPRESSED.match(head):
        with suppress(Exception), open_unpacked(path) as unpacked:  # each format has its own errors for damage
            return unpacked.read(HEAD_BYTES), True
    return head, False


def encoding_of(head: bytes, default: str = "cp1252", *, insist: bool = False) -> str:
    """The form of Unicode that the text is in, or else `default`. With `insist`, only a byte-order mark counts."""
    if head.isascii() and b"\0" not in head and not insist:  # as most tables are; this saves a fifth of their time
        return "utf-8"
    from charset_normalizer import from_bytes

    while len(head) >= HEAD_BYTES // 2 and not head[-2:].isascii():  # it may end in part of a character
        head = head[:-4]
    match = from_bytes(head, cp_isolation=UNICODE, threshold=MOST_CHAOS, preemptive_behaviour=False).best()
    if match is None or (insist and not match.bom):
        return codecs.lookup(default).name
    return codecs.lookup(match.encoding).name


def may_be_text(head: bytes) -> bool:
    """Whether a file starts with text, and is not binary after that, as a frame with a header of text is."""
    encoding = encoding_of(head[:PURE_TEXT_BYTES])
    if CONTROL_CHARACTER.search(head[:PURE_TEXT_BYTES].decode(encoding, "ignore")):
        return False
    text = head.decode(encoding, "ignore")
    return len(CONTROL_CHARACTER.findall(text)) <= MOST_CONTROL_SHARE * len(text.replace("\0", ""))


def split_lines(text: str) -> list[str]:
    """Splits at LF, CRLF and CR. `str.splitlines` also splits at characters that a cell or a path may hold."""
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    lines = text.split("\n")
    return lines if lines[-1] else lines[:-1]


@dataclass(frozen=True)
class Text:
    """A text file that can be read at any offset. If need be, it is first unpacked to a scratch file in UTF-8."""

    path: str
    stored_encoding: str
    direct: bool  # whether the file itself is read
    cache: Unpacked[IO[bytes]] = field(repr=False)

    @property
    def encoding(self) -> str:
        """The encoding of the bytes that `read` gives."""
        return self.stored_encoding if self.direct else "utf-8"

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
        with open_unpacked(self.path) as file:
            chunks = iter(lambda: file.read(HEAD_BYTES), b"")
            for text in codecs.iterdecode(chunks, self.stored_encoding, "replace"):
                unpacked.write(text.encode())
        return unpacked

    def place(self, line: int) -> str:
        """What a message calls this line."""
        return f"line {line}"


def text_of(path: str, head: bytes, encoding: str | None, cache: Unpacked[IO[bytes]], *, insist: bool) -> Text:
    """The text of the file that starts with `head`. A given `encoding` yields to Unicode, unless we `insist` on it."""
    if compressed := COMPRESSED.match(head):
        with open_unpacked(path) as file:
            head = file.read(HEAD_BYTES)
    found = encoding_of(head, encoding, insist=insist) if encoding else encoding_of(head)
    if "\0" in head[:256].decode(found, "ignore").rstrip("\0"):
        raise UnreadableError("its content is not text", "If it is, give its --encoding, such as utf-16-le.")
    return Text(path, found, direct=not compressed and found in ("utf-8", "cp1252"), cache=cache)
