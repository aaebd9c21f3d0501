"""The detector: a model, its filter bank, a reference and a calibration, joined to judge blocks of items."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np

from rfpca_cli.arrays import Floats, Ints, Numbers
from rfpca_cli.detection.results import Explanation, Predictions, Stored
from rfpca_cli.matrix_t.distribution import MatrixT, expected_weights
from rfpca_cli.matrix_t.items import CACHE_CELLS, Block, Fingerprints, fingerprints
from rfpca_cli.matrix_t.whitening import Whitener
from rfpca_cli.store.version1.filters import FilterBank, Group, Maps
from rfpca_cli.store.version1.views import SENTENCES, Calibration, Reason, Tail, evidence, heat_map, settle_reasons

# MERGED compat.version1.reference
# What normal features look like: an item is set against its nearest reference items, site by site.

NEIGHBOURS = 8
MAX_FEATURE = 1e9


@dataclass(frozen=True)
class Scaling:
    """Centres each feature, and gives each kind of feature one spread over all the sites of its group."""

    groups: tuple[Group, ...]
    centre: Floats
    spread: Floats

    def __call__(self, features: Floats, shares: Floats) -> Floats:
        """Features that were partly filled in fade toward the centre."""
        scaled = features - self.centre
        scaled /= self.spread
        return self.fade(np.clip(scaled, -MAX_FEATURE, MAX_FEATURE, out=scaled), shares)

    def fade(self, features: Floats, shares: Floats) -> Floats:
        if shares.min() < 1:
            features *= np.hstack([np.repeat(shares[:, g.site_range], g.width, axis=1) for g in self.groups])
        return features

    def keys(self, scaled: Floats) -> Floats:
        """What neighbours are found by. Small whole numbers multiply exactly, so no batch can tip a near tie."""
        keys = np.clip(scaled[:, self.groups[0].features], -8, 8)
        keys *= 8
        return np.rint(keys, out=keys)


@dataclass(frozen=True)
class Reference:
    scaling: Scaling
    prototypes: Floats  # (count, features), scaled, in float16
    whiteners: tuple[Floats, ...]  # for each group, (sites, width, width)

    @cached_property
    def _tables(self) -> tuple[Floats, Floats, Floats]:
        prototypes = self.prototypes.astype(np.float32)
        keys = self.scaling.keys(prototypes)
        return prototypes, keys, np.vecdot(keys, keys) / 2

    def departures(self, features: Floats, shares: Floats, own_slots: Ints) -> Floats:
        """(n, sites): squared distances from the neighbours' mean. `own_slots` is -1 unless an item is a prototype."""
        scaled = self.scaling(features, shares)
        prototypes, keys, half_norms = self._tables
        nearest = nearest_slots(half_norms - self.scaling.keys(scaled) @ keys.T, own_slots)
        deviations = self.scaling.fade(scaled - prototypes[nearest].mean(axis=1), shares)
        by_feature = np.ascontiguousarray(deviations.T, np.float64)
        parts = (by_feature[g.features].reshape(g.sites, g.width, -1) for g in self.scaling.groups)
        return np.concatenate(list(map(squared_lengths, self.whiteners, parts))).T


def nearest_slots(separation: Floats, own_slots: Ints) -> Ints:
    inside = np.flatnonzero(own_slots >= 0)
    separation[inside, own_slots[inside]] = np.inf
    count = min(NEIGHBOURS, separation.shape[1] - 1)
    return np.sort(np.argpartition(separation, count - 1, axis=1)[:, :count], axis=1)


def squared_lengths(whiteners: Floats, deviations: Floats) -> Floats:
    """From (sites, width, width) and (sites, width, n) to (sites, n)."""
    white = whiteners @ deviations
    squared: Floats = np.einsum("swn,swn->sn", white, white)
    return squared


# MERGED compat.version1.detector


