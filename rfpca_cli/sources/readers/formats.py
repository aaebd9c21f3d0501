"""Knowing a file's format, and handing it to that format's reader, which is imported only then."""

import os
import re
from importlib import import_module
from typing import BinaryIO, Literal, NamedTuple, Protocol

from rfpca_cli.errors import RfpcaError, UnreadableError, describe
from rfpca_cli.sources.readers.foreign import foreign_format
from rfpca_cli.sources.readers.hints import Hints
from rfpca_cli.sources.source import NotItemsError, Source

Family = Literal["stills", "video", "tables"]  # stills are pictures and arrays


class Reader(Protocol):
    """A module of this package."""

    def look(self, path: str, file: BinaryIO, kind: str, hints: Hints) -> list[Source]:
        """Describe the items in the open file, which is at its start, and read no more of it than that takes.

        Raise NotItemsError if it is sound but holds no items, and RfpcaError if the whole run must stop. Any other
        exception gives the file an `unreadable` row.
        """


class Format(NamedTuple):
    kind: str
    reader: str
    suffixes: str  # a file that is named so, and has no known signature, is taken as damaged
    signature: bytes | None  # a pattern for its first 512 bytes; None for text, which is known by its suffix
    family: Family = "stills"


JPEG_SIGNATURE = rb"\xff\xd8\xff"
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# MATLAB 4 has no signature. It begins with the type, rows, columns, complex flag and name length of its first variable.
MAT4_HEADER = rb"(?:[\0-\x34]\0\0\0.{8}[\0\1]\0\0\0[\2-\x40]\0\0\0|\0\0[\3\4].{9}\0\0\0[\0\1]\0\0\0[\2-\x40])[A-Za-z]"
FORMATS = (
    Format("PNG", "images.pillow", "png", rb"\x89PNG"),
    Format("JPEG", "images.pillow", "jpg jpeg jpe jfif", JPEG_SIGNATURE),
    Format("TIFF", "images.tiff", "tif tiff btf", rb"II[*+]\0(?!....CR\x02)|MM\0[*+]"),
    Format("BMP", "images.pillow", "bmp", rb"BM.{12}[\x0c\x28\x34\x38\x40\x6c\x7c]\0\0\0"),
    Format("GIF", "images.pillow", "gif", rb"GIF8[79]a"),
    Format("WEBP", "images.pillow", "webp", rb"RIFF....WEBP"),
    Format("PNM", "images.pnm", "pgm ppm pnm", rb"P[2356]\s+[#\d]"),
    Format("PPM", "images.pillow", "pbm", rb"P[14f]\s+[#\d]"),
    Format("HEIF", "images.pillow", "heic heif", rb"....ftyp(?:hei[cxms]|hev[cx]|mif1|msf1)"),
    Format("NPY", "arrays.npy", "npy", rb"\x93NUMPY"),
    Format("NPZ", "arrays.npz", "npz", rb"PK\x03\x04"),
    Format("MAT73", "arrays.hdf5.reader", "mat", rb"MATLAB 7\.3"),
    Format("MAT", "arrays.matlab", "mat", rb"MATLAB 5\.0"),
    Format("MAT4", "arrays.matlab", "mat", MAT4_HEADER),
    Format("HDF5", "arrays.hdf5.reader", "h5 hdf hdf5 nxs nx nx5", re.escape(HDF5_SIGNATURE)),
    *(
        Format(demuxer, "video.reader", suffixes, signature, "video")
        for demuxer, suffixes, signature in (
            ("mov", "mp4 m4v mov", rb"\0...(?:ftyp(?!avi[fs]|crx )|moov|mdat|wide|free|skip)"),
            ("avi", "avi", rb"RIFF....AVI "),
            ("matroska", "mkv webm", rb"\x1a\x45\xdf\xa3"),
            ("mpegts", "mts m2ts", rb"(?:G.{187}){2}G|(?:....G.{187}){2}....G"),
            ("mpeg", "mpg mpeg", rb"\0\0\x01\xba"),
            ("asf", "wmv", rb"\x30\x26\xb2\x75\x8e\x66\xcf\x11"),
            ("flv", "flv", rb"FLV\x01"),
            ("hevc", "h265 hevc", rb"\0\0\0?\x01[\x40\x46]\x01"),
            ("h264", "h264", rb"\0\0\0?\x01[\x06\x09\x27\x47\x67]"),
            ("mjpeg", "mjpeg mjpg", JPEG_SIGNATURE),  # only its suffix tells it from one picture
        )
    ),
    Format("CSV", "tables.reader", "csv tsv", None, "tables"),
)
BY_KIND = {form.kind: form for form in FORMATS}
BY_SUFFIX = {f".{suffix}": form for form in FORMATS for suffix in form.suffixes.split()}
SIGNATURE = re.compile(
    b"|".join(b"(?P<%s>%s)" % (form.kind.encode(), form.signature) for form in FORMATS if form.signature), re.DOTALL
)
NAMED_TABLE_SUFFIXES = (".txt", ".tab", ".dat", ".log")  # in a folder, these are more often notes
NOTE_NAME = re.compile(r"(\.(txt|md|rst|log|csv|tsv|jsonl?|ndjson|html?|ya?ml|toml)|readme|licen[cs]e)$", re.IGNORECASE)
SUPPORTED = "PNG, JPEG, TIFF, BMP, PGM/PPM, WebP, GIF, HEIC, NPY, NPZ, HDF5, MATLAB, CSV, TSV, MP4, MOV, AVI and MKV"


