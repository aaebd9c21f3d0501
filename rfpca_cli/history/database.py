"""A history's SQLite file, with its runs, files and items. docs/history-file.md describes the tables."""

import os
import sqlite3
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import astuple, dataclass, field, fields, replace
from functools import lru_cache
from itertools import count
from typing import Any, Self

import numpy as np

from rfpca_cli.arrays import Ints
from rfpca_cli.detection.results import Row
from rfpca_cli.errors import RfpcaError
from rfpca_cli.interruption import raise_if_interrupted
from rfpca_cli.outputs.contents import HISTORY_ID
from rfpca_cli.outputs.rows import usable_path
from rfpca_cli.outputs.summary import Summary

APPLICATION_ID = int.from_bytes(HISTORY_ID)
VERSION_1 = """
CREATE TABLE runs (
    id INTEGER PRIMARY KEY, time TEXT NOT NULL, model TEXT, items INTEGER NOT NULL, flagged INTEGER NOT NULL,
    expected REAL, unreadable INTEGER NOT NULL, median_score REAL, verdict TEXT NOT NULL, threshold REAL,
    brightness REAL, shift REAL, model_sha256 TEXT, remarks TEXT NOT NULL, preparation TEXT NOT NULL);
CREATE TABLE folders (id INTEGER PRIMARY KEY, path TEXT NOT NULL UNIQUE, as_given TEXT NOT NULL);
CREATE TABLE files (
    folder INTEGER NOT NULL REFERENCES folders, dataset TEXT NOT NULL, name TEXT NOT NULL, id INTEGER NOT NULL UNIQUE,
    size INTEGER NOT NULL, modified INTEGER NOT NULL, readable INTEGER NOT NULL, items INTEGER NOT NULL,
    step INTEGER NOT NULL, PRIMARY KEY (folder, dataset, name)) WITHOUT ROWID;
CREATE TABLE items (
    id INTEGER PRIMARY KEY, run INTEGER NOT NULL REFERENCES runs, file INTEGER NOT NULL REFERENCES files (id),
    "index" INTEGER NOT NULL, weight REAL, score REAL, outlier INTEGER NOT NULL, reason TEXT NOT NULL,
    fingerprint INTEGER);
CREATE INDEX items_by_file ON items (file, "index");
CREATE INDEX unscored_items ON items (file) WHERE score IS NULL
"""
VERSION_2 = """
ALTER TABLE files ADD COLUMN length INTEGER;
ALTER TABLE files ADD COLUMN stamp INTEGER;
ALTER TABLE files ADD COLUMN refers_to BLOB;
CREATE TABLE contents (file INTEGER PRIMARY KEY REFERENCES files (id), fingerprints BLOB NOT NULL);
CREATE INDEX flagged_items ON items (run) WHERE outlier
"""
VERSIONS = (VERSION_1, VERSION_2)  # each makes its format from the one before
FORMAT_VERSION = len(VERSIONS)
SUMMARY_COLUMNS = tuple(each.name for each in fields(Summary))
CACHE_KIB = 32 << 10
WAIT_SECONDS = 0.2  # at a time, since SQLite does not notice a signal while it waits
SILENT_WAITS = 10  # before the user is told
NAMES_AT_ONCE = 900  # older builds of SQLite take 999 values in a statement
ITEMS_AT_ONCE = 10_000  # no lock is held between two reads, so a slow reader holds up no run
NO_ITEMS = np.empty(0, "<i8")


@dataclass(slots=True)
class FileRecord:
    id: int
    size: int = -1
    modified: int = -1
    readable: bool = True  # False if it was not screened in full, so that it is tried again
    items: int = 0  # one more than its highest index
    step: int = 1  # the rows from one window of a log to the next
    length: int | None = None  # of those windows
    stamp: int | None = None
    references: Sequence[str] = ()
    fingerprints: Ints = field(default_factory=lambda: NO_ITEMS)  # by index; format 1 has none


