"""NPY files, read in pieces. A memory map would count every page that it touched against the memory budget."""

import io
import math
import os
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import IO, Any, BinaryIO

import numpy as np

from rfpca_cli.arrays import Numbers
from rfpca_cli.errors import RfpcaError, UnreadableError
from rfpca_cli.options import Shape, shape_text
from rfpca_cli.readers.arrays import Array, array_fields, stored_item_axis
from rfpca_cli.readers.signal import holds_signal, look_for_signal
from rfpca_cli.readers.source import OWN_ATTRIBUTE, Broken, Hints, OwnFileError, Source

OWN_COMMENT = f"# {OWN_ATTRIBUTE} projection".encode()
SCATTERED_GRAIN = 1024
SHORT_LINE = 1 << 14  # bytes that it is quicker to read through than to seek over
MOST_HEADER_BYTES = 1 << 16
LINES_BYTES = 1 << 22


@dataclass(frozen=True)
class Header:
    dimensions: tuple[int, ...]
    column_major: bool
    dtype: np.dtype[Any]
    offset: int

    @classmethod
    def read(cls, file: IO[bytes]) -> "Header":
        major, _ = np.lib.format.read_magic(file)
        length = file.read(2 if major == 1 else 4)
        text = length + file.read(min(int.from_bytes(length, "little"), MOST_HEADER_BYTES))
        header = cls(*_parsed(major, text), file.tell())
        if min(header.dimensions, default=0) < 0:
            raise UnreadableError("its header is damaged")
        return header

    @property
    def end(self) -> int:
        return self.offset + math.prod(self.dimensions) * self.dtype.itemsize

    def fields(self, name: str, hints: Hints) -> dict[str, Any]:
        fields = array_fields(name, self.dimensions, self.dtype, hints)
        scattered = bool(stored_item_axis(fields["layout"], self.column_major))
        return {
            **fields,
            "header": self,
            "reversed_axes": self.column_major,
            "grain": SCATTERED_GRAIN if scattered else 1,
        }

    def slab(self, file: IO[bytes], axis: int | None, start: int, stop: int) -> Numbers:
        stored = self.dimensions[::-1] if self.column_major else self.dimensions
        if axis is None:
            axis, start, stop = 0, 0, stored[0]
        lines, length, inner = math.prod(stored[:axis]), stored[axis], math.prod(stored[axis + 1 :])
        line_bytes = length * inner * self.dtype.itemsize
        out = np.empty((lines, stop - start, inner), self.dtype)
        if lines > 1 and line_bytes < SHORT_LINE:
            step = LINES_BYTES // line_bytes
            for line in range(0, lines, step):
                whole = np.empty((min(step, lines - line), length, inner), self.dtype)
                out[line : line + step] = _fill(file, self.offset + line * line_bytes, whole)[:, start:stop]
        else:
            for line in range(lines):
                _fill(file, self.offset + line * line_bytes + start * inner * self.dtype.itemsize, out[line])
        return out.reshape(*stored[:axis], stop - start, *stored[axis + 1 :])


@lru_cache(maxsize=16)
def _parsed(major: int, text: bytes) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """A folder's files mostly have one header, and parsing it takes longer than reading a small array."""
    parse = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    return parse(io.BytesIO(text))


def _fill(file: Any, offset: int, array: Numbers) -> Numbers:
    file.seek(offset)
    if file.readinto(array.reshape(-1).view(np.uint8)) != array.nbytes:
        raise UnreadableError("the file is cut short")
    return array


@dataclass(frozen=True, kw_only=True)
class Npy(Array):
    header: Header

    def slab(self, axis: int | None, start: int, stop: int) -> Numbers:
        with open(self.path, "rb") as file:
            return self.header.slab(file, axis, start, stop)


def look(path: str, file: BinaryIO, kind: str, hints: Hints) -> list[Source]:
    if OWN_COMMENT in file.readline(1024):
        raise OwnFileError("it is a projection that rfpca wrote", "Copy it with numpy.save to use it as an input.")
    size = os.fstat(file.fileno()).st_size
    headers, rest = _headers(file, size)
    largest = max(headers, key=lambda header: header.end - header.offset)
    batches = partial(_batches, path, headers, largest, rest, size)
    if holds_signal(shapes := {"": largest.dimensions}, hints):
        return look_for_signal(path, shapes, lambda _, along_time: batches(along_time), lambda _: (), hints)
    return batches(hints)


def _batches(
    path: str, headers: list[Header], largest: Header, rest: bytes | None, size: int, hints: Hints
) -> list[Source]:
    """numpy.save can be called many times on one open file. The arrays that are like the largest are its batches."""
    usual = largest.fields(path, hints)
    sources: list[Source] = []
    first, left = 0, []
    for header in headers:
        fields = usual if header is largest else _fields_if_alike(path, header, largest, usual["shape"], hints)
        if fields is None:
            left.append(shape_text(header.dimensions) or "one number")
        elif header.end <= size:
            sources.append(Npy(first=first, direct=fields["grain"] == 1 and fields["count"] > 1, **fields))
            first += fields["count"]
        elif sources:
            sources.append(Broken.of(path, UnreadableError("the file is cut short"), first))
        else:
            raise UnreadableError("the file is cut short")
    if rest is not None and np.lib.format.MAGIC_PREFIX.startswith(rest):
        sources.append(Broken.of(path, UnreadableError("an array in it is cut short or damaged"), first))
    notes = [f"{path} also holds arrays of another shape, which were not read: {', '.join(left[:5])}"] * bool(left)
    if rest is not None and not isinstance(sources[-1], Broken):
        notes.append(f"{path} ends in {size - headers[-1].end:,} bytes that are no array, and were not read")
    return [replace(sources[0], notes=(*sources[0].notes, *notes)), *sources[1:]] if notes else sources


def _headers(file: BinaryIO, size: int) -> tuple[list[Header], bytes | None]:
    """Those of all the arrays in the file, and the first bytes of anything else that follows them."""
    file.seek(0)
    headers = [Header.read(file)]
    while (end := headers[-1].end) < size and headers[-1].dtype.kind != "O":
        try:
            file.seek(end)
            headers.append(Header.read(file))
        except Exception:  # NumPy's parser raises several kinds
            file.seek(end)
            return headers, file.read(len(np.lib.format.MAGIC_PREFIX))
    return headers, None


def _fields_if_alike(path: str, header: Header, largest: Header, shape: Shape, hints: Hints) -> dict[str, Any] | None:
    try:
        fields = header.fields(path, hints)
    except RfpcaError:
        return None
    return fields if len(header.dimensions) == len(largest.dimensions) and fields["shape"] == shape else None
