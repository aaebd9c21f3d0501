"""The local engine with worker processes. Threads share Python's lock, so on their own they leave cores idle.

A pass starts on threads. If it proves to be long and to leave cores idle, workers are started, and each takes over from
a thread once it is ready. So a short job never waits for one, and the parent stays at work as one of the `jobs`.
"""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from itertools import islice

from rfpca_cli.engines.engine import Handle, apply
from rfpca_cli.engines.threads import Threads
from rfpca_cli.engines.worker import PickledFunction, Worker, WorkerLostError
from rfpca_cli.model.items import Result
from rfpca_cli.sources.loading import Loaded, Part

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
