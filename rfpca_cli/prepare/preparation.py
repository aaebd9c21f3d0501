"""How items become the matrices that are modelled: their size, colour, scale and mask. A model keeps these."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np

from rfpca_cli.arrays import Bools, Numbers
from rfpca_cli.errors import RfpcaError, UnreadableError, describe
from rfpca_cli.inputs.catalog import Catalog, commonest, stands_in_for
from rfpca_cli.inputs.sensors import WIDE, may_have_item_per_row
from rfpca_cli.options import (
    MIN_ITEMS,
    PrepareSettings,
    ReadSettings,
    Sensors,
    Shape,
    Size,
    has_picture_shape,
    shape_text,
)
from rfpca_cli.prepare.detection_copy import DetectionCopy, finer_copy, spectral_copy
from rfpca_cli.prepare.spectra import SHORT
from rfpca_cli.prepare.timeline import choose_timeline
from rfpca_cli.readers.arrays import Array
from rfpca_cli.readers.formats import look
from rfpca_cli.readers.names import TIME, means
from rfpca_cli.readers.recording import IN_COLUMNS, LONG_CELLS, Samples, samples_of
from rfpca_cli.readers.resampling import resize
from rfpca_cli.readers.source import Broken, Hints, Source

# MERGED sources.prepare.preparation

SIZE_CAP = 128
MAX_SIDE = 8192
TILE_MAP_CELLS = 32  # along a tile's side
TIMELINE_FILES, TIMELINE_CELLS = 256, 2_000_000  # the most that are read to choose the timeline
SIGNAL_EXAMPLES = 32  # the most that are read to choose between curves and spectra
MASK_REMEDY = "Give an image or a .npy array of {}, non-zero where cells are to be ignored."
MAX_STRETCH = 2  # if every image would be distorted more than this, the model is the wrong one


@dataclass(frozen=True)
class Preparation:
    input_shape: Shape
    size: Shape
    channels: int | None  # None until the items have been decoded and show whether they have colour
    gray: bool  # whether dropping colour was asked for
    white: int | None  # the full-scale value that integer images are brought to
    picture: bool  # whether most items came from image files
    mask: Bools  # at `size`: the cells that the user masked
    unobserved: Bools  # at `size`: the cells that no fitted item had
    channel: int | None = None
    sensors: Sensors | None = None  # for recordings, whose `input_shape` is that of their timeline
    stretched: bool = False  # whether those are stretched to its length, or padded
    stack_rate: float | None = None  # as --rate gave it for arrays that have no `sensors`
    copy: DetectionCopy | None = None  # what detection sees, if that is not the item at `size`
    tile: int | None = None  # the side of the tiles in which a picture is also looked at
    pixel_mask: Bools | None = None  # the user's mask at `input_shape`; kept only for tiles

    @property
    def map_size(self) -> Shape:
        """That of the heat maps. With tiles it is much finer than the working size."""
        if self.tile is None:
            return self.size
        step = max(self.tile // TILE_MAP_CELLS, 1)
        return -(-self.input_shape[0] // step), -(-self.input_shape[1] // step)

    @property
    def spectra(self) -> DetectionCopy | None:
        return self.copy if self.copy is not None and self.copy.spectral else None

    @property
    def signal(self) -> str:
        return "curve" if self.spectra is None else "spectrum"

    @cached_property
    def ignored_in_copy(self) -> Bools:
        """A spectrum is ignored only if its whole sensor is."""
        if self.copy is None:
            return self.ignored
        if not self.copy.spectral:
            finer: Bools = resize(self.ignored, self.copy.size) > 1e-6
            return finer
        curves = self.ignored.T if self.copy.transposed else self.ignored
        return np.hstack([curves, np.tile(curves[:, list(self.copy.spectral)].all(axis=0), (len(curves), 1))])

    @property
    def rate(self) -> float | None:
        """The sampling rate of the items' rows, in Hz, if it is known."""
        return self.stack_rate if self.sensors is None else self.sensors.rate

    @property
    def matrix_shape(self) -> Shape:
        """Colour channels lie side by side."""
        return self.size[0], self.size[1] * (self.channels or 1)

    @property
    def sensor_names(self) -> tuple[str, ...] | None:
        return None if self.sensors is None else self.sensors.names

    @property
    def shaped_like_recordings(self) -> bool:
        """Arrays are shown as pictures too if they are large or about square."""
        short, long = sorted(self.input_shape)
        picture = self.picture or self.channels != 1 or short > 48 or (short >= 16 and long <= 1.5 * short)
        return self.sensors is not None or not picture

    @cached_property
    def ignored(self) -> Bools:
        return self.mask | self.unobserved

    @cached_property
    def hidden(self) -> int:
        """How many cells of the matrix are ignored."""
        return int(np.count_nonzero(self.ignored)) * (self.channels or 1)


