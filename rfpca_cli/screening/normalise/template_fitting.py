"""Deciding whether pictures are shifted, turned and cropped, and building the template for it."""

from dataclasses import dataclass

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.screening.normalise.pose import Template, Thumbnails, thumbnail_shape
from rfpca_cli.screening.normalise.warping import Extent, Frame, composed, inverted, spectra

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
