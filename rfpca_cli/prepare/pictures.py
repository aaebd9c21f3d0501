"""Preparing pictures and the items of arrays: bringing them to the working size, colour and scale."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Self

import numpy as np

from rfpca_cli.arrays import Floats, Ints, Numbers
from rfpca_cli.errors import RfpcaError, UnreadableError
from rfpca_cli.inputs.catalog import Catalog, commonest
from rfpca_cli.options import MIN_ITEMS, PrepareSettings, Shape, shape_text
from rfpca_cli.prepare.detection_copy import finer_copy
from rfpca_cli.prepare.masks import chosen_mask
from rfpca_cli.prepare.preparation import MAX_SIDE, SIZE_CAP, Preparation, Prepared, depth_ratio, working_size
from rfpca_cli.prepare.timeline import Timeline, on_timeline
from rfpca_cli.readers.arrays import Array
from rfpca_cli.readers.resampling import resize
from rfpca_cli.readers.source import Source

LUMA = np.array([0.299, 0.587, 0.114], np.float32)
CHROMA_NOISE = 2  # of 255: lossy formats leave this much colour in a grey picture
MAX_STRETCH = 2  # if every picture would be distorted more than this, the model is the wrong one
MOST_COLUMNS = 5 * SIZE_CAP  # by default, of all the channels side by side; a fit's time grows with its cube
# Two sizes are near if their sides are within the first factor on average, and their proportions within the second.
# Released models hold pictures to these.
SCALE_TOLERANCE, ASPECT_TOLERANCE = 2.5, 1.5
CLOSE = 0.2  # of those tolerances
USUAL_SHARE = 0.2  # a size that more of the pictures have is not an odd one


class PicturePreparation(Preparation):
    @classmethod
    def choose(cls, catalog: Catalog, settings: PrepareSettings) -> Self:
        """For a fit. It has colour if any file does, until the values show that all the items are grey."""
        sources = catalog.readable
        arrays = [source for source in sources if not source.picture]
        input_shape = typical_shape((source.shape, source.count) for source in arrays or sources)
        channels = 1 if settings.gray else commonest((source.channels, source.count) for source in sources)
        if channels == 1 and not settings.gray and any(source.channels == 3 for source in sources):
            channels = 3
        size = working_size(input_shape, settings.size)
        if settings.size is None:
            size = size[0], min(size[1], MOST_COLUMNS // channels)
        if max(size[0], size[1] * channels) > MAX_SIDE:
            colours = ", which counts the columns of every channel" if channels > 1 else ""
            raise RfpcaError(
                f"{catalog.label}: a working size of {shape_text(size)} "
                f"is over the limit of {MAX_SIDE} a side{colours}",
                "Give a smaller --size, or leave it out.",
            )
        depths = [(source.white, source.count) for source in sources if source.white or source.picture]
        return cls(
            input_shape=input_shape,
            size=size,
            channels=channels,
            gray=settings.gray,
            mask=chosen_mask(settings, input_shape, size),
            unobserved=np.zeros(size, bool),
            white=commonest(depths) if depths else None,
            picture=commonest((source.picture, source.count) for source in sources),
            channel=next((source.channel for source in sources if source.channel is not None), None),
            stack_rate=catalog.rate,
            tile=settings.tile if isinstance(settings.tile, int) else None,
            any_channels=True,
        )

    def prepare(self, stored: Numbers, source: Source) -> Prepared:
        planes, coloured = self.planes(stored, source, self.size, self.channels)
        if self.copy is None:
            return Prepared(planes, None, {}, coloured)
        if not self.copy.spectral:
            return Prepared(planes, self.planes(stored, source, self.copy.size, planes.shape[1])[0], {}, coloured)
        samples = stored[..., 0].mT if self.copy.transposed else stored[..., 0]
        curves, extras = on_timeline(samples, Timeline(samples.shape[1], self.copy.size[0], stretched=False))
        return Prepared(planes, self.copy.with_spectra(curves, [samples])[:, None], extras, coloured)

    def planes(self, stored: Numbers, source: Source, size: Shape, channels: int) -> tuple[Numbers, int]:
        """The items as (n, 1 or channels, rows, cols), and how many of them have colour."""
        dtype = stored.dtype.newbyteorder("=")
        if dtype.kind == "b" or (dtype.kind == "f" and dtype.itemsize not in (4, 8)):
            dtype = np.dtype(np.float64 if dtype.itemsize > 8 else np.float32)
        planes = resize(stored.astype(dtype, copy=False).transpose(0, 3, 1, 2), size)
        coloured = 0
        if planes.shape[1] == 3:
            noise = CHROMA_NOISE if source.picture and source.white == 255 else 0
            planes, coloured = _settle_colour(planes, noise, keep=channels > 1)
        elif planes.shape[1] > 1:
            coloured = len(planes)
            planes = planes if channels > 1 else planes.mean(axis=1, keepdims=True)
        if (ratio := depth_ratio(source, self)) != 1:
            planes = (planes * np.float64(ratio)).astype(np.float32)
        return planes, coloured

    def check_takes(self, catalog: Catalog, shapes: Sequence[Shape], model_name: str) -> None:
        sources = catalog.readable
        if catalog.sensors is not None:
            raise UnreadableError(
                f"{sources[0].name} is a recording, and {model_name} was fitted on pictures or arrays",
                "Fit a model on such recordings.",
            )
        self._check_shapes([source for source in sources if not source.picture], model_name)
        stretches = (each.shape[0] * cols / (each.shape[1] * rows) for each in sources for rows, cols in shapes)
        # After earlier runs, the only new picture may be an odd one.
        if not catalog.continued and not any(1 / MAX_STRETCH < stretch < MAX_STRETCH for stretch in stretches):
            self._check_shapes(sources, model_name)

    def _check_shapes(self, sources: list[Source], model_name: str) -> None:
        shape = self.input_shape
        source = next((source for source in sources if source.shape != shape), None)
        if source is None:
            return
        remedy = "Give items of one shape, and a model fitted on it."
        if isinstance(source, Array):
            flattened = source.count == 1 and shape[0] * shape[1] in source.shape
            remedy += f" For flattened rows, give --shape {shape_text(shape)}." if flattened else " See also --axis."
        cause = f"{source.name} holds items of {shape_text(source.shape)}, but {model_name} takes {shape_text(shape)}"
        raise UnreadableError("; ".join([cause, *source.notes]), remedy)


def size_distances(some: Ints, others: Ints) -> Floats:
    """The table of distances between shapes, each (n, 2). It is in tolerances, so 1 or less is near."""
    down, across = np.log(some).T[:, :, None] - np.log(others).T[:, None]
    by_scale = np.abs(down + across) / 2 / np.log(SCALE_TOLERANCE)
    return np.maximum(by_scale, np.abs(down - across) / np.log(ASPECT_TOLERANCE))


def typical_shape(counted: Iterable[tuple[Shape, int]]) -> Shape:
    """The commonest of the shapes that many pictures have, or that are close to the most central one."""
    totals: Counter[Shape] = Counter()
    for shape, count in counted:
        totals[shape] += count
    shapes, counts = np.array(list(totals)), np.array(list(totals.values()))
    median = np.quantile(shapes, [0.5], axis=0, weights=counts, method="inverted_cdf")
    central = shapes[size_distances(shapes, median).argmin()]
    close = size_distances(shapes, central[None])[:, 0] <= CLOSE
    many = counts > max(USUAL_SHARE * counts.sum(), MIN_ITEMS)
    return list(totals)[int(np.where(close | many, counts, 0).argmax())]


def for_pictures_of(common: Preparation, input_shape: Shape) -> Preparation:
    """The preparation of a kind whose pictures have this shape, as a model of them alone would choose it."""
    if not common.picture or input_shape == common.input_shape:
        return common
    if common.size != working_size(common.input_shape, None):  # --size was given
        return common.with_geometry(input_shape, common.size, None)
    size = working_size(input_shape, None)
    return common.with_geometry(input_shape, size, finer_copy(input_shape, size, recording=False))


def conversion_warnings(catalog: Catalog, preparation: Preparation, shapes: Sequence[Shape]) -> list[str]:
    """A warning for the pictures of another size than any of `shapes`, and one for those of another bit depth."""
    pictures = list({id(source): source for source in catalog.readable if source.picture}.values())
    sizes = " or ".join(map(shape_text, dict.fromkeys(shapes)))
    bits = (preparation.white or 0).bit_length()
    resized = [each for each in pictures if each.shape not in shapes]
    rescaled = [each for each in pictures if depth_ratio(each, preparation) != 1]
    warnings = []
    for what, sources in ((f"size, resized to {sizes}", resized), (f"bit depth, rescaled to {bits}-bit", rescaled)):
        if count := sum(source.count for source in sources):
            noun = "image" if count == 1 else "images"
            warnings.append(f"{count} {noun} of another {what} (first: {sources[0].name})")
    return warnings


def _settle_colour(planes: Numbers, noise: float, *, keep: bool) -> tuple[Numbers, int]:
    """Grey that was saved as RGB becomes exactly its green channel. Real colour is kept, or else becomes its luma."""
    with np.errstate(invalid="ignore", over="ignore"):
        spread = planes.max(axis=1).astype(np.float64) - planes.min(axis=1)
        coloured = (spread > noise).any(axis=(1, 2))
        if not coloured.any():
            return planes[:, 1:2], 0
        red, green, blue = planes.swapaxes(0, 1)[:, :, None]
        kept = planes if keep else LUMA[0] * red + LUMA[1] * green + LUMA[2] * blue
    if not coloured.all():
        kept = np.where(coloured[:, None, None, None], kept, green)
    return kept, int(coloured.sum())
