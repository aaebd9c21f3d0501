"""Finding a hit of one pixel in a fixed detector's frames, which averaging to the working size would hide.

A pixel's *spike* is how far it stands above or below the pixels around it. The frame is divided into cells, and each
cell's highest spike, its *peak*, is measured against what normal frames have there. No law of the noise is assumed.
"""

import math
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import ClassVar, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rfpca_cli.arrays import Floats, Ints, Numbers
from rfpca_cli.detection.calibration import Calibration, Statistic
from rfpca_cli.detection.checks import Context
from rfpca_cli.detection.checks.tiles import calibrated, each_picture
from rfpca_cli.detection.explain.heat import to_unit_peak
from rfpca_cli.detection.results import Explanation, Predictions
from rfpca_cli.detection.training.pipeline import DetectorFit
from rfpca_cli.matrix_t.items import Block
from rfpca_cli.options import DEFAULT_THRESHOLD, MIN_ITEMS, FitSettings
from rfpca_cli.parallel.run import Run
from rfpca_cli.prepare.loading import Loaded, Problem
from rfpca_cli.prepare.preparation import Preparation
from rfpca_cli.prepare.tiles import FullPicture

SENTENCE = "At full resolution, the pixel at row {row}, column {col} stands out. Look for a cosmic ray or a hot pixel."
MOST_CELLS, LEAST_SIDE = 128 * 128, 8  # of a frame; in pixels, of a cell
MOST_FRAMES = 256  # each is scanned for the calibration
PATTERN_FRAMES, PATTERN_PIXELS = 15, 1 << 23  # the fixed pattern is learnt from no more than either
MOST_FIXED = 1 << 19  # pixels of that pattern, which bounds the model's size
USUAL = 0.9  # the quantile of the peaks that counts as usual: of a cell over the frames, and of a frame over its cells
QUIETEST = 0.05  # no cell's usual peak is taken to be under this quantile of them all
STATISTICS = (Statistic(resolution=0.05),) * 2  # the evidence is the log of a ratio
LOG_SHARE = 1.0  # taken off the score, so that this check adds only a tenth to the false alarms
WIDESPREAD = 9  # a fault in more cells than this is better described by the whole picture
TINY = 1e-20  # in place of 0, as a divisor


