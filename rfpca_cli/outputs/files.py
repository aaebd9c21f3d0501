"""Writing output files without losing data.

Whatever happens, a path holds either its old content or all of the new. The `check_` functions refuse, before the
long work begins, an output that cannot be written or that would replace the user's data.
"""

import hashlib
import os
import re
import stat
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import chain
from typing import BinaryIO

from rfpca_cli.detection.model import Model
from rfpca_cli.errors import RfpcaError, describe
from rfpca_cli.inputs.files import identity_of
from rfpca_cli.interruption import raise_if_interrupted
from rfpca_cli.outputs.contents import Content, content_in
from rfpca_cli.readers.formats import references_of
from rfpca_cli.store.container import pack
from rfpca_cli.store.layout import content_of

STANDARD_DESCRIPTORS = {"/dev/stdout": 1, "/dev/stderr": 2}
NUMBERED_DESCRIPTOR = re.compile(r"/(?:dev|proc/self)/fd/(\d+)")
MAX_LINKS = 8
NAME_BYTES = 160  # of an item's folder and file, in the name of its picture
ARRAY_SUFFIXES = (".npy", ".h5", ".hdf5", ".tif", ".tiff")
FILE_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".npy", ".npz", ".csv", ".tsv", ".html", ".mat")


@contextmanager
def replacing(path: str, *, durable: bool = True) -> Iterator[BinaryIO]:
    """Gives a file that takes the place of `path` if the block ends without an error. `durable` waits for the disk."""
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
            if not isinstance(sys.exception(), SystemExit):  # a feed writes its summary while it stops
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
    """Locks a file while it is read and replaced, so that two runs take turns and neither undoes the other's change."""
    with ExitStack() as held:
        # Windows has no flock, and some network drives refuse it. A file that is absent has nothing to lose.
        with suppress(ImportError, OSError):
            import fcntl

            while not _is_stream(path):
                descriptor = held.enter_context(open(path, "r+b")).fileno()  # NFS locks a file only for a writer
                try:
                    fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except BlockingIOError:
                    on_wait()
                    fcntl.flock(descriptor, fcntl.LOCK_EX)
                if identity_of(descriptor) == identity_of(path):  # otherwise the other run has replaced it
                    break
                held.close()
        yield


def save_model(model: Model, path: str) -> None:
    check_replaceable(path, model=True)
    content = pack(*content_of(model))
    with replacing(path) as file:
        file.write(content)


def may_name_folder(path: str) -> bool:
    """Whether the path is a folder, or a new name that does not end like a file's."""
    if os.path.lexists(path):
        return os.path.isdir(path)
    return bool(path) and not path.lower().endswith(FILE_SUFFIXES)


def make_folder(path: str) -> None:
    try:
        os.makedirs(path, exist_ok=True)
    except OSError as error:
        raise RfpcaError(f"cannot make the folder {path}: {describe(error)}", "Choose another path.") from None


def item_stem(source: str, index: int) -> str:
    """The name of an item's picture, less its suffix. A hash of the full path keeps files of one name apart."""
    path = os.path.abspath(source)
    folder, name = os.path.split(path)
    ending = os.fsencode(f"{os.path.basename(folder)}_{name}")[-NAME_BYTES:]
    readable = ending.decode(errors="ignore").lstrip(".-")
    return f"{readable}_{index}_{hashlib.sha256(os.fsencode(path)).hexdigest()[:10]}"


def check_writable(path: str) -> None:
    if os.path.isdir(path) or not os.path.basename(path):
        raise _cannot_write(path, "it names a folder", "Give the name of a file.")
    if os.path.exists(path) and not os.access(path, os.W_OK):
        raise _cannot_write(path, "it is read-only", "Choose another path.")
    if _descriptor(path) == STANDARD_DESCRIPTORS["/dev/stdout"] and sys.stdout is None:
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


