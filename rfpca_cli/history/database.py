"""A history's SQLite file: its schema, and opening and locking it. docs/history-file.md describes the tables."""

import os
import sqlite3
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import astuple, fields
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple, Self

from rfpca_cli.detection.results import Row
from rfpca_cli.errors import RfpcaError
from rfpca_cli.interruption import raise_if_interrupted
from rfpca_cli.outputs.rows import usable_path
from rfpca_cli.outputs.summary import Summary

# MERGED outputs.history.database

APPLICATION_ID, FORMAT_VERSION = int.from_bytes(b"RFPH"), 1
SCHEMA = """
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
CACHE_KIB = 32 << 10
WAIT_SECONDS = 0.2  # at a time, since SQLite does not notice a signal while it waits
PATIENCE = 10  # such waits, before the user is told


def stored(text: str) -> str | bytes:
    """A name that is not UTF-8 is kept as its bytes, which `os.fsdecode` turns back."""
    try:
        text.encode()
    except UnicodeEncodeError:
        return os.fsencode(text)
    return text


class Database:
    """A context manager, which turns SQLite's errors into ours. `tell` is called if another run keeps it waiting."""

    def __init__(self, path: str, tell: Callable[[str], None], *, writes: bool) -> None:
        self.path, self._tell, self._writes = path, tell, writes

    def __enter__(self) -> Self:
        if not self._writes and not os.path.exists(self.path):
            raise RfpcaError(f"there is no history {self.path}", "Check the path. `rfpca detect --history` makes one.")
        if os.path.exists(self.path) and not os.path.isfile(self.path):
            raise self._foreign()
        # Even a reader may write, to roll back what a killed run left half done.
        uri = f"{Path(self.path).absolute().as_uri()}?mode={'rwc' if self._writes else 'rw'}"
        try:
            self._connection = sqlite3.connect(uri, WAIT_SECONDS, isolation_level=None, uri=True)
        except sqlite3.Error as error:
            raise self._ours(error) from None
        try:
            self._check()
        except BaseException as error:
            self.__exit__(None, error, None)
            raise
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._connection.close()
        if isinstance(error, sqlite3.DatabaseError):
            raise self._ours(error) from None

    def _check(self) -> None:
        self.execute(f"PRAGMA cache_size = -{CACHE_KIB}")
        if self._writes and not os.path.getsize(self.path):
            with self.transaction():
                if not os.path.getsize(self.path):  # unless another run came first
                    marks = f"PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {FORMAT_VERSION};"
                    for statement in (marks + SCHEMA).split(";"):
                        self.execute(statement)
        if self.value("PRAGMA application_id") != APPLICATION_ID:
            raise self._foreign()
        if (version := self.value("PRAGMA user_version")) > FORMAT_VERSION:
            raise RfpcaError(
                f"the history {self.path} has format version {version}, from a newer rfpca; "
                f"this one reads up to version {FORMAT_VERSION}",
                "Upgrade rfpca, or start another history.",
            )

    def execute(self, statement: str, values: Sequence[Any] = ()) -> sqlite3.Cursor:
        """It waits for as long as another run holds the file."""
        waits = 0
        while True:
            try:
                return self._connection.execute(statement, values)
            except sqlite3.OperationalError as error:
                if error.sqlite_errorcode & 0xFF != sqlite3.SQLITE_BUSY:
                    raise
            raise_if_interrupted()
            if (waits := waits + 1) == PATIENCE:
                self._tell(f"waiting for another run to finish with {self.path}")

    def execute_many(self, statement: str, rows: Sequence[Sequence[Any]]) -> None:
        """Only in a transaction."""
        self._connection.executemany(statement, rows)

    def value(self, statement: str, values: Sequence[Any] = ()) -> Any:
        """The first of the first row, or None if there is no row."""
        return next(iter(self.execute(statement, values).fetchall()), [None])[0]

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """No other run can begin one meanwhile. Nothing is kept unless the block ends without an error."""
        self.execute("BEGIN IMMEDIATE")
        try:
            yield
            raise_if_interrupted()
            self.execute("COMMIT")
        finally:
            with suppress(sqlite3.Error):  # if this fails too, the next run rolls it back
                self._connection.rollback()

    def _foreign(self) -> RfpcaError:
        return RfpcaError(
            f"{self.path} is not an rfpca history", "It is unchanged. Give --history a new name, such as line3.db."
        )

    def _ours(self, error: sqlite3.Error) -> RfpcaError:
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        if code == sqlite3.SQLITE_NOTADB:
            return self._foreign()
        if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_ERROR):
            return RfpcaError(
                f"the history {self.path} is damaged: {error}", "Restore it from a copy, or start another history."
            )
        recorded = "This run is not recorded, so the next will screen its items. " * self._writes
        return RfpcaError(
            f"cannot use the history {self.path}: {error}", f"{recorded}Check its folder's permissions and free space."
        )


# MERGED outputs.history.records
# The runs, files and items of a history: looking them up, and adding to them.

SUMMARY_COLUMNS = tuple(field.name for field in fields(Summary))
NAMES_AT_ONCE = 900  # older builds of SQLite take 999 values in a statement
ITEMS_AT_ONCE = 10_000  # no lock is held between two reads, so a slow reader holds up no run

Stamp = tuple[int, int]  # a file's size, and when it was modified, in nanoseconds


class FileRecord(NamedTuple):
    id: int
    size: int
    modified: int
    readable: bool  # False if some of its items were not, so that it is tried again
    items: int  # one more than its highest index
    step: int  # the rows from one window of a log to the next, or else 1