@dataclass(frozen=True, eq=False)
class FixedPattern:
    """The pixels that have a spike in every frame, such as hot ones and those at the edge of a gap."""

    pixels: Ints  # flat indices
    spikes: Floats
    weights: Floats  # below 1 where a pixel is noisier than its cell
    tolerance: float  # the share by which the light may change the spikes

    @classmethod
    def of(cls, spikes: Floats, tolerance: float) -> Self:
        """Learn it from the spikes of a few frames, which are sorted in place."""
        spikes.sort(axis=0)
        quarter = len(spikes) // 4
        medians, spreads = spikes[len(spikes) // 2], spikes[-1 - quarter] - spikes[quarter]
        noise = _by_pixel(_by_cell(np.add, spreads) / _side(spreads) ** 2 + TINY, spreads).ravel()
        prominence = np.abs(medians.ravel()) / noise
        pixels = np.flatnonzero(prominence > 1).astype(np.int32)
        pixels = np.sort(pixels[np.argsort(-prominence[pixels], kind="stable")[:MOST_FIXED]])
        return cls(pixels, medians.flat[pixels], 1 / np.maximum(spreads.flat[pixels] / noise[pixels] / 2, 1), tolerance)

    def departures(self, picture: FullPicture) -> Floats:
        """The size of each pixel's spike, less the pattern."""
        spikes = _spikes(picture)
        own = spikes.flat[self.pixels]
        beyond = np.maximum(np.abs(own - self.spikes) - self.tolerance * np.abs(self.spikes), 0)
        spikes.flat[self.pixels] = np.where(own == 0, 0, beyond * self.weights)  # it may be missing
        return np.abs(spikes, out=spikes)

    def peaks(self, picture: FullPicture) -> Floats:
        return _by_cell(np.maximum, self.departures(picture))


@dataclass(frozen=True, eq=False)
class HitCheck:
    attribute: ClassVar[str] = "hits"
    calibrated_on: ClassVar[None] = None  # its few false alarms hardly move the rate

    pattern: FixedPattern
    usual: Floats  # (channels, down, across): each cell's usual peak
    calibration: Calibration

    def predict(self, earlier: Predictions, items: Block, loaded: Loaded, context: Context) -> Predictions | Problem:
        evidence, hits = [], []
        for picture in loaded.pictures(context.preparation, items.ids):
            if isinstance(picture, Problem):
                return picture
            ratios = _ratios(self.pattern.peaks(picture), self.usual)
            evidence.append(_evidence(ratios))
            hits.append(np.sqrt(ratios.prod(axis=0)))
        scores = self.calibration.scores(np.array(evidence)) - LOG_SHARE

        def explain(at: int) -> Explanation:
            is_hit = scores[at] > min(earlier.scores[at], DEFAULT_THRESHOLD)
            widespread = np.count_nonzero(hits[at] > hits[at].max() / 2) > WIDESPREAD
            if not is_hit or (widespread and earlier.scores[at] > DEFAULT_THRESHOLD):
                return earlier.explain_score(at)
            picture = next(loaded.pictures(context.preparation, items.item(at).ids))
            return Explanation("spot", SENTENCE, partial(self._heat, picture, hits[at]))

        return replace(earlier, scores=np.maximum(earlier.scores, scores), explain_score=explain)

    def accept(self, run: Run, ids: Ints, examples: Block | None, threshold: float, context: Context) -> Self:
        """Where an accepted frame has a hit, a spike of that height becomes usual."""
        usual = self.usual
        for peaks in each_picture(run, "Checking pixels", ids, context.preparation, self.pattern.peaks):
            ratios = _ratios(peaks, usual)
            if self.calibration.scores(_evidence(ratios)[None])[0] - LOG_SHARE > min(threshold, 1):
                usual = usual * np.maximum(ratios[0], 1)
        return replace(self, usual=usual)

    def validate(self, context: Context) -> None:
        blank = np.zeros((context.preparation.channels, *context.preparation.input_shape), bool)
        blank.flat[self.pattern.pixels] = self.pattern.spikes * self.pattern.weights
        self.calibration.scores(_evidence(_ratios(_by_cell(np.maximum, blank), self.usual))[None])

    def _heat(self, picture: FullPicture | Problem, cells: Floats) -> Floats:
        """The cells' heat, which is moved onto their highest spikes unless the file has changed since."""
        if not isinstance(picture, Problem):
            departures = self.pattern.departures(picture)
            cells = departures * _by_pixel(cells / (_by_cell(np.maximum, departures) + TINY), departures)
        return to_unit_peak(np.maximum(cells.max(axis=0) - min(cells.max() / 2, 2), 0))  # noise reaches nearly 2


def fit_hits(run: Run, number: int, fit: DetectorFit, own: Preparation, settings: FitSettings) -> HitCheck | None:
    """The check for the submodel of this `number` and its `own` preparation, from the frames that look normal.

    It is for the frames of a run, and for any others that have more than a photograph's 8 bits.
    """
    is_averaged = own.size != own.input_shape or own.channels > 1  # otherwise the detector itself sees each pixel
    is_deep = fit.detector.model.mean.max() > 256 and not (own.picture and own.channels == 3)
    shape = own.channels, *own.input_shape
    learnt = min(max(PATTERN_PIXELS // math.prod(shape), MIN_ITEMS), PATTERN_FRAMES, len(fit.normal) // 3)
    are_frames = (settings.order == "on" or is_deep) and not own.shaped_like_recordings
    if not (are_frames and is_averaged) or own.tile or learnt < 3:
        return None
    shuffled = np.random.default_rng(settings.seed).permutation(fit.normal)
    # The frames that give the pattern are too like it to be calibrated on.
    some, others = np.sort(shuffled[:learnt]), np.sort(shuffled[learnt:][:MOST_FRAMES])
    spikes = each_picture(run, "Checking pixels", some, own, _spikes)
    pattern = FixedPattern.of(np.fromiter(spikes, (np.float32, shape), learnt), settings.light_tolerance / 100)
    peaks = list(each_picture(run, "Checking pixels", others, own, pattern.peaks))

    # Few cells may have seen a photon, so each takes in its neighbours, and none is under one step of the values.
    usual = np.quantile([np.maximum(each, _highest_around(each)) for each in peaks], USUAL, axis=0, method="lower")
    (frame,) = each_picture(run, "Checking pixels", some[:1], own, FullPicture.planes)
    for cells, plane in zip(usual, frame, strict=True):
        steps = np.diff(np.unique(plane[np.isfinite(plane)]).astype(np.float64))
        quietest = np.quantile(cells[cells > 0], QUIETEST) if cells.any() else TINY
        np.maximum(cells, max(quietest, min(steps.tolist(), default=0)), out=cells)
    evidence = np.array([_evidence(_ratios(each, usual)) for each in peaks])
    calibration = calibrated(evidence, STATISTICS, clean=settings.clean)

    scores = dict(zip(others.tolist(), calibration.scores(evidence) - LOG_SHARE, strict=True))
    for (submodel, item), cached in list(run.cache.scores.items()):
        if submodel == number and scores.get(item, np.inf) > cached:
            del run.cache.scores[submodel, item]
    return HitCheck(pattern, usual, calibration)


@np.errstate(over="ignore", invalid="ignore")
def _spikes(picture: FullPicture) -> Floats:
    """(channels, rows, cols): each pixel less the mean of the observed ones in its 3×3 square; 0 if it is missing."""
    frame = picture.planes()
    observed = np.isfinite(frame)
    values = frame.astype(np.result_type(frame.dtype, np.float32))
    values[~observed] = 0
    means = _square_sums(values)
    means /= np.maximum(_square_sums(observed.view(np.uint8)), 1)
    values -= means
    return np.multiply(values, observed, out=values)


def _square_sums(planes: Numbers) -> Numbers:
    for axis in (1, 2):
        lines, planes = planes.swapaxes(0, axis), planes.copy()
        planes.swapaxes(0, axis)[1:] += lines[:-1]
        planes.swapaxes(0, axis)[:-1] += lines[1:]
    return planes


def _ratios(peaks: Floats, usual: Floats) -> Floats:
    """(2, channels, down, across): one frame's peaks over the usual ones, and over those around them if higher.

    The first finds a track, or many hits. The second finds a lone hit even where things move.
    """
    usual = usual * np.maximum(np.quantile(peaks / usual, USUAL, axis=(1, 2), keepdims=True), 1)  # in a noisy frame
    return np.array([peaks / usual, peaks / np.maximum(usual, _highest_around(peaks))])


def _evidence(ratios: Floats) -> Floats:
    return np.log(np.maximum(ratios.max(axis=(1, 2, 3)), 1))


def _highest_around(cells: Floats) -> Floats:
    """The highest of each cell's eight neighbours."""
    shifted = sliding_window_view(np.pad(cells, ((0, 0), (1, 1), (1, 1))), cells.shape)[0]
    return reduce(np.maximum, (shifted[offset] for offset in np.ndindex(3, 3) if offset != (1, 1)))


def _side(frame: Numbers) -> int:
    return max(math.ceil(math.sqrt(frame.size / MOST_CELLS)), LEAST_SIDE)


def _by_cell(operation: np.ufunc, frame: Numbers) -> Floats:
    down, across = (np.arange(0, length, _side(frame)) for length in frame.shape[1:])
    return operation.reduceat(operation.reduceat(frame, across, axis=2), down, axis=1).astype(np.float64)


def _by_pixel(cells: Floats, frame: Numbers) -> Floats:
    rows, cols = (np.arange(length) // _side(frame) for length in frame.shape[1:])
    return cells.astype(np.float32)[:, rows][..., cols]
