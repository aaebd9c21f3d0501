"""NPY files and NPZ archives, read in pieces.

They are not mapped into memory. The pages of a map would count against the memory budget, and a file that is cut while
it is mapped would kill the process instead of getting an `unreadable` row.
"""

import math
import os
from contextlib import suppress
from dataclasses import dataclass, field
from typing import IO, Any, BinaryIO, ClassVar

import numpy as np
from numpy.lib.format import MAGIC_PREFIX, read_array_header_1_0, read_array_header_2_0, read_magic

from rfpca_cli.arrays import Numbers
from rfpca_cli.errors import RfpcaError, UnreadableError
from rfpca_cli.options import shape_text
from rfpca_cli.readers.arrays import NUMBER_TYPES, SCATTERED_GRAIN, Array, Dimensions, array_fields, choose_array
from rfpca_cli.readers.signal import probe_arrays, rates_in_scalars
from rfpca_cli.readers.source import (
    CUT_SHORT,
    OWN_ATTRIBUTE,
    Broken,
    Hints,
    NotItemsError,
    OwnFileError,
    Source,
    Unpacked,
    scratch_file,
    with_notes,
)
from rfpca_cli.readers.values import check_dtype

OWN_COMMENT = f"# {OWN_ATTRIBUTE} projection".encode()
SHORT_LINE_BYTES = 1 << 14  # it is quicker to read through this many than to seek over them
BLOCK_BYTES = 1 << 22
SHAPES_LISTED = 5


@dataclass(frozen=True)
class Header:
    dimensions: Dimensions
    column_major: bool
    dtype: np.dtype[Any]
    offset: int  # where the values begin

    @classmethod
    def read(cls, file: IO[bytes]) -> "Header":
        major, _ = read_magic(file)
        parse = read_array_header_1_0 if major == 1 else read_array_header_2_0
        header = cls(*parse(file), offset=file.tell())
        if min(header.dimensions, default=0) < 0:
            raise UnreadableError("its header is damaged")
        return header

    @property
    def end(self) -> int:
        return self.offset + math.prod(self.dimensions) * self.dtype.itemsize

    def fields(self, path: str, hints: Hints) -> dict[str, Any]:
        fields = array_fields(path, self.dimensions, self.dtype, hints)
        scattered = fields["layout"].stored_item_axis(reversed_axes=self.column_major)
        grain = SCATTERED_GRAIN if scattered else 1
        return fields | {"header": self, "reversed_axes": self.column_major, "grain": grain}

    def slab(self, file: IO[bytes], axis: int | None, start: int, stop: int) -> Numbers:
        """Read from `start` to `stop` along `axis`. There is a line of items for each index of the earlier axes."""
        stored = self.dimensions[::-1] if self.column_major else self.dimensions
        if axis is None:
            return _fill(np.empty(stored, self.dtype), file, self.offset)
        lines = math.prod(stored[:axis])
        cells = math.prod(stored[axis + 1 :])  # of one item in one line
        item_bytes = cells * self.dtype.itemsize
        line_bytes = stored[axis] * item_bytes
        out = np.empty((lines, stop - start, cells), self.dtype)
        if lines > 1 and line_bytes < SHORT_LINE_BYTES:
            step = BLOCK_BYTES // line_bytes
            for line in range(0, lines, step):
                block = np.empty((min(step, lines - line), stored[axis], cells), self.dtype)
                _fill(block, file, self.offset + line * line_bytes)
                out[line : line + step] = block[:, start:stop]
        else:
            for line in range(lines):
                _fill(out[line], file, self.offset + line * line_bytes + start * item_bytes)
        return out.reshape(*stored[:axis], stop - start, *stored[axis + 1 :])


@dataclass(frozen=True, kw_only=True)
class Npy(Array):
    header: Header

    def slab(self, axis: int | None, start: int, stop: int, *, as_stored: bool) -> Numbers:
        with open(self.path, "rb") as file:
            return self.header.slab(file, axis, start, stop)


@dataclass(frozen=True, kw_only=True)
class Member(Array):
    """An array of an NPZ archive. It cannot be read in pieces there, so it is unpacked once to a temporary file."""

    read_in_order: ClassVar[bool] = True

    header: Header
    dataset: str
    unpacked: Unpacked[IO[bytes]] = field(repr=False)

    def slab(self, axis: int | None, start: int, stop: int, *, as_stored: bool) -> Numbers:
        with self.unpacked.lock:
            file = self.unpacked.get(self.path, self.dataset, self._unpack)
            return self.header.slab(file, axis, start, stop)

    def _unpack(self) -> IO[bytes]:
        import shutil
        import zipfile

        file = scratch_file()
        with zipfile.ZipFile(self.path) as archive, archive.open(f"{self.dataset}.npy") as packed:
            shutil.copyfileobj(packed, file)
        return file


