"""The other files that an input refers to, whether or not its items can be read."""

import os
from contextlib import suppress

from rfpca_cli.readers.formats import HDF5, format_of


def references_of(path: str) -> list[str]:
    """The absolute paths of all that a file refers to, directly or not. These need not exist."""
    found: dict[str, str] = {}  # by their real paths, since references may form a loop
    waiting = [path]
    while waiting:
        with suppress(Exception):  # libraries report a damaged file with every type of exception
            for other in _direct_references(waiting.pop()):
                if (real_path := os.path.realpath(other)) not in found:
                    found[real_path] = os.path.join(os.getcwd(), other)
                    waiting.append(other)
    return list(found.values())


def _direct_references(path: str) -> list[str]:
    form = format_of(path) if os.path.isfile(path) else None
    if form and form.reader == HDF5.reader:
        from rfpca_cli.readers.hdf5.access import linked_files

        return linked_files(path)
    if form and form.name == "TIFF":
        from rfpca_cli.readers.tiff import companion_files

        return companion_files(path)
    return []
