"""The views of lines: whole rows and columns, such as a stuck sensor, and thin streaks at any angle, such as cracks.

Summed along its length, a faint line stands out.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import ClassVar, NamedTuple, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rfpca_cli.arrays import Floats
from rfpca_cli.detection.calibration import Statistic
from rfpca_cli.detection.explain.heat import spot_heat
from rfpca_cli.detection.features.extractor import Features
from rfpca_cli.detection.features.pooling import even_weights, pooled_to, worst
from rfpca_cli.detection.features.texture import ACROSS, COARSE_COARSE, COARSE_FINE, DOWN, FINE_COARSE, FINE_FINE, LEVEL
from rfpca_cli.detection.reference import Neighbours, ReferenceSet, appended, padded
from rfpca_cli.detection.results import Explanation
from rfpca_cli.detection.views.protocol import MINOR, FlaggedItem, ViewFit, ViewFitter, ViewSample, ViewSpec
from rfpca_cli.detection.views.sites import MAX_HALF, SiteView, with_trust
from rfpca_cli.matrix_t.distribution import Factor
from rfpca_cli.matrix_t.items import CACHE_CELLS, Mapper, slices

SENTENCES = {
    "row": "Row {row} differs from the same row in similar items.",
    "column": "Column {col} differs from the same column in similar items.",
}
# The maps that describe a line: its two coarse bands, its two fine bands, and its slope.
ROW_MAPS = (COARSE_COARSE, FINE_COARSE, COARSE_FINE, FINE_FINE, ACROSS)
COLUMN_MAPS = (COARSE_COARSE, COARSE_FINE, FINE_COARSE, FINE_FINE, DOWN)
CLEAR_SCORE = 2.0  # a line's lead counts only if its statistic scores above this
REMOVABLE_POWER = 0.25  # a line is blamed by its departure, times this power of its removable share of δ
CROSS_LEAD = 1.5  # a lead of up to this in the other direction is ordinary

STREAK = "A thin line or a sharp mark around row {row}, column {col} is not in similar items."
MIN_PATCHES = 4  # along each side of a picture that gets this view


class _Suspect(NamedTuple):
    """The worst line in one direction."""

    lead: float  # how many times as far it departs as the others
    heat: Floats | None  # None unless it is faulty along its length


@dataclass(frozen=True)
class Lines:
    """Compares the rows and the columns as two sets of sites, with one statistic for each set."""

    reasons: ClassVar[tuple[str, ...]] = ("row", "column")
    rows: SiteView = field(default_factory=SiteView)
    cols: SiteView = field(default_factory=SiteView)
    height: int = 0
    statistics: tuple[Statistic, ...] = (Statistic(MINOR), Statistic(MINOR))  # checked by `quality detection`
    # The rest decide the reason, and are checked by `quality places`. A line is named if it departs this many times as
    # far as the fifth worst, or if leaving it out removes this share of δ.
    clear_lead: float = 2.0
    wild_share: float = 0.85
    # It must also be faulty along its length: its worst cells, `point_length` of them, may hold at most `point_share`
    # of its departure.
    point_length: float = 0.25
    point_share: float = 0.88
    most_turn: float = 0.04  # in radians; no line is named in a picture that was turned by more

    @classmethod
    def plan(cls, spec: ViewSpec) -> Self:
        view = cls(height=spec.shape[0])
        # In a recording, a fault of more than one sample still belongs to its sensor.
        return view if spec.pictures else replace(view, point_length=0.0, point_share=0.5)

    def measure(self, features: Features) -> Floats:
        by_col = (even_weights(features.by_column.shape[2]) @ features.by_column).swapaxes(0, 1)
        row_offsets, col_offsets = _line_means(features.whitened.values)
        floors = (features.extractor.magnitude_floor, features.extractor.slope_floor)
        rows = line_features(features.by_row, ROW_MAPS, row_offsets, *floors)
        cols = line_features(by_col, COLUMN_MAPS, col_offsets, *floors)
        trust = features.trust(lambda loss: np.hstack(_line_means(loss)))
        return with_trust(np.hstack([rows, cols]), trust)

    def fitter(self, sample: ViewSample) -> ViewFitter:
        fit_rows, fit_cols = (
            SiteView().fitter(replace(sample, measured=measured, rounding=rounding))
            for measured, rounding in zip(self._split(sample.measured), self._split(sample.rounding), strict=True)
        )

        def fit(reference: ReferenceSet) -> ViewFit:
            rows = fit_rows(reference)
            cols = fit_cols(reference)
            departures = np.hstack([rows.departures, cols.departures])
            in_sample = np.hstack([rows.as_scored, cols.as_scored])
            return ViewFit(departures, lambda: replace(self, rows=rows.view(), cols=cols.view()), in_sample)

        return fit

    def with_prototypes(self, measured: Floats, first_slot: int) -> Self:
        rows, cols = self._split(measured)
        return replace(
            self, rows=self.rows.with_prototypes(rows, first_slot), cols=self.cols.with_prototypes(cols, first_slot)
        )

    def deviations(self, measured: Floats, neighbours: Neighbours) -> Floats:
        rows, cols = self._split(measured)
        return np.hstack([self.rows.deviations(rows, neighbours), self.cols.deviations(cols, neighbours)])

    def compare(self, measured: Floats, neighbours: Neighbours) -> Floats:
        rows, cols = self._split(measured)
        return np.hstack([self.rows.compare(rows, neighbours), self.cols.compare(cols, neighbours)])

    def evidence(self, departures: Floats) -> Floats:
        return np.log1p(self._worst(departures))  # one line's few cells have too heavy a tail for the cube root

    def _split(self, by_site: Floats) -> tuple[Floats, Floats]:
        """The rows' part of an array, and the columns'."""
        return by_site[:, : self.height], by_site[:, self.height :]

    def _worst(self, departures: Floats) -> Floats:
        return np.stack([part.max(axis=1) for part in self._split(departures)], axis=1)

    def explain(self, case: FlaggedItem) -> Explanation | None:
        features = case.features
        if features.poses is not None and np.cos(features.poses[0, 2]) < np.cos(self.most_turn):
            return None  # its lines are not those of the picture as it was taken
        whitened = features.whitened.values[0].astype(np.float64)
        model = features.extractor.model
        total = np.square(whitened).sum() + 1e-300
        rows, cols = np.split(case.departures, [self.height])
        row = self._suspect(rows, removable_parts(whitened.T, model.rows), total, score=case.scores[0])
        col = self._suspect(cols, removable_parts(whitened, model.cols), total, score=case.scores[1])
        if row.heat is not None and leads_clearly(row.lead, col.lead, self.clear_lead):
            return case.explained("row", SENTENCES["row"], row.heat.transpose)
        if col.heat is not None and leads_clearly(col.lead, row.lead, self.clear_lead):
            return case.explained("column", SENTENCES["column"], col.heat.copy)
        return None

    def _suspect(self, departures: Floats, parts: Floats, total: float, score: float) -> _Suspect:
        """The worst column, from the `removable_parts` of an item whose δ is `total`. Transposed, the worst row."""
        removable = parts.sum(axis=0) / total
        if removable.max() > self.wild_share and len(removable) > 2:
            blame = removable
            lead = 1e9
        else:
            blame = departures * removable**REMOVABLE_POWER
            lead = _lead(departures) if score > CLEAR_SCORE else 0
        along = np.sort(parts[:, blame.argmax()])
        few = max(1, int(len(along) * self.point_length))
        if along[-few:].sum() > self.point_share * along.sum():
            return _Suspect(lead, heat=None)
        return _Suspect(lead, heat=np.square(blame / (blame.max() + 1e-300)) * shading(parts, axis=0))


def line_features(
    means: Floats | dict[int, Floats],
    maps: tuple[int, ...],
    offsets: Floats,
    magnitude_floor: float,
    slope_floor: float,
) -> Floats:
    """(n, lines, 5): the features of each line, from each map's mean along it. `maps` is ROW_MAPS or COLUMN_MAPS.

    `offsets` is the mean whitened residual. With its sign kept, a faint offset stands out from any texture.
    """
    coarse, other_coarse, fine, other_fine, slope = (means[number] for number in maps)
    bands = [np.log(coarse + other_coarse + magnitude_floor), np.log(fine + other_fine + magnitude_floor)]
    return np.stack([*bands, np.log(slope + slope_floor), means[LEVEL], offsets], axis=-1)


def _lead(departures: Floats) -> float:
    """The worst line's departure over the fifth worst's. Whitening spreads a fault, so the runner-up says little."""
    ordered = np.sort(departures)[::-1] + 1e-6
    return float(ordered[0] / ordered[min(4, len(ordered) // 2)])


def leads_clearly(lead: float, cross_lead: float, clear_lead: float) -> bool:
    """Whether a line also leads the other direction. One bad cell leads in its row and in its column alike."""
    return lead > clear_lead * max(cross_lead / CROSS_LEAD, 1)


def removable_parts(whitened: Floats, factor: Factor) -> Floats:
    """(rows, cols): summed down a column, the part of δ that goes if that column is left out.

    A wild column disturbs the whitened values of every column that it is correlated with, and can seem to be
    everywhere. But leaving it out removes most of δ, and leaving out any other removes less.
    """
    return np.square(whitened @ (factor.local_whitener / np.linalg.norm(factor.local_whitener, axis=0)))


def shading(energy: Floats, axis: int) -> Floats:
    """A heat from 0.6 to 1 along each line, so that the whole line stays lit and its worst cell is the brightest."""
    return 0.6 + 0.4 * energy / (energy.max(axis=axis, keepdims=True) + 1e-300)


def _line_means(cells: Floats) -> tuple[Floats, Floats]:
    """The mean of each row and of each column of (n, rows, cols)."""
    return cells @ even_weights(cells.shape[2]), even_weights(cells.shape[1]) @ cells


@dataclass(frozen=True)
class Streaks:
    """Measures the energy of the strongest line at each place and angle. A departure is a multiple of the usual one.

    All its settings are checked by `quality photos`, and by the solar cells in `quality detection`.
    """

    reasons: ClassVar[tuple[str, ...]] = ("spot",)
    statistics: tuple[Statistic, ...] = (Statistic(MINOR),)
    stride: int = 8  # patches lie this many cells apart, and are twice as wide
    angles: int = 8
    line_width: float = 1.6  # in cells, as a Gaussian's deviation
    line_step: int = 2  # the cells between the parallel lines that are tried
    # The usual energy is this share of the neighbours', and the rest from all normal items at that place.
    neighbour_share: float = 0.7
    # This share of the mean over all places is added to it, so that a blank background is not held to nothing.
    floor_share: float = 0.1
    worst_share: float = 0.008
    widespread: float = 3.5  # if the median place departs by more, the fault is not one line
    base: Floats = field(default_factory=lambda: np.empty(0))  # (places × angles,): the part that is the same for all
    prototypes: Floats = field(default_factory=lambda: np.empty(0))  # (PROTOTYPES, places × angles), in units of `base`

    @classmethod
    def plan(cls, spec: ViewSpec) -> Self | None:
        return cls() if spec.pictures and min(spec.shape) >= MIN_PATCHES * cls.stride else None

    @cached_property
    def _filters(self) -> Floats:
        """(offsets × angles, cells of a patch). Each is a ridge filter with no response to an even level."""
        down, across = np.mgrid[: 2 * self.stride, : 2 * self.stride].reshape(2, -1) - (self.stride - 0.5)
        angles = np.pi / self.angles * np.arange(self.angles)[:, None]
        offsets = np.arange((self.line_step - self.stride) / 2, self.stride / 2, self.line_step)[:, None, None]
        beside = (down * np.cos(angles) - across * np.sin(angles) - offsets) / self.line_width
        along = (down * np.sin(angles) + across * np.cos(angles)) / self.stride
        window = np.exp(-(beside**2 + along**2) / 2).reshape(-1, len(down))
        ridges = window * (1 - beside**2).reshape(window.shape)
        ridges -= window * ridges.sum(axis=1, keepdims=True) / window.sum(axis=1, keepdims=True)
        ridges /= np.linalg.norm(ridges, axis=1, keepdims=True)
        return np.where(np.abs(ridges) < 1e-6, 0, ridges).astype(np.float32)  # denormal floats are very slow

    def measure(self, features: Features) -> Floats:
        energy = self._energy(features.level)
        grid = features.extractor.grid
        for axis in (2, 3):
            patches = energy.shape[axis]
            if patches > grid:  # each place takes the strongest of its patches
                energy = np.maximum.reduceat(energy, np.arange(grid) * patches // grid, axis=axis)
        if features.holes is not None:
            # A line may be the edge of a filled area.
            trust = features.trust(lambda loss: pooled_to(loss, energy.shape[2:]).reshape(len(loss), -1), relative=True)
            energy *= trust.reshape(features.count, 1, *energy.shape[2:])
        return energy

    def _energy(self, level: Floats) -> Floats:
        """(n, angles, patches down, patches across): the squared response of each patch's strongest parallel line."""
        stride = self.stride
        # The item lies in the middle of a whole number of patches.
        margins = [stride + -side % stride for side in level.shape[1:]]
        canvas = np.pad(level, [(0, 0), *((margin // 2, margin - margin // 2) for margin in margins)])
        patches = sliding_window_view(canvas, (2 * stride, 2 * stride), axis=(1, 2))[:, ::stride, ::stride]
        count, down, across = patches.shape[:3]
        responses = self._filters @ patches.reshape(count, down * across, -1).mT
        return np.square(responses, out=responses).reshape(count, -1, self.angles, down, across).max(axis=1)

    def fitter(self, sample: ViewSample) -> ViewFitter:
        return partial(self._fit, sample.measured.reshape(len(sample.measured), -1), sample.mapper)

    def _fit(self, energy: Floats, mapper: Mapper, reference: ReferenceSet) -> ViewFit:
        own_share = 1 - self.neighbour_share
        member_share = np.float32(own_share / (reference.members.sum() - 1))
        mean = energy[reference.members].mean(axis=0, dtype=np.float64)
        base = (own_share * mean + self.floor_share * mean.mean() + 1e-9).astype(np.float32)
        prototypes = np.minimum(energy[reference.prototypes] / base, MAX_HALF)
        mixing = reference.mixing

        def departures(some: slice) -> tuple[Floats, Floats]:
            """The departures with each member taken out of the mean that it is compared with, and as scored."""
            own = energy[some]
            left_out = member_share * (mean.astype(np.float32) - own)
            left_out *= reference.members[some, None]
            blended = mixing[some] @ prototypes * base
            return self._departures(own, base + left_out, blended), self._departures(own, base, blended)

        def finished() -> Streaks:
            return replace(self, base=base, prototypes=padded(prototypes.astype(np.float16), reference.slot_count))

        by_part = mapper(departures, slices(len(energy), CACHE_CELLS // energy.shape[1]))
        held_out, in_sample = map(np.concatenate, zip(*by_part, strict=True))
        return ViewFit(held_out, finished, in_sample)

    def with_prototypes(self, measured: Floats, first_slot: int) -> Self:
        further = np.minimum(measured.reshape(len(measured), -1) / self.base, MAX_HALF)
        return replace(self, prototypes=appended(self.prototypes, first_slot, further))

    def deviations(self, measured: Floats, neighbours: Neighbours) -> Floats:
        return np.zeros_like(measured)  # an energy that was lowered by a sum could be negative

    @cached_property
    def _prototypes(self) -> Floats:
        return self.prototypes * self.base

    def compare(self, measured: Floats, neighbours: Neighbours) -> Floats:
        return self._departures(measured.reshape(len(measured), -1), self.base, neighbours.blend(self._prototypes))

    def _departures(self, energy: Floats, base: Floats, blended: Floats) -> Floats:
        usual = base + np.float32(self.neighbour_share) * np.maximum(blended, 0)
        return (energy / usual).reshape(len(energy), self.angles, -1).max(axis=1)

    def evidence(self, departures: Floats) -> Floats:
        return np.cbrt(worst(departures, self.worst_share))[:, None]

    def explain(self, case: FlaggedItem) -> Explanation | None:
        features = case.features
        if case.strongest is None or np.median(case.departures) > self.widespread:
            return None
        down = min(math.ceil(features.rows / self.stride), features.extractor.grid)
        return case.explained("spot", STREAK, partial(spot_heat, case.departures.reshape(down, -1), features))
