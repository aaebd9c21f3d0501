"""Heat maps as files. A map is the item's heat, scaled so that its peak is the item's score."""

import math
import os
from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np
from PIL import Image
from PIL.PngImagePlugin import PngInfo

from rfpca_cli.arrays import Floats, Numbers
from rfpca_cli.detection.model import Model, Submodel
from rfpca_cli.detection.results import Row
from rfpca_cli.detection.scoring import ScoredPart
from rfpca_cli.errors import RfpcaError
from rfpca_cli.jobs.screen import Screening, severity
from rfpca_cli.matrix_t.items import CACHE_CELLS, slices
from rfpca_cli.options import Shape
from rfpca_cli.outputs.files import check_takes_files, item_stem, make_folder, may_name_folder, replacing
from rfpca_cli.outputs.report.drawing import NOT_OBSERVED, Pictures, heat_colours
from rfpca_cli.outputs.rows import printable
from rfpca_cli.outputs.stacks import HDF5_SUFFIXES, hdf5_stack
from rfpca_cli.prepare.loading import read_again
from rfpca_cli.prepare.preparation import Preparation, depth_ratio
from rfpca_cli.readers.resampling import resize
from rfpca_cli.readers.source import OWN_ATTRIBUTE

# MERGED outputs.maps

TOP_SCORE = 20.0  # the colours run from 0 to this, evenly in log(1 + score), in every run
SCALE = "each map peaks at its item's score: dark blue is 0, purple 1, red 4, orange 9, pale yellow 20 or more"
MOST_PIXELS, LEAST_SIDE = 2048, 256  # along a picture's longer side; along each side of a recording's map


def is_one_file(path: str) -> bool:
    return path.lower().endswith(HDF5_SUFFIXES) and not os.path.isdir(path)


def check_folder(path: str) -> None:
    if not may_name_folder(path):
        raise RfpcaError(
            f"cannot write maps to {path or '(an empty path)'}: it is neither a folder nor named like an HDF5 file",
            "Give --maps a folder for pictures, or a name that ends in .h5 for numbers.",
        )
    check_takes_files(path, "maps")


