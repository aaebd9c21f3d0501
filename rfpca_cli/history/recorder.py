"""Screening with a history: passing over what it has, and recording the rest."""

import hashlib
import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np

from rfpca_cli.arrays import Ints
from rfpca_cli.detection.results import Row
from rfpca_cli.detection.scoring import ScoredPart
from rfpca_cli.errors import RfpcaError, UnreadableError
from rfpca_cli.history.database import NAMES_AT_ONCE, Database, FileRecord, Records, Stamp
from rfpca_cli.inputs.catalog import Catalog
from rfpca_cli.inputs.files import Found, find_files, is_temporary
from rfpca_cli.jobs.opening import Opener
from rfpca_cli.jobs.screen import Screening
from rfpca_cli.listener import Listener
from rfpca_cli.matrix_t.items import fingerprints
from rfpca_cli.outputs.files import check_distinct, check_writable
from rfpca_cli.outputs.summary import Summary
from rfpca_cli.prepare.loading import Loaded
from rfpca_cli.prepare.preparation import Preparation
from rfpca_cli.readers.recording import Recording
from rfpca_cli.readers.source import Broken, Source
from rfpca_cli.wording import counted

# MERGED jobs.screen.new_items
# Which items of a file that is in the history are new, now that it has changed or is tried again.
#
# A stack that has grown looks like one that was replaced by a longer one. So some of its earlier items are read again,
# and compared with their recorded fingerprints.

MOST_COMPARED = 512  # of the earlier items of a file that has grown, evenly spread from the first to the last

# Reads the file's items with these indices. Those that cannot be used, or that it lacks, are left out of the result.
FingerprintReader = Callable[[Iterable[int]], dict[int, int]]


@dataclass(frozen=True)
class FileState:
    stamp: Stamp
    items: int  # one more than its highest index
    step: int  # as in FileRecord


def new_indices(
    records: Records, earlier: FileRecord, now: FileState, preparation: str, read: FingerprintReader
) -> tuple[Ints, bool]:
    """The indices of the new items; and whether other items, which have had their rows, still cannot be used."""
    unchanged, failed = now.stamp == (earlier.size, earlier.modified), records.unscored(earlier.id)
    end = earlier.items * earlier.step // now.step  # a new model may cut a log into other windows
    grown = now.stamp[0] > earlier.size or now.items > end
    if not unchanged and now.items == 1 == earlier.items and now.step == 1:
        return np.arange(1), False

    def compared(indices: Iterable[int]) -> tuple[list[int], list[int]]:
        """Those that are as they were, and those that differ. Fingerprints depend on how the items are prepared."""
        last = {index: records.last_scored(earlier.id, index) for index in indices}
        before = {index: found[0] for index, found in last.items() if found and found[1] == preparation}
        current = read(before)
        same = [index for index in before if current.get(index) == before[index]]
        return same, sorted(before.keys() - same)

    common = min(end, now.items)
    spread = np.linspace(0, common - 1, min(common, MOST_COMPARED) if grown or unchanged else common)
    same, differing = compared(np.rint(spread).astype(int).tolist())
    if differing and len(spread) < common:
        same, differing = compared(range(common))
    if not differing:
        start = end if same or unchanged or (grown and len(failed) < end) else 0
    else:
        # The last items of a growing file may have been half written, so it goes on after the last one that was whole.
        start = max((index + 1 for index in same if index < differing[0]), default=0) if grown or failed else 0

    failed = {index for index in failed if index < now.items and (unchanged or index < start)}
    mended = read(sorted(failed))
    # An item may have been scored before the whole file became unreadable for a while.
    retried = sorted(mended.keys() - same)
    indices = np.union1d(np.setdiff1d(np.arange(start, now.items), list(failed)), retried).astype(int)
    return indices, len(mended) < len(failed)


# MERGED jobs.screen.recorder


