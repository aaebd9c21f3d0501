"""Knowing a file's format, and handing it to that format's reader, which is imported only then."""

import os
import re
from functools import cache
from importlib import import_module
from typing import BinaryIO, Literal, NamedTuple, Protocol

from rfpca_cli.errors import RfpcaError, UnreadableError, describe
from rfpca_cli.readers.source import Hints, NotItemsError, Source
from rfpca_cli.readers.text import compression_of, may_be_text

# MERGED sources.readers.foreign
# Formats that rfpca does not read, and that turn up among those that it does. Knowing them gives the true cause.

FROM_RAW = "Develop it to TIFF first."
FOREIGN = (
    (rb"\x0e\x03\x13\x01", "an HDF4 file, an older format than HDF5", "Convert it with h4toh5."),
    (rb"CDF[\x01\x02\x05]", "a netCDF-3 file, which is not HDF5", "Convert it with: nccopy -k nc4 OLD NEW"),
    (rb"# Created by Octave|Octave-1-", "in Octave's own format", "Save it again with: save -v7"),
    (rb"II\*\0....CR\x02|....ftypcrx |FUJIFILMCCD|IIR[OS]|IIU\0", "a raw photo in its camera maker's format", FROM_RAW),
    (rb"....ftypavi[fs]", "an AVIF image", "Convert it to PNG."),
    (rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51", "a JPEG 2000 image", "Convert it to PNG or TIFF."),
    (rb"\0\0\0\x0cJXL |\xff\x0a", "a JPEG XL image", "Convert it to PNG."),
    (rb"\x76\x2f\x31\x01", "an OpenEXR image", "Convert it to TIFF."),
    (rb"SIMPLE  =", "a FITS file", "Convert it to NPY or TIFF."),
    (rb".{128}DICM", "a DICOM file", "Convert it to TIFF."),
    (rb"\x80[\x02-\x05]", "a Python pickle, which can run code and is never loaded", "Save it with numpy.save."),
    (rb"\x1f\x8b", "compressed with gzip", "Unpack it first."),
    (rb"....ftypM4A |\xff[\xf1\xf9]|#!AMR|wvpk", "sound in another format", "Convert it: ffmpeg -i OLD NEW.flac"),
    (rb"\xd0\xcf\x11\xe0", "an Excel or other Office file", "Save it as CSV."),
    (rb"PAR1", "a Parquet file", "Save it as CSV."),
    (rb"TDSm", "a TDMS file", "Export it as CSV or HDF5."),
    (rb"version https://git-lfs", "a Git LFS pointer, not the data", "Run: git lfs pull"),
    (rb"\s*<(?i:!doctype html|html)", "a web page, as a failed download leaves", "Download it again."),
)


def foreign_format(head: bytes) -> tuple[str, str] | None:
    """The cause and the way out, if these first bytes are of such a format."""
    return next(((f"it is {what}", way) for mark, what, way in FOREIGN if re.match(mark, head, re.DOTALL)), None)


# MERGED sources.readers.formats

# Stills are pictures and arrays. Texts are files in a folder that may be tables, but are not named as such.
Family = Literal["stills", "video", "sound", "tables", "texts"]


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
    Format("PNG", "pictures", "png", rb"\x89PNG"),
    Format("JPEG", "pictures", "jpg jpeg jpe jfif", JPEG_SIGNATURE),
    Format("TIFF", "tiff", "tif tiff btf", rb"II[*+]\0(?!....CR\x02)|MM\0[*+]"),
    Format("BMP", "pictures", "bmp", rb"BM.{12}[\x0c\x28\x34\x38\x40\x6c\x7c]\0\0\0"),
    Format("GIF", "pictures", "gif", rb"GIF8[79]a"),
    Format("WEBP", "pictures", "webp", rb"RIFF....WEBP"),
    Format("PNM", "pnm", "pgm ppm pnm", rb"P[2356]\s+[#\d]"),
    Format("PPM", "pictures", "pbm", rb"P[14f]\s+[#\d]"),
    Format("HEIF", "pictures", "heic heif", rb"....ftyp(?:hei[cxms]|hev[cx]|mif1|msf1)"),
    Format("NPY", "npy", "npy", rb"\x93NUMPY"),
    Format("NPZ", "npz", "npz", rb"PK\x03\x04"),
    Format("MAT73", "hdf5.reader", "mat", rb"MATLAB 7\.3"),
    Format("MAT", "matlab", "mat", rb"MATLAB 5\.0"),
    Format("MAT4", "matlab", "mat", MAT4_HEADER),
    Format("HDF5", "hdf5.reader", "h5 hdf hdf5 nxs nx nx5", re.escape(HDF5_SIGNATURE)),
    *(
        Format(demuxer, "video", suffixes, signature, "video")
        for demuxer, suffixes, signature in (
            ("mov", "mp4 m4v mov", rb"\0...(?:ftyp(?!avi[fs]|crx |M4A )|moov|mdat|wide|free|skip)"),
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
    Format("WAV", "sound", "wav wave", rb"(?:RIF[FX]|RF64|BW64)....WAVE", "sound"),
    Format(
        "SOUND",
        "sound",
        "flac ogg oga opus mp3 aif aiff aifc w64 caf au",
        rb"fLaC|OggS\0|ID3[\2-\4]\0|\xff[\xe2\xe3\xf2\xf3\xfa\xfb]|FORM....AIF[FC]|riff\x2e\x91|caff\0|\.snd\0",
        "sound",
    ),
    Format("CSV", "tables.reader", "csv tsv", None, "tables"),
)
TEXT = Format("TEXT", "tables.reader", "", None, "texts")
BY_KIND = {form.kind: form for form in FORMATS}
BY_SUFFIX = {f".{suffix}": form for form in FORMATS for suffix in form.suffixes.split()}
SIGNATURE = re.compile(
    b"|".join(b"(?P<%s>%s)" % (form.kind.encode(), form.signature) for form in FORMATS if form.signature), re.DOTALL
)
PACKED_SUFFIXES = (".gz", ".bz2", ".xz")
NAMED_TABLE_SUFFIXES = (".txt", ".tab", ".dat", ".log")  # in a folder, these are more often notes
DOCUMENT_NAME = re.compile(r"(\.(md|rst|jsonl?|ndjson|html?|ya?ml|toml)|readme|licen[cs]e)$", re.IGNORECASE)
SUPPORTED = (
    "PNG, JPEG, TIFF, BMP, PGM/PPM, WebP, GIF, HEIC, NPY, NPZ, HDF5, MATLAB, CSV, TSV, WAV, FLAC, Ogg, MP3, "
    "AIFF and video"
)


class Looked(NamedTuple):
    form: Format | None
    outcome: list[Source] | RfpcaError | None  # None if it is of another family than the one that was asked for

    def sources(self) -> list[Source]:
        if isinstance(self.outcome, RfpcaError):
            raise self.outcome
        return self.outcome or []


def family_of(form: Format | None) -> Family:
    return form.family if form else "stills"


def is_note(path: str) -> bool:
    """Whether it is named like a file that often lies beside the data."""
    return _suffix(path) in (".txt", ".log", ".csv", ".tsv") or DOCUMENT_NAME.search(os.path.basename(path)) is not None


def format_by_suffix(path: str, *, named: bool) -> Format | None:
    suffix = _suffix(path)
    return BY_SUFFIX.get(".csv" if named and suffix in NAMED_TABLE_SUFFIXES else suffix)


def _suffix(path: str) -> str:
    """For a compressed file of text, the suffix before its compression's."""
    stem, suffix = os.path.splitext(path.lower())
    inner = os.path.splitext(stem)[1] if suffix in PACKED_SUFFIXES else ""
    return inner if inner in (".csv", ".tsv", *NAMED_TABLE_SUFFIXES) else suffix


def format_of(path: str) -> Format | None:
    """By its content, or else by its suffix."""
    return look(path, None, None).form


def look(path: str, hints: Hints | None, family: Family | None, *, named: bool = True) -> Looked:
    """Find a file's format, and if that is of this `family`, describe its items from its header."""
    form = format_by_suffix(path, named=named)
    try:
        with open(path, "rb") as file:
            head = file.read(512)
            found = _by_content(file, head, form)
            form = found or form or _text_format(path, head, named)
            if hints is None or family_of(form) != family:
                return Looked(form, None)
            if form is None or (form.signature is not None and found is None):
                return Looked(form, _unknown(head, form))
            file.seek(0)
            return Looked(form, _reader(form.reader).look(path, file, form.kind, hints))
    except MemoryError:
        raise
    except RfpcaError as error:
        return Looked(form, error.with_traceback(None))
    except Exception as error:  # decoders report a damaged file with every kind of exception
        unsure = _suffix(path) not in BY_SUFFIX and (is_note(path) or not os.path.exists(path))
        return Looked(form, (NotItemsError if unsure else UnreadableError)(describe(error)))


@cache
def _reader(name: str) -> Reader:
    reader: Reader = import_module(f"rfpca_cli.readers.{name}")
    return reader


def _text_format(path: str, head: bytes, named: bool) -> Format | None:
    """Instruments give their tables all kinds of suffix."""
    if DOCUMENT_NAME.search(os.path.basename(path)) or not may_be_text(head):
        return None
    if foreign_format(head) and (
        not compression_of(head) or os.path.splitext(os.path.splitext(path)[0])[1] in BY_SUFFIX
    ):
        return None
    return TEXT._replace(family="tables") if named else TEXT


def _unknown(head: bytes, by_suffix: Format | None) -> UnreadableError:
    if by_suffix is None:
        cause, remedy = foreign_format(head) or ("it is in no format that rfpca knows", "")
        return NotItemsError(cause, f"{remedy} rfpca reads {SUPPORTED}.".lstrip())
    if foreign := foreign_format(head):
        return UnreadableError(*foreign)
    return UnreadableError("its content is not what its suffix says" if head else "the file is empty")


def _by_content(file: BinaryIO, head: bytes, expected: Format | None) -> Format | None:
    if expected is not None and expected.signature and re.match(expected.signature, head, re.DOTALL):
        return expected
    match = SIGNATURE.match(head)
    found = BY_KIND[match.lastgroup or ""] if match else None
    if expected is not BY_KIND["CSV"] and (
        found is None or (found.reader != BY_KIND["HDF5"].reader and expected is BY_KIND["HDF5"])
    ):
        # HDF5 may follow a block of the user's own, of any content and of any power of two from 512 bytes.
        for power in range(9, os.fstat(file.fileno()).st_size.bit_length()):
            file.seek(1 << power)
            if file.read(len(HDF5_SIGNATURE)) == HDF5_SIGNATURE:
                return BY_KIND["HDF5"]
    return found
