"""Building references from the sample's features, on one subset of its items after another."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from rfpca_cli.model.items import Bools, Floats, Ints
from rfpca_cli.screening.filters import Group
from rfpca_cli.screening.reference import PROTOTYPES, Reference, Scaling, nearest_slots, squared_lengths

SHRINKAGE = 0.1  # of each site's covariance toward its group's
RIDGE = 1e-3
# A fold's model rests on fewer items than the final one, which shifts every feature by up to this over their number.
FOLD_DRIFT = 1.0
MIN_FEATURE_SPREAD = 1e-3
RUN_FEATURES = 384

# Like the built-in map, but free to use several threads.
Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]


class Candidates:
    """Work is done on runs of a few sites, which stay in cache and can be shared among threads."""

    def __init__(
        self, groups: tuple[Group, ...], features: Floats, shares: Floats, usual: Bools, seed: int, mapper: Mapper
    ) -> None:
        self._groups, self._shares, self._map = groups, shares, mapper
        self._scaling = _scaling(groups, features, usual)
        self._scaled = self._scaling(features, shares)
        self._pool = np.sort(np.random.default_rng(seed).permutation(np.flatnonzero(usual))[:PROTOTYPES])
        keys = self._scaling.keys(self._scaled)
        # Where every item can be a prototype, the symmetric product takes half the time.
        products = (keys @ keys.T)[:, self._pool] if len(keys) <= PROTOTYPES else keys @ keys[self._pool].T
        self._separation = np.diag(products[self._pool]) / 2 - products

    def build(self, members: Bools) -> tuple[Ints, tuple[Floats, ...], Floats]:
        """The prototypes and whiteners that `members` give, and every item's departures as if it were new."""
        in_pool = members[self._pool]
        chosen = self._pool[in_pool]
        own_slots = np.full(len(members), -1)
        own_slots[chosen] = np.arange(len(chosen))
        nearest = nearest_slots(self._separation[:, in_pool], own_slots)
        mixing = np.zeros((len(members), len(chosen)), np.float32)
        np.put_along_axis(mixing, nearest, 1 / nearest.shape[1], axis=1)

        count = int(members.sum())
        whiteners, departures = [], []
        for group in self._groups:
            step = RUN_FEATURES // group.width
            runs = [slice(start, start + step) for start in range(0, group.sites, step)]
            measured = self._map(partial(self._deviations, group, chosen, mixing, members), runs)
            deviations, scatters = zip(*measured, strict=True)
            covariances = np.concatenate(scatters, dtype=np.float64) / count
            shrinkage = max(SHRINKAGE, group.width / (group.width + count))
            pooled = covariances.mean(axis=0)
            drift = FOLD_DRIFT / count / self._scaling.spread[group.features][: group.width]
            ridge = np.diag(RIDGE * (np.diag(pooled) + RIDGE) + drift**2)
            covariances = (1 - shrinkage) * covariances + shrinkage * pooled + ridge
            whiteners.append(np.linalg.inv(np.linalg.cholesky(covariances)).astype(np.float32))
            squared = np.concatenate(list(map(squared_lengths, (whiteners[-1][run] for run in runs), deviations)))
            # Sherman and Morrison's formula takes each member out of the covariance that judges it.
            leverage = np.minimum(squared * ((1 - shrinkage) / count), 0.99)
            departures.append(np.where(members, squared * (1 - 1 / count) / (1 - leverage), squared))
        return chosen, tuple(whiteners), np.concatenate(departures).T

    def reference(self, chosen: Ints, whiteners: tuple[Floats, ...]) -> Reference:
        return Reference(self._scaling, np.clip(self._scaled[chosen], -6e4, 6e4).astype(np.float16), whiteners)

    def _deviations(
        self, group: Group, chosen: Ints, mixing: Floats, members: Bools, run: slice
    ) -> tuple[Floats, Floats]:
        """From the neighbours' mean, as (sites, width, n); and the members' scatter at each site."""
        features = self._scaled[:, group.features][:, run.start * group.width : run.stop * group.width]
        deviations = features[chosen].T @ mixing.T
        deviations = np.subtract(features.T, deviations, out=deviations).reshape(-1, group.width, len(members))
        deviations *= self._shares[:, group.site_range][:, run].T[:, None].copy()
        return deviations, (deviations * members.astype(np.float32)) @ deviations.mT


def _scaling(groups: tuple[Group, ...], features: Floats, usual: Bools) -> Scaling:
    runs = (features[usual, start : start + RUN_FEATURES] for start in range(0, features.shape[1], RUN_FEATURES))
    centre, variances = np.hstack([(run.mean(axis=0), run.var(axis=0)) for run in runs])
    spreads = [np.tile(np.sqrt(variances[g.features].reshape(g.sites, -1).mean(axis=0)), g.sites) for g in groups]
    return Scaling(groups, centre, np.maximum(np.concatenate(spreads), MIN_FEATURE_SPREAD))
