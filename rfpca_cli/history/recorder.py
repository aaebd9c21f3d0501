"""Screening with a history: passing over the items that it has, and recording the rest.

1. A file is passed over unread only if its stamp is as recorded. That covers what the file system says of the file,
   and of each file that it refers to.
2. Otherwise `comparison.py` compares its items with the recorded ones, and only those that differ get a row.
"""

import os
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import replace
from functools import cache, partial
from itertools import islice

from rfpca_cli.detection.results import Row
from rfpca_cli.detection.screening import Needs, ScoredBatch, Sink
from rfpca_cli.errors import RfpcaError
from rfpca_cli.history.comparison import new_indices
from rfpca_cli.history.database import NAMES_AT_ONCE, Database, Entry, FileRecord, Records
from rfpca_cli.inputs.catalog import Catalog
from rfpca_cli.inputs.files import Found, find_files, identity_of, is_temporary
from rfpca_cli.inputs.marks import read_marks
from rfpca_cli.outputs.contents import Content, content_in
from rfpca_cli.outputs.summary import Summary
from rfpca_cli.parallel.run import Run
from rfpca_cli.readers.formats import is_note, references_of

MOST_NAMED = 20  # of the files with one suffix that were not screened

Build = Callable[[list[Found]], Catalog]  # makes the catalog of all the items in the files that are not known


class Recorder(Sink):
    """The history's sink. It also makes the catalog of the new items. All of its work is done in a `transaction`."""

    needs = Needs.RECORDING

    def __init__(
        self,
        database: Database,
        dataset: str,
        mask: str | None,
        open_run: Callable[[Catalog], AbstractContextManager[Run]],
    ) -> None:
        """`open_run` serves to read the items that are compared."""
        self._database = database
        self._dataset = dataset
        self._mask = mask
        self._open_run = open_run
        self._run = 0  # its number in the history; a live feed keeps one number through all of its transactions
        self._files: dict[str, FileRecord] = {}  # those of the latest catalog, as they are now

    @contextmanager
    def transaction(self, summary: Callable[[], Summary]) -> Iterator[None]:
        """Record nothing unless the block ends without an error. Then `summary` is recorded too."""
        with self._database.transaction():
            self._records = Records(self._database, self._dataset)
            self._run = self._run or self._database.value("SELECT coalesce(max(id), 0) + 1 FROM runs")
            yield
            self._records.save_run(self._run, summary())

    def catalog(self, inputs: Sequence[str], build: Build) -> Catalog:
        """The catalog of the new items alone."""
        if marks := next(filter(read_marks, inputs), None):
            raise RfpcaError(f"{marks} marks items that have been screened already", "Leave out --history.")
        files, temporary = self._find_files(inputs, build)
        catalog, self._files = self._compare(files, build)
        catalog.other_files.extend(temporary)
        return catalog

    def add(self, batch: ScoredBatch) -> None:
        items = []
        for item in batch.ids():
            source, _ = batch.run.catalog.locate(item)
            file, row = self._files[source.name], batch.plain_row(item)
            file.readable &= row.reason != "unreadable"
            items.append((file.id, row))
        self._records.add_items(self._run, items)

    def finish(self, run: Run) -> None:
        for path, file in self._files.items():
            self._records.save_file(path, file)

    def add_unreadable(self, path: str, row: Row) -> None:
        """Record a path of a live feed that could not even be opened."""
        file = replace(self._records.file(path), readable=False)
        self._records.save_file(path, file)
        self._records.add_items(self._run, [(file.id, row)])

    def _find_files(self, inputs: Sequence[str], build: Build) -> tuple[list[Found], list[str]]:
        """Each file once, however its folder is spelt; and the files that are still being written."""
        real_folder = cache(os.path.realpath)
        history = os.path.realpath(self._database.path)
        by_real_path: dict[str, Found] = {}
        temporary = []
        for file in find_files(inputs, partial(self._changed_entries, build)):
            folder, name = os.path.split(file.path)
            if not file.named and is_temporary(file.path):
                temporary.append(file.path)
            elif (real_path := os.path.join(real_folder(folder), name)).removesuffix("-journal") != history:
                by_real_path.setdefault(real_path, file)
        return list(by_real_path.values()), temporary

    def _changed_entries(self, build: Build, folder: str, entries: Iterator[Entry]) -> Iterator[Entry]:
        """A folder's new and changed entries; and an unchanged file of each ending, to show what the folder holds."""
        unchanged = {}
        while some := list(islice(entries, NAMES_AT_ONCE)):
            changed = self._records.changed(folder, some)
            # A shifted clock touches every picture. All at once would not fit in memory, so these are compared now.
            touched = [entry.path for entry, items in changed.items() if items == 1]
            same = set(self._restamp(touched, build) if touched else ())
            for entry in some:
                if entry in changed and entry.path not in same:
                    yield entry
                else:
                    unchanged[entry.name[-3:]] = entry
        yield from unchanged.values()

    def _restamp(self, paths: list[str], build: Build) -> Iterator[str]:
        """Record those of these files whose items are as they were."""
        with suppress(RfpcaError):  # it is raised again when they are looked at with the other files
            catalog, files = self._compare([Found(path, named=False, given=0) for path in paths], build)
            for path in files.keys() - {source.name for source in catalog.sources}:
                if files[path].readable:
                    self._records.save_file(path, files[path])
                    yield path

    def _compare(self, found: list[Found], build: Build) -> tuple[Catalog, dict[str, FileRecord]]:
        """The catalog of the new items in these files, and the record of each file that is not known."""
        recorded = ((file.path, self._records.file(file.path)) for file in found)
        earlier = {path: file for path, file in recorded if not file.is_unchanged(path)}
        found = [file._replace(known=file.path not in earlier) for file in found]
        # Stamped before they are read, so that one that grows meanwhile is looked at again.
        files = {path: file.stamped(path, references_of(path)) for path, file in earlier.items()}
        catalog = replace(build(found), continued=self._run > 1)
        with self._open_run(replace(catalog, shared={})) as run:
            new = new_indices(run, self._records, earlier, files, self._mask)

        # A detector's master file gives the items of its data files, which must not be read on their own later.
        masters = {os.path.realpath(path): source.path for source in catalog.sources for path in source.stands_for}
        unscreened = defaultdict(list)
        screened = {source.name for source in catalog.sources}
        for path in (path for path in files if path not in screened):
            if master := masters.get(os.path.realpath(path)):
                files[path] = replace(files[path].stamped(path, [master]), readable=True)
                continue
            files[path].readable = False
            is_new = earlier[path].stamp is None or (earlier[path].stamp != files[path].stamp and not is_note(path))
            is_mask = identity_of(path) == identity_of(self._mask or "")
            if is_new and not is_mask and content_in(path) in (Content.DATA, Content.TEXT):
                unscreened[os.path.splitext(path)[1]].append(path)
        for paths in unscreened.values():
            more = f" and {len(paths) - MOST_NAMED:,} more" if len(paths) > MOST_NAMED else ""
            names = ", ".join(paths[:MOST_NAMED]) + more
            catalog.warnings.append(f"new, but not screened: {names} (to see why, score one alone)")
        if failing := [path for path in new if not files[path].readable]:
            catalog.notes.append(f"some files from earlier runs still cannot be used in full, such as {failing[0]}")
        return catalog.only(new), files
