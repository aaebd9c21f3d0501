"""Scoring with model files of format 1. An item is compared with its nearest prototypes, site by site.

Such a file stores none of the constants here, nor those of the functions of `detection` that this module calls. A
change to any of them would change the verdicts of released models. The files in tests/store/released check that.
"""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import accumulate
from typing import Any, ClassVar

import numpy as np

from rfpca_cli.arrays import Floats, Ints, Numbers
from rfpca_cli.detection.calibration import Tail
from rfpca_cli.detection.explain.heat import around_peak, distance_heat, to_unit_peak, widespread
from rfpca_cli.detection.features.pooling import even_weights, mixed_derivative, pooled, windows
from rfpca_cli.detection.features.texture import ENERGY, LEAN, LEVEL, MAPS, Texture
from rfpca_cli.detection.reference import NO_SLOT
from rfpca_cli.detection.results import Explanation, Predictions
from rfpca_cli.detection.views import lines
from rfpca_cli.detection.views.lines import COLUMN_MAPS, ROW_MAPS, line_features
from rfpca_cli.detection.views.overall import EXTREME, TOO_SMOOTH
from rfpca_cli.detection.views.places import SPOT, UNFAMILIAR
from rfpca_cli.detection.views.sites import MAX_FEATURE, squared_lengths
from rfpca_cli.matrix_t.distribution import MatrixT, expected_weights
from rfpca_cli.matrix_t.items import CACHE_CELLS, Block, Fingerprints, fingerprints
from rfpca_cli.matrix_t.whitening import Whitened, Whitener, log_distances

GRID = 16  # the most places along each side
ENERGY_FLOOR = 1e-2
SLOPE_FLOOR = 1e-2
MAGNITUDE_FLOOR = 4e-2
PLACE_FEATURES = 12  # and the level of each channel
LINE_FEATURES = 5
WHOLE_SHARE = 0.5  # of what all of an item's places have in common, this much is judged once and not at each place

# The attributes and the folders of arrays in which a file holds the detector.
COUNTS = ("prototype_count", "seen_count", "calibration_count")
SEEN = ("fingerprints", "evidence", "slots")
FOLDERS = ("filters/", "reference/", "calibration/", "seen/")

NEIGHBOURS = 8
KEY_STEPS = 8  # in one deviation
KEY_DEVIATIONS = 8  # the most that a key holds

# The columns of the evidence: eight statistics, then two that only help to name the reason.
PLACES, SPECK, BROAD, WHOLE, ROWS, COLUMNS, FAR, NEAR, ROW_LEAD, COLUMN_LEAD = range(10)
# The places' statistic is the best alone on most data, and every further one costs it power. So the others start
# behind, by this many powers of ten.
HANDICAPS = np.array([0.0, 0.7, 0.7, 1.0, 1.5, 1.5, 1.5, 1.5])
PLACES_SHARE = 0.05
SPECK_SHARE = 0.015
SPECK_CONTRAST = 0.7
POWER = 0.2  # on this power of a squared distance, normal items' tails are close to exponential
WILD_LOG_DISTANCE = 12.0

# These decide the reason.
CLEAR_SCORE = 2.0
CLEAR_LEAD = 2.0
SPOT_CONTRAST = 5.0  # of the worst places over the median one
LINE_COVERAGE = 0.25
UNEVEN_PENALTY = 10.0
WILD_LINE_SHARE = 0.85  # a line is wild if leaving it out removes this share of δ
SENTENCES = lines.SENTENCES | {
    "spot": SPOT.replace("{size}", "small"),
    "extreme": EXTREME,
    "too-smooth": TOO_SMOOTH,
    "unfamiliar": UNFAMILIAR,
}


