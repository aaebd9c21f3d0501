"""Choosing how pictures are normalised, from a few dozen of the fitted items."""

from dataclasses import dataclass, replace

import numpy as np

from rfpca_cli.arrays import Bools, Floats
from rfpca_cli.detection.features.pooling import median_of, pooled, spread_out
from rfpca_cli.detection.normalise.alignment import Alignment, Template, Thumbnails
from rfpca_cli.detection.normalise.normaliser import Light, Normaliser, PictureConverter, grey_of
from rfpca_cli.detection.normalise.warping import Extent, Frame, composed, cosine_coefficients, inverted
from rfpca_cli.detection.reference import squared_distances
from rfpca_cli.detection.results import InputSpec
from rfpca_cli.errors import FitError
from rfpca_cli.matrix_t.distribution import MatrixT
from rfpca_cli.matrix_t.items import Block
from rfpca_cli.matrix_t.whitening import Whitener
from rfpca_cli.options import MIN_PICTURE_SIDE, FitSettings, Shape, has_picture_shape, shape_text

FAR_FROM_ZERO = 1e3  # in deviations; float32 then still resolves a ten-thousandth of one
COLOUR_FACTOR = 3  # an array's three channels are taken for colours if their deviations are within this factor

# Pictures or recordings? Checked by tests/detection/test_normalise.py, on the public pictures and recordings.
# Adjacent sensors differ far more than adjacent moments do. In a picture, the two directions are within this factor.
MAX_ANISOTROPY = 4.0
MAX_ROUGHNESS = 0.75  # adjacent pixels differ by at most this share of what distant ones do
MOST_SENSORS = 48  # plain noise is rougher, so it counts as a picture only if it is too wide to be a set of sensors

# The template. Checked by `quality photos` and `quality robustness`.
WAVES = 48  # cosines along the longer side that the pose is found from
SPREAD_QUANTILE = 0.75  # the template must suit most pictures, since a second kind would get meaningless poses
MAX_SPREAD = 0.25  # above this the pictures do not show one rigid thing, and a pose would be mostly noise
TURN_GAIN = 0.75  # turning must bring the spread under this share of what shifting leaves
MIN_AUTO_SIDE = 32  # in smaller pictures a camera's shift is a fraction of a cell, and aligning only blurs the shapes
IN_LINE = 0.1  # in cells; pictures that shift less are left as they are. The bottles shift by 0.27.
TRIAL_ITEMS = 12

# The crop. Checked by `screw` in `quality photos`.
SLOPE_QUANTILE = 0.75  # a cell's slope is this quantile over the pictures
PART_SLOPE = 0.25  # the part is where the slopes reach this share of the steepest
STEEPEST_QUANTILE = 0.99
MIN_PART_CELLS = 4
CROP_MARGIN = 0.03  # in units of the longer side
MAX_CROP_SHARE = 0.65  # of the picture's area


@dataclass(frozen=True)
class TemplateFit:
    """A template, and some pictures as they lie on it."""

    template: Template
    thumbnails: Floats
    poses: Floats

    @property
    def spread(self) -> float:
        """The share of a picture's contrast that the template does not account for."""
        correlations = np.maximum(self.template.correlations(self.thumbnails), 0)
        return float(np.quantile(1 - np.square(correlations), SPREAD_QUANTILE))