def choose_preparation(catalog: Catalog, settings: PrepareSettings) -> Preparation:
    sensors = catalog.sensors
    plain = _for_matrices(catalog, settings) if sensors is None else _for_recordings(catalog, sensors, settings)
    if settings.tile is not None:
        check_tile(plain := replace(plain, tile=settings.tile), catalog.label)
        plain = replace(plain, pixel_mask=_pixel_mask(settings, plain))
    return replace(plain, copy=_choose_copy(catalog, settings, plain))


def check_tile(preparation: Preparation, whose: str) -> None:
    tile, shape = preparation.tile or 0, preparation.input_shape
    if preparation.shaped_like_recordings:
        raise RfpcaError(
            f"--tile is for pictures, and {whose} holds recordings",
            "Leave the option out. To cut a long recording into pieces, give --window N.",
        )
    if tile > min(shape):
        raise RfpcaError(
            f"a tile of {tile}x{tile} is larger than the pictures of {whose}, which are {shape_text(shape)}",
            f"Give a --tile of at most {min(shape)}, or leave it out.",
        )


def _pixel_mask(settings: PrepareSettings, preparation: Preparation) -> Bools | None:
    if settings.mask is None and settings.earlier_mask is None:
        return None
    shape = preparation.input_shape
    if settings.mask is None:
        return _chosen_mask(settings, shape, shape, stretchable=False)
    return _covering(_read_mask(settings.mask, shape, preparation.size), shape)


def _choose_copy(catalog: Catalog, settings: PrepareSettings, plain: Preparation) -> DetectionCopy | None:
    recording = plain.sensors is not None or replace(plain, channels=plain.channels or 3).shaped_like_recordings
    transposed = plain.sensors is None and plain.input_shape[0] < plain.input_shape[1]
    (length, sensors), size = (shape[:: -1 if transposed else 1] for shape in (plain.input_shape, plain.size))
    may_be_pictures = plain.sensors is None and has_picture_shape(plain.input_shape)
    always = settings.signal == "spectrum"
    if not recording or size[1] != sensors or _hides_times(plain.mask, transposed):
        if always:
            raise RfpcaError(
                f"{catalog.label}: --signal spectrum needs recordings, with no sensors averaged and no times masked",
                "Leave the option out, or leave out --size and --mask.",
            )
    elif always or (settings.signal == "auto" and length > SHORT and not may_be_pictures):
        examples = [each[:].T if transposed else each for each in _examples(catalog, length * sensors)]
        windows = plain.sensors is not None and plain.sensors.window is not None
        if examples and (
            copy := spectral_copy(examples, (size[0], sensors), always=always, transposed=transposed, windows=windows)
        ):
            return copy
    if settings.size is not None or (plain.sensors is not None and length < sensors):
        return None
    return finer_copy(plain.input_shape, plain.size, recording=recording)


def _hides_times(mask: Bools, transposed: bool) -> bool:
    """A spectrum is made from all of a sensor's samples, so a mask may hide only whole sensors."""
    return bool((mask.any(axis=int(transposed)) != mask.all(axis=int(transposed))).any())


