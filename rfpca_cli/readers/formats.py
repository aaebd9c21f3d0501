"""Finding a file's format, and handing the file to that format's reader, which is imported only then.

A reader is a function `probe(path, file, format_name, hints)`. It gets the open file at its start, reads no more of it
than it must, and returns the file's sources. It raises NotItemsError if the file is intact but holds no items, and
RfpcaError if the whole run must stop. Any other exception gives the file an `unreadable` row.
"""

import os
import re
from contextlib import suppress
from pkgutil import resolve_name
from typing import BinaryIO, Literal, NamedTuple

from rfpca_cli.errors import RfpcaError, UnreadableError, describe
from rfpca_cli.readers.source import Broken, Hints, NotItemsError, OtherFormatError, Source
from rfpca_cli.readers.text import may_be_text, unpacked_head

# "matrices" are pictures and arrays. "texts" are files in a folder that may be tables, but are not named as such.
Family = Literal["matrices", "video", "sound", "tables", "texts"]


class Format(NamedTuple):
    name: str  # Pillow's name for a picture, and FFmpeg's for a video
    reader: str  # module:function, in this package
    suffixes: str  # a file that is named so, and has no known signature, is taken as damaged
    signature: bytes | None  # a pattern for its first bytes; None for text, which is known by its suffix
    family: Family = "matrices"


HEAD_BYTES = 512
JPEG_SIGNATURE = rb"\xff\xd8\xff"
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# MATLAB 4 has no signature. It begins with the type, rows, columns, complex flag and name length of its first variable.
MAT4_HEADER = rb"(?:[\0-\x34]\0\0\0.{8}[\0\1]\0\0\0[\2-\x40]\0\0\0|\0\0[\3\4].{9}\0\0\0[\0\1]\0\0\0[\2-\x40])[A-Za-z]"
VIDEO_FORMATS = (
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
HDF5 = Format("HDF5", "hdf5.reader:probe", "h5 hdf hdf5 nxs nx nx5", re.escape(HDF5_SIGNATURE))
CSV = Format("CSV", "tables.reader:probe", "csv tsv", None, "tables")
TEXT = Format("TEXT", CSV.reader, "", None, "texts")
FORMATS = (
    Format("PNG", "pictures:probe_png", "png", rb"\x89PNG"),
    Format("JPEG", "pictures:probe", "jpg jpeg jpe jfif", JPEG_SIGNATURE),
    Format("TIFF", "tiff:probe", "tif tiff btf", rb"II[*+]\0(?!....CR\x02)|MM\0[*+]"),
    Format("BMP", "pictures:probe", "bmp", rb"BM.{12}[\x0c\x28\x34\x38\x40\x6c\x7c]\0\0\0"),
    Format("GIF", "pictures:probe", "gif", rb"GIF8[79]a"),
    Format("WEBP", "pictures:probe", "webp", rb"RIFF....WEBP"),
    Format("PNM", "pictures:probe_pnm", "pgm ppm pnm", rb"P[2356]\s+[#\d]"),
    Format("PPM", "pictures:probe", "pbm", rb"P[14f]\s+[#\d]"),
    Format("HEIF", "pictures:probe", "heic heif", rb"....ftyp(?:hei[cxms]|hev[cx]|mif1|msf1)"),
    Format("NPY", "npy:probe", "npy", rb"\x93NUMPY"),
    Format("NPZ", "npy:probe_npz", "npz", rb"PK\x03\x04"),
    Format("MAT73", HDF5.reader, "mat", rb"MATLAB 7\.3"),
    Format("MAT", "matlab:probe", "mat", rb"MATLAB 5\.0"),
    Format("MAT4", "matlab:probe", "mat", MAT4_HEADER),
    HDF5,
    *(Format(name, "video:probe", suffixes, signature, "video") for name, suffixes, signature in VIDEO_FORMATS),
    Format("WAV", "sound:probe_wav", "wav wave", rb"(?:RIF[FX]|RF64|BW64)....WAVE", "sound"),
    Format("FLAC", "sound:probe", "flac", rb"fLaC", "sound"),
    Format("MP3", "sound:probe", "mp3", rb"ID3[\2-\4]\0|\xff[\xe2\xe3\xf2\xf3\xfa\xfb]", "sound"),
    Format("OGG", "sound:probe", "ogg oga opus", rb"OggS\0", "sound"),
    Format(
        "SOUND", "sound:probe", "aif aiff aifc w64 caf au", rb"FORM....AIF[FC]|riff\x2e\x91|caff\0|\.snd\0", "sound"
    ),
    CSV,
)
BY_NAME = {form.name: form for form in FORMATS}
BY_SUFFIX = {f".{suffix}": form for form in FORMATS for suffix in form.suffixes.split()}
ANY_SIGNATURE = re.compile(
    b"|".join(b"(?P<%s>%s)" % (form.name.encode(), form.signature) for form in FORMATS if form.signature), re.DOTALL
)
PACKED_SUFFIXES = (".gz", ".bz2", ".xz")
ROTATION = re.compile(r"(?<=\.[ct]sv)[.-][\d_-]+(?=(\.\w+)?$)")  # as in log.csv.1 and log.csv-20270101.gz
NAMED_TABLE_SUFFIXES = (".txt", ".tab", ".dat", ".log")  # in a folder, these are more often notes
DOCUMENT_NAME = re.compile(r"(\.(md|rst|jsonl?|ndjson|html?|ya?ml|toml)|readme|licen[cs]e)$", re.IGNORECASE)
SUPPORTED = (
    "PNG, JPEG, TIFF, BMP, PGM/PPM, WebP, GIF, HEIC, NPY, NPZ, HDF5, MATLAB, CSV, TSV, WAV, FLAC, Ogg, MP3, "
    "AIFF and video"
)
UNKNOWN = "it is in no format that rfpca knows", f"Convert it. rfpca reads {SUPPORTED}."

# Formats that rfpca does not read, and that turn up among those that it does. Knowing them gives the true cause.
FROM_DETECTOR = "Convert it to TIFF or HDF5, as with fabio-convert."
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
    (rb"SIMPLE  =", "a FITS file", "Convert it to NPY or TIFF, as with astropy."),
    (rb".{128}DICM|[\2\x08]\0[\0-\x16]\0(?:UL|CS|UI|OB)", "a DICOM file", "Convert it to TIFF, as with pydicom."),
    (rb".{344}n[+i]1\0|....n[+i]2\0", "a NIfTI file", "Convert it to NPY, as with nibabel."),
    (rb".{208}MAP[ \0][\x44\x11]", "an MRC file", "Convert it to NPY, as with mrcfile."),
    (rb"NRRD000|ObjectType = Image", "an NRRD or MetaImage file", "Convert it to NPY, as with SimpleITK."),
    (rb"\s*\{\s*HEADER_BYTES ?=", "an SMV or d*TREK frame", FROM_DETECTOR),
    (rb"\s*\{\s*\n\w+ *= [^\n]*;", "an EDF frame", FROM_DETECTOR),
    (rb"###CBF", "a CBF frame", FROM_DETECTOR),
    (rb"(?:0 {7}|\xffBIOSEMI).{160}\d\d\.\d\d\.", "an EDF or BDF recording", "Export it as CSV, as with pyEDFlib."),
    (rb"ZISRAW|\xda\xce\xbe\x0a|p\0\0\0....\*", "a microscope's CZI, ND2 or LIF file", "Export it as OME-TIFF."),
    (rb"\x80[\x02-\x05]", "a Python pickle, which can run code and is never loaded", "Save it with numpy.save."),
    (rb"....ftypM4A |\xff[\xf1\xf9]|#!AMR|wvpk", "sound in another format", "Convert it: ffmpeg -i OLD NEW.flac"),
    (rb"\xd0\xcf\x11\xe0", "an Excel or other Office file", "Save it as CSV."),
    (rb"PAR1\x15", "a Parquet file", "Save it as CSV."),
    (rb"TDSm", "a TDMS file", "Export it as CSV or HDF5."),
    (rb"version https://git-lfs", "a Git LFS pointer, not the data", "Run: git lfs pull"),
    (rb"\s*<(?i:!doctype html|html)", "a web page, as a failed download leaves", "Download it again."),
)


