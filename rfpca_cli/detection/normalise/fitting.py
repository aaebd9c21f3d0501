"""Choosing how pictures are normalised, from a few dozen of the fitted items."""

from dataclasses import dataclass, replace

import numpy as np

from rfpca_cli.arrays import Bools, Floats
from rfpca_cli.detection.features.pooling import median_of, pooled, spread_out
from rfpca_cli.detection.normalise.alignment import Alignment, Template, Thumbnails, thumbnail_shape
from rfpca_cli.detection.normalise.light import Light
from rfpca_cli.detection.normalise.normaliser import Normaliser, PictureConverter, grey_of
from rfpca_cli.detection.normalise.warping import Extent, Frame, composed, inverted, spectra
from rfpca_cli.detection.results import InputSpec
from rfpca_cli.errors import FitError
from rfpca_cli.matrix_t.distribution import MatrixT
from rfpca_cli.matrix_t.items import Block
from rfpca_cli.matrix_t.whitening import Whitened
from rfpca_cli.options import MIN_PICTURE_SIDE, FitSettings, Shape, has_picture_shape, shape_text

# MERGED screening.normalise.picture_check
# Telling whether the items of an array are pictures or sensor recordings.

# These are checked by tests/screening/normalise/test_normalise.py, on the public pictures and recordings.
# Adjacent sensors differ far more than adjacent moments do. In a picture, the two directions are within this factor.
MAX_ANISOTROPY = 4.0
# Adjacent pixels differ by at most this share of what distant ones do. A frame of plain noise fails that, so it
# counts as a picture only if it is too wide to be a set of sensors.
MAX_ROUGHNESS, MOST_SENSORS = 0.75, 48


def look_like_pictures(examples: Floats, input_shape: Shape) -> bool:
    """`examples` are grey items, (n, rows, cols), with no gaps."""
    if not has_picture_shape(input_shape) or min(examples.shape[1:]) < 3:
        return False
    sides = (examples, examples.mT)
    near = np.array([_mean_change(side, 1) for side in sides])
    far = np.array([_mean_change(side, side.shape[1] // 3) for side in sides])
    per_pixel = near * examples.shape[1:] / input_shape
    if per_pixel.max() > MAX_ANISOTROPY * per_pixel.min():
        return False
    return min(input_shape) > MOST_SENSORS or bool((near < MAX_ROUGHNESS * far).all())


def _mean_change(items: Floats, step: int) -> float:
    return float(np.abs(items[:, step:] - items[:, :-step]).mean())


# MERGED screening.normalise.template_fitting
# Deciding whether pictures are shifted, turned and cropped, and building the template for it.

# The spread is the share of a picture's contrast that the template does not account for. The settings that
# decide `auto` are checked by `quality photos` and `quality robustness`.
SPREAD_QUANTILE = 0.75  # the template must suit most pictures, since a second kind would get meaningless poses
MAX_SPREAD = 0.25  # above this the pictures do not show one rigid thing, and a pose would be mostly noise
TURN_GAIN = 0.75  # turning must bring the spread under this share of what shifting leaves
MIN_AUTO_SIDE = 32  # in smaller pictures a camera's shift is a fraction of a cell, and aligning only blurs the shapes
TRIAL_ITEMS = 12
# The part is where the template's slopes reach this share of its steepest. It is cropped to if its box, with a margin
# in units of the longer side, leaves most of the frame out. Checked by `screw` in `quality photos`.
PART_SLOPE, CROP_MARGIN, MAX_CROP_SHARE = 0.25, 0.03, 0.65


@dataclass(frozen=True)
class TemplateFit:
    """A template, and how some pictures lie on it."""

    template: Template
    thumbnails: Floats

    @property
    def spread(self) -> float:
        return float(
            np.quantile(1 - np.square(np.maximum(self.template.correlations(self.thumbnails), 0)), SPREAD_QUANTILE)
        )


def choose_template(examples: Floats, extent: Extent, *, always: bool) -> TemplateFit | None:
    """From grey pictures, (n, rows, cols). None if they are better left where they are."""
    frame = Frame(extent, thumbnail_shape(extent, (examples.shape[1], examples.shape[2])))
    spectrum = spectra(examples, frame.shape)
    if always:
        return _matched(spectrum, frame, turns=True)
    if min(examples.shape[1:]) < MIN_AUTO_SIDE:
        return None
    shifted, turned = (_matched(spectrum[:TRIAL_ITEMS], frame, turns=turns) for turns in (False, True))
    # A part with background all round it lies loose, and may turn even if these few have not.
    turns = turned.spread < TURN_GAIN * shifted.spread or choose_crop(turned) is not None
    trial = turned if turns else shifted
    if trial.spread > MAX_SPREAD:
        return None
    match = _matched(spectrum, frame, turns=turns, start=trial.template)
    return match if match.spread < MAX_SPREAD else None


def _matched(spectrum: Floats, frame: Frame, *, turns: bool, start: Template | None = None) -> TemplateFit:
    """Starts from the most typical picture, and then takes the median of all as they lie on it."""
    view = Thumbnails(spectrum, frame, turns)
    template = start or Template(_most_typical(view(np.zeros((len(spectrum), 3)))), frame.extent, turns)
    poses = None
    for _ in range(2):
        poses = template.find(spectrum, poses)
        # The template is put where the part usually lies, so that as little as possible falls outside the frame.
        poses = composed(poses, inverted(_usual_pose(poses)))
        thumbnails = view(poses)
        template = Template(np.median(thumbnails, axis=0), frame.extent, turns)
    return TemplateFit(template, thumbnails)


def _usual_pose(poses: Floats) -> Floats:
    """(1, 3). Its shift is the median of those that lead back from the pictures' centres, which suits any angle."""
    back = inverted(poses)
    middle = np.angle(np.exp(1j * back[:, 2]).sum())
    angle = middle + np.median(np.angle(np.exp(1j * (back[:, 2] - middle))))
    return inverted(np.array([[*np.median(back[:, :2], axis=0), angle]]))


def _most_typical(thumbnails: Floats) -> Floats:
    flat = thumbnails.reshape(len(thumbnails), -1).astype(np.float64)
    distances = np.square(flat[:, None] - flat).sum(axis=2)
    typical: Floats = thumbnails[np.median(distances, axis=1).argmin()]
    return typical


def choose_crop(match: TemplateFit) -> tuple[Floats, Extent] | None:
    """The pose and the extent of a box around the part, in the template's frame. None if the part fills the frame."""
    frame = match.template.frame
    slopes = np.quantile(np.hypot(*np.gradient(match.thumbnails, *frame.spacing, axis=(1, 2))), 0.75, axis=0)
    part = slopes > PART_SLOPE * np.quantile(slopes, 0.99)
    if part.sum() < 4:
        return None
    points = np.stack([axis[index] for axis, index in zip(frame.axes, np.nonzero(part), strict=True)], axis=1)
    angle = 0.0
    if match.template.turns:
        down, across = np.linalg.eigh(np.cov(points.T))[1][:, -1]
        angle = (float(np.arctan2(across, down)) + np.pi / 4) % (np.pi / 2) - np.pi / 4
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    low, high = (points @ turn).min(axis=0), (points @ turn).max(axis=0)
    height, width = (high - low + 2 * CROP_MARGIN).tolist()
    if height * width > MAX_CROP_SHARE * frame.extent[0] * frame.extent[1]:
        return None
    return np.array([*(turn @ (low + high) / 2), angle]), (height, width)


# MERGED screening.normalise.fitting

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
