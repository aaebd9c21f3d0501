"""Which items of the changed files are new, by the fingerprints of their content as stored."""

import hashlib
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, groupby, starmap
from operator import call

import numpy as np

from rfpca_cli.arrays import Bools, Ints
from rfpca_cli.history.database import NO_ITEMS, FileRecord, Records
from rfpca_cli.inputs.catalog import Catalog
from rfpca_cli.inputs.files import status_of
from rfpca_cli.matrix_t.items import fingerprints
from rfpca_cli.parallel.run import Run
from rfpca_cli.prepare.loading import READ_BYTES, cut_into_parts
from rfpca_cli.prepare.preparation import Preparation
from rfpca_cli.readers.fingerprints import UNREADABLE, fingerprints_of
from rfpca_cli.readers.recording import Recording
from rfpca_cli.readers.source import Broken, Source


def new_indices(
    run: Run, records: Records, earlier: dict[str, FileRecord], files: dict[str, FileRecord], mask: str | None
) -> dict[str, Ints]:
    """The indices of the new items, for `Catalog.only`. The records in `files` are brought up to date."""
    stored = _stored_fingerprints(run, run.catalog)
    compared = {}
    # For each file, the items that have left their places, and those of the files that it refers to.
    elsewhere = {name: before.fingerprints for name, before in earlier.items()}
    for name, group in groupby(run.catalog.sources, lambda source: source.name):
        before, now, sources = earlier[name], files[name], list(group)
        _describe(now, sources, stored)
        if not before.items and now.items == 1:  # a new picture has nothing to be compared with
            continue
        own = replace(run.catalog, sources=sources)
        in_format_1 = before.items > len(before.fingerprints)
        if in_format_1:
            same = _same_as_in_format_1(run, own, records, before, now, mask)
        elif before.length and now.length and (before.length, before.step) != (now.length, now.step):
            same = _in_same_rows(run, own, before, now)
        else:
            same = _agree(now.fingerprints, before.fingerprints)
        mended = NO_ITEMS
        if not before.readable:  # the cause may lie outside the file, so the items that failed are tried again
            failed = np.intersect1d(records.failed(before), np.flatnonzero(same))
            mended = failed[_prepared_fingerprints(run, own, failed) != UNREADABLE]
            now.readable = len(mended) == len(failed)
        gone = before.fingerprints[~_agree(before.fingerprints, now.fingerprints)]
        compared[name] = now.fingerprints, same, mended
        referred = [records.file(path).fingerprints for path in {*before.references, *now.references}]
        elsewhere[name] = np.concatenate([gone, *referred])

        is_cut = isinstance(sources[-1], Broken)  # what was known of the rest of such a file stays
        if is_cut and in_format_1:
            files[name] = replace(before, readable=False)
        elif is_cut:
            now.fingerprints = np.concatenate([now.fingerprints, gone])
            now.items, now.length, now.step = len(now.fingerprints), before.length, before.step

    movable = np.setdiff1d(np.concatenate([NO_ITEMS, *elsewhere.values()]), [UNREADABLE])
    return {
        name: np.union1d(np.flatnonzero(~(same | _moved(current, movable))), mended)
        for name, (current, same, mended) in compared.items()
    }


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
    same = _agree(np.fromiter(_stored_fingerprints(run, as_before), np.int64), before.fingerprints)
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


def _stored_fingerprints(run: Run, catalog: Catalog) -> Iterator[int]:
    parts = cut_into_parts(catalog, run.stack.preparation, READ_BYTES)
    by_part = run.stack.local.in_order(lambda part: list(chain(*starmap(fingerprints_of, part.runs))), parts)
    return chain.from_iterable(by_part)


def _prepared_fingerprints(run: Run, own: Catalog, indices: Ints) -> Ints:
    """The fingerprints of these items of one file, as the model sees them."""
    chosen = own.only({own.sources[0].name: indices})
    by_index = np.full(indices.max(initial=0) + 1, UNREADABLE, np.int64)
    for loaded in run.stack.local.in_order(call, cut_into_parts(chosen, run.stack.preparation, READ_BYTES)):
        block, _ = loaded.finish(run.stack.preparation)
        by_index[[chosen.locate(item)[1] for item in block.ids.tolist()]] = fingerprints(block).view(np.int64)
    return by_index[indices]
