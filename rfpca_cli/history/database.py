"""A history's SQLite file, with its runs, files and items. docs/history-file.md describes the tables."""

import os
import sqlite3
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from contextlib import closing, contextmanager, nullcontext, suppress
from dataclasses import astuple, dataclass, field, fields, replace
from functools import cache, lru_cache
from itertools import count
from typing import Any, Self

import numpy as np

from rfpca_cli.arrays import Ints
from rfpca_cli.detection.results import Row
from rfpca_cli.errors import RfpcaError
from rfpca_cli.inputs.files import stamp_of
from rfpca_cli.interruption import raise_if_interrupted
from rfpca_cli.outputs.contents import HISTORY_ID
from rfpca_cli.outputs.rows import usable_path
from rfpca_cli.outputs.summary import Summary

APPLICATION_ID = int.from_bytes(HISTORY_ID)
VERSION_1 = f"""PRAGMA application_id = {APPLICATION_ID};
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
VERSION_2 = """PRAGMA user_version = 2;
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

Entry = os.DirEntry[str]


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

    def is_unchanged(self, path: str) -> bool:
        return self.readable and self.stamp == stamp_of(path, self.references)

    def stamped(self, path: str, references: list[str]) -> Self:
        return replace(self, stamp=stamp_of(path, references), references=references)


class Database:
    """An open history. `tell` reports a wait for another run."""

    def __init__(self, path: str, connection: sqlite3.Connection, tell: Callable[[str], None]) -> None:
        self.path = path
        self.connection = connection
        self._tell = tell

    def execute(self, statement: str, values: Sequence[Any] = ()) -> sqlite3.Cursor:
        """Runs a statement, waiting for as long as another run holds the file."""
        waits = 0
        while True:
            try:
                return self.connection.execute(statement, values)
            except sqlite3.OperationalError as error:
                if _primary_code(error) != sqlite3.SQLITE_BUSY:
                    raise
            raise_if_interrupted()
            waits += 1
            if waits == SILENT_WAITS:
                self._tell(f"waiting for another run to finish with {self.path}")

    def rows(self, statement: str, values: Sequence[Any] = ()) -> list[list[Any]]:
        """A query's rows, with the names that are not UTF-8 as text again."""
        found = self.execute(statement, values)
        return [[os.fsdecode(each) if isinstance(each, bytes) else each for each in row] for row in found]

    def value(self, statement: str, values: Sequence[Any] = ()) -> Any:
        """The first value of a query's first row, or None if there is no row."""
        return next((row[0] for row in self.rows(statement, values)), None)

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
                self.connection.rollback()


@contextmanager
def open_history(path: str, tell: Callable[[str], None], *, writes: bool) -> Iterator[Database]:
    """Refuses a file that this program cannot use, and explains SQLite's errors."""
    if not writes and not os.path.exists(path):
        raise RfpcaError(f"there is no history {path}", "Check the path. `rfpca detect --history` makes one.")
    if os.path.exists(path) and not os.path.isfile(path):
        raise _not_a_history(path)
    try:
        # Even a reader may write, to roll back what a killed run left half done.
        with closing(sqlite3.connect(os.path.abspath(path), timeout=WAIT_SECONDS, isolation_level=None)) as connection:
            database = Database(path, connection, tell)
            database.execute(f"PRAGMA cache_size = -{CACHE_KIB}")
            with database.transaction() if writes else nullcontext():
                _check_format(database, writes=writes)
            yield database
    except sqlite3.DatabaseError as error:
        if _primary_code(error) == sqlite3.SQLITE_NOTADB:
            raise _not_a_history(path) from None
        if _primary_code(error) in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_ERROR):
            remedy = "Restore it from a copy, or start another history."
            raise RfpcaError(f"the history {path} is damaged: {error}", remedy) from None
        unrecorded = "This run is not recorded, so the next will screen its items. " if writes else ""
        remedy = f"{unrecorded}Check its folder's permissions and free space."
        raise RfpcaError(f"cannot use the history {path}: {error}", remedy) from None


def _check_format(database: Database, *, writes: bool) -> None:
    """A run also brings a new or older file to the current format."""
    is_new = writes and not os.path.getsize(database.path)
    if not is_new and database.value("PRAGMA application_id") != APPLICATION_ID:
        raise _not_a_history(database.path)
    version = database.value("PRAGMA user_version")
    if version > FORMAT_VERSION:
        cause = f"the history {database.path} has format version {version}, from a newer rfpca"
        raise RfpcaError(f"{cause}; this one reads up to {FORMAT_VERSION}", "Upgrade rfpca, or start another history.")
    for statement in ";".join(VERSIONS[version:]).split(";") if writes else ():
        database.execute(statement)


