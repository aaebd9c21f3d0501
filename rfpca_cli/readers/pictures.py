"""The image formats that Pillow decodes: PNG, JPEG, BMP, GIF, WebP, PBM and HEIC."""

import io
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import BinaryIO

import numpy as np
from PIL import ExifTags, Image, ImageFile, UnidentifiedImageError

from rfpca_cli.arrays import Numbers
from rfpca_cli.errors import RfpcaError, UnreadableError, install_hint
from rfpca_cli.options import Shape
from rfpca_cli.readers.resampling import resize
from rfpca_cli.readers.source import OWN_ATTRIBUTE, Hints, OwnFileError, Source, check_pixels
from rfpca_cli.readers.values import upright, upright_shape

# MERGED sources.readers.images.png
# A PNG file's chunks. Pillow refuses a whole file for one bad chunk of metadata, so it is shown none of those.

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


def _outline(file: BinaryIO) -> Outline:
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
            found.is_own |= content.startswith(f"{OWN_ATTRIBUTE}\0".encode())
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


# MERGED sources.readers.images.pillow

GREY_MODES = frozenset({"1", "L", "LA", "I", "I;16", "I;16B", "I;16L", "F"})
ANIMATED = frozenset({"GIF", "PNG", "WEBP"})  # a JPEG's or HEIC's further frames are previews and depth maps
DRAFT_MARGIN = 2
JPEG_METADATA, START_OF_SCAN = frozenset({*range(0xE0, 0xF0), 0xFE}), b"\xda"


@dataclass(frozen=True, kw_only=True)
class Picture(Source):
    kind: str
    orientation: int = 1

    def read(self, start: int, stop: int, target: Shape) -> Numbers:
        with open(self.path, "rb", buffering=0) as file:
            data = file.readall()
        if self.kind == "PNG":
            data = pixel_chunks(data)
            if (plain := plain_pixels(data)) is not None:
                return upright(plain, self.orientation)[None]
        with open_image(io.BytesIO(data), self.kind, self.name) as image:
            image.decodermaxblock = len(data)  # a decoder is faster if it never has to wait for more
            frames = [upright(self._frame(image, at, data, target), self.orientation) for at in range(start, stop)]
        return frames[0][None] if len(frames) == 1 else np.stack(np.broadcast_arrays(*frames))

    def _frame(self, image: ImageFile.ImageFile, frame: int, data: bytes, target: Shape) -> Numbers:
        if self.kind in ANIMATED:
            image.seek(frame)
        check_pixels((image.height, image.width))
        if self.kind == "JPEG":
            return _jpeg(image, upright_shape(target, self.orientation))
        deep_colour = self.kind == "PNG" and self.white == 65535 and image.mode not in GREY_MODES
        alpha = self.as_stored and self.alpha
        stored = _deep_png(data, frame, image, alpha) if deep_colour else pixels(image, alpha=alpha)
        if self.kind == "HEIF" and stored.dtype.itemsize > 1 and self.white:
            stored = stored >> 16 - self.white.bit_length()  # the decoder shifts 10 and 12 bits up to 16
        return stored


def look(path: str, file: BinaryIO, kind: str, hints: Hints) -> list[Source]:
    outline = _outline(file) if kind == "PNG" else None
    if outline is not None and outline.is_own:
        raise OwnFileError("it is a heat map that rfpca wrote", "Give the picture that it was made from.")
    if outline is not None and not outline.exif and (plain := plain_shape(outline.head)):  # Pillow is slow to open
        return [Picture(name=path, kind=kind, shape=plain[:2], channels=plain[2], count=1, picture=True, white=255)]
    with open_image(file if outline is None else io.BytesIO(outline.head), kind, path) as image:
        if outline is not None and outline.exif:
            image.info["exif"] = outline.exif
        white, orientation, frames = (
            None if image.mode == "F" else 255,
            _orientation(image),
            getattr(image, "n_frames", 1),
        )
        if kind == "PNG" and ";16" in str(image.tile[0].args):
            white = 65535
        elif kind == "HEIF":
            white = (1 << image.info.get("bit_depth", 8)) - 1
        return [
            Picture(
                name=path,
                kind=kind,
                orientation=orientation,
                shape=upright_shape((image.height, image.width), orientation),
                channels=1 if image.mode in GREY_MODES else 3,
                count=frames if kind in ANIMATED else 1,
                picture=True,
                alpha="A" in image.mode.removeprefix("LAB") or (image.mode == "P" and "transparency" in image.info),
                white=white,
                itemsize=1 if kind == "JPEG" else Picture.itemsize,  # a large one is never decoded at its full size
                notes=(f"{path} holds {frames} pictures, and only its main one was read",)
                * (kind == "HEIF" and frames > 1),
            )
        ]


