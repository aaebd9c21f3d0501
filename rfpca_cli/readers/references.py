"""The other files that an input refers to, whether or not it can be read. No output may replace one of them."""

import mmap
import os
import re
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress

from rfpca_cli.readers.formats import HDF5, format_of


def with_references(paths: Iterable[str], suspects: Collection[str]) -> Iterator[str]:
    """The files, and all that they refer to, directly or not. These need not exist.

    A file that is too damaged to list its references is searched for the names of the `suspects`.
    """
    waiting = list(paths)
    searched: set[str] = set()  # references may form a loop
    while waiting:
        path = waiting.pop()
        yield path
        if not os.path.isfile(path):
            continue
        real_path = os.path.realpath(path)
        if real_path in searched:
            continue
        searched.add(real_path)
        try:
            waiting += _references(path)
        except Exception:  # libraries report a damaged file with every type of exception
            waiting += [suspect for suspect in suspects if _mentions(path, os.path.basename(suspect))]


def _references(path: str) -> list[str]:
    form = format_of(path)
    if form and form.reader == HDF5.reader:
        from rfpca_cli.readers.hdf5.access import linked_files

        return linked_files(path)
    if form and form.name == "TIFF":
        from rfpca_cli.readers.tiff import companion_files

        return companion_files(path)
    return []


def _mentions(path: str, name: str) -> bool:
    """Whether a file's bytes hold this name, other than as the end of a longer one."""
    escaped = re.escape(os.fsencode(name))
    with (
        suppress(OSError, ValueError),
        open(path, "rb") as file,
        mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data,
    ):
        return re.search(rb"%s(?<![\w.-]%s)" % (escaped, escaped), data) is not None
    return False
