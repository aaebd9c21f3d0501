"""Holding BLAS to one thread while our own threads share out the work, and then giving the caller's limits back.

threadpoolctl's limit holds for the whole process in some builds of BLAS, and for the calling thread in others. It
restores whatever it found on entry, so of two calls that overlap, the first to end would lift the other's limit, and
the second would leave the limit on for good. From version 3.8, only one thread at a time may change a shared limit,
and it gives that right up by leaving the limiter's context.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from threadpoolctl import ThreadpoolController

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
