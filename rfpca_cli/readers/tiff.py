"""TIFF, BigTIFF, ImageJ, OME-TIFF, MetaMorph stacks and DNG. Each plane is an item."""

import json
import math
import os
import re
from contextlib import suppress
from dataclasses import dataclass
from itertools import groupby
from operator import attrgetter
from typing import BinaryIO, NamedTuple

import numpy as np
from tifffile import COMPRESSION, PHOTOMETRIC, SAMPLEFORMAT, TiffFile, TiffPage

from rfpca_cli.arrays import Bools, Ints, Numbers
from rfpca_cli.errors import UnreadableError
from rfpca_cli.options import Shape
from rfpca_cli.readers.source import CUT_SHORT, Broken, Hints, Source, with_notes
from rfpca_cli.readers.values import blank, check_channel, check_dtype, equals_fill, upright, upright_shape

GREY_SPACES = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.CFA)
COLOUR_SPACES = (PHOTOMETRIC.RGB, PHOTOMETRIC.PALETTE, PHOTOMETRIC.SEPARATED, PHOTOMETRIC.LINEAR_RAW)
DECODED_TO_RGB = (COMPRESSION.OJPEG, COMPRESSION.JPEG)
GDAL_NODATA = 42113  # the tag that gives a fill value, as text
METAMORPH_PLANES = 33629  # the tag that has an entry for each plane
PLANES_PER_SOURCE = 512


class Form(NamedTuple):
    """What the planes of one source have in common."""

    shape: Shape
    channels: int
    white: int | None
    orientation: int
    bands: int  # samples of a grey page that are values of their own, and not alpha
    alpha: bool
    masks_missing: bool


class Plane(NamedTuple):
    form: Form
    offset: int  # of its page's header
    number: int = 0  # of its page in the file's chain; tifffile needs it for the later pages of LSM and its like
    position: int | None = None  # among planes that lie end to end under one header


@dataclass(frozen=True, kw_only=True)
class Planes(Source):
    planes: tuple[Plane, ...]
    orientation: int
    bands: int
    band: int  # the one that is read

    def read(self, start: int, stop: int, target: Shape, *, as_stored: bool = False) -> Numbers:
        items = []
        with _open(self.path) as tiff:
            for (offset, number), planes in groupby(self.planes[start:stop], attrgetter("offset", "number")):
                page = _page_at(tiff, offset, number)
                items += [self._item(page, plane, as_stored=as_stored) for plane in planes]
        return np.ma.stack(items) if as_stored and self.masks_missing else np.stack(items)

    def _item(self, page: TiffPage, plane: Plane, *, as_stored: bool) -> Numbers:
        samples = _samples(page, plane.position)
        stored = samples[..., self.band, None] if _is_grey(page) else samples
        values = samples if as_stored and plane.form.alpha else _grey_or_rgb(page, stored)
        if self.masks_missing:
            values = blank(values, _no_data(page, stored) + _unwritten(page), keep_type=as_stored)
        return upright(values, self.orientation)


def probe(path: str, file: BinaryIO, format_name: str, hints: Hints) -> list[Source]:
    wanted = hints.settings.channel
    with _open(file) as tiff:
        if not tiff.pages:
            raise UnreadableError("it has no page: it is cut short, or still being written")
        planes, notes = _planes(tiff)
        is_cut = _chain_is_cut(tiff)
        channels = _channel_count(tiff)
        if channels > 1 and wanted is not None:
            check_channel(path, wanted, channels)
            planes = [planes[at] for at in np.flatnonzero(_channel_of_planes(tiff, len(planes)) == wanted)]
        elif channels > 1:
            notes.append(f"has {channels} channels, which were all read as items; give --channel N for one, from 0")

    sources: list[Source] = []
    first = 0
    for start in range(0, len(planes), PLANES_PER_SOURCE):
        for form, run in groupby(planes[start : start + PLANES_PER_SOURCE], lambda plane: plane.form):
            alike = tuple(run)
            source = Planes(
                name=path,
                first=first,
                count=len(alike),
                channel=wanted if max(channels, form.bands) > 1 else None,
                picture=True,
                planes=alike,
                band=_chosen_band(path, form.bands, wanted),
                **form._asdict(),
            )
            sources.append(source)
            first += source.count
    if is_cut:
        sources.append(Broken.of(path, UnreadableError(CUT_SHORT), first=first))
    return with_notes(sources, (f"{path} {note}" for note in notes))


def companion_files(path: str) -> list[str]:
    """The other files of an OME-TIFF stack that is split over several."""
    with _open(path) as tiff:
        names = re.findall(r"""(?:FileName|MetadataFile)=["']([^"']+)""", tiff.ome_metadata or "")
    return [os.path.join(os.path.dirname(path), name) for name in set(names)]


def _open(file: str | BinaryIO) -> TiffFile:
    # For ScanImage, tifffile would guess where the pages lie, and miss the last.
    return TiffFile(file, is_scanimage=False)


