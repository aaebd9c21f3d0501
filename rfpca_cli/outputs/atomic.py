"""Writing a file so that, whatever happens, its path holds either the old content or all of the new."""

import os
import re
import stat
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import BinaryIO

from rfpca_cli.errors import RfpcaError, describe
from rfpca_cli.interruption import raise_if_interrupted
from rfpca_cli.sources.discovery.files import identity_of
from rfpca_cli.sources.readers.references import with_references

DESCRIPTOR = re.compile(r"/dev/(stdout|stderr)|/(?:dev|proc/self)/fd/(\d+)")
STANDARD = {"stdout": 1, "stderr": 2}
MAX_LINKS = 8


@contextmanager
def replacing(path: str, *, durable: bool = True) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` if the block ends without an error. `durable` waits for the disk."""
    try:
        if _is_stream(path):
            descriptor = _descriptor(path)
            with open(path if descriptor is None else descriptor, "wb", closefd=descriptor is None) as stream:
                yield stream
            return
        target = os.path.realpath(path)
        temporary = _temporary_name(target)
        try:
            with open(temporary, "x+b") as file:
                with suppress(FileNotFoundError, PermissionError):
                    os.chmod(temporary, stat.S_IMODE(os.stat(target).st_mode))
                yield file
                file.flush()
                if durable:
                    os.fsync(file.fileno())
            raise_if_interrupted()
            os.replace(temporary, target)
        finally:
            with suppress(OSError):
                os.unlink(temporary)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise _cannot_write(path, describe(error), "Any earlier file is untouched. Check the free space.") from None


@contextmanager
def updating(path: str, on_wait: Callable[[], None]) -> Iterator[None]:
    """Around reading a file and replacing it, so that two runs take turns and neither undoes the other's change."""
    with ExitStack() as held:
        # Windows has no flock, and some network drives refuse it. A file that is absent has nothing to lose.
        with suppress(ImportError, OSError):
            import fcntl

            while not _is_stream(path):
                descriptor = held.enter_context(open(path, "rb")).fileno()
                try:
                    fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except BlockingIOError:
                    on_wait()
                    fcntl.flock(descriptor, fcntl.LOCK_EX)
                if identity_of(descriptor) == identity_of(path):  # otherwise the other run has replaced it
                    break
                held.close()
        yield


def check_writable(path: str) -> None:
    """Refuse now what would otherwise fail after the long work."""
    if os.path.isdir(path) or not os.path.basename(path):
        raise _cannot_write(path, "it names a folder", "Give the name of a file.")
    if os.path.exists(path) and not os.access(path, os.W_OK):
        raise _cannot_write(path, "it is read-only", "Choose another path.")
    if _descriptor(path) == STANDARD["stdout"] and sys.stdout is None:
        raise _cannot_write(path, "there is no standard output", "Give the name of a file.")
    if _is_stream(path):
        return
    try:
        with suppress(FileNotFoundError):
            os.stat(path)  # fails for a name that is too long
        temporary = _temporary_name(os.path.realpath(path))
        open(temporary, "xb").close()
        os.unlink(temporary)
    except OSError as error:
        raise _cannot_write(path, describe(error), "Create its folder, or choose another path.") from None


def check_distinct(outputs: Iterable[str], inputs: Iterable[str], broken: Iterable[str] = ()) -> None:
    """No output may be another output, an input, or a file that an input refers to, under any of its names.

    `broken` are the inputs that cannot be read. Only those can refer to an output that does not exist yet.
    """
    files = [path for path in outputs if not _is_stream(path)]
    by_identity = {identity_of(path) or os.path.realpath(path): path for path in files}
    if len(by_identity) < len(files):
        raise _cannot_write(files[-1], "it is given for two outputs", "Give each its own path.")
    for path in with_references(inputs if any(map(os.path.exists, files)) else broken, files) if files else ():
        if output := by_identity.get(identity_of(path) or os.path.realpath(path)):
            raise _cannot_write(output, "it is one of the inputs, or one of them refers to it", "Choose another path.")


def _descriptor(path: str) -> int | None:
    """The open file that a name such as /dev/stdout stands for. Opening it anew would empty an appended log."""
    for _ in range(MAX_LINKS):
        path = os.path.abspath(path)
        if match := DESCRIPTOR.fullmatch(path):
            return STANDARD[match[1]] if match[1] else int(match[2])
        if not os.path.islink(path):
            break
        path = os.path.join(os.path.dirname(path), os.readlink(path))
    return None


def _is_stream(path: str) -> bool:
    """Such as /dev/null, /dev/stdout or a named pipe, which must be written to and never replaced."""
    return _descriptor(path) is not None or (os.path.exists(path) and not os.path.isfile(path))


def _temporary_name(target: str) -> str:
    # Hidden, so that one left by a kill is never taken for an input.
    return os.path.join(os.path.dirname(target), f".rfpca-{os.urandom(6).hex()}.tmp")


def _cannot_write(path: str, cause: str, remedy: str) -> RfpcaError:
    return RfpcaError(f"cannot write {path}: {cause}", remedy)
