"""Picture files other than TIFF.

Pillow reads JPEG, BMP, GIF, WebP, PBM and HEIC, and the headers of PNG. It cuts 16-bit colour to 8 bits and does not
check the pixels' checksums, so libpng decodes PNG. PGM and PPM are read here: Pillow rescales them by their maximum,
and netpbmfile takes the header of a file's second picture for pixels.
"""

import io
import logging
import math
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
from PIL import ExifTags, Image, ImageFile, UnidentifiedImageError

from rfpca_cli.arrays import Numbers
from rfpca_cli.errors import RfpcaError, UnreadableError, install_hint
from rfpca_cli.options import Shape
from rfpca_cli.readers.resampling import resize
from rfpca_cli.readers.source import CUT_SHORT, OWN_ATTRIBUTE, Hints, OwnFileError, Source, check_pixels
from rfpca_cli.readers.values import upright, upright_shape

PLUGINS = {"PNG": "Png", "JPEG": "Jpeg", "BMP": "Bmp", "GIF": "Gif", "WEBP": "WebP", "PPM": "Ppm"}  # Pillow's modules
GREY_MODES = frozenset({"1", "L", "LA", "I", "I;16", "I;16B", "I;16L", "F"})
ANIMATED = frozenset({"GIF", "PNG", "WEBP"})  # a JPEG's or HEIC's further frames are previews and depth maps
DRAFT_MARGIN = 2  # a JPEG is decoded at no less than this many times the working size

PNG_SIGNATURE_BYTES = 8
PNG_HEADER_CHUNKS = frozenset({b"IHDR", b"PLTE", b"tRNS", b"acTL", b"fcTL"})
PNG_EXIF_AS_TEXT = b"Raw profile type exif\0"  # as ImageMagick writes it
MAX_CHUNK_BYTES = 1 << 20
JPEG_SEGMENT = re.compile(rb"\xff+([^\xff\xda])(..)", re.DOTALL)  # marker and length; the pixels begin at 0xDA
JPEG_METADATA = frozenset({*range(0xE0, 0xEE), 0xEF, 0xFE})  # 0xEE says how the colours are coded

PNM_HEADER = re.compile(rb"P(\d)" + rb"(?>(?:\s|#[^\r\n]*+)+)(\d+)" * 3 + rb"\s")  # variant, width, height, maximum
MAX_PNM_HEADER_BYTES = 1 << 16

# libpng warns of odd metadata, which is not used here. With no handler, Python would print each warning.
logging.getLogger("imagecodecs").addHandler(logging.NullHandler())


@dataclass(frozen=True, kw_only=True)
class Picture(Source):
    """A picture, or the frames of an animation."""

    format_name: str
    orientation: int

    def read(self, start: int, stop: int, target: Shape, *, as_stored: bool = False) -> Numbers:
        with open(self.path, "rb", buffering=0) as file:
            data = file.readall()
        # libpng would hold all the frames of an animation at once, so Pillow takes those that it can read exactly.
        if self.format_name == "PNG" and (self.count == 1 or self.white == 65535):
            frames = self._by_libpng(data)[start:stop]
        else:
            frames = self._by_pillow(data, range(start, stop), target)
        if not (as_stored and self.alpha):
            frames = [_without_alpha(frame) for frame in frames]
        frames = [upright(frame, self.orientation) for frame in frames]
        return frames[0][None] if len(frames) == 1 else np.stack(np.broadcast_arrays(*frames))

    def encoded(self) -> list[bytes] | None:
        if self.count > 1 or self.format_name not in ("PNG", "JPEG"):
            return None
        with open(self.path, "rb", buffering=0) as file:
            data = file.readall()
        pieces = _png_pixel_data(data) if self.format_name == "PNG" else _jpeg_pixel_data(data)
        return [b"%d," % self.orientation, *pieces]

    def _by_libpng(self, data: bytes) -> list[Numbers]:
        try:
            frames = [imagecodecs.png_decode(data)] if self.count == 1 else list(imagecodecs.apng_decode(data))
        except (RuntimeError, ValueError):
            raise UnreadableError("its pixel data is damaged" if b"IEND" in data[-8:] else CUT_SHORT) from None
        return [np.atleast_3d(frame) for frame in frames]

    def _by_pillow(self, data: bytes, numbers: range, target: Shape) -> list[Numbers]:
        if self.format_name == "PNG":
            _open(io.BytesIO(data), "PNG", self.name).verify()  # a flipped bit can decode without an error
        with _open(io.BytesIO(data), self.format_name, self.name) as image:
            image.decodermaxblock = len(data)  # a decoder is faster if it never has to wait for more
            return [self._frame(image, number, target) for number in numbers]

    def _frame(self, image: Image.Image, number: int, target: Shape) -> Numbers:
        if self.format_name in ANIMATED:
            image.seek(number)
        check_pixels((image.height, image.width))
        if self.format_name == "JPEG":
            return _reduced_jpeg(image, upright_shape(target, self.orientation))
        pixels = _pixels(image.convert("RGBA") if self.alpha and image.mode == "RGB" else image)
        if self.format_name == "HEIF" and pixels.dtype.itemsize > 1 and self.white:
            return pixels >> (16 - self.white.bit_length())  # the decoder shifts 10 and 12 bits up to 16
        return pixels