@dataclass(frozen=True, kw_only=True)
class FilterBank(Texture):
    """Measures items whose colour channels lie side by side. Its bases are the factors' leading eigenvectors.

    The sites come in four groups: places, rows, columns, and the whole item.
    """

    channels: int

    @cached_property
    def shape(self) -> tuple[int, int]:
        """The shape of one channel."""
        return len(self.row_units), len(self.col_units) // self.channels

    @cached_property
    def grid_shape(self) -> tuple[int, int]:
        return min(GRID, self.shape[0]), min(GRID, self.shape[1])

    @cached_property
    def sites(self) -> list[int]:
        """How many sites each group has."""
        return [self.grid_shape[0] * self.grid_shape[1], len(self.row_units), len(self.col_units), 1]

    @cached_property
    def widths(self) -> Ints:
        """How many features each site has."""
        of_place = PLACE_FEATURES + self.channels
        return np.repeat([of_place, LINE_FEATURES, LINE_FEATURES, of_place], self.sites)

    def by_group(self, by_site: Floats) -> list[Floats]:
        """Splits the last axis, which has a value for each site, into the four groups."""
        return np.split(by_site, list(accumulate(self.sites[:-1])), axis=-1)

    def __call__(self, whitened: Whitened) -> tuple[Floats, Floats, Floats]:
        """The items' log δ (n,), the observed share of each site (n, sites), and the features (n, features)."""
        count, rows, cols = whitened.values.shape
        maps = np.empty((MAPS, count, rows, cols), np.float32)
        for number, cells in self.maps(whitened.values, self.level(whitened)):
            maps[number] = cells
        by_column = windows(rows, GRID) @ maps

        places = self._places(by_column)
        shares = self._observed_shares(whitened)
        trust = np.square(np.square(shares[:, None, : self.sites[0]]))
        whole = (trust @ places) / np.maximum(trust.sum(axis=2, keepdims=True), 1e-30)
        places -= np.float32(WHOLE_SHARE) * whole

        row_offsets = whitened.values @ np.full(cols, 1 / cols, whitened.values.dtype)
        col_offsets = np.full(rows, 1 / rows, whitened.values.dtype) @ whitened.values
        by_row = line_features(maps @ even_weights(cols), ROW_MAPS, row_offsets, MAGNITUDE_FLOOR, SLOPE_FLOOR)
        by_col = line_features(by_column.mean(axis=2), COLUMN_MAPS, col_offsets, MAGNITUDE_FLOOR, SLOPE_FLOOR)
        features = np.hstack([group.reshape(count, -1) for group in (places, by_row, by_col, whole)], dtype=np.float32)

        # With fewer cells observed, δ per cell strays further by chance.
        distances = log_distances(whitened) * np.sqrt(whitened.observed / (rows * cols))
        return distances.astype(np.float32), shares, features

    def _places(self, by_column: Floats) -> Floats:
        """(n, places, features), from the maps averaged over the height of each place."""
        _, count, down, _ = by_column.shape
        by_channel = by_column.reshape(MAPS, count, -1, self.shape[1]) @ windows(self.shape[1], GRID).T
        by_channel = by_channel.reshape(MAPS, count, down, self.channels, -1)
        averages = by_channel.mean(axis=3)
        level = averages[LEVEL]
        features = [
            *np.log(averages[:LEAN] + self.floors(MAGNITUDE_FLOOR, SLOPE_FLOOR)[:, None]),
            averages[LEAN] / (averages[ENERGY] + ENERGY_FLOOR),
            level - pooled(level, GRID, width=1),
            mixed_derivative(level),
            *by_channel[LEVEL].transpose(2, 0, 1, 3),
        ]
        return np.stack(features, axis=-1).reshape(count, self.sites[0], -1)

    def _observed_shares(self, whitened: Whitened) -> Floats:
        count, rows, _ = whitened.values.shape
        if whitened.holes is None:
            return np.ones((count, sum(self.sites)), np.float32)
        holes = whitened.holes.astype(np.float32)
        places = pooled(holes.reshape(count, rows, self.channels, -1).mean(axis=2), GRID)
        by_row = holes.mean(axis=2)
        missing = np.hstack([places.reshape(count, -1), by_row, holes.mean(axis=1), by_row.mean(axis=1, keepdims=True)])
        return np.maximum(1 - missing, 0)

    def _across(self, items: Floats, span: int, out: Floats) -> Floats:
        """The difference within each channel, and never from one channel to the next."""
        by_channel = (len(items), -1, self.shape[1])
        super()._across(items.reshape(by_channel), span, out.reshape(by_channel))
        return out


