"""Explaining a flagged item: its reason, its heat map, and for a recording the sensor and the time or the band."""

import math
from collections.abc import Container
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.detection.calibration import Calibration
from rfpca_cli.detection.explain.heat import distance_heat, to_unit_peak
from rfpca_cli.detection.features.extractor import Batch, FeatureExtractor, Features
from rfpca_cli.detection.normalise.normaliser import Normaliser
from rfpca_cli.detection.results import Explanation, Interval
from rfpca_cli.detection.views.ensemble import Comparison, Ensemble
from rfpca_cli.detection.views.overall import EXTREME
from rfpca_cli.detection.views.protocol import FlaggedItem
from rfpca_cli.detection.views.recordings import glitches_throughout, goes_on_after
from rfpca_cli.matrix_t.distribution import MatrixT
from rfpca_cli.matrix_t.items import LENGTHS, Block
from rfpca_cli.matrix_t.whitening import Whitened, Whitener

# The next three are checked by `recordings planted`.
ORDINARY = 4.0  # a squared deviation up to this is no sign of a fault
OFFSET_SHARE = 0.5  # a fault is an offset if one explains this share of what the sensor departs beyond the usual
# Where normal recordings differ in level, a step looks much like an offset before it. It is taken as a step if that
# explains this share as much.
STEP_SHARE = 0.7
ORDINARY_IN_SPECTRUM = 9.0  # as ORDINARY, for a recording with spectra
LEAST_SPREAD = 0.1  # of a column's median spread
BRIEF_ROWS, BRIEF_SHARE = 0.05, 0.7  # checked by tests/detection/test_recordings.py

# The views of how an item was taken, whose names are also reasons. A condition gives the other views a score of up
# to this factor times the square of its own, most if it moves a part out of the frame. Checked by `kinds reasons`.
CONDITIONS = {"length": 0.015, "lighting": 0.055, "position": 0.7}
SPECTRUM = "Its spectrum differs from the normal ones. Look for a new tone, a changed speed, wear or a loose part."


def odd_interval(model: MatrixT, whitened: Whitened) -> Interval:
    """The sensor of one whitened recording that departs most, and the rows over which it does."""
    residuals = whitened.residuals[0].astype(np.float64)
    col_precision = model.cols.whitener.T @ model.cols.whitener
    own = residuals @ col_precision / np.sqrt(np.diag(col_precision))  # what the other sensors do not predict
    energy = np.square(model.rows.local_whitener @ own)
    if whitened.holes is not None:
        energy[whitened.holes[0]] = 0
    sensor = _oddest_column(energy, ORDINARY)
    row_precision = model.rows.whitener.T @ model.rows.whitener
    explained, first, last = _best_offset(own[:, sensor], row_precision)
    if explained < OFFSET_SHARE * (energy[:, sensor] - 1).sum():
        first, last = _heaviest_run(energy[:, sensor] - ORDINARY)
    return Interval(sensor, first, last)


def _is_brief(whitened: Whitened) -> bool:
    """Whether most of what one recording departs beyond the usual lies in a few of its rows."""
    excess = np.sort(np.maximum(np.square(whitened.values[0], dtype=np.float64).mean(axis=1) - 1, 0))
    return bool(excess[-math.ceil(BRIEF_ROWS * len(excess)) :].sum() > BRIEF_SHARE * excess.sum())


def _oddest_column(squared: Floats, ordinary: float) -> int:
    """The column whose squared deviations exceed `ordinary` by most. If none does, their plain sums decide."""
    return int((np.maximum(squared - ordinary, 0) + 1e-6 * squared).sum(axis=0).argmax())