def open_image(file: BinaryIO, kind: str, name: str) -> ImageFile.ImageFile:
    """Image.open, less its guess at the format and its process-wide pixel limit, since we have our own of both."""
    if kind == "HEIF":
        try:
            from pillow_heif import HeifImageFile
        except ImportError:
            raise RfpcaError(f"{name} is a HEIC image, which needs a plug-in", install_hint("formats")) from None
        return HeifImageFile(file, "")  # type: ignore[no-untyped-call]
    if kind not in Image.OPEN:
        Image.preinit()
    if kind not in Image.OPEN:
        Image.init()
    try:
        if kind == "JPEG":
            with suppress(Exception):  # Pillow's parsers of metadata raise several kinds
                return Image.OPEN[kind][0](file, "")
            file = _without_metadata(file)
        return Image.OPEN[kind][0](file, "")
    except (SyntaxError, UnidentifiedImageError, IndexError, EOFError):
        raise UnreadableError(f"its {kind} header is cut or damaged") from None


def _without_metadata(jpeg: BinaryIO) -> BinaryIO:
    """It keeps Adobe's segment, which says how the colours are coded, and EXIF's, for the orientation."""
    jpeg.seek(0)
    data, at, kept = jpeg.read(), 2, []
    while data[at : at + 1] == b"\xff" and (marker := data[at + 1 : at + 2]) not in (b"", START_OF_SCAN):
        end = at + 2 + int.from_bytes(data[at + 2 : at + 4])
        if marker[0] not in JPEG_METADATA or data.startswith((b"Adobe", b"Exif\0\0"), at + 4):
            kept.append(data[at:end])
        at = end
    return io.BytesIO(b"".join([data[:2], *kept, data[at:]]))


def pixels(image: Image.Image, *, alpha: bool = False) -> Numbers:
    """(rows, cols, 1 or 3), and one more channel with `alpha`. Palettes and CMYK become RGB."""
    if image.mode == "1":
        image = image.convert("L")
    elif image.mode in ("P", "PA") or (alpha and image.mode == "RGB"):
        image = image.convert("RGBA")
    elif image.mode not in GREY_MODES and not image.mode.startswith("RGB"):
        image = image.convert("RGB")
    values = np.atleast_3d(np.asarray(image))
    return values if alpha else values[..., : 1 if values.shape[2] < 3 else 3]


def _orientation(image: Image.Image) -> int:
    """EXIF that cannot be parsed turns nothing."""
    if "exif" in image.info:
        with suppress(Exception):
            # The base class's method, because PNG's own would decode the picture to look for more.
            orientation = Image.Image.getexif(image).get(ExifTags.Base.Orientation, 1)
            return orientation if isinstance(orientation, int) else 1
    return 1


def _jpeg(image: Image.Image, target: Shape) -> Numbers:
    """A large JPEG is decoded at a half, a quarter or an eighth of its size, which is several times faster."""
    full_size = image.size
    draft = image.draft(None, (target[1] * DRAFT_MARGIN, target[0] * DRAFT_MARGIN))
    values = pixels(image)
    if draft is not None and image.size != full_size:
        _, (_, _, width, height) = draft
        values = resize(values.transpose(2, 0, 1), target, (height, width)).transpose(1, 2, 0)
    return values


def _deep_png(data: bytes, frame: int, image: ImageFile.ImageFile, alpha: bool) -> Numbers:
    """Pillow keeps only the high byte of 16-bit colour. Told the opposite byte order, it keeps the low one."""
    layout = str(image.tile[0].args)
    with open_image(io.BytesIO(data), "PNG", "") as again:
        again.seek(frame)
        grey = layout.startswith("LA")
        again.tile = [tile._replace(args="RGBA" if grey else layout.replace("16B", "16L")) for tile in again.tile]
        both = pixels(again, alpha=True) if grey or alpha else pixels(again)
    if grey:  # its four bytes are the high and the low one of the grey, and those of the alpha
        high, low = both[..., : 4 if alpha else 2 : 2], both[..., 1 : 4 if alpha else 2 : 2]
    else:
        high, low = pixels(image, alpha=alpha), both
    values: Numbers = high.astype(np.uint16) << 8 | low
    return values
