"""Choosing the preparation for a fit, and checking a saved model's against the options of a later run."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from rfpca_cli.arrays import Bools, Floats
from rfpca_cli.errors import RfpcaError
from rfpca_cli.inputs.catalog import Catalog
from rfpca_cli.options import MIN_ITEMS, PrepareSettings, Shape, has_picture_shape, shape_text
from rfpca_cli.prepare.detection_copy import SHORT, DetectionCopy, finer_copy, spectral_copy
from rfpca_cli.prepare.loading import Part, Problem
from rfpca_cli.prepare.masks import chosen_mask, hides_times, read_mask, resized_mask, stored_mask
from rfpca_cli.prepare.pictures import PicturePreparation
from rfpca_cli.prepare.preparation import Preparation, working_size
from rfpca_cli.prepare.recordings import EXAMPLE_CELLS, RecordingPreparation
from rfpca_cli.prepare.tiles import check_tile
from rfpca_cli.readers.recording import LONG_CELLS, samples_of
from rfpca_cli.readers.resampling import resize

SIGNAL_EXAMPLES = 32  # the most items that are read to choose between curves and spectra

# Whether pictures need tiles. Checked by tests/prepare/test_surface.py.
AUTO_TILE = 128
LEAST_TILES = 3  # along each side. On the narrow strips of `fabric`, tiles find nothing more.
LEAST_PICTURES = 10  # fewer cannot calibrate a picture's worst tile
PROBES = 5  # places among the inputs that are looked at
MOST_PIXELS = 1 << 21
GRID = 16  # areas along each side
# An area is like the others if its level departs by less than the surface's contrast plus this share of the level,
# and its contrast by less than this factor.
SHADING, CONTRAST_FACTOR = 0.03, 1.5
EVEN_SHARE = 0.9  # of the areas; photographs of parts have under 0.8
NOISE_CORRELATION = 0.15  # a difference between two pictures is noise if adjacent pixels correlate less
RUN_LAG, RUN_GROWTH = 4, 2  # in a run, frames this far apart differ this many times as much as adjacent ones


def choose_preparation(catalog: Catalog, settings: PrepareSettings) -> Preparation:
    plain: Preparation
    if catalog.sensors is None:
        plain = PicturePreparation.choose(catalog, settings)
    else:
        plain = RecordingPreparation.choose(catalog, catalog.sensors, settings)
    plain = _with_pixel_mask(plain, settings)
    if isinstance(settings.tile, int):
        check_tile(settings.tile, plain, catalog.label)
    elif settings.tile == "auto" and shows_surface(catalog, plain):
        plain = replace(plain, tile=AUTO_TILE)
    return replace(plain, copy=_choose_copy(catalog, settings, plain))


def reuse_preparation(
    catalog: Catalog, settings: PrepareSettings, stored: Preparation, shapes: Sequence[Shape], model_name: str
) -> Preparation:
    """A model's own preparation. A further mask may hide more cells, but no option may contradict the model.

    `shapes` are the input shapes of its kinds.
    """
    if catalog.readable:
        stored.check_takes(catalog, shapes, model_name)
    refit = "Leave the option out, or fit a new model with it."
    if settings.size is not None and working_size(stored.input_shape, settings.size) != stored.size:
        raise RfpcaError(f"--size contradicts {model_name}, which works at {shape_text(stored.size)}", refit)
    if settings.tile not in ("auto", stored.tile or "off"):
        tiles = f"tiles of {stored.tile}" if stored.tile else "none"
        raise RfpcaError(f"--tile contradicts {model_name}, which has {tiles}", refit)
    if settings.gray and stored.channels != 1:
        raise RfpcaError(f"--gray contradicts {model_name}, which keeps its colours or channels", refit)
    if settings.signal not in ("auto", stored.signal):
        how = "without" if stored.spectra is None else "on"
        raise RfpcaError(f"--signal contradicts {model_name}, which was fitted {how} spectra", refit)
    if settings.mask is None:
        return replace(stored, gray=stored.gray or settings.gray)
    mask = read_mask(settings.mask, stored.input_shape, stored.size)
    option = f"--mask {settings.mask}"
    if (stored.mask & ~mask).any():
        raise RfpcaError(f"{option} contradicts {model_name}: it shows cells that the model's mask hides", refit)
    if stored.spectra is not None and hides_times(mask, stored.time_axis):
        raise RfpcaError(f"{option} hides some times, and {model_name} compares spectra", "Mask whole sensors.")
    return replace(_with_pixel_mask(stored, settings), mask=mask, gray=stored.gray or settings.gray)


def _with_pixel_mask(preparation: Preparation, settings: PrepareSettings) -> Preparation:
    """With the mask at the pictures' own resolution, as tiles and the check for hits need it."""
    shape = preparation.input_shape
    if preparation.shaped_like_recordings or (settings.mask is None and settings.earlier_mask is None):
        return preparation
    if settings.mask is None:
        mask = chosen_mask(settings, shape, shape)
    else:
        mask = resized_mask(stored_mask(settings.mask, shape, preparation.size), shape)
    if preparation.pixel_mask is not None:
        mask = mask | preparation.pixel_mask
    return replace(preparation, pixel_mask=mask)