def _best_offset(residuals: Floats, precision: Floats) -> tuple[float, int, int]:
    """The even offset over some adjacent rows that explains most of the squared distance: how much, and its rows."""
    sums = np.concatenate([[0], (precision @ residuals).cumsum()])
    weights = np.pad(precision.cumsum(axis=0).cumsum(axis=1), (1, 0))
    variances = np.diag(weights) + np.diag(weights)[:, None] - 2 * weights
    explained = np.triu(np.square(sums - sums[:, None]) / np.maximum(variances, 1e-12 * variances.max()), 1)
    start, stop = divmod(int(explained.argmax()), len(sums))
    best = float(explained[start, stop])
    if start == 0 and explained[stop, -1] > STEP_SHARE * best:  # a step at `stop` explains nearly as much
        start = stop
        stop = len(residuals)
    return best, start, max(stop - 1, start)


def _heaviest_run(values: Floats) -> tuple[int, int]:
    """The first and the last of the adjacent values with the largest sum: the maximum subarray."""
    sums = np.concatenate([[0], values.cumsum()])
    end = int((sums[1:] - np.minimum.accumulate(sums[:-1])).argmax())
    return int(sums[: end + 1].argmin()), end


@dataclass(frozen=True, eq=False)
class NormalSpectra:
    """The mean and the deviation of normal copies: a column for each sensor's curve, then one for each spectrum."""

    sensors: tuple[int, ...]  # that have a spectrum
    centre: Floats
    spread: Floats

    @classmethod
    def of(cls, sensors: tuple[int, ...], copies: Floats) -> "NormalSpectra":
        observed = np.ma.masked_invalid(copies.astype(np.float64))
        centre = observed.mean(axis=0).filled(0)
        spread = observed.std(axis=0).filled(0)
        return cls(sensors, centre, np.maximum(spread, LEAST_SPREAD * np.median(spread, axis=0) + 1e-30))

    @property
    def curves(self) -> int:
        return int(self.centre.shape[1]) - len(self.sensors)

    def departures(self, copy: Floats) -> Floats | None:
        """(bands, sensors): the squared deviations of one item's spectra. None if one of its curves departs more."""
        deviations = np.clip(np.nan_to_num((copy - self.centre) / self.spread), -1e100, 1e100)
        squared = np.square(deviations)
        # A new tone also moves every row of the curve. Only what stands out from that, or an offset, is the curve's.
        own = list(self.sensors)
        centred = deviations[:, own] - np.median(deviations[:, own], axis=0)
        squared[:, own] /= np.maximum(2 * np.median(np.square(centred), axis=0), 1)
        if _oddest_column(squared, ORDINARY_IN_SPECTRUM) < self.curves:
            return None
        departures = np.zeros((len(copy), self.curves))
        departures[:, own] = squared[:, self.curves :]
        return departures