def check_takes_files(path: str, what: str) -> None:
    """Refuses a folder that cannot be filled. It need not exist, since it is made with its first picture."""
    existing = path
    while not os.path.isdir(existing):
        existing = os.path.dirname(existing.rstrip(os.sep)) or os.curdir
    try:
        check_writable(os.path.join(existing, "picture.png"))
    except RfpcaError:
        raise _cannot_write(f"{what} to {path}", f"{existing} takes no new files", "Choose another path.") from None


def check_holds_no_input(path: str, inputs: Iterable[str]) -> None:
    folder = os.path.join(os.path.realpath(path), "")
    for input_folder in {os.path.dirname(name) for name in inputs}:
        if os.path.join(os.path.realpath(input_folder), "").startswith(folder):
            cause = "it holds inputs, and the next run could not tell the two apart"
            raise _cannot_write(f"pictures to {path}", cause, "Choose a folder outside the inputs.")


def check_distinct(outputs: Iterable[str], inputs: Iterable[str], broken: Iterable[str] = ()) -> None:
    """Refuses an output that is another output, an input, or a file that an input refers to, under any of its names.

    `broken` are the inputs that cannot be read. Only those can refer to an output that does not exist yet.
    """
    files = [path for path in outputs if not _is_stream(path)]
    if not files:
        return
    by_identity = {identity_of(path) or os.path.realpath(path): path for path in files}
    if len(by_identity) < len(files):
        raise _cannot_write(files[-1], "it is given for two outputs", "Give each its own path.")
    at_risk = inputs if any(map(os.path.exists, files)) else broken
    for path in chain.from_iterable([each, *references_of(each)] for each in set(at_risk)):
        output = by_identity.get(identity_of(path) or os.path.realpath(path))
        if output is not None:
            raise _cannot_write(output, "it is one of the inputs, or one of them refers to it", "Choose another path.")


def check_replaceable(path: str, inputs: Iterable[str] = (), *, model: bool = False) -> None:
    """Refuses to replace anything but plain text, or an earlier output of the same sort.

    In `--keep *.npy`, the shell makes the first file the output. So an array is also safe if inputs are its like.
    """
    found = Content.NOTHING if _is_stream(path) else content_in(path)
    suffix = os.path.splitext(path)[1]
    own_sort = Content.ARRAY if suffix.lower() in ARRAY_SUFFIXES else Content.RESULT
    remedy = "Check that the option is followed by the output's name. To replace the file, delete it first."
    if found not in (Content.NOTHING, Content.TEXT, Content.MODEL if model else own_sort):
        raise _cannot_write(path, f"it holds {found.value}", remedy)
    for other in inputs if found is Content.ARRAY else ():
        is_beside = other.endswith(suffix) and os.path.dirname(other) == os.path.dirname(path)
        if is_beside and content_in(other) is Content.ARRAY:
            raise _cannot_write(path, f"it holds data like the input {other}", remedy)


def _descriptor(path: str) -> int | None:
    """The open file that a name such as /dev/stdout stands for. Opening it anew would empty an appended log."""
    for _ in range(MAX_LINKS):
        path = os.path.abspath(path)
        if path in STANDARD_DESCRIPTORS:
            return STANDARD_DESCRIPTORS[path]
        if (match := NUMBERED_DESCRIPTOR.fullmatch(path)) is not None:
            return int(match[1])
        if not os.path.islink(path):
            break
        path = os.path.join(os.path.dirname(path), os.readlink(path))
    return None


def _is_stream(path: str) -> bool:
    """Whether it is a device or a pipe, such as /dev/null or /dev/stdout, which is written to and never replaced."""
    return _descriptor(path) is not None or (os.path.exists(path) and not os.path.isfile(path))


def _temporary_name(target: str) -> str:
    # Hidden, so that one left by a kill is never taken for an input.
    return os.path.join(os.path.dirname(target), f".rfpca-{os.urandom(6).hex()}.tmp")


def _cannot_write(what: str, cause: str, remedy: str) -> RfpcaError:
    return RfpcaError(f"cannot write {what}: {cause}", remedy)
