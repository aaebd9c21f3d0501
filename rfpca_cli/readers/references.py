"""The other files that an input refers to, whether or not it can be read. No output may replace one of them."""

import os
import re
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress

from rfpca_cli.inputs.files import Identity, identity_of
from rfpca_cli.readers.formats import format_of


def with_references(paths: Iterable[str], suspects: Collection[str]) -> Iterator[str]:
    """The files, and all that they refer to, directly or not. These need not exist.

    A file that is too damaged to list its references is searched for the names of the `suspects`.
    """
    waiting, seen = list(paths), set[Identity | None]()
    while waiting:
        yield (path := waiting.pop())
        if os.path.isfile(path) and (identity := identity_of(path)) not in seen:
            seen.add(identity)
            try:
                waiting += _references(path)
            except Exception:  # libraries report a damaged file with every kind of exception
                waiting += _mentioned(path, suspects)


def _references(path: str) -> list[str]:
    kind = form.kind if (form := format_of(path)) else None
    if kind in ("HDF5", "MAT73"):
        from rfpca_cli.readers.hdf5.access import linked_files

        return linked_files(path)
    if kind == "TIFF":
        from rfpca_cli.readers.tiff import companion_files

        return companion_files(path)
    return []


def _mentioned(path: str, suspects: Collection[str]) -> list[str]:
    import mmap

    with (
        suppress(OSError, ValueError),
        open(path, "rb") as file,
        mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data,
    ):
        names = {suspect: re.escape(os.fsencode(os.path.basename(suspect))) for suspect in suspects}
        return [suspect for suspect, name in names.items() if re.search(rb"%s(?<![\w.-]%s)" % (name, name), data)]
    return []