class Records:
    """Those of one `dataset`, which is the --dataset option or empty. Use it inside a transaction."""

    def __init__(self, database: Database, dataset: str) -> None:
        self._database, self._dataset = database, stored(dataset)
        self._folders: dict[str, int] = {}

    def _folder(self, folder: str, *, adding: bool = False) -> int | None:
        if folder not in self._folders or adding:
            path, execute = stored(os.path.realpath(folder)), self._database.execute
            if adding:
                execute("INSERT OR IGNORE INTO folders (path, as_given) VALUES (?, ?)", (path, stored(folder)))
            if (found := self._database.value("SELECT id FROM folders WHERE path = ?", [path])) is None:
                return None
            self._folders[folder] = found
        return self._folders[folder]

    def stamps(self, folder: str, names: Sequence[str]) -> dict[str, Stamp]:
        """Of those of up to NAMES_AT_ONCE files in a folder that were read in full."""
        if (number := self._folder(folder)) is None:
            return {}
        plain = "".join(names).isascii()
        found = self._database.execute(
            "SELECT name, size, modified FROM files WHERE folder = ? AND dataset = ? AND readable "
            f"AND name IN ({','.join('?' * len(names))})",
            [number, self._dataset, *(names if plain else map(stored, names))],
        )
        return {name if plain else os.fsdecode(name): (size, modified) for name, size, modified in found}

    def file(self, path: str) -> FileRecord | None:
        folder, name = os.path.split(path)
        found = self._database.execute(
            f"SELECT {', '.join(FileRecord._fields)} FROM files WHERE folder = ? AND dataset = ? AND name = ?",
            (self._folder(folder), self._dataset, stored(name)),
        ).fetchall()
        return FileRecord(*found[0]) if found else None

    def save_file(self, path: str, stamp: Stamp, items: int, step: int, *, readable: bool) -> int:
        """Returns its id."""
        (folder, name), earlier = os.path.split(path), self.file(path)
        number: int = earlier.id if earlier else self._database.value("SELECT coalesce(max(id), 0) + 1 FROM files")
        key = self._folder(folder) or self._folder(folder, adding=True), self._dataset, stored(name)
        values = (*key, number, *stamp, readable, items, step)
        self._database.execute(f"INSERT OR REPLACE INTO files VALUES ({','.join('?' * len(values))})", values)
        return number

    def mark_unreadable(self, file: int) -> None:
        self._database.execute("UPDATE files SET readable = 0 WHERE id = ?", [file])

    def unscored(self, file: int) -> set[int]:
        """The indices of the file's items that could not be scored at their last try."""
        found = self._database.execute(
            'SELECT "index" FROM items AS own INDEXED BY unscored_items WHERE file = ? AND score IS NULL '
            'AND id = (SELECT max(id) FROM items WHERE file = own.file AND "index" = own."index")',
            [file],
        )
        return {index for (index,) in found}

    def last_scored(self, file: int, index: int) -> tuple[int, str] | None:
        """The item's fingerprint when it was last scored, and how it was prepared then."""
        found: list[tuple[int, str]] = self._database.execute(
            "SELECT fingerprint, preparation FROM items JOIN runs ON runs.id = run "
            'WHERE file = ? AND "index" = ? AND score IS NOT NULL ORDER BY items.id DESC LIMIT 1',
            (file, index),
        ).fetchall()
        return found[0] if found else None

    def add_items(self, run: int, items: Iterable[tuple[int, Row, int | None]]) -> None:
        """Each is its file's id, its row and its fingerprint."""
        rows = [
            (run, file, row.index, row.weight, row.score, row.outlier, row.reason, mark) for file, row, mark in items
        ]
        self._database.execute_many("INSERT INTO items VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?)", rows)

    def next_run(self) -> int:
        number: int = self._database.value("SELECT coalesce(max(id), 0) + 1 FROM runs")
        return number

    def save_run(self, run: int, summary: Summary, preparation: str) -> None:
        values = [run, *(stored(each) if isinstance(each, str) else each for each in astuple(summary)), preparation]
        self._database.execute(f"INSERT OR REPLACE INTO runs VALUES ({','.join('?' * len(values))})", values)

    def is_empty(self) -> bool:
        return self._database.value("SELECT 1 FROM files LIMIT 1") is None


def runs_in(database: Database) -> list[Summary]:
    rows = database.execute(f"SELECT {', '.join(SUMMARY_COLUMNS)} FROM runs ORDER BY id").fetchall()
    return [Summary(*(os.fsdecode(each) if isinstance(each, bytes) else each for each in row)) for row in rows]  # type: ignore[arg-type]


def items_in(database: Database) -> Iterator[Row]:
    """Oldest first. A path is spelt as it was given, if that still leads to its folder."""

    @lru_cache(maxsize=1024)
    def usable(path: str | bytes, as_given: str | bytes) -> str:
        return os.fsdecode(as_given if os.path.realpath(os.fsdecode(as_given)) == os.fsdecode(path) else path)

    last = 0
    while rows := database.execute(
        'SELECT items.id, path, as_given, name, "index", weight, score, outlier, reason, time FROM items '
        "JOIN runs ON runs.id = run JOIN files ON files.id = file JOIN folders ON folders.id = folder "
        "WHERE items.id > ? ORDER BY items.id LIMIT ?",
        (last, ITEMS_AT_ONCE),
    ).fetchall():
        last = rows[-1][0]
        for _, path, as_given, name, index, weight, score, outlier, reason, time in rows:
            source = usable_path(os.path.join(usable(path, as_given), os.fsdecode(name)))
            yield Row(source, index, weight, score, bool(outlier), reason, time=time)