def _page_at(tiff: TiffFile, offset: int, number: int = 0) -> TiffPage:
    tiff.filehandle.seek(offset)
    return TiffPage(tiff, index=number)


def _planes(tiff: TiffFile) -> tuple[list[Plane], list[str]]:
    """Every plane at full size, or failing those the previews; and what the user should be told."""
    planes: list[Plane] = []
    previews: list[TiffPage] = []
    for page in (each.aspage() for each in tiff.pages):
        if not (page.is_reduced or page.is_mask):
            form = _form_of(page, page)
            count = _plane_count(page)
            planes += [Plane(form, page.offset, page.index, at if count > 1 else None) for at in range(count)]
        elif below := _full_size_below(page):
            planes.append(Plane(_form_of(below, page), below.offset))
        elif not planes:
            previews.append(page)
    if not planes:
        note = "is marked as holding only previews or masks, and those were read"
        return [Plane(_form_of(page, page), page.offset, page.index) for page in previews], [note]
    first = tiff.pages.first
    if first.photometric == PHOTOMETRIC.RGB and first.samplesperpixel > 4:
        return planes, [f"has {first.samplesperpixel} bands, and only red, green and blue were read"]
    return planes, []


def _full_size_below(thumbnail: TiffPage) -> TiffPage | None:
    """The picture of a raw photo. The first page is its thumbnail, and the picture is one of that page's SubIFDs."""
    pages = (_page_at(thumbnail.parent, offset) for offset in thumbnail.subifds or ())
    return max((page for page in pages if not page.subfiletype), key=lambda page: page.size, default=None)


def _plane_count(page: TiffPage) -> int:
    """How many planes follow a page's header. ImageJ over 4 GB, MetaMorph and tifffile can each write many."""
    tiff = page.parent
    count = 1
    with suppress(Exception):  # the pixels may be intact though the metadata is not
        if METAMORPH_PLANES in page.tags and len(tiff.pages) == 1:
            count = page.tags[METAMORPH_PLANES].count
        elif page.is_imagej and len(tiff.pages) == 1 and not _chain_is_cut(tiff):
            # A page that was saved out of a stack keeps the stack's description. ImageJ compresses no stack, and
            # a stack goes on after its first plane.
            goes_on = page.is_final and page.offset < page.dataoffsets[0] < tiff.filehandle.size - page.nbytes
            count = int((tiff.imagej_metadata or {}).get("images", 1)) if goes_on else 1
        elif page.is_shaped and '"truncated": true' in page.description:
            count = math.prod(json.loads(page.description)["shape"]) // page.size
    if count <= 1:
        return 1
    if not page.is_final:
        cause = f"it is a stack with {count:,} compressed planes under one header"
        raise UnreadableError(cause, "Save it uncompressed, or with a page for each plane.")
    if page.dataoffsets[0] + count * page.nbytes > tiff.filehandle.size:
        raise UnreadableError(CUT_SHORT)
    return count


def _chain_is_cut(tiff: TiffFile) -> bool:
    """Whether the last page points to a further one. In a whole file its pointer is zero."""
    tiff.filehandle.seek(tiff.pages.next_page_offset or 0)
    return tiff.filehandle.read(tiff.tiff.offsetsize) != bytes(tiff.tiff.offsetsize)


def _channel_count(tiff: TiffFile) -> int:
    """How many channels are stored as pages of their own."""
    first = tiff.pages.first
    with suppress(Exception):  # the pixels may be intact though the metadata is not
        if tiff.is_ome:
            size = re.search(r"""SizeC=["'](\d+)""", first.description)
            return int(size[1]) // first.samplesperpixel if size else 1
        if tiff.is_imagej:
            return int((tiff.imagej_metadata or {}).get("channels", 1))
        if tiff.is_shaped and "axes" in first.description:
            return tiff.series[0].sizes.get("channel", 1)
    return 1


def _channel_of_planes(tiff: TiffFile, count: int) -> Ints:
    if tiff.is_imagej and not tiff.is_ome:  # ImageJ keeps a moment's channels together
        return np.arange(count) % _channel_count(tiff)
    channels = []
    for series in tiff.series:
        pages_shape = series.shape[: len(series.shape) - len(series.keyframe.shape)]
        axis = series.axes.find("C")
        of_pages = np.indices(pages_shape)[axis] if 0 <= axis < len(pages_shape) else np.zeros(pages_shape, int)
        channels += of_pages.ravel().tolist()
    if len(channels) < count or (len(channels) > count and not _chain_is_cut(tiff)):
        raise UnreadableError("its metadata does not say which channel each page is", "Save the channel on its own.")
    return np.array(channels[:count])


def _chosen_band(path: str, bands: int, wanted: int | None) -> int:
    if bands <= 1:
        return 0
    if wanted is None:
        raise UnreadableError(f"a page holds {bands} bands that are not colours", "Give --channel N for one.")
    check_channel(path, wanted, bands)
    return wanted


