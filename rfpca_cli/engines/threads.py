"""The local engine: a thread for each CPU, with BLAS held to one thread in each."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial, reduce
from operator import add
from typing import Any, Self

import numpy as np

from rfpca_cli.engines.blas import single_threaded
from rfpca_cli.engines.engine import Handle, apply
from rfpca_cli.engines.spill import Store
from rfpca_cli.model.items import Result, Total
from rfpca_cli.sources.loading import Loaded, Part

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
