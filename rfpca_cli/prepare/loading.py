"""Cutting a catalog into parts, and loading a part."""

import errno
import math
from collections import ChainMap
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from itertools import accumulate, groupby, islice, repeat
from typing import NamedTuple

import numpy as np

from rfpca_cli.arrays import Bools, Ints, Numbers
from rfpca_cli.errors import RfpcaError, UnreadableError, describe
from rfpca_cli.inputs.catalog import Catalog, runs_of
from rfpca_cli.matrix_t.items import COPY, Block, Extras, extras_of, joined_extras
from rfpca_cli.options import Shape
from rfpca_cli.prepare.preparation import Preparation, Prepared
from rfpca_cli.prepare.recordings import CodeFinder, RecordingPreparation
from rfpca_cli.prepare.tiles import FullPicture
from rfpca_cli.readers.recording import LONG_CELLS, Excerpt, is_long
from rfpca_cli.readers.source import Broken, Source
from rfpca_cli.wording import counted

PART_CELLS = 640_000
LARGE_PART_CELLS = 2 * PART_CELLS  # less overhead, where there are enough items to keep every thread busy
ENOUGH_PARTS = 16
PART_ITEMS = 4096
PART_FILES = 128
PART_SAMPLES = 1 << 23
READ_BYTES = 8 * LARGE_PART_CELLS  # a part of float64 items is one read, and needs no joining
BATCH_BYTES = 1 << 20
MIN_OBSERVED = 0.25


class Problem(NamedTuple):
    """Why an item cannot be scored. `reason` is the table's word for it."""

    reason: str
    cause: str
    remedy: str = "Leave it out."


INFINITE = Problem("infinite", "it holds infinite values", "Replace them with NaN to treat them as not observed.")
INCOMPLETE = Problem("incomplete", f"under {MIN_OBSERVED:.0%} of its cells are observed")


@dataclass(frozen=True)
class Loaded:
    """A part after loading. Each item of `span` is either in `ids` or in `problems`."""

    span: range
    ids: Ints
    values: Numbers  # (n, rows, cols × channels)
    channels: int  # 1 if none of its items has colour, whatever the preparation's
    observed: Ints | None  # cells of each item, or None if there are no gaps
    problems: dict[int, Problem]
    colour_dropped: int
    extras: Extras = field(default_factory=dict)
    part: "Part | None" = None  # what it was loaded from, by which an item can be read at another size
    warnings: Mapping[str, str] = field(default_factory=dict)  # by their subjects, so that a run gives one for each
    stored: Numbers | None = None  # the one picture as it was read, if its part keeps that and it has its full size

    def where(self, keep: Bools) -> "Loaded":
        observed = None if self.observed is None else self.observed[keep]
        extras = extras_of(self.extras, keep)
        return replace(self, ids=self.ids[keep], values=self.values[keep], observed=observed, extras=extras)

    def finish(self, preparation: Preparation) -> tuple[Block, dict[int, Problem]]:
        """The usable items, and the others' problems. These last steps depend on what all the parts hold."""
        usable = self
        problems = self.problems
        if self.observed is not None:
            cells = np.count_nonzero(~preparation.ignored) * self.channels
            enough = self.observed >= max(MIN_OBSERVED * cells, 1)
            if not enough.all():
                usable = self.where(enough)
                problems = problems | dict.fromkeys(self.ids[~enough].tolist(), INCOMPLETE)
        values, extras = usable.values, usable.extras
        if self.channels < preparation.channels:
            values = np.tile(values, preparation.channels)
            extras = {name: np.tile(copies, preparation.channels) for name, copies in extras.items()}
        return Block(usable.ids, values, self.observed is not None, preparation.hidden, extras), problems

    def finish_as(self, common: Preparation, own: Preparation) -> tuple[Block, dict[int, Problem]]:
        """As `finish`, for items that were loaded by `common` and whose kind has its `own` preparation."""
        if not len(self.ids) or (own.size, own.copy) == (common.size, common.copy):
            return self.finish(common)
        if own.size == common.size and own.copy is None:
            return replace(self, extras={}).finish(common)
        assert self.part is not None
        again = [self.part.only(item, own)().finish(own) for item in self.ids.tolist()]
        return Block.joined([block for block, _ in again]), dict(ChainMap(*(problems for _, problems in again)))

    def enlarged(self, item: int, size: Shape) -> Numbers | Problem:
        """One item read again at this size, with no mask."""
        assert self.part is not None
        unmasked = np.zeros(size, bool)
        preparation = replace(self.part.preparation, size=size, mask=unmasked, unobserved=unmasked, copy=None)
        again = replace(self.part.only(item, preparation), complete=True)()
        return again.problems.get(item) or again.finish(preparation)[0].values[0]

    def stored_shapes(self, ids: Ints) -> Ints:
        """(n, 2): the rows and columns that these items have in their files."""
        assert self.part is not None
        runs = self.part.runs
        shapes = np.repeat([run.source.shape for run in runs], [run.stop - run.start for run in runs], axis=0)
        return shapes[ids - self.span.start]

    def pictures(self, preparation: Preparation, ids: Ints) -> Iterator[FullPicture | Problem]:
        """The items with these ascending ids, at their own resolution. They are read again unless one was kept."""
        assert self.part is not None
        items = iter(ids.tolist())
        for first, (source, start, stop) in self.part.numbered_runs():
            own = ids[(ids >= first) & (ids < first + stop - start)] - first + start
            for adjacent in runs_of(own):
                run = Slice(source, adjacent.start, adjacent.stop)
                for read in _read(run, source.shape, preparation) if self.stored is None else [self.stored[None]]:
                    for stored in [read] if isinstance(read, Problem) else read:
                        item = next(items)
                        yield stored if isinstance(stored, Problem) else FullPicture(item, stored, source, preparation)


