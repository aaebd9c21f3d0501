"""Recognising the fitted items, so that they are scored as new ones would be.

An item that helped to make the model looks too typical under it, and would be its own nearest neighbour. So it is kept
from that, and its evidence is moved to what it was while the item was held out. Items are recognised by likeness and
not by a hash, and the correction fades with distance, so a tiny change to an item makes a tiny change to its score.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rfpca_cli.arrays import Bools, Floats, Ints
from rfpca_cli.detection.reference import NO_SLOT, padded, squared_distances
from rfpca_cli.matrix_t.items import slices

SKETCH_SIDE = 8
# An item is partly recognised within this share of the usual squared distance between fitted items, and fully within
# half of that. Checked by the fitted pictures in `quality robustness`.
REACH = 0.2
RADIUS_ITEMS = 256  # how many items that usual distance is taken from
SAME_WITHIN = 1e-4  # of the squared radius
MATCH_ITEMS = 32  # are matched at a time, so that their table of distances stays in cache


@dataclass(frozen=True, eq=False)
class Sketcher:
    """A random projection. It reduces a whitened item to a few sums, which roughly keep the distances between items."""

    left: Floats
    right: Floats

    @classmethod
    def of(cls, shape: tuple[int, int], seed: int) -> "Sketcher":
        random = np.random.default_rng(seed)
        left, right = (np.linalg.qr(random.standard_normal((side, min(side, SKETCH_SIDE))))[0] for side in shape)
        return cls(np.ascontiguousarray(left.T, np.float32), np.ascontiguousarray(right, np.float32))

    def __call__(self, whitened: Floats) -> Floats:
        return (self.left @ whitened.astype(np.float32, copy=False) @ self.right).reshape(len(whitened), -1)


@dataclass(frozen=True)
class Match:
    """For each item, the fitted item that it is nearest to."""

    slots: Ints  # that item's place among the prototypes, or NO_SLOT
    closeness: Floats  # 1 if it is that item, and 0 if it is a new one
    corrections: Floats  # (n, statistics), to add to the evidence
    same: Bools  # whether it is that item but for rounding


@dataclass(frozen=True, eq=False)
class InSampleCorrection:
    """The sketches of known items, and their corrections. The arrays have a fixed length; `count` rows are used."""

    sketcher: Sketcher
    sketches: Floats
    slots: Ints
    corrections: Floats
    count: int
    squared_radius: float | Floats  # one for all, or one for each

    @classmethod
    def of(
        cls, sketcher: Sketcher, sketches: Floats, slots: Ints, corrections: Floats, length: int
    ) -> "InSampleCorrection":
        precise = sketches.astype(np.float64)
        distances = squared_distances(precise[:RADIUS_ITEMS], precise)
        np.fill_diagonal(distances, np.inf)
        return cls(
            sketcher=sketcher,
            sketches=padded(sketches, length),
            slots=padded(slots.astype(np.int16), length),
            corrections=padded(corrections.astype(np.float32), length),
            count=len(sketches),
            squared_radius=max(REACH * float(np.median(distances.min(axis=1))), 1e-12),
        )

    @cached_property
    def _table(self) -> tuple[Floats, Floats]:
        sketches = self.sketches[: self.count].astype(np.float64)
        return sketches, np.vecdot(sketches, sketches) / 2

    def match(self, sketches: Floats) -> Match:
        known, half_norms = self._table
        nearest = np.empty(len(sketches), np.intp)
        for some in slices(len(sketches), MATCH_ITEMS):
            products = sketches[some] @ known.T
            nearest[some] = np.subtract(half_norms, products, out=products).argmin(axis=1)
        offsets = sketches - known[nearest]
        apart = np.vecdot(offsets, offsets) / np.broadcast_to(self.squared_radius, self.count)[nearest]
        closeness = np.clip(2 - 2 * apart, 0, 1)
        slots = np.where(closeness > 0, self.slots[nearest], NO_SLOT)
        corrections = closeness[:, None] * self.corrections[nearest]
        return Match(slots, closeness, corrections, same=apart < SAME_WITHIN)