def _form_of(page: TiffPage, parent: TiffPage) -> Form:
    """Check and describe a page. `parent` holds its metadata: the page itself, or a raw photo's thumbnail."""
    if page.dtype is None:
        raise UnreadableError(f"its samples, of {page.bitspersample} bits, are of no known type", "Save it as 16-bit.")
    check_dtype(np.dtype(page.dtype))
    grey = _is_grey(page)
    if not (grey or page.photometric in COLOUR_SPACES or page.compression in DECODED_TO_RGB):
        raise UnreadableError("its colour space is not grey, RGB, CMYK or a palette", "Save it as RGB or grey.")
    if page.imagedepth > 1:
        raise UnreadableError("a page holds a whole volume", "Save each plane as a page.")
    white = None
    if page.photometric == PHOTOMETRIC.PALETTE or page.bitspersample == 1:
        white = 255
    elif page.sampleformat == SAMPLEFORMAT.UINT and page.bitspersample <= 16:
        white = (1 << page.bitspersample) - 1
    stated = page.tags.valueof("Orientation", None) or parent.tags.valueof("Orientation", 1)
    orientation = int(stated) if isinstance(stated, int) else 1
    has_alpha = any(page.extrasamples[:1])
    plain_alpha = (page.photometric, page.samplesperpixel) in ((PHOTOMETRIC.MINISBLACK, 2), (PHOTOMETRIC.RGB, 4))
    return Form(
        shape=upright_shape((page.imagelength, page.imagewidth), orientation),
        channels=1 if grey else 3,
        white=white,
        orientation=orientation,
        bands=page.samplesperpixel - int(has_alpha) if grey else 1,
        alpha=has_alpha and plain_alpha,
        masks_missing=GDAL_NODATA in page.tags or not (all(page.databytecounts) and all(page.dataoffsets)),
    )


def _is_grey(page: TiffPage) -> bool:
    if page.photometric in (PHOTOMETRIC.RGB, PHOTOMETRIC.LINEAR_RAW):  # Zeiss's LSM calls two channels RGB
        return page.samplesperpixel < 3
    return page.photometric in GREY_SPACES


def _samples(page: TiffPage, position: int | None) -> Numbers:
    """Read one plane as (rows, cols, samples)."""
    handle = page.parent.filehandle
    if position is not None:
        handle.seek(page.dataoffsets[0] + position * page.nbytes)
        stored = handle.read_array(page.parent.byteorder + np.dtype(page.dtype).char, math.prod(page.shaped))
    elif max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))) > handle.size:
        raise UnreadableError(CUT_SHORT)
    else:
        stored = page.asarray(squeeze=False, maxworkers=1)
    # tifffile's five axes are separate samples, depth, rows, cols and interleaved samples.
    return np.moveaxis(stored.reshape(page.shaped), 0, 3).reshape(page.imagelength, page.imagewidth, -1)


def _grey_or_rgb(page: TiffPage, stored: Numbers) -> Numbers:
    """Convert a page's samples, or one band of a grey page, to the values that a viewer shows."""
    white = (1 << page.bitspersample) - 1 if stored.dtype.kind in "ub" else 1
    if page.photometric == PHOTOMETRIC.PALETTE and page.colormap is not None:
        palette = page.colormap >> 8 if page.colormap.max() > 255 else page.colormap
        return palette.T.astype(np.uint8)[stored[..., 0].astype(np.intp)]
    if page.photometric == PHOTOMETRIC.SEPARATED:  # CMYK
        return (white - stored[..., :3]).astype(np.float32) * (white - stored[..., 3:4]) / np.float32(white)
    if page.bitspersample == 1 and _is_grey(page):
        white = 255
        stored = stored * np.uint8(white)
    if page.photometric == PHOTOMETRIC.MINISWHITE:
        return ~stored if stored.dtype.kind == "i" else white - stored
    return stored[..., :3]


def _no_data(page: TiffPage, stored: Numbers) -> list[Bools]:
    """The pixels at which every sample is GDAL's fill value or NaN, if the page states such a value."""
    try:
        fill = float(page.tags.valueof(GDAL_NODATA).replace(",", ".").strip("\0"))
    except (AttributeError, TypeError, ValueError):
        return []
    return [(equals_fill(stored, fill) | np.isnan(stored)).min(axis=2, keepdims=True)]


def _unwritten(page: TiffPage) -> list[Bools]:
    """The pixels of the strips or tiles that were never written, if there are any."""
    empty = np.multiply(page.databytecounts, page.dataoffsets, dtype=float) == 0
    if not empty.any():
        return []
    if empty.all():
        raise UnreadableError("its pixels were never written")
    tile_rows = np.arange(page.imagelength) // (page.tilelength if page.is_tiled else page.rowsperstrip)
    tile_cols = np.arange(page.imagewidth) // (page.tilewidth if page.is_tiled else page.imagewidth)
    grid = empty.reshape(-1, tile_rows[-1] + 1, tile_cols[-1] + 1).max(axis=0)
    return [grid[np.ix_(tile_rows, tile_cols)][..., None]]