@contextmanager
def recording_in(path: str, opener: Opener, outputs: Sequence[str] = ()) -> Iterator["Recorder"]:
    """`outputs` are the run's other files."""
    check_writable(path)
    check_distinct([*outputs, path], [])
    with Database(path, opener.listener.note, writes=True) as database:
        records = Records(database, opener.reading.dataset or "")
        for output in filter(os.path.exists, outputs):  # the files that are passed over are inputs too
            if any(map(records.file, (output, os.path.realpath(output)))):
                raise RfpcaError(f"cannot write {output}: it is one of the inputs", "Choose another path.")
        yield Recorder(database, opener)


class Recorder:
    """One run. Within each `batch`, call `catalog`, `watch` the parts, deliver the rows, and `save`."""

    def __init__(self, database: Database, opener: Opener) -> None:
        assert opener.model is not None
        self._database, self._opener, self._model = database, opener, opener.model
        self._preparation = _signature(self._model.preparation, opener.preparing.mask)
        self._run: int | None = None

    @contextmanager
    def batch(self) -> Iterator[None]:
        with self._database.transaction():
            self._records = Records(self._database, self._opener.reading.dataset or "")
            self._run = self._run or self._records.next_run()
            yield

    def catalog(self, inputs: Sequence[str]) -> Catalog:
        """Of the new items alone."""
        opener = self._opener
        opener.listener.begin("Finding new files", None)
        files, temporary = self._unknown(find_files(inputs, self._changed_entries))
        # Taken before the files are read, so that one that grows meanwhile is looked at again.
        stamps = {file.path: _stamp(file.path) for file in files if not file.known}
        catalog = opener.catalog_from(inputs, files, replace(opener.hints(), only_new=True))
        catalog.other_files.extend(temporary)
        if catalog.other_files and not catalog.sources and self._records.is_empty():
            catalog.warnings.append(f"{catalog.label} has no items so far, only files such as {catalog.other_files[0]}")
        by_name = defaultdict(list)
        for source in catalog.sources:
            by_name[source.name].append(source)
        self._states = {name: _state(stamps.get(name) or _stamp(name), own) for name, own in by_name.items()}
        # A detector's master file gives the items of its data files, which must not be read on their own later.
        linked = {os.path.realpath(path) for source in catalog.sources for path in source.stands_for}
        covered = (path for path in stamps.keys() - by_name.keys() if linked and os.path.realpath(path) in linked)
        self._states |= {path: FileState(stamps[path], 0, 1) for path in covered}
        self._unreadable: set[str] = set()
        return catalog.only(self._new_indices(catalog, by_name))

    def _changed_entries(self, folder: str, entries: Iterator[os.DirEntry[str]]) -> Iterator[os.DirEntry[str]]:
        """It also lets one unchanged file through, for `_unknown` to mark."""
        first = True
        while some := list(islice(entries, NAMES_AT_ONCE)):
            recorded = self._records.stamps(folder, [entry.name for entry in some])
            for entry in some:
                unchanged = entry.name in recorded and recorded[entry.name] == _stamp(entry)
                if first or not unchanged:
                    yield entry
                first = first and not unchanged

    def _unknown(self, files: list[Found]) -> tuple[list[Found], list[str]]:
        """Each file once, with the unchanged ones marked as known; and the files that are still being copied."""
        history, kept, temporary = os.path.realpath(self._database.path), dict[str, Found](), []
        folders = {folder: os.path.realpath(folder) for folder in {os.path.dirname(file.path) for file in files}}
        for file in files:
            folder, name = os.path.split(file.path)
            if (path := os.path.join(folders[folder], name)) in (history, f"{history}-journal"):
                continue
            if not file.named and is_temporary(file.path):
                temporary.append(file.path)
            else:
                recorded = self._records.stamps(folder, [name])
                kept.setdefault(path, file._replace(known=bool(recorded) and recorded[name] == _stamp(file.path)))
        return list(kept.values()), temporary

    def _new_indices(self, catalog: Catalog, by_name: dict[str, list[Source]]) -> dict[str, Ints]:
        indices: dict[str, Ints] = {}
        for name, sources in by_name.items():
            if (earlier := self._records.file(name)) is None:
                continue
            now, read = self._states[name], partial(self._fingerprints, replace(catalog, sources=sources), name)
            if all(isinstance(source, Broken) for source in sources):  # what was known of its items stays
                self._states[name] = FileState(now.stamp, earlier.items, earlier.step)
                told = now.stamp == (earlier.size, earlier.modified) and 0 in self._records.unscored(earlier.id)
                indices[name], failing = np.arange(0 if told else 1), told
            else:
                indices[name], failing = new_indices(self._records, earlier, now, self._preparation, read)
            self._unreadable |= {name} if failing else set()
        if self._unreadable:
            catalog.notes.append(
                f"{counted(len(self._unreadable), 'file')} from earlier runs still cannot be used in full, "
                f"such as {min(self._unreadable)}"
            )
        return indices

    def _fingerprints(self, catalog: Catalog, name: str, indices: Iterable[int]) -> dict[int, int]:
        catalog, found = catalog.only({name: np.fromiter(indices, int)}), dict[int, int]()
        if catalog.readable:
            local = replace(self._opener.resources, scheduler=None)
            silent = replace(self._opener, listener=Listener(), resources=local, pretrained=False)
            with suppress(UnreadableError), silent.run(replace(catalog, shared={})) as run:
                for own in run.stack.map_loaded(partial(_fingerprinted, run.stack.preparation)):
                    found |= {catalog.locate(item)[1]: mark for item, mark in own}
        return found

    def watch(self, screening: Screening, parts: Iterable[ScoredPart]) -> Iterator[ScoredPart]:
        files = {
            name: self._save_file(name, state, name not in self._unreadable) for name, state in self._states.items()
        }
        catalog = screening.run.catalog
        for scored_part in parts:
            marks = scored_part.fingerprints.view(np.int64).tolist()
            self._add(
                (files[catalog.locate(item)[0].name], screening.plain_row(scored_part, at), marks[at])
                for at, item in enumerate(scored_part.span)
            )
            yield scored_part

    def add_unreadable(self, path: str, row: Row) -> None:
        """For a path of a live feed that could not even be catalogued."""
        earlier = self._records.file(path)
        state = FileState(_stamp(path), *((earlier.items, earlier.step) if earlier else (1, 1)))
        self._add([(self._save_file(path, state, False), row, 0)])

    def _save_file(self, name: str, state: FileState, readable: bool) -> int:
        return self._records.save_file(name, state.stamp, state.items, state.step, readable=readable)

    def _add(self, items: Iterable[tuple[int, Row, int]]) -> None:
        assert self._run is not None
        listed = [(file, row, None if row.score is None else mark) for file, row, mark in items]
        self._records.add_items(self._run, listed)
        for file in {file for file, row, _ in listed if row.reason == "unreadable"}:
            self._records.mark_unreadable(file)

    def save(self, summary: Summary) -> None:
        assert self._run is not None
        self._records.save_run(self._run, summary, self._preparation)


