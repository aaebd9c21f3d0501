"""Measuring how frames differ from their neighbours, in units of the steps that are usual there and then.

A *change* is (2, channels, down + 1, across + 1): that of the level and of the log of the detail, at each place. Its
last row and column are margins, which hold the means of the others and so show what is faint but wide.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rfpca_cli.arrays import Floats, Ints, Numbers
from rfpca_cli.detection.calibration import Tail
from rfpca_cli.detection.order.describing import PEAKS, spikes
from rfpca_cli.matrix_t.distribution import unlocked_property

# All are checked by `python -m benchmarks.quality.stacks`.
TREND_STEPS, NEARBY_STEPS = 7, 9  # the running medians that give the smooth change, and the unit where things move
USUAL_QUANTILE, NEARBY_FACTOR = 0.75, 1.3
LEAST_UNIT = 0.5  # of the usual mean, for places where little ever changes
LEAST_DETAIL = 0.3  # of the mean detail, which is added before the log is taken
BUSY_STEPS = 5  # the running median of the worst place
COMMON_QUANTILE = 0.85
MOST_GAP = 3  # steps
RESOLUTION = 0.3  # the least spread of a statistic, in units
LOG_ABOVE = 3.0  # spreads; the tails of real runs are exponential in the log from about here
LEAST_SCALE = 0.1
FAULTY_SCORE = 2.5  # frames that score higher are left out of the calibration
CALIBRATION_ROUNDS, TAIL_SHARE = 4, 0.3

# The parts of a change.
PLACES, ROWS, COLUMNS, WHOLE = (
    np.s_[..., rows, cols] for rows, cols in product([slice(-1), slice(-1, None)], repeat=2)
)


@dataclass(frozen=True)
class Window:
    """The records of some consecutive frames, none of which repeats the one before."""

    records: Numbers
    positions: Ints  # in the run

    @unlocked_property
    def gaps(self) -> Floats:
        """How many usual steps each step spans, which is over 1 where frames were left out.

        It is capped by how much more the run changes over several frames than over one. In a steady scene that is 1.
        """
        gaps, steps = np.diff(self.positions), self.steps[:, 0]
        strides = sliding_window_view(steps, MOST_GAP, axis=0).sum(axis=-1)
        near, far = (np.median(np.abs(each).mean(axis=(1, 2, 3))) for each in (steps, strides))
        return np.clip(gaps / np.median(gaps), 1, np.clip(far / (near or 1), 1, MOST_GAP)).reshape(-1, 1, 1, 1, 1)

    @unlocked_property
    def steps(self) -> Floats:
        """The change from each frame to the next. A place has none where cells go missing or come back."""
        steps = np.nan_to_num(np.diff(levels_and_details(self.records), axis=0), posinf=0, neginf=0)
        lost = np.abs(np.diff(self.records["observed"].astype(np.float32), axis=0))
        return with_margins(steps * (lost <= 3 * _usual(lost))[:, None])

    @unlocked_property
    def abrupt(self) -> Floats:
        """The steps without the smooth change."""
        return self.steps - self.gaps * _running_median(self.steps / self.gaps, TREND_STEPS)

    @unlocked_property
    def units(self) -> Floats:
        """The usual size of each abrupt step."""
        sizes = np.abs(self.abrupt) / self.gaps
        units = np.empty_like(sizes)
        for part in (PLACES, ROWS, COLUMNS, WHOLE):
            units[part] = _units(sizes[part])
        # Without any noise, rounding would set the unit.
        rounding = 1e-6 * np.array([np.abs(np.nan_to_num(self.records["level"][0])).mean() + 1e-300, 1])
        units = np.maximum(units, rounding[:, None, None, None])
        # Something fast makes an abrupt step at each place that it passes, but at other places before and after.
        for part in (PLACES, ROWS, COLUMNS):
            busy = _running_median((sizes[part] / units[part]).max(axis=(2, 3, 4), keepdims=True), BUSY_STEPS)
            units[part] *= np.maximum(busy / np.maximum(np.median(busy, axis=0), 1), 1)
        return units * self.gaps

    @unlocked_property
    def departures(self) -> Floats:
        """Each frame's spike, in units. It must also stand out from the next few, or one between two bad ones would."""
        steps, units = self.abrupt, self.units
        from_before = np.concatenate([-steps[:1] - steps[1:2], steps])
        from_after = np.concatenate([-steps, steps[-1:] + steps[-2:-1]])
        found = spikes(from_before, from_after)
        course = np.cumsum(np.concatenate([np.zeros_like(steps[:1]), steps]), axis=0)
        inner = slice(TREND_STEPS // 2, -(TREND_STEPS // 2))
        found[inner] = spikes(found, 1.5 * (course - _running_median(course, TREND_STEPS)))[inner]
        return found / np.concatenate([units[:1], np.maximum(units[1:], units[:-1]), units[-1:]])

    def abruptness(self) -> Floats:
        """The statistics of each step, as multiples of those around it, or of those that are common in the run."""
        evidence = statistics(self.abrupt / self.units)
        common = np.maximum(np.quantile(evidence, COMMON_QUANTILE, axis=0), 1)
        return evidence / np.maximum(_running_median(evidence, NEARBY_STEPS), common)

    def peaks(self) -> tuple[Floats, Ints]:
        """(n, 3) twice: each frame's highest pixel, row and column in units, and where those are."""
        heights, places = [], []
        for name in PEAKS:
            own = np.nan_to_num(self.records[name]).astype(np.float64)
            # Where counts are so low that most blocks have no spike, their highest one gives the unit.
            least = _usual(own.max(axis=(1, 2, 3))) / 8 or own.max() / 1000 or 1
            scaled = (own / np.maximum(_units(own), least)).reshape(len(own), -1)
            heights.append(scaled.max(axis=1))
            places.append(self.records[f"{name}_at"].reshape(len(own), -1)[np.arange(len(own)), scaled.argmax(axis=1)])
        return np.stack(heights, axis=1), np.stack(places, axis=1)


def levels_and_details(records: Numbers) -> Floats:
    """(n, 2, channels, down, across)."""
    details = records["detail"]
    least = LEAST_DETAIL * float(np.median(np.nan_to_num(details, posinf=0).mean(axis=(1, 2, 3), dtype=float))) or 1
    return np.stack([records["level"], np.log(details / least + 1)], axis=1)


def with_margins(places: Floats) -> Floats:
    wider = np.concatenate([places, places.mean(axis=-1, keepdims=True)], axis=-1)
    return np.concatenate([wider, wider.mean(axis=-2, keepdims=True)], axis=-2)


def statistics(departures: Floats) -> Floats:
    """(n, 8): for the level and the detail, the worst place, band and tenth of the places, and the mean."""
    places, rows, columns, whole = (
        np.sort(np.abs(departures[part]).reshape(len(departures), 2, -1)) for part in (PLACES, ROWS, COLUMNS, WHOLE)
    )
    tenth = places[..., -max(places.shape[2] // 10, 1) :].mean(axis=2)
    return np.hstack([places[..., -1], np.maximum(rows[..., -1], columns[..., -1]), tenth, whole[..., -1]])


@dataclass(frozen=True)
class RunCalibration:
    """Calling it turns statistics into scores, by the distribution of the highest one among a run's normal frames."""

    medians: Floats
    spreads: Floats
    tail: Tail

    @classmethod
    def fit(cls, evidence: Floats) -> "RunCalibration":
        medians, upper = np.quantile(evidence, [0.5, 0.75], axis=0)
        highest = _highest(evidence, medians, np.maximum(upper - medians, RESOLUTION))
        normal = evidence[highest <= max(float(np.median(highest)), 2)]
        for _ in range(CALIBRATION_ROUNDS):
            medians, upper = np.quantile(normal, [0.5, 0.9], axis=0)
            spreads = np.maximum(upper - medians, RESOLUTION)
            tail = Tail.fit(_highest(normal, medians, spreads), TAIL_SHARE * len(normal), LEAST_SCALE)
            fitted = cls(medians, spreads, tail)
            normal = evidence[fitted(evidence) < FAULTY_SCORE]
        return fitted

    def __call__(self, evidence: Floats) -> Floats:
        """`evidence` may lack the last columns."""
        given = evidence.shape[1]
        return self.tail(_highest(evidence, self.medians[:given], self.spreads[:given]))


def _highest(evidence: Floats, medians: Floats, spreads: Floats) -> Floats:
    return np.arcsinh(np.nan_to_num((evidence - medians) / spreads).max(axis=1) / LOG_ABOVE)


def _usual(sizes: Floats) -> Floats:
    return np.sort(sizes, axis=0)[int(USUAL_QUANTILE * len(sizes))]


def _units(sizes: Floats) -> Floats:
    """For sizes of (n, ..., down, across): what is usual at or beside each place, or nearby in time if that is more."""
    usual = np.maximum(_usual(sizes), LEAST_UNIT * _usual(sizes.mean(axis=(-2, -1), keepdims=True)))
    units = np.maximum(usual, NEARBY_FACTOR * _running_median(sizes, NEARBY_STEPS))
    padded = np.pad(units, [(0, 0)] * (units.ndim - 2) + [(1, 1)] * 2, mode="edge")
    down = padded[..., :-2, :] + padded[..., 1:-1, :] + padded[..., 2:, :]
    return np.maximum(units, (down[..., :-2] + down[..., 1:-1] + down[..., 2:]) / 9)


def _running_median(values: Floats, length: int) -> Floats:
    padded = np.pad(values, [(length // 2, length // 2)] + [(0, 0)] * (values.ndim - 1), mode="reflect")
    return np.sort(sliding_window_view(padded, length, axis=0))[..., length // 2].copy()