def is_note(path: str) -> bool:
    return NOTE_NAME.search(os.path.basename(path)) is not None


def format_of(path: str, *, named: bool = True) -> Format | None:
    """By its content, or else by its suffix."""
    suffix = os.path.splitext(path)[1].lower()
    try:
        with open(path, "rb", buffering=0) as file:
            found = _by_content(file, BY_SUFFIX.get(suffix))
    except OSError:  # `look` reports it
        found = None
    return found or BY_SUFFIX.get(".csv" if named and suffix in NAMED_TABLE_SUFFIXES else suffix)


def look(path: str, form: Format | None, hints: Hints) -> list[Source]:
    """Describe the items in a file from its header. `form` is what `format_of` gave."""
    try:
        with open(path, "rb") as file:
            if form is None or (form.signature is not None and _by_content(file, form) is None):
                raise _unknown(file, form)
            file.seek(0)
            reader: Reader = import_module(f"rfpca_cli.sources.readers.{form.reader}")
            return reader.look(path, file, form.kind, hints)
    except (RfpcaError, MemoryError):
        raise
    except Exception as error:  # decoders report a damaged file with every kind of exception
        if os.path.splitext(path)[1].lower() not in BY_SUFFIX and (is_note(path) or not os.path.exists(path)):
            raise NotItemsError(describe(error)) from None
        raise UnreadableError(describe(error)) from None


def _unknown(file: BinaryIO, by_suffix: Format | None) -> UnreadableError:
    file.seek(0)
    head = file.read(256)
    if by_suffix is None:
        cause, remedy = foreign_format(head) or ("it is not an image, an array, a table or a video", "")
        return NotItemsError(cause, f"{remedy} rfpca reads {SUPPORTED}.".lstrip())
    if foreign := foreign_format(head):
        return UnreadableError(*foreign)
    return UnreadableError("its content is not what its suffix says" if head else "the file is empty")


def _by_content(file: BinaryIO, expected: Format | None) -> Format | None:
    head = file.read(512)
    if expected is not None and expected.signature and re.match(expected.signature, head, re.DOTALL):
        return expected
    match = SIGNATURE.match(head)
    found = BY_KIND[match.lastgroup or ""] if match else None
    if found is None or (found.reader != BY_KIND["HDF5"].reader and expected is BY_KIND["HDF5"]):
        # HDF5 may follow a block of the user's own, of any content and of any power of two from 512 bytes.
        for power in range(9, os.fstat(file.fileno()).st_size.bit_length()):
            file.seek(1 << power)
            if file.read(len(HDF5_SIGNATURE)) == HDF5_SIGNATURE:
                return BY_KIND["HDF5"]
    return found
