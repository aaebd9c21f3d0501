"""What `--keep` carries over from ImageJ, OME and other TIFF files with named axes: those, and the calibration."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
from tifffile import TiffFile, TiffPageSeries, xml2dict

from rfpca_cli.arrays import Bools, Ints
from rfpca_cli.outputs.stacks import Dimensions, TiffSeries
from rfpca_cli.readers.tiff import companion_files

MISMATCH = "its pages are not as its metadata says"
# These count the planes, or point at them by number.
OUTDATED = ("ImageJ", "images", "channels", "slices", "frames", "hyperstack", "ROI", "Overlays", "shape", "truncated")
OME_CALIBRATION = ("PhysicalSize", "TimeIncrement", "SignificantBits")


@dataclass(frozen=True)
class Hyperstack:
    """One series of planes."""

    kind: str  # tifffile's name for the convention
    axes: str  # those that count planes, such as TZC
    shape: Dimensions
    metadata: dict[str, Any]
    of_planes: dict[str, list[Any]]  # the metadata that has a value for each plane
    resolution: dict[str, Any]

    @property
    def time_axis(self) -> int:
        """The axis of time, or else the one that stands in for it."""
        return self.axes.index("T") if "T" in self.axes else int(self.axes[0] == "C" and len(self.axes) > 1)

    def positions(self, axis: int) -> Ints:
        """Where each plane lies along an axis."""
        return np.indices(self.shape)[axis].ravel()

    def only(self, kept: Bools) -> "Hyperstack":
        shape = list(self.shape)
        shape[self.time_axis] = len(set(self.positions(self.time_axis)[kept]))
        of_planes = {name: list(compress(values, kept)) for name, values in self.of_planes.items()}
        return replace(self, shape=tuple(shape), of_planes=of_planes)

    def series(self) -> TiffSeries:
        return TiffSeries(self.shape, self.kind, self.metadata | self.of_planes | {"axes": self.axes}, self.resolution)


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


def joined(files: Sequence[list[Hyperstack]]) -> list[TiffSeries]:
    """The series of one file, or one series for several files that are alike. Otherwise there are none."""
    stacks = [stack for file in files for stack in file]
    if len(files) == 1 or not stacks:
        return [stack.series() for stack in stacks if math.prod(stack.shape)]
    first = stacks[0]
    forms = {(stack.kind, stack.axes, stack.shape[1:], repr(stack.resolution)) for stack in stacks}
    if len(forms) > 1 or first.time_axis or any(len(file) != 1 for file in files):
        return []
    shape = sum(stack.shape[0] for stack in stacks), *first.shape[1:]
    shared = [name for name in first.of_planes if all(name in stack.of_planes for stack in stacks)]
    of_planes = {name: [value for stack in stacks for value in stack.of_planes[name]] for name in shared}
    return [replace(first, shape=shape, of_planes=of_planes).series()]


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
