"""NPZ archives. A member cannot be read in pieces, so it is unpacked once to a nameless temporary file."""

import shutil
import tempfile
import zipfile
from dataclasses import dataclass, field
from typing import IO, BinaryIO

from rfpca_cli.model.items import Numbers
from rfpca_cli.sources.readers.arrays.array import Array, Unpacked
from rfpca_cli.sources.readers.arrays.layout import choose_array
from rfpca_cli.sources.readers.arrays.npy import Header
from rfpca_cli.sources.readers.hints import Hints
from rfpca_cli.sources.readers.meaning import check_dtype
from rfpca_cli.sources.source import Source

IN_MEMORY_BYTES = 1 << 22


@dataclass(frozen=True, kw_only=True)
class Member(Array):
    header: Header
    dataset: str
    unpacked: Unpacked[IO[bytes]] = field(repr=False)

    def slab(self, axis: int | None, start: int, stop: int) -> Numbers:
        with self.unpacked.lock:
            file = self.unpacked.get((self.path, self.dataset), self._unpack)
            return self.header.slab(file, axis, start, stop)

    def _unpack(self) -> IO[bytes]:
        file = tempfile.SpooledTemporaryFile(IN_MEMORY_BYTES)  # noqa: SIM115 (it lives in the cache)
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
        numeric = {key: header.dimensions for key, header in headers.items() if header.dtype.kind in "buifc"}
        if not numeric:
            for header in headers.values():
                check_dtype(header.dtype)
        key, notes = choose_array(path, numeric, hints)
        fields = headers[key].fields(path, archive.getinfo(f"{key}.npy").file_size, hints)
    fields["notes"] += tuple(notes)
    return [Member(dataset=key, unpacked=hints.shared.setdefault("npz", Unpacked()), **fields)]