class Probed(NamedTuple):
    form: Format | None
    outcome: list[Source] | RfpcaError | None  # None if it is of another family than the one that was asked for

    def sources(self) -> list[Source]:
        if isinstance(self.outcome, RfpcaError):
            raise self.outcome
        return self.outcome or []


def probe_file(path: str, hints: Hints | None, family: Family | None, *, named: bool = True) -> Probed:
    """Find a file's format, and if that is of this `family`, describe its items from its header.

    A file that its reader fails on is called damaged only if it is not of some other format.
    """
    probed = _probe(path, hints, family, named=named)
    outcome = probed.outcome
    if isinstance(outcome, UnreadableError) or (isinstance(outcome, list) and isinstance(outcome[-1], Broken)):
        with suppress(OSError):
            return Probed(probed.form, _other_format(path) or outcome)
    return probed


def _probe(path: str, hints: Hints | None, family: Family | None, *, named: bool) -> Probed:
    form = format_by_suffix(path, named=named)
    try:
        with open(path, "rb") as file:
            head = file.read(HEAD_BYTES)
            by_content = _format_by_content(file, head, form)
            form = by_content or form or _text_format(path, named=named)
            if hints is None or family_of(form) != family:
                return Probed(form, None)
            if form is None:
                return Probed(form, NotItemsError(*UNKNOWN))
            if _suffix(path) in NAMED_TABLE_SUFFIXES and form is CSV and not hints.settings.encoding:
                unpacked, _ = unpacked_head(path)
                if b"\0" in unpacked and not may_be_text(unpacked):
                    raise UnreadableError(*UNKNOWN)
            if form.signature and by_content is None:
                raise UnreadableError("its content is not what its suffix says" if head else "the file is empty")
            file.seek(0)
            return Probed(form, resolve_name(f"rfpca_cli.readers.{form.reader}")(path, file, form.name, hints))
    except MemoryError:
        raise
    except RfpcaError as error:
        return Probed(form, error.with_traceback(None))
    except Exception as error:  # decoders report a damaged file with every type of exception
        probably_no_data = _suffix(path) not in BY_SUFFIX and (is_note(path) or not os.path.exists(path))
        error_type = NotItemsError if probably_no_data else UnreadableError
        return Probed(form, error_type(describe(error)))


