"""Comparing an item with its neighbours site by site. A site is a place, a row or any other fixed part of an item."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.detection.reference import Neighbours, ReferenceSet, appended, mean_and_deviation, padded, standardised
from rfpca_cli.detection.views.protocol import ViewFit, ViewFitter, ViewSample
from rfpca_cli.matrix_t.items import CACHE_CELLS, slices

# Each site's covariance is pulled this far toward the mean of all sites'. Checked by `quality photos`.
SHRINKAGE = 0.1
# No mix of features is trusted more finely than this share of their variance. Checked by `false_alarms`.
RIDGE = 1e-3
# A fold's model has fewer items than the final one, which moves each feature by up to this over the number of items.
# Checked by `false_alarms`.
FOLD_DRIFT = 1.0
MAX_LEVERAGE = 0.99  # at 1, a member's held-out distance would be infinite
MAX_FEATURE = 1e9  # its square still fits in float32
MAX_HALF = 6e4  # prototypes are stored in float16, which holds little more


def with_trust(features: Floats, trust: Floats) -> Floats:
    """Joins features, (n, sites, width), and their trust, (n, sites), into what a SiteView measures."""
    return np.concatenate([features, trust[..., None]], axis=2, dtype=np.float32)


@dataclass(frozen=True)
class Sites:
    """What is normal at each site. A departure is a squared Mahalanobis distance, in the site's own covariance."""

    centre: Floats = field(default_factory=lambda: np.empty(0))  # (sites, width)
    spread: Floats = field(default_factory=lambda: np.empty(0))  # (width,)
    prototypes: Floats = field(default_factory=lambda: np.empty(0))  # (PROTOTYPES, sites × width), scaled, in float16
    whiteners: Floats = field(default_factory=lambda: np.empty(0))  # (sites, width, width)
    count: int = 0

    def scaled(self, measured: Floats) -> Floats:
        """(n, sites × width): the standardised features."""
        scaled = standardised(measured[..., :-1], self.centre, 1 / self.spread)
        return np.clip(scaled, -MAX_FEATURE, MAX_FEATURE, out=scaled)

    @cached_property
    def _prototypes(self) -> Floats:
        return self.prototypes[: self.count].astype(np.float32)

    @cached_property
    def _whiteners(self) -> Floats:
        return self.whiteners.astype(np.float64)

    def deviations(self, measured: Floats, neighbours: Neighbours) -> Floats:
        """(n, sites, width): the scaled features less the neighbours' mean, faded by their trust."""
        deviations = self.scaled(measured)
        deviations -= neighbours.blend(self._prototypes)
        deviations = deviations.reshape(len(measured), *self.centre.shape)
        trust = measured[..., -1:]
        if trust.min() < 1:
            deviations *= trust
        return deviations

    def departures(self, measured: Floats, neighbours: Neighbours) -> Floats:
        """(n, sites): the squared lengths of the deviations."""
        deviations = self.deviations(measured, neighbours)
        # In float64, the rounding that depends on the batch is too small to reach the float32 result.
        squared = np.empty(deviations.shape[:2], np.float32)
        for run in _runs(*deviations.shape):
            by_site = deviations[:, run].astype(np.float64).transpose(1, 2, 0)
            squared[:, run] = squared_lengths(self._whiteners[run], by_site).T
        return squared / neighbours.variance_factor


@dataclass(frozen=True)
class SiteView:
    """The base of a view that compares sites. A subclass's `measure` must end in `with_trust`."""

    sites: Sites = field(default_factory=Sites)

    def compare(self, measured: Floats, neighbours: Neighbours) -> Floats:
        return self.sites.departures(measured, neighbours)

    def fitter(self, sample: ViewSample) -> ViewFitter:
        return _SiteFitter(self, sample)

    def with_prototypes(self, measured: Floats, first_slot: int) -> Self:
        further = np.clip(_as_neighbours(self.sites.scaled(measured), measured[..., -1]), -MAX_HALF, MAX_HALF)
        prototypes = appended(self.sites.prototypes, first_slot, further)
        return replace(self, sites=replace(self.sites, prototypes=prototypes, count=len(prototypes)))

    def deviations(self, measured: Floats, neighbours: Neighbours) -> Floats:
        found = self.sites.deviations(measured, neighbours) * self.sites.spread
        return with_trust(found, np.zeros(found.shape[:2], np.float32))


