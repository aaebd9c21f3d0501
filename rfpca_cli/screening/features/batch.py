"""Some items as the views compare them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rfpca_cli.arrays import Bools, Floats, Ints
from rfpca_cli.model.items import Block, Extras, items_in, slices
from rfpca_cli.screening.normalise.normaliser import Normalised


@dataclass(frozen=True)
class Batch:
    """Some items as they are compared: recordings as prepared, and pictures by their normalised copies."""

    block: Block
    normalised: Normalised | None = None

    def __getitem__(self, some: slice | Bools) -> "Batch":
        return Batch(self.block[some], None if self.normalised is None else self.normalised[some])

    @classmethod
    def of(cls, ids: Ints, normalised: Normalised) -> "Batch":
        return cls(Block(ids, normalised.grey), normalised)

    def with_extras(self, extras: Extras) -> "Batch":
        return replace(self, block=self.block.with_extras(extras))

    @classmethod
    def joined(cls, parts: Sequence["Batch"]) -> "Batch":
        """Of normalised pictures."""
        normalised = Normalised.joined([part.normalised for part in parts if part.normalised is not None])
        return cls.of(np.concatenate([part.block.ids for part in parts]), normalised)

    def chunks(self, cells: int) -> Iterator["Batch"]:
        return (self[some] for some in slices(len(self.block), items_in(cells, self.block.values.shape[1:])))

    @property
    def nbytes(self) -> int:
        return self.block.values.nbytes if self.normalised is None else self.normalised.nbytes

    @property
    def holes(self) -> Floats | Bools | None:
        if self.normalised is not None:
            return self.normalised.holes
        return np.isnan(self.block.values) if self.block.gaps else None
