"""What the mathematics asks of a collection of items: that a function can be run over its blocks."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from hashlib import sha256
from typing import Any, Protocol, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from rfpca_cli.arrays import Bools, Ints, Numbers

Result = TypeVar("Result")
Total = TypeVar("Total", bound="Summable")
Fingerprints = NDArray[np.uint64]

# Like the built-in map, but free to use several threads.
Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]

# What is known of items beyond their cells, by name, with the items on the first axis. Only the views use it.
Extras = Mapping[str, Numbers]
LENGTHS = "lengths"  # of recordings, in rows
DETAILS = "details"  # (n, 2, rows, sensors): the largest glitch and the longest frozen run in each working cell
PATCHES = "patches"  # (n, 2, down, across): the maps from the pretrained network
PATCH_SUMMARY = "patch summary"  # (n, 2, width): that network's features, for comparing with examples of faults
COPY = "copy"  # (n, rows, cols): what detection sees in place of the values, such as spectra

CACHE_CELLS = 160_000  # a few work arrays of this many float32 stay in cache; with fewer, threads wait more for Python
# The views describe an item by this many features for each of its first FEATURE_CELLS cells, or by one for each cell.
FEATURES_PER_CELL = 16
FEATURE_CELLS = 256


class Summable(Protocol):
    def __add__(self, other: Self, /) -> Self: ...


class KeepValue(Protocol):
    def __call__(self, value: Any, nbytes: int) -> Callable[[], Any]:
        """Keep a value within the memory budget, and return the function that fetches it."""


@dataclass(frozen=True)
class Block:
    """Items (n, rows, cols) of any real type, with their ascending places in the whole collection."""

    ids: Ints
    values: Numbers
    gaps: bool = False  # whether any cell may be NaN, meaning not observed
    hidden: int = 0  # how many cells are NaN in every item of the collection
    extras: Extras = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, some: slice | Bools) -> "Block":
        return Block(self.ids[some], self.values[some], self.gaps, self.hidden, extras_of(self.extras, some))

    @classmethod
    def joined(cls, blocks: Sequence["Block"]) -> "Block":
        return cls(
            ids=np.concatenate([block.ids for block in blocks]),
            values=np.concatenate([block.values for block in blocks]),
            gaps=any(block.gaps for block in blocks),
            hidden=blocks[0].hidden,
            extras=joined_extras([block.extras for block in blocks]),
        )

    def with_extras(self, extras: Extras) -> "Block":
        return replace(self, extras={**self.extras, **extras})

    def as_compared(self) -> "Block":
        """The block as detection sees it: with its detection copies for values, if it has any."""
        if COPY not in self.extras:
            return self
        extras = dict(self.extras)
        copies = extras.pop(COPY)
        return Block(self.ids, copies, gaps=copies.dtype.kind == "f" and bool(np.isnan(copies).any()), extras=extras)

    def where(self, keep: Bools) -> "Block":
        return self if keep.all() else self[keep]

    def item(self, at: int) -> "Block":
        return self[at : at + 1]

    def chunks(self, cells: int = CACHE_CELLS) -> Iterator["Block"]:
        _, rows, cols = self.values.shape
        return (self[some] for some in slices(len(self), cells // (rows * cols)))


class Items(Protocol):
    """A collection of items. Functions given to it must be pure and picklable, and must accept an empty block."""

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def count(self) -> int:
        """An upper bound on the number of items."""

    def map(self, function: Callable[[Block], Result]) -> Iterator[Result]:
        """Each block's result, in order."""

    def total(self, function: Callable[[Block], Total]) -> Total:
        """The sum of the blocks' results."""


class Population(Items, Protocol):
    def sample(self, size: int, seed: int) -> Items:
        """At most `size` random items, with their ids, held in this process: cheap to pass over, with no pickling."""


@dataclass(frozen=True)
class Without:
    """A collection less some of its items."""

    items: Items
    excluded: Ints

    @property
    def shape(self) -> tuple[int, int]:
        return self.items.shape

    @property
    def count(self) -> int:
        return self.items.count

    def map(self, function: Callable[[Block], Result]) -> Iterator[Result]:
        return self.items.map(partial(_on_the_rest, function, self.excluded))

    def total(self, function: Callable[[Block], Total]) -> Total:
        return self.items.total(partial(_on_the_rest, function, self.excluded))


def only(items: Items, ids: Ints, chosen: Ints) -> Items:
    """The `chosen` ones of a collection whose ids are `ids`."""
    return Without(items, np.setdiff1d(ids, chosen))


def _on_the_rest(function: Callable[[Block], Result], excluded: Ints, block: Block) -> Result:
    return function(block.where(~np.isin(block.ids, excluded)))


def items_in(numbers: int, shape: tuple[int, ...]) -> int:
    """How many items of this shape have this many features between them."""
    cells = shape[0] * shape[1]
    return max(1, numbers // max(cells, FEATURES_PER_CELL * min(cells, FEATURE_CELLS)))


def slices(count: int, size: int) -> list[slice]:
    """Slices that cut `count` things into runs of `size`. A size of 0 counts as 1."""
    size = max(size, 1)
    return [slice(start, start + size) for start in range(0, count, size)]


def extras_of(extras: Extras, some: slice | Bools | Ints) -> Extras:
    return {name: array[some] for name, array in extras.items()}


def joined_extras(parts: Sequence[Extras]) -> Extras:
    """Concatenate the extras of several parts. A part that has none must have no items."""
    filled = [part for part in parts if part]
    return {name: np.concatenate([part[name] for part in filled]) for name in filled[0]} if filled else {}


def fingerprints(block: Block) -> Fingerprints:
    """A 64-bit hash of each item. Equal values give equal hashes, whatever type held them."""
    digests = []
    with np.errstate(over="ignore"):
        for item in block.values:
            single = np.ascontiguousarray(item, "<f4")
            fits = np.can_cast(item.dtype, np.float32) or np.array_equal(single, item, equal_nan=block.gaps)
            exact = single if fits else np.ascontiguousarray(item, "<f8")
            digests.append(sha256(exact.data).digest()[:8])
    return np.frombuffer(b"".join(digests), "<u8")
