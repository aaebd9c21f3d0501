"""PGM and PPM. Pillow rescales these by their maximum value and cuts 16-bit colour to 8, so they are read here."""

import os
import re
from dataclasses import dataclass, replace
from typing import BinaryIO

import numpy as np

from rfpca_cli.arrays import Numbers
from rfpca_cli.errors import UnreadableError
from rfpca_cli.options import Shape
from rfpca_cli.readers.source import Hints, Source

HEAD_BYTES = 1 << 16
HEADER = re.compile(rb"P(\d)" + rb"(?>(?:\s|#[^\r\n]*+)+)(\d+)" * 3 + rb"\s")


@dataclass(frozen=True, kw_only=True)
class Pnm(Source):
    offset: int
    as_text: bool
    dtype: str
    is_last: bool = False

    @property
    def nbytes(self) -> int:
        return self.shape[0] * self.shape[1] * self.channels * np.dtype(self.dtype).itemsize

    def read(self, start: int, stop: int, target: Shape) -> Numbers:
        size = self.shape[0] * self.shape[1] * self.channels
        with open(self.path, "rb") as file:
            file.seek(self.offset)
            data = file.read(-1 if self.is_last else self.nbytes)
        if self.as_text:
            values = np.array([int(word) for word in re.sub(rb"#[^\r\n]*", b"", data).split()], self.dtype)
        else:
            width = np.dtype(self.dtype).itemsize
            if data[size * width :].strip(b" \r\n\0"):
                raise UnreadableError("it is longer than its header says, as when a transfer changes its line ends")
            values = np.frombuffer(data, self.dtype, min(size, len(data) // width))
        if len(values) != size:
            raise UnreadableError(f"it holds {len(values)} values, and its header says {size}")
        return values.reshape(1, *self.shape, self.channels)


def look(path: str, file: BinaryIO, kind: str, hints: Hints) -> list[Source]:
    """A binary file may hold several pictures, one after another."""
    sources: list[Pnm] = []
    at, size = 0, os.fstat(file.fileno()).st_size
    while at < size and (header := HEADER.match(file.read(HEAD_BYTES))):
        variant, cols, rows, top = map(int, header.groups())
        if not (rows and cols and 0 < top < 1 << 16):
            break
        # Some writers give the largest value present. Only a full scale tells the bit depth.
        white = (1 << max(top.bit_length(), 8)) - 1
        source = Pnm(
            name=path,
            first=len(sources),
            count=1,
            shape=(rows, cols),
            channels=3 if variant in (3, 6) else 1,
            picture=True,
            white=white if top == white else None,
            offset=at + header.end(),
            as_text=variant < 4,
            dtype="u1" if top < 256 else ">u2",
        )
        sources.append(source)
        at = size if source.as_text else file.seek(source.offset + source.nbytes)
    if not sources:
        raise UnreadableError("its PGM or PPM header is cut or damaged")
    return [*sources[:-1], replace(sources[-1], is_last=True)]
