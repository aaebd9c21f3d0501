"""From what the user named to a list of files, in natural order."""

import codecs
import os
import stat
import sys
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from rfpca_cli.errors import RfpcaError, describe

CLUTTER = frozenset({"thumbs.db", "ehthumbs.db", "desktop.ini", "__macosx", "@eadir", "$recycle.bin", "lost+found"})
BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Found(NamedTuple):
    path: str
    named: bool  # given by name, not come upon in a folder
    given: int  # which of the inputs it is, or lies in
    problem: str | None = None


def find_files(inputs: Sequence[str]) -> list[Found]:
    found: list[Found] = []
    for given, path in enumerate(inputs):
        try:
            mode = os.stat(path).st_mode
        except (OSError, ValueError) as error:
            raise RfpcaError(f"{path or '(an empty path)'}: {describe(error)}", "Check the path.") from None
        if stat.S_ISDIR(mode):
            found += _walk(path, given, set())
        elif stat.S_ISREG(mode):
            found.append(Found(path, True, given))
        else:
            raise RfpcaError(f"{path} is a pipe or a device, and items are read more than once", "Save it to a file.")
    return found


def _walk(folder: str, given: int, visited: set[tuple[int, int]]) -> Iterator[Found]:
    from natsort import natsort_keygen, ns

    try:
        status = os.stat(folder)
        with os.scandir(folder) as listing:
            entries = [entry for entry in listing if entry.name[0] != "." and entry.name.lower() not in CLUTTER]
    except OSError as error:
        yield Found(folder, False, given, describe(error))
        return
    if (status.st_dev, status.st_ino) in visited:
        return
    visited.add((status.st_dev, status.st_ino))
    natural = natsort_keygen(alg=ns.IGNORECASE)
    for entry in sorted(entries, key=lambda entry: (*map(natural, os.path.splitext(entry.name)), entry.name)):
        try:
            is_folder, is_file = entry.is_dir(), entry.is_file()
        except OSError:
            is_folder = is_file = False
        if is_folder:
            yield from _walk(entry.path, given, visited)
        elif is_file or not os.path.exists(entry.path):  # a broken link is reported when it is opened
            yield Found(entry.path, False, given)


def read_file_list(path: str) -> list[str]:
    """The paths in a list that is separated by line ends or NULs. `-` is standard input."""
    try:
        if path == "-":
            data = sys.stdin.buffer.read()
        else:
            with open(path, "rb") as file:
                data = file.read()
        text = _decode(data)
    except (OSError, UnicodeError) as error:
        raise RfpcaError(
            f"cannot read the file list {path}: {describe(error)}", "Give a text file with one path on each line."
        ) from None
    exact = "\0" in text
    lines = text.split("\0") if exact else text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    paths = []
    for number, line in enumerate(lines, 1):
        if not line.strip():
            continue
        # Editors leave spaces and Explorer's "Copy as path" adds quotes, but a real name may hold either.
        spellings = [line] if exact else [line, line.strip(), line.strip().strip('"')]
        existing = next(filter(os.path.lexists, spellings), None)
        if existing is None:
            raise RfpcaError(
                f"{'standard input' if path == '-' else path}, entry {number}: there is no file {line.strip()}",
                "Paths are taken from the current folder, and the list must be UTF-8 or UTF-16.",
            )
        paths.append(existing)
    return paths


def _decode(data: bytes) -> str:
    for mark, encoding in BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    # UTF-16 with no mark shows in its NULs, which fall on every other byte.
    if len(data) >= 8 and len(data) % 2 == 0:
        for half, encoding in ((data[1::2], "utf-16-le"), (data[::2], "utf-16-be")):
            if half.count(0) > 0.6 * len(half) and not os.path.lexists(data.lstrip(b"\0").split(b"\0")[0]):
                return data.decode(encoding)
    return os.fsdecode(data.removeprefix(codecs.BOM_UTF8))