class _SiteFitter:
    """The fitter of a SiteView. What does not depend on the choice of members is computed once."""

    def __init__(self, view: SiteView, sample: ViewSample) -> None:
        self._view = view
        self._map = sample.mapper
        self._trust = sample.measured[..., -1].copy()
        self._sites = Sites(*mean_and_deviation(sample.measured[..., :-1], self._trust * sample.inliers[:, None]))
        self._scaled = self._sites.scaled(sample.measured)
        self._as_neighbours = _as_neighbours(self._scaled, self._trust)
        self._rounding = np.square(sample.rounding[..., :-1] / self._sites.spread).mean(axis=0)

    def __call__(self, reference: ReferenceSet) -> ViewFit:
        sites, width = self._sites.centre.shape
        count = int(reference.members.sum())
        runs = _runs(len(self._scaled), sites, width)
        deviations, scatters = zip(*self._map(partial(self._deviations, reference), runs), strict=True)

        # Members that are trusted less at a site add less to its scatter, so they count for less.
        weights = np.square(self._trust[reference.members])
        counts = weights.sum(axis=0) / np.maximum(weights.max(axis=0), 1e-12)
        counts = np.maximum(counts, min(count, width))[:, None]
        covariances = np.concatenate(scatters, dtype=np.float64) / counts[..., None]
        shared = covariances.mean(axis=0)
        shrinkage = max(SHRINKAGE, width / (width + count))
        covariances = (1 - shrinkage) * covariances + shrinkage * shared
        floors = RIDGE * (np.diag(shared) + RIDGE) + (FOLD_DRIFT / count / self._sites.spread) ** 2 + self._rounding
        covariances[:, range(width), range(width)] += floors

        by_run = self._map(_whitened, zip((covariances[run] for run in runs), deviations, strict=True))
        whiteners, squared = map(np.concatenate, zip(*by_run, strict=True))
        # The Sherman–Morrison formula takes each member out of the covariance that it is compared with.
        leverage = np.minimum(squared * ((1 - shrinkage) / counts), MAX_LEVERAGE)
        left_out = np.where(reference.members, squared * (1 - 1 / count) / (1 - leverage), squared)
        held_out = np.ascontiguousarray(left_out.T) / reference.neighbours.variance_factor
        in_sample = np.ascontiguousarray(squared.T) / reference.neighbours.variance_factor
        return ViewFit(held_out, partial(self._finished, reference, whiteners), in_sample)

    def _deviations(self, reference: ReferenceSet, run: slice) -> tuple[Floats, Floats]:
        """The deviations from the neighbours' mean, as (sites, width, n), and the members' scatter at each site."""
        width = len(self._sites.spread)
        columns = slice(run.start * width, run.stop * width)
        features = self._scaled[:, columns]
        deviations = self._as_neighbours[reference.prototypes, columns].T @ reference.mixing.T
        deviations = np.subtract(features.T, deviations, out=deviations).reshape(-1, width, len(features))
        deviations *= self._trust[:, run].T[:, None].copy()
        return deviations, (deviations * reference.members.astype(np.float32)) @ deviations.mT

    def _finished(self, reference: ReferenceSet, whiteners: Floats) -> SiteView:
        prototypes = np.clip(self._as_neighbours[reference.prototypes], -MAX_HALF, MAX_HALF).astype(np.float16)
        slots = padded(prototypes, reference.slot_count)
        sites = replace(self._sites, prototypes=slots, whiteners=whiteners, count=len(prototypes))
        return replace(self._view, sites=sites)


def _runs(count: int, sites: int, width: int) -> list[slice]:
    """The sites, in runs whose features stay in cache."""
    return slices(sites, CACHE_CELLS // (count * width))


def _as_neighbours(scaled: Floats, trust: Floats) -> Floats:
    """The features as prototypes keep them. Those that cannot be trusted fade to the centre, to do least harm."""
    shares = trust / np.maximum(trust.max(axis=0), np.float32(1e-12))
    width = scaled.shape[1] // trust.shape[1]
    return scaled * np.repeat(shares, width, axis=1) if shares.min() < 1 else scaled


def _whitened(covariances_and_deviations: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
    """Some sites' whiteners, and the squared lengths of their deviations."""
    covariances, deviations = covariances_and_deviations
    whiteners = np.linalg.inv(np.linalg.cholesky(covariances)).astype(np.float32)
    return whiteners, squared_lengths(whiteners, deviations)


def squared_lengths(whiteners: Floats, deviations: Floats) -> Floats:
    """(sites, n): the squared lengths of deviations, (sites, width, n), whitened by (sites, width, width)."""
    whitened = whiteners @ deviations
    return np.einsum("swn,swn->sn", whitened, whitened)
