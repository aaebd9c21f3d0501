"""Recognising the fitted items, so that they are scored as new ones would be.

An item that helped to make the model looks too typical under it, and would be its own nearest neighbour. So it is kept
from that, and its evidence is moved to what it was while the item was held out. Items are recognised by likeness and
not by a hash, and the correction fades with distance, so a tiny change to an item makes a tiny change to its score.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rfpca_cli.arrays import Bools, Floats, Ints
from rfpca_cli.detection.reference import NO_SLOT, padded

SKETCH_SIDE = 8
# An item is partly recognised within this share of the usual squared distance between fitted items, and fully within
# half of that. Checked by the fitted pictures in `quality robustness`.
REACH = 0.2
RADIUS_ITEMS = 256
SAME_WITHIN = 1e-4  # of the squared radius


@dataclass(frozen=True, eq=False)
class Sketcher:
    """Reduces a whitened item to a few random sums, which keep distances between items roughly as they are."""

    left: Floats
    right: Floats

    @classmethod
    def of(cls, shape: tuple[int, int], seed: int) -> "Sketcher":
        random = np.random.default_rng(seed)
        left, right = (np.linalg.qr(random.standard_normal((side, min(side, SKETCH_SIDE))))[0] for side in shape)
        return cls(np.ascontiguousarray(left.T, np.float32), np.ascontiguousarray(right, np.float32))

    def __call__(self, white: Floats) -> Floats:
        return (self.left @ white.astype(np.float32, copy=False) @ self.right).reshape(len(white), -1)


@dataclass(frozen=True)
class Match:
    """For each item, the fitted item that it is nearest to."""

    slots: Ints  # that item's place among the prototypes, or NO_SLOT
    closeness: Floats  # 1 if it is that item, and 0 if it is a new one
    corrections: Floats  # (n, statistics), to add to the evidence
    same: Bools  # whether it is that item but for rounding


@dataclass(frozen=True, eq=False)
class InSampleCorrection:
    """The arrays have a fixed length, of which `count` rows are used."""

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
        some = sketches[:RADIUS_ITEMS].astype(np.float64)
        distances = np.vecdot(some, some)[:, None] + np.square(sketches, dtype=np.float64).sum(axis=1)
        distances -= 2 * some @ sketches.T
        np.fill_diagonal(distances, np.inf)
        radius = max(REACH * float(np.median(distances.min(axis=1))), 1e-12)
        arrays = (sketches, slots.astype(np.int16), corrections.astype(np.float32))
        sketches, slots, corrections = (padded(array, length) for array in arrays)
        return cls(sketcher, sketches, slots, corrections, len(arrays[0]), radius)

    @cached_property
    def _table(self) -> tuple[Floats, Floats]:
        sketches = self.sketches[: self.count].astype(np.float64)
        return sketches, np.vecdot(sketches, sketches) / 2

    def match(self, sketches: Floats) -> Match:
        known, half_norms = self._table
        nearest = np.empty(len(sketches), np.intp)
        for start in range(0, len(sketches), 32):  # so that the table of distances stays in cache
            products = sketches[start : start + 32] @ known.T
            nearest[start : start + 32] = np.subtract(half_norms, products, out=products).argmin(axis=1)
        offsets = sketches - known[nearest]
        apart = np.vecdot(offsets, offsets) / np.broadcast_to(self.squared_radius, self.count)[nearest]
        closeness = np.clip(2 - 2 * apart, 0, 1)
        slots = np.where(closeness > 0, self.slots[nearest], NO_SLOT)
        return Match(slots, closeness, closeness[:, None] * self.corrections[nearest], apart < SAME_WITHIN)