class Slice(NamedTuple):
    """A run of one source's items."""

    source: Source
    start: int
    stop: int


NumberedRuns = Iterator[tuple[int, Slice]]  # each with the id of its first item
StoredRuns = Iterator[tuple[Numbers, Source]]


@dataclass(frozen=True)
class Part:
    """The description of some consecutive items. Calling it loads them. It is small, and can be sent to a worker."""

    span: range
    runs: tuple[Slice, ...]
    preparation: Preparation
    complete: bool = False  # known to hold no NaN or infinity, so that a later pass need not look again
    keeps_stored: bool = False  # so that a picture is not decoded again at its full size

    @classmethod
    def of_item(cls, catalog: Catalog, item: int, preparation: Preparation) -> "Part":
        source, index = catalog.locate(item)
        run = Slice(source, index - source.first, index - source.first + 1)
        return cls(range(item, item + 1), (run,), preparation, keeps_stored=True)

    @property
    def direct(self) -> bool:
        """Whether loading it again is no dearer than keeping a copy."""
        size = self.preparation.size
        return (
            self.preparation.sensors is None
            and self.preparation.copy is None
            and all(run.source.direct and run.source.shape == size and run.source.channels == 1 for run in self.runs)
        )

    def only(self, item: int, preparation: Preparation) -> "Part":
        """A part of one of its items."""
        first, run = [numbered for numbered in self.numbered_runs() if numbered[0] <= item][-1]
        start = run.start + item - first
        return Part(range(item, item + 1), (Slice(run.source, start, start + 1),), preparation)

    @np.errstate(invalid="ignore")  # for signalling NaNs, which `_with_gaps_counted` makes quiet
    def __call__(self) -> Loaded:
        preparation = self.preparation
        problems: dict[int, Problem] = {}
        codes = CodeFinder()
        pieces: list[Prepared] = []
        kept = None
        for long, runs in groupby(self.numbered_runs(), lambda numbered: is_long(numbered[1].source)):
            if long:
                pieces += self._prepare_long(runs, problems, codes)
                continue
            for stored, source in _batched(self._read(runs, problems, codes)):
                if self.keeps_stored and stored.shape[1:3] == source.shape:
                    kept = stored[0]
                pieces.append(preparation.prepare(stored, source))
        coloured = sum(piece.coloured for piece in pieces)
        channels = preparation.channels if coloured else 1
        extras = joined_extras([piece.extras for piece in pieces])
        if preparation.copy is not None:
            copies = [piece.copies for piece in pieces if piece.copies is not None]
            extras = {**extras, COPY: _matrices(copies, preparation.ignored_in_copy, channels)}
        ids = np.arange(self.span.start, self.span.stop)
        loaded = Loaded(
            span=self.span,
            ids=np.setdiff1d(ids, list(problems)) if problems else ids,
            values=_matrices([piece.planes for piece in pieces], preparation.ignored, channels),
            channels=channels,
            observed=None,
            problems=problems,
            colour_dropped=coloured if channels == 1 and not preparation.gray else 0,
            extras=extras,
            part=self,
            warnings=codes.warnings,
            stored=kept,
        )
        return loaded if self.complete else _with_gaps_counted(loaded)

    def _prepare_long(self, runs: NumberedRuns, problems: dict[int, Problem], codes: CodeFinder) -> Iterator[Prepared]:
        assert isinstance(self.preparation, RecordingPreparation)
        for first, (source, start, stop) in runs:
            assert is_long(source)
            for item, index in enumerate(range(start, stop), first):
                try:
                    yield self.preparation.prepare_long(Excerpt(source, index, codes.search))
                except Exception as error:  # decoders report a damaged file with every kind of exception
                    problems[item] = _problem(error)

    def _read(self, runs: NumberedRuns, problems: dict[int, Problem], codes: CodeFinder) -> StoredRuns:
        """Runs of items as stored. Those that cannot be read go into `problems`."""
        size = self.preparation.size
        finer = (self.preparation.copy or self.preparation).size
        target = max(size[0], finer[0]), max(size[1], finer[1])
        for item, run in runs:
            for outcome in _read(run, target, self.preparation):
                if isinstance(outcome, Problem):
                    problems[item] = outcome
                    item += 1
                else:
                    codes.search(outcome[..., 0], run.source)
                    item += len(outcome)
                    yield outcome, run.source

    def numbered_runs(self) -> NumberedRuns:
        firsts = accumulate((run.stop - run.start for run in self.runs), initial=self.span.start)
        return zip(firsts, self.runs, strict=False)


