"""Screening with a history: passing over the items that it has, and recording the rest.

A stack that has grown looks like one that was replaced by a longer one. So when a recorded file has changed, some of
its earlier items are read again, and compared with their recorded fingerprints.
"""

import hashlib
import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np

from rfpca_cli.arrays import Ints
from rfpca_cli.detection.results import Row
from rfpca_cli.detection.screening import Needs, ScoredBatch, Sink
from rfpca_cli.errors import UnreadableError
from rfpca_cli.history.database import NAMES_AT_ONCE, Database, FileRecord, Records, Stamp
from rfpca_cli.inputs.catalog import Catalog
from rfpca_cli.inputs.files import Found, find_files, is_temporary
from rfpca_cli.matrix_t.items import fingerprints
from rfpca_cli.outputs.summary import Summary
from rfpca_cli.parallel.run import Run
from rfpca_cli.prepare.loading import Loaded
from rfpca_cli.prepare.preparation import Preparation
from rfpca_cli.readers.recording import Recording
from rfpca_cli.readers.source import Broken, Source
from rfpca_cli.wording import counted

MOST_COMPARED = 512  # of the earlier items of a file that has grown, evenly spread from the first to the last

# Reads the file's items with these indices. Those that cannot be used, or that it lacks, are left out of the result.
FingerprintReader = Callable[[Iterable[int]], dict[int, int]]


@dataclass(frozen=True)
class _FileState:
    stamp: Stamp
    items: int  # one more than its highest index
    step: int  # the rows from one window of a log to the next, or else 1
    readable: bool = True  # False if some items that have had their rows still cannot be used


