"""Finding the normal items that an item is most like. It is compared with those, so several kinds can be normal."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from rfpca_cli.arrays import Bools, Floats, Ints, Numbers
from rfpca_cli.matrix_t.items import CACHE_CELLS, slices

# MERGED screening.reference.graph
# The graph that links each item to its nearest ones.


def components(chosen: Bools, links: Ints) -> list[Bools]:
    """The connected sets of the chosen items. `links` has a row of other items for each item.

    SciPy has this, but importing it would take a fifth of a second.
    """
    starts, places = np.nonzero(chosen[:, None] & chosen[links])
    ends, labels = links[starts, places], np.arange(len(links))
    while (labels[starts] != labels[ends]).any():
        np.minimum.at(labels, starts, labels[ends])
        np.minimum.at(labels, ends, labels[starts])
        labels = labels[labels]
    return [labels == label for label in np.unique(labels[chosen])]


# MERGED screening.reference.neighbours

PROTOTYPES = 512  # a fit always writes this many slots, so that the file's size does not depend on the number of items
KEY_STEPS = 8  # in one deviation
KEY_LIMIT = 64
NO_SLOT = -1


@dataclass(frozen=True)
class Neighbours:
    """For each item, some prototypes and weights that sum to 1. Their weighted mean is what the item should be."""

    slots: Ints  # (n, k)
    weights: Floats  # (n, k)

    def __getitem__(self, some: Ints) -> "Neighbours":
        return Neighbours(self.slots[some], self.weights[some])

    @classmethod
    def joined(cls, parts: Sequence["Neighbours"]) -> "Neighbours":
        return cls(np.concatenate([part.slots for part in parts]), np.concatenate([part.weights for part in parts]))

    @property
    def doubt(self) -> Floats:
        """(n, 1): the variance of an item less its blend, in items' variances. It is highest at the ends of a trend."""
        doubt: Floats = 1 + np.square(self.weights).sum(axis=1, keepdims=True)
        return doubt

    def blend(self, prototypes: Floats) -> Floats:
        """(n, features). Each item has a product of its own, so that no result depends on the batch."""
        blended = np.empty((len(self.slots), 1, prototypes.shape[1]), np.float32)
        for some in slices(len(blended), CACHE_CELLS // (self.slots.shape[1] * prototypes.shape[1])):
            np.matmul(self.weights[some, None], prototypes.take(self.slots[some], axis=0), out=blended[some])
        return blended[:, 0]

    def matrix(self, count: int) -> Floats:
        """(n, count): the weights of all the prototypes."""
        matrix = np.zeros((len(self.slots), count), np.float32)
        np.put_along_axis(matrix, self.slots, self.weights, axis=1)
        return matrix


@dataclass(frozen=True)
class NeighbourIndex:
    """The prototypes are up to 512 fitted items, then any accepted ones. They are compared by the places' features."""

    centre: Floats  # (places, features)
    spread: Floats  # (features,)
    usual_trust: Floats  # (places,)
    keys: Numbers  # (PROTOTYPES, places × features) in int8
    count: int = 0
    # How many prototypes share the weight. Checked by `quality detection` and `quality photos`.
    nearest: int = 16
    # The higher this is, the less the weights may tilt to follow a trend, such as a drifting focus, beyond the last
    # prototype. Checked by the scenes in `false_alarms`, and by `quality mixed`.
    stiffness: float = 1.0
    # Missing places count as average, which biases the search. So they are filled in from the neighbours, and the
    # search is repeated this many times. Checked by the gaps in `quality robustness`.
    refills: int = 2
    # A place counts by its trust to this power. Places beside a gap are too smooth to judge, but they still tell what
    # kind of item it is. Checked by the gaps in `quality robustness`.
    trust_power: float = 0.25

    def keys_of(self, places: Floats, trust: Floats) -> Floats:
        """Small whole numbers multiply exactly, so the batch cannot change which prototypes are nearest."""
        keys = standardised(places, self.centre, KEY_STEPS / self.spread)
        np.clip(keys, -KEY_LIMIT, KEY_LIMIT, out=keys)
        if trust.min() < 1:
            keys *= np.repeat(self._weights(trust), places.shape[2], axis=1)
        return np.rint(keys, out=keys)

    def with_prototypes(self, places: Floats, trust: Floats) -> "NeighbourIndex":
        keys = appended(self.keys, self.count, self.keys_of(places, trust))
        return replace(self, keys=keys, count=len(keys))

    def deviations(self, places: Floats, trust: Floats, neighbours: Neighbours) -> Floats:
        """From the neighbours' weighted mean, in the unit of `places`."""
        expected = neighbours.blend(self._table[0]).reshape(places.shape) * (self.spread / KEY_STEPS) + self.centre
        deviations: Floats = (places - expected) * trust[..., None]
        return deviations

    def _weights(self, trust: Floats) -> Floats:
        return trust ** np.float32(self.trust_power)

    @cached_property
    def _table(self) -> tuple[Floats, Floats, Floats]:
        keys = self.keys[: self.count].astype(np.float32)
        return keys, np.vecdot(keys, keys), squared_distances(keys, keys)

    def find(self, places: Floats, trust: Floats, own_slots: Ints, closeness: Floats) -> Neighbours:
        """An item that is `closeness` 1 to the prototype in `own_slots` is that prototype, and may not use it."""
        keys = self.keys_of(places, trust)
        found = self._find(keys, own_slots, closeness)
        lacking = np.maximum(1 - self._weights(trust / (self.usual_trust + np.float32(1e-9))), 0) * (
            self.usual_trust > 0
        )
        some = np.flatnonzero(lacking.max(axis=1) > 1e-3)
        lacking = np.repeat(lacking[some], places.shape[2], axis=1)
        for _ in range(self.refills if len(some) else 0):
            filled = keys[some] + np.rint(lacking * found[some].blend(self._table[0]))
            better = self._find(np.clip(filled, -KEY_LIMIT, KEY_LIMIT), own_slots[some], closeness[some])
            found.slots[some], found.weights[some] = better.slots, better.weights
        return found

    def _find(self, keys: Floats, own_slots: Ints, closeness: Floats) -> Neighbours:
        prototypes, norms, between = self._table
        distances = np.vecdot(keys, keys)[:, None].astype(np.float64) + norms - 2 * (keys @ prototypes.T)
        return self.weigh(distances, between, own_slots, closeness)

    def weigh(self, distances: Floats, between: Floats, own_slots: Ints, closeness: Floats) -> Neighbours:
        """From the squared distances of the items to the prototypes, and of those to each other."""
        ranked, own = distances.copy(), np.flatnonzero(own_slots != NO_SLOT)
        ranked[own, own_slots[own]] += (
            (between[own_slots[own]].mean(axis=1) + 1) / (1 + 1e-9 - closeness[own]) * closeness[own]
        )
        count = min(self.nearest, ranked.shape[1] - 2)
        slots = np.argpartition(ranked, count, axis=1)[:, : count + 1]
        near = np.take_along_axis(ranked, slots, axis=1)
        # A weight falls to 0 just as its prototype stops being among the nearest, so a score never jumps.
        shares, slots = near[:, -1:] - near[:, :-1] + 1e-6, slots[:, :-1]
        shares /= shares.sum(axis=1, keepdims=True)
        near = np.take_along_axis(distances, slots, axis=1)
        weights = self._tilted(shares, near, between[slots[:, :, None], slots[:, None]])
        return Neighbours(slots, weights.astype(np.float32))

    def _tilted(self, shares: Floats, near: Floats, between: Floats) -> Floats:
        """The weights that rebuild each item best, by least squares with a pull toward `shares`."""
        gram = (near[:, :, None] + near[:, None] - between) / 2
        scatter = np.einsum("nj,njk,nk->n", shares, between, shares)[:, None] / 2 + 1
        at = np.arange(shares.shape[1])
        gram[:, at, at] += self.stiffness * scatter / (shares * shares.shape[1])
        weights = np.linalg.solve(gram, np.ones((*shares.shape, 1)))[..., 0]
        tilted: Floats = weights / weights.sum(axis=1, keepdims=True)
        return tilted


def mean_and_deviation(features: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """From (n, sites, width) and (n, sites): each site's mean, and each kind of feature's deviation over all sites."""
    by_site = np.ascontiguousarray(weights.T[:, None], np.float32)
    totals = by_site.sum(axis=2) + np.float32(1e-9)
    centre = (by_site @ features.swapaxes(0, 1))[:, 0] / totals
    squares = np.zeros(features.shape[2])
    for item, weight in zip(np.array_split(features, 8), np.array_split(weights, 8), strict=True):
        offsets = np.clip(item - centre, -1e15, 1e15).reshape(-1, len(squares))
        squares += weight.ravel().astype(np.float32) @ np.square(offsets, out=offsets)
    return centre, np.maximum(np.sqrt(squares / totals.sum()), 1e-3).astype(np.float32)


def standardised(features: Floats, centre: Floats, per_spread: Floats) -> Floats:
    """From (n, sites, width) to (n, sites × width). NumPy is several times slower along so short an axis as `width`."""
    flat = np.array(features, np.result_type(features, centre), order="C").reshape(len(features), centre.size)
    flat -= centre.ravel()
    flat *= np.tile(per_spread, len(centre))
    return flat


def padded(array: Numbers, length: int) -> Numbers:
    longer = np.zeros((length, *array.shape[1:]), array.dtype)
    longer[: len(array)] = array
    return longer


def appended(prototypes: Numbers, first_slot: int, further: Numbers) -> Numbers:
    """`further` follows the slots that are in use."""
    return np.concatenate([prototypes[:first_slot], further.astype(prototypes.dtype)])


def squared_distances(some: Floats, others: Floats) -> Floats:
    distances: Floats = np.vecdot(some, some).astype(np.float64)[:, None] + np.vecdot(others, others)
    products = some @ others.T
    products *= 2
    distances -= products
    return distances


# MERGED screening.reference.reference_set
# One choice of the normal items of a fit's sample, with every item's neighbours among them.

WEIGHED_AT_ONCE = 256  # items; weighing makes several copies of their distances


@dataclass(frozen=True)
class ReferenceSet:
    """One choice of the sample's normal items, with every item's neighbours among them. No item is its own."""

    members: Bools
    inliers: Bools  # the items that could have been chosen
    prototypes: Ints  # the members that fill the slots
    distances: Floats  # squared, between the prototypes
    neighbours: Neighbours
    clean: bool  # whether the user vouched for the members
    kinds: list[Bools]  # the items of each; there are several only where small kinds share a detector
    slot_count: int  # how many prototypes the model file has room for
    patch_maps: Floats = field(default_factory=lambda: np.empty(0))  # every item's, held out; with --pretrained only

    @cached_property
    def mixing(self) -> Floats:
        return self.neighbours.matrix(len(self.prototypes))

    @property
    def remoteness(self) -> Floats:
        """(n,): how far the weighted mean of each item's neighbours lies from the mean of all the prototypes.

        It is a squared distance, scaled so that an average prototype lies at about 1.
        """
        variance, weights = self.distances.mean() / 2, self.mixing
        squared = weights @ self.distances.mean(axis=1) - np.vecdot(weights @ self.distances, weights) / 2 - variance
        remoteness: Floats = np.maximum(squared, 0) / (variance + 1)
        return remoteness


class Candidates:
    """The distances within the sample, measured once for all the choices of members that are tried."""

    def __init__(
        self,
        places: Floats,
        trust: Floats,
        inliers: Bools,
        kinds: list[Bools],
        slot_count: int,
        seed: int,
        *,
        clean: bool,
    ) -> None:
        self.inliers, self.kinds, self._slot_count, self._clean = inliers, kinds, slot_count, clean
        self._index = NeighbourIndex(
            *mean_and_deviation(places, trust * inliers[:, None]), np.median(trust[inliers], axis=0), np.empty(0)
        )
        keys = self._index.keys_of(places, trust)
        self.pool = np.sort(np.random.default_rng(seed).permutation(np.flatnonzero(inliers))[:PROTOTYPES])
        whole = len(keys) <= PROTOTYPES  # then the symmetric product takes half the time
        distances = squared_distances(keys, keys if whole else keys[self.pool])
        self._keys = keys.astype(np.int8)
        self.distances = distances[:, self.pool] if whole else distances

    def reference(self, members: Bools) -> ReferenceSet:
        in_pool = members[self.pool]
        prototypes, closeness = self.pool[in_pool], np.ones(len(members))
        between, own_slots = self.distances[prototypes][:, in_pool], slots_of(prototypes, len(members))
        neighbours = Neighbours.joined(
            [
                self._index.weigh(self.distances[some][:, in_pool], between, own_slots[some], closeness[some])
                for some in slices(len(members), WEIGHED_AT_ONCE)
            ]
        )
        return ReferenceSet(
            members, self.inliers, prototypes, between, neighbours, self._clean, self.kinds, self._slot_count
        )

    def neighbour_index(self, reference: ReferenceSet) -> NeighbourIndex:
        keys = padded(self._keys[reference.prototypes], self._slot_count)
        return replace(self._index, keys=keys, count=len(reference.prototypes))


def slots_of(prototypes: Ints, count: int) -> Ints:
    slots = np.full(count, NO_SLOT)
    slots[prototypes] = np.arange(len(prototypes))
    return slots
