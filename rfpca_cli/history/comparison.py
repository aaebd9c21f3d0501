"""Which items of the changed files are new, by the fingerprints of their content as stored."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain, groupby

import numpy as np

from rfpca_cli.arrays import Bools, Ints
from rfpca_cli.history.database import NO_ITEMS, FileRecord, Records
from rfpca_cli.inputs.catalog import Catalog
from rfpca_cli.inputs.files import status_of
from rfpca_cli.matrix_t.items import fingerprints
from rfpca_cli.parallel.run import Run
from rfpca_cli.prepare.loading import READ_BYTES, Part, cut_into_parts, raw_bytes
from rfpca_cli.prepare.preparation import Preparation
from rfpca_cli.readers.fingerprints import fingerprints_of
from rfpca_cli.readers.recording import Recording
from rfpca_cli.readers.source import Broken, Source

UNREADABLE = 0  # in place of a fingerprint


def new_indices(
    run: Run, records: Records, earlier: dict[str, FileRecord], files: dict[str, FileRecord], mask: str | None
) -> dict[str, Ints]:
    """The indices of the new items in each of the run's files. Their records in `files` are brought up to date."""
    stored = _each_item(run, run.catalog, _as_stored)
    compared = {}
    elsewhere = [NO_ITEMS]  # the items that have left their places, and those of the files that are referred to
    for name, sources in groupby(run.catalog.sources, lambda source: source.name):
        own = replace(run.catalog, sources=list(sources))
        before, now = earlier[name], files[name]
        _describe(now, own.sources, stored)
        in_format_1 = before.items > len(before.fingerprints)
        if in_format_1:
            same = _same_as_in_format_1(run, own, records, before, now, mask)
        elif before.length and now.length and (before.length, before.step) != (now.length, now.step):
            same = _in_same_rows(run, own, before, now)
        else:
            same = _agree(now.fingerprints, before.fingerprints)
        gone = before.fingerprints[~_agree(before.fingerprints, now.fingerprints)]
        elsewhere += [gone, *(records.file(path).fingerprints for path in {*before.references, *now.references})]

        mended = NO_ITEMS
        if not before.readable:  # the cause may lie outside the file, so the items that failed are tried again
            failed = np.intersect1d(records.failed(before), np.flatnonzero(same))
            mended = failed[_prepared_fingerprints(run, own, failed) != UNREADABLE]
            now.readable = len(mended) == len(failed)
        compared[name] = now.fingerprints, same, mended

        is_cut = isinstance(own.sources[-1], Broken)  # what was known of the rest of such a file stays
        if is_cut and in_format_1:
            files[name] = replace(before, readable=False)
        elif is_cut:
            now.fingerprints = np.concatenate([now.fingerprints, gone])
            now.items, now.length, now.step = len(now.fingerprints), before.length, before.step

    elsewhere += [before.fingerprints for name, before in earlier.items() if name not in compared]
    movable = np.setdiff1d(np.concatenate(elsewhere), [UNREADABLE])
    new: dict[str, Ints] = {}
    for name, (current, same, mended) in compared.items():
        differs = ~(same | _moved(current, movable))
        differs[mended] = True
        new[name] = np.flatnonzero(differs)
    return new


def _describe(file: FileRecord, sources: list[Source], stored: Iterator[int]) -> None:
    """Fill in a file's record from its sources, and from the next fingerprints."""
    first = sources[0]
    file.size, file.modified, *_ = status_of(first.name)
    file.length, file.step = (first.window, first.step) if isinstance(first, Recording) else (None, 1)
    file.readable = True
    file.items = max(source.first + source.count for source in sources)
    file.fingerprints = np.full(file.items, UNREADABLE, np.int64)
    for source in sources:
        file.fingerprints[source.first : source.first + source.count] = np.fromiter(stored, np.int64, source.count)


def _agree(own: Ints, others: Ints) -> Bools:
    """Which of `own` the others have at the same index."""
    same = np.zeros(len(own), bool)
    same[: len(others)] = own[: len(others)] == others[: len(own)]
    return same


def _moved(current: Ints, movable: Ints) -> Bools:
    """Which items came from elsewhere, as those of a rotated log do. `movable` ascends.

    Two blank frames are equal without being one item, so it takes two unequal items in a row to show a move.
    """
    found = movable.searchsorted(current, "right") > movable.searchsorted(current, "left")
    pairs = found[:-1] & found[1:] & (current[:-1] != current[1:])
    return np.append(pairs, False) | np.append(False, pairs)


