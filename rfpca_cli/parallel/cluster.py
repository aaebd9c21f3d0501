"""The Dask engine. Workers read their own parts from shared storage; only parameters and results travel."""

import os
import pickle
import socket
import threading
from asyncio import CancelledError
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache, partial, reduce
from operator import add
from typing import Any, Self

from threadpoolctl import threadpool_limits

from rfpca_cli.errors import RfpcaError, describe, install_hint
from rfpca_cli.matrix_t.items import Result, Total, slices
from rfpca_cli.parallel.local import Handle, apply, submit_ahead, tune_allocator, unchanged
from rfpca_cli.prepare.loading import Loaded, Part
from rfpca_cli.readers.source import Broken
from rfpca_cli.version import __version__

CONNECT_SECONDS = 5
WORKER_SECONDS = 15  # to wait for a first worker
POLL_SECONDS = 2  # between checks that some worker is left
TASKS_PER_THREAD = 4
FAN_IN = 16  # results that one task adds up


class Cluster:
    """A context manager. Once it is entered, `threads` counts those of all the workers."""

    def __init__(self, address: str) -> None:
        self._address = address

    def __enter__(self) -> Self:
        self._client = self._connect()
        with ExitStack() as on_failure, self._errors_reported():
            on_failure.callback(self._client.close)
            self._wait_for_a_worker()
            self._check_versions()
            self.threads: int = sum(self._client.nthreads().values())
            on_failure.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._client.close()

    def hold(self, parts: Sequence[Part]) -> Iterator[Handle]:
        # If a worker dies, Dask loads its parts again on another.
        return (part if part.direct else self._submit(unchanged, part) for part in parts)

    def map(self, function: Callable[[Loaded], Result], handles: Iterable[Handle]) -> Iterator[Result]:
        submit = partial(self._submit, self._share(function))
        futures = submit_ahead(submit, handles, ahead=TASKS_PER_THREAD * self.threads)
        return (self._result(future) for future in futures)

    stream = map

    def total(self, function: Callable[[Loaded], Total], handles: Sequence[Handle]) -> Total:
        shared = self._share(function)
        sums = [self._submit(shared, handle) for handle in handles]
        while len(sums) > 1:
            sums = [self._task(reduce, add, sums[group]) for group in slices(len(sums), FAN_IN)]
        return self._result(sums[0])

    def _connect(self) -> Any:
        try:
            import distributed
        except ImportError:
            raise RfpcaError("--scheduler needs Dask", install_hint("dask")) from None
        try:
            return distributed.Client(self._address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise RfpcaError(
                f"cannot reach a Dask scheduler at {self._address}: {describe(error)}",
                "Check that it is running, and give its address as tcp://HOST:PORT.",
            ) from None

    def _wait_for_a_worker(self) -> None:
        if self._client.nthreads():  # this counts paused workers too, which wait_for_workers does not
            return
        try:
            self._client.wait_for_workers(1, timeout=WORKER_SECONDS)
        except TimeoutError:
            raise RfpcaError(
                f"the Dask scheduler at {self._address} has no workers", f"Start some: dask worker {self._address}"
            ) from None

    def _check_versions(self) -> None:
        # Sent as source text, because a worker without rfpca could not even unpickle one of its functions.
        versions = self._client.run(eval, "__import__('rfpca_cli.version').version.__version__", on_error="return")
        for worker, version in versions.items():
            if version != __version__:
                raise RfpcaError(
                    f"the Dask worker {worker} does not have rfpca {__version__}",
                    "Install the same version on every worker.",
                )

    def _share(self, function: Callable[[Loaded], object]) -> Any:
        """Make the function a task, so that it crosses the network once for each worker and outlives any one."""
        return self._task(pickle.loads, pickle.dumps(function))

    def _submit(self, function: Any, handle: Handle) -> Any:
        if isinstance(handle, Part):
            return self._task(_load_and_run, function, pickle.dumps(handle))
        return self._task(apply, function, handle)

    def _task(self, function: Callable[..., object], *arguments: object) -> Any:
        with self._errors_reported():
            return self._client.submit(function, *arguments, pure=False)

    def _result(self, future: Any) -> Any:
        with self._errors_reported():
            while True:
                try:
                    return future.result(timeout=POLL_SECONDS)
                except TimeoutError:
                    self._wait_for_a_worker()

    @contextmanager
    def _errors_reported(self) -> Iterator[None]:
        try:
            yield
        except RfpcaError:
            raise
        except (Exception, CancelledError) as error:
            raise RfpcaError(
                f"the Dask cluster at {self._address} failed: {describe(error)}",
                "See its logs, check that every worker has the same packages, and run again.",
            ) from None


def _load_and_run(function: Callable[[Loaded], Result], pickled_part: bytes) -> Result:
    _tune_thread(threading.get_ident())
    part = pickle.loads(pickled_part)
    # A file that only this worker cannot see is a fault of the cluster's, and must not pass as unreadable.
    for source, _, _ in part.runs:
        if not isinstance(source, Broken) and not os.access(source.path, os.R_OK):
            raise RfpcaError(
                f"the Dask worker on {socket.gethostname()} cannot see {source.path}",
                "Put the inputs on storage that every worker mounts at the same path.",
            )
    return function(part())


@cache
def _tune_thread(thread: int) -> None:
    """Set up each of a worker's threads once, since some builds of BLAS keep a limit for each thread."""
    tune_allocator()
    threadpool_limits(1, "blas")
