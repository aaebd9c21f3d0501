"""Writing the items that were not flagged as one stack. They are read a second time, as their files store them.

ImageJ, OME and other TIFF files with named axes keep those, and their calibration.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, groupby, starmap
from typing import Any, BinaryIO

import numpy as np
from tifffile import TiffFile, TiffPageSeries, xml2dict

from rfpca_cli.arrays import Bools, Numbers
from rfpca_cli.detection.screening import ScoredBatch, Sink
from rfpca_cli.errors import RfpcaError, describe
from rfpca_cli.inputs.catalog import Catalog, runs_of
from rfpca_cli.options import ReadSettings, shape_text
from rfpca_cli.outputs.stacks import Dimensions, Hyperstack, Piece, save_stack, stack_format
from rfpca_cli.parallel.run import Run
from rfpca_cli.prepare.loading import READ_BYTES, Slice, raw_bytes, reading_again
from rfpca_cli.readers.formats import probe_file
from rfpca_cli.readers.recording import Recording, is_long
from rfpca_cli.readers.source import Hints
from rfpca_cli.readers.tiff import Planes, companion_files
from rfpca_cli.readers.values import one_channel
from rfpca_cli.wording import counted, usable_path

TIMES_HELD = 4  # an item is in memory this many times over, while it is read and written

MISMATCH = "its pages are not as its metadata says"
# These count the planes, or point at them by number.
OUTDATED = ("ImageJ", "images", "channels", "slices", "frames", "hyperstack", "ROI", "Overlays", "shape", "truncated")
OME_CALIBRATION = ("PhysicalSize", "TimeIncrement", "SignificantBits")


class KeptItems(Sink):
    def __init__(self, path: str, run: Run) -> None:
        self._path = path
        self._flagged: list[Bools] = [np.empty(0, bool)]
        for source in run.catalog.readable:
            rows, cols = source.shape
            if is_long(source) and TIMES_HELD * source.itemsize * rows * cols > run.memory:
                raise RfpcaError(
                    f"--keep holds each item whole, and {source.name} is too long for the memory budget",
                    "Raise --memory, or cut it into items with --window.",
                )

    def add(self, batch: ScoredBatch) -> None:
        self._flagged.append(batch.scored.flagged)

    def finish(self, run: Run) -> None:
        unflagged = _kept_slices(run.catalog, ~np.concatenate(self._flagged))
        files = [_with_unjudged(list(own)) for _, own in groupby(unflagged, lambda each: each.source.name)]
        files, series = self._whole_time_points(run, files)
        slices = list(chain.from_iterable(files))
        count = sum(each.stop - each.start for each in slices)
        if not count and run.catalog.may_be_empty:
            run.listener.note(f"there is nothing new to keep, so {self._path} was not written")
            return
        conversion = self._conversion(run, slices)
        run.listener.begin("Keeping", count)
        pieces = starmap(conversion.piece, _read(run, slices))
        if (first := next(pieces, None)) is None:
            example = _example(run)
            save_stack(self._path, (0, *example.shape[1:]), example.dtype, [])
        else:
            dimensions = count, *first.values.shape[1:]
            checked = self._all_like(first, chain([first], pieces), run)
            complete = partial(_copy_beside, run, files)
            dtype = first.values.dtype
            save_stack(self._path, dimensions, dtype, checked, conversion.fill_value, series=series, complete=complete)
        run.listener.note(f"kept {counted(count, 'item')} in {self._path}")

    def _whole_time_points(self, run: Run, files: list[list[Slice]]) -> tuple[list[list[Slice]], list[Hyperstack]]:
        """The slices without the time points of a hyperstack that have a flagged plane; and the series that remain."""
        as_tiff = stack_format(self._path) == "tiff"
        kept, stacks = [], []
        causes: dict[str, str] = {}
        for file in files:
            try:
                slices, series = _of_hyperstack(file, alone=len(files) == 1, all_channels=as_tiff)
            except Exception as error:  # the pixels may be intact though the metadata is not
                slices, series = file, []
                causes.setdefault(describe(error), file[0].source.name)
            if slices:
                kept.append(slices)
                stacks.append(series)
        if as_tiff and any(stacks) and not joined(stacks):
            causes["they differ from file to file"] = run.catalog.label
        for cause, name in causes.items():
            run.listener.warn(f"{self._path} has single planes, without the axes and calibration of {name}: {cause}")
        if any(len(stack.axes) > 1 for series in stacks for stack in series):
            run.listener.note(f"{self._path} leaves out the whole of each time point that has a flagged plane")
        return kept, joined(stacks)

    def _conversion(self, run: Run, slices: list[Slice]) -> "_Conversion":
        """Choose the conversion. Where the headers do not tell enough, the items are read through once more."""
        sources = [each.source for each in slices]
        alpha = any(source.alpha for source in sources)
        whole_recordings = any(isinstance(source, Recording) and source.window is None for source in sources)
        if not (whole_recordings or any(source.masks_missing for source in sources)):
            return _Conversion(alpha)
        lengths, fill_values, value_range = _survey(run, slices)
        if whole_recordings and len(lengths) > 1:
            run.listener.note(f"in {self._path}, recordings are padded with NaN to {max(lengths):,} rows")
            return _Conversion(alpha, rows=max(lengths), as_floats=True)
        if not fill_values:
            return _Conversion(alpha)
        unused = [value for value in fill_values if value not in value_range]
        if unused and stack_format(self._path) != "npy":  # which cannot declare a fill value
            return _Conversion(alpha, fill_value=unused[0])
        run.listener.note(f"in {self._path}, integers are saved as floats, so that missing cells can be NaN")
        return _Conversion(alpha, as_floats=True)

    def _all_like(self, first: Piece, pieces: Iterable[Piece], run: Run) -> Iterator[Piece]:
        for piece in pieces:
            if _shape_and_type(piece) != _shape_and_type(first):
                raise RfpcaError(
                    f"cannot write {self._path} as one stack: {piece.sources[0]} holds {_shape_and_type(piece)}, "
                    f"and {first.sources[0]} holds {_shape_and_type(first)}",
                    "Keep each size and type in a run of its own, or copy the files whose rows have outlier 0.",
                )
            run.listener.advance(len(piece.values))
            yield piece


@dataclass(frozen=True)
class _Conversion:
    """What is done to the items so that they form one stack, and nothing about them is lost."""

    alpha: bool  # pictures that have none get an opaque one
    rows: int = 0  # shorter recordings are padded to this with NaN
    fill_value: int | None = None  # the integer that stands for a missing cell
    as_floats: bool = False  # integers become floats, to hold NaN

    def piece(self, items: Slice, values: Numbers) -> Piece:
        source = items.source
        if self.as_floats and values.dtype.kind in "iu":
            values = np.ma.filled(values.astype(np.result_type(values.dtype, np.float32)), np.nan)
        elif self.fill_value is not None:
            values = np.ma.filled(values, self.fill_value)
        if self.alpha and source.picture and not source.alpha:
            colours = values if values.ndim == 4 else values[..., None]
            opaque = np.full_like(colours[..., :1], source.white or 1)
            values = np.concatenate([colours, opaque], axis=3)
        if values.shape[1] < self.rows:
            values = np.pad(values, ((0, 0), (0, self.rows - values.shape[1]), (0, 0)), constant_values=np.nan)
        return Piece([usable_path(source.name)] * len(values), list(_indices(items)), values)


def _kept_slices(catalog: Catalog, kept: Bools) -> Iterator[Slice]:
    """The series of kept items, each short enough for one read. Flagged items are not read, since they may fail."""
    done = 0
    for source, span in zip(catalog.sources, catalog.spans, strict=True):
        own = kept[done : done + len(span)]
        done += len(span)
        step = 1 if is_long(source) else max(READ_BYTES // max(raw_bytes(source), 1), 1)
        for run in runs_of(span.start + np.flatnonzero(own)):
            yield from (Slice(source, low, min(low + step, run.stop)) for low in run[::step])


def _indices(items: Slice) -> range:
    """Where the items lie in their file."""
    return range(items.source.first + items.start, items.source.first + items.stop)


def _with_unjudged(file: list[Slice]) -> list[Slice]:
    if not (unjudged := list(file[0].source.unjudged)):
        return file
    catalog = Catalog((), unjudged)
    return sorted([*file, *_kept_slices(catalog, np.ones(catalog.count, bool))], key=lambda each: _indices(each).start)


def _of_hyperstack(file: list[Slice], *, alone: bool, all_channels: bool) -> tuple[list[Slice], list[Hyperstack]]:
    """One file's slices, as whole time points if it is a hyperstack; and what is left of its series."""
    source = file[0].source
    stacks = hyperstacks_of(source.path, alone=alone) if isinstance(source, Planes) else []
    if not stacks:
        return file, []
    times = np.concatenate([at + len(stacks) * stack.positions(stack.time_axis) for at, stack in enumerate(stacks)])
    judged = np.ones(len(times), bool)
    channel = source.channel
    if channel is not None and all("C" in stack.axes for stack in stacks):
        judged = np.concatenate([stack.positions(stack.axes.index("C")) for stack in stacks]) == channel
        channel = None if all_channels else channel
    planes = Catalog((), probe_file(source.name, Hints(ReadSettings(channel=channel)), "matrices").sources())
    read = judged if channel is not None else np.ones(len(times), bool)
    if planes.count != read.sum():
        raise ValueError(MISMATCH)
    flagged_times = np.delete(times[judged], [index for each in file for index in _indices(each)])
    kept = ~np.isin(times, flagged_times)
    ends = np.cumsum([math.prod(stack.shape) for stack in stacks])
    planes = replace(planes, sources=[one_channel(each, channel) for each in planes.sources])
    return list(_kept_slices(planes, kept[read])), list(map(Hyperstack.only, stacks, np.split(kept, ends)))


