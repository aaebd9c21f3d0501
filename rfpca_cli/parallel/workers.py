"""The local engine with worker processes. Threads share Python's lock, so on their own they leave cores idle.

A pass starts on threads. If it proves to be long and to leave cores idle, workers are started, and each takes over from
a thread once it is ready. So a short job never waits for one, and the parent stays at work as one of the `jobs`.
"""

import gc
import os
import pickle
import queue
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from functools import partial
from itertools import islice
from tempfile import TemporaryFile
from typing import IO, Any

from rfpca_cli.matrix_t.items import Result
from rfpca_cli.options import BLAS_VARIABLES
from rfpca_cli.parallel.local import Handle, Threads, apply
from rfpca_cli.prepare.loading import Loaded, Part

# MERGED engines.worker
# A worker process, and the parent's end of it.
#
# It is a fresh interpreter that reads pickles from its standard input. Unlike multiprocessing's, it never imports the
# caller's script, so that needs no `__main__` guard. It ends as soon as the pipe closes, however the parent ended.

# The first message has the parent's sys.path, so that both run the same code.
START = (
    "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); import rfpca_cli.parallel.workers as w; w.serve()"
)
FUNCTION, ARGUMENT = b"f", b"a"
PIECE_BYTES = 1 << 20


class WorkerLostError(Exception):
    """It died or failed. The caller does the work again, and so meets any error itself."""


class PickledFunction:
    """It is large and seldom needed, so it waits in a file. `size` is 0 if that cannot be written."""

    def __init__(self, function: object) -> None:
        self._reading, self._cleanup, self.size = threading.Lock(), ExitStack(), 0
        with suppress(OSError):
            self._file = self._cleanup.enter_context(TemporaryFile())  # noqa: SIM115
            pickle.dump(function, self._file, pickle.HIGHEST_PROTOCOL)
            self._file.flush()
            self.size = self._file.tell()

    def pieces(self) -> Iterator[bytes]:
        for start in range(0, self.size, PIECE_BYTES):
            with self._reading:
                self._file.seek(start)
                piece = self._file.read(PIECE_BYTES)
            yield piece

    def close(self) -> None:
        with suppress(OSError):
            self._cleanup.close()


class Worker:
    """Several threads may call it at once, so that it always has its next part."""

    def __init__(self) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", START],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | dict.fromkeys(BLAS_VARIABLES, "1"),
        )
        self._sending, self._path = threading.Lock(), pickle.dumps(sys.path)
        self._last_reply: threading.Event | None = None

    def begin(self, function: PickledFunction) -> None:
        """Returns once the worker is ready to apply this pickled function."""
        self._exchange(FUNCTION, function.size, function.pieces())

    def apply(self, argument: object) -> Any:
        content = pickle.dumps(argument, pickle.HIGHEST_PROTOCOL)
        return self._exchange(ARGUMENT, len(content), [content])

    def _exchange(self, kind: bytes, length: int, pieces: Iterable[bytes]) -> Any:
        requests, replies, done = self._process.stdin, self._process.stdout, threading.Event()
        assert requests is not None and replies is not None  # noqa: PT018
        try:
            with self._sending:
                earlier, self._last_reply = self._last_reply, done
                requests.write(self._path + kind)
                self._path = b""
                _send(requests, length, pieces)
            if earlier is not None:  # replies come in the order of the requests
                earlier.wait()
            return pickle.loads(_receive(replies))
        except (OSError, ValueError, EOFError, OverflowError, MemoryError, pickle.UnpicklingError):
            self._process.kill()
            raise WorkerLostError from None
        finally:
            done.set()

    def stop(self) -> None:
        self._process.kill()
        self._process.wait()

    def close(self) -> None:
        """After `stop`, once no thread uses it."""
        for pipe in (self._process.stdin, self._process.stdout):
            with suppress(OSError):
                assert pipe is not None
                pipe.close()


def _send(pipe: IO[bytes], length: int, pieces: Iterable[bytes]) -> None:
    pipe.write(length.to_bytes(8))
    pipe.writelines(pieces)
    pipe.flush()


def _receive(pipe: IO[bytes]) -> bytes:
    length = int.from_bytes(pipe.read(8))
    if not length or len(content := pipe.read(length)) < length:
        raise EOFError
    return content


def serve() -> None:
    requests = queue.SimpleQueue[tuple[bytes, bytes]]()

    def read_requests() -> None:
        try:
            while True:
                requests.put((sys.stdin.buffer.read(1), _receive(sys.stdin.buffer)))
        finally:
            os._exit(0)

    threading.Thread(target=read_requests, daemon=True).start()
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # so that nothing that a library prints gets among the replies
    gc.set_threshold(50_000)
    from rfpca_cli.parallel.local import tune_allocator

    tune_allocator()
    try:
        while True:
            kind, content = requests.get()
            value, content = pickle.loads(content), b""
            if kind == FUNCTION:
                function, value = value, None
            reply = pickle.dumps(None if value is None else function(value), pickle.HIGHEST_PROTOCOL)
            _send(replies, len(reply), [reply])
    finally:
        os._exit(1)


