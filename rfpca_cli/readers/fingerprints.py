"""Fingerprints of items as they are stored, by which marks and histories know an item again.

They cover every channel and column, so they do not depend on a model. Files keep them, so they must never change.
"""

import hashlib
import math
import os
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np

from rfpca_cli.arrays import Numbers
from rfpca_cli.readers.recording import LONG_CELLS, Recording, is_long
from rfpca_cli.readers.source import Source
from rfpca_cli.readers.tables.table import RowItems, Table

UNREADABLE = 0  # in place of a fingerprint
BYTES_AT_ONCE = 1 << 23


def fingerprints_of(source: Source, start: int, stop: int, *, decoded: bool = False) -> list[int]:
    """A signed 64-bit number for each of these items. They are counted as in `Source.read`.

    With `decoded`, a picture's is that of its pixels, which is slower, and equals that of its copy in a stack.
    """
    at_once = max(BYTES_AT_ONCE // max(math.prod(source.shape) * source.channels * source.itemsize, 1), 1)
    if stop - start <= at_once:
        with suppress(Exception):  # decoders report a damaged file with every kind of exception
            encoded = None if decoded else source.encoded()
            return [_digest(encoded)] if encoded else _of_values(source, start, stop)
        at_once = 1
    if stop - start != 1:
        lows = range(start, stop, at_once)
        return [each for low in lows for each in fingerprints_of(source, low, min(low + at_once, stop))]
    if source.count == 1:  # the file's own bytes stand for its one item
        with suppress(OSError), open(source.path, "rb") as file:
            return [_digest([b"%d " % os.path.getsize(source.path), file.read(BYTES_AT_ONCE)])]
    return [UNREADABLE]


def _of_values(source: Source, start: int, stop: int) -> list[int]:
    if not isinstance(source, Recording):
        return [_digest([item]) for item in _little_endian(source.read(start, stop, source.shape, as_stored=True))]
    length = 1 if isinstance(source, RowItems) else source.window
    if length is None:
        return [_digest(_recorded(source, 0, source.rows))]
    firsts = range(start * source.step, stop * source.step, source.step)
    if not isinstance(source, Table) or source.step > length or is_long(source):
        return [_digest(_recorded(source, first, first + length)) for first in firsts]
    # Each read splits a whole piece of text, so a window slides over the lines of one read.
    lines = _recorded(source, firsts[0], firsts[-1] + length)
    window = deque(islice(lines, length - source.step), maxlen=length)
    found = []
    for _ in firsts:
        window.extend(islice(lines, source.step))
        found.append(_digest(window))
    return found[::-1] if source.newest_first else found


def _recorded(recording: Recording, first: int, stop: int | None) -> Iterator[bytes]:
    """Some rows of a recording, a piece at a time. A table gives its lines, which need no choice of sensors."""
    if isinstance(recording, Table):
        if recording.newest_first and recording.rows is not None and stop is not None:
            first, stop = recording.rows - stop, recording.rows - first
        for records, _ in recording.in_file_order(first, stop):
            yield from (f"{record}\n".encode(errors="replace") for record in records)
        return
    assert stop is not None
    columns = tuple(range(len(recording.header)))
    rows_at_once = max(LONG_CELLS // len(columns), 1)
    for row in range(first, stop, rows_at_once):
        yield _little_endian(recording.stored(row, min(row + rows_at_once, stop), columns)).tobytes()


def _little_endian(values: Numbers) -> Numbers:
    return np.ascontiguousarray(values, values.dtype.newbyteorder("<"))


def _digest(pieces: Iterable[Any]) -> int:
    """The pieces are bytes or contiguous arrays."""
    digest = hashlib.sha256()
    for piece in pieces:
        digest.update(piece)
    return int.from_bytes(digest.digest()[:8], signed=True)
