"""Formats that rfpca does not read, and that turn up among those that it does. Knowing them gives the true cause."""

import re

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