def _copy_beside(run: Run, files: list[list[Slice]], output: BinaryIO) -> None:
    from rfpca_cli.outputs.beside import KeptFrames, copy_beside
    from rfpca_cli.readers.hdf5.reader import Dataset

    pieces = defaultdict(list)
    for source in run.catalog.sources:
        if isinstance(source, Dataset) and source.layout.item_axis is not None and not source.reversed_axes:
            pieces[source.name].append(source)
    kept = [KeptFrames(pieces[file[0].source.name], list(map(_indices, file))) for file in files]
    if all(file.pieces for file in kept):
        copy_beside(kept, run.listener.warn, output)


def _survey(run: Run, slices: list[Slice]) -> tuple[set[int], list[int], range]:
    """The items' numbers of rows; and of the integer ones, their fill values and the range of their other cells."""
    run.listener.begin("Measuring the kept items", sum(each.stop - each.start for each in slices))
    lengths = set()
    fill_values: list[int] = []
    extremes: list[int] = []
    for _, values in _read(run, slices):
        run.listener.advance(len(values))
        lengths.add(values.shape[1])
        if values.dtype.kind not in "iu":
            continue
        present = np.ma.compressed(values)
        if len(present):
            extremes += [int(present.min()), int(present.max())]
        missing = np.ma.getdata(values)[np.ma.getmaskarray(values)]
        fill_values += missing[:1].tolist()
    return lengths, fill_values, range(min(extremes, default=0), max(extremes, default=-1) + 1)