def _not_a_history(path: str) -> RfpcaError:
    remedy = "It is unchanged. Give --history a new name, such as line3.db."
    return RfpcaError(f"{path} is not an rfpca history", remedy)


class Records:
    """Looks up and adds the files of one `dataset`, which is the --dataset option or empty. It needs a transaction."""

    def __init__(self, database: Database, dataset: str) -> None:
        self._database = database
        self._dataset = _stored(dataset)
        self._folder_id = cache(self._find_folder)
        self._new_ids = count(database.value("SELECT coalesce(max(id), 0) + 1 FROM files"))

    def changed(self, folder: str, entries: Sequence[Entry]) -> dict[Entry, int]:
        """Those of up to NAMES_AT_ONCE entries that are new or changed, each with its recorded number of items."""
        names = {_stored(entry.name): entry for entry in entries}
        changed = {}
        for name, stamp, refers_to, items in self._database.execute(
            "SELECT name, stamp, refers_to, items FROM files WHERE folder = ? AND dataset = ? AND readable "
            f"AND name IN ({_placeholders(names)})",
            [self._folder_id(folder), self._dataset, *names],
        ):
            entry = names.pop(name)
            if stamp != stamp_of(entry.path, _paths(refers_to)):
                changed[entry] = items
        return changed | dict.fromkeys(names.values(), 0)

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

    def save_file(self, path: str, file: FileRecord) -> None:
        folder, name = os.path.split(path)
        if self._folder_id(folder) is None:
            self._insert("folders", None, os.path.realpath(folder), folder)
            self._folder_id.cache_clear()
        key = self._folder_id(folder), self._dataset, name, file.id
        state = file.size, file.modified, file.readable, file.items, file.step, file.length, file.stamp
        self._insert("files", *key, *state, os.fsencode("\0".join(file.references)))
        self._insert("contents", file.id, file.fingerprints.astype(NO_ITEMS.dtype).tobytes())

    def add_items(self, run: int, items: Iterable[tuple[int, Row]]) -> None:
        """Adds a run's items, each given as its file's id and its row."""
        rows = [(run, file, row.index, row.weight, row.score, row.outlier, row.reason) for file, row in items]
        self._database.connection.executemany("INSERT INTO items VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, NULL)", rows)

    def save_run(self, run: int, summary: Summary) -> None:
        self._insert("runs", run, *astuple(summary), "")

    def _insert(self, table: str, *values: object) -> None:
        stored = [_stored(each) if isinstance(each, str) else each for each in values]
        self._database.execute(f"INSERT OR REPLACE INTO {table} VALUES ({_placeholders(stored)})", stored)

    def _find_folder(self, folder: str) -> int | None:
        return self._database.value("SELECT id FROM folders WHERE path = ?", [_stored(os.path.realpath(folder))])


def runs_in(database: Database) -> dict[int, Summary]:
    """The runs by their numbers, oldest first."""
    rows = database.rows(f"SELECT id, {', '.join(SUMMARY_COLUMNS)} FROM runs ORDER BY id")
    return {run: Summary(*values) for run, *values in rows}


def items_in(database: Database, run: int | None = None, *, flagged_only: bool = False) -> Iterator[Row]:
    """The items' rows, oldest first. A folder is spelt as it was given, if that still leads to it."""

    @lru_cache(maxsize=1024)
    def folder_name(path: str, as_given: str) -> str:
        return as_given if os.path.realpath(as_given) == path else path

    of_run = "" if run is None else f"AND run = {run:d}"
    flagged = "AND outlier" if flagged_only else ""
    query = (
        'SELECT items.id, path, as_given, name, "index", weight, score, outlier, reason, time FROM items '
        "JOIN runs ON runs.id = run JOIN files ON files.id = file JOIN folders ON folders.id = folder "
        f"WHERE items.id > ? {of_run} {flagged} ORDER BY items.id LIMIT ?"
    )
    last_id = 0
    while rows := database.rows(query, (last_id, ITEMS_AT_ONCE)):
        last_id = rows[-1][0]
        for _, path, as_given, name, index, weight, score, outlier, reason, time in rows:
            source = usable_path(os.path.join(folder_name(path, as_given), name))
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


def _placeholders(values: Sized) -> str:
    return ",".join("?" * len(values))


def _primary_code(error: sqlite3.Error) -> int:
    """SQLite's result code, without the detail that an extended code adds in its higher bytes."""
    return getattr(error, "sqlite_errorcode", 0) & 0xFF
