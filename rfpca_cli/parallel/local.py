"""The local engine: a thread for each CPU, with BLAS held to one thread in each."""

import math
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import partial, reduce
from operator import add
from pathlib import Path
from typing import Any, Protocol, Self

import numpy as np
from threadpoolctl import ThreadpoolController

from rfpca_cli.matrix_t.items import Result, Total
from rfpca_cli.parallel.spill import Store
from rfpca_cli.prepare.loading import Loaded, Part

# MERGED engines.engine
# What an engine does.

# A part in whatever form its engine keeps it: a Part to load, one that is Loaded, or the engine's own token for one.
Handle = Any


class Engine(Protocol):
    def hold(self, parts: Sequence[Part]) -> Iterator[Handle]:
        """Get the parts ready for many passes, so that none has to be decoded twice."""

    def map(self, function: Callable[[Loaded], Result], handles: Iterable[Handle]) -> Iterator[Result]:
        """The results in order, with only a few under way at a time."""

    def stream(self, function: Callable[[Loaded], Result], handles: Sequence[Handle]) -> Iterator[Result]:
        """As `map`, for a pass that is made once and may be long, such as scoring."""

    def total(self, function: Callable[[Loaded], Total], handles: Sequence[Handle]) -> Total:
        """The sum of the results, always added in the same order."""


def apply(function: Callable[[Loaded], Result], handle: Handle) -> Result:
    return function(handle if isinstance(handle, Loaded) else handle())


# MERGED engines.blas
# Holding BLAS to one thread while our own threads share out the work, and then giving the caller's limits back.
#
# threadpoolctl's limit holds for the whole process in some builds of BLAS, and for the calling thread in others. It
# restores whatever it found on entry, so of two calls that overlap, the first to end would lift the other's limit, and
# the second would leave the limit on for good. From version 3.8, only one thread at a time may change a shared limit,
# and it gives that right up by leaving the limiter's context.

_lock = threading.Lock()
_holders: list[object] = []
_before_any: list[Any] = []  # the limiter of the call that found no other under way


@contextmanager
def single_threaded() -> Iterator[Callable[[], Any]]:
    """Gives the function that each further thread must call as it starts."""
    limit = partial(ThreadpoolController().limit, limits=1, user_api="blas")
    with _lock:
        own = limit().__enter__()
        _before_any[:] = _before_any if _holders else [own]
        _holders.append(own)
    try:
        yield limit
    finally:
        with _lock:
            _holders.remove(own)
            own.__exit__(None, None, None)
            if _holders or _before_any != [own]:
                # From a thread of its own, this reaches only the limits that the whole process shares.
                thread = threading.Thread(target=limit if _holders else _before_any[0].restore_original_limits)
                thread.start()
                thread.join()


# MERGED engines.cpus
# How many CPUs this process is really granted, by its affinity, its container and its batch scheduler.

SCHEDULER_VARIABLES = (
    "SLURM_CPUS_PER_TASK",
    "SLURM_CPUS_ON_NODE",
    "NSLOTS",
    "NCPUS",
    "PBS_NUM_PPN",
    "LSB_DJOB_NUMPROC",
)


def granted_cpus(cgroups: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")) -> int:
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    limits += [int(value) for name in SCHEDULER_VARIABLES if (value := os.environ.get(name, "")).isdecimal()]
    return max(1, min([*limits, *_quotas(cgroups, membership)]))


def _quotas(cgroups: Path, membership: Path) -> Iterator[int]:
    """The quota of our control group and of each one above it, under either version of cgroups."""
    groups = [Path()]
    with suppress(OSError):
        for line in membership.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                groups += [Path(group.lstrip("/")), *Path(group.lstrip("/")).parents]
    for group_path in groups:
        version_1 = cgroups / "cpu" / group_path
        for files in (
            [cgroups / group_path / "cpu.max"],
            [version_1 / "cpu.cfs_quota_us", version_1 / "cpu.cfs_period_us"],
        ):
            with suppress(OSError, ValueError):
                quota, period = map(int, " ".join(file.read_text() for file in files).split())
                if quota > 0:
                    yield math.ceil(quota / period)


# MERGED engines.threads

ALLOCATOR_HINT = 30 << 20


def tune_allocator() -> None:
    # Once glibc has freed a block this large, it keeps smaller ones for reuse. Otherwise every work array comes fresh
    # from the kernel, and pays for its page faults.
    np.empty(ALLOCATOR_HINT, np.uint8)


class Threads:
    def __init__(self, jobs: int, store_bytes: int, *, loads_serially: bool = False) -> None:
        """`loads_serially` says that loading holds Python's lock, as parsing text does, so one thread is fastest."""
        self._jobs, self._loads_serially = jobs, loads_serially
        self.store = Store(store_bytes)
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        tune_allocator()
        self._pool = ThreadPoolExecutor(self._jobs, initializer=self._cleanup.enter_context(single_threaded()))
        self._cleanup.callback(self.store.close)
        self._cleanup.callback(self._pool.shutdown, cancel_futures=True)
        return self

    def __exit__(self, *exception: object) -> None:
        self._cleanup.close()

    def hold(self, parts: Sequence[Part]) -> Iterator[Handle]:
        return map(self._hold, parts) if self._loads_serially else self.in_order(self._hold, parts)

    def _hold(self, part: Part) -> Handle:
        return part if part.direct else self.store.keep(part())

    def map(self, function: Callable[[Loaded], Result], handles: Iterable[Handle]) -> Iterator[Result]:
        return self.in_order(partial(apply, function), handles)

    def stream(self, function: Callable[[Loaded], Result], handles: Sequence[Handle]) -> Iterator[Result]:
        alone = self._threads_for(handles) == 1
        return map(partial(apply, function), handles) if alone else self.map(function, handles)

    def _threads_for(self, handles: Sequence[Handle]) -> int:
        return 1 if self._loads_serially and handles and isinstance(handles[0], Part) else self._jobs

    def total(self, function: Callable[[Loaded], Total], handles: Sequence[Handle]) -> Total:
        return reduce(add, self.map(function, handles))

    def in_order(self, function: Callable[[Any], Result], arguments: Iterable[Any]) -> Iterator[Result]:
        pending: deque[Future[Result]] = deque()
        for argument in arguments:
            pending.append(self._pool.submit(function, argument))
            if len(pending) > 2 * self._jobs:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
