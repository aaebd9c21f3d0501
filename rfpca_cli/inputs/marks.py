"""The file of marks that the report saves. As an input, it stands for the items that it marks."""

import json
import os
import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal

from rfpca_cli.errors import RfpcaError, describe
from rfpca_cli.options import ReadSettings
from rfpca_cli.readers.source import OWN_ATTRIBUTE

Mark = Literal["fine", "faulty"]
VERSION = 1
SIGNATURE = re.compile(rf'"{OWN_ATTRIBUTE}"\s*:\s*"marks"'.encode())


@dataclass(frozen=True)
class Marks:
    items: dict[tuple[str, int], Mark]  # by path and index
    reading: dict[str, Any]  # the fields of ReadSettings by which the items were counted


def empty_marks(reading: dict[str, Any]) -> dict[str, Any]:
    return {OWN_ATTRIBUTE: "marks", "version": VERSION, "options": reading, "marks": []}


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
        items = {(each["source"], each["index"]): each["mark"] for each in saved["marks"]}
        for (source, index), mark in items.items():
            if not (isinstance(source, str) and type(index) is int and index >= 0 and mark in ("fine", "faulty")):
                raise ValueError(f"the entry for {source} needs an index from 0, and the mark fine or faulty")
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else getattr(error, "cause", describe(error))
        raise RfpcaError(f"cannot read the marks in {path}: {cause}", "Save them again from the report.") from None
    return Marks(items, reading)