class Database:
    """A context manager that opens a history and explains SQLite's errors. `tell` reports a wait for another run."""

    def __init__(self, path: str, tell: Callable[[str], None], *, writes: bool) -> None:
        self.path = path
        self._tell = tell
        self._writes = writes

    def __enter__(self) -> Self:
        if not self._writes and not os.path.exists(self.path):
            raise RfpcaError(f"there is no history {self.path}", "Check the path. `rfpca detect --history` makes one.")
        if os.path.exists(self.path) and not os.path.isfile(self.path):
            raise self._not_a_history()
        try:
            # Even a reader may write, to roll back what a killed run left half done.
            self._connection = sqlite3.connect(os.path.abspath(self.path), timeout=WAIT_SECONDS, isolation_level=None)
        except sqlite3.Error as error:
            raise self._explained(error) from None
        try:
            self._set_up()
        except BaseException as error:
            self.__exit__(None, error, None)
            raise
        return self

    def __exit__(self, error_type: object, error: BaseException | None, traceback: object) -> None:
        self._connection.close()
        if isinstance(error, sqlite3.DatabaseError):
            raise self._explained(error) from None

    def _set_up(self) -> None:
        """Refuses a file that this program cannot use. A run brings a new or older file to the current format."""
        self.execute(f"PRAGMA cache_size = -{CACHE_KIB}")
        with self.transaction() if self._writes else nullcontext():
            is_new = self._writes and not os.path.getsize(self.path)
            if not is_new and self.value("PRAGMA application_id") != APPLICATION_ID:
                raise self._not_a_history()
            version = self.value("PRAGMA user_version")
            if self._writes and version < FORMAT_VERSION:
                self.execute(f"PRAGMA application_id = {APPLICATION_ID}")
                self.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
                for statement in ";".join(VERSIONS[version:]).split(";"):
                    self.execute(statement)
        if version > FORMAT_VERSION:
            raise RfpcaError(
                f"the history {self.path} has format version {version}, from a newer rfpca; "
                f"this one reads up to version {FORMAT_VERSION}",
                "Upgrade rfpca, or start another history.",
            )

    def execute(self, statement: str, values: Sequence[Any] = ()) -> sqlite3.Cursor:
        """Runs a statement, waiting for as long as another run holds the file."""
        waits = 0
        while True:
            try:
                return self._connection.execute(statement, values)
            except sqlite3.OperationalError as error:
                if _primary_code(error) != sqlite3.SQLITE_BUSY:
                    raise
            raise_if_interrupted()
            waits += 1
            if waits == SILENT_WAITS:
                self._tell(f"waiting for another run to finish with {self.path}")

    def execute_many(self, statement: str, rows: Sequence[Sequence[Any]]) -> None:
        """Runs a statement for each row. It does not wait, so call it inside a transaction."""
        self._connection.executemany(statement, rows)

    def value(self, statement: str, values: Sequence[Any] = ()) -> Any:
        """The first value of a query's first row, or None if there is no row."""
        rows = self.execute(statement, values).fetchall()
        return rows[0][0] if rows else None

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Keeps other runs from writing meanwhile. Nothing is kept unless the block ends without an error."""
        self.execute("BEGIN IMMEDIATE")
        try:
            yield
            raise_if_interrupted()
            self.execute("COMMIT")
        finally:
            with suppress(sqlite3.Error):  # if this fails too, the next run rolls it back
                self._connection.rollback()

    def _not_a_history(self) -> RfpcaError:
        return RfpcaError(
            f"{self.path} is not an rfpca history", "It is unchanged. Give --history a new name, such as line3.db."
        )

    def _explained(self, error: sqlite3.Error) -> RfpcaError:
        code = _primary_code(error)
        if code == sqlite3.SQLITE_NOTADB:
            return self._not_a_history()
        if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_ERROR):
            return RfpcaError(
                f"the history {self.path} is damaged: {error}", "Restore it from a copy, or start another history."
            )
        remedy = "Check its folder's permissions and free space."
        if self._writes:
            remedy = f"This run is not recorded, so the next will screen its items. {remedy}"
        return RfpcaError(f"cannot use the history {self.path}: {error}", remedy)


class Records:
    """Looks up and adds the files of one `dataset`, which is the --dataset option or empty. It needs a transaction."""

    def __init__(self, database: Database, dataset: str) -> None:
        self._database = database
        self._dataset = _stored(dataset)
        self._folder_ids: dict[str, int | None] = {}
        self._new_ids = count(database.value("SELECT coalesce(max(id), 0) + 1 FROM files"))

    def stamps(self, folder: str, names: Sequence[str]) -> dict[str, tuple[int | None, list[str], int]]:
        """The stamp, references and items of each file that was read in full. It takes up to NAMES_AT_ONCE names."""
        found = self._database.execute(
            "SELECT name, stamp, refers_to, items FROM files WHERE folder = ? AND dataset = ? AND readable "
            f"AND name IN ({_placeholders(names)})",
            [self._folder_id(folder), self._dataset, *map(_stored, names)],
        )
        return {os.fsdecode(name): (stamp, _paths(refers_to), items) for name, stamp, refers_to, items in found}

    def file(self, path: str) -> FileRecord:
        """A file's record, which is blank if the history has none."""
        folder, name = os.path.split(path)
        found = self._database.execute(
            "SELECT id, size, modified, readable, items, step, length, stamp, refers_to, fingerprints FROM files "
            "LEFT JOIN contents ON file = id WHERE folder = ? AND dataset = ? AND name = ?",
            (self._folder_id(folder), self._dataset, _stored(name)),
        ).fetchall()
        if not found:
            return FileRecord(next(self._new_ids))
        *values, refers_to, fingerprints = found[0]
        content = np.frombuffer(fingerprints or b"", NO_ITEMS.dtype)
        return replace(FileRecord(*values), references=_paths(refers_to), fingerprints=content)

    def failed(self, file: FileRecord) -> Ints:
        """The indices of the file's items that were unreadable at their last try."""
        found = self._database.execute(
            'SELECT "index" FROM items AS own INDEXED BY unscored_items WHERE file = ? AND score IS NULL '
            'AND reason = ? AND id = (SELECT max(id) FROM items WHERE file = own.file AND "index" = own."index")',
            [file.id, "unreadable"],
        )
        return np.fromiter((index for (index,) in found), int)

    def rows_of(self, file: FileRecord, below: int) -> Iterator[tuple[int, int | None, str]]:
        """The index, fingerprint and preparation in each of format 1's rows. An item's latest row comes last."""
        return self._database.execute(
            'SELECT "index", fingerprint, preparation FROM items JOIN runs ON runs.id = run '
            'WHERE file = ? AND "index" < ? ORDER BY "index", items.id',
            (file.id, below),
        )

    def next_run(self) -> int:
        return self._database.value("SELECT coalesce(max(id), 0) + 1 FROM runs")

    def save_file(self, path: str, file: FileRecord) -> None:
        folder, name = os.path.split(path)
        if self._folder_id(folder) is None:
            self._insert("folders", None, os.path.realpath(folder), folder)
        key = self._folder_id(folder), self._dataset, name, file.id
        state = file.size, file.modified, file.readable, file.items, file.step, file.length, file.stamp
        self._insert("files", *key, *state, os.fsencode("\0".join(file.references)))
        self._insert("contents", file.id, file.fingerprints.astype(NO_ITEMS.dtype).tobytes())

    def add_items(self, run: int, items: Iterable[tuple[int, Row]]) -> None:
        """Adds a run's items, each given as its file's id and its row."""
        rows = [(run, file, row.index, row.weight, row.score, row.outlier, row.reason) for file, row in items]
        self._database.execute_many("INSERT INTO items VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, NULL)", rows)

    def save_run(self, run: int, summary: Summary) -> None:
        self._insert("runs", run, *astuple(summary), "")

    def _insert(self, table: str, *values: object) -> None:
        stored = [_stored(each) if isinstance(each, str) else each for each in values]
        self._database.execute(f"INSERT OR REPLACE INTO {table} VALUES ({_placeholders(stored)})", stored)

    def _folder_id(self, folder: str) -> int | None:
        if self._folder_ids.get(folder) is None:
            path = _stored(os.path.realpath(folder))
            self._folder_ids[folder] = self._database.value("SELECT id FROM folders WHERE path = ?", [path])
        return self._folder_ids[folder]


