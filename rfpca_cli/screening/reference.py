"""What normal features look like: an item is set against its nearest reference items, site by site."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rfpca_cli.model.items import Bools, Floats, Ints
from rfpca_cli.screening.filters import Group

PROTOTYPES = 512  # always this many slots, so that a model file's size does not depend on the number of items
NEIGHBOURS = 8
SHRINKAGE = 0.1
RIDGE = 1e-3
MIN_FEATURE_SPREAD = 1e-3
MAX_FEATURE = 1e9


@dataclass(frozen=True)
class Scaling:
    """Centres each feature, and gives each kind of feature one spread over all the sites of its group."""

    groups: tuple[Group, ...]
    centre: Floats
    spread: Floats

    @classmethod
    def of(cls, groups: tuple[Group, ...], features: Floats) -> "Scaling":
        centre, variances = features.mean(axis=0), features.var(axis=0)
        spreads = [np.tile(np.sqrt(variances[g.features].reshape(g.sites, -1).mean(axis=0)), g.sites) for g in groups]
        return cls(groups, centre, np.maximum(np.concatenate(spreads), MIN_FEATURE_SPREAD))

    def __call__(self, features: Floats, shares: Floats) -> Floats:
        """Features that were partly filled in fade toward the centre."""
        return self.fade(np.clip((features - self.centre) / self.spread, -MAX_FEATURE, MAX_FEATURE), shares)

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
    prototypes: Floats  # (count, features), scaled
    whiteners: tuple[Floats, ...]  # for each group, (sites, width, width)

    @cached_property
    def _tables(self) -> tuple[Floats, Floats, Floats]:
        prototypes = self.prototypes.astype(np.float32)
        keys = self.scaling.keys(prototypes)
        return prototypes, keys, np.vecdot(keys, keys) / 2

    def rounded(self) -> "Reference":
        """As the model file holds it."""
        return replace(self, prototypes=np.clip(self.prototypes, -6e4, 6e4).astype(np.float16))

    def departures(self, features: Floats, shares: Floats, own_slots: Ints) -> Floats:
        """(n, sites): squared distances from the neighbours' mean. `own_slots` is -1 unless an item is a prototype."""
        scaled = self.scaling(features, shares)
        prototypes, keys, half_norms = self._tables
        nearest = _nearest(half_norms - self.scaling.keys(scaled) @ keys.T, own_slots)
        deviations = self.scaling.fade(scaled - prototypes[nearest].mean(axis=1), shares).astype(np.float64)
        parts = zip(self.whiteners, _by_site(self.scaling.groups, deviations.T), strict=True)
        return np.concatenate([_squared(whitener, part) for whitener, part in parts]).T


class Candidates:
    """The sample's features, from which references can be built on one subset after another."""

    def __init__(self, groups: tuple[Group, ...], features: Floats, shares: Floats, usual: Bools, seed: int) -> None:
        self._scaling = Scaling.of(groups, features[usual])
        self._scaled, self._shares = self._scaling(features, shares), shares
        self._by_feature = np.ascontiguousarray(self._scaled.T)
        order = np.random.default_rng(seed).permutation(np.flatnonzero(usual))
        self._pool = np.sort(order[:PROTOTYPES])
        keys = self._scaling.keys(self._scaled)
        pool_keys = keys[self._pool]
        self._separation = np.vecdot(pool_keys, pool_keys) / 2 - keys @ pool_keys.T
        self._stored = self._scaled[self._pool]

    def build(self, members: Bools) -> tuple[Reference, Ints, Floats]:
        """The reference of `members`, its prototypes' positions, and every item's departures as if it were new."""
        in_pool = members[self._pool]
        chosen, prototypes = self._pool[in_pool], self._stored[in_pool]
        own_slots = np.full(len(members), -1)
        own_slots[chosen] = np.arange(len(chosen))
        nearest = _nearest(self._separation[:, in_pool], own_slots)
        mixing = np.zeros((len(members), len(chosen)), np.float32)
        np.put_along_axis(mixing, nearest, 1 / nearest.shape[1], axis=1)
        deviations = self._by_feature - prototypes.T @ mixing.T
        self._scaling.fade(deviations.T, self._shares)

        count = int(members.sum())
        whiteners, departures = [], []
        for part in _by_site(self._scaling.groups, deviations):
            width = part.shape[1]
            shrinkage = max(SHRINKAGE, width / (width + count))
            covariances = ((part * members) @ part.mT).astype(np.float64) / count
            pooled = covariances.mean(axis=0)
            covariances = (1 - shrinkage) * covariances + shrinkage * pooled + RIDGE * np.diag(np.diag(pooled) + RIDGE)
            whiteners.append(np.linalg.inv(np.linalg.cholesky(covariances)).astype(np.float32))
            squared = _squared(whiteners[-1], part)
            # Sherman and Morrison's formula takes each member out of the covariance that judges it.
            leverage = np.minimum(squared * ((1 - shrinkage) / count), 0.99)
            departures.append(np.where(members, squared * (1 - 1 / count) / (1 - leverage), squared))
        return Reference(self._scaling, prototypes, tuple(whiteners)), chosen, np.concatenate(departures).T


def _nearest(separation: Floats, own_slots: Ints) -> Ints:
    inside = np.flatnonzero(own_slots >= 0)
    separation[inside, own_slots[inside]] = np.inf
    count = min(NEIGHBOURS, separation.shape[1] - 1)
    return np.sort(np.argpartition(separation, count - 1, axis=1)[:, :count], axis=1)


def _by_site(groups: tuple[Group, ...], deviations: Floats) -> list[Floats]:
    """From (features, n) to a (sites, width, n) for each group."""
    return [np.ascontiguousarray(deviations[g.features]).reshape(g.sites, g.width, -1) for g in groups]


def _squared(whiteners: Floats, deviations: Floats) -> Floats:
    white = whiteners @ deviations
    squared: Floats = np.einsum("swn,swn->sn", white, white)
    return squared
