"""Each row and each column, against the same line in similar items: a dead row of pixels, or a stuck sensor."""

from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.detection.calibration import Statistic
from rfpca_cli.detection.features.extractor import Features
from rfpca_cli.detection.features.pooling import even_weights
from rfpca_cli.detection.features.texture import ACROSS, COARSE_COARSE, COARSE_FINE, DOWN, FINE_COARSE, FINE_FINE, LEVEL
from rfpca_cli.detection.reference import Neighbours, ReferenceSet
from rfpca_cli.detection.results import Explanation
from rfpca_cli.detection.views.protocol import MINOR, FlaggedItem, ViewFit, ViewFitter, ViewSample, ViewSpec
from rfpca_cli.detection.views.sites import SiteView, with_trust
from rfpca_cli.matrix_t.distribution import Factor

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
