"""A table's bytes. A compressed file, or one in a less common encoding, is first unpacked to UTF-8."""

import codecs
import shutil
from dataclasses import dataclass, field
from importlib import import_module
from typing import IO, BinaryIO

from rfpca_cli.errors import UnreadableError
from rfpca_cli.sources.encodings import BYTE_ORDER_MARKS, compression_of, wide_encoding
from rfpca_cli.sources.readers.unpacked import Unpacked, scratch_file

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
