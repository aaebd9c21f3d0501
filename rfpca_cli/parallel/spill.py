"""Keeping loaded parts: in memory up to a budget, and beyond it in a temporary file."""

import pickle
import tempfile
import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import IO, Any

import numpy as np

from rfpca_cli.errors import RfpcaError, describe
from rfpca_cli.prepare.loading import Loaded


class Store:
    """The file has no name, so the system removes it however the process ends."""

    def __init__(self, budget: int) -> None:
        self._left = budget
        self._lock = threading.Lock()
        self._file: IO[bytes] | None = None

    def keep(self, loaded: Loaded) -> "Loaded | Callable[[], Loaded]":
        values = loaded.values
        if loaded.extras:
            # The part is not written out, since its sources may hold a whole array.
            nbytes, part = values.nbytes + sum(array.nbytes for array in loaded.extras.values()), loaded.part
            fetch = self.keep_value(replace(loaded, part=None), nbytes)
            return lambda: replace(fetch(), part=part)
        if self._has_room(values.nbytes):
            return loaded
        offset = self._write(values.reshape(-1).view(np.uint8).data)
        return Spilled(self, replace(loaded, values=np.empty(0, values.dtype)), values.shape, offset)

    def keep_value(self, value: Any, nbytes: int) -> Callable[[], Any]:
        """Returns the function that fetches it."""
        if self._has_room(nbytes):
            return lambda: value
        pickled = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
        return partial(self._unpickled, self._write(pickled), len(pickled))

    def _has_room(self, nbytes: int) -> bool:
        with self._lock:
            fits = nbytes <= self._left
            self._left -= nbytes * fits
        return fits

    def _write(self, content: bytes | memoryview) -> int:
        try:
            with self._lock:
                self._file = self._file or tempfile.TemporaryFile(prefix="rfpca-")  # noqa: SIM115 (see close)
                offset = self._file.seek(0, 2)
                self._file.write(content)
                self._file.flush()
        except OSError as error:
            raise RfpcaError(
                f"cannot write prepared items to {tempfile.gettempdir()}: {describe(error)}",
                "Point TMPDIR at a folder with more room, or raise --memory.",
            ) from None
        return offset

    def _unpickled(self, offset: int, length: int) -> Any:
        self.read_into(offset, content := bytearray(length))
        return pickle.loads(content)

    def read_into(self, offset: int, buffer: Any) -> None:
        file: Any = self._file
        with self._lock:
            file.seek(offset)
            file.readinto(buffer)

    def close(self) -> None:
        if self._file is not None:
            file: Any = self._file
            getattr(file, "raw", file).close()  # not flushed, which after a full disk would fail a second time


@dataclass(frozen=True)
class Spilled:
    store: Store
    emptied: Loaded
    shape: tuple[int, ...]
    offset: int

    def __call__(self) -> Loaded:
        values = np.empty(self.shape, self.emptied.values.dtype)
        self.store.read_into(self.offset, values.reshape(-1).view(np.uint8))
        return replace(self.emptied, values=values)