def _choose_copy(catalog: Catalog, settings: PrepareSettings, plain: Preparation) -> DetectionCopy | None:
    if (with_spectra := _copy_with_spectra(catalog, settings.signal, plain)) is not None:
        return with_spectra
    more_sensors_than_rows = plain.sensors is not None and plain.input_shape[0] < plain.input_shape[1]
    if settings.size is not None or more_sensors_than_rows or plain.channels > 3:
        return None
    return finer_copy(plain.input_shape, plain.size, recording=plain.shaped_like_recordings)


def _copy_with_spectra(catalog: Catalog, signal: str, plain: Preparation) -> DetectionCopy | None:
    """None unless spectra were asked for, or the items look like vibration or sound."""
    asked = signal == "spectrum"
    axis = plain.time_axis
    length, sensors = plain.input_shape[axis], plain.input_shape[1 - axis]
    sensors_averaged = plain.size[1 - axis] != sensors
    if not plain.shaped_like_recordings or sensors_averaged or hides_times(plain.mask, axis):
        if asked:
            raise RfpcaError(
                f"{catalog.label}: --signal spectrum needs recordings, with no sensors averaged and no times masked",
                "Leave the option out, or leave out --size and --mask.",
            )
        return None
    may_be_pictures = plain.sensors is None and has_picture_shape(plain.input_shape)
    if not asked and (signal == "curve" or length <= SHORT or may_be_pictures):
        return None
    wanted = min(max(EXAMPLE_CELLS // min(length * sensors, LONG_CELLS), MIN_ITEMS), SIGNAL_EXAMPLES)
    examples = []
    for source, index in map(catalog.locate, range(0, catalog.count, math.ceil(catalog.count / wanted))):
        with suppress(Exception):  # decoders raise every kind; the item gets its row later
            example = samples_of(source, index - source.first)
            examples.append(example[:].T if axis else example)
    if not examples:
        return None
    windows = plain.sensors is not None and plain.sensors.window is not None
    return spectral_copy(examples, (plain.size[axis], sensors), always=asked, transposed=bool(axis), windows=windows)


@np.errstate(all="ignore")
def shows_surface(catalog: Catalog, preparation: Preparation) -> bool:
    """Whether the items are large pictures of an even surface, whose texture is new in each.

    A detector's frames may be even too, but they differ by noise alone, or little by little.
    """
    large = min(preparation.input_shape) >= LEAST_TILES * AUTO_TILE and preparation.size != preparation.input_shape
    if not large or preparation.shaped_like_recordings or catalog.count < LEAST_PICTURES:
        return False
    correlations, growths = [], []
    for probe in range(PROBES):
        item = (2 * probe + 1) * (catalog.count - RUN_LAG) // (2 * PROBES)
        if _is_even(grey := _grey(catalog, item, preparation)):
            near, far = (_difference(grey, _grey(catalog, item + lag, preparation)) for lag in (1, RUN_LAG))
            energy = np.square(near).sum()
            correlations.append(max(np.sum(each[1:] * each[:-1]) for each in (near, near.T)) / energy)
            growths.append(np.square(far).sum() / energy)
        if probe > len(growths):  # two were not even; one might have been a fault
            return False
    is_noise = np.median(np.nan_to_num(correlations)) < NOISE_CORRELATION
    return bool(not is_noise and np.median(np.nan_to_num(growths)) < RUN_GROWTH)


def _grey(catalog: Catalog, item: int, preparation: Preparation) -> Floats:
    """One picture at its full size, or some rows of a vast one. It is NaN if it cannot be read."""
    picture = next(Part.of_item(catalog, item, preparation)().pictures(preparation, np.array([item])))
    if isinstance(picture, Problem):
        return np.full((1, 1), np.nan)
    planes = picture.planes()
    return planes[:, :: planes[0].size // MOST_PIXELS + 1].mean(axis=0, dtype=np.float32)


def _is_even(grey: Floats) -> bool:
    """Whether nearly all the observed areas look alike. Shading, an edge or a stripe along either axis is allowed."""
    levels = resize(grey, (GRID, GRID))
    if not (observed := np.isfinite(levels)).any():
        return False
    level = np.median(levels[observed])
    variances = resize(np.square(grey - level), (GRID, GRID)) - np.square(levels - level)
    contrasts = np.sqrt(np.maximum(variances, 0))
    contrast = np.median(contrasts[observed])
    alike = np.abs(_without_stripes(levels, observed)) < contrast + SHADING * abs(level)
    alike &= np.abs(_without_stripes(np.log(contrasts + contrast / 10), observed)) < np.log(CONTRAST_FACTOR)
    return bool(alike[observed].mean() >= EVEN_SHARE)


def _without_stripes(areas: Floats, observed: Bools) -> Floats:
    """Tukey's median polish, once."""
    areas = np.where(observed, areas, np.median(areas[observed]))
    areas -= np.median(areas, axis=0)
    return areas - np.median(areas, axis=1, keepdims=True)


def _difference(first: Floats, second: Floats) -> Floats:
    """The difference of two pictures once each has a mean of 0 and a length of 1. It is 0 where either is missing."""
    observed = np.isfinite(first) & np.isfinite(second)
    centred = [np.where(observed, each - each.sum(where=observed) / observed.sum(), 0) for each in (first, second)]
    return centred[0] / np.linalg.norm(centred[0]) - centred[1] / np.linalg.norm(centred[1])