def _in_same_rows(run: Run, own: Catalog, before: FileRecord, now: FileRecord) -> Bools:
    """Which windows lie within the rows that a log still begins with, where it was cut into other windows before."""
    (log,) = own.sources
    assert isinstance(log, Recording)
    rows, length = log.rows or 0, before.length or 0
    count = min(before.items, max((rows - length) // before.step + 1, 0))
    as_before = replace(own, sources=[replace(log, window=length, step=before.step, count=count)])
    same = _agree(np.fromiter(_each_item(run, as_before, _as_stored), np.int64), before.fingerprints)
    same_rows = np.logical_and.accumulate(same).sum() * before.step
    return np.arange(now.items) * now.step + log.shape[0] <= same_rows


def _same_as_in_format_1(
    run: Run, own: Catalog, records: Records, before: FileRecord, now: FileRecord, mask: str | None
) -> Bools:
    """Which items are as format 1 recorded them. It has fingerprints of the prepared values alone."""
    same = np.arange(now.items) < before.items * before.step // now.step
    untouched = (now.size, now.modified) == (before.size, before.modified)
    if untouched and not now.references:
        return same
    # Items that another model prepared cannot be compared. They are trusted unless the file looks replaced.
    trusted = untouched or now.size > before.size or now.items > before.items
    signature = _signature(run.stack.preparation, mask)
    prepared = _prepared_fingerprints(run, own, np.flatnonzero(same))
    for index, fingerprint, prepared_by in records.rows_of(before, below=len(prepared)):
        is_comparable = fingerprint is None or prepared_by == signature
        same[index] = prepared[index] == (fingerprint or UNREADABLE) if is_comparable else trusted
    return same


def _signature(preparation: Preparation, further_mask: str | None) -> str:
    """The hash by which format 1 tells whether two runs prepare an item to the same values."""
    sensors = preparation.sensors
    reading: tuple[object, ...]
    if sensors is None:
        reading = preparation.channels, preparation.gray, preparation.white, preparation.channel
    else:
        timeline = preparation.input_shape, preparation.stretched
        reading = timeline, sensors.names, sensors.points, sensors.window, sensors.step, sensors.gaps, sensors.missing
    described = repr((preparation.size, reading, further_mask and status_of(further_mask)[:2]))
    return hashlib.sha256(described.encode() + preparation.ignored.tobytes()).hexdigest()[:16]


def _each_item(run: Run, catalog: Catalog, fingerprints_in: Callable[[Part], list[int]]) -> Iterator[int]:
    parts = cut_into_parts(catalog, run.stack.preparation, READ_BYTES)
    return chain.from_iterable(run.stack.local.in_order(fingerprints_in, parts))


def _prepared_fingerprints(run: Run, own: Catalog, indices: Ints) -> Ints:
    """The fingerprints of these items of one file, as the model sees them."""
    chosen = own.only({own.sources[0].name: indices})
    found = _each_item(run, chosen, _as_prepared)
    by_index = np.full(indices.max(initial=0) + 1, UNREADABLE, np.int64)
    for source, span in zip(chosen.sources, chosen.spans, strict=True):
        by_index[source.first + span.start : source.first + span.stop] = np.fromiter(found, np.int64, len(span))
    return by_index[indices]


def _as_prepared(part: Part) -> list[int]:
    block, _ = part().finish(part.preparation)
    found = np.full(len(part.span), UNREADABLE, np.int64)
    found[block.ids - part.span.start] = fingerprints(block).view(np.int64)
    return found.tolist()


def _as_stored(part: Part) -> list[int]:
    found = []
    for source, start, stop in part.runs:
        step = max(READ_BYTES // max(raw_bytes(source), 1), source.grain)
        for low in range(start, stop, step):
            found += _stored_fingerprints(source, low, min(low + step, stop))
    return found


def _stored_fingerprints(source: Source, start: int, stop: int) -> list[int]:
    with suppress(Exception):  # decoders report a damaged file with every kind of exception
        return fingerprints_of(source, start, stop)
    if stop - start > 1:
        return [each for index in range(start, stop) for each in _stored_fingerprints(source, index, index + 1)]
    if source.count == 1:  # the file's own bytes stand for its one item
        with suppress(OSError), open(source.path, "rb") as file:
            content = b"%d %s" % (status_of(source.path)[0], file.read(READ_BYTES))
            return [int.from_bytes(hashlib.sha256(content).digest()[:8], signed=True)]
    return [UNREADABLE]
