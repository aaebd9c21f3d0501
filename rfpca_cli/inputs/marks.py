"""The file of marks that the report saves. As an input, it stands for the items that it marks."""

import json
import os
import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from rfpca_cli.errors import RfpcaError, describe
from rfpca_cli.options import ReadSettings
from rfpca_cli.readers.fingerprints import UNREADABLE, fingerprints_of
from rfpca_cli.readers.recording import Recording
from rfpca_cli.readers.source import OWN_ATTRIBUTE, Source
from rfpca_cli.readers.tables.table import RowItems

Mark = Literal["fine", "faulty"]
VERSION = 2
SIGNATURE = re.compile(rf'"{OWN_ATTRIBUTE}"\s*:\s*"marks"'.encode())


class Entry(NamedTuple):
    """One item's mark, and what shows that it is still the item that was seen. Format 1 has the mark alone."""

    mark: Mark
    fingerprint: str | None
    cut: dict[str, Any] | None  # as `cut_of` gives it


@dataclass(frozen=True)
class Marks:
    items: dict[tuple[str, int], Entry]  # by path and index
    reading: dict[str, Any]  # the fields of ReadSettings by which the items were counted


def empty_marks(reading: dict[str, Any]) -> dict[str, Any]:
    return {OWN_ATTRIBUTE: "marks", "version": VERSION, "options": reading, "marks": []}


def entry_of(source: Source, index: int) -> dict[str, Any]:
    """What a file of marks holds for the item at this index of its file, but for the mark itself."""
    fingerprint = fingerprint_of(source, index)
    return {"source": os.path.abspath(source.path), "index": index, "fingerprint": fingerprint, "cut": cut_of(source)}


def fingerprint_of(source: Source, index: int) -> str | None:
    """In hexadecimal, since a browser would round the number. None if the item cannot be read."""
    at = index - source.first
    (fingerprint,) = fingerprints_of(source, at, at + 1)
    return None if fingerprint == UNREADABLE else fingerprint.to_bytes(8, signed=True).hex()


def cut_of(source: Source) -> dict[str, Any]:
    """The fields of ReadSettings by which a recording was cut into items."""
    if isinstance(source, RowItems):
        return {"item_per_row": True}
    if isinstance(source, Recording) and source.window is not None:
        return {"window": source.window, "step": source.step}
    return {}


def read_marks(path: str) -> Marks | None:
    """The marks in a file, or None if it is no file of marks."""
    content = b""
    with suppress(OSError, ValueError):  # reported when it is opened as an input
        if path.lower().endswith(".json") and os.path.isfile(path):
            with open(path, "rb") as file:
                content = file.read()
    if not SIGNATURE.search(content):
        return None
    try:
        saved = json.loads(content)
        if saved["version"] > VERSION:
            raise ValueError("it comes from a newer rfpca")
        options = saved["options"].items()
        reading: dict[str, Any] = {name: tuple(value) if isinstance(value, list) else value for name, value in options}
        ReadSettings(**reading)  # checks them
        items = {(each["source"], each["index"]): _checked(each) for each in saved["marks"]}
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else getattr(error, "cause", describe(error))
        raise RfpcaError(f"cannot read the marks in {path}: {cause}", "Save them again from the report.") from None
    return Marks(items, reading)


def _checked(saved: dict[str, Any]) -> Entry:
    source, index, mark = saved["source"], saved["index"], saved["mark"]
    if not (isinstance(source, str) and type(index) is int and index >= 0 and mark in ("fine", "faulty")):
        raise ValueError(f"the entry for {source} needs an index from 0, and the mark fine or faulty")
    ReadSettings(**saved.get("cut", {}))  # checks it
    return Entry(mark, saved.get("fingerprint"), saved.get("cut"))
