"""The Dask engine. Workers read their own parts from shared storage; only parameters and results travel."""

import os
import pickle
import socket
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, reduce
from operator import add
from typing import Any, Self

from threadpoolctl import threadpool_limits

from rfpca_cli.errors import RfpcaError, describe, install_hint
from rfpca_cli.matrix_t.items import Result, Total
from rfpca_cli.parallel.local import Handle, apply, tune_allocator
from rfpca_cli.prepare.loading import Loaded, Part
from rfpca_cli.readers.source import Broken
from rfpca_cli.version import __version__

CONNECT_SECONDS = 5
WORKER_SECONDS = 15
TASKS_PER_THREAD = 4
FAN_IN = 16


class Cluster:
    def __init__(self, address: str) -> None:
        self._address = address
        self._client: Any = None
        self.threads = 0

    def __enter__(self) -> Self:
        try:
            import distributed
        except ImportError:
            raise RfpcaError("--scheduler needs Dask", install_hint("dask")) from None
        try:
            self._client = distributed.Client(self._address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise RfpcaError(
                f"cannot reach a Dask scheduler at {self._address}: {describe(error)}",
                "Check that it is running, and give its address as tcp://HOST:PORT.",
            ) from None
        try:
            self._check_workers()
        except BaseException:
            self._client.close()
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        self._client.close()

    def _check_workers(self) -> None:
        with self._reported():
            self.threads = self._wait_for_workers()
            # Sent as source text, because a worker without rfpca could not even unpickle one of its functions.
            versions = self._client.run(eval, "__import__('rfpca_cli.version').version.__version__", on_error="return")
        for worker, version in versions.items():
            if version != __version__:
                raise RfpcaError(
                    f"the Dask worker {worker} does not have rfpca {__version__}",
                    "Install the same version on every worker.",
                )

    def _wait_for_workers(self) -> int:
        deadline = time.monotonic() + WORKER_SECONDS
        while not (threads := sum(self._client.nthreads().values())):
            if time.monotonic() > deadline:
                raise RfpcaError(
                    f"the Dask scheduler at {self._address} has no workers", f"Start some: dask worker {self._address}"
                )
            time.sleep(0.2)
        return int(threads)

    def hold(self, parts: Sequence[Part]) -> Iterator[Handle]:
        # If a worker dies, Dask loads its parts again on another.
        return (part if part.direct else self._submit(_unchanged, part) for part in parts)

    def map(self, function: Callable[[Loaded], Result], handles: Iterable[Handle]) -> Iterator[Result]:
        pending: deque[Any] = deque()
        shared = self._share(function)
        for handle in handles:
            pending.append(self._submit(shared, handle))
            if len(pending) > TASKS_PER_THREAD * self.threads:
                yield self._result(pending.popleft())
        while pending:
            yield self._result(pending.popleft())

    stream = map

    def total(self, function: Callable[[Loaded], Total], handles: Sequence[Handle]) -> Total:
        shared = self._share(function)
        sums = [self._submit(shared, handle) for handle in handles]
        while len(sums) > 1:
            groups = (sums[start : start + FAN_IN] for start in range(0, len(sums), FAN_IN))
            sums = [self._client.submit(reduce, add, group, pure=False) for group in groups]
        total: Total = self._result(sums[0])
        return total

    def _share(self, function: Callable[[Loaded], object]) -> Any:
        """As a task, the parameters cross the network once for each worker, and outlive any one of them."""
        with self._reported():
            return self._client.submit(pickle.loads, pickle.dumps(function), pure=False)

    def _submit(self, shared: Any, handle: Handle) -> Any:
        with self._reported():
            if isinstance(handle, Part):
                return self._client.submit(_run_packed, shared, pickle.dumps(handle), pure=False)
            return self._client.submit(apply, shared, handle, pure=False)

    def _result(self, future: Any) -> Any:
        with self._reported():
            while True:
                try:
                    return future.result(timeout=2)
                except TimeoutError:
                    self._wait_for_workers()

    @contextmanager
    def _reported(self) -> Iterator[None]:
        from asyncio import CancelledError as AsyncCancelled

        try:
            yield
        except RfpcaError:
            raise
        except (Exception, AsyncCancelled) as error:
            raise RfpcaError(
                f"the Dask cluster at {self._address} failed: {describe(error)}", "See its logs, then run again."
            ) from None


@cache
def _tune_worker(thread: int) -> None:
    """Runs once for each of a worker's threads, since some builds of BLAS keep a limit for each thread."""
    tune_allocator()
    threadpool_limits(1, "blas")


def _unchanged(loaded: Loaded) -> Loaded:
    return loaded


def _run_packed(function: Callable[[Loaded], Result], part: bytes) -> Result:
    return function(_load(pickle.loads(part)))


def _load(part: Part) -> Loaded:
    """A file that only this worker cannot see is a fault of the cluster's, and must not pass as unreadable."""
    _tune_worker(threading.get_ident())
    for source, _, _ in part.runs:
        if not isinstance(source, Broken) and not os.access(source.path, os.R_OK):
            raise RfpcaError(
                f"the Dask worker on {socket.gethostname()} cannot see {source.path}",
                "Put the inputs on storage that every worker mounts at the same path.",
            )
    return part()
