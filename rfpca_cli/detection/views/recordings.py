"""A recording's single samples, which the working size averages away: a glitch, or a value that stops changing."""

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

# MERGED screening.views.recordings.bands
# Each band of each sensor's spectrum, against the same band in similar items. It finds a faint tone.


@dataclass(frozen=True)
class Bands(SiteView):
    reasons: ClassVar[tuple[str, ...]] = ("spectrum",)
    statistics: tuple[Statistic, ...] = (Statistic(),)
    spectra: int = 0  # the last so many columns

    @classmethod
    def plan(cls, spec: ViewSpec) -> Self | None:
        return cls(spectra=spec.spectra) if spec.spectra else None

    def measure(self, features: Features) -> Floats:
        whitened, own = features.whitened, np.s_[..., -self.spectra :]
        levels = (whitened.residuals[own] + features.extractor.model.mean[own]).reshape(features.count, -1)
        read = np.ones_like(levels) if features.holes is None else 1.0 - features.holes[own].reshape(levels.shape)
        return with_trust(levels[..., None], read)

    def evidence(self, departures: Floats) -> Floats:
        roots: Floats = np.cbrt(departures.max(axis=1, keepdims=True))
        return roots

    def explain(self, case: FlaggedItem) -> None:
        """The detector gives this reason, to any item whose spectra depart more than its curves."""


# MERGED screening.views.recordings.length
# How many rows a recording had, before it was padded or stretched.

SENTENCE = "It has {rows:,.0f} rows, and the usual recording has {usual:,.0f}. Look for a cycle that {what}."


@dataclass(frozen=True)
class Length:
    """It has two statistics: too short, and too long."""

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
            view = replace(self, usual=float(np.median(sample.measured[reference.members])))
            return ViewFit(view.compare(sample.measured, reference.neighbours), lambda: view)

        return fit

    def allowing(self, measured: Floats) -> Self:
        return replace(self, accepted=np.union1d(self.accepted, measured))

    def compare(self, measured: Floats, neighbours: Neighbours) -> Floats:
        """The log of each length over the nearest usual one."""
        logs = np.log(measured / np.append(self.accepted, self.usual))
        return np.take_along_axis(logs, np.abs(logs).argmin(axis=1, keepdims=True), axis=1)

    def evidence(self, departures: Floats) -> Floats:
        short_and_long: Floats = departures * np.array([-1, 1])
        return short_and_long

    def explain(self, case: FlaggedItem) -> Explanation | None:
        if case.strongest is None and case.scores.max() <= DEFAULT_THRESHOLD:
            return None
        what = "stopped early" if case.departures[0] < 0 else "ran on"
        rows = case.features.extras[LENGTHS][0]
        sentence = SENTENCE.format(rows=rows, usual=rows / np.exp(case.departures[0]), what=what)
        at_the_end = np.zeros((case.features.rows, case.features.cols))
        at_the_end[-1] = 1
        return case.explained("length", sentence, lambda: at_the_end)


# MERGED screening.views.recordings.samples

GLITCH, FROZEN = range(2)  # the kinds of detail
EXPLANATIONS = (
    ("spot", "A sample or two lie far from those around them."),
    ("stuck", "A sensor kept exactly one value for much longer than it normally does."),
)
# The bound on a detail is what this share of the normal recordings stay under, within this share of their length either
# way, since events come a little earlier or later in each. Checked by `recordings`.
BOUND_QUANTILE, NEARBY = 0.9, 0.04
# Some sensors glitch now and then in normal recordings. So each sensor's bounds are raised until this share of the
# normal recordings stay under all of them.
RARE_QUANTILE = 0.98
EXAMPLES = 256
LONE_GLITCH = 3.0  # times the median row's. In noise, the largest is about twice that.