def _read(run: Run, slices: list[Slice]) -> Iterator[tuple[Slice, Numbers]]:
    if any(is_long(each.source) for each in slices):  # the budget holds only one at a time
        return zip(slices, map(_originals, slices), strict=True)
    return zip(slices, run.stack.local.in_order(_originals, slices), strict=True)


def _example(run: Run) -> Numbers:
    """Some items that give an empty stack its shape and type."""
    for source in run.catalog.readable:
        with suppress(RfpcaError):
            return _originals(Slice(source, 0, 1))
    return np.empty((0, *run.stack.preparation.input_shape))


def _originals(items: Slice) -> Numbers:
    with reading_again(items.source):
        return items.source.originals(items.start, items.stop)


def _shape_and_type(piece: Piece) -> str:
    return f"{shape_text(piece.values.shape[1:])} of {piece.values.dtype.name}"


def hyperstacks_of(path: str, *, alone: bool) -> list[Hyperstack]:
    """A file's series, if they have named axes. Among other files, the channels of one picture are a time point."""
    if len(companion_files(path)) > 1:
        raise ValueError("it is split over several files")
    with TiffFile(path, is_scanimage=False, is_mmstack=False) as tiff:
        if not (tiff.is_ome or tiff.is_imagej or (tiff.is_shaped and '"axes"' in tiff.pages.first.description)):
            return []
        pages = [page.offset for series in tiff.series if series.kind == "ome" for page in series.pages if page]
        if pages != sorted(pages) or tiff.series[0].kind == "generic":
            raise ValueError(MISMATCH)
        return [_described(tiff, series, number, alone=alone) for number, series in enumerate(tiff.series)]


