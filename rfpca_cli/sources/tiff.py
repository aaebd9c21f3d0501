"""TIFF, BigTIFF, ImageJ and OME-TIFF. Each page is an item."""

import logging
import math
import re
import struct
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any, BinaryIO

import numpy as np
from tifffile import PHOTOMETRIC, TiffFile, TiffPage

from rfpca_cli.errors import RfpcaError, UnreadableError, install_hint
from rfpca_cli.model.items import Ints, Numbers
from rfpca_cli.settings import Shape
from rfpca_cli.sources.channels import check_channel
from rfpca_cli.sources.layout import Hints, check_dtype
from rfpca_cli.sources.orientation import upright, upright_shape
from rfpca_cli.sources.source import Broken, Source

PAGES_PER_SOURCE = 512
GREY = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.CFA, PHOTOMETRIC.LINEAR_RAW)
JPEG_COMPRESSIONS = (6, 7)

# tifffile logs damage and carries on. We check for the same damage, and report it with the file's name.
logging.getLogger("tifffile").addHandler(logging.NullHandler())


@dataclass(frozen=True, kw_only=True)
class Pages(Source):
    """A run of like pages, each as its place in the file's chain of pages and its header's offset."""

    pages: tuple[tuple[int, int], ...]

    def read(self, start: int, stop: int, target: Shape) -> Numbers:
        with TiffFile(self.path) as tiff:
            return np.stack([self._page(tiff, *page) for page in self.pages[start:stop]])

    def _page(self, tiff: TiffFile, number: int, offset: int) -> Numbers:
        tiff.filehandle.seek(offset)
        page = TiffPage(tiff, number)
        if max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))) > tiff.filehandle.size:
            raise UnreadableError("the file is cut short")
        try:
            stored = page.asarray(squeeze=False, maxworkers=1)
        except (ValueError, ImportError, NotImplementedError) as error:
            if "imagecodecs" not in str(error):
                raise
            return self._page_by_pillow(page, number)
        return _as_seen(page, stored[:, 0].transpose(1, 2, 0, 3).reshape(page.imagelength, page.imagewidth, -1))

    def _page_by_pillow(self, page: TiffPage, number: int) -> Numbers:
        """Pillow has LZW and the other common codecs built in, but keeps full precision only for some layouts."""
        from rfpca_cli.sources.pictures import open_image, pixels

        plain_grey = page.photometric == PHOTOMETRIC.MINISBLACK and page.samplesperpixel == 1
        deep = (page.sampleformat, page.bitspersample, page.parent.byteorder)
        if not (deep[:2] in ((1, 1), (1, 8)) or (plain_grey and (deep[:2] == (1, 16) or deep == (3, 32, "<")))):
            raise RfpcaError(f"{self.name} is a TIFF whose compression needs a plug-in", install_hint("formats"))
        with open(self.path, "rb") as file, open_image(file, "TIFF", self.name) as image:
            image.seek(number)
            return pixels(image)


@dataclass(frozen=True, kw_only=True)
class Contiguous(Source):
    """ImageJ writes a stack over 4 GB with one header, followed by every page's pixels."""

    planes: Sequence[int]  # which of those are the items

    def read(self, start: int, stop: int, target: Shape) -> Numbers:
        with TiffFile(self.path) as tiff:
            page = tiff.pages.first
            items = []
            for plane in self.planes[start:stop]:
                tiff.filehandle.seek(page.dataoffsets[0] + plane * page.nbytes)
                values = tiff.filehandle.read_array(tiff.byteorder + np.dtype(page.dtype).char, math.prod(page.shape))
                items.append(_as_seen(page, values.reshape(page.shaped[2:])))
            return np.stack(items)


