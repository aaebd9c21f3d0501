"""Cutting a catalog into parts, and loading a part."""

import errno
import math
from collections import ChainMap
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from itertools import accumulate, groupby, islice
from typing import NamedTuple

import numpy as np

from rfpca_cli.arrays import Bools, Ints, Numbers
from rfpca_cli.errors import RfpcaError, UnreadableError, describe
from rfpca_cli.inputs.catalog import Catalog
from rfpca_cli.matrix_t.items import COPY, Block, Extras, extras_of, joined_extras
from rfpca_cli.options import Shape
from rfpca_cli.prepare.codes import CodeFinder, Watched
from rfpca_cli.prepare.detection_copy import (
    Prepared,
    prepare_long_recording,
    prepare_recordings,
    spectra_of_stack,
)
from rfpca_cli.prepare.preparation import Preparation, prepare
from rfpca_cli.prepare.tiles import Tiles
from rfpca_cli.readers.recording import LONG_CELLS, is_long, samples_of
from rfpca_cli.readers.source import Source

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
    """The items numbered `span`. Each is either in `ids` or in `problems`."""

    span: range
    ids: Ints
    values: Numbers  # (n, rows, cols × channels)
    channels: int
    observed: Ints | None  # cells of each item, or None if there are no gaps
    problems: dict[int, Problem]
    colour_dropped: int
    extras: Extras = field(default_factory=dict)
    part: "Part | None" = None  # what it was loaded from, by which an item can be read at another size
    warnings: Mapping[str, str] = field(default_factory=dict)  # by their subjects, so that a run gives one for each
    stored: Numbers | None = None  # the one picture as it was read, if its part keeps that and it has its full size

    def where(self, keep: Bools) -> "Loaded":
        observed = None if self.observed is None else self.observed[keep]
        return replace(
            self, ids=self.ids[keep], values=self.values[keep], observed=observed, extras=extras_of(self.extras, keep)
        )

    def finish(self, preparation: Preparation) -> tuple[Block, dict[int, Problem]]:
        """The last steps, which depend on what the other parts turned out to hold."""
        part, problems = self, self.problems
        if self.observed is not None:
            enough = self.observed >= max(MIN_OBSERVED * np.count_nonzero(~preparation.ignored) * self.channels, 1)
            if not enough.all():
                part, problems = self.where(enough), problems | dict.fromkeys(self.ids[~enough].tolist(), INCOMPLETE)
        values, extras = part.values, part.extras
        if self.channels < (preparation.channels or 1):
            values, extras = np.tile(values, 3), {name: np.tile(copies, 3) for name, copies in extras.items()}
        return Block(part.ids, values, self.observed is not None, preparation.hidden, extras), problems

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
        return again.problems.get(item) or again.values[0]

    def tiles(self, preparation: Preparation) -> Tiles | Problem:
        """Of a part that has one item."""
        assert self.part is not None
        (source, start, stop), stored = self.part.runs[0], self.stored
        if stored is None:
            read = next(_read(source, start, stop, replace(preparation, size=source.shape, copy=None)))
            if isinstance(read, Problem):
                return read
            stored = read[0]
        return Tiles(stored, source, preparation)


class Slice(NamedTuple):
    """A run of one source's items."""

    source: Source
    start: int
    stop: int