class Recorder(Sink):
    """The history's sink. It also makes the catalog of the new items. All of its work is done in a `transaction`."""

    needs = Needs.RECORDING

    def __init__(
        self,
        database: Database,
        dataset: str,
        signature: str,
        open_run: Callable[[Catalog], AbstractContextManager[Run]],
    ) -> None:
        """`signature` is that of the preparation. `open_run` serves to read earlier items again."""
        self._database = database
        self._dataset = dataset
        self._signature = signature
        self._open_run = open_run
        self._records = Records(database, dataset)
        self._run = 0  # its number in the history; a live feed keeps one number through all of its transactions
        self._unsaved: dict[str, _FileState] = {}  # the files of the latest catalog
        self._file_ids: dict[str, int] = {}

    def recorded_among(self, paths: Iterable[str]) -> list[str]:
        """Those of these files that an earlier run had as inputs."""
        existing = filter(os.path.exists, paths)
        return [path for path in existing if self._records.file(path) or self._records.file(os.path.realpath(path))]

    @contextmanager
    def transaction(self, summary: Callable[[], Summary]) -> Iterator[None]:
        """Record nothing unless the block ends without an error. Then `summary` is recorded too."""
        with self._database.transaction():
            self._records = Records(self._database, self._dataset)
            self._run = self._run or self._records.next_run()
            yield
            self._records.save_run(self._run, summary(), self._signature)

    def catalog(self, inputs: Sequence[str], build: Callable[[list[Found]], Catalog]) -> Catalog:
        """The catalog of the new items alone. `build` makes one of all the items in the files that are not known."""
        files, temporary = self._find_files(inputs)
        # Taken before the files are read, so that one that grows meanwhile is looked at again.
        stamps = {file.path: _stamp(file.path) for file in files if not file.known}
        catalog = build(files)
        catalog.other_files.extend(temporary)
        if catalog.other_files and not catalog.sources and self._records.is_empty():
            catalog.warnings.append(f"{catalog.label} has no items so far, only files such as {catalog.other_files[0]}")

        by_name = defaultdict(list)
        for source in catalog.sources:
            by_name[source.name].append(source)
        states = {}
        new_indices = {}
        for name, sources in by_name.items():
            states[name] = _state_of(sources, stamps.get(name) or _stamp(name))
            if (earlier := self._records.file(name)) is not None:
                own = replace(catalog, sources=sources)
                new_indices[name], states[name] = self._new_items(own, earlier, states[name])
        # A detector's master file gives the items of its data files, which must not be read on their own later.
        linked = {os.path.realpath(path) for source in catalog.sources for path in source.stands_for}
        for path in stamps.keys() - by_name.keys():
            if linked and os.path.realpath(path) in linked:
                states[path] = _FileState(stamps[path], items=0, step=1)

        failing = [name for name, state in states.items() if not state.readable]
        if failing:
            catalog.notes.append(
                f"{counted(len(failing), 'file')} from earlier runs still cannot be used in full, "
                f"such as {min(failing)}"
            )
        self._unsaved = states
        return catalog.only(new_indices)

    def add(self, batch: ScoredBatch) -> None:
        self._save_files()
        prints = batch.scored.fingerprints.view(np.int64).tolist()
        items = []
        for item, fingerprint in zip(batch.ids(), prints, strict=True):
            source, _ = batch.run.catalog.locate(item)
            row = batch.plain_row(item)
            items.append((self._file_ids[source.name], row, None if row.score is None else fingerprint))
        self._records.add_items(self._run, items)
        for file in {file for file, row, _ in items if row.reason == "unreadable"}:
            self._records.set_unreadable(file)

    def finish(self, run: Run) -> None:
        self._save_files()  # a file can have changed, and yet have no new item

    def add_unreadable(self, path: str, row: Row) -> None:
        """Record a path of a live feed that could not even be opened."""
        state = _FileState(_stamp(path), items=1, step=1, readable=False)
        if (earlier := self._records.file(path)) is not None:
            state = replace(state, items=earlier.items, step=earlier.step)
        self._records.add_items(self._run, [(self._save_file(path, state), row, None)])

    def _save_files(self) -> None:
        if self._unsaved:
            self._file_ids = {name: self._save_file(name, state) for name, state in self._unsaved.items()}
            self._unsaved = {}

    def _save_file(self, name: str, state: _FileState) -> int:
        return self._records.save_file(name, state.stamp, state.items, state.step, readable=state.readable)

    def _find_files(self, inputs: Sequence[str]) -> tuple[list[Found], list[str]]:
        """Each file once, with the unchanged ones set as known; and the files that are still being written."""
        files = find_files(inputs, self._changed_entries)
        history = os.path.realpath(self._database.path)
        real_folders = {folder: os.path.realpath(folder) for folder in {os.path.dirname(file.path) for file in files}}
        by_real_path: dict[str, Found] = {}
        temporary = []
        for file in files:
            folder, name = os.path.split(file.path)
            real_path = os.path.join(real_folders[folder], name)
            if real_path in (history, f"{history}-journal"):
                continue
            if not file.named and is_temporary(file.path):
                temporary.append(file.path)
                continue
            recorded = self._records.stamps(folder, [name])
            known = name in recorded and recorded[name] == _stamp(file.path)
            by_real_path.setdefault(real_path, file._replace(known=known))
        return list(by_real_path.values()), temporary

    def _changed_entries(self, folder: str, entries: Iterator[os.DirEntry[str]]) -> Iterator[os.DirEntry[str]]:
        """A folder's new and changed entries; and one unchanged file, which shows what the folder holds."""
        has_shown_unchanged = False
        while some := list(islice(entries, NAMES_AT_ONCE)):
            recorded = self._records.stamps(folder, [entry.name for entry in some])
            for entry in some:
                unchanged = entry.name in recorded and recorded[entry.name] == _stamp(entry)
                if not unchanged:
                    yield entry
                elif not has_shown_unchanged:
                    has_shown_unchanged = True
                    yield entry

    def _new_items(self, catalog: Catalog, earlier: FileRecord, now: _FileState) -> tuple[Ints, _FileState]:
        """The indices of the new items in a recorded file, which is all of `catalog`; and the state to record."""
        unchanged = now.stamp == (earlier.size, earlier.modified)
        failed = self._records.unscored(earlier.id)
        if all(isinstance(source, Broken) for source in catalog.sources):  # what was known of its items stays
            has_had_its_row = unchanged and 0 in failed
            state = _FileState(now.stamp, earlier.items, earlier.step, readable=not has_had_its_row)
            return np.arange(0 if has_had_its_row else 1), state
        if not unchanged and now.items == earlier.items == now.step == 1:
            return np.arange(1), now

        read = partial(self._fingerprints, catalog)
        start, same = self._first_new_item(earlier, now, len(failed), read)
        failed = {index for index in failed if index < now.items and (unchanged or index < start)}
        mended = read(sorted(failed))
        # An item may have been scored before the whole file became unreadable for a while.
        retried = sorted(mended.keys() - same)
        added = np.setdiff1d(np.arange(start, now.items), list(failed))
        return np.union1d(added, retried).astype(int), replace(now, readable=len(mended) == len(failed))

    def _first_new_item(
        self, earlier: FileRecord, now: _FileState, failures: int, read: FingerprintReader
    ) -> tuple[int, list[int]]:
        """The index from which a file's items are new; and the earlier items that were found to be as they were."""
        size, _ = now.stamp
        unchanged = now.stamp == (earlier.size, earlier.modified)
        end = earlier.items * earlier.step // now.step  # a new model may cut a log into other windows
        grown = size > earlier.size or now.items > end
        common = min(end, now.items)
        compared = min(common, MOST_COMPARED) if grown or unchanged else common
        spread = np.rint(np.linspace(0, common - 1, compared)).astype(int).tolist()
        same, differing = self._compare(earlier, spread, read)
        if differing and compared < common:
            same, differing = self._compare(earlier, range(common), read)

        if differing and (grown or failures):
            # The last items of a growing file may have been half written, so go on after the last whole one.
            return max((index + 1 for index in same if index < differing[0]), default=0), same
        if differing:  # it was replaced
            return 0, same
        if same or unchanged:  # its earlier items are still there
            return end, same
        # Nothing could be compared, as under a new model. Trust a file that has grown, if some of it was scored.
        if grown and failures < end:
            return end, same
        return 0, same

    def _compare(
        self, earlier: FileRecord, indices: Iterable[int], read: FingerprintReader
    ) -> tuple[list[int], list[int]]:
        """Split the items into those that are as they were, and those that differ.

        A fingerprint depends on the preparation, so an item that was scored under another is in neither list.
        """
        before = {}
        for index in indices:
            fingerprint, signature = self._records.last_scored(earlier.id, index) or (0, None)
            if signature == self._signature:
                before[index] = fingerprint
        current = read(before)
        same = [index for index in before if current.get(index) == before[index]]
        return same, sorted(before.keys() - same)

    def _fingerprints(self, catalog: Catalog, indices: Iterable[int]) -> dict[int, int]:
        catalog = catalog.only({catalog.sources[0].name: np.fromiter(indices, int)})
        by_index: dict[int, int] = {}
        if not catalog.readable:
            return by_index
        with suppress(UnreadableError), self._open_run(replace(catalog, shared={})) as run:
            for by_id in run.stack.map_loaded(partial(_fingerprints_by_id, run.stack.preparation)):
                for item, fingerprint in by_id.items():
                    _, index = catalog.locate(item)
                    by_index[index] = fingerprint
        return by_index