def load_detector(model: MatrixT, channels: int, attributes: dict[str, Any], arrays: dict[str, Numbers]) -> "Detector":
    units_and_bases = [arrays[f"filters/{name}"] for name in ("row_units", "col_units", "row_basis", "col_basis")]
    row_units, col_units, row_basis, col_basis = units_and_bases
    filters = FilterBank(row_units, col_units, row_basis, col_basis, np.empty(0), channels=channels).about(model.mean)
    reference = Reference(
        widths=filters.widths,
        centre=arrays["reference/centre"],
        spread=arrays["reference/spread"],
        prototypes=arrays["reference/prototypes"][: attributes["prototype_count"]].astype(np.float32),
        whiteners=[arrays[f"reference/{name}"] for name in ("places", "rows", "cols", "whole")],
    )
    by_field = [arrays[f"calibration/{name}"] for name in ("knots", "knot_scores", "scales", "supports")]
    *tails, joined_tail = (
        Tail(knots, scores, scale, support if math.isfinite(support) else None)
        for knots, scores, scale, support in zip(*by_field, strict=True)
    )
    prints, evidence, slots = (arrays[f"seen/{name}"][: attributes["seen_count"]] for name in SEEN)
    counts = {name: attributes[name] for name in COUNTS}
    own_arrays = {name: array for name, array in arrays.items() if name.startswith(FOLDERS)}
    return Detector(model, filters, reference, tails, joined_tail, prints, evidence, slots, stored=(counts, own_arrays))


@dataclass(frozen=True)
class Reference:
    """The prototypes' features, and how much normal items vary about them at each site."""

    widths: Ints  # how many features each site has
    centre: Floats
    spread: Floats
    prototypes: Floats  # (count, features), scaled
    whiteners: list[Floats]  # for each group of sites, (sites, width, width)

    def departures(self, features: Floats, shares: Floats, own_slots: Ints) -> Floats:
        """(n, sites): the squared distances from the neighbours' mean. A prototype may not use its own slot."""
        # Features that were partly filled in fade toward the centre.
        fading = np.repeat(shares, self.widths, axis=1) if shares.min() < 1 else np.float32(1)
        scaled = np.clip((features - self.centre) / self.spread, -MAX_FEATURE, MAX_FEATURE) * fading
        expected = self.prototypes[self._nearest(scaled, own_slots)].mean(axis=1)
        by_feature = np.ascontiguousarray(((scaled - expected) * fading).T, np.float64)
        by_group = []
        for whiteners in self.whiteners:
            sites, width, _ = whiteners.shape
            own, by_feature = np.split(by_feature, [sites * width])
            by_group.append(squared_lengths(whiteners, own.reshape(sites, width, -1)))
        return np.concatenate(by_group).T

    def _nearest(self, scaled: Floats, own_slots: Ints) -> Ints:
        keys, half_norms = self._table
        separation = half_norms - self._keys(scaled) @ keys.T
        inside = np.flatnonzero(own_slots != NO_SLOT)
        separation[inside, own_slots[inside]] = np.inf
        count = min(NEIGHBOURS, len(keys) - 1)
        return np.sort(np.argpartition(separation, count - 1, axis=1)[:, :count], axis=1)

    def _keys(self, scaled: Floats) -> Floats:
        """The places' features as small whole numbers. Those multiply exactly, so no batch can tip a near tie."""
        places, width, _ = self.whiteners[0].shape
        return np.rint(KEY_STEPS * np.clip(scaled[:, : places * width], -KEY_DEVIATIONS, KEY_DEVIATIONS))

    @cached_property
    def _table(self) -> tuple[Floats, Floats]:
        keys = self._keys(self.prototypes)
        return keys, np.vecdot(keys, keys) / 2


