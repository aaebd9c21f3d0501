"""The engine that adds worker processes to the threads, which share the GIL and so leave cores idle.

A pass starts on threads. If it proves to be long and to leave cores idle, loky starts workers, and each takes over from
a thread once it is ready. So a short job never waits for one, and the parent stays at work as one of the `jobs`.
"""

import itertools
import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from importlib import import_module
from queue import SimpleQueue
from typing import Any

import loky

from rfpca_cli.matrix_t.items import Result
from rfpca_cli.options import BLAS_VARIABLES
from rfpca_cli.parallel.local import TASKS_PER_THREAD, Handle, Threads, apply, submit_ahead, tune_allocator, unchanged
from rfpca_cli.prepare.loading import Loaded, Part

# After WATCHED_SECONDS, workers start if using every core would shorten the rest of the pass by WORTH_SECONDS.
WATCHED_SECONDS = 0.1
WORTH_SECONDS = 0.5
PARTS_PER_WORKER = 2  # so that it always has its next part
WORKER_BYTES = 48 << 20  # the interpreter and the libraries
TRACKER_BYTES = 24 << 20  # loky's two resource trackers, which are processes too
MODELS_PER_WORKER = 2  # the model, and what scoring adds to its caches
# loky's processes must not import from the user's current folder, or warn of the semaphores of a killed parent.
START_VARIABLES = {"PYTHONSAFEPATH": "1", "PYTHONWARNINGS": "ignore"}

_work: Callable[[Handle], Any]  # in a worker: the function of its pass, which holds the model


class Processes(Threads):
    def __init__(self, jobs: int, store_bytes: int, spare_bytes: int, *, loads_serially: bool = False) -> None:
        """`spare_bytes` is what the workers may take beyond what threads would."""
        super().__init__(jobs, store_bytes, loads_serially=loads_serially)
        self._spare_bytes = spare_bytes - TRACKER_BYTES

    def hold(self, parts: Sequence[Part]) -> Iterator[Handle]:
        if not self._loads_serially:  # decoding releases the GIL
            return super().hold(parts)
        return map(self.store.keep, self.stream(unchanged, parts))

    def stream(self, function: Callable[[Loaded], Result], handles: Sequence[Handle]) -> Iterator[Result]:
        few_parts = len(handles) <= PARTS_PER_WORKER * self._jobs
        # In a frozen application, sys.executable is the application, which loky would start again.
        frozen = getattr(sys, "frozen", False)
        if self._jobs == 1 or few_parts or frozen or self._spare_bytes < WORKER_BYTES:
            return super().stream(function, handles)
        return self._stream_with_workers(partial(apply, function), handles)

    def _stream_with_workers(self, work: Callable[[Handle], Result], handles: Sequence[Handle]) -> Iterator[Result]:
        threads = self._useful_threads(handles)
        pool = _MixedPool(work, self._pool, self._jobs, threads, parts=len(handles), spare_bytes=self._spare_bytes)
        self._cleanup.callback(pool.close)  # in case the caller stops early
        for future in submit_ahead(pool.submit, handles, ahead=TASKS_PER_THREAD * PARTS_PER_WORKER * self._jobs):
            yield future.result()
        pool.close()