@dataclass(frozen=True)
class Part:
    """Calling it loads it. It is small, and can be sent to a worker."""

    span: range
    runs: tuple[Slice, ...]
    preparation: Preparation
    complete: bool = False  # known to hold no NaN or infinity, so that a later pass need not look again
    keeps_stored: bool = False  # so that a picture is not decoded again for its tiles

    @classmethod
    def of_item(cls, catalog: Catalog, item: int, preparation: Preparation) -> "Part":
        source, index = catalog.locate(item)
        run = Slice(source, index - source.first, index - source.first + 1)
        return cls(range(item, item + 1), (run,), preparation, keeps_stored=preparation.tile is not None)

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
        first, (source, start, _) = [numbered for numbered in self._numbered_runs() if numbered[0] <= item][-1]
        return Part(
            range(item, item + 1), (Slice(source, start + item - first, start + item - first + 1),), preparation
        )

    @np.errstate(invalid="ignore")  # for signalling NaNs, which `_with_gaps_counted` makes quiet
    def __call__(self) -> Loaded:
        preparation = self.preparation
        problems: dict[int, Problem] = {}
        pieces: list[Numbers] = []
        coloured, extras, codes = 0, [], CodeFinder()
        copies: list[Numbers] = []
        kept = None
        if preparation.sensors is None:
            for stored, source in _batched(self._stored(self._numbered_runs(), problems)):
                planes, count = prepare(stored, source, preparation)
                pieces.append(planes)
                kept = stored[0] if self.keeps_stored and stored.shape[1:3] == source.shape else None
                coloured += count
                if (spectra := preparation.spectra) is not None:
                    copy, its_extras = spectra_of_stack(stored[..., 0], spectra)
                    copies.append(copy[:, None])
                    extras.append(its_extras)
                elif preparation.copy is not None:
                    finer = replace(preparation, size=preparation.copy.size, channels=planes.shape[1])
                    copies.append(prepare(stored, source, finer)[0])
        else:
            for values, its_extras, its_copy in self._recordings(problems, codes):
                pieces.append(values[:, None])
                extras.append(its_extras)
                copies += [] if its_copy is None else [its_copy[:, None]]

        channels = preparation.channels or (3 if coloured else 1)
        values, joined = _matrices(pieces, preparation.ignored, channels), joined_extras(extras)
        if preparation.copy is not None:
            joined = {**joined, COPY: _matrices(copies, preparation.ignored_in_copy, channels)}
        ids = np.arange(self.span.start, self.span.stop)
        ids = np.setdiff1d(ids, list(problems)) if problems else ids
        dropped = coloured if channels == 1 and not preparation.gray else 0
        loaded = Loaded(self.span, ids, values, channels, None, problems, dropped, joined, self, codes.warnings, kept)
        return loaded if self.complete else _with_gaps_counted(loaded)

    def _recordings(self, problems: dict[int, Problem], codes: CodeFinder) -> Iterator[Prepared]:
        """A long item is prepared from an Excerpt, and the others from arrays of several items."""
        preparation = self.preparation
        timeline = preparation.input_shape[0], preparation.size[0], preparation.stretched
        for long, runs in groupby(self._numbered_runs(), lambda numbered: is_long(numbered[1].source)):
            if not long:
                for stored, _ in _batched(_naming_codes(self._stored(runs, problems), codes)):
                    yield prepare_recordings(stored[..., 0], timeline, preparation.copy)
                continue
            for at, (source, start, stop) in runs:
                for item, index in enumerate(range(start, stop), at):
                    try:
                        yield prepare_long_recording(
                            Watched(samples_of(source, index), source, codes), timeline, preparation.copy
                        )
                    except Exception as error:  # decoders report a damaged file with every kind of exception
                        problems[item] = _problem(error)

    def _numbered_runs(self) -> Iterator[tuple[int, Slice]]:
        """Each with the number of its first item."""
        return zip(
            accumulate((run.stop - run.start for run in self.runs), initial=self.span.start), self.runs, strict=False
        )

    def _stored(
        self, runs: Iterable[tuple[int, Slice]], problems: dict[int, Problem]
    ) -> Iterator[tuple[Numbers, Source]]:
        """Runs of items as stored. Those that cannot be read go into `problems`."""
        for at, (source, start, stop) in runs:
            for outcome in _read(source, start, stop, self.preparation):
                if isinstance(outcome, Problem):
                    problems[at] = outcome
                else:
                    yield outcome, source
                at += 1 if isinstance(outcome, Problem) else len(outcome)


def _matrices(pieces: list[Numbers], ignored: Bools, channels: int) -> Numbers:
    """From pieces of (n, 1 or 3, rows, cols) to one array, with the channels side by side and NaN where ignored."""
    rows, cols = ignored.shape
    pieces = [(piece if piece.shape[1] == channels else piece.repeat(channels, 1)).swapaxes(1, 2) for piece in pieces]
    joined = pieces[0] if len(pieces) == 1 else np.concatenate([np.empty((0, rows, channels, cols), "u1"), *pieces])
    values = np.ascontiguousarray(joined).reshape(len(joined), rows, channels * cols)
    return np.where(np.tile(ignored, channels), np.float32(np.nan), values) if ignored.any() else values