def joined(files: Sequence[list[Hyperstack]]) -> list[Hyperstack]:
    """The series of one file, or one series for several files that are alike. Otherwise there are none."""
    stacks = [stack for file in files for stack in file]
    if len(files) == 1 or not stacks:
        return [stack for stack in stacks if math.prod(stack.shape)]
    first = stacks[0]
    forms = {(stack.kind, stack.axes, stack.shape[1:], repr(stack.resolution)) for stack in stacks}
    if len(forms) > 1 or first.time_axis or any(len(file) != 1 for file in files):
        return []
    shape = sum(stack.shape[0] for stack in stacks), *first.shape[1:]
    shared = [name for name in first.of_planes if all(name in stack.of_planes for stack in stacks)]
    of_planes = {name: [value for stack in stacks for value in stack.of_planes[name]] for name in shared}
    return [replace(first, shape=shape, of_planes=of_planes)]


def _described(tiff: TiffFile, series: TiffPageSeries, number: int, *, alone: bool) -> Hyperstack:
    page = series.keyframe
    axes = series.axes[: series.ndim - page.ndim].replace("I", "Z")
    shape = series.shape[: len(axes)]
    if not axes or (axes == "C" and not alone):
        axes, shape = f"T{axes}", (1, *shape)
    if series.kind == "ome":
        metadata, of_planes = _ome_metadata(tiff.ome_metadata or "", number, axes, shape)
    else:
        stored = (tiff.shaped_metadata or [])[number] if series.kind == "shaped" else tiff.imagej_metadata or {}
        metadata = {name: value for name, value in stored.items() if name not in OUTDATED}
        labels = metadata.pop("Labels", [])
        of_planes = {"Labels": labels} if isinstance(labels, list) and len(labels) == math.prod(shape) else {}
    resolution = {"resolution": page.resolution, "resolutionunit": page.resolutionunit}
    return Hyperstack(series.kind, axes, shape, metadata, of_planes, resolution)


def _ome_metadata(xml: str, number: int, axes: str, shape: Dimensions) -> tuple[dict[str, Any], dict[str, list[Any]]]:
    image = _listed(xml2dict(xml)["OME"]["Image"])[number]
    pixels = image["Pixels"]
    metadata = {name: value for name, value in pixels.items() if name.startswith(OME_CALIBRATION)}
    metadata |= {name: str(image[name]) for name in ("Name", "AcquisitionDate") if name in image}
    metadata["Channel"] = _listed(pixels.get("Channel", []))
    planes = {tuple(plane.get(f"The{axis}") for axis in axes): plane for plane in _listed(pixels.get("Plane", []))}
    return metadata, {"Plane": [planes.get(place, {}) for place in np.ndindex(shape)]} if planes else {}


def _listed(elements: Any) -> list[Any]:
    """xml2dict gives a list only for an element that is repeated."""
    return elements if isinstance(elements, list) else [elements]
