"""Output folders that get a picture for each item."""

import hashlib
import os
from collections.abc import Iterable

from rfpca_cli.errors import RfpcaError, describe
from rfpca_cli.outputs.atomic import check_writable

NAME_BYTES = 160
FILE_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".npy", ".npz", ".csv", ".tsv", ".html", ".mat")


def may_name_folder(path: str) -> bool:
    return os.path.isdir(path) or not (os.path.lexists(path) or not path or path.lower().endswith(FILE_SUFFIXES))


def check_takes_files(path: str, what: str) -> None:
    """Refuse now what would fail after the long work. The folder is made only when its first picture is written."""
    existing = path
    while not os.path.isdir(existing):
        existing = os.path.dirname(existing.rstrip(os.sep)) or os.curdir
    try:
        check_writable(os.path.join(existing, "picture.png"))
    except RfpcaError:
        raise RfpcaError(
            f"cannot write {what} to {path}: {existing} takes no new files", "Choose another path."
        ) from None


def check_holds_no_input(path: str, inputs: Iterable[str]) -> None:
    folder = os.path.join(os.path.realpath(path), "")
    for each in {os.path.dirname(name) for name in inputs}:
        if os.path.join(os.path.realpath(each), "").startswith(folder):
            raise RfpcaError(
                f"cannot write pictures to {path}: it holds inputs, and the next run could not tell the two apart",
                "Choose a folder outside the inputs.",
            )


def make_folder(path: str) -> None:
    try:
        os.makedirs(path, exist_ok=True)
    except OSError as error:
        raise RfpcaError(f"cannot make the folder {path}: {describe(error)}", "Choose another path.") from None


def item_stem(source: str, index: int) -> str:
    """The hash of the full path keeps apart files of one name, also over several runs."""
    path = os.path.abspath(source)
    folder, name = os.path.basename(os.path.dirname(path)), os.path.basename(path)
    readable = os.fsencode(f"{folder}_{name}")[-NAME_BYTES:].decode(errors="ignore").lstrip(".-")
    return f"{readable}_{index}_{hashlib.sha256(os.fsencode(path)).hexdigest()[:10]}"
