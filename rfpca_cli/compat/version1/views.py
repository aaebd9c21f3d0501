"""The views of an item, how they are joined in one score, and the reason that a flag is given."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from rfpca_cli.arrays import Floats, Ints
from rfpca_cli.compat.version1.filters import GRID, Group
from rfpca_cli.compat.version1.tails import Tail


class Reason(IntEnum):
    SPOT = 0
    ROW = 1
    COLUMN = 2
    EXTREME = 3
    TOO_SMOOTH = 4
    UNFAMILIAR = 5

    @property
    def word(self) -> str:
        return self.name.lower().replace("_", "-")


SENTENCES = {
    Reason.SPOT: "A small area around row {row}, column {col} differs from the same area in similar items.",
    Reason.ROW: "Row {row} differs from the same row in similar items.",
    Reason.COLUMN: "Column {col} differs from the same column in similar items.",
    Reason.EXTREME: "Its values lie much further from normal than usual, most of all at row {row}, column {col}. "
    "Look for noise, or a wrong level or scale.",
    Reason.TOO_SMOOTH: "It has much less detail than normal. Look for a blank, blurred, dark or frozen item.",
    Reason.UNFAMILIAR: "Much of it is unlike any normal item. Look for a wrong, turned, shifted or widely damaged one.",
}

# The columns of the evidence: eight views, then two that only help to name the reason.
VIEWS = 8
PLACES, SPECK, BROAD, WHOLE, ROWS, COLUMNS, FAR, NEAR, ROW_LEAD, COLUMN_LEAD = range(VIEWS + 2)

# The places' view is the best alone on most data, and every further vote costs it power. So the others start behind,
# by this many powers of ten.
HANDICAPS = np.array([0.0, 0.7, 0.7, 1.0, 1.5, 1.5, 1.5, 1.5])
PLACES_SHARE = 0.05
SPECK_SHARE = 0.015
SPECK_CONTRAST = 0.7
POWER = 0.2  # on this power of a squared distance, normal items' tails are close to exponential
WILD_LOG_DISTANCE = 12.0
CLEAR_SCORE = 2.0
CLEAR_LEAD = 2.0
SPOT_CONTRAST = 5.0  # of the worst places over the median one
LINE_COVERAGE = 0.25
UNEVEN_PENALTY = 10.0


def evidence(groups: tuple[Group, ...], log_distances: Floats, departures: Floats) -> Floats:
    """(n, VIEWS + 2), from each item's log δ and the departures of its sites."""
    worst_first = (np.sort(np.ascontiguousarray(departures[:, group.site_range]))[:, ::-1] for group in groups)
    places, rows, cols, whole = (sites + 1e-6 for sites in worst_first)

    def top(share: float) -> Floats:
        largest: Floats = places[:, : max(1, round(share * places.shape[1]))].mean(axis=1)
        return largest

    def lead(lines: Floats, across: Floats) -> Floats:
        """How far the worst line stands above the others. The edge of a blot does too, but not along its length."""
        along = np.median(across, axis=2).max(axis=1) > LINE_COVERAGE * places[:, 0]
        # Whitening spreads a fault onto a line's neighbours, so the runner-up says little.
        return lines[:, 0] / lines[:, min(4, lines.shape[1] // 2)] / np.where(along, 1, UNEVEN_PENALTY)

    grid = departures[:, groups[0].site_range].reshape(len(places), min(GRID, rows.shape[1]), -1)
    broad = places[:, places.shape[1] // 2]
    squared = [top(PLACES_SHARE), top(SPECK_SHARE) / broad**SPECK_CONTRAST, broad, whole[:, 0], rows[:, 0], cols[:, 0]]
    # A wild item's features were pulled in, so only its δ can say how wild.
    wildness = 1 + np.maximum(log_distances - WILD_LOG_DISTANCE, 0)
    views = [*(wildness * view**POWER / POWER for view in squared), log_distances, -log_distances]
    return np.stack([*views, lead(rows, grid), lead(cols, grid.mT)], axis=1, dtype=np.float32)


@dataclass(frozen=True)
class Calibration:
    views: tuple[Tail, ...]
    joint: Tail
    count: int  # the items that it rests on

    def scores(self, evidence: Floats) -> Floats:
        return self.joint(_strongest(_view_scores(self.views, evidence)))

    def reasons(self, evidence: Floats) -> Ints:
        scores = _view_scores(self.views, evidence)
        strongest = (scores - HANDICAPS).argmax(axis=1)
        clear = (scores > CLEAR_SCORE) | (np.arange(VIEWS) == strongest[:, None])
        row_lead, column_lead = (
            np.where(clear[:, view], evidence[:, lead], 0) for view, lead in ((ROWS, ROW_LEAD), (COLUMNS, COLUMN_LEAD))
        )
        whole = clear[:, BROAD] | np.isin(strongest, (WHOLE, FAR, NEAR))
        # A single bad cell leads in its row and in its column alike, so a line must also lead the other direction.
        rules = {
            Reason.COLUMN: column_lead > CLEAR_LEAD * np.maximum(row_lead / 1.5, 1),
            Reason.ROW: row_lead > CLEAR_LEAD * np.maximum(column_lead / 1.5, 1),
            Reason.TOO_SMOOTH: whole & clear[:, NEAR],
            Reason.EXTREME: whole & clear[:, FAR],
            Reason.UNFAMILIAR: whole & (evidence[:, PLACES] < SPOT_CONTRAST**POWER * evidence[:, BROAD]),
        }
        return np.select(list(rules.values()), list(map(int, rules)), int(Reason.SPOT))


def _view_scores(views: tuple[Tail, ...], evidence: Floats) -> Floats:
    return np.stack([tail(evidence[:, view]) for view, tail in enumerate(views)], axis=1)


def _strongest(scores: Floats) -> Floats:
    strongest: Floats = (scores - HANDICAPS).max(axis=1)
    return strongest
