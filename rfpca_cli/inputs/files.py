"""From what the user named to a list of files, in natural order."""

import os
import re
import stat
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from rfpca_cli.errors import RfpcaError, describe

# What desktops and file servers add to a folder: thumbnails, bins and snapshots. All is in lower case.
CLUTTER = re.compile(
    r"(eh)?thumbs\.db|desktop\.ini|__macosx|@eadir|lost\+found|system volume information"
    r"|\$recycle\.bin|[#@]recycle|network trash folder|[#~]snapshot|@recently-snapshot"
)
TEMPORARY_SUFFIXES = (".tmp", ".temp", ".part", ".partial", ".filepart", ".crdownload", "~")

Identity = tuple[int, int] | str
# Takes a folder and its entries, and leaves some out. That comes before sorting, which is most of a listing's time.
EntryFilter = Callable[[str, Iterator[os.DirEntry[str]]], Iterable[os.DirEntry[str]]]


class Found(NamedTuple):
    """A file among the inputs, or a folder that cannot be listed."""

    path: str
    named: bool  # given by name, not come upon in a folder
    given: int  # which of the inputs it is, or lies in
    problem: str | None = None  # why the folder cannot be listed
    known: bool = False  # an earlier run read it; it only shows which family of formats the inputs hold


def identity_of(file: str | int) -> Identity | None:
    """What the names of one file have in common, or None if there is no such file. `file` may be a descriptor."""
    try:
        status = os.stat(file)
    except (OSError, ValueError):
        return None
    if status.st_ino:
        return status.st_dev, status.st_ino
    # Some network drives give every file the inode 0.
    return os.path.normcase(os.path.realpath(file)) if isinstance(file, str) else None


def status_of(path: str) -> tuple[int, int, int, int]:
    """A file's size, when its content and its status last changed, in nanoseconds, and its inode."""
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return -1, -1, -1, -1
    return status.st_size, status.st_mtime_ns % (1 << 63), status.st_ctime_ns, status.st_ino


def stamp_of(path: str, references: Sequence[str]) -> int:
    """A number that changes whenever the status of a file does, or that of one that it refers to."""
    own = hash(status_of(path))  # Python salts no hash of integers
    return hash((own, *map(status_of, references))) if references else own


def is_temporary(path: str) -> bool:
    """Whether a copying program writes under this name and then renames the file, as rsync and browsers do."""
    *folders, name = os.path.normpath(path).split(os.sep)
    if _is_clutter(name) or name.lower().endswith(TEMPORARY_SUFFIXES):
        return not os.path.isdir(path)
    return any(_is_clutter(folder) for folder in folders if folder.strip(".")) and not os.path.lexists(path)


def _is_clutter(name: str) -> bool:
    return name.startswith(".") or CLUTTER.fullmatch(name.lower()) is not None


def find_files(inputs: Sequence[str], wanted: EntryFilter = lambda _, entries: entries) -> list[Found]:
    """The files that the inputs name, and those in the folders that they name, at any depth."""
    found: list[Found] = []
    for given, path in enumerate(inputs):
        try:
            mode = os.stat(path).st_mode
        except (OSError, ValueError) as error:
            raise RfpcaError(f"{path or '(an empty path)'}: {describe(error)}", "Check the path.") from None
        if stat.S_ISDIR(mode):
            found += _walk(path, given, set(), wanted)
        elif stat.S_ISREG(mode):
            found.append(Found(path, named=True, given=given))
        else:
            raise RfpcaError(f"{path} is a pipe or a device, and items are read more than once", "Save it to a file.")
    links = {file.path for file in found if not file.named and os.path.islink(file.path)}
    given_paths = set(map(os.path.realpath, inputs)) if links else set()
    doubles = {link for link in links if _leads_into(given_paths, link)}
    return [file for file in found if file.named or file.path not in doubles]


def _leads_into(inputs: set[str], link: str) -> bool:
    """Whether a link, such as a camera's `latest.png`, leads to a file that the inputs give under its own name."""
    target = Path(os.path.realpath(link))
    for place in (target, *target.parents):
        if str(place) in inputs:
            return target.is_file()
        if _is_clutter(place.name):
            break
    return False


def _walk(folder: str, given: int, visited: set[Identity | None], wanted: EntryFilter) -> Iterator[Found]:
    from natsort import natsort_keygen, ns

    try:
        with os.scandir(folder) as listing:
            entries = list(wanted(folder, (entry for entry in listing if not _is_clutter(entry.name))))
    except OSError as error:
        yield Found(folder, named=False, given=given, problem=describe(error))
        return
    identity = identity_of(folder)
    if identity in visited:  # a link has led back to it
        return
    visited.add(identity)
    natural = natsort_keygen(alg=ns.IGNORECASE)
    for entry in sorted(entries, key=lambda entry: (*map(natural, os.path.splitext(entry.name)), entry.name)):
        try:
            is_folder, is_file = entry.is_dir(), entry.is_file()
        except OSError:
            is_folder = is_file = False
        if is_folder:
            yield from _walk(entry.path, given, visited, wanted)
        elif is_file or not os.path.exists(entry.path):  # a broken link is reported when it is opened
            yield Found(entry.path, named=False, given=given)
