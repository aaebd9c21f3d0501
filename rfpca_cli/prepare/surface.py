"""Telling from a few pictures whether they need tiles. tests/prepare/test_surface.py checks the constants."""

import numpy as np

from rfpca_cli.arrays import Bools, Floats
from rfpca_cli.inputs.catalog import Catalog
from rfpca_cli.prepare.loading import Part, Problem
from rfpca_cli.prepare.preparation import Preparation
from rfpca_cli.readers.resampling import resize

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