@dataclass(frozen=True)
class Details:
    """Its departures are each working cell's details as multiples of their bounds. Each kind has a statistic."""

    reasons: ClassVar[tuple[str, ...]] = ("spot", "stuck")
    statistics: tuple[Statistic, ...] = (
        Statistic(MINOR, resolution=0.05),
        Statistic(MINOR, resolution=0.08),
    )  # checked by `recordings`
    first_kind: int = GLITCH  # FROZEN if glitches have no statistic
    bounds: Floats = field(default_factory=lambda: np.empty(0))  # (2, rows, sensors)
    clear_score: float = 3.5  # from this score on, it gives the reason even if another statistic is stronger
    clear_glitch: float = 3.0  # and from this multiple of its bound, so does a glitch that has no statistic

    @classmethod
    def plan(cls, spec: ViewSpec) -> Self | None:
        if not spec.from_tables:
            return None
        # Where nothing was averaged away the other views see a glitch too, and a second statistic only adds false
        # alarms.
        return cls() if spec.averaged else cls(statistics=cls.statistics[FROZEN:], first_kind=FROZEN)

    def measure(self, features: Features) -> Floats:
        details: Floats = features.extras[DETAILS]
        return details

    def fitter(self, sample: ViewSample) -> ViewFitter:
        examples = np.flatnonzero(sample.inliers)[:: -(-int(sample.inliers.sum()) // EXAMPLES)]
        details = sample.measured[examples]
        bounds = _usual_bounds(details)
        # No bound is lower than its sensor's median bound. A glitch bound is also at least the smallest glitch seen,
        # so it is infinite for a sensor that showed none, which leaves that sensor's glitches to the other views.
        bounds = np.maximum(bounds, np.median(bounds, axis=1, keepdims=True))
        bounds[GLITCH] = np.maximum(bounds[GLITCH], self._least_glitch(details[:, GLITCH]))
        bounds[FROZEN] += 1
        multiples = replace(self, bounds=bounds.astype(np.float32)).compare(sample.measured, None)

        def fit(reference: ReferenceSet) -> ViewFit:
            rare = np.quantile(multiples[reference.members].max(axis=2, keepdims=True), RARE_QUANTILE, axis=0)
            with np.errstate(over="ignore"):  # an infinite bound is meant for a sensor whose glitches are that wild
                view = replace(self, bounds=(bounds * np.maximum(rare, 1)).astype(np.float32))
            return ViewFit(view.compare(sample.measured, None), lambda: view)

        return fit

    def allowing(self, measured: Floats) -> Self:
        return replace(self, bounds=np.maximum(self.bounds, _usual_bounds(measured)).astype(np.float32))

    @staticmethod
    def _least_glitch(glitches: Floats) -> Floats:
        smallest = np.where(glitches > 0, glitches, np.inf).min(axis=(0, 1))
        least: Floats = np.maximum(smallest, np.median(glitches.max(axis=1), axis=0) / 10)
        return least

    def compare(self, measured: Floats, neighbours: Neighbours | None) -> Floats:
        with np.errstate(over="ignore"):
            multiples: Floats = np.minimum(measured / self.bounds, np.float32(1e30))
        return multiples

    def evidence(self, departures: Floats) -> Floats:
        logs: Floats = np.log1p(departures[:, self.first_kind :].max(axis=(2, 3)))
        return logs

    def explain(self, case: FlaggedItem) -> Explanation | None:
        kind = self.first_kind + int(case.scores.argmax())
        if case.strongest is None and case.scores.max() < self.clear_score:
            if self.first_kind == GLITCH or case.departures[GLITCH].max() < self.clear_glitch:
                return None
            kind = GLITCH
        found = case.departures[kind]
        row, sensor = divmod(int(found.argmax()), found.shape[1])
        explanation = case.explained(*EXPLANATIONS[kind], lambda: found)
        return replace(explanation, interval=lambda: Interval(sensor, row, row, kind))


def glitches_throughout(item: Block, interval: Interval) -> bool:
    """Whether the glitch that was found is hardly larger than those of most rows, as when a high tone makes them."""
    sizes = item.extras[DETAILS][0, GLITCH, :, interval.sensor]
    return interval.detail == GLITCH and bool(sizes.max() < LONE_GLITCH * np.median(sizes))


def _usual_bounds(details: Floats) -> Floats:
    reach = max(round(NEARBY * details.shape[2]), 1)
    padded = np.pad(details, ((0, 0), (0, 0), (reach, reach), (0, 0)))
    nearby = np.lib.stride_tricks.sliding_window_view(padded, 2 * reach + 1, axis=2).max(axis=-1)
    bounds: Floats = np.quantile(nearby, BOUND_QUANTILE, axis=0)
    return bounds
