"""A PNG file's chunks. Pillow refuses a whole file for one bad chunk of metadata, so it is shown none of those."""

import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import BinaryIO

import numpy as np

from rfpca_cli.arrays import Numbers
from rfpca_cli.errors import UnreadableError
from rfpca_cli.sources.source import OWN_MARK, check_pixels

SIGNATURE_BYTES = 8
PIXEL_CHUNKS = frozenset({b"IHDR", b"PLTE", b"tRNS", b"IDAT", b"IEND", b"acTL", b"fcTL", b"fdAT"})
EXIF_AS_TEXT = b"Raw profile type exif\0"  # as ImageMagick writes it
PLAIN_FORMS = {b"\x08\0\0\0\0": 1, b"\x08\x02\0\0\0": 3}  # channels, by the header's depth, colour type and methods
MOST_EXIF_BYTES = 1 << 20


@dataclass
class Outline:
    head: bytes  # enough for Pillow to open
    exif: bytes = b""
    is_own: bool = False


def outline(file: BinaryIO) -> Outline:
    """EXIF may follow the pixels, so every chunk's header is visited."""
    found, in_pixels = Outline(file.read(SIGNATURE_BYTES)), False
    while len(header := file.read(8)) == 8 and (kind := header[4:]) != b"IEND":
        length = int.from_bytes(header[:4])
        end = file.tell() + length + 4
        if kind in PIXEL_CHUNKS and not in_pixels:
            in_pixels = kind == b"IDAT"
            found.head += header + (b"" if in_pixels else file.read(min(length + 4, MOST_EXIF_BYTES)))
        elif kind in (b"eXIf", b"tEXt", b"zTXt"):
            content = file.read(min(length, MOST_EXIF_BYTES))
            found.is_own |= content.startswith(f"{OWN_MARK}\0".encode())
            found.exif = found.exif or _exif_in(kind, content)
        file.seek(end)
    return found


def _exif_in(kind: bytes, content: bytes) -> bytes:
    if kind == b"eXIf":
        return content
    if content.startswith(EXIF_AS_TEXT):
        with suppress(ValueError, zlib.error):
            text = content.removeprefix(EXIF_AS_TEXT)
            text = zlib.decompressobj().decompress(text[1:], MOST_EXIF_BYTES) if kind == b"zTXt" else text
            return bytes.fromhex(b"".join(text.split()[2:]).decode())
    return b""


def pixel_chunks(data: bytes) -> bytes:
    """Pillow does not check the pixel data's checksums as it decodes, and a flipped bit can decode without error."""
    chunks = list(_chunks(memoryview(data)))
    for chunk in chunks:
        if bytes(chunk[4:8]) in (b"IDAT", b"fdAT"):
            if len(chunk) < 12 + int.from_bytes(chunk[:4]):
                raise UnreadableError("the file is cut short")
            if zlib.crc32(chunk[4:-4]) != int.from_bytes(chunk[-4:]):
                raise UnreadableError("its pixel data is damaged")
    kept = [chunk for chunk in chunks if bytes(chunk[4:8]) in PIXEL_CHUNKS]
    return data if len(kept) == len(chunks) else b"".join([data[:SIGNATURE_BYTES], *kept])


def plain_shape(data: bytes) -> tuple[int, int, int] | None:
    """Rows, columns and channels, if these first pixel chunks are of one picture of 8-bit grey or RGB."""
    sound = data[8:16] == b"\0\0\0\rIHDR" and zlib.crc32(data[12:29]) == int.from_bytes(data[29:33])
    if not (sound and data[24:29] in PLAIN_FORMS and data[37:41] == b"IDAT"):
        return None
    rows, cols = int.from_bytes(data[20:24]), int.from_bytes(data[16:20])
    return (rows, cols, PLAIN_FORMS[data[24:29]]) if rows and cols else None


def plain_pixels(data: bytes) -> Numbers | None:
    """(rows, cols, 1 or 3) by libpng, which takes a quarter less time than Pillow. `data` is from `pixel_chunks`.

    None unless imagecodecs is installed and the file is plain and sound.
    """
    if (shape := plain_shape(data)) and (decode := _libpng()) is not None:
        check_pixels(shape[:2])
        with suppress(Exception):  # Pillow then says what is wrong
            return np.atleast_3d(decode(data))
    return None


@cache
def _libpng() -> Callable[[bytes], Numbers] | None:
    try:
        from imagecodecs import png_decode
    except ImportError:
        return None
    return png_decode


def _chunks(data: memoryview) -> Iterator[memoryview]:
    at = SIGNATURE_BYTES
    while at + 8 <= len(data):
        end = at + 12 + int.from_bytes(data[at : at + 4])
        yield data[at:end]
        at = len(data) if bytes(data[at + 4 : at + 8]) == b"IEND" else end
