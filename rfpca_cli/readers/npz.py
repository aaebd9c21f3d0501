"""NPZ archives. A member cannot be read in pieces, so it is unpacked once to a nameless temporary file."""

import math
import shutil
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import IO, BinaryIO, ClassVar

import numpy as np

from rfpca_cli.arrays import Numbers
from rfpca_cli.errors import UnreadableError
from rfpca_cli.readers.arrays import Array, choose_array
from rfpca_cli.readers.npy import Header
from rfpca_cli.readers.signal import holds_signal, look_for_signal, rate_from, states_rate
from rfpca_cli.readers.source import Hints, NotItemsError, Source
from rfpca_cli.readers.unpacked import Unpacked, scratch_file
from rfpca_cli.readers.values import check_dtype


@dataclass(frozen=True, kw_only=True)
class Member(Array):
    read_in_order: ClassVar[bool] = True

    header: Header
    dataset: str
    unpacked: Unpacked[IO[bytes]] = field(repr=False)

    def slab(self, axis: int | None, start: int, stop: int) -> Numbers:
        with self.unpacked.lock:
            file = self.unpacked.get(self.path, self.dataset, self._unpack)
            return self.header.slab(file, axis, start, stop)

    def _unpack(self) -> IO[bytes]:
        file = scratch_file()
        with zipfile.ZipFile(self.path) as archive, archive.open(f"{self.dataset}.npy") as packed:
            shutil.copyfileobj(packed, file)
        return file


def look(path: str, file: BinaryIO, kind: str, hints: Hints) -> list[Source]:
    with zipfile.ZipFile(file) as archive:
        headers = {}
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as packed:
                    headers[member.removesuffix(".npy")] = Header.read(packed)
        if "xl/workbook.xml" in archive.namelist():
            raise NotItemsError("it is an Excel workbook", "Save it as CSV.")
        numeric = {key: header.dimensions for key, header in headers.items() if header.dtype.kind in "buifc"}
        if not numeric:
            for header in headers.values():
                check_dtype(header.dtype)

        def member_of(key: str, hints: Hints) -> Member:
            fields = headers[key].fields(path, hints)
            if archive.getinfo(f"{key}.npy").file_size < headers[key].end:
                raise UnreadableError("the file is cut short")
            return Member(dataset=key, unpacked=hints.shared.setdefault("npz", Unpacked()), **fields)

        def rates_of(_: list[str]) -> Iterator[float]:
            for key, shape in numeric.items():
                if math.prod(shape) == 1 and states_rate(key):
                    with archive.open(f"{key}.npy") as packed:
                        yield rate_from(key, np.load(packed).real.item())

        if holds_signal(numeric, hints):
            return look_for_signal(path, numeric, lambda *asked: [member_of(*asked)], rates_of, hints)
        key, notes = choose_array(path, numeric, hints)
        source = member_of(key, hints)
    return [replace(source, notes=(*source.notes, *notes))]
