"""The local engine: a thread for each CPU, with BLAS held to one thread in each."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial, reduce
from operator import add
from typing import Any, Self

from threadpoolctl import threadpool_limits

from rfpca_cli.engines.engine import Handle, apply
from rfpca_cli.engines.spill import Store
from rfpca_cli.model.items import Result, Total
from rfpca_cli.sources.parts import Loaded, Part


class Threads:
    def __init__(self, jobs: int, store_bytes: int) -> None:
        self._jobs = jobs
        self.store = Store(store_bytes)
        self._pool = ThreadPoolExecutor(jobs)
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        self._cleanup.enter_context(threadpool_limits(1, "blas"))
        self._cleanup.callback(self.store.close)
        self._cleanup.callback(self._pool.shutdown, cancel_futures=True)
        return self

    def __exit__(self, *exception: object) -> None:
        self._cleanup.close()

    def hold(self, parts: Sequence[Part]) -> Iterator[Handle]:
        return self._in_order(self._hold, parts)

    def _hold(self, part: Part) -> Handle:
        if not part.direct:
            return self.store.keep(part())
        itemsize = max(run.source.itemsize for run in part.runs)
        return part() if self.store.reserve(len(part.span) * math.prod(part.preparation.size) * itemsize) else part

    def map(self, function: Callable[[Loaded], Result], handles: Sequence[Handle]) -> Iterator[Result]:
        return self._in_order(partial(apply, function), handles)

    def total(self, function: Callable[[Loaded], Total], handles: Sequence[Handle]) -> Total:
        return reduce(add, self.map(function, handles))

    def _in_order(self, function: Callable[[Any], Result], arguments: Iterable[Any]) -> Iterator[Result]:
        pending: deque[Future[Result]] = deque()
        for argument in arguments:
            pending.append(self._pool.submit(function, argument))
            if len(pending) > 2 * self._jobs:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
