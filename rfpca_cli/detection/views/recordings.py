"""The views of what a recording's working size hides: its spectra, its length and its single samples."""

import math
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.detection.calibration import Statistic
from rfpca_cli.detection.features.extractor import Features
from rfpca_cli.detection.reference import Neighbours, ReferenceSet
from rfpca_cli.detection.results import Explanation, Interval
from rfpca_cli.detection.views.protocol import MINOR, FlaggedItem, ViewFit, ViewFitter, ViewSample, ViewSpec
from rfpca_cli.detection.views.sites import SiteView, with_trust
from rfpca_cli.matrix_t.items import DETAILS, LENGTHS, Block
from rfpca_cli.options import DEFAULT_THRESHOLD

GLITCH, FROZEN = range(2)  # the details: a sample far from those around it, and a value that stops changing
# The bound on a detail is what BOUND_QUANTILE of the normal recordings stay under, within the share NEARBY of their
# length either way, since events come a little earlier or later in each. Checked by `recordings`.
BOUND_QUANTILE = 0.9
NEARBY = 0.04
BOUND_EXAMPLES = 256  # the most recordings that the bounds are taken from
# Some sensors glitch now and then in normal recordings. So each sensor's bounds are raised until this share of the
# normal recordings stay under all of them.
RARE_QUANTILE = 0.98
LONE_GLITCH = 3.0  # times the median row's. In noise, the largest is about twice that.

ODD_LENGTH = "It has {rows:,.0f} rows, and the usual recording has {usual:,.0f}. Look for a cycle that {what}."
DETAIL_REASONS = {
    GLITCH: ("spot", "A sample or two lie far from those around them."),
    FROZEN: ("stuck", "A sensor kept exactly one value for much longer than it normally does."),
}


@dataclass(frozen=True)
class Bands(SiteView):
    """Compares each band of each sensor's spectrum with the same band in similar items. It finds a faint tone."""

    reasons: ClassVar[tuple[str, ...]] = ("spectrum",)
    statistics: tuple[Statistic, ...] = (Statistic(),)
    spectra: int = 0  # how many of the last columns are spectra

    @classmethod
    def plan(cls, spec: ViewSpec) -> Self | None:
        return cls(spectra=spec.spectra) if spec.spectra else None

    def measure(self, features: Features) -> Floats:
        own = np.s_[..., -self.spectra :]
        levels = (features.whitened.residuals[own] + features.extractor.model.mean[own]).reshape(features.count, -1)
        trust = np.ones_like(levels) if features.holes is None else 1.0 - features.holes[own].reshape(levels.shape)
        return with_trust(levels[..., None], trust)

    def evidence(self, departures: Floats) -> Floats:
        return np.cbrt(departures.max(axis=1, keepdims=True))

    def explain(self, case: FlaggedItem) -> None:
        """Leaves its reason to the `Explainer`, which gives it to any item whose spectra depart most."""


@dataclass(frozen=True)
class Length:
    """Judges how many rows a recording had before it was padded or stretched. Its statistics: too short, too long."""

    reasons: ClassVar[tuple[str, ...]] = ("length",)
    # The resolution lets a row or two pass where all normal recordings are equally long.
    # Checked by `recordings tightening`.
    statistics: tuple[Statistic, ...] = (Statistic(MINOR, resolution=0.005), Statistic(MINOR, resolution=0.005))
    usual: float = 1.0
    accepted: Floats = field(default_factory=lambda: np.empty(0))  # further lengths that count as usual

    @classmethod
    def plan(cls, spec: ViewSpec) -> Self | None:
        return cls() if spec.from_tables else None

    def measure(self, features: Features) -> Floats:
        return features.extras[LENGTHS].astype(np.float64)[:, None]

    def fitter(self, sample: ViewSample) -> ViewFitter:
        def fit(reference: ReferenceSet) -> ViewFit:
            usual = float(np.median(sample.measured[reference.members]))
            return ViewFit.of(replace(self, usual=usual), sample, reference)

        return fit

    def allowing(self, measured: Floats) -> Self:
        return replace(self, accepted=np.union1d(self.accepted, measured))

    def compare(self, measured: Floats, neighbours: Neighbours) -> Floats:
        """The log of each length over the nearest usual one."""
        logs = np.log(measured / np.append(self.accepted, self.usual))
        return np.take_along_axis(logs, np.abs(logs).argmin(axis=1, keepdims=True), axis=1)

    def evidence(self, departures: Floats) -> Floats:
        return departures * np.array([-1, 1])

    def explain(self, case: FlaggedItem) -> Explanation | None:
        if case.strongest is None and case.scores.max() <= DEFAULT_THRESHOLD:
            return None
        what = "stopped early" if case.departures[0] < 0 else "ran on"
        rows = case.features.extras[LENGTHS][0]
        sentence = ODD_LENGTH.format(rows=rows, usual=rows / np.exp(case.departures[0]), what=what)
        at_the_end = np.zeros(case.features.shape)
        at_the_end[-1] = 1
        return case.explained("length", sentence, lambda: at_the_end)


