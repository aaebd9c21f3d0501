"""Some items as the views compare them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rfpca_cli.model.items import Block, Bools, Extras, Floats, Ints, items_in
from rfpca_cli.screening.normalise.normaliser import Steadied


@dataclass(frozen=True)
class Subject:
    """Some items as they are compared: recordings as prepared, and pictures by their steadied copies."""

    block: Block
    steadied: Steadied | None = None

    def __getitem__(self, some: slice | Bools) -> "Subject":
        return Subject(self.block[some], None if self.steadied is None else self.steadied[some])

    @classmethod
    def of(cls, ids: Ints, steadied: Steadied) -> "Subject":
        return cls(Block(ids, steadied.grey), steadied)

    def with_extras(self, extras: Extras) -> "Subject":
        return replace(self, block=self.block.with_extras(extras))

    @classmethod
    def joined(cls, parts: Sequence["Subject"]) -> "Subject":
        """Of steadied pictures."""
        steadied = Steadied.joined([part.steadied for part in parts if part.steadied is not None])
        return cls.of(np.concatenate([part.block.ids for part in parts]), steadied)

    def chunks(self, cells: int) -> Iterator["Subject"]:
        step = items_in(cells, self.block.values.shape[1:])
        return (self[start : start + step] for start in range(0, len(self.block), step))

    @property
    def nbytes(self) -> int:
        return self.block.values.nbytes if self.steadied is None else self.steadied.nbytes

    @property
    def holes(self) -> Floats | Bools | None:
        if self.steadied is not None:
            return self.steadied.holes
        return np.isnan(self.block.values) if self.block.gaps else None