def probe(path: str, file: BinaryIO, format_name: str, hints: Hints) -> list[Source]:
    """Describe an NPY file. numpy.save can be called many times on one open file, so it may hold several arrays."""
    if OWN_COMMENT in file.readline(1024):
        raise OwnFileError("it is a projection that rfpca wrote", "Copy it with numpy.save to use it as an input.")
    size = os.fstat(file.fileno()).st_size
    headers, tail = _headers(file, size)
    largest = max(headers, key=lambda header: header.end - header.offset)

    def open_array(_: str, hints: Hints) -> list[Source]:
        sources = _batches(path, headers, largest, size, hints)
        if tail is None:
            return sources
        if MAGIC_PREFIX.startswith(tail):
            first = sum(source.count for source in sources)
            return [*sources, Broken.of(path, UnreadableError("an array in it is cut short or damaged"), first=first)]
        note = f"{path} ends in {size - headers[-1].end:,} bytes that are no array, and were not read"
        return with_notes(sources, [note])

    shapes = {"": largest.dimensions}
    return probe_arrays(path, shapes, hints, open_array, rates_of=lambda _: (), choose_stack=lambda: ([""], []))


def probe_npz(path: str, file: BinaryIO, format_name: str, hints: Hints) -> list[Source]:
    import zipfile  # a run on NPY files is spared its import

    with zipfile.ZipFile(file) as archive:
        if "xl/workbook.xml" in archive.namelist():
            raise NotItemsError("it is an Excel workbook", "Save it as CSV.")
        members = [member for member in archive.namelist() if member.endswith(".npy")]
        headers = {member.removesuffix(".npy"): Header.read(archive.open(member)) for member in members}
        shapes = {name: header.dimensions for name, header in headers.items() if header.dtype.kind in NUMBER_TYPES}
        if not shapes:
            for header in headers.values():
                check_dtype(header.dtype)

        def open_array(name: str, hints: Hints) -> list[Source]:
            fields = headers[name].fields(path, hints)
            if archive.getinfo(f"{name}.npy").file_size < headers[name].end:
                raise UnreadableError(CUT_SHORT)
            return [Member(dataset=name, unpacked=hints.shared.setdefault("npz", Unpacked()), **fields)]

        def rates_of(_: list[str]) -> list[float]:
            return rates_in_scalars(shapes, lambda name: np.load(archive.open(f"{name}.npy")))

        return probe_arrays(path, shapes, hints, open_array, rates_of, lambda: choose_array(path, shapes, hints))


def _headers(file: BinaryIO, size: int) -> tuple[list[Header], bytes | None]:
    """The headers of all the arrays in a file, and the first bytes of anything else that follows them."""
    file.seek(0)
    headers = [Header.read(file)]
    while headers[-1].end < size and headers[-1].dtype.kind != "O":
        start = file.seek(headers[-1].end)
        try:
            headers.append(Header.read(file))
        except Exception:  # NumPy's parser raises several types
            file.seek(start)
            return headers, file.read(len(MAGIC_PREFIX))
    return headers, None


def _batches(path: str, headers: list[Header], largest: Header, size: int, hints: Hints) -> list[Source]:
    """The arrays whose items are like those of the largest, as consecutive batches of one stack."""
    usual = largest.fields(path, hints)
    sources: list[Source] = []
    unread = []
    first = 0
    for header in headers:
        fields = usual if header is largest else None
        if fields is None and len(header.dimensions) == len(largest.dimensions):
            with suppress(RfpcaError):
                fields = header.fields(path, hints)
        if fields is None or fields["shape"] != usual["shape"]:
            unread.append(shape_text(header.dimensions) or "one number")
        elif header.end <= size:
            sources.append(Npy(first=first, direct=fields["grain"] == 1 and fields["count"] > 1, **fields))
            first += fields["count"]
        elif sources:
            sources.append(Broken.of(path, UnreadableError(CUT_SHORT), first=first))
        else:
            raise UnreadableError(CUT_SHORT)
    if not unread:
        return sources
    listing = ", ".join(unread[:SHAPES_LISTED])
    return with_notes(sources, [f"{path} also holds arrays of another shape, which were not read: {listing}"])


def _fill(array: Numbers, file: Any, offset: int) -> Numbers:
    file.seek(offset)
    if file.readinto(array.reshape(-1).view(np.uint8)) != array.nbytes:
        raise UnreadableError(CUT_SHORT)
    return array
