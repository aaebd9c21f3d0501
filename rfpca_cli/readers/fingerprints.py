"""Fingerprints of items as they are stored, by which marks and histories know an item again.

They cover every channel and column, so they do not depend on a model. Files keep them, so they must never change.
"""

import hashlib
from collections.abc import Iterable, Iterator

import numpy as np

from rfpca_cli.arrays import Numbers
from rfpca_cli.readers.recording import LONG_CELLS, Recording
from rfpca_cli.readers.source import Source
from rfpca_cli.readers.tables.table import RowItems, Table


def fingerprints_of(source: Source, start: int, stop: int) -> list[int]:
    """A signed 64-bit number for each of these items. They are counted as in `Source.read`."""
    if isinstance(source, Recording):
        return [_digest(_recorded(source, index)) for index in range(start, stop)]
    return [_digest([_bytes_of(item)]) for item in source.read(start, stop, source.shape, as_stored=True)]


def _recorded(recording: Recording, index: int) -> Iterator[bytes]:
    """One item of a recording, a piece at a time. A table gives its text, which needs no choice of sensors."""
    length = 1 if isinstance(recording, RowItems) else recording.window
    first = index * recording.step
    stop = recording.rows if length is None else first + length
    if isinstance(recording, Table):
        if recording.newest_first and recording.rows is not None and stop is not None:
            first, stop = recording.rows - stop, recording.rows - first
        for records, _ in recording.in_file_order(first, stop):
            yield "".join(f"{record}\n" for record in records).encode(errors="replace")
        return
    assert stop is not None
    columns = tuple(range(len(recording.header)))
    rows_at_once = max(LONG_CELLS // len(columns), 1)
    for row in range(first, stop, rows_at_once):
        yield _bytes_of(recording.stored(row, min(row + rows_at_once, stop), columns))


def _bytes_of(values: Numbers) -> bytes:
    return np.asarray(values, values.dtype.newbyteorder("<")).tobytes()


def _digest(pieces: Iterable[bytes]) -> int:
    digest = hashlib.sha256()
    for piece in pieces:
        digest.update(piece)
    return int.from_bytes(digest.digest()[:8], signed=True)
