"""A worker process, and the parent's end of it.

It is a fresh interpreter that reads pickles from its standard input. Unlike multiprocessing's, it never imports the
caller's script, so that needs no `__main__` guard. It ends as soon as the pipe closes, however the parent ended.
"""

import gc
import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from tempfile import TemporaryFile
from typing import IO, Any

from rfpca_cli.settings import BLAS_VARIABLES

# The first message has the parent's sys.path, so that both run the same code.
START = (
    "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); import rfpca_cli.engines.worker as w; w.serve()"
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
    from rfpca_cli.engines.threads import tune_allocator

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
