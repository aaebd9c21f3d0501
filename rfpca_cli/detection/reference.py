"""Finding the normal items that an item is most like. It is compared with those, so several kinds can be normal.

The *prototypes* are the normal items that a model keeps, each in a numbered *slot*. They are searched by their *keys*:
the features of their places, standardised and rounded. An item's *neighbours* are its nearest prototypes.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from rfpca_cli.arrays import Bools, Floats, Ints, Numbers
from rfpca_cli.matrix_t.items import CACHE_CELLS, slices

PROTOTYPES = 512  # a fit always writes this many slots, so that the file's size does not depend on the number of items
NO_SLOT = -1
KEY_STEPS = 8  # in one standard deviation
KEY_LIMIT = 64
LEAST_MISSING = 1e-3  # a place that lacks a smaller share of its usual weight is not filled in
MIN_DEVIATION = 1e-3  # of a feature
WEIGHED_AT_ONCE = 256  # items; weighing makes several arrays as large as their distances


@dataclass(frozen=True)
class Neighbours:
    """For each item, some prototypes and weights that sum to 1. Their weighted mean is what the item should be."""

    slots: Ints  # (n, k)
    weights: Floats  # (n, k)

    def __getitem__(self, some: Ints) -> "Neighbours":
        return Neighbours(self.slots[some], self.weights[some])

    @property
    def variance_factor(self) -> Floats:
        """The variance of each item less its blend, (n, 1), in items' variances. It peaks at the ends of a trend."""
        return 1 + np.square(self.weights).sum(axis=1, keepdims=True)

    def blend(self, prototypes: Floats) -> Floats:
        """The weighted means, (n, features). Each item has its own product, so that none depends on the batch."""
        width = prototypes.shape[1]
        blended = np.empty((len(self.slots), 1, width), np.float32)
        for some in slices(len(blended), CACHE_CELLS // (self.slots.shape[1] * width)):
            np.matmul(self.weights[some, None], prototypes.take(self.slots[some], axis=0), out=blended[some])
        return blended[:, 0]

    def matrix(self, count: int) -> Floats:
        """The weights of all `count` prototypes, (n, count)."""
        matrix = np.zeros((len(self.slots), count), np.float32)
        np.put_along_axis(matrix, self.slots, self.weights, axis=1)
        return matrix


@dataclass(frozen=True)
class NeighbourIndex:
    """The keys of the prototypes: up to 512 fitted items, and then any accepted ones."""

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
        """The items' keys. Small whole numbers multiply exactly, so the batch cannot change which are nearest."""
        keys = standardised(places, self.centre, KEY_STEPS / self.spread)
        np.clip(keys, -KEY_LIMIT, KEY_LIMIT, out=keys)
        if trust.min() < 1:
            keys *= np.repeat(self._place_weights(trust), places.shape[2], axis=1)
        return np.rint(keys, out=keys)

    def with_prototypes(self, places: Floats, trust: Floats) -> "NeighbourIndex":
        keys = appended(self.keys, self.count, self.keys_of(places, trust))
        return replace(self, keys=keys, count=len(keys))

    def deviations(self, places: Floats, trust: Floats, neighbours: Neighbours) -> Floats:
        """The places' features less the neighbours' weighted mean."""
        blended_keys = neighbours.blend(self._prototypes).reshape(places.shape)
        expected = blended_keys * (self.spread / KEY_STEPS) + self.centre
        return (places - expected) * trust[..., None]

    def find(self, places: Floats, trust: Floats, own_slots: Ints, closeness: Floats) -> Neighbours:
        """Each item's neighbours. An item with `closeness` 1 is the prototype in `own_slots`, and may not use it."""
        keys = self.keys_of(places, trust)
        found = self._search(keys, own_slots, closeness)
        relative_trust = trust / (self.usual_trust + np.float32(1e-9))
        missing = np.maximum(1 - self._place_weights(relative_trust), 0) * (self.usual_trust > 0)
        with_gaps = np.flatnonzero(missing.max(axis=1) > LEAST_MISSING)
        if not len(with_gaps):
            return found
        missing = np.repeat(missing[with_gaps], places.shape[2], axis=1)
        for _ in range(self.refills):
            filled = keys[with_gaps] + np.rint(missing * found[with_gaps].blend(self._prototypes))
            better = self._search(np.clip(filled, -KEY_LIMIT, KEY_LIMIT), own_slots[with_gaps], closeness[with_gaps])
            found.slots[with_gaps] = better.slots
            found.weights[with_gaps] = better.weights
        return found

    def weigh(self, distances: Floats, between: Floats, own_slots: Ints, closeness: Floats) -> Neighbours:
        """Choose and weigh neighbours, by the items' squared `distances` to the prototypes and those `between` them."""
        # An item's own prototype is pushed away, the further the closer the item is to it.
        known = np.flatnonzero(own_slots != NO_SLOT)
        usual_distance = between[own_slots[known]].mean(axis=1) + 1
        pushed = distances.copy()
        pushed[known, own_slots[known]] += usual_distance / (1 + 1e-9 - closeness[known]) * closeness[known]

        count = min(self.nearest, pushed.shape[1] - 2)
        slots = np.argpartition(pushed, count, axis=1)[:, : count + 1]
        lowest = np.take_along_axis(pushed, slots, axis=1)
        # A share falls to 0 just as its prototype stops being among the nearest, so a score never jumps.
        shares = lowest[:, -1:] - lowest[:, :-1] + 1e-6
        shares /= shares.sum(axis=1, keepdims=True)
        slots = slots[:, :-1]
        to_neighbours = np.take_along_axis(distances, slots, axis=1)
        weights = self._tilted(shares, to_neighbours, between[slots[:, :, None], slots[:, None]])
        return Neighbours(slots, weights.astype(np.float32))

    def _tilted(self, shares: Floats, to_neighbours: Floats, between: Floats) -> Floats:
        """The weights that rebuild each item best, by least squares with a pull toward `shares`."""
        count = shares.shape[1]
        gram = (to_neighbours[:, :, None] + to_neighbours[:, None] - between) / 2
        scatter = np.einsum("nj,njk,nk->n", shares, between, shares)[:, None] / 2 + 1
        diagonal = np.arange(count)
        gram[:, diagonal, diagonal] += self.stiffness * scatter / (shares * count)
        weights = np.linalg.solve(gram, np.ones((*shares.shape, 1)))[..., 0]
        return weights / weights.sum(axis=1, keepdims=True)

    def _search(self, keys: Floats, own_slots: Ints, closeness: Floats) -> Neighbours:
        squared_lengths, between = self._geometry
        return self.weigh(squared_distances(keys, self._prototypes, squared_lengths), between, own_slots, closeness)

    def _place_weights(self, trust: Floats) -> Floats:
        return trust ** np.float32(self.trust_power)

    @cached_property
    def _prototypes(self) -> Floats:
        return self.keys[: self.count].astype(np.float32)

    @cached_property
    def _geometry(self) -> tuple[Floats, Floats]:
        """The prototypes' squared lengths, and their squared distances from one another."""
        return np.vecdot(self._prototypes, self._prototypes), squared_distances(self._prototypes, self._prototypes)


@dataclass(frozen=True)
class ReferenceSet:
    """One choice of the sample's normal items, with every item's neighbours among them. No item is its own."""

    members: Bools
    inliers: Bools  # the items that could have been chosen
    prototypes: Ints  # the members that fill the slots
    slots: Ints  # each item's slot, or NO_SLOT
    distances: Floats  # squared, between the prototypes
    neighbours: Neighbours
    clean: bool  # whether the user vouched for the members
    kinds: list[Bools]  # the items of each; there are several only where small kinds share a detector
    slot_count: int  # how many prototypes the model file has room for
    patch_maps: Floats = field(default_factory=lambda: np.empty(0))  # every item's, held out; with --pretrained only

    @cached_property
    def mixing(self) -> Floats:
        """Each item's weights for all the prototypes, (n, prototypes)."""
        return self.neighbours.matrix(len(self.prototypes))

    @property
    def remoteness(self) -> Floats:
        """How far the weighted mean of each item's neighbours lies from the mean of all the prototypes.

        It is a squared distance, scaled so that an average prototype lies at about 1.
        """
        variance = self.distances.mean() / 2
        to_all = self.mixing @ self.distances.mean(axis=1)
        among_neighbours = np.vecdot(self.mixing @ self.distances, self.mixing) / 2
        return np.maximum(to_all - among_neighbours - variance, 0) / (variance + 1)


class Candidates:
    """The distances within the sample, measured once for all the choices of members that are tried.

    The `pool` is the inliers that may become prototypes. `distances` has a row for each item of the sample, and a
    column for each item of the pool.
    """

    def __init__(
        self, places: Floats, trust: Floats, inliers: Bools, kinds: list[Bools], *, slots: int, seed: int, clean: bool
    ) -> None:
        self.inliers = inliers
        self.kinds = kinds
        self.pool = np.sort(np.random.default_rng(seed).permutation(np.flatnonzero(inliers))[:PROTOTYPES])
        self._slot_count = slots
        self._clean = clean
        centre, spread = mean_and_deviation(places, trust * inliers[:, None])
        self._index = NeighbourIndex(centre, spread, usual_trust=np.median(trust[inliers], axis=0), keys=np.empty(0))
        keys = self._index.keys_of(places, trust)
        self._keys = keys.astype(np.int8)
        if len(keys) <= PROTOTYPES:  # the symmetric product takes half the time
            self.distances = squared_distances(keys, keys)[:, self.pool]
        else:
            self.distances = squared_distances(keys, keys[self.pool])

    def reference(self, members: Bools) -> ReferenceSet:
        columns = members[self.pool]
        prototypes = self.pool[columns]
        between = self.distances[prototypes][:, columns]
        slots = np.full(len(members), NO_SLOT)
        slots[prototypes] = np.arange(len(prototypes))
        closeness = np.ones(len(members))
        parts = [
            self._index.weigh(self.distances[some][:, columns], between, slots[some], closeness[some])
            for some in slices(len(members), WEIGHED_AT_ONCE)
        ]
        neighbours = Neighbours(np.vstack([part.slots for part in parts]), np.vstack([part.weights for part in parts]))
        return ReferenceSet(
            members, self.inliers, prototypes, slots, between, neighbours, self._clean, self.kinds, self._slot_count
        )

    def neighbour_index(self, reference: ReferenceSet) -> NeighbourIndex:
        keys = padded(self._keys[reference.prototypes], self._slot_count)
        return replace(self._index, keys=keys, count=len(reference.prototypes))


def squared_distances(some: Floats, others: Floats, squared_lengths: Floats | None = None) -> Floats:
    """The table of squared distances between two sets of rows, in float64. `squared_lengths` are those of `others`."""
    if squared_lengths is None:
        squared_lengths = np.vecdot(others, others)
    distances = np.vecdot(some, some).astype(np.float64)[:, None] + squared_lengths
    products = some @ others.T
    products *= 2
    distances -= products
    return distances


def components(chosen: Bools, links: Ints) -> list[Bools]:
    """The connected components among the chosen items. `links` has a row of other items for each item.

    SciPy has this, but importing it would add an eighth to the time of a small fit.
    """
    starts, columns = np.nonzero(chosen[:, None] & chosen[links])
    ends = links[starts, columns]
    labels = np.arange(len(links))
    while (labels[starts] != labels[ends]).any():
        np.minimum.at(labels, starts, labels[ends])
        np.minimum.at(labels, ends, labels[starts])
        labels = labels[labels]
    return [labels == label for label in np.unique(labels[chosen])]


def mean_and_deviation(features: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Each site's mean, and each feature's deviation over all sites. The shapes are (n, sites, width), (n, sites)."""
    by_site = np.ascontiguousarray(weights.T[:, None], np.float32)
    totals = by_site.sum(axis=2) + np.float32(1e-9)
    centre = (by_site @ features.swapaxes(0, 1))[:, 0] / totals
    squares = np.zeros(features.shape[2])
    for part, its_weights in zip(np.array_split(features, 8), np.array_split(weights, 8), strict=True):  # saves memory
        offsets = np.clip(part - centre, -1e15, 1e15).reshape(-1, len(squares))
        squares += its_weights.ravel().astype(np.float32) @ np.square(offsets, out=offsets)
    return centre, np.maximum(np.sqrt(squares / totals.sum()), MIN_DEVIATION).astype(np.float32)


def standardised(features: Floats, centre: Floats, per_spread: Floats) -> Floats:
    """Centre and scale (n, sites, width) as (n, sites × width). NumPy is several times slower along a short axis."""
    flat = np.array(features, np.result_type(features, centre), order="C").reshape(len(features), centre.size)
    flat -= centre.ravel()
    flat *= np.tile(per_spread, len(centre))
    return flat


def padded(array: Numbers, length: int) -> Numbers:
    """The array, followed by rows of zeros up to this length."""
    longer = np.zeros((length, *array.shape[1:]), array.dtype)
    longer[: len(array)] = array
    return longer


def appended(prototypes: Numbers, first_slot: int, further: Numbers) -> Numbers:
    """The slots that are in use, followed by `further` ones."""
    return np.concatenate([prototypes[:first_slot], further.astype(prototypes.dtype)])