class _MixedPool:
    """The threads and workers of one pass. Each part goes to whichever has a free slot first."""

    def __init__(
        self,
        work: Callable[[Handle], Any],
        local: ThreadPoolExecutor,
        jobs: int,
        threads: int,
        *,
        parts: int,
        spare_bytes: int,
    ) -> None:
        self._work = work
        self._pickled = _pickled(work)  # before any thread adds to the model's caches
        model_bytes = sum(piece.nbytes for piece in self._pickled)
        self._most_workers = spare_bytes // (WORKER_BYTES + MODELS_PER_WORKER * model_bytes)
        self._jobs = jobs
        self._threads = threads
        self._local = local
        # These threads only wait. `local` does the work, since each thread that works keeps the memory that it frees.
        self._waiters = ThreadPoolExecutor(PARTS_PER_WORKER * jobs)
        self._starter = ThreadPoolExecutor(1)
        self._slots: SimpleQueue[_Worker | None] = SimpleQueue()  # None is a slot in this process
        for _ in range(threads):
            self._slots.put(None)
        self._replaced_threads = threading.Semaphore(0)  # counts the local slots that are to be given up
        self._workers: list[_Worker] = []
        self._closed = False
        self._parts = parts
        self._finished = itertools.count(1)
        self._began = time.monotonic()
        self._cpu_began = time.process_time()

    def submit(self, handle: Handle) -> Future[Any]:
        return self._waiters.submit(self._run, handle)

    def close(self) -> None:
        self._closed = True
        self._starter.shutdown()
        while self._workers:
            self._workers.pop().kill()
        self._waiters.shutdown(cancel_futures=True)

    def _consider_workers(self) -> None:
        """Start workers in the background, if they would pay. If that fails, the threads go on alone."""
        done = next(self._finished)
        spent = time.monotonic() - self._began
        idle = spent - (time.process_time() - self._cpu_began) / self._jobs
        idle_to_come = idle * (self._parts - done) / done
        if self._most_workers > 0 and spent > WATCHED_SECONDS and idle_to_come > WORTH_SECONDS:
            with suppress(RuntimeError):  # the pool is closing
                self._starter.submit(self._start_workers)

    def _start_workers(self) -> None:
        jobs = min(self._jobs, loky.cpu_count())  # this also knows a container's quota
        count = min(self._most_workers, jobs - 1)
        self._most_workers = 0
        if count < 1:  # they have been started already, or the container has one CPU
            return
        for _ in range(count):
            self._workers.append(_Worker(pieces=len(self._pickled)))
        for number, worker in enumerate(self._workers, 1):
            worker.send(self._pickled)
            replaces_thread = self._threads + number > self._jobs
            worker.ready.add_done_callback(partial(self._add_slots, worker, replaces_thread=replaces_thread))

    def _add_slots(self, worker: "_Worker", ready: Future[None], *, replaces_thread: bool) -> None:
        if ready.exception() is not None:
            return
        for _ in range(PARTS_PER_WORKER):
            self._slots.put(worker)
        if replaces_thread:
            self._replaced_threads.release()

    def _run(self, handle: Handle) -> Any:
        for worker in iter(self._slots.get, None):
            # A worker that dies or fails loses its slot. If the part is to blame, this process meets the error itself.
            with suppress(Exception):
                result = worker.run(handle if isinstance(handle, Part | Loaded) else handle())
                self._slots.put(worker)
                return result
        try:
            if self._closed:
                raise CancelledError
            result = self._local.submit(self._work, handle).result()
            self._consider_workers()
            return result
        finally:
            if not self._replaced_threads.acquire(blocking=False):
                self._slots.put(None)


class _Worker:
    """One worker process. It has an executor of its own, since a death breaks a whole executor."""

    def __init__(self, pieces: int) -> None:
        """Start the process. It waits until `send` has given it this many pieces of the pickled work."""
        from multiprocessing import Pipe

        # The worker exits when the parent's end of this pipe closes, which it does however the parent ends.
        lifeline, self._lifeline = Pipe(duplex=False)
        with _default_environment(START_VARIABLES), lifeline:
            self._executor = loky.ProcessPoolExecutor(
                max_workers=1,
                initializer=_initializer(),
                initargs=(lifeline, pieces),
                env=dict.fromkeys(BLAS_VARIABLES, "1"),
            )
            self.ready: Future[None] = self._executor.submit(tune_allocator)
        # While the parent holds this end open, loky waits for ever for the rest of a dead worker's result.
        self._executor._result_queue._writer.close()

    def send(self, pickled_work: list[memoryview]) -> None:
        with suppress(OSError):  # it has died, and will never be ready
            for piece in pickled_work:
                self._lifeline.send_bytes(piece)

    def run(self, part: Part | Loaded) -> Any:
        return self._executor.submit(_run_work, part).result()

    def kill(self) -> None:
        self._lifeline.close()
        self._executor.shutdown(kill_workers=True)


def _pickled(work: Callable[[Handle], Any]) -> list[memoryview]:
    """The pickle, and then the memory of each of its arrays. Nothing large is copied, in case no worker needs it."""
    buffers: list[pickle.PickleBuffer] = []
    head = pickle.dumps(work, pickle.HIGHEST_PROTOCOL, buffer_callback=buffers.append)
    return [memoryview(head), *(buffer.raw() for buffer in buffers)]


@contextmanager
def _default_environment(variables: dict[str, str]) -> Iterator[None]:
    """Set those of these variables that are not set, for a while. loky's `env` does not reach its trackers."""
    added = {name: value for name, value in variables.items() if name not in os.environ}
    os.environ.update(added)
    try:
        yield
    finally:
        for name in added:
            os.environ.pop(name, None)


def _initializer() -> Callable[[Any, int], None]:
    """A worker's first code. loky sends a nested function by value, so it runs before the slow import of NumPy."""

    def initialize(lifeline: Any, pieces: int) -> None:
        def exit_with_parent() -> None:
            with suppress(OSError):
                lifeline.poll(None)
            os._exit(0)

        signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
        nowhere = os.open(os.devnull, os.O_WRONLY)
        os.dup2(nowhere, 1)
        os.dup2(nowhere, 2)
        head, *buffers = (bytearray(lifeline.recv_bytes()) for _ in range(pieces))
        threading.Thread(target=exit_with_parent, daemon=True).start()
        # Naming the function directly would make loky import this module, and so NumPy, before the lines above.
        import_module("rfpca_cli.parallel.workers")._receive_work(head, buffers)

    return initialize


def _receive_work(head: bytearray, buffers: list[bytearray]) -> None:
    global _work
    _work = pickle.loads(head, buffers=buffers)


def _run_work(part: Part | Loaded) -> Any:
    return _work(part)
