"""TIFF, BigTIFF, ImageJ, OME-TIFF, MetaMorph stacks and DNG. Each plane is an item."""

import json
import math
import os
import re
import struct
from contextlib import suppress
from dataclasses import dataclass
from itertools import groupby
from typing import BinaryIO, NamedTuple

import numpy as np
from tifffile import PHOTOMETRIC, TiffFile, TiffPage

from rfpca_cli.arrays import Bools, Ints, Numbers
from rfpca_cli.errors import RfpcaError, UnreadableError, install_hint
from rfpca_cli.options import Shape
from rfpca_cli.readers.source import Broken, Hints, Source
from rfpca_cli.readers.values import Meaning, check_channel, check_dtype, upright, upright_shape

# MERGED sources.readers.images.tiff_pages
# What the values of one TIFF page mean.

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


# MERGED sources.readers.images.tiff

PLANES_PER_SOURCE = 512
METAMORPH_PLANES = 33629  # the tag that has an entry for each plane


class Plane(NamedTuple):
    number: int | None  # its page's place in the file's chain of pages; None for a page that hangs below one
    offset: int  # of that page's header
    further: int | None = None  # its place among planes that lie end to end under one header


@dataclass(frozen=True, kw_only=True)
class Planes(Source):
    planes: tuple[Plane, ...]
    orientation: int
    band: int

    def read(self, start: int, stop: int, target: Shape) -> Numbers:
        with _opened(self.path) as tiff:
            items = []
            for (number, offset), planes in groupby(self.planes[start:stop], lambda plane: plane[:2]):
                page = _page_at(tiff, offset, number)
                items += [self._plane(page, plane) for plane in planes]
            return (np.ma.stack if self.as_stored and self.marks_missing else np.stack)(items)

    def _plane(self, page: TiffPage, plane: Plane) -> Numbers:
        handle = page.parent.filehandle
        if plane.further is not None:
            handle.seek(page.dataoffsets[0] + plane.further * page.nbytes)
            stored = handle.read_array(page.parent.byteorder + np.dtype(page.dtype).char, math.prod(page.shaped))
        elif max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))) > handle.size:
            raise UnreadableError("the file is cut short")
        else:
            try:
                stored = page.asarray(squeeze=False, maxworkers=1)
            except (ValueError, ImportError, NotImplementedError) as error:
                if "imagecodecs" not in str(error):
                    raise
                return self._by_pillow(page, plane.number)
        return as_seen(page, stored.reshape(page.shaped), self.orientation, self.band, as_stored=self.as_stored)

    def _by_pillow(self, page: TiffPage, number: int | None) -> Numbers:
        """Pillow has LZW and the other common codecs built in, but keeps full precision only for some layouts."""
        from rfpca_cli.readers.pictures import open_image, pixels

        plain_grey = page.photometric == PHOTOMETRIC.MINISBLACK and page.samplesperpixel == 1
        deep = (page.sampleformat, page.bitspersample, page.parent.byteorder)
        precise = deep[:2] in ((1, 1), (1, 8)) or (plain_grey and (deep[:2] == (1, 16) or deep == (3, 32, "<")))
        if number is None or self.band or not precise:
            raise RfpcaError(f"{self.name} is a TIFF whose compression needs a plug-in", install_hint("formats"))
        with open(self.path, "rb") as file, open_image(file, "TIFF", self.name) as image:
            image.seek(number)
            values = pixels(image, alpha=self.as_stored and self.alpha)
        return with_gaps(page, values, values, self.as_stored)


def _opened(file: str | BinaryIO) -> TiffFile:
    # For ScanImage, tifffile would guess where the pages lie, and miss the last.
    return TiffFile(file, is_scanimage=False)


def _page_at(tiff: TiffFile, offset: int, number: int | None) -> TiffPage:
    tiff.filehandle.seek(offset)
    return TiffPage(tiff, number or 0)


