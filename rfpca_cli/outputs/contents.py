"""What an existing file holds, which decides whether an output may replace it."""

import os
import re
from contextlib import suppress
from enum import Enum

from rfpca_cli.inputs.marks import SIGNATURE as MARKS
from rfpca_cli.options import ReadSettings
from rfpca_cli.readers.formats import CSV, HDF5, family_of, probe_file
from rfpca_cli.readers.source import OWN_ATTRIBUTE, Hints, OwnFileError

HEAD_BYTES = 4096
HISTORY_ID = b"RFPH"  # SQLite's application id
OWN_HISTORY = re.compile(rb"SQLite format 3\0.{52}" + HISTORY_ID, re.DOTALL)
OWN_TEXT = re.compile(rb'source\W+index|time\W+(model|items)\W|\{\s*"(source|time)"|<!doctype html>.*data:,', re.DOTALL)
NOT_TEXT = re.compile(rb"[\x01-\x08\x0e-\x1f\xf8-\xff]|\0.?\0")  # a list of paths may have NULs between them
OWN_NPY = re.compile(rb"\x93NUMPY.{4}\{.*'shape': \([\d, ]*\)\} ", re.DOTALL)  # NumPy ends its header with a comma


class Content(Enum):
    """The values are for messages."""

    NOTHING = "nothing"
    TEXT = "text"  # that is no table of readings, such as a list of paths
    RESULT = "a result"  # rows, a summary, a page or a heat map
    ARRAY = "an array that rfpca wrote"
    MODEL = "a model"
    HISTORY = "a history"
    MARKS = "marks"
    DATA = "data that rfpca did not write"


def is_history(path: str) -> bool:
    """Whether a file is a history, or the journal that SQLite keeps beside one during a transaction."""
    with suppress(OSError, ValueError):
        database = path.removesuffix("-journal")
        if os.path.isfile(database):
            with open(database, "rb") as file:
                return OWN_HISTORY.match(file.read(HEAD_BYTES)) is not None
    return False


def content_in(path: str) -> Content:
    """Whatever cannot be recognised counts as data."""
    if is_history(path):
        return Content.HISTORY
    if not os.path.isfile(path) or not os.path.getsize(path):
        return Content.NOTHING
    with suppress(Exception):  # libraries report a damaged file with every type of exception
        with open(path, "rb") as file:
            head = file.read(HEAD_BYTES)
        if OWN_TEXT.match(head):
            return Content.RESULT
        if OWN_NPY.match(head):
            return Content.ARRAY
        return Content.MARKS if MARKS.search(head) else _by_format(path, head)
    return Content.DATA


def _by_format(path: str, head: bytes) -> Content:
    form = probe_file(path, hints=None, family=None, named=False).form
    is_text = not NOT_TEXT.search(head)
    if form is HDF5 and not is_text:
        from rfpca_cli.readers.hdf5.access import attribute, open_hdf5

        with open_hdf5(path) as root:
            if str(attribute(root, OWN_ATTRIBUTE)) == "model" or ("rowcov" in root and "format_version" in root.attrs):
                return Content.MODEL
            return Content.ARRAY if "index" in root and root["source"].dtype.hasobject else Content.DATA
    if form and form.name == "TIFF" and not is_text:
        from tifffile import TiffFile

        with TiffFile(path) as tiff:
            return Content.ARRAY if tiff.pages.first.software == OWN_ATTRIBUTE else Content.DATA
    outcome = probe_file(path, Hints(ReadSettings()), family_of(form), named=False).outcome
    if isinstance(outcome, OwnFileError):
        return Content.RESULT
    has_readings = isinstance(outcome, list) or (form is CSV and len(head.strip().splitlines()) > 1)
    return Content.TEXT if is_text and not has_readings else Content.DATA
