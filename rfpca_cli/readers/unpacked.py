"""Keeping what was unpacked from a format that cannot be read in pieces."""

import threading
from collections.abc import Callable
from io import IOBase
from typing import IO, Any, Generic, TypeVar

IN_MEMORY_BYTES = 1 << 22

Value = TypeVar("Value")


class Unpacked(Generic[Value]):
    """For one run, keeps the things that were unpacked from the latest file."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self._path: str | None = None
        self._held: dict[str, Value | Exception] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Unpacked, ()

    def close(self) -> None:
        while self._held:
            if isinstance(held := self._held.popitem()[1], IOBase):
                held.close()

    __del__ = close  # a Dask worker's copy has no run to close it

    def get(self, path: str, name: str, unpack: Callable[[], Value]) -> Value:
        with self.lock:
            if path != self._path:
                self.close()
                self._path = path
            if name not in self._held:
                try:
                    self._held[name] = unpack()
                except Exception as error:  # kept, or a damaged file would be unpacked again for each of its items
                    self._held[name] = error
            if isinstance(held := self._held[name], Exception):
                raise held.with_traceback(None)
            return held


def scratch_file() -> IO[bytes]:
    """In memory while it is small, and then a nameless temporary file."""
    import tempfile

    return tempfile.SpooledTemporaryFile(IN_MEMORY_BYTES)
