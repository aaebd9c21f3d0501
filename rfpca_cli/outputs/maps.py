"""Writing the heat maps of the printed rows. A map is the item's heat, scaled so that its peak is the item's score."""

import math
import os
from collections.abc import Callable
from functools import partial

import numpy as np
from PIL import Image
from PIL.PngImagePlugin import PngInfo

from rfpca_cli.arrays import Floats, Numbers
from rfpca_cli.detection.model import Model, Submodel
from rfpca_cli.detection.monitoring.counts import Counts
from rfpca_cli.detection.results import Row
from rfpca_cli.detection.screening import Needs, ScoredBatch, Sink, severity
from rfpca_cli.matrix_t.items import CACHE_CELLS, slices
from rfpca_cli.options import Shape
from rfpca_cli.outputs.files import item_stem, make_folder, replacing
from rfpca_cli.outputs.report.drawing import NOT_OBSERVED, Pictures, heat_colours
from rfpca_cli.outputs.stacks import HDF5_SUFFIXES, hdf5_stack
from rfpca_cli.parallel.run import Run
from rfpca_cli.prepare.loading import read_again
from rfpca_cli.prepare.preparation import Preparation, depth_ratio
from rfpca_cli.readers.resampling import resize
from rfpca_cli.readers.source import OWN_ATTRIBUTE
from rfpca_cli.wording import printable

TOP_SCORE = 20.0  # the colours run from 0 to this, evenly in log(1 + score), in every run
SCALE = "each map peaks at its item's score: dark blue is 0, purple 1, red 4, orange 9, pale yellow 20 or more"
MOST_PIXELS = 2048  # along a picture's longer side
LEAST_SIDE = 256  # of a recording's map
LEAST_OPACITY = 0.55  # of the colours over a picture, at a score of 0
OPACITY_GAIN = 0.4  # from there to TOP_SCORE


def is_one_file(path: str) -> bool:
    """Whether --maps names an HDF5 file, and not a folder."""
    return path.lower().endswith(HDF5_SUFFIXES) and not os.path.isdir(path)


def delivered_size(preparation: Preparation) -> Shape:
    return preparation.size if preparation.tile is None else preparation.input_shape


def as_delivered(values: Floats, preparation: Preparation) -> Floats:
    """Enlarge a map from `map_size` to `delivered_size` by repeating cells, which keeps the peak."""
    sides = zip(values.shape, delivered_size(preparation), strict=True)
    rows, cols = (((np.arange(after) + 0.5) * before / after).astype(int) for before, after in sides)
    return values[rows][:, cols]


class MapFile(Sink):
    """Writes the maps as numbers, in the order of the rows. Until the end they wait within the memory budget."""

    def __init__(self, path: str, counts: Counts, *, flagged_only: bool) -> None:
        self.needs = Needs.FLAGGED_MAPS if flagged_only else Needs.ALL_MAPS
        self._path = path
        self._counts = counts
        self._flagged_only = flagged_only
        self._waiting: list[tuple[Row, Callable[[], Floats]]] = []

    def add(self, batch: ScoredBatch) -> None:
        store = batch.run.stack.local.store
        unscored = np.full((1, 1), np.nan, np.float32)
        for item in batch.ids(flagged_only=self._flagged_only):
            values = batch.scored.maps.get(item, unscored)
            self._waiting.append((batch.plain_row(item), store.keep_value(values, values.nbytes)))

    def finish(self, run: Run) -> None:
        preparation = self._counts.model.preparation
        if self._flagged_only:
            self._waiting.sort(key=lambda pair: -severity(pair[0].weight, pair[0].score, self._counts.rule))
        dimensions = len(self._waiting), *delivered_size(preparation)
        attributes = {OWN_ATTRIBUTE: "maps", "scale": "each map peaks at its item's score"}
        tiled = preparation.tile is not None
        with (
            replacing(self._path) as file,
            hdf5_stack(file, "map", dimensions, np.dtype(np.float32), attributes, compressed=tiled) as append,
        ):
            for row, fetch in self._waiting:
                append([row.source], [row.index], as_delivered(fetch(), preparation)[None])


