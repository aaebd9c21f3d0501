"""What the values of one TIFF page mean."""

from typing import NamedTuple

import numpy as np
from tifffile import PHOTOMETRIC, TiffPage

from rfpca_cli.arrays import Bools, Numbers
from rfpca_cli.errors import UnreadableError
from rfpca_cli.settings import Shape
from rfpca_cli.sources.readers.meaning import Meaning, check_dtype
from rfpca_cli.sources.readers.orientation import upright, upright_shape

GREY = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.CFA)
JPEG_COMPRESSIONS = (6, 7)
GDAL_NODATA = 42113


class Form(NamedTuple):
    shape: Shape
    channels: int
    white: int | None
    orientation: int
    bands: int  # samples of a grey page that are values of their own, and not alpha
    alpha: bool
    marks_missing: bool


def form_of(page: TiffPage, parent: TiffPage) -> Form:
    """`parent` is the page that holds this one's metadata: itself, or a raw photo's thumbnail."""
    if page.dtype is None:
        raise UnreadableError(f"its samples, of {page.bitspersample} bits, are of no known type", "Save it as 16-bit.")
    check_dtype(np.dtype(page.dtype))
    grey = _is_grey(page)
    known = (PHOTOMETRIC.RGB, PHOTOMETRIC.PALETTE, PHOTOMETRIC.SEPARATED, PHOTOMETRIC.LINEAR_RAW)
    if not (grey or page.photometric in known or page.compression in JPEG_COMPRESSIONS):
        raise UnreadableError("its colour space is not grey, RGB, CMYK or a palette", "Save it as RGB or grey.")
    if page.imagedepth > 1:
        raise UnreadableError("a page holds a whole volume", "Save each plane as a page.")
    white = None
    if page.photometric == PHOTOMETRIC.PALETTE or page.bitspersample == 1:
        white = 255
    elif page.sampleformat == 1 and page.bitspersample <= 16:
        white = (1 << page.bitspersample) - 1
    orientation = page.tags.valueof("Orientation", None) or parent.tags.valueof("Orientation", 1)
    orientation = int(orientation) if isinstance(orientation, int) else 1
    bands = page.samplesperpixel - sum(map(bool, page.extrasamples[:1])) if grey else 1
    shape = upright_shape((page.imagelength, page.imagewidth), orientation)
    marks_missing = GDAL_NODATA in page.tags or not (all(page.databytecounts) and all(page.dataoffsets))
    return Form(shape, 1 if grey else 3, white, orientation, bands, _has_alpha(page), marks_missing)


def _has_alpha(page: TiffPage) -> bool:
    layouts = ((PHOTOMETRIC.MINISBLACK, 2), (PHOTOMETRIC.RGB, 4))
    return (page.photometric, page.samplesperpixel) in layouts and any(page.extrasamples[:1])


def _is_grey(page: TiffPage) -> bool:
    if page.photometric in (PHOTOMETRIC.RGB, PHOTOMETRIC.LINEAR_RAW):  # Zeiss's LSM calls two channels RGB
        return page.samplesperpixel < 3
    return page.photometric in GREY


def as_seen(page: TiffPage, stored: Numbers, orientation: int, band: int, *, as_stored: bool = False) -> Numbers:
    """From the page's five axes as tifffile gives them to grey or RGB, (rows, cols, channels), the right way up."""
    stored = stored[:, 0].transpose(1, 2, 0, 3).reshape(page.imagelength, page.imagewidth, -1)
    top = (1 << page.bitspersample) - 1 if stored.dtype.kind in "ub" else 1
    if page.photometric == PHOTOMETRIC.PALETTE and page.colormap is not None:
        palette = page.colormap >> 8 if page.colormap.max() > 255 else page.colormap
        values = palette.T.astype(np.uint8)[stored[..., 0].astype(np.intp)]
    elif page.photometric == PHOTOMETRIC.SEPARATED:
        values = (top - stored[..., :3]).astype(np.float32) * (top - stored[..., 3:4]) / np.float32(top)
    elif _is_grey(page):
        values = stored[..., band, None]
        if page.bitspersample == 1:
            values, top = values * np.uint8(255), 255
        if page.photometric == PHOTOMETRIC.MINISWHITE:
            values = ~values if values.dtype.kind == "i" else top - values
    else:
        values = stored[..., :3]
    if as_stored and _has_alpha(page):
        values = stored
    return upright(
        with_gaps(page, values, stored[..., band, None] if _is_grey(page) else stored, as_stored), orientation
    )


def with_gaps(page: TiffPage, values: Numbers, stored: Numbers, keep_type: bool) -> Numbers:
    """NaN where every sample is GDAL's mark for no data, and in the strips or tiles that were never written."""
    absent = _unwritten(page)
    try:
        marks = Meaning((float(page.tags.valueof(GDAL_NODATA).replace(",", ".").strip("\0")),))
    except (AttributeError, TypeError, ValueError):
        return Meaning().applied(values, absent, keep_type=keep_type)
    marked = np.isnan(marks.applied(stored)).min(axis=2, keepdims=True)
    return Meaning().applied(values, marked if absent is None else marked | absent, keep_type=keep_type)


def _unwritten(page: TiffPage) -> Bools | None:
    if all(page.databytecounts) and all(page.dataoffsets):
        return None
    empty = np.multiply(page.databytecounts, page.dataoffsets, dtype=float) == 0
    if empty.all():
        raise UnreadableError("its pixels were never written")
    down, across = (page.tilelength, page.tilewidth) if page.is_tiled else (page.rowsperstrip, page.imagewidth)
    rows, cols = np.arange(page.imagelength) // down, np.arange(page.imagewidth) // across
    absent: Bools = empty.reshape(-1, rows[-1] + 1, cols[-1] + 1).max(axis=0)[rows][:, cols, None]
    return absent