def look(path: str, file: BinaryIO, kind: str, hints: Hints) -> list[Source]:
    wanted = hints.settings.channel
    with _opened(file) as tiff:
        if not tiff.pages:
            raise UnreadableError("it has no page: it is cut short, or still being written")
        planes, notes = _planes(tiff)
        cut, several = _chain_is_cut(tiff), _channel_count(tiff)
        if several > 1 and wanted is not None:
            check_channel(path, wanted, several)
            planes = [planes[at] for at in np.flatnonzero(_channel_of_planes(tiff, len(planes)) == wanted)]
        elif several > 1:
            notes.append(f"has {several} channels, which were all read as items; give --channel N for one, from 0")

    sources: list[Source] = []
    for (form, _), run in groupby(enumerate(planes), lambda at: (at[1][0], at[0] // PLANES_PER_SOURCE)):
        places = list(run)
        if form.bands > 1:
            if wanted is None:
                raise UnreadableError(
                    f"a page holds {form.bands} bands that are not colours", "Give --channel N for one."
                )
            check_channel(path, wanted, form.bands)
        sources.append(
            Planes(
                name=path,
                first=places[0][0],
                count=len(places),
                shape=form.shape,
                channels=form.channels,
                channel=wanted if max(several, form.bands) > 1 else None,
                white=form.white,
                alpha=form.alpha,
                marks_missing=form.marks_missing,
                picture=True,
                notes=() if sources else tuple(f"{path} {note}" for note in notes),
                planes=tuple(plane for _, (_, plane) in places),
                orientation=form.orientation,
                band=wanted if wanted and form.bands > 1 else 0,
            )
        )
    return sources + [Broken.of(path, UnreadableError("the file is cut short"), first=len(planes))] * cut


def companion_files(path: str) -> list[str]:
    """An OME-TIFF may be one of several files that hold a stack."""
    with _opened(path) as tiff:
        names = re.findall(r"""(?:FileName|MetadataFile)=["']([^"']+)""", tiff.ome_metadata or "")
    return [os.path.join(os.path.dirname(path), name) for name in set(names)]


def _planes(tiff: TiffFile) -> tuple[list[tuple[Form, Plane]], list[str]]:
    """Every plane at full size, or failing those the previews; and what the user should be told."""
    full: list[tuple[Form, Plane]] = []
    previews: list[tuple[TiffPage, Plane]] = []
    for number, each in enumerate(tiff.pages):
        page = each.aspage()
        if not (page.is_reduced or page.is_mask):
            form, count = form_of(page, page), _plane_count(page)
            full += [(form, Plane(number, page.offset, at if count > 1 else None)) for at in range(count)]
        elif below := _full_size_below(page):
            full.append((form_of(below, page), Plane(None, below.offset)))
        elif not full:
            previews.append((page, Plane(number, page.offset)))
    if full:
        first = tiff.pages.first
        unread = first.photometric == PHOTOMETRIC.RGB and first.samplesperpixel > 4
        return full, [f"has {first.samplesperpixel} bands, and only red, green and blue were read"] * unread
    note = "is marked as holding only previews or masks, and those were read"
    return [(form_of(page, page), plane) for page, plane in previews], [note]


def _full_size_below(thumbnail: TiffPage) -> TiffPage | None:
    """A raw photo's first page is its thumbnail, and the picture is one of that page's SubIFDs."""
    pages = (_page_at(thumbnail.parent, offset, None) for offset in thumbnail.subifds or ())
    return max((page for page in pages if not page.subfiletype), key=lambda page: page.size, default=None)


def _plane_count(page: TiffPage) -> int:
    """ImageJ over 4 GB, MetaMorph and tifffile can each write one header, followed by many planes' pixels."""
    tiff, count = page.parent, 1
    with suppress(Exception):  # the pixels may be sound though the metadata is not
        if METAMORPH_PLANES in page.tags and len(tiff.pages) == 1:
            count = page.tags[METAMORPH_PLANES].count
        elif page.is_imagej and len(tiff.pages) == 1 and not _chain_is_cut(tiff):
            # A page that was saved out of a stack keeps the stack's description. ImageJ compresses no stack, and
            # a stack goes on after its first plane.
            goes_on = page.is_final and page.offset < page.dataoffsets[0] < tiff.filehandle.size - page.nbytes
            count = int((tiff.imagej_metadata or {}).get("images", 1)) if goes_on else 1
        elif page.is_shaped and '"truncated": true' in page.description:
            count = math.prod(json.loads(page.description)["shape"]) // page.size
    if count > 1 and not page.is_final:
        cause = f"it is a stack with {count:,} compressed planes under one header"
        raise UnreadableError(cause, "Save it uncompressed, or with a page for each plane.")
    if count > 1 and page.dataoffsets[0] + count * page.nbytes > tiff.filehandle.size:
        raise UnreadableError("the file is cut short")
    return max(count, 1)


def _channel_count(tiff: TiffFile) -> int:
    """Of the channels that are stored as pages of their own."""
    try:
        if tiff.is_imagej and not tiff.is_ome:
            return int((tiff.imagej_metadata or {}).get("channels", 1))
        if tiff.is_ome:
            size = re.search(r"""SizeC=["'](\d+)""", tiff.pages.first.description)
            return int(size[1]) // tiff.pages.first.samplesperpixel if size else 1
        return (
            tiff.series[0].sizes.get("channel", 1) if tiff.is_shaped and "axes" in tiff.pages.first.description else 1
        )
    except Exception:  # the pixels may be sound though the metadata is not
        return 1


def _channel_of_planes(tiff: TiffFile, count: int) -> Ints:
    if tiff.is_imagej and not tiff.is_ome:  # ImageJ keeps a moment's channels together
        return np.arange(count) % _channel_count(tiff)
    channels = []
    for series in tiff.series:
        outer = series.shape[: len(series.shape) - len(series.keyframe.shape)]
        axis = series.axes.find("C")
        channels += (np.indices(outer)[axis] if 0 <= axis < len(outer) else np.zeros(outer, int)).ravel().tolist()
    if len(channels) < count or (len(channels) > count and not _chain_is_cut(tiff)):
        raise UnreadableError("its metadata does not say which channel each page is", "Save the channel on its own.")
    return np.array(channels[:count])


def _chain_is_cut(tiff: TiffFile) -> bool:
    """The last page of a whole file points to no next one."""
    tiff.filehandle.seek(tiff.pages.next_page_offset or 0)
    pointer = tiff.filehandle.read(tiff.tiff.offsetsize)
    return len(pointer) < tiff.tiff.offsetsize or struct.unpack(tiff.tiff.offsetformat, pointer)[0] != 0