def _stamp(file: str | os.DirEntry[str]) -> Stamp:
    try:
        status = os.stat(file) if isinstance(file, str) else file.stat()
    except (OSError, ValueError):
        return -1, -1
    return status.st_size, status.st_mtime_ns % (1 << 63)


def _state(stamp: Stamp, sources: list[Source]) -> FileState:
    windows = [source.step for source in sources if isinstance(source, Recording) and source.window]
    return FileState(stamp, max(source.first + source.count for source in sources), windows[0] if windows else 1)


def _signature(preparation: Preparation, further_mask: str | None) -> str:
    """Equal for two runs if both prepare an item to the same values."""
    sensors = preparation.sensors
    if sensors is not None:
        timeline = preparation.input_shape, preparation.stretched
        reading: object = (
            timeline,
            sensors.names,
            sensors.points,
            sensors.window,
            sensors.step,
            sensors.gaps,
            sensors.missing,
        )
    else:
        reading = preparation.channels, preparation.gray, preparation.white, preparation.channel
    described = repr((preparation.size, reading, further_mask and _stamp(further_mask)))
    return hashlib.sha256(described.encode() + preparation.ignored.tobytes()).hexdigest()[:16]


def _fingerprinted(preparation: Preparation, loaded: Loaded) -> list[tuple[int, int]]:
    block = loaded.finish(preparation)[0]
    return list(zip(block.ids.tolist(), fingerprints(block).view(np.int64).tolist(), strict=True))