def _naming_codes(runs: Iterator[tuple[Numbers, Source]], codes: CodeFinder) -> Iterator[tuple[Numbers, Source]]:
    for stored, source in runs:
        codes.look(stored[..., 0], source)
        yield stored, source


def _batched(runs: Iterator[tuple[Numbers, Source]]) -> Iterator[tuple[Numbers, Source]]:
    """Join small runs that are alike: preparing files one at a time would be mostly Python's overhead."""
    for _, alike in groupby(runs, lambda run: (run[0].shape[1:], run[0].dtype, run[1].white, run[1].picture)):
        for stored, source in alike:
            more = [run for run, _ in islice(alike, BATCH_BYTES // stored.nbytes)]
            yield np.concatenate([stored, *more]) if more else stored, source


def cut_into_parts(
    catalog: Catalog, preparation: Preparation, most_bytes: int, wanted: int | None = None
) -> list[Part]:
    """Parts of a handy size, or of `wanted` items, that end on their files' chunks where `most_bytes` allows."""
    cells = math.prod(preparation.size) + (0 if preparation.copy is None else math.prod(preparation.copy.size))
    cells *= preparation.channels or 3
    most = max(1, most_bytes // (8 * cells))
    part_cells = min(max(catalog.count * cells // ENOUGH_PARTS, PART_CELLS), LARGE_PART_CELLS)
    most_items = PART_ITEMS
    if preparation.sensors is not None:  # a few windows of sound are as much work as many short recordings
        most_items = min(most_items, PART_SAMPLES // math.prod(preparation.input_shape))
    usual = max(min(part_cells // cells, most_items) if wanted is None else min(wanted, most), 1)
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
            count, start = count + stop - start, stop
            full = count + grain > usual or len(runs) >= (wanted or PART_FILES)
            if full or (number == len(catalog.sources) and start == span.stop):
                parts.append(Part(range(first, first + count), tuple(runs), preparation))
                first, count, runs = first + count, 0, []
    return parts


def raw_bytes(source: Source) -> int:
    """About what one item takes while it is read."""
    return (LONG_CELLS if is_long(source) else math.prod(source.shape)) * source.channels * source.itemsize


@contextmanager
def reading_again(source: Source) -> Iterator[None]:
    """For items that have been read once, so that a failure means that the file has changed."""
    try:
        yield
    except Exception as error:  # decoders report a damaged file with every kind of exception
        cause = f"{source.name} could not be read a second time: {_problem(error).cause}"
        raise UnreadableError(cause, "Run again when nothing is writing to the inputs.") from None


def read_again(source: Source, index: int, target: Shape) -> Numbers | None:
    """For showing an item: (rows, cols, channels), as stored or at `target`. None if its file has changed."""
    with suppress(RfpcaError), reading_again(source):
        stored: Numbers = source.read_channels(index - source.first, index - source.first + 1, target)[0]
        return stored
    return None


def _read(source: Source, start: int, stop: int, preparation: Preparation) -> Iterator[Numbers | Problem]:
    """Runs of items as stored. Where a run fails, its items are tried one by one."""
    step = max(READ_BYTES // max(raw_bytes(source), 1) // source.grain, 1) * source.grain
    size, finer = preparation.size, (preparation.copy or preparation).size
    target = max(size[0], finer[0]), max(size[1], finer[1])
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
                    yield from _read(source, item, item + 1, preparation)
        else:
            yield stored


def _problem(error: Exception) -> Problem:
    """Raises the error again if it is no fault of the file's."""
    if isinstance(error, UnreadableError):
        return Problem("unreadable", error.cause, error.remedy)
    ours = isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EMFILE, errno.ENFILE, errno.ENOMEM)
    if ours or isinstance(error, RfpcaError | MemoryError):
        raise error
    return _problem(UnreadableError(describe(error)))


def _with_gaps_counted(loaded: Loaded) -> Loaded:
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