@dataclass(frozen=True)
class Details:
    """Judges single samples, which the working size averages away. Glitches and frozen values each have a statistic.

    Its departures are each working cell's details, as multiples of their bounds.
    """

    reasons: ClassVar[tuple[str, ...]] = ("spot", "stuck")
    # Checked by `recordings`.
    statistics: tuple[Statistic, ...] = (Statistic(MINOR, resolution=0.05), Statistic(MINOR, resolution=0.08))
    first_kind: int = GLITCH  # the first detail that has a statistic
    bounds: Floats = field(default_factory=lambda: np.empty(0))  # (2, rows, sensors)
    clear_score: float = 3.5  # from this score on, it gives the reason even if another statistic is stronger
    clear_glitch: float = 3.0  # and from this multiple of its bound, so does a glitch that has no statistic

    @classmethod
    def plan(cls, spec: ViewSpec) -> Self | None:
        if not spec.from_tables:
            return None
        # Where nothing was averaged away the other views see a glitch too, so its statistic only adds false alarms.
        return cls() if spec.averaged else cls(statistics=cls.statistics[FROZEN:], first_kind=FROZEN)

    def measure(self, features: Features) -> Floats:
        return features.extras[DETAILS]

    def fitter(self, sample: ViewSample) -> ViewFitter:
        inliers = np.flatnonzero(sample.inliers)
        details = sample.measured[inliers[:: math.ceil(len(inliers) / BOUND_EXAMPLES)]]
        bounds = _usual_bounds(details)
        # No bound is lower than its sensor's median bound. A glitch bound is also at least the smallest glitch seen,
        # so it is infinite for a sensor that showed none, which leaves that sensor's glitches to the other views.
        bounds = np.maximum(bounds, np.median(bounds, axis=1, keepdims=True))
        bounds[GLITCH] = np.maximum(bounds[GLITCH], _least_glitch(details[:, GLITCH]))
        bounds[FROZEN] += 1
        multiples = _multiples(sample.measured, bounds.astype(np.float32))

        def fit(reference: ReferenceSet) -> ViewFit:
            rare = np.quantile(multiples[reference.members].max(axis=2, keepdims=True), RARE_QUANTILE, axis=0)
            with np.errstate(over="ignore"):  # an infinite bound is meant for a sensor whose glitches are that wild
                view = replace(self, bounds=(bounds * np.maximum(rare, 1)).astype(np.float32))
            return ViewFit.of(view, sample, reference)

        return fit

    def allowing(self, measured: Floats) -> Self:
        return replace(self, bounds=np.maximum(self.bounds, _usual_bounds(measured)).astype(np.float32))

    def compare(self, measured: Floats, neighbours: Neighbours) -> Floats:
        return _multiples(measured, self.bounds)

    def evidence(self, departures: Floats) -> Floats:
        return np.log1p(departures[:, self.first_kind :].max(axis=(2, 3)))

    def explain(self, case: FlaggedItem) -> Explanation | None:
        if case.strongest is not None or case.scores.max() >= self.clear_score:
            detail = self.first_kind + int(case.scores.argmax())
        elif self.first_kind == FROZEN and case.departures[GLITCH].max() >= self.clear_glitch:
            detail = GLITCH
        else:
            return None
        found = case.departures[detail]
        row, sensor = divmod(int(found.argmax()), found.shape[1])
        reason, sentence = DETAIL_REASONS[detail]
        interval = Interval(sensor, first=row, last=row, detail=detail)
        return replace(case.explained(reason, sentence, lambda: found), interval=lambda: interval)


def glitches_throughout(item: Block, interval: Interval) -> bool:
    """Whether the glitch that was found is hardly larger than those of most rows, as when a high tone makes them."""
    sizes = item.extras[DETAILS][0, GLITCH, :, interval.sensor]
    return interval.detail == GLITCH and bool(sizes.max() < LONE_GLITCH * np.median(sizes))


def goes_on_after(features: Features, interval: Interval) -> bool:
    """Whether a recording has samples after this interval. The last one before a cut looks like a glitch."""
    return bool(features.extras[DETAILS][0, GLITCH, interval.last + 1 :].any())


def _usual_bounds(details: Floats) -> Floats:
    """(2, rows, sensors): the bounds that the details of these recordings give."""
    reach = max(round(NEARBY * details.shape[2]), 1)
    padded = np.pad(details, ((0, 0), (0, 0), (reach, reach), (0, 0)))
    nearby = np.lib.stride_tricks.sliding_window_view(padded, 2 * reach + 1, axis=2).max(axis=-1)
    return np.quantile(nearby, BOUND_QUANTILE, axis=0)


def _least_glitch(glitches: Floats) -> Floats:
    """The lowest bound for each sensor: its smallest glitch, but at least a tenth of a usual recording's largest."""
    smallest = np.where(glitches > 0, glitches, np.inf).min(axis=(0, 1))
    return np.maximum(smallest, np.median(glitches.max(axis=1), axis=0) / 10)


def _multiples(details: Floats, bounds: Floats) -> Floats:
    with np.errstate(over="ignore"):
        return np.minimum(details / bounds, np.float32(1e30))