def look(path: str, file: BinaryIO, kind: str, hints: Hints) -> list[Source]:
    wanted = hints.settings.channel
    with TiffFile(file) as tiff:
        first, several = tiff.pages.first, _channel_count(tiff)
        forms = [
            (_form(page.aspage()), (number, page.offset))
            for number, page in enumerate(tiff.pages)
            if not (page.aspage().is_reduced or page.aspage().is_mask) or len(tiff.pages) == 1
        ]
        cut, count = _chain_is_cut(tiff), len(forms)
        if not cut and len(tiff.pages) == 1 and (tiff.is_imagej or tiff.is_shaped):
            count = (tiff.imagej_metadata or {}).get("images") or tiff.series[0].size // first.size
            if count > 1 and first.dataoffsets[0] + count * first.nbytes > tiff.filehandle.size:
                raise UnreadableError("the file is cut short")
        planes: Sequence[int] = range(count)
        if several > 1 and wanted is not None:
            check_channel(path, wanted, several)
            planes = np.flatnonzero(_channel_of_planes(tiff, count) == wanted).tolist()

    sources: list[Source]
    if count > len(forms):
        shape, channels, white = forms[0][0]
        form: dict[str, Any] = {"shape": shape, "channels": channels, "white": white, "picture": True}
        sources = [Contiguous(name=path, count=len(planes), planes=planes, **form)]
    else:
        sources = _runs(path, [forms[plane] for plane in planes])
    if several > 1 and wanted is not None:
        sources = [replace(source, channel=wanted) for source in sources]
    elif several > 1:
        note = f"{path} has {several} channels, which were all read as items; give --channel N for one, from 0"
        sources[0] = replace(sources[0], notes=(note,))
    return sources + [Broken.of(path, UnreadableError("the file is cut short"), first=len(planes))] * cut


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


def _runs(path: str, forms: list[tuple[tuple[Shape, int, int | None], tuple[int, int]]]) -> list[Source]:
    sources: list[Source] = []
    for ((shape, channels, white), _), run in groupby(
        enumerate(forms), lambda at: (at[1][0], at[0] // PAGES_PER_SOURCE)
    ):
        places = list(run)
        sources.append(
            Pages(
                name=path,
                first=places[0][0],
                count=len(places),
                shape=shape,
                channels=channels,
                white=white,
                picture=True,
                pages=tuple(page for _, (_, page) in places),
            )
        )
    return sources


def _chain_is_cut(tiff: TiffFile) -> bool:
    """The last page of a whole file points to no next one."""
    tiff.filehandle.seek(tiff.pages.next_page_offset or 0)
    pointer = tiff.filehandle.read(tiff.tiff.offsetsize)
    return len(pointer) < tiff.tiff.offsetsize or struct.unpack(tiff.tiff.offsetformat, pointer)[0] != 0


def _form(page: TiffPage) -> tuple[Shape, int, int | None]:
    """A page's shape, channels and full-scale value."""
    check_dtype(np.dtype(page.dtype or object))
    grey = page.photometric in GREY
    known = (PHOTOMETRIC.RGB, PHOTOMETRIC.PALETTE, PHOTOMETRIC.SEPARATED)
    if not (grey or page.photometric in known or page.compression in JPEG_COMPRESSIONS):
        raise UnreadableError("its colour space is not grey, RGB, CMYK or a palette", "Save it as RGB or grey.")
    if page.imagedepth > 1 or (grey and page.samplesperpixel > 1 + sum(map(bool, page.extrasamples[:1]))):
        raise UnreadableError("a page holds several planes that are not colours", "Save each plane as a page.")
    white = None
    if page.photometric == PHOTOMETRIC.PALETTE or page.bitspersample == 1:
        white = 255
    elif page.sampleformat == 1 and page.bitspersample <= 16:
        white = (1 << page.bitspersample) - 1
    return upright_shape((page.imagelength, page.imagewidth), _orientation(page)), 1 if grey else 3, white


def _as_seen(page: TiffPage, stored: Numbers) -> Numbers:
    """From (rows, cols, samples) as stored to grey or RGB, the right way up."""
    top = (1 << page.bitspersample) - 1 if stored.dtype.kind in "ub" else 1
    if page.photometric == PHOTOMETRIC.PALETTE and page.colormap is not None:
        palette = page.colormap >> 8 if page.colormap.max() > 255 else page.colormap
        values = palette.T.astype(np.uint8)[stored[..., 0].astype(np.intp)]
    elif page.photometric == PHOTOMETRIC.SEPARATED:
        values = (top - stored[..., :3]).astype(np.float32) * (top - stored[..., 3:4]) / np.float32(top)
    elif page.photometric in GREY:
        values = stored[..., :1]
        if page.bitspersample == 1:
            values, top = values * np.uint8(255), 255
        if page.photometric == PHOTOMETRIC.MINISWHITE:
            values = ~values if values.dtype.kind == "i" else top - values
    else:
        values = stored[..., :3]
    return upright(values, _orientation(page))


def _orientation(page: TiffPage) -> int:
    return int(page.tags.valueof("Orientation", 1))
