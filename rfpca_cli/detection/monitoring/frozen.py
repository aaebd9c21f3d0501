"""Noticing a source that has stopped: a camera or logger that repeats one item, or a sensor with no readings."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from rfpca_cli.detection.model import Model
from rfpca_cli.inputs.catalog import Catalog
from rfpca_cli.matrix_t.items import Block, fingerprints
from rfpca_cli.prepare.preparation import Preparation

FROZEN_COUNT = 5  # identical items in a row
FROZEN_BATCH = 3  # identical items, if there are no others
PROBED_CELLS = 16


class Repeat(NamedTuple):
    """Some identical items in a row."""

    first: int
    length: int
    fingerprint: int


class _Series(NamedTuple):
    """Identical items in a row, which may span several batches."""

    first: str  # the item's name
    length: int


def repeats_in(block: Block) -> list[Repeat]:
    """The long runs of identical items, and the first and last runs, which adjacent blocks may continue."""
    if not len(block):
        return []
    flat = block.values.reshape(len(block), -1)
    # A few cells rule out nearly every pair, at a fraction of the cost of comparing them all.
    odd_step = max(flat.shape[1] // PROBED_CELLS, 1) | 1
    probed = flat[:, ::odd_step]
    same = ~((probed[1:] < probed[:-1]) | (probed[1:] > probed[:-1])).max(axis=1)
    for at in np.flatnonzero(same).tolist():
        same[at] = np.array_equal(flat[at], flat[at + 1], equal_nan=block.gaps)
    starts = np.flatnonzero(np.r_[True, ~same])
    lengths = np.diff(starts, append=len(block))
    kept = sorted({0, len(starts) - 1, *np.flatnonzero(lengths >= FROZEN_COUNT).tolist()})
    repeats = []
    for start, length in zip(starts[kept].tolist(), lengths[kept].tolist(), strict=True):
        (fingerprint,) = fingerprints(block.item(start)).tolist()
        repeats.append(Repeat(int(block.ids[start]), length, fingerprint))
    return repeats


def empty_sensors_in(block: Block, preparation: Preparation) -> list[int]:
    """For each recording, the sensors that have no reading in it, but had some in the fit."""
    if not block.gaps or not preparation.shaped_like_recordings:
        return []
    empty = np.isnan(block.values).all(axis=1 + preparation.time_axis)
    _, sensors = np.nonzero(empty & ~preparation.ignored.all(axis=preparation.time_axis))
    return list(sensors.tolist())


class FrozenWatch:
    """Follows the repeats from batch to batch. In a live feed it warns at once, and otherwise at the end."""

    def __init__(self, model: Model, warn: Callable[[str], None], *, live: bool = False) -> None:
        self._tell = warn
        self._live = live
        self._device = "camera" if model.takes_pictures else "logger"
        self._fingerprint: int | None = None  # of the current series
        self._current = self._longest = _Series("", 0)
        self._frozen_series = 0

    def see(self, repeats: Sequence[Repeat], catalog: Catalog) -> None:
        for at, repeat in enumerate(repeats):
            continues = at == 0 and repeat.fingerprint == self._fingerprint
            before = self._current if continues else _Series(catalog.name_of(repeat.first), 0)
            self._current = _Series(before.first, before.length + repeat.length)
            self._fingerprint = repeat.fingerprint
            if self._current.length > self._longest.length:
                self._longest = self._current
            if before.length < FROZEN_COUNT <= self._current.length:
                self._frozen_series += 1
                if self._live:
                    self._warn(self._current)

    def finish(self, scored: int) -> None:
        """Warn of what has not been told yet. `scored` is the number of items that were seen."""
        untold = self._frozen_series and not self._live
        few_and_all_identical = FROZEN_BATCH <= scored < FROZEN_COUNT and self._longest.length == scored
        if untold or few_and_all_identical:
            aside = f" (the longest of {self._frozen_series:,} such runs)" if self._frozen_series > 1 else ""
            self._warn(self._longest, aside)

    def _warn(self, series: _Series, aside: str = "") -> None:
        self._tell(
            f"{series.length:,} items in a row are identical, starting at {series.first}{aside}: "
            f"the {self._device} may be frozen, and then their scores say nothing of what it should have seen"
        )