class MapFolder(Sink):
    """Writes each map as a PNG. It comes before the rows' sink, so a program that reads a row finds its map."""

    def __init__(self, folder: str, model: Model, *, flagged_only: bool) -> None:
        self.needs = Needs.FLAGGED_MAPS if flagged_only else Needs.ALL_MAPS
        self._folder = folder
        self._flagged_only = flagged_only
        self._drawers = [_Drawer(submodel) for submodel in model.submodels]

    def add(self, batch: ScoredBatch) -> None:
        make_folder(self._folder)
        ids = batch.ids(flagged_only=self._flagged_only)
        list(batch.run.stack.local.in_order(partial(self._save, batch), ids))

    def _save(self, batch: ScoredBatch, item: int) -> None:
        source, index = batch.run.catalog.locate(item)
        drawer = self._drawers[batch.detector_of(item)]
        shape = drawer.shape_for(source.shape)
        if (values := batch.scored.maps.get(item)) is None:
            pixels: Numbers = np.full((*shape, 3), NOT_OBSERVED, np.uint8)
        else:
            picture = read_again(source, index, shape) if drawer.over_pictures else None
            pixels = drawer.draw(values, shape, picture, ratio=depth_ratio(source, batch.model.preparation))
        row = batch.plain_row(item)
        notes = PngInfo()
        notes.add_text(OWN_ATTRIBUTE, "map")
        notes.add_text("Source", f"{printable(row.source)}, item {row.index}")
        notes.add_text("Comment", SCALE)
        path = os.path.join(self._folder, f"{item_stem(row.source, row.index)}.png")
        with replacing(path, durable=False) as file:
            Image.fromarray(pixels).save(file, "PNG", pnginfo=notes, compress_level=1)


class _Drawer:
    """Colours the maps of one detector."""

    def __init__(self, submodel: Submodel) -> None:
        self.over_pictures = submodel.takes_pictures
        self._pictures = Pictures(submodel.detector.model, submodel.preparation)
        self._input_shape = submodel.preparation.input_shape
        self._most_pixels = MOST_PIXELS if submodel.preparation.tile is None else math.inf
        self._colours = np.rint(heat_colours(np.linspace(0, 1, 256))).astype(np.float32)

    def shape_for(self, item_shape: Shape) -> Shape:
        if not self.over_pictures:
            rows, cols = (min(side * math.ceil(LEAST_SIDE / side), MOST_PIXELS) for side in self._input_shape)
            return rows, cols
        rows, cols = item_shape if min(item_shape) else self._input_shape
        reduction = min(self._most_pixels / max(rows, cols), 1)
        return max(round(rows * reduction), 1), max(round(cols * reduction), 1)

    def draw(self, values: Floats, shape: Shape, picture: Numbers | None, ratio: float) -> Numbers:
        """Colour a map, over the picture if there is one. That is (rows, cols, channels), and `ratio` scales it."""
        smoothing = Image.Resampling.BILINEAR if self.over_pictures else Image.Resampling.NEAREST
        levels = np.minimum(np.log1p(np.maximum(values, 0)) / np.log1p(TOP_SCORE), 1).astype(np.float32)
        levels = np.asarray(Image.fromarray(levels).resize(shape[::-1], smoothing))
        if picture is not None and picture.shape[:2] != shape:
            picture = resize(picture.mean(axis=2, dtype=np.float32), shape)[..., None]
        pixels = np.empty((*shape, 3), np.uint8)
        for band in slices(shape[0], CACHE_CELLS // shape[1]):
            colours = self._colours[np.rint(255 * levels[band]).astype(np.uint8)]
            if picture is not None:
                backdrop = self._pictures.levels(picture[band].mean(axis=2, dtype=np.float32) * np.float32(ratio))
                opacity = (LEAST_OPACITY + OPACITY_GAIN * levels[band])[..., None]
                colours = opacity * colours + (1 - opacity) * np.nan_to_num(backdrop)[..., None]
            pixels[band] = np.rint(colours)
        return pixels
