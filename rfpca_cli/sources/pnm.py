"""PGM and PPM. Pillow rescales these by their maximum value and cuts 16-bit colour to 8, so they are read here."""

import re
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np

from rfpca_cli.errors import UnreadableError
from rfpca_cli.model.items import Numbers
from rfpca_cli.settings import Shape
from rfpca_cli.sources.layout import Hints
from rfpca_cli.sources.source import Source

HEADER = re.compile(rb"P(\d)" + rb"(?:\s|#[^\r\n]*+)++(\d+)" * 3 + rb"\s")


@dataclass(frozen=True, kw_only=True)
class Pnm(Source):
    offset: int
    as_text: bool
    dtype: str

    def read(self, start: int, stop: int, target: Shape) -> Numbers:
        size = self.shape[0] * self.shape[1] * self.channels
        with open(self.path, "rb") as file:
            file.seek(self.offset)
            data = file.read()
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
    header = HEADER.match(file.read(1 << 16))
    variant, cols, rows, white = map(int, header.groups()) if header else (0, 0, 0, 0)
    if header is None or not (rows and cols and 0 < white < 1 << 16):
        raise UnreadableError("its PGM or PPM header is cut or damaged")
    return [
        Pnm(
            name=path,
            count=1,
            shape=(rows, cols),
            channels=3 if variant in (3, 6) else 1,
            picture=True,
            white=(1 << max(white.bit_length(), 8)) - 1,  # some writers give the largest value present
            offset=header.end(),
            as_text=variant < 4,
            dtype="u1" if white < 256 else ">u2",
        )
    ]
