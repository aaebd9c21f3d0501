"""Each row and each column, against the same line in similar items: a dead row of pixels, or a stuck sensor."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar, Self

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


@dataclass(frozen=True)
class Lines:
    """Its sites are the rows and then the columns, with one statistic for each."""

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
        white = features.whitened.white
        by_col = dict(enumerate((even_weights(features.by_column.shape[2]) @ features.by_column).swapaxes(0, 1)))
        # Summed with its sign, a faint offset that runs the length of a line stands out from any texture.
        row_offset, col_offset = _line_means(white)
        rows = _features(
            features, features.by_row, (COARSE_COARSE, FINE_COARSE, COARSE_FINE, FINE_FINE, ACROSS), row_offset
        )
        cols = _features(features, by_col, (COARSE_COARSE, COARSE_FINE, FINE_COARSE, FINE_FINE, DOWN), col_offset)
        trust = features.trust(lambda loss: np.hstack(_line_means(loss)))
        return with_trust(np.hstack([rows, cols]), trust)

    def fitter(self, sample: ViewSample) -> ViewFitter:
        rows, cols = (
            SiteView().fitter(replace(sample, measured=sample.measured[:, part], rounding=sample.rounding[:, part]))
            for part in (np.s_[: self.height], np.s_[self.height :])
        )

        def fit(reference: ReferenceSet) -> ViewFit:
            down, across = rows(reference), cols(reference)
            departures = np.hstack([down.departures, across.departures])
            in_sample = np.hstack([down.as_scored, across.as_scored])
            return ViewFit(departures, lambda: replace(self, rows=down.view(), cols=across.view()), in_sample)

        return fit

    def with_prototypes(self, measured: Floats, first_slot: int) -> Self:
        rows, cols = np.split(measured, [self.height], axis=1)
        return replace(
            self, rows=self.rows.with_prototypes(rows, first_slot), cols=self.cols.with_prototypes(cols, first_slot)
        )

    def deviations(self, measured: Floats, neighbours: Neighbours) -> Floats:
        rows, cols = np.split(measured, [self.height], axis=1)
        return np.hstack([self.rows.deviations(rows, neighbours), self.cols.deviations(cols, neighbours)])

    def compare(self, measured: Floats, neighbours: Neighbours) -> Floats:
        rows, cols = np.split(measured, [self.height], axis=1)
        return np.hstack([self.rows.compare(rows, neighbours), self.cols.compare(cols, neighbours)])

    def evidence(self, departures: Floats) -> Floats:
        return np.log1p(self._worst(departures))  # one line's few cells have too heavy a tail for the cube root

    def _worst(self, departures: Floats) -> Floats:
        return np.stack([part.max(axis=1) for part in np.split(departures, [self.height], axis=1)], axis=1)

    def explain(self, case: FlaggedItem) -> Explanation | None:
        features = case.features
        if features.poses is not None and np.cos(features.poses[0, 2]) < np.cos(self.most_turn):
            return None  # its lines are not those of the picture as it was taken
        white, model = features.whitened.white[0].astype(np.float64), features.extractor.model
        rows, cols = np.split(case.departures, [self.height])
        row = self._suspect(rows, _own_parts(white.T, model.rows), case.scores[0], features)
        col = self._suspect(cols, _own_parts(white, model.cols), case.scores[1], features)
        # One bad cell leads in its row and in its column alike, so a line must also lead the other direction.
        if row[0] > self.clear_lead * max(col[0] / 1.5, 1) and row[1] is not None:
            return case.explained("row", SENTENCES["row"], partial(np.transpose, row[1]))
        if col[0] > self.clear_lead * max(row[0] / 1.5, 1) and col[1] is not None:
            return case.explained("column", SENTENCES["column"], partial(np.asarray, col[1]))
        return None

    def _suspect(
        self, departures: Floats, parts: Floats, score: float, features: Features
    ) -> tuple[float, Floats | None]:
        """How far the worst column leads the others, and a heat map if it is faulty along its length."""
        removable = parts.sum(axis=0) / (np.square(features.whitened.white[0], dtype=np.float64).sum() + 1e-300)
        if removable.max() > self.wild_share and len(removable) > 2:
            blame, lead = removable, 1e9
        else:
            # Whitening spreads a fault to the lines beside it, so the runner-up says little.
            blame, ordered = departures * removable**0.25, np.sort(departures)[::-1] + 1e-6
            lead = float(ordered[0] / ordered[min(4, len(ordered) // 2)]) if score > 2 else 0
        along = np.sort(parts[:, blame.argmax()])
        few = max(1, int(len(along) * self.point_length))
        if along[-few:].sum() > self.point_share * along.sum():
            return lead, None
        # The whole line stays lit, and its worst cell is the brightest.
        return lead, np.square(blame / (blame.max() + 1e-300)) * (0.6 + 0.4 * parts / (parts.max(axis=0) + 1e-300))


def _line_means(cells: Floats) -> tuple[Floats, Floats]:
    """From (n, rows, cols): the mean of each row, and of each column."""
    return cells @ even_weights(cells.shape[2]), even_weights(cells.shape[1]) @ cells


def _features(features: Features, means: dict[int, Floats], maps: tuple[int, ...], offset: Floats) -> Floats:
    """From each map's mean along a line. `maps` are its two coarse bands, its two fine ones, and its slope."""
    extractor = features.extractor
    bands = [
        np.log(means[first] + means[second] + extractor.magnitude_floor) for first, second in (maps[:2], maps[2:4])
    ]
    return np.stack([*bands, np.log(means[maps[4]] + extractor.slope_floor), means[LEVEL], offset], axis=-1)


def _own_parts(white: Floats, factor: Factor) -> Floats:
    """(rows, cols): summed down a column, the part of δ that goes if that column is left out.

    A wild column disturbs the whitened values of every column that it is correlated with, and can seem to be
    everywhere. But leaving it out removes most of δ, and leaving out any other removes less.
    """
    parts: Floats = np.square(white @ (factor.local_whitener / np.linalg.norm(factor.local_whitener, axis=0)))
    return parts
