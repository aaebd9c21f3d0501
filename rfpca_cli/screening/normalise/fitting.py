"""Choosing how pictures are normalised, from a few dozen of the fitted items."""

from dataclasses import replace

import numpy as np

from rfpca_cli.arrays import Bools, Floats
from rfpca_cli.errors import FitError
from rfpca_cli.model.distribution import MatrixT
from rfpca_cli.model.items import Block
from rfpca_cli.model.whitening import Whitened
from rfpca_cli.screening.normalise.alignment import Alignment
from rfpca_cli.screening.normalise.light import Light
from rfpca_cli.screening.normalise.normaliser import Normaliser, PictureConverter, grey_of
from rfpca_cli.screening.normalise.picture_check import look_like_pictures
from rfpca_cli.screening.normalise.template_fitting import choose_crop, choose_template
from rfpca_cli.screening.normalise.warping import Frame
from rfpca_cli.screening.pooling import median_of, pooled, spread_out
from rfpca_cli.screening.results import InputSpec
from rfpca_cli.settings import MIN_PICTURE_SIDE, FitSettings, Shape, shape_text

FAR_FROM_ZERO = 1e3  # in deviations; float32 then still resolves a ten-thousandth of one


def choose_normaliser(
    examples: Block, whitened: Whitened | None, model: MatrixT, given: InputSpec, settings: FitSettings
) -> tuple[bool, Normaliser | None]:
    """Whether the items are pictures, and their normaliser. There is none if nothing would use it."""
    if given.from_tables:
        _refuse_picture_options(settings, "these are sensor recordings", "Leave the option out.")
        return False, None
    tones = _tones(model, given)
    pictures = tones(examples, whitened)
    if not (given.from_images or given.channels > 1 or look_like_pictures(pictures[:, 0], given.input_shape)):
        _refuse_picture_options(
            settings,
            f"these items of {shape_text(given.input_shape)} look like sensor recordings",
            "Leave the option out. If they are pictures, save them as image files, such as a multi-page TIFF.",
        )
        return False, None
    white = None if given.white is None else tones.of_level(given.white)
    grey = grey_of(pictures)
    alignment = _alignment(grey, given.input_shape, settings.align)
    in_line = grey if alignment is None else alignment.unshifted(grey, alignment.poses(grey))
    light = Light.of(pictures, in_line, tones.of_level(0), white, settings.light_tolerance / 100)
    if light is None and alignment is None and given.channels == 1 and not settings.pretrained:
        return True, None
    if alignment is not None:
        usual = median_of(Normaliser(tones, light, alignment).of_pictures(pictures, None).grey)
        alignment = replace(alignment, usual=usual)
    return True, Normaliser(tones, light, alignment)


def _tones(model: MatrixT, given: InputSpec) -> PictureConverter:
    shown = ~np.tile(given.ignored, given.channels)
    # A power of two divides exactly, so that equal pictures of any number type get equal copies.
    level, unit = float(np.median(model.mean[shown])), 2.0 ** round(np.log2(np.median(model.cell_scale[shown])))
    planes = np.split(model.mean, given.channels, axis=1)
    backdrop = np.hstack([_continued(plane, ~given.ignored) for plane in planes])
    return PictureConverter(given.channels, level if abs(level) > FAR_FROM_ZERO * unit else 0.0, unit, backdrop)


def _continued(plane: Floats, shown: Bools) -> Floats:
    """Each hidden cell gets the mean of the nearest shown ones, by averaging over ever smaller windows."""
    if shown.all():
        return plane
    filled, cells = np.where(shown, plane, plane[shown].mean()), 2
    while cells < 2 * max(plane.shape):
        filled = np.where(shown, plane, spread_out(pooled(filled, cells), plane.shape))
        cells *= 2
    return filled


def _alignment(grey: Floats, input_shape: Shape, choice: str) -> Alignment | None:
    size = grey.shape[1], grey.shape[2]
    if choice == "on" and min(size) < MIN_PICTURE_SIDE:
        raise FitError(
            f"--align on needs pictures of at least {MIN_PICTURE_SIDE} cells a side, and these are {shape_text(size)}",
            "Leave the option out, or give a larger --size.",
        )
    if choice == "off" or min(size) < MIN_PICTURE_SIDE:
        return None
    taken = Frame((input_shape[0] / max(input_shape), input_shape[1] / max(input_shape)), size)
    match = choose_template(grey, taken.extent, always=choice == "on")
    if match is None:
        return None
    alignment = Alignment(match.template, taken, taken, np.zeros(3))
    if (crop := choose_crop(match)) is not None:
        origin, extent = crop
        rows, cols = np.clip(np.ceil(extent / taken.spacing), MIN_PICTURE_SIDE, max(size)).astype(int).tolist()
        alignment = replace(alignment, frame=Frame(extent, (rows, cols)), origin=origin)
    return alignment


def _refuse_picture_options(settings: FitSettings, why: str, remedy: str) -> None:
    asked = {
        "--pretrained": settings.pretrained,
        "--align on": settings.align == "on",
        "--light-tolerance": settings.light_tolerance not in (0, FitSettings.light_tolerance),
    }
    for option, given in asked.items():
        if given:
            raise FitError(f"{option} is for pictures, and {why}", remedy)
