"""Running passes in this process, on a thread for each CPU, and keeping the loaded parts between passes.

An engine runs a function over the parts of a stack. `Threads` is the simplest, and the others build on this module.
"""

import os
import pickle
import tempfile
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import cache, cached_property, partial, reduce
from operator import add
from typing import IO, Any, Protocol, Self

import numpy as np
from threadpoolctl import ThreadpoolController

from rfpca_cli.errors import RfpcaError, describe
from rfpca_cli.matrix_t.items import Result, Total
from rfpca_cli.prepare.loading import Loaded, Part

TASKS_PER_THREAD = 2
ALLOCATOR_HINT_BYTES = 30 << 20
_LIMITING = threading.Lock()

# A part in whatever form its engine keeps it: a Loaded, a function that returns one (such as a Part), or a Dask future.
Handle = Any


class Engine(Protocol):
    def hold(self, parts: Sequence[Part]) -> Iterator[Handle]:
        """Get the parts ready for many passes, so that none has to be decoded twice."""

    def map(self, function: Callable[[Loaded], Result], handles: Iterable[Handle]) -> Iterator[Result]:
        """The results in order, with only a few under way at a time."""

    def stream(self, function: Callable[[Loaded], Result], handles: Sequence[Handle]) -> Iterator[Result]:
        """The same as `map`, for a pass that is made once and may be long, such as scoring."""

    def total(self, function: Callable[[Loaded], Total], handles: Sequence[Handle]) -> Total:
        """The sum of the results, always added in the same order."""


class Threads:
    """The engine that uses threads alone. It is a context manager, within which BLAS is limited to one thread."""

    def __init__(self, jobs: int, store_bytes: int, *, loads_serially: bool = False) -> None:
        """`loads_serially` says that loading holds the GIL, as parsing text does, so one thread is fastest."""
        self.store = Store(store_bytes)
        self._jobs = jobs
        self._loads_serially = loads_serially
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        tune_allocator()
        limit_blas = None
        with _LIMITING:
            # If another call has set the limit, leave it alone, or this call would restore one thread at its end.
            if any(library["num_threads"] > 1 for library in _blas().info()):
                limit_blas = partial(_blas().limit, limits=1)
                self._cleanup.enter_context(limit_blas())
        # Some builds of BLAS keep a limit for each thread.
        self._pool = ThreadPoolExecutor(self._jobs, initializer=limit_blas)
        self._cleanup.callback(self.store.close)
        self._cleanup.callback(self._pool.shutdown, cancel_futures=True)
        return self

    def __exit__(self, *exception: object) -> None:
        self._cleanup.close()

    def in_order(self, function: Callable[[Any], Result], arguments: Iterable[Any]) -> Iterator[Result]:
        """The built-in `map`, on the threads."""
        ahead = TASKS_PER_THREAD * self._jobs
        futures = submit_ahead(lambda argument: self._pool.submit(function, argument), arguments, ahead)
        return (future.result() for future in futures)

    def hold(self, parts: Sequence[Part]) -> Iterator[Handle]:
        return map(self._hold, parts) if self._loads_serially else self.in_order(self._hold, parts)

    def map(self, function: Callable[[Loaded], Result], handles: Iterable[Handle]) -> Iterator[Result]:
        return self.in_order(partial(apply, function), handles)

    def stream(self, function: Callable[[Loaded], Result], handles: Sequence[Handle]) -> Iterator[Result]:
        if self._useful_threads(handles) == 1:
            return map(partial(apply, function), handles)
        return self.map(function, handles)

    def total(self, function: Callable[[Loaded], Total], handles: Sequence[Handle]) -> Total:
        return reduce(add, self.map(function, handles))

    def _hold(self, part: Part) -> Handle:
        return part if part.direct else self.store.keep(part())

    def _useful_threads(self, handles: Sequence[Handle]) -> int:
        must_load = bool(handles) and isinstance(handles[0], Part)
        return 1 if self._loads_serially and must_load else self._jobs


class Store:
    """Keeps values in memory up to a budget in bytes, and spills the rest to a temporary file."""

    def __init__(self, budget: int) -> None:
        self._room = budget
        self._lock = threading.Lock()
        self._cleanup = ExitStack()

    def keep(self, loaded: Loaded) -> Handle:
        nbytes = loaded.values.nbytes + sum(array.nbytes for array in loaded.extras.values())
        part = loaded.part  # it is never spilled, since its sources may hold a whole array
        fetch = self.keep_value(replace(loaded, part=None), nbytes)
        return lambda: replace(fetch(), part=part)

    def keep_value(self, value: Any, nbytes: int) -> Callable[[], Any]:
        """Keep a value of this size, and return the function that fetches it."""
        with self._lock:
            if nbytes > self._room:
                return partial(self._read, self._write(value))
            self._room -= nbytes
        return lambda: value

    def close(self) -> None:
        with suppress(OSError):  # closing flushes, which on a full disk fails a second time
            self._cleanup.close()

    @cached_property
    def _file(self) -> IO[bytes]:
        """The spill file. It has no name, so the system removes it however the process ends."""
        return self._cleanup.enter_context(tempfile.TemporaryFile(prefix="rfpca-"))

    def _write(self, value: Any) -> int:
        try:
            offset = self._file.seek(0, os.SEEK_END)
            pickle.dump(value, self._file, pickle.HIGHEST_PROTOCOL)  # this protocol does not copy arrays
            self._file.flush()
        except OSError as error:
            raise RfpcaError(
                f"cannot write prepared items to {tempfile.gettempdir()}: {describe(error)}",
                "Point TMPDIR at a folder with more room, or raise --memory.",
            ) from None
        return offset

    def _read(self, offset: int) -> Any:
        with self._lock:
            self._file.seek(offset)
            return pickle.load(self._file)


@cache
def _blas() -> Any:
    """Finding the libraries takes longer than a small call does. Only NumPy's is used, and that is loaded by now."""
    return ThreadpoolController().select(user_api="blas")


def submit_ahead(submit: Callable[[Any], Result], arguments: Iterable[Any], ahead: int) -> Iterator[Result]:
    """Yield each argument's future in order, having submitted at most `ahead` later ones.

    Every engine streams through this window, so a slow reader of the results holds the work back and memory is bounded.
    """
    pending: deque[Result] = deque()
    for argument in arguments:
        pending.append(submit(argument))
        if len(pending) > ahead:
            yield pending.popleft()
    while pending:
        yield pending.popleft()


def apply(function: Callable[[Loaded], Result], handle: Handle) -> Result:
    return function(handle if isinstance(handle, Loaded) else handle())


def unchanged(loaded: Loaded) -> Loaded:
    return loaded


def tune_allocator() -> None:
    """Free one large block, after which glibc keeps smaller ones for reuse.

    Otherwise every work array comes fresh from the kernel, and scoring colour pictures takes a tenth longer.
    """
    np.empty(ALLOCATOR_HINT_BYTES, np.uint8)