def format_of(path: str) -> Format | None:
    """A file's format, by its content or else by its suffix."""
    return probe_file(path, hints=None, family=None).form


def format_by_suffix(path: str, *, named: bool) -> Format | None:
    suffix = _suffix(path)
    return CSV if named and suffix in NAMED_TABLE_SUFFIXES else BY_SUFFIX.get(suffix)


def family_of(form: Format | None) -> Family:
    return form.family if form else "matrices"


def is_note(path: str) -> bool:
    """Whether a file is named like one that often lies beside the data."""
    return _suffix(path) in (".txt", ".log", ".csv", ".tsv") or DOCUMENT_NAME.search(os.path.basename(path)) is not None


def _suffix(path: str) -> str:
    """The suffix in lower case. For compressed text, it is the one before the compression's."""
    stem, suffix = os.path.splitext(ROTATION.sub("", path.lower()))
    inner = os.path.splitext(stem)[1] if suffix in PACKED_SUFFIXES else ""
    return inner if inner in (".csv", ".tsv", *NAMED_TABLE_SUFFIXES) else suffix


def _format_by_content(file: BinaryIO, head: bytes, by_suffix: Format | None) -> Format | None:
    if by_suffix and by_suffix.signature and re.match(by_suffix.signature, head, re.DOTALL):
        return by_suffix
    match = ANY_SIGNATURE.match(head)
    found = BY_NAME[match.lastgroup or ""] if match else None
    may_be_hdf5 = by_suffix is not CSV if found is None else by_suffix is HDF5 and found.reader != HDF5.reader
    return HDF5 if may_be_hdf5 and _has_hdf5_after_user_block(file) else found


def _has_hdf5_after_user_block(file: BinaryIO) -> bool:
    """HDF5 may follow a block of the user's own, of any content and of any power of two from 512 bytes."""
    for power in range(9, os.fstat(file.fileno()).st_size.bit_length()):
        file.seek(1 << power)
        if file.read(len(HDF5_SIGNATURE)) == HDF5_SIGNATURE:
            return True
    return False


def _text_format(path: str, *, named: bool) -> Format | None:
    """The format of a file that may be a table, since instruments give their tables any suffix."""
    if DOCUMENT_NAME.search(os.path.basename(path)):
        return None
    head, _ = unpacked_head(path)
    if _foreign_format(head) or not may_be_text(head):
        return None
    return TEXT._replace(family="tables") if named else TEXT


def _other_format(path: str) -> UnreadableError | None:
    """The error for a file whose content is of a format that is not read, if it is."""
    head, compressed = unpacked_head(path)
    error_type = UnreadableError if _suffix(path) in BY_SUFFIX else OtherFormatError
    if foreign := _foreign_format(head):
        return error_type(*foreign)
    if compressed and ANY_SIGNATURE.match(head):
        return error_type("it is compressed as a whole", "Unpack it first.")
    return None


def _foreign_format(head: bytes) -> tuple[str, str] | None:
    """The cause and the way out, if these first bytes are of a format in FOREIGN."""
    for signature, what, remedy in FOREIGN:
        if re.match(signature, head, re.DOTALL):
            return f"it is {what}", remedy
    return None


def references_of(path: str) -> list[str]:
    """The absolute paths of all that a file refers to, directly or not. These need not exist."""
    found: dict[str, str] = {}  # by their real paths, since references may form a loop
    waiting = [path]
    while waiting:
        with suppress(Exception):  # libraries report a damaged file with every type of exception
            for other in _direct_references(waiting.pop()):
                if (real_path := os.path.realpath(other)) not in found:
                    found[real_path] = os.path.join(os.getcwd(), other)
                    waiting.append(other)
    return list(found.values())


def _direct_references(path: str) -> list[str]:
    form = format_of(path) if os.path.isfile(path) else None
    if form and form.reader == HDF5.reader:
        from rfpca_cli.readers.hdf5.access import linked_files

        return linked_files(path)
    if form and form.name == "TIFF":
        from rfpca_cli.readers.tiff import companion_files

        return companion_files(path)
    return []
