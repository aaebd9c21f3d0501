"""A history's SQLite file: its schema, and opening and locking it. docs/history-file.md describes the tables."""

import os
import sqlite3
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Self

from rfpca_cli.errors import RfpcaError
from rfpca_cli.interruption import raise_if_interrupted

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
