"""Writing projections or reconstructions as they arrive. An item that could not be used is all NaN."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import BinaryIO, NamedTuple

import numpy as np

from rfpca_cli.arrays import Floats, Numbers
from rfpca_cli.errors import RfpcaError
from rfpca_cli.matrix_t.projection import Projection
from rfpca_cli.options import Shape
from rfpca_cli.outputs.files import item_stem, make_folder, may_name_folder, replacing
from rfpca_cli.outputs.rows import csv_line
from rfpca_cli.outputs.stacks import HDF5_SUFFIXES, Dimensions, Piece, hdf5_stack, write_npy
from rfpca_cli.readers.npy import OWN_COMMENT
from rfpca_cli.readers.source import OWN_ATTRIBUTE
from rfpca_cli.wording import counted

DOUBLE = np.dtype("<f8")
GROSS_WEIGHT = 0.01  # one item below this weight could outweigh the variance of all the others
ARRAY_FORMATS = {".npy": "npy"} | dict.fromkeys(HDF5_SUFFIXES, "hdf5")


class Projected(NamedTuple):
    piece: Piece
    weights: Floats


@dataclass
class Overview:
    """What the summary line and the report say of all the items."""

    weights: Floats
    leading: Floats  # (n, 2): the two cells of Z that have the most variance
    ranks: dict[float, Shape]  # for the report: the rank that each of some values of --rank gives
    # Sums of squares about the mean, weighted as in the fit: in all, as kept, and as each of `ranks` would keep.
    squares: Floats

    def kept_text(self) -> str:
        """The share of the items' variance that is kept. It can be far less than the factors' eigenvalues suggest."""
        total, kept = self.squares[:2]
        if not 0 < total < np.inf:
            return "an unknown share of the variance, since no item varies as the model's do"
        share = f"{kept / total:.1%} of the variance"
        gross = int(np.count_nonzero(self.weights < GROSS_WEIGHT))
        return f"{share} (not counting {counted(gross, 'gross outlier')})" if gross else share


def projection_format(path: str, *, reconstruct: bool) -> str:
    """The format that an output's name asks for: "npy", "hdf5", "csv" or "folder"."""
    suffix = os.path.splitext(path)[1].lower()
    if reconstruct and os.path.isdir(path):
        return "folder"
    if suffix in ARRAY_FORMATS:
        return ARRAY_FORMATS[suffix]
    if reconstruct and may_name_folder(path):
        return "folder"
    if not reconstruct and suffix == ".csv":
        return "csv"
    endings = ".npy or .h5, or name a folder for pictures" if reconstruct else ".npy, .h5 or .csv"
    raise RfpcaError(f"cannot tell which format {path} should have", f"End its name in {endings}.")


def save_projections(
    path: str, dimensions: Dimensions, parts: Iterable[Projected], projection: Projection, *, reconstruct: bool
) -> None:
    """Writes one file. Projections are tagged as rfpca's own. Reconstructions are not, so that they can be screened."""
    form = projection_format(path, reconstruct=reconstruct)
    pieces = (part.piece for part in parts)
    with replacing(path) as file:
        if form == "npy":
            write_npy(file, dimensions, DOUBLE, pieces, comment=b"" if reconstruct else OWN_COMMENT)
        elif form == "csv":
            file.writelines(csv_lines(dimensions[1:], parts))
        else:
            _write_hdf5(file, dimensions, parts, projection, name="reconstruction" if reconstruct else "projection")


def save_pictures(folder: str, parts: Iterable[Projected], white: int | None) -> None:
    """Writes a picture of each item that could be used. `white` is the inputs' white level, if they have one."""
    for piece, weights in parts:
        make_folder(folder)
        for source, index, values, weight in zip(*piece, weights, strict=True):
            if not np.isnan(weight):
                _save_picture(os.path.join(folder, item_stem(source, index)), values, white)


def _write_hdf5(
    file: BinaryIO, dimensions: Dimensions, parts: Iterable[Projected], projection: Projection, name: str
) -> None:
    all_weights = np.empty(dimensions[0])
    beside: dict[str, Floats] = {"weight": all_weights}
    for side, components in (("row", projection.rows), ("col", projection.cols)):
        beside |= {f"{side}_components": components.vectors, f"{side}_variances": components.variances}
    attributes = {OWN_ATTRIBUTE: name} if name == "projection" else {}
    with hdf5_stack(file, name, dimensions, DOUBLE, attributes, beside=beside) as append:
        done = 0
        for piece, weights in parts:
            append(*piece)
            all_weights[done : done + len(weights)] = weights
            done += len(weights)


def csv_lines(rank: Dimensions, parts: Iterable[Projected]) -> Iterator[bytes]:
    from pydantic_core import to_json  # it finds a float's shortest exact text ten times as fast as `repr`

    names = [f"z{row}_{col}" for row, col in np.ndindex(rank)]
    yield csv_line(["source", "index", *names])
    for (sources, indices, values), _ in parts:
        text = to_json(values.reshape(len(values), -1).tolist(), inf_nan_mode="constants")
        rows = text[2:-2].replace(b"NaN", b"").replace(b"Infinity", b"inf").split(b"],[")
        quoted = {source: csv_line([source])[:-1] for source in set(sources)}
        lines = (b"%b,%d,%b\n" % (quoted[name], at, row) for name, at, row in zip(sources, indices, rows, strict=True))
        yield b"".join(lines)


def _save_picture(stem: str, values: Numbers, white: int | None) -> None:
    """Writes a PNG if that can hold the inputs' range, and otherwise a TIFF of floats."""
    grey = values.ndim == 2
    png_limit = 65535 if grey else 255
    if white is not None and white <= png_limit:
        from PIL import Image

        pixels = np.rint(np.nan_to_num(values).clip(0, white)).astype(np.uint8 if white <= 255 else np.uint16)
        with replacing(f"{stem}.png", durable=False) as file:
            Image.fromarray(pixels).save(file, "PNG", compress_level=1)
    else:
        from tifffile import imwrite

        with replacing(f"{stem}.tif", durable=False) as file, np.errstate(over="ignore"):
            imwrite(file, values.astype(np.float32), photometric="minisblack" if grey else "rgb")
