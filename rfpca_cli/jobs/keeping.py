"""Writing the items that were not flagged as one stack. They are read a second time, as their files store them."""

from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np

from rfpca_cli.errors import RfpcaError
from rfpca_cli.jobs.run import Run
from rfpca_cli.jobs.screen import ScoredPart
from rfpca_cli.model.items import Bools, Numbers
from rfpca_cli.outputs.rows import usable_path
from rfpca_cli.outputs.stacks import Piece, save_stack
from rfpca_cli.settings import shape_text
from rfpca_cli.sources.loading import READ_BYTES, Slice, raw_bytes, reading_again


class KeptItems:
    def __init__(self, run: Run) -> None:
        self._run = run
        self._flagged: list[Bools] = []

    def watch(self, parts: Iterable[ScoredPart]) -> Iterator[ScoredPart]:
        for scored_part in parts:
            self._flagged.append(scored_part.flagged)
            yield scored_part

    def save(self, path: str) -> int:
        """Returns how many items were kept."""
        kept = ~np.concatenate(self._flagged)
        count = int(kept.sum())
        self._run.listener.begin("Keeping", count)
        pieces = self._run.stack.local.in_order(_piece, self._slices(kept))
        first = next(pieces, None)
        if first is None:
            example = self._example()
            save_stack(path, (0, *example.shape[1:]), example.dtype, [])
        else:
            dtype = first.values.dtype
            save_stack(path, (count, *first.values.shape[1:]), dtype, self._alike(path, first, chain([first], pieces)))
        return count

    def _slices(self, kept: Bools) -> Iterator[Slice]:
        """The runs of kept items, each short enough for one read. Flagged items are not read, since they may fail."""
        at = 0
        for source in self._run.catalog.sources:
            edges = np.flatnonzero(np.diff(kept[at : at + source.count], prepend=False, append=False)).tolist()
            step, at = max(READ_BYTES // max(raw_bytes(source), 1), 1), at + source.count
            for start, stop in zip(edges[::2], edges[1::2], strict=True):
                yield from (Slice(source, low, min(low + step, stop)) for low in range(start, stop, step))

    def _alike(self, path: str, first: Piece, pieces: Iterable[Piece]) -> Iterator[Piece]:
        for piece in pieces:
            if _kind(piece.values) != _kind(first.values):
                raise RfpcaError(
                    f"cannot write {path} as one stack: {piece.sources[0]} holds {_kind(piece.values)}, "
                    f"and {first.sources[0]} holds {_kind(first.values)}",
                    "Keep each size and type in a run of its own, or copy the files whose rows have outlier 0.",
                )
            self._run.listener.advance(len(piece.values))
            yield piece

    def _example(self) -> Numbers:
        """Gives an empty stack its shape and type."""
        for source in self._run.catalog.sound:
            try:
                return _piece(Slice(source, 0, 1)).values
            except RfpcaError:
                continue
        return np.empty((0, *self._run.stack.preparation.input_shape))


def _kind(values: Numbers) -> str:
    return f"{shape_text(values.shape[1:])} of {values.dtype.name}"


def _piece(run: Slice) -> Piece:
    source, start, stop = run
    with reading_again(source):
        values = source.originals(start, stop)
    return Piece(
        [usable_path(source.name)] * len(values), list(range(source.first + start, source.first + stop)), values
    )
