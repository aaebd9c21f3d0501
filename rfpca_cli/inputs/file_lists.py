"""Lists of paths, separated by line ends or NULs: read whole from a file, or piece by piece as they arrive."""

import codecs
import os
import queue
import re
import sys
import threading
import time
from collections.abc import Iterator

from rfpca_cli.errors import RfpcaError, describe
from rfpca_cli.readers.text import encoding_of, open_unpacked, split_lines

# Standard input is a live feed if it pauses for PAUSE seconds, or is still open after PATIENCE seconds.
PAUSE, PATIENCE = 0.25, 1.0
BATCH_PATHS = 128
MAY_BE_WIDE = re.compile(rb"^\xff\xfe|^\xfe\xff|\0.\0", re.DOTALL)  # UTF-16 has a NUL beside each ASCII character


def read_file_list(path: str) -> list[str]:
    """The paths in a list, all of which must exist. `-` is standard input."""
    if path == "-":
        return Arrivals().whole()
    try:
        with open_unpacked(path) as file:
            data = file.read()
    except Exception as error:  # each decompressor has its own
        raise _unreadable(path, error) from None
    return _paths(data, path)


class Arrivals:
    """The list on standard input. A thread reads it, since not every system can wait on a pipe for a limited time."""

    def __init__(self) -> None:
        self._chunks: queue.SimpleQueue[bytes | OSError] = queue.SimpleQueue()
        self._data = bytearray()
        self._ended = False
        if sys.stdin is None:
            cause = "--files-from - reads standard input, which is closed"
            raise RfpcaError(cause, "Pipe a list in, or name its file.")
        threading.Thread(target=self._read, args=[sys.stdin.fileno()], daemon=True).start()

    def _read(self, descriptor: int) -> None:
        try:
            while chunk := os.read(descriptor, 1 << 16):
                self._chunks.put(chunk)
            self._chunks.put(b"")
        except OSError as error:
            self._chunks.put(error)

    def _take(self, timeout: float | None) -> bool:
        """Waits for more data, and tells whether some came in time."""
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
        even_length = len(self._data) // 2 * 2
        return not self._ended and _wide_encoding(bytes(self._data[:even_length])) is None

    def whole(self) -> list[str]:
        while self._take(None):
            pass
        return _paths(bytes(self._data), "standard input")

    def batches(self) -> Iterator[list[str]]:
        """The paths that have arrived since the last batch. They need not exist."""
        by_nuls = False
        self._data = self._data.removeprefix(codecs.BOM_UTF8)
        while self._data or not self._ended:
            while self._take(0):
                pass
            by_nuls = by_nuls or b"\0" in self._data
            separators = b"\0" if by_nuls else b"\r\n"
            end = len(self._data) if self._ended else 1 + max(map(self._data.rfind, separators))
            text = os.fsdecode(bytes(self._data[:end]))
            del self._data[:end]
            paths = [path for _, path in _entries(text, by_nuls=by_nuls)]
            yield from (paths[start : start + BATCH_PATHS] for start in range(0, len(paths), BATCH_PATHS))
            self._take(None)


def _paths(data: bytes, name: str) -> list[str]:
    try:
        encoding = _wide_encoding(data)
        text = data.decode(encoding).lstrip("\ufeff") if encoding else os.fsdecode(data.removeprefix(codecs.BOM_UTF8))
    except UnicodeError as error:
        raise _unreadable(name, error) from None
    paths = []
    for number, path in _entries(text, by_nuls="\0" in text):
        if not os.path.lexists(path):
            raise RfpcaError(
                f"{name}, entry {number}: there is no file {path.strip()}",
                "Paths are taken from the current folder, and the list must be UTF-8 or UTF-16.",
            )
        paths.append(path)
    return paths


def _entries(text: str, *, by_nuls: bool) -> Iterator[tuple[int, str]]:
    """The number and the path of each entry that is not blank."""
    for number, line in enumerate(text.split("\0") if by_nuls else split_lines(text), 1):
        # Editors leave spaces and Explorer's "Copy as path" adds quotes, but a real name may hold either.
        spellings = [] if by_nuls else [line, line.strip(), line.strip().strip('"')]
        if line.strip():
            yield number, next(filter(os.path.lexists, spellings), line)


def _wide_encoding(data: bytes) -> str | None:
    """The encoding, if it is UTF-16 or UTF-32. Any other list holds the names as the file system spells them."""
    # Short names between NULs can pass for UTF-16, so they are looked for first.
    if not MAY_BE_WIDE.search(data) or all(os.path.lexists(name) for name in data.split(b"\0") if name):
        return None
    encoding = encoding_of(data)
    return encoding if encoding.startswith(("utf-16", "utf-32")) else None


def _unreadable(name: str, error: Exception) -> RfpcaError:
    return RfpcaError(
        f"cannot read the file list {name}: {describe(error)}", "Give a text file with one path on each line."
    )