def _matrices(pieces: list[Numbers], ignored: Bools, channels: int) -> Numbers:
    """Join pieces of (n, 1 or channels, rows, cols), with the channels side by side and NaN where ignored."""
    rows, cols = ignored.shape
    pieces = [(piece if piece.shape[1] == channels else piece.repeat(channels, 1)).swapaxes(1, 2) for piece in pieces]
    joined = pieces[0] if len(pieces) == 1 else np.concatenate([np.empty((0, rows, channels, cols), "u1"), *pieces])
    values = np.ascontiguousarray(joined).reshape(len(joined), rows, channels * cols)
    return np.where(np.tile(ignored, channels), np.float32(np.nan), values) if ignored.any() else values


def _batched(runs: StoredRuns) -> StoredRuns:
    """Join small runs that are alike: preparing files one at a time would be mostly Python's overhead."""
    for _, alike in groupby(runs, lambda run: (run[0].shape[1:], run[0].dtype, run[1].white, run[1].picture)):
        for stored, source in alike:
            more = [run for run, _ in islice(alike, BATCH_BYTES // stored.nbytes)]
            yield np.concatenate([stored, *more]) if more else stored, source


def cut_into_parts(
    catalog: Catalog, preparation: Preparation, most_bytes: int, wanted: int | None = None
) -> list[Part]:
    """Parts of a handy size, or of `wanted` items, that end on their files' chunks where `most_bytes` allows."""
    usual = _items_in_a_part(catalog.count, preparation, most_bytes, wanted)
    parts: list[Part] = []
    runs: list[Slice] = []
    first = count = 0
    for number, (source, span) in enumerate(zip(catalog.sources, catalog.spans, strict=True), 1):
        grain = min(source.grain, max(most_bytes // max(raw_bytes(source), 1), 1))
        source = source if grain == source.grain else replace(source, grain=grain)
        start = span.start
        while start < span.stop:
            stop = min(start - start % grain + max((usual - count) // grain, 1) * grain, span.stop)
            runs.append(Slice(source, start, stop))
            count += stop - start
            start = stop
            full = count + grain > usual or len(runs) >= (wanted or PART_FILES)
            if full or (number == len(catalog.sources) and start == span.stop):
                parts.append(Part(range(first, first + count), tuple(runs), preparation))
                first, count, runs = first + count, 0, []
    return parts


def _items_in_a_part(count: int, preparation: Preparation, most_bytes: int, wanted: int | None) -> int:
    cells = math.prod(preparation.size)
    if preparation.copy is not None:
        cells += math.prod(preparation.copy.size)
    cells *= preparation.channels
    if wanted is not None:
        return max(min(wanted, most_bytes // (8 * cells)), 1)
    part_cells = min(max(count * cells // ENOUGH_PARTS, PART_CELLS), LARGE_PART_CELLS)
    items = min(part_cells // cells, PART_ITEMS)
    if preparation.sensors is not None:  # a few windows of sound are as much work as many short recordings
        items = min(items, PART_SAMPLES // math.prod(preparation.input_shape))
    return max(items, 1)


def raw_bytes(source: Source) -> int:
    """About what one item takes while it is read."""
    return (LONG_CELLS if is_long(source) else math.prod(source.shape)) * source.channels * source.itemsize


@contextmanager
def reading_again(source: Source) -> Iterator[None]:
    """Report a failure as a changed file, because these items have been read once before."""
    try:
        yield
    except Exception as error:  # decoders report a damaged file with every kind of exception
        cause = f"{source.name} could not be read a second time: {_problem(error).cause}"
        raise UnreadableError(cause, "Run again when nothing is writing to the inputs.") from None


def read_again(source: Source, index: int, target: Shape) -> Numbers | None:
    """An item to be shown: (rows, cols, channels), as stored or at `target`. None if its file has changed."""
    with suppress(RfpcaError), reading_again(source):
        return source.read_channels(index - source.first, index - source.first + 1, target)[0]
    return None


def _read(run: Slice, target: Shape, preparation: Preparation) -> Iterator[Numbers | Problem]:
    """Runs of items as stored. Where a run fails, its items are tried one by one."""
    source, start, stop = run
    channels = {source.channels, preparation.channels}  # grey and colour stand in for each other
    if len(channels) > 1 and channels != {1, 3} and not preparation.gray and not isinstance(source, Broken):
        cause = f"its items have {counted(source.channels, 'channel')}, and not {preparation.channels}"
        yield from repeat(Problem("unreadable", cause, "Give the same channels. See also --axis."), stop - start)
        return
    step = max(READ_BYTES // max(raw_bytes(source), 1) // source.grain, 1) * source.grain
    for low in range(start, stop, step):
        high = min(low + step, stop)
        try:
            stored = source.read_channels(low, high, target)
        except Exception as error:  # decoders report a damaged file with every kind of exception
            problem = _problem(error)
            if high - low == 1:
                yield problem
            else:
                for item in range(low, high):
                    yield from _read(Slice(source, item, item + 1), target, preparation)
        else:
            yield stored


def _problem(error: Exception) -> Problem:
    """An error as an item's problem. It is raised again if it is no fault of the file's."""
    if isinstance(error, UnreadableError):
        return Problem("unreadable", error.cause, error.remedy)
    ours = isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EMFILE, errno.ENFILE, errno.ENOMEM)
    if ours or isinstance(error, RfpcaError | MemoryError):
        raise error
    return _problem(UnreadableError(describe(error)))


def _with_gaps_counted(loaded: Loaded) -> Loaded:
    """The part with each item's observed cells counted, and with items that hold infinities set aside."""
    values = loaded.values
    if values.dtype.kind != "f" or not len(values):
        return loaded
    flat = values.reshape(len(values), -1)
    with np.errstate(over="ignore", invalid="ignore"):
        if np.isfinite(np.vecdot(flat, flat)).all():  # the quickest sweep that any NaN or infinity spoils
            return loaded
    holes = np.isnan(values)
    observed = flat.shape[1] - np.array([np.count_nonzero(item) for item in holes])
    values = np.where(holes, np.float32(np.nan), values)  # R's NA is a signalling NaN, at which NumPy would warn
    loaded = replace(loaded, values=values, observed=observed if observed.min() < flat.shape[1] else None)
    infinite = np.isinf(flat).max(axis=1)
    if not infinite.any():
        return loaded
    problems = loaded.problems | dict.fromkeys(loaded.ids[infinite].tolist(), INFINITE)
    return replace(loaded.where(~infinite), problems=problems)