def runs_in(database: Database) -> dict[int, Summary]:
    """The runs by their numbers, oldest first."""
    runs = {}
    for run, *row in database.execute(f"SELECT id, {', '.join(SUMMARY_COLUMNS)} FROM runs ORDER BY id").fetchall():
        values: list[Any] = [os.fsdecode(each) if isinstance(each, bytes) else each for each in row]
        runs[run] = Summary(*values)
    return runs


def items_in(database: Database, run: int | None = None, *, flagged_only: bool = False) -> Iterator[Row]:
    """The items' rows, oldest first. A folder is spelt as it was given, if that still leads to it."""

    @lru_cache(maxsize=1024)
    def folder_name(path: str | bytes, as_given: str | bytes) -> str:
        still_leads_there = os.path.realpath(os.fsdecode(as_given)) == os.fsdecode(path)
        return os.fsdecode(as_given if still_leads_there else path)

    of_run = "" if run is None else f"AND run = {run:d}"
    flagged = "AND outlier" if flagged_only else ""
    query = (
        'SELECT items.id, path, as_given, name, "index", weight, score, outlier, reason, time FROM items '
        "JOIN runs ON runs.id = run JOIN files ON files.id = file JOIN folders ON folders.id = folder "
        f"WHERE items.id > ? {of_run} {flagged} ORDER BY items.id LIMIT ?"
    )
    last_id = 0
    while True:
        rows = database.execute(query, (last_id, ITEMS_AT_ONCE)).fetchall()
        if not rows:
            return
        for item_id, path, as_given, name, index, weight, score, outlier, reason, time in rows:
            last_id = item_id
            source = usable_path(os.path.join(folder_name(path, as_given), os.fsdecode(name)))
            yield Row(source, index, weight, score, bool(outlier), reason, time=time)


def _stored(text: str) -> str | bytes:
    """Text as SQLite can hold it. A name that is not UTF-8 is kept as its bytes, which `os.fsdecode` turns back."""
    try:
        text.encode()
    except UnicodeEncodeError:
        return os.fsencode(text)
    return text


def _paths(joined: bytes | None) -> list[str]:
    return os.fsdecode(joined).split("\0") if joined else []


def _placeholders(values: Sequence[object]) -> str:
    return ",".join("?" * len(values))


def _primary_code(error: sqlite3.Error) -> int:
    """SQLite's result code, without the detail that an extended code adds in its higher bytes."""
    return getattr(error, "sqlite_errorcode", 0) & 0xFF