def choose_normaliser(
    examples: Block, whitener: Whitener, given: InputSpec, settings: FitSettings
) -> tuple[bool, Normaliser | None]:
    """Whether the items are pictures, and their normaliser. There is none if nothing would use it."""
    if given.from_tables:
        _refuse_picture_options(settings, "these are sensor recordings", "Leave the option out.")
        return False, None
    converter = _converter(whitener.model, given)
    pictures = converter(examples, whitener(examples) if examples.gaps else None)
    if not (given.from_images or given.channels > 1 or look_like_pictures(pictures[:, 0], given.input_shape)):
        _refuse_picture_options(
            settings,
            f"these items of {shape_text(given.input_shape)} look like sensor recordings",
            "Leave the option out. If they are pictures, save them as image files, such as a multi-page TIFF.",
        )
        return False, None
    grey = grey_of(pictures)
    alignment = _alignment(grey, given.input_shape, settings.align)
    unshifted = grey if alignment is None else alignment.unshifted(grey, alignment.poses(grey))
    black, white = 0.0, None  # the converted levels of no light and of clipping, for channels with their own units
    if isinstance(converter.base, float) and isinstance(converter.unit, float):
        black = -converter.base / converter.unit
        white = None if given.white is None else (given.white - converter.base) / converter.unit
    light = Light.of(pictures, unshifted, black, white, settings.light_tolerance / 100)
    if light is None and alignment is None and given.channels == 1 and not settings.pretrained:
        return True, None
    if alignment is not None:
        aligned = Normaliser(converter, light, alignment).of_pictures(pictures, gaps=None)
        alignment = replace(alignment, usual=median_of(aligned.grey))
    return True, Normaliser(converter, light, alignment)


