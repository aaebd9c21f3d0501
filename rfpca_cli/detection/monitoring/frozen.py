"""Warning of a frozen camera or logger, which gives the same item again and again."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rfpca_cli.detection.model import Model
from rfpca_cli.inputs.catalog import Catalog
from rfpca_cli.listener import Listener
from rfpca_cli.matrix_t.items import Block, fingerprints

FROZEN_COUNT, FROZEN_BATCH = 5, 3  # identical items in a row, and in a batch that has no others
PROBED_CELLS = 16


class Repeat(NamedTuple):
    """Some identical items in a row."""

    first: int
    length: int
    fingerprint: int


def repeats_in(block: Block) -> list[Repeat]:
    """The long runs of identical items, and the first and last runs, which adjacent blocks may continue."""
    if not len(block):
        return []
    flat = block.values.reshape(len(block), -1)
    # A few cells rule out nearly every pair, at a fraction of the cost of comparing them all.
    probed = flat[:, :: max(flat.shape[1] // PROBED_CELLS, 1) | 1]
    same = ~((probed[1:] < probed[:-1]) | (probed[1:] > probed[:-1])).max(axis=1)
    for at in np.flatnonzero(same).tolist():
        same[at] = np.array_equal(flat[at], flat[at + 1], equal_nan=block.gaps)
    starts = np.flatnonzero(np.r_[True, ~same])
    lengths = np.diff(starts, append=len(block))
    kept = sorted({0, len(starts) - 1, *np.flatnonzero(lengths >= FROZEN_COUNT).tolist()})
    return [
        Repeat(int(block.ids[starts[at]]), int(lengths[at]), int(fingerprints(block.item(starts[at]))[0]))
        for at in kept
    ]


class FrozenWatch:
    """Follows the repeats from part to part, and in a live feed from batch to batch."""

    def __init__(self, model: Model, listener: Listener, *, live: bool = False) -> None:
        self._listener, self._live = listener, live
        self._cause = "camera" if model.takes_pictures else "logger"
        self._fingerprint, self._length, self._first = -1, 0, ""
        self._longest, self._runs = (0, ""), 0

    def see(self, repeats: Sequence[Repeat], catalog: Catalog) -> None:
        for at, repeat in enumerate(repeats):
            if at or repeat.fingerprint != self._fingerprint:
                self._fingerprint, self._length, self._first = repeat.fingerprint, 0, catalog.name_of(repeat.first)
            before, self._length = self._length, self._length + repeat.length
            self._longest = max(self._longest, (self._length, self._first), key=lambda run: run[0])
            if before < FROZEN_COUNT <= self._length:
                self._runs += 1
                if self._live:
                    self._warn(self._length, self._first, "")

    def finish(self, scored: int) -> None:
        length, first = self._longest
        if (self._runs and not self._live) or FROZEN_COUNT > length == scored >= FROZEN_BATCH:
            self._warn(length, first, f" (the longest of {self._runs:,} such runs)" * (self._runs > 1))

    def _warn(self, length: int, first: str, aside: str) -> None:
        self._listener.warn(
            f"{length:,} items in a row are identical, starting at {first}{aside}: "
            f"the {self._cause} may be frozen, and then their scores say nothing of what it should have seen"
        )
