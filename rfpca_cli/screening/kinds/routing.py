"""A model's kinds, and telling which of them an item belongs to."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rfpca_cli.arrays import Floats, Ints
from rfpca_cli.model.items import Block
from rfpca_cli.screening.kinds.thumbnails import Thumbnailer, distances_between

EXAMPLES = 64  # thumbnails of each kind; fewer are repeated, so that the file's size does not depend on their number


@dataclass(frozen=True, eq=False)
class Kind:
    name: str
    items: int
    example: str  # an item's name
    detector: int  # its place among the model's; small kinds share one
    thumbnails: Floats


def examples_from(thumbnails: Floats) -> Floats:
    """Evenly spaced ones, as a `Kind` keeps them."""
    return thumbnails[np.arange(EXAMPLES) * len(thumbnails) // EXAMPLES].astype(np.float16)


@dataclass(frozen=True, eq=False)
class Router:
    thumbnailer: Thumbnailer
    kinds: tuple[Kind, ...]

    @cached_property
    def _examples(self) -> Floats:
        return np.concatenate([kind.thumbnails for kind in self.kinds], dtype=np.float64)

    def __call__(self, block: Block) -> Ints:
        """Each item's place in `kinds`: that of the nearest example."""
        kinds = np.zeros(len(block), np.intp)
        if len(self.kinds) > 1 and len(block):
            thumbnails = np.concatenate([self.thumbnailer(chunk) for chunk in block.chunks()])
            kinds = distances_between(thumbnails, self._examples).argmin(axis=1) // EXAMPLES
        return kinds