def look_like_pictures(examples: Floats, input_shape: Shape) -> bool:
    """Whether grey items with no gaps, (n, rows, cols), are pictures and not sensor recordings."""
    if not has_picture_shape(input_shape) or min(examples.shape[1:]) < 3:
        return False
    directions = (examples, examples.mT)

    def mean_change(items: Floats, step: int) -> float:
        return float(np.abs(items[:, step:] - items[:, :-step]).mean())

    adjacent = np.array([mean_change(items, step=1) for items in directions])
    distant = np.array([mean_change(items, step=items.shape[1] // 3) for items in directions])
    per_pixel = adjacent * examples.shape[1:] / input_shape
    if per_pixel.max() > MAX_ANISOTROPY * per_pixel.min():
        return False
    return min(input_shape) > MOST_SENSORS or bool((adjacent < MAX_ROUGHNESS * distant).all())


def choose_template(grey: Floats, taken: Frame, *, always: bool) -> TemplateFit | None:
    """Fit a template to grey pictures, (n, rows, cols). Gives None if they are better left where they are."""
    # The thumbnails have square cells, where the working size allows.
    rows, cols = np.clip(np.rint(np.multiply(WAVES, taken.extent)), WAVES // 4, taken.shape).astype(int).tolist()
    frame = Frame(taken.extent, (rows, cols))
    coefficients = cosine_coefficients(grey, frame.shape)
    if always:
        return _fit_template(coefficients, frame, turns=True)
    if min(taken.shape) < MIN_AUTO_SIDE:
        return None
    shifted = _fit_template(coefficients[:TRIAL_ITEMS], frame, turns=False)
    turned = _fit_template(coefficients[:TRIAL_ITEMS], frame, turns=True)
    turns = turned.spread < TURN_GAIN * shifted.spread
    if not turns and np.quantile(np.hypot(*(shifted.poses[:, :2] / taken.spacing).T), SPREAD_QUANTILE) < IN_LINE:
        return None
    # A part with background all round it lies loose, and may turn even if these few have not.
    turns = turns or choose_crop(turned) is not None
    trial = turned if turns else shifted
    if trial.spread > MAX_SPREAD:
        return None
    fit = _fit_template(coefficients, frame, turns=turns, template=trial.template)
    return fit if fit.spread < MAX_SPREAD else None


def choose_crop(fit: TemplateFit) -> tuple[Floats, Extent] | None:
    """The pose and the extent of a box around the part, in the template's frame. None if the part fills the frame."""
    frame = fit.template.frame
    gradients = np.gradient(fit.thumbnails, *frame.spacing, axis=(1, 2))
    slopes = np.quantile(np.hypot(*gradients), SLOPE_QUANTILE, axis=0)
    rows, cols = np.nonzero(slopes > PART_SLOPE * np.quantile(slopes, STEEPEST_QUANTILE))
    if len(rows) < MIN_PART_CELLS:
        return None
    points = np.column_stack([frame.axes[0][rows], frame.axes[1][cols]])
    angle = 0.0
    if fit.template.turns:  # the box follows the part's long axis, by the smallest turn that does so
        _, eigenvectors = np.linalg.eigh(np.cov(points.T))
        down, across = eigenvectors[:, -1]
        angle = (float(np.arctan2(across, down)) + np.pi / 4) % (np.pi / 2) - np.pi / 4
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    low, high = (points @ turn).min(axis=0), (points @ turn).max(axis=0)
    height, width = (high - low + 2 * CROP_MARGIN).tolist()
    if height * width > MAX_CROP_SHARE * frame.extent[0] * frame.extent[1]:
        return None
    centre = turn @ (low + high) / 2
    return np.array([*centre, angle]), (height, width)


def _refuse_picture_options(settings: FitSettings, why: str, remedy: str) -> None:
    asked = {
        "--pretrained": settings.pretrained,
        "--align on": settings.align == "on",
        "--light-tolerance": settings.light_tolerance not in (0, FitSettings.light_tolerance),
    }
    for option, given in asked.items():
        if given:
            raise FitError(f"{option} is for pictures, and {why}", remedy)


def _converter(model: MatrixT, given: InputSpec) -> PictureConverter:
    """Channels that are not a picture's colours each get their own unit, so that a faint one counts as much."""
    shown = ~given.ignored
    planes, scales = (np.array(np.split(each, given.channels, axis=1)) for each in (model.mean, model.cell_scale))
    backdrop = np.hstack([_continued(plane, shown) for plane in planes])
    by_channel = np.median(scales[:, shown], axis=1)
    is_colour = given.channels == 3 and (given.from_images or by_channel.max() < COLOUR_FACTOR * by_channel.min())
    axis = None if given.channels == 1 or is_colour else 1
    # A power of two divides exactly, so that equal pictures of any number type are converted alike.
    unit = 2.0 ** np.rint(np.log2(np.median(scales[:, shown], axis=axis)))
    level = np.median(planes[:, shown], axis=axis)
    base = np.where(np.abs(level) > FAR_FROM_ZERO * unit, level, 0)
    if axis is None:
        return PictureConverter(given.channels, float(base), float(unit), backdrop)
    return PictureConverter(given.channels, base[:, None, None], unit[:, None, None], backdrop)


def _continued(plane: Floats, shown: Bools) -> Floats:
    """Give each hidden cell the mean of the nearest shown ones, by averaging over ever smaller windows."""
    if shown.all():
        return plane
    filled = np.where(shown, plane, plane[shown].mean())
    cells = 2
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
    if (fit := choose_template(grey, taken, always=choice == "on")) is None:
        return None
    if (crop := choose_crop(fit)) is None:
        return Alignment(fit.template, taken, frame=taken, origin=np.zeros(3))
    origin, extent = crop
    rows, cols = np.clip(np.ceil(extent / taken.spacing), MIN_PICTURE_SIDE, max(size)).astype(int).tolist()
    return Alignment(fit.template, taken, Frame(extent, (rows, cols)), origin)


def _fit_template(coefficients: Floats, frame: Frame, *, turns: bool, template: Template | None = None) -> TemplateFit:
    """From `template` or else the most typical picture, twice take the median of all as they lie on it."""
    thumbnails = Thumbnails(coefficients, frame, turns=turns)
    if template is None:
        unmoved = thumbnails.unmoved()
        flat = unmoved.reshape(len(unmoved), -1).astype(np.float64)
        template = Template(unmoved[np.median(squared_distances(flat, flat), axis=1).argmin()], frame.extent, turns)
    poses = None
    for _ in range(2):
        poses = template.find(thumbnails, poses)
        # The template is put where the part usually lies, so that as little as possible falls outside the frame.
        poses = composed(poses, inverted(_usual_pose(poses)))
        aligned = thumbnails(poses)
        template = Template(np.median(aligned, axis=0), frame.extent, turns)
    assert poses is not None
    return TemplateFit(template, aligned, poses)


def _usual_pose(poses: Floats) -> Floats:
    """The median pose, (1, 3). It is taken of those that lead back from the pictures, which suits any angle."""
    back = inverted(poses)
    mean_angle = np.angle(np.exp(1j * back[:, 2]).sum())
    angle = mean_angle + np.median(np.angle(np.exp(1j * (back[:, 2] - mean_angle))))
    return inverted(np.array([[*np.median(back[:, :2], axis=0), angle]]))