@dataclass(frozen=True)
class Detector:
    """The `Scorer` of format 1."""

    format_version: ClassVar[int] = 1
    adaptable: ClassVar[bool] = False
    # Format 1 has none of these.
    copy_model = normal_spectra = normalisation = network = image_statistics = usual_length = None

    model: MatrixT
    filters: FilterBank
    reference: Reference
    tails: list[Tail]  # one for each statistic
    joined_tail: Tail
    # The calibration sample, measured while each item was held out. An item that helped to make the model looks too
    # typical under it. So it is recognised by its fingerprint, and gets the verdict that it would have had as new.
    seen_prints: Fingerprints  # ascending
    seen_evidence: Floats
    seen_slots: Ints  # each item's place among the prototypes, or NO_SLOT
    stored: tuple[dict[str, Any], dict[str, Numbers]]  # its attributes and arrays as read, to be saved again

    @property
    def calibrated_on(self) -> int:
        counts, _ = self.stored
        return counts["calibration_count"]

    @cached_property
    def whitener(self) -> Whitener:
        return Whitener(self.model)

    def check(self, item: Block) -> None:
        self.predict(item).check()

    def predict(self, block: Block) -> Predictions:
        by_chunk = []
        for chunk in block.chunks(CACHE_CELLS):
            whitened = self.whitener(chunk)
            weights = expected_weights(whitened.distances, self.model.df, whitened.observed)
            by_chunk.append((weights, *self.filters(whitened)))
        weights, log_distances, shares, features = map(np.concatenate, zip(*by_chunk, strict=True))

        prints = fingerprints(block)
        seen_at = np.minimum(np.searchsorted(self.seen_prints, prints), len(self.seen_prints) - 1)
        is_seen = self.seen_prints[seen_at] == prints
        departures = self.reference.departures(features, shares, np.where(is_seen, self.seen_slots[seen_at], NO_SLOT))
        evidence = self._evidence(log_distances, departures)
        evidence[is_seen] = self.seen_evidence[seen_at[is_seen]]
        columns = evidence.T.astype(np.float64)
        statistics = np.column_stack([tail.exact_scores(columns[at]) for at, tail in enumerate(self.tails)])
        scores = self.joined_tail.exact_scores((statistics - HANDICAPS).max(axis=1))

        def explain(at: int, reason: str | None = None) -> Explanation:
            whitened = self.whitener(block.item(at))
            reason = reason or self._reason(whitened, evidence[at], statistics[at])
            heat = partial(self._heat, whitened, reason, departures[at])
            return Explanation(reason, SENTENCES[reason], lambda: to_unit_peak(heat()))

        return Predictions(weights, scores, explain, partial(explain, reason="extreme"), learnt_from=is_seen)

    def _evidence(self, log_distances: Floats, departures: Floats) -> Floats:
        """(n, 10): the evidence, from each item's log δ and the departures of its sites."""
        groups = self.filters.by_group(departures)
        grid = groups[0].reshape(-1, *self.filters.grid_shape)
        places, rows, cols, whole = (np.sort(np.ascontiguousarray(group))[:, ::-1] + 1e-6 for group in groups)

        def top(share: float) -> Floats:
            return places[:, : max(1, round(share * places.shape[1]))].mean(axis=1)

        def lead(worst_first: Floats, along_lines: Floats) -> Floats:
            """How far the worst line stands above the others. A blot's edge does too, but not along its length."""
            is_even = np.median(along_lines, axis=2).max(axis=1) > LINE_COVERAGE * places[:, 0]
            # Whitening spreads a fault to the lines beside it, so the runner-up says little.
            fifth = worst_first[:, min(4, worst_first.shape[1] // 2)]
            return worst_first[:, 0] / fifth / np.where(is_even, 1, UNEVEN_PENALTY)

        broad = places[:, places.shape[1] // 2]
        speck = top(SPECK_SHARE) / broad**SPECK_CONTRAST
        squared = [top(PLACES_SHARE), speck, broad, whole[:, 0], rows[:, 0], cols[:, 0]]
        # A wild item's features were pulled in, so only its δ can say how wild.
        wildness = 1 + np.maximum(log_distances - WILD_LOG_DISTANCE, 0)
        powers = [wildness * each**POWER / POWER for each in squared]
        leads = [lead(rows, grid), lead(cols, grid.mT)]
        return np.stack([*powers, log_distances, -log_distances, *leads], axis=1, dtype=np.float32)

    def _reason(self, whitened: Whitened, evidence: Floats, scores: Floats) -> str:
        """One item's reason. If exactly one line is wild, that is named, however far its effect has spread."""
        reason = _reason_by_scores(evidence, scores)
        wild_row, wild_column = (len(each) > 2 and each.max() > WILD_LINE_SHARE for each in self._removable(whitened))
        if wild_row == wild_column or reason == "too-smooth":
            return reason
        return "row" if wild_row else "column"

    def _removable(self, whitened: Whitened) -> tuple[Floats, Floats]:
        """The share of one item's δ that goes if each row is left out, and if each column is."""
        cells = whitened.values[0].astype(np.float64)
        total = np.square(cells).sum() + 1e-300
        by_row = lines.removable_parts(cells.T, self.model.rows).sum(axis=0)
        by_column = lines.removable_parts(cells, self.model.cols).sum(axis=0)
        return by_row / total, by_column / total

    def _heat(self, whitened: Whitened, reason: str, departures: Floats) -> Floats:
        """One item's heat map, summed over its channels."""

        def over_channels(cells: Floats) -> Floats:
            return cells.reshape(-1, self.filters.channels, self.filters.shape[1]).sum(axis=1)

        if reason == "extreme":
            return distance_heat(self.model, whitened, self.filters.channels)
        places, rows, cols, _ = self.filters.by_group(departures)
        places = places.reshape(self.filters.grid_shape)
        energy = over_channels(np.square(whitened.values[0], dtype=np.float64))
        if reason == "spot":
            return around_peak(places, energy)
        row_shares, col_shares = self._removable(whitened)
        if reason == "row":
            return _blame(rows, row_shares)[:, None] * lines.shading(energy, axis=1)
        if reason == "column":
            return over_channels(_blame(cols, col_shares)) * lines.shading(energy, axis=0)
        return widespread(places, energy.shape)


def _reason_by_scores(evidence: Floats, scores: Floats) -> str:
    """The reason that one item's evidence and the scores of its statistics give."""
    strongest = (scores - HANDICAPS).argmax()
    clear = scores > CLEAR_SCORE
    clear[strongest] = True
    row_lead = evidence[ROW_LEAD] if clear[ROWS] else 0
    column_lead = evidence[COLUMN_LEAD] if clear[COLUMNS] else 0
    if lines.leads_clearly(column_lead, row_lead, CLEAR_LEAD):
        return "column"
    if lines.leads_clearly(row_lead, column_lead, CLEAR_LEAD):
        return "row"
    is_widespread = clear[BROAD] or strongest in (WHOLE, FAR, NEAR)
    if not is_widespread:
        return "spot"
    if clear[NEAR]:
        return "too-smooth"
    if clear[FAR]:
        return "extreme"
    return "unfamiliar" if evidence[PLACES] < SPOT_CONTRAST**POWER * evidence[BROAD] else "spot"


def _blame(departures: Floats, removable: Floats) -> Floats:
    """How much each line is to blame, from 0 to 1."""
    blame = removable if removable.max() > WILD_LINE_SHARE else departures * removable**lines.REMOVABLE_POWER
    return np.square(to_unit_peak(blame))