@dataclass(frozen=True)
class Seen:
    """The calibration sample's evidence, taken while each item was held out.

    An item that helped to make the model looks too typical under it. So it is recognised by its fingerprint, and gets
    the verdict that it would have had as a new item.
    """

    prints: Fingerprints  # ascending
    evidence: Floats
    slots: Ints  # its place among the prototypes, or -1

    def find(self, block: Block) -> Ints:
        """Each item's position here, or -1."""
        prints = fingerprints(block)
        at = np.minimum(np.searchsorted(self.prints, prints), len(self.prints) - 1)
        return np.where(self.prints[at] == prints, at, -1)


@dataclass(frozen=True)
class Detector:
    format_version: ClassVar[int] = 1
    copy_model: ClassVar[None] = None
    normal_spectra: ClassVar[None] = None
    adaptable: ClassVar[bool] = False
    # Format 1 has none of these.
    normalisation: ClassVar[None] = None
    network: ClassVar[None] = None
    image_statistics: ClassVar[None] = None
    usual_length: ClassVar[None] = None
    model: MatrixT
    filters: FilterBank
    reference: Reference
    calibration: Calibration
    seen: Seen
    stored: Stored  # as it was read, so that it can be saved again

    @property
    def calibrated_on(self) -> int:
        return self.calibration.count

    def check(self, item: Block) -> None:
        self.predict(item).check()

    @cached_property
    def whitener(self) -> Whitener:
        return Whitener(self.model)

    def predict(self, block: Block) -> Predictions:
        weights, measured = [], []
        for chunk in block.chunks(CACHE_CELLS):
            whitened = self.whitener(chunk)
            weights.append(expected_weights(whitened.distances, self.model.df, whitened.observed))
            measured.append(self.filters(whitened))
        log_distances, shares, features = self.filters.split(np.concatenate(measured))
        at = self.seen.find(block)
        departures = self.reference.departures(features, shares, np.where(at >= 0, self.seen.slots[at], -1))
        found = evidence(self.filters.groups, log_distances, departures)
        found[at >= 0] = self.seen.evidence[at[at >= 0]]
        reasons = self.calibration.reasons(found)

        def explain(at: int, reason: Reason | None = None) -> Explanation:
            whitened = self.whitener(block.item(at))
            if reason is None:
                reason = Reason(settle_reasons(self.model, whitened.white, reasons[at : at + 1])[0])
            heat = partial(heat_map, self.model, self.filters, whitened, reason, departures[at])
            return Explanation(reason.word, SENTENCES[reason], heat)

        scores = self.calibration.scores(found)
        return Predictions(np.concatenate(weights), scores, explain, partial(explain, reason=Reason.EXTREME), at >= 0)


# MERGED compat.version1.loading
# From the content of a format 1 file to its detector.

COUNTS = ("prototype_count", "seen_count", "calibration_count")
FOLDERS = ("filters/", "reference/", "calibration/", "seen/")


def load_detector(model: MatrixT, channels: int, attributes: dict[str, Any], arrays: dict[str, Numbers]) -> Detector:
    filter_arrays = {name: arrays[f"filters/{name}"] for name in ("row_units", "col_units", "row_basis", "col_basis")}
    filters = FilterBank(Maps(channels=channels, mean=model.mean, **filter_arrays))
    reference = Reference(
        Scaling(filters.groups, arrays["reference/centre"], arrays["reference/spread"]),
        arrays["reference/prototypes"][: attributes["prototype_count"]],
        tuple(arrays[f"reference/{name}"] for name in ("places", "rows", "cols", "whole")),
    )
    tails = map(Tail, *(arrays[f"calibration/{name}"] for name in ("knots", "knot_scores", "scales", "supports")))
    *views, joint = tails
    seen = Seen(*(arrays[f"seen/{name}"][: attributes["seen_count"]] for name in ("fingerprints", "evidence", "slots")))
    stored = (
        {name: attributes[name] for name in COUNTS},
        {name: array for name, array in arrays.items() if name.startswith(FOLDERS)},
    )
    calibration = Calibration(tuple(views), joint, attributes["calibration_count"])
    return Detector(model, filters, reference, calibration, seen, stored)