def signature_of(preparation: Preparation, further_mask: str | None) -> str:
    """A hash that is equal for two runs if both prepare an item to the same values.

    Histories store it, so the text that is hashed may never change.
    """
    sensors = preparation.sensors
    reading: tuple[object, ...]
    if sensors is None:
        reading = preparation.channels, preparation.gray, preparation.white, preparation.channel
    else:
        timeline = preparation.input_shape, preparation.stretched
        reading = timeline, sensors.names, sensors.points, sensors.window, sensors.step, sensors.gaps, sensors.missing
    described = repr((preparation.size, reading, further_mask and _stamp(further_mask)))
    return hashlib.sha256(described.encode() + preparation.ignored.tobytes()).hexdigest()[:16]


def _stamp(file: str | os.DirEntry[str]) -> Stamp:
    try:
        status = os.stat(file) if isinstance(file, str) else file.stat()
    except (OSError, ValueError):
        return -1, -1
    return status.st_size, status.st_mtime_ns % (1 << 63)


def _state_of(sources: list[Source], stamp: Stamp) -> _FileState:
    steps = [source.step for source in sources if isinstance(source, Recording) and source.window]
    items = max(source.first + source.count for source in sources)
    return _FileState(stamp, items, step=steps[0] if steps else 1)


def _fingerprints_by_id(preparation: Preparation, loaded: Loaded) -> dict[int, int]:
    block, _ = loaded.finish(preparation)
    return dict(zip(block.ids.tolist(), fingerprints(block).view(np.int64).tolist(), strict=True))