class MapDrawer:
    def __init__(self, model: Submodel) -> None:
        self._pictures, self._shape = Pictures(model.detector.model, model.preparation), model.preparation.input_shape
        self.over_items = model.takes_pictures
        self._most_pixels = MOST_PIXELS if model.preparation.tile is None else math.inf
        self._colours = np.rint(heat_colours(np.linspace(0, 1, 256))).astype(np.float32)

    def shape_for(self, shape: Shape) -> Shape:
        rows, cols = shape if self.over_items and min(shape) else self._shape
        if not self.over_items:
            return _whole_multiple(rows), _whole_multiple(cols)
        reduction = min(self._most_pixels / max(rows, cols), 1)
        return max(round(rows * reduction), 1), max(round(cols * reduction), 1)

    def save(
        self, folder: str, row: Row, shape: Shape, values: Floats | None, item: Numbers | None, ratio: float
    ) -> None:
        """`values` is the map, if the row has one. `item` is (rows, cols, channels), and `ratio` brings it to scale."""
        pixels = (
            np.full((*shape, 3), NOT_OBSERVED, np.uint8) if values is None else self._drawn(shape, values, item, ratio)
        )
        notes = PngInfo()
        for key, text in (
            (OWN_ATTRIBUTE, "map"),
            ("Source", f"{printable(row.source)}, item {row.index}"),
            ("Comment", SCALE),
        ):
            notes.add_text(key, text)
        with replacing(os.path.join(folder, f"{item_stem(row.source, row.index)}.png"), durable=False) as file:
            Image.fromarray(pixels).save(file, "PNG", pnginfo=notes, compress_level=1)

    def _drawn(self, shape: Shape, values: Floats, item: Numbers | None, ratio: float) -> Numbers:
        smoothing = Image.Resampling.BILINEAR if self.over_items else Image.Resampling.NEAREST
        levels = np.minimum(np.log1p(np.maximum(values, 0)) / np.log1p(TOP_SCORE), 1).astype(np.float32)
        levels = np.asarray(Image.fromarray(levels).resize(shape[::-1], smoothing))
        if item is not None and item.shape[:2] != shape:
            item = resize(item.mean(axis=2, dtype=np.float32), shape)[..., None]
        pixels = np.empty((*shape, 3), np.uint8)
        for band in slices(shape[0], CACHE_CELLS // shape[1]):
            colours = self._colours[np.rint(255 * levels[band]).astype(np.uint8)]
            if item is not None:
                backdrop = self._pictures.levels(item[band].mean(axis=2, dtype=np.float32) * np.float32(ratio))
                opacity = (0.55 + 0.4 * levels[band])[..., None]
                colours = opacity * colours + (1 - opacity) * np.nan_to_num(backdrop)[..., None]
            pixels[band] = np.rint(colours)
        return pixels


def _whole_multiple(side: int) -> int:
    return min(side * -(-LEAST_SIDE // side), MOST_PIXELS)


def delivered_size(preparation: Preparation) -> Shape:
    return preparation.size if preparation.tile is None else preparation.input_shape


def as_delivered(values: Floats, preparation: Preparation) -> Floats:
    """From `map_size` to `delivered_size`, by repeating cells, which keeps the peak."""
    sides = zip(values.shape, delivered_size(preparation), strict=True)
    rows, cols = (((np.arange(after) + 0.5) * before / after).astype(int) for before, after in sides)
    delivered: Floats = values[rows][:, cols]
    return delivered


def save_maps(path: str, count: int, model: Model, maps: Iterable[tuple[Row, Floats | None]]) -> None:
    """As numbers. A row that has no score has a map of NaN."""
    preparation, single = model.preparation, np.dtype(np.float32)
    dimensions = count, *delivered_size(preparation)
    attributes = {OWN_ATTRIBUTE: "maps", "scale": "each map peaks at its item's score"}
    with (
        replacing(path) as file,
        hdf5_stack(file, "map", dimensions, single, attributes, compressed=preparation.tile is not None) as append,
    ):
        for row, values in maps:
            cells = np.full((1, 1), np.nan, single) if values is None else values
            append([row.source], [row.index], as_delivered(cells, preparation)[None])


# MERGED jobs.screen.maps
# Writing the heat maps of the rows that are printed, while those stream past.


def _printed(screening: Screening, scored_part: ScoredPart) -> Iterator[tuple[int, Row]]:
    return ((scored_part.span[at], screening.plain_row(scored_part, at)) for at in screening.shown(scored_part))


def drawing_maps(folder: str, screening: Screening, parts: Iterable[ScoredPart]) -> Iterator[ScoredPart]:
    """A part is passed on once its maps are written, so a program that reads a row finds its map."""
    run, drawers = screening.run, list(map(MapDrawer, screening.model.submodels))

    def draw(scored_part: ScoredPart, printed: tuple[int, Row]) -> None:
        (item, row), (source, index) = printed, run.catalog.locate(printed[0])
        drawer = drawers[screening.detectors_of(scored_part, [item])[item]]
        values, shape = scored_part.maps.get(item), drawer.shape_for(source.shape)
        picture = read_again(source, index, shape) if values is not None and drawer.over_items else None
        drawer.save(folder, row, shape, values, picture, depth_ratio(source, screening.model.preparation))

    for scored_part in parts:
        make_folder(folder)
        for _ in run.stack.local.in_order(partial(draw, scored_part), _printed(screening, scored_part)):
            pass
        yield scored_part


class MapFile:
    """`detect` prints its rows only once it has them all, so the maps wait within the memory budget."""

    def __init__(self, screening: Screening) -> None:
        self._screening = screening
        self._waiting: list[tuple[Row, Callable[[], Floats | None]]] = []

    def watch(self, parts: Iterable[ScoredPart]) -> Iterator[ScoredPart]:
        keep = self._screening.run.stack.local.store.keep_value
        for scored_part in parts:
            for item, row in _printed(self._screening, scored_part):
                values = scored_part.maps.get(item)
                self._waiting.append((row, keep(values, 0 if values is None else values.nbytes)))
            yield scored_part

    def save(self, path: str) -> None:
        screening = self._screening
        if screening.flagged_only:
            self._waiting.sort(key=lambda pair: -severity(pair[0].weight, pair[0].score, screening.rule))
        save_maps(path, len(self._waiting), screening.model, ((row, fetch()) for row, fetch in self._waiting))
