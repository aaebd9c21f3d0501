"""NPY files, read in pieces. A memory map would count every page that it touched against the memory budget."""

import math
import os
from dataclasses import dataclass
from typing import IO, Any, BinaryIO

import numpy as np

from rfpca_cli.errors import UnreadableError
from rfpca_cli.model.items import Numbers
from rfpca_cli.sources.arrays import Array, array_fields, stored_item_axis
from rfpca_cli.sources.layout import Hints
from rfpca_cli.sources.source import OWN_MARK, OwnFileError, Source

OWN_COMMENT = f"# {OWN_MARK} projection".encode()
SCATTERED_GRAIN = 1024
SHORT_LINE = 1 << 14  # bytes that it is quicker to read through than to seek over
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
        parse = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
        return cls(*parse(file), file.tell())

    def fields(self, name: str, size: int, hints: Hints) -> dict[str, Any]:
        fields = array_fields(name, self.dimensions, self.dtype, hints)
        if size < self.offset + math.prod(self.dimensions) * self.dtype.itemsize:
            raise UnreadableError("the file is cut short")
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
    file.seek(0)
    fields = Header.read(file).fields(path, os.fstat(file.fileno()).st_size, hints)
    return [Npy(direct=fields["grain"] == 1 and fields["count"] > 1, **fields)]
