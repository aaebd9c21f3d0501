"""One choice of the normal items of a fit's sample, with every item's neighbours among them."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from rfpca_cli.arrays import Bools, Floats, Ints
from rfpca_cli.model.items import slices
from rfpca_cli.screening.reference.neighbours import (
    NO_SLOT,
    PROTOTYPES,
    NeighbourIndex,
    Neighbours,
    mean_and_deviation,
    padded,
    squared_distances,
)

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
