"""Lists of paths, separated by line ends or NULs: read whole from a file, or piece by piece as they arrive."""

import codecs
import os
import queue
import sys
import threading
import time
from collections.abc import Iterator

from rfpca_cli.errors import RfpcaError, describe
from rfpca_cli.readers.text import BYTE_ORDER_MARKS

# Standard input is a live feed if it pauses for PAUSE seconds, or is still open after PATIENCE seconds.
PAUSE, PATIENCE = 0.25, 1.0
BATCH_PATHS = 128


def read_file_list(path: str) -> list[str]:
    """`-` is standard input."""
    if path == "-":
        return Arrivals().whole()
    try:
        with open(path, "rb") as file:
            return _paths(file.read(), path)
    except OSError as error:
        raise _unreadable(path, error) from None


class Arrivals:
    """Standard input. A thread reads it, since not every system can wait on a pipe for a limited time."""

    def __init__(self) -> None:
        self._chunks: queue.SimpleQueue[bytes | OSError] = queue.SimpleQueue()
        self._data, self._ended = bytearray(), False
        if sys.stdin is None:
            raise RfpcaError(
                "--files-from - reads standard input, which is closed", "Pipe a list in, or name its file."
            )
        threading.Thread(target=self._read, args=[sys.stdin.fileno()], daemon=True).start()

    def _read(self, descriptor: int) -> None:
        try:
            while chunk := os.read(descriptor, 1 << 16):
                self._chunks.put(chunk)
            self._chunks.put(b"")
        except OSError as error:
            self._chunks.put(error)

    def _take(self, timeout: float | None) -> bool:
        """Whether more data came in time."""
        try:
            chunk = b"" if self._ended else self._chunks.get(timeout=timeout)
        except queue.Empty:
            return False
        if isinstance(chunk, OSError):
            raise _unreadable("-", chunk)
        self._data += chunk
        self._ended = not chunk
        return not self._ended

    def is_live(self) -> bool:
        """Waits for the list to begin, and tells whether it stays open after that."""
        self._take(None)
        deadline = time.monotonic() + PATIENCE
        while self._take(PAUSE) and (time.monotonic() < deadline or not self._chunks.empty()):
            pass
        return not self._ended and _wide_encoding(bytes(self._data[: len(self._data) // 2 * 2])) is None

    def whole(self) -> list[str]:
        while self._take(None):
            pass
        return _paths(bytes(self._data), "standard input")

    def batches(self) -> Iterator[list[str]]:
        """The paths that have arrived since the last batch. They need not exist."""
        exact = False
        self._data = self._data.removeprefix(codecs.BOM_UTF8)
        while self._data or not self._ended:
            while self._take(0):
                pass
            exact = exact or b"\0" in self._data
            end = len(self._data) if self._ended else 1 + max(map(self._data.rfind, b"\0" if exact else b"\r\n"))
            text, self._data = os.fsdecode(bytes(self._data[:end])), self._data[end:]
            paths = [_existing(line, exact) or line for line in _lines(text, exact) if line.strip()]
            yield from (paths[start : start + BATCH_PATHS] for start in range(0, len(paths), BATCH_PATHS))
            self._take(None)


def _paths(data: bytes, name: str) -> list[str]:
    try:
        encoding = _wide_encoding(data)
        text = (
            data.decode(encoding).removeprefix("\ufeff")
            if encoding
            else os.fsdecode(data.removeprefix(codecs.BOM_UTF8))
        )
    except UnicodeError as error:
        raise _unreadable(name, error) from None
    exact, paths = "\0" in text, []
    for number, line in enumerate(_lines(text, exact), 1):
        if line.strip():
            if (existing := _existing(line, exact)) is None:
                raise RfpcaError(
                    f"{name}, entry {number}: there is no file {line.strip()}",
                    "Paths are taken from the current folder, and the list must be UTF-8 or UTF-16.",
                )
            paths.append(existing)
    return paths


def _lines(text: str, exact: bool) -> list[str]:
    return text.split("\0") if exact else text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


def _existing(line: str, exact: bool) -> str | None:
    # Editors leave spaces and Explorer's "Copy as path" adds quotes, but a real name may hold either.
    return next(filter(os.path.lexists, [line] if exact else [line, line.strip(), line.strip().strip('"')]), None)


def _wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, if the data is in one of those."""
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if data.startswith(mark) and mark != codecs.BOM_UTF8:
            return encoding
    # UTF-16 with no mark shows in its NULs, which fall on every other byte.
    if len(data) >= 8 and len(data) % 2 == 0:
        for half, encoding in ((data[1::2], "utf-16-le"), (data[::2], "utf-16-be")):
            if half.count(0) > 0.6 * len(half) and not os.path.lexists(data.lstrip(b"\0").split(b"\0")[0]):
                return encoding
    return None


def _unreadable(name: str, error: Exception) -> RfpcaError:
    return RfpcaError(
        f"cannot read the file list {name}: {describe(error)}", "Give a text file with one path on each line."
    )