@dataclass(frozen=True, kw_only=True)
class Pnm(Source):
    """One picture of a PGM or PPM file."""

    offset: int
    length: int | None  # in bytes; None for the last picture, which runs to the file's end
    as_text: bool
    dtype: np.dtype[Any]

    def read(self, start: int, stop: int, target: Shape, *, as_stored: bool = False) -> Numbers:
        size = math.prod(self.shape) * self.channels
        with open(self.path, "rb") as file:
            file.seek(self.offset)
            data = file.read(self.length)
        if self.as_text:
            words = re.sub(rb"#[^\r\n]*", b"", data).split()
            values = np.array([int(word) for word in words], self.dtype)
        elif data[size * self.dtype.itemsize :].strip(b" \r\n\0"):
            raise UnreadableError("it is longer than its header says, as when a transfer changes its line ends")
        else:
            values = np.frombuffer(data, self.dtype, count=min(size, len(data) // self.dtype.itemsize))
        if len(values) != size:
            raise UnreadableError(f"it holds {len(values)} values, and its header says {size}")
        return values.reshape(1, *self.shape, self.channels)


def probe(path: str, file: BinaryIO, format_name: str, hints: Hints) -> list[Source]:
    with _open(file, format_name, path) as image:
        return [_describe(path, image, format_name)]


def probe_png(path: str, file: BinaryIO, format_name: str, hints: Hints) -> list[Source]:
    """Describe a PNG file. Pillow refuses a file for one bad chunk of metadata, so it is shown only the header chunks.

    EXIF may follow the pixels, so every chunk is visited.
    """
    head = file.read(PNG_SIGNATURE_BYTES)
    exif = b""
    before_pixels = True
    for header, chunk_type, length in _png_chunks(file):
        if before_pixels and chunk_type == b"IDAT":
            head += header
            before_pixels = False
        elif before_pixels and chunk_type in PNG_HEADER_CHUNKS:
            head += header + file.read(min(length + 4, MAX_CHUNK_BYTES))
        elif chunk_type in (b"eXIf", b"tEXt", b"zTXt"):
            content = file.read(min(length, MAX_CHUNK_BYTES))
            if content.startswith(f"{OWN_ATTRIBUTE}\0".encode()):
                raise OwnFileError("it is a heat map that rfpca wrote", "Give the picture that it was made from.")
            exif = exif or _exif_in_chunk(chunk_type, content)
    image = _open(io.BytesIO(head), format_name, path)
    if exif:
        image.info["exif"] = exif
    return [_describe(path, image, format_name)]


def _png_chunks(file: BinaryIO) -> Iterator[tuple[bytes, bytes, int]]:
    """The header, type and length of each chunk, with the file at that chunk's content."""
    file.seek(PNG_SIGNATURE_BYTES)
    while len(header := file.read(8)) == 8 and header[4:] != b"IEND":
        length = int.from_bytes(header[:4])
        end = file.tell() + length + 4  # a checksum follows the content
        yield header, header[4:], length
        file.seek(end)


def _png_pixel_data(data: bytes) -> Iterator[bytes]:
    file = io.BytesIO(data)
    for _, chunk_type, length in _png_chunks(file):
        if chunk_type == b"IDAT" or chunk_type in PNG_HEADER_CHUNKS:
            yield file.read(length)


def _jpeg_pixel_data(data: bytes) -> Iterator[bytes]:
    at = 2  # after the signature
    while segment := JPEG_SEGMENT.match(data, at):
        at = segment.start(2) + int.from_bytes(segment[2])
        if ord(segment[1]) not in JPEG_METADATA:
            yield data[segment.start(1) : at]
    yield data[at:]


def probe_pnm(path: str, file: BinaryIO, format_name: str, hints: Hints) -> list[Source]:
    """Describe a PGM or PPM file. A binary one may hold several pictures, each under its own header."""
    sources: list[Pnm] = []
    start = 0
    while header := PNM_HEADER.match(file.read(MAX_PNM_HEADER_BYTES)):
        variant, cols, rows, maximum = map(int, header.groups())
        if not (rows and cols and 0 < maximum <= 65535):
            break
        channels = 3 if variant in (3, 6) else 1
        dtype = np.dtype("u1" if maximum <= 255 else ">u2")
        length = rows * cols * channels * dtype.itemsize
        full_scale = (1 << max(maximum.bit_length(), 8)) - 1
        source = Pnm(
            name=path,
            first=len(sources),
            count=1,
            shape=(rows, cols),
            channels=channels,
            picture=True,
            white=maximum if maximum == full_scale else None,  # some writers give the largest value present instead
            offset=start + header.end(),
            length=length,
            as_text=variant in (2, 3),
            dtype=dtype,
        )
        sources.append(source)
        start = file.seek(0, os.SEEK_END) if source.as_text else file.seek(source.offset + length)
    if not sources:
        raise UnreadableError("its PGM or PPM header is cut or damaged")
    return [*sources[:-1], replace(sources[-1], length=None)]


def _open(file: BinaryIO, format_name: str, path: str) -> ImageFile.ImageFile:
    """Open a picture as Image.open does, but with no guess at the format and no process-wide limit on pixels."""
    if format_name == "HEIF":
        try:
            from pillow_heif import HeifImageFile
        except ImportError:
            raise RfpcaError(f"{path} is a HEIC image, which needs a plug-in", install_hint("formats")) from None
        return HeifImageFile(file, "")  # type: ignore[no-untyped-call]
    import_module(f"PIL.{PLUGINS[format_name]}ImagePlugin")
    factory, _ = Image.OPEN[format_name]
    try:
        return factory(file, "")
    except (SyntaxError, UnidentifiedImageError, IndexError, EOFError):
        raise UnreadableError(f"its {format_name} header is cut or damaged") from None


def _describe(path: str, image: ImageFile.ImageFile, format_name: str) -> Picture:
    frames = getattr(image, "n_frames", 1)
    orientation = _orientation(image)
    has_unread_pictures = format_name == "HEIF" and frames > 1
    return Picture(
        name=path,
        format_name=format_name,
        orientation=orientation,
        shape=upright_shape((image.height, image.width), orientation),
        channels=1 if image.mode in GREY_MODES else 3,
        count=frames if format_name in ANIMATED else 1,
        picture=True,
        alpha="A" in image.mode.removeprefix("LAB") or (image.mode == "P" and "transparency" in image.info),
        white=_white_level(image, format_name),
        itemsize=1 if format_name == "JPEG" else Picture.itemsize,  # a large one is never decoded at its full size
        notes=(f"{path} holds {frames} pictures, and only its main one was read",) if has_unread_pictures else (),
    )


def _white_level(image: ImageFile.ImageFile, format_name: str) -> int | None:
    if format_name == "HEIF":
        return (1 << image.info.get("bit_depth", 8)) - 1
    if format_name == "PNG" and ";16" in str(image.tile[0].args):
        return 65535
    return None if image.mode == "F" else 255


def _orientation(image: Image.Image) -> int:
    """The EXIF orientation. EXIF that cannot be parsed turns nothing."""
    if "exif" in image.info:
        with suppress(Exception):
            # The base class's method, because PNG's own would decode the picture to look for more.
            orientation = Image.Image.getexif(image).get(ExifTags.Base.Orientation, 1)
            return orientation if isinstance(orientation, int) else 1
    return 1


def _exif_in_chunk(chunk_type: bytes, content: bytes) -> bytes:
    if chunk_type == b"eXIf":
        return content
    if content.startswith(PNG_EXIF_AS_TEXT):
        text = content.removeprefix(PNG_EXIF_AS_TEXT)
        with suppress(ValueError, zlib.error):
            if chunk_type == b"zTXt":
                text = zlib.decompressobj().decompress(text[1:], MAX_CHUNK_BYTES)
            _name, _length, *digits = text.split()
            return bytes.fromhex(b"".join(digits).decode())
    return b""


def _pixels(image: Image.Image) -> Numbers:
    """The pixels as (rows, cols, channels): grey or RGB, perhaps followed by alpha."""
    if image.mode == "1":
        image = image.convert("L")
    elif image.mode in ("P", "PA"):
        image = image.convert("RGBA")
    elif image.mode not in GREY_MODES and not image.mode.startswith("RGB"):
        image = image.convert("RGB")
    return np.atleast_3d(np.asarray(image))


def _without_alpha(pixels: Numbers) -> Numbers:
    return pixels[..., :1] if pixels.shape[2] < 3 else pixels[..., :3]


def _reduced_jpeg(image: Image.Image, target: Shape) -> Numbers:
    """Decode a JPEG. A large one is decoded at a half, a quarter or an eighth of its size, several times faster."""
    full_size = image.size
    draft = image.draft(None, (target[1] * DRAFT_MARGIN, target[0] * DRAFT_MARGIN))
    pixels = _pixels(image)
    if draft is None or image.size == full_size:
        return pixels
    _, (_, _, width, height) = draft
    return resize(pixels.transpose(2, 0, 1), target, extent=(height, width)).transpose(1, 2, 0)