def _examples(catalog: Catalog, cells: int) -> list[Samples]:
    wanted = min(max(TIMELINE_CELLS // min(cells, LONG_CELLS), MIN_ITEMS), SIGNAL_EXAMPLES)
    examples = []
    for item in range(0, catalog.count, -(-catalog.count // wanted)):
        source, index = catalog.locate(item)
        if not isinstance(source, Broken):
            with suppress(Exception):  # decoders raise every kind; the item gets its row later
                examples.append(samples_of(source, index - source.first))
    return examples


def _for_matrices(catalog: Catalog, settings: PrepareSettings) -> Preparation:
    sources = catalog.readable
    arrays = [source for source in sources if not source.picture]
    input_shape = commonest((source.shape, source.count) for source in arrays or sources)
    size = working_size(input_shape, settings.size)
    may_have_colour = not settings.gray and any(source.channels > 1 for source in sources)
    if max(size[0], size[1] * (3 if may_have_colour else 1)) > MAX_SIDE:
        raise RfpcaError(
            f"{catalog.label}: a working size of {shape_text(size)} is over the limit of {MAX_SIDE} a side"
            + (", which counts the three colours' columns" if may_have_colour else ""),
            "Give a smaller --size, or leave it out.",
        )
    depths = [(source.white, source.count) for source in sources if source.white or source.picture]
    return Preparation(
        input_shape=input_shape,
        size=size,
        channels=None if may_have_colour else 1,
        gray=settings.gray,
        white=commonest(depths) if depths else None,
        picture=commonest((source.picture, source.count) for source in sources),
        mask=_chosen_mask(settings, input_shape, size, stretchable=False),
        unobserved=np.zeros(size, bool),
        channel=next((source.channel for source in sources if source.channel is not None), None),
        stack_rate=catalog.rate,
    )


def _for_recordings(catalog: Catalog, sensors: Sensors, settings: PrepareSettings) -> Preparation:
    sources, count = catalog.readable, len(sensors.names)
    length, stretched = sensors.window or len(sensors.points or ()), False
    if not length and len(sources) < MIN_ITEMS:
        found = f"{catalog.label} has only {len(sources)} recording{'s' * (len(sources) > 1)}"
        remedy = f"To cut a long log into items, give their number of rows, such as: --window {_window_for(sensors)}"
        if may_have_item_per_row(sensors):
            remedy = (
                "If each row is one item, such as a spectrum, give --item-per-row. If it is a log, give --window N."
            )
        elif count >= MIN_ITEMS and sensors.kind == "table" and (count >= WIDE or not means(TIME, sensors.time or "")):
            remedy += f". {IN_COLUMNS}"
        raise RfpcaError(f"{found}, and a fit needs many", remedy)
    if not length:
        wanted = min(TIMELINE_FILES, max(TIMELINE_CELLS // math.prod(sources[0].shape), MIN_ITEMS))
        examples = list(islice(_readable(sources[:: -(-len(sources) // wanted)]), wanted)) or [np.zeros((1, count))]
        length, stretched = choose_timeline(examples, SIZE_CAP)
    size = working_size((length, count), settings.size) if settings.size else (min(length, SIZE_CAP), count)
    if size[1] != count or size[0] > min(length, MAX_SIDE):
        raise RfpcaError(
            f"{catalog.label}: a working size of {shape_text(size)} does not suit recordings of {length}x{count}",
            f"Sensors are never averaged together. Give --size ROWSx{count}, with up to {min(length, MAX_SIDE)} rows.",
        )
    nothing = np.zeros(size, bool)
    mask = _chosen_mask(settings, (length, count), size, stretchable=True)
    return Preparation((length, count), size, 1, settings.gray, None, False, mask, nothing, None, sensors, stretched)


def _chosen_mask(settings: PrepareSettings, input_shape: Shape, size: Shape, *, stretchable: bool) -> Bools:
    """`stretchable` says that an earlier mask may have another number of rows, as a timeline does."""
    if settings.mask is not None:
        return read_mask(settings.mask, input_shape, size)
    if settings.earlier_mask is None:
        return np.zeros(size, bool)
    earlier, shape = settings.earlier_mask
    if shape[stretchable:] != input_shape[stretchable:]:
        raise RfpcaError(
            f"the earlier model's mask is for items of {shape_text(shape)}, and these are {shape_text(input_shape)}",
            "Give a --mask for these, or leave out --like.",
        )
    return _covering(earlier, size)


def _covering(hidden: Bools, size: Shape) -> Bools:
    """A cell is masked if any of those that it covers is."""
    mask: Bools = hidden if hidden.shape == size else resize(hidden, size) > 1e-6
    return mask


def _window_for(sensors: Sensors) -> int:
    """An example for a message: half a second of sound."""
    return round(sensors.rate / 2) if sensors.kind == "sound" and sensors.rate else 100


def _readable(sources: Iterable[Source]) -> Iterator[Samples]:
    for source in sources:
        with suppress(UnreadableError, OSError):  # it gets its row later
            yield samples_of(source, 0)


def reuse_preparation(
    catalog: Catalog, settings: PrepareSettings, stored: Preparation, shapes: Sequence[Shape], model: str
) -> Preparation:
    """A model's own preparation. A further mask may hide more cells, but nothing may contradict it.

    `shapes` are the input shapes of its kinds.
    """
    if catalog.readable and stored.sensors is not None:
        _check_recordings(catalog, stored.sensors, model)
    elif catalog.readable:
        _check_matrices(catalog, stored, shapes, model)
    refit = "Leave the option out, or fit a new model with it."
    if settings.size is not None and working_size(stored.input_shape, settings.size) != stored.size:
        raise RfpcaError(f"--size contradicts {model}, which works at {shape_text(stored.size)}", refit)
    if settings.tile not in (None, stored.tile):
        raise RfpcaError(
            f"--tile contradicts {model}, which has {f'tiles of {stored.tile}' if stored.tile else 'none'}", refit
        )
    if settings.gray and stored.channels != 1:
        raise RfpcaError(f"--gray contradicts {model}, which was fitted in colour", refit)
    if settings.signal not in ("auto", stored.signal):
        raise RfpcaError(
            f"--signal contradicts {model}, which was fitted {'without' if stored.spectra is None else 'on'} spectra",
            refit,
        )
    mask = stored.mask if settings.mask is None else read_mask(settings.mask, stored.input_shape, stored.size)
    if (stored.mask & ~mask).any():
        raise RfpcaError(
            f"--mask {settings.mask} contradicts {model}: it shows cells that the model's mask hides", refit
        )
    if stored.spectra is not None and _hides_times(mask, stored.spectra.transposed):
        raise RfpcaError(
            f"--mask {settings.mask} hides some times, and {model} compares spectra", "Mask whole sensors."
        )
    if stored.tile is not None and (further := _pixel_mask(settings, stored)) is not None:
        stored = replace(stored, pixel_mask=further if stored.pixel_mask is None else further | stored.pixel_mask)
    return replace(stored, mask=mask, gray=stored.gray or settings.gray)


def _check_recordings(catalog: Catalog, sensors: Sensors, model: str) -> None:
    if catalog.sensors is None and not stands_in_for(source := catalog.readable[0], sensors):
        raise UnreadableError(
            f"{source.name} holds items of {shape_text(source.shape)}, but {model} takes {len(sensors.names)} sensors",
            "Give recordings, or arrays of items × rows × sensors.",
        )


def _check_matrices(catalog: Catalog, stored: Preparation, shapes: Sequence[Shape], model: str) -> None:
    if catalog.sensors is not None:
        raise UnreadableError(
            f"{catalog.readable[0].name} is a recording, and {model} was fitted on pictures or arrays",
            "Fit a model on such recordings.",
        )
    _check_shapes([source for source in catalog.readable if not source.picture], stored.input_shape, f"{model} takes")
    stretches = (each.shape[0] * cols / (each.shape[1] * rows) for each in catalog.readable for rows, cols in shapes)
    if not any(1 / MAX_STRETCH < stretch < MAX_STRETCH for stretch in stretches):
        _check_shapes(catalog.readable, stored.input_shape, f"{model} takes")


def changes(catalog: Catalog, preparation: Preparation, shapes: Sequence[Shape]) -> list[str]:
    """A warning for each way in which images have to be brought into line. `shapes` are those of the kinds."""
    pictures = [source for source in catalog.readable if source.picture]
    warnings = []
    for odd, what in (
        (
            [source for source in pictures if source.shape not in shapes],
            f"another size, resized to {' or '.join(map(shape_text, dict.fromkeys(shapes)))}",
        ),
        (
            [source for source in pictures if depth_ratio(source, preparation) != 1],
            f"another bit depth, rescaled to {(preparation.white or 0).bit_length()}-bit",
        ),
    ):
        if odd:
            count = sum(source.count for source in {id(source): source for source in odd}.values())
            warnings.append(f"{count} {'image' if count == 1 else 'images'} of {what} (first: {odd[0].name})")
    return warnings


def depth_ratio(source: Source, preparation: Preparation) -> float:
    return preparation.white / source.white if source.picture and source.white and preparation.white else 1


def read_mask(path: str, input_shape: Shape, size: Shape) -> Bools:
    mask = _covering(_read_mask(path, input_shape, size), size)
    if mask.all():
        raise RfpcaError(f"the mask {path} hides every cell", MASK_REMEDY.format(shape_text(input_shape)))
    return mask


def _read_mask(path: str, input_shape: Shape, size: Shape) -> Bools:
    """As it is stored, which must be at one of these two shapes."""
    expected = MASK_REMEDY.format(shape_text(input_shape))
    try:
        looked = look(path, Hints(ReadSettings()), "stills")
        if looked.outcome is None:
            raise UnreadableError("it is not an image or an array")
        source, *others = looked.sources()
        if others or source.count > 1:
            raise UnreadableError("it holds more than one matrix")
        hidden: Bools = np.any(source.read(0, 1, source.shape)[0] != 0, axis=2)
    except Exception as error:  # decoders report a damaged file with every kind of exception
        cause = error.cause if isinstance(error, RfpcaError) else describe(error)
        raise RfpcaError(f"cannot read the mask {path}: {cause}", expected) from None
    if hidden.shape not in (input_shape, size):
        raise RfpcaError(f"the mask {path} is {shape_text(hidden.shape)}, unlike the items", expected)
    return hidden


def working_size(input_shape: Shape, size: Size | None) -> Shape:
    # Each side is capped on its own, so that a long recording does not have its few sensors averaged together.
    if size is None:
        return min(input_shape[0], SIZE_CAP), min(input_shape[1], SIZE_CAP)
    return input_shape if size == "native" else size


def _check_shapes(sources: list[Source], shape: Shape, whose: str) -> None:
    for source in sources:
        if source.shape != shape:
            remedy = "Give items of one shape, and a model fitted on it."
            if isinstance(source, Array):
                flat = source.count == 1 and shape[0] * shape[1] in source.shape
                remedy += f" For flattened rows, give --shape {shape_text(shape)}." if flat else " See also --axis."
            cause = f"{source.name} holds items of {shape_text(source.shape)}, but {whose} {shape_text(shape)}"
            raise UnreadableError("; ".join([cause, *source.notes]), remedy)


# MERGED sources.prepare.geometry
# The preparation of a kind whose pictures have another size or other proportions than the commonest.


def for_pictures_of(common: Preparation, input_shape: Shape) -> Preparation:
    """As a model of those pictures alone would prepare them."""
    if not common.picture or input_shape == common.input_shape:
        return common
    if common.size != working_size(common.input_shape, None):  # --size was given
        return with_geometry(common, input_shape, common.size, None)
    size = working_size(input_shape, None)
    return with_geometry(common, input_shape, size, finer_copy(input_shape, size, recording=False))


def with_geometry(common: Preparation, input_shape: Shape, size: Shape, copy: DetectionCopy | None) -> Preparation:
    if (input_shape, size, copy) == (common.input_shape, common.size, common.copy):
        return common
    mask, unobserved = (resize(cells, size) > 1e-6 for cells in (common.mask, common.unobserved))
    pixel_mask = None if common.pixel_mask is None else resize(common.pixel_mask, input_shape) > 1e-6
    return replace(
        common, input_shape=input_shape, size=size, copy=copy, mask=mask, unobserved=unobserved, pixel_mask=pixel_mask
    )


# MERGED sources.prepare.planes
# Bringing items as stored to the working size, colour and scale.

LUMA = np.array([0.299, 0.587, 0.114], np.float32)
CHROMA_NOISE = 2  # of 255: lossy formats leave this much colour in a grey picture


def prepare(stored: Numbers, source: Source, preparation: Preparation) -> tuple[Numbers, int]:
    """(n, 1 or 3, rows, cols) at the working size, and how many of the items have colour."""
    dtype = stored.dtype.newbyteorder("=")
    if dtype.kind == "b" or (dtype.kind == "f" and dtype.itemsize not in (4, 8)):
        dtype = np.dtype(np.float64 if dtype.itemsize > 8 else np.float32)
    planes = resize(stored.astype(dtype, copy=False).transpose(0, 3, 1, 2), preparation.size)
    coloured = 0
    if planes.shape[1] > 1:
        noise = CHROMA_NOISE if source.picture and source.white == 255 else 0
        planes, coloured = _settle_colour(planes, noise, keep=preparation.channels != 1)
    ratio = depth_ratio(source, preparation)
    return planes if ratio == 1 else (planes * np.float64(ratio)).astype(np.float32), coloured


def _settle_colour(planes: Numbers, noise: float, *, keep: bool) -> tuple[Numbers, int]:
    """Grey that was saved as RGB becomes exactly its green channel. Real colour is kept, or else becomes its luma."""
    with np.errstate(invalid="ignore", over="ignore"):
        spread = planes.max(axis=1).astype(np.float64) - planes.min(axis=1)
        coloured = (spread > noise).any(axis=(1, 2))
        if not coloured.any():
            return planes[:, 1:2], 0
        red, green, blue = planes.swapaxes(0, 1)[:, :, None]
        kept = planes if keep else LUMA[0] * red + LUMA[1] * green + LUMA[2] * blue
    return kept if coloured.all() else np.where(coloured[:, None, None, None], kept, green), int(coloured.sum())
