"""Knowing a file's format by its content, and handing it to that format's reader, which is imported only then."""

import os
import re
from importlib import import_module
from typing import BinaryIO

from rfpca_cli.errors import RfpcaError, UnreadableError, describe
from rfpca_cli.sources.layout import Hints
from rfpca_cli.sources.source import NotItemsError, Source

HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
SIGNATURES = {
    "PNG": rb"\x89PNG",
    "JPEG": rb"\xff\xd8\xff",
    "TIFF": rb"II[*+]\0|MM\0[*+]",
    "BMP": rb"BM.{12}[\x0c\x28\x34\x38\x40\x6c\x7c]\0\0\0",
    "GIF": rb"GIF8[79]a",
    "WEBP": rb"RIFF....WEBP",
    "PNM": rb"P[2356]\s+[#\d]",
    "PPM": rb"P[14f]\s+[#\d]",
    "HEIF": rb"....ftyp(?:hei[cxms]|hev[cx]|mif1|msf1)",
    "NPY": rb"\x93NUMPY",
    "NPZ": rb"PK\x03\x04",
    "MAT73": rb"MATLAB 7\.3",
    "MAT": rb"MATLAB 5\.0",
    "HDF5": re.escape(HDF5_SIGNATURE),
}
SIGNATURE = re.compile(b"|".join(b"(?P<%s>%s)" % (kind.encode(), mark) for kind, mark in SIGNATURES.items()), re.DOTALL)
READERS = {"TIFF": "tiff", "PNM": "pnm", "NPY": "npy", "NPZ": "npz", "MAT": "matlab", "MAT73": "hdf5", "HDF5": "hdf5"}
DATA_SUFFIX = re.compile(
    r"\.(png|jpe?g|jpe|jfif|tiff?|btf|bmp|gif|webp|p[bgpn]m|hei[cf]|np[yz]|mat|h5|hdf5?|nxs|nx5?)$", re.IGNORECASE
)
NOTE_NAME = re.compile(r"(\.(txt|md|rst|log|csv|tsv|jsonl?|ndjson|html?|ya?ml|toml)|readme|licen[cs]e)$", re.IGNORECASE)
SUPPORTED = "PNG, JPEG, TIFF, BMP, PGM/PPM, WebP, GIF, HEIC, NPY, NPZ, HDF5 and MATLAB"


def is_note(path: str) -> bool:
    return NOTE_NAME.search(os.path.basename(path)) is not None


def look(path: str, hints: Hints) -> list[Source]:
    """Describe the items in a file from its header."""
    try:
        with open(path, "rb") as file:
            kind = _kind(file)
            if kind is None:
                raise _unknown(path, empty=os.fstat(file.fileno()).st_size == 0)
            file.seek(0)
            reader = import_module(f"rfpca_cli.sources.{READERS.get(kind, 'pictures')}")
            sources: list[Source] = reader.look(path, file, kind, hints)
            return sources
    except (RfpcaError, MemoryError):
        raise
    except Exception as error:  # decoders report a damaged file with every kind of exception
        if DATA_SUFFIX.search(path) is None and (is_note(path) or not os.path.exists(path)):
            raise NotItemsError(describe(error)) from None
        raise UnreadableError(describe(error)) from None


def _kind(file: BinaryIO) -> str | None:
    match = SIGNATURE.match(file.read(32))
    if match:
        return match.lastgroup
    for offset in (512, 1024, 2048, 4096):  # HDF5 may follow a block of the user's own
        file.seek(offset)
        if file.read(8) == HDF5_SIGNATURE:
            return "HDF5"
    return None


def _unknown(path: str, *, empty: bool) -> UnreadableError:
    if DATA_SUFFIX.search(path):
        return UnreadableError("the file is empty" if empty else "its content is not what its suffix says")
    return NotItemsError("it is not an image or an array", f"rfpca reads {SUPPORTED}.")