@dataclass(frozen=True, eq=False)
class Explainer:
    """The parts of a detector that explain its flags. In each method, `at` is the item's position in `prepared`."""

    whitener: Whitener  # by the paper's model
    normaliser: Normaliser | None
    extractor: FeatureExtractor
    ensemble: Ensemble
    calibration: Calibration
    spectra: NormalSpectra | None
    copied: bool  # whether the views see the items' detection copies

    def of_weight(self, prepared: Block, at: int) -> Explanation:
        """Explains a low weight by each cell's share of δ."""
        channels = 1 if self.normaliser is None else self.normaliser.tones.channels

        def heat() -> Floats:
            whitened = self._symmetric_whitener(prepared.item(at))
            return to_unit_peak(distance_heat(self.whitener.model, whitened, channels))

        interval = partial(self._interval, prepared.item(at)) if LENGTHS in prepared.extras else None
        return Explanation("extreme", EXTREME, heat, interval=interval)

    def of_score(self, prepared: Block, compared: Batch, comparison: Comparison, at: int) -> Explanation:
        """Explains a high score. `compared` is that one item, as the views saw it."""
        features = Features(self.extractor, compared)
        explanation = self._with_posed_normal(self._best_explanation(features, comparison, at), features)
        if LENGTHS not in compared.block.extras:
            return explanation
        if self.spectra is not None:
            explanation = self._with_band(explanation, compared.block, self.spectra)
        if explanation.interval is None and explanation.reason != "length":
            item = prepared.item(at) if self.copied else compared.block
            explanation = replace(explanation, interval=partial(self._interval, item))
        return explanation

    def _best_explanation(self, features: Features, comparison: Comparison, at: int) -> Explanation:
        """A condition gives way to a fault that lies in one place, and that would be flagged without it."""
        scores = comparison.statistics[at]
        first = self._ask_views(self.ensemble.views, features, comparison, at, scores)
        if first.reason not in CONDITIONS:
            return first
        spans = dict(zip(self.ensemble.views, self.ensemble.spans, strict=True))
        others = scores.copy()
        for name in CONDITIONS.keys() & spans:
            others[spans[name]] = 0
        side_effects = CONDITIONS[first.reason] * scores[spans[first.reason]].max() ** 2
        side_effects /= features.relative_place_trust.mean() + 1e-9  # cells that were clipped or lost are only guessed
        if self.calibration.item_scores(others[None])[0] <= max(self.calibration.default_threshold, side_effects):
            return first
        fault = self._ask_views(spans.keys() - CONDITIONS, features, comparison, at, others)
        if LENGTHS in features.extras:  # a wrong length moves much of a recording, which the places take for a spot
            interval = fault.interval
            is_local = _is_brief(features.whitened) if interval is None else goes_on_after(features, interval())
        else:
            is_local = "spot" in (fault.reason, self._ask_views([*spans][-1:], features, comparison, at, others).reason)
        return fault if is_local else first

    def _ask_views(
        self, names: Container[str], features: Features, comparison: Comparison, at: int, scores: Floats
    ) -> Explanation:
        """The explanation of the first of these views that offers one. `scores` are those of the item's statistics."""
        strongest = self.calibration.strongest(scores)
        views = self.ensemble.views.items()
        for (name, view), departures, span in zip(views, comparison.departures, self.ensemble.spans, strict=True):
            own_strongest = strongest - span.start if span.start <= strongest < span.stop else None
            case = FlaggedItem(features, self.normaliser, departures[at], scores[span], own_strongest)
            if name in names and (explanation := view.explain(case)) is not None:
                return explanation
        raise AssertionError("the last view explains every item")

    def _with_posed_normal(self, explanation: Explanation, features: Features) -> Explanation:
        """Has the report show the normal part in this item's pose, because the mean of turned parts is a blur."""
        if self.normaliser is None or "turn" not in self.normaliser.steps or features.poses is None or self.copied:
            return explanation
        if explanation.reason == "position":
            return explanation  # a normal part in the same pose would hide the fault
        return replace(explanation, posed_normal=partial(self.normaliser.usual_in_pose, features.poses[0]))

    def _with_band(self, explanation: Explanation, copy: Block, spectra: NormalSpectra) -> Explanation:
        """Blames a band if the spectra depart most. In any case, cuts the spectra's columns from the heat map."""
        if explanation.interval is not None and glitches_throughout(copy, explanation.interval()):
            explanation = replace(explanation, interval=None)
        is_unlocated = explanation.interval is None and explanation.reason != "length"
        departures = spectra.departures(copy.values[0]) if is_unlocated else None
        if departures is not None:
            band, sensor = divmod(int(departures.argmax()), departures.shape[1])
            interval = Interval(sensor, first=0, last=len(departures) - 1, band=band)
            explanation = Explanation("spectrum", SPECTRUM, lambda: to_unit_peak(departures), interval=lambda: interval)
        is_transposed = self.whitener.model.mean.shape != (len(spectra.centre), spectra.curves)

        def heat_over_curves() -> Floats:
            cells = to_unit_peak(explanation.heat()[:, : spectra.curves])
            return cells.T if is_transposed else cells

        return replace(explanation, heat=heat_over_curves)

    def _interval(self, item: Block) -> Interval:
        return odd_interval(self.whitener.model, self.whitener(item))

    @cached_property
    def _symmetric_whitener(self) -> Whitener:
        """Leaves each whitened cell where it was, as heat maps need."""
        return Whitener(self.whitener.model)
