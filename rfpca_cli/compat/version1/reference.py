"""What normal features look like: an item is set against its nearest reference items, site by site."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rfpca_cli.arrays import Floats, Ints
from rfpca_cli.compat.version1.filters import Group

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