# MERGED engines.processes

# After WATCHED_SECONDS, workers start if using every core would shorten the rest of the pass by WORTH_SECONDS.
WATCHED_SECONDS, WORTH_SECONDS = 0.1, 0.5
WORKER_BYTES = 48 << 20  # the interpreter and the libraries
MODEL_COPIES = 2  # the pickle, and the model that is made from it
IN_FLIGHT = 2  # parts for each worker


class Processes(Threads):
    def __init__(self, jobs: int, store_bytes: int, spare_bytes: int, *, loads_serially: bool = False) -> None:
        """`spare_bytes` is what the workers may take beyond what threads would."""
        super().__init__(jobs, store_bytes, loads_serially=loads_serially)
        self._spare_bytes = spare_bytes

    def hold(self, parts: Sequence[Part]) -> Iterator[Handle]:
        if not self._loads_serially:  # decoding releases Python's lock
            return super().hold(parts)
        return map(self.store.keep, self.stream(_unchanged, parts))

    def stream(self, function: Callable[[Loaded], Result], handles: Sequence[Handle]) -> Iterator[Result]:
        if self._jobs == 1 or len(handles) <= IN_FLIGHT * self._jobs:
            return super().stream(function, handles)
        return self._shared_out(partial(apply, function), handles)

    def _shared_out(self, work: Callable[[Handle], Result], handles: Sequence[Handle]) -> Iterator[Result]:
        pickled = PickledFunction(work)  # now, before any thread adds to the model's caches
        room = self._spare_bytes // (WORKER_BYTES + MODEL_COPIES * pickled.size) if pickled.size else 0
        wanted, pool = min(self._jobs - 1, room), _Pool(self._jobs, self._threads_for(handles), self._pool, pickled)
        self._cleanup.callback(pool.close)
        began, cpu_before, rest = time.monotonic(), time.process_time(), iter(handles)
        pending = deque(pool.submit(work, handle) for handle in islice(rest, 2 * IN_FLIGHT * self._jobs))
        for done in range(1, len(handles) + 1):
            result = pending.popleft().result()
            pending.extend(pool.submit(work, handle) for handle in islice(rest, 1))
            spent = time.monotonic() - began
            idle = spent - (time.process_time() - cpu_before) / self._jobs
            if wanted and spent > WATCHED_SECONDS and idle * (len(handles) / done - 1) > WORTH_SECONDS:
                pool.start_workers(wanted)
                wanted = 0
            yield result
        pool.close()


class _Pool:
    """For one pass. Each part is worked on wherever there is room first: in this process, or in a worker."""

    def __init__(self, jobs: int, threads: int, local: ThreadPoolExecutor, pickled: PickledFunction) -> None:
        # This executor's threads only wait. `local` does the work, since each thread keeps the memory it frees.
        self._executor, self._local = ThreadPoolExecutor(IN_FLIGHT * jobs), local
        self._pickled = pickled
        self._jobs, self._threads, self._busy, self._closed = jobs, threads, 0, False
        self._workers, self._free, self._changed = list[Worker](), deque[Worker](), threading.Condition()

    def submit(self, work: Callable[[Handle], Result], handle: Handle) -> Future[Result]:
        return self._executor.submit(self._run, work, handle)

    def start_workers(self, count: int) -> None:
        with suppress(OSError):  # the threads go on alone
            for number in range(1, count + 1):
                self._workers.append(worker := Worker())
                threading.Thread(target=self._enlist, args=(worker, number), daemon=True).start()

    def _enlist(self, worker: Worker, number: int) -> None:
        with suppress(WorkerLostError):
            worker.begin(self._pickled)
            with self._changed:
                self._free.extend([worker] * IN_FLIGHT)
                self._threads = min(self._threads, self._jobs - number)
                self._changed.notify_all()

    def _run(self, work: Callable[[Handle], Result], handle: Handle) -> Result:
        while (worker := self._take()) is not None:
            with suppress(WorkerLostError):
                result: Result = worker.apply(handle if isinstance(handle, Part | Loaded) else handle())
                self._give_back(worker)
                return result
        try:
            return self._local.submit(work, handle).result()
        finally:
            self._give_back(None)

    def _take(self) -> Worker | None:
        """None stands for this process."""
        with self._changed:
            self._changed.wait_for(lambda: self._closed or self._free or self._busy < self._threads)
            if self._closed:
                raise CancelledError
            if self._busy >= self._threads:
                return self._free.popleft()
            self._busy += 1
            return None

    def _give_back(self, worker: Worker | None) -> None:
        with self._changed:
            if worker is None:
                self._busy -= 1
            else:
                self._free.append(worker)
            self._changed.notify()

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify_all()
        for worker in self._workers:
            worker.stop()
        self._executor.shutdown(cancel_futures=True)
        for worker in self._workers:
            worker.close()
        self._pickled.close()


def _unchanged(loaded: Loaded) -> Loaded:
    return loaded
