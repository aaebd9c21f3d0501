"""Writing the items that were not flagged as one stack. They are read a second time, as their files store them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from rfpca_cli.arrays import Bools, Numbers
from rfpca_cli.detection.scoring import ScoredPart
from rfpca_cli.errors import RfpcaError
from rfpca_cli.options import shape_text
from rfpca_cli.outputs.rows import usable_path
from rfpca_cli.outputs.stacks import Piece, can_mark_missing, save_stack
from rfpca_cli.parallel.run import Run
from rfpca_cli.prepare.loading import READ_BYTES, Slice, raw_bytes, reading_again
from rfpca_cli.readers.recording import Recording, is_long
from rfpca_cli.readers.source import Source

COPIES = 4  # of an item, while it is read and written


@dataclass
class _Form:
    """What is done to the items so that they form one stack, and nothing about them is lost."""

    alpha: bool = False  # pictures that have none get an opaque one
    rows: int = 0  # shorter recordings are padded to this with NaN
    mark: int | None = None  # the integer that stands for a missing cell
    as_floats: bool = False  # integers become floats, to hold NaN

    def applied(self, values: Numbers, source: Source) -> Numbers:
        if self.as_floats and values.dtype.kind in "iu":
            values = np.ma.filled(values.astype(np.result_type(values.dtype, np.float32)), np.nan)
        elif self.mark is not None:
            values = np.ma.filled(values, self.mark)
        if self.alpha and source.picture and not source.alpha:
            colours = values if values.ndim == 4 else values[..., None]
            values = np.concatenate([colours, np.full_like(colours[..., :1], source.white or 1)], axis=3)
        if values.shape[1] < self.rows:
            values = np.pad(values, ((0, 0), (0, self.rows - values.shape[1]), (0, 0)), constant_values=np.nan)
        return values


class KeptItems:
    def __init__(self, run: Run) -> None:
        self._run = run
        self._flagged: list[Bools] = [np.empty(0, bool)]
        for source in run.catalog.readable:
            if is_long(source) and COPIES * source.itemsize * source.shape[0] * source.shape[1] > run.memory:
                raise RfpcaError(
                    f"--keep holds each item whole, and {source.name} is too long for the memory budget",
                    "Raise --memory, or cut it into items with --window.",
                )

    def watch(self, parts: Iterable[ScoredPart]) -> Iterator[ScoredPart]:
        for scored_part in parts:
            self._flagged.append(scored_part.flagged)
            yield scored_part

    def save(self, path: str) -> int:
        """Returns how many items were kept."""
        kept = ~np.concatenate(self._flagged)
        count, slices = int(kept.sum()), list(self._slices(kept))
        form = self._form(slices, path)
        self._run.listener.begin("Keeping", count)
        pieces = (_piece(run, form.applied(values, run.source)) for run, values in self._read(slices))
        first = next(pieces, None)
        if first is None:
            example = self._example()
            save_stack(path, (0, *example.shape[1:]), example.dtype, [])
        else:
            dimensions, alike = (count, *first.values.shape[1:]), self._alike(path, first, chain([first], pieces))
            save_stack(path, dimensions, first.values.dtype, alike, form.mark)
        return count

    def _slices(self, kept: Bools) -> Iterator[Slice]:
        """The runs of kept items, each short enough for one read. Flagged items are not read, since they may fail."""
        at = 0
        for source, span in zip(self._run.catalog.sources, self._run.catalog.spans, strict=True):
            edges = (
                span.start + np.flatnonzero(np.diff(kept[at : at + len(span)], prepend=False, append=False))
            ).tolist()
            step, at = 1 if is_long(source) else max(READ_BYTES // max(raw_bytes(source), 1), 1), at + len(span)
            for start, stop in zip(edges[::2], edges[1::2], strict=True):
                yield from (Slice(source, low, min(low + step, stop)) for low in range(start, stop, step))

    def _read(self, slices: list[Slice]) -> Iterator[tuple[Slice, Numbers]]:
        mapper: Any = map if any(is_long(run.source) for run in slices) else self._run.stack.local.in_order
        return zip(slices, mapper(_originals, slices), strict=True)

    def _form(self, slices: list[Slice], path: str) -> _Form:
        """Where the headers do not tell it, the items are read through once more."""
        sources = [run.source for run in slices]
        form = _Form(alpha=any(source.alpha for source in sources))
        whole_recordings = any(isinstance(source, Recording) and source.window is None for source in sources)
        if not (whole_recordings or any(source.marks_missing for source in sources)):
            return form
        self._run.listener.begin("Measuring the kept items", sum(run.stop - run.start for run in slices))
        lengths, extremes, marks = set[int](), list[int](), list[int]()
        for _, values in self._read(slices):
            self._run.listener.advance(len(values))
            lengths.add(values.shape[1])
            if values.dtype.kind in "iu":
                present = np.ma.compressed(values)
                extremes += [int(present.min()), int(present.max())] if len(present) else []
                marks += np.ma.getdata(values)[np.ma.getmaskarray(values)][:1].tolist()
        if whole_recordings and len(lengths) > 1:
            form.rows, form.as_floats = max(lengths), True
            self._run.listener.note(f"in {path}, recordings are padded with NaN to {form.rows:,} rows")
        elif marks:
            unused = [mark for mark in marks if not min(extremes, default=0) <= mark <= max(extremes, default=-1)]
            form.mark = unused[0] if unused and can_mark_missing(path) else None
            form.as_floats = form.mark is None
            if form.as_floats:
                self._run.listener.note(f"in {path}, integers are saved as floats, so that missing cells can be NaN")
        return form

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
        for source in self._run.catalog.readable:
            try:
                return _originals(Slice(source, 0, 1))
            except RfpcaError:
                continue
        return np.empty((0, *self._run.stack.preparation.input_shape))


def _kind(values: Numbers) -> str:
    return f"{shape_text(values.shape[1:])} of {values.dtype.name}"


def _originals(run: Slice) -> Numbers:
    with reading_again(run.source):
        return run.source.originals(run.start, run.stop)


def _piece(run: Slice, values: Numbers) -> Piece:
    source, start, stop = run
    return Piece(
        [usable_path(source.name)] * len(values), list(range(source.first + start, source.first + stop)), values
    )
