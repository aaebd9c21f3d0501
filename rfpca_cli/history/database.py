"""A history's SQLite file, with its runs, files and items. docs/history-file.md describes the tables."""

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

APPLICATION_ID = int.from_bytes(b"RFPH")
FORMAT_VERSION = 1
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
SUMMARY_COLUMNS = tuple(field.name for field in fields(Summary))
CACHE_KIB = 32 << 10
WAIT_SECONDS = 0.2  # at a time, since SQLite does not notice a signal while it waits
SILENT_WAITS = 10  # before the user is told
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
        # Even a reader may write, to roll back what a killed run left half done.
        mode = "rwc" if self._writes else "rw"
        uri = f"{Path(self.path).absolute().as_uri()}?mode={mode}"
        try:
            self._connection = sqlite3.connect(uri, timeout=WAIT_SECONDS, isolation_level=None, uri=True)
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
        """Makes the tables in a new file, and refuses a file that this program cannot use."""
        self.execute(f"PRAGMA cache_size = -{CACHE_KIB}")
        if self._writes and not os.path.getsize(self.path):
            with self.transaction():
                if not os.path.getsize(self.path):  # unless another run came first
                    self.execute(f"PRAGMA application_id = {APPLICATION_ID}")
                    self.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
                    for statement in SCHEMA.split(";"):
                        self.execute(statement)
        if self.value("PRAGMA application_id") != APPLICATION_ID:
            raise self._not_a_history()
        version = self.value("PRAGMA user_version")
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

    def is_empty(self) -> bool:
        return self._database.value("SELECT 1 FROM files LIMIT 1") is None

    def stamps(self, folder: str, names: Sequence[str]) -> dict[str, Stamp]:
        """The stamps of those of a folder's files that were read in full. It takes up to NAMES_AT_ONCE names."""
        if (folder_id := self._folder_id(folder)) is None:
            return {}
        plain = "".join(names).isascii()  # then no name needs converting, which is quicker
        found = self._database.execute(
            "SELECT name, size, modified FROM files WHERE folder = ? AND dataset = ? AND readable "
            f"AND name IN ({_placeholders(names)})",
            [folder_id, self._dataset, *(names if plain else map(_stored, names))],
        )
        return {name if plain else os.fsdecode(name): (size, modified) for name, size, modified in found}

    def file(self, path: str) -> FileRecord | None:
        folder, name = os.path.split(path)
        found = self._database.execute(
            f"SELECT {', '.join(FileRecord._fields)} FROM files WHERE folder = ? AND dataset = ? AND name = ?",
            (self._folder_id(folder), self._dataset, _stored(name)),
        ).fetchall()
        return FileRecord(*found[0]) if found else None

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
        found = self._database.execute(
            "SELECT fingerprint, preparation FROM items JOIN runs ON runs.id = run "
            'WHERE file = ? AND "index" = ? AND score IS NOT NULL ORDER BY items.id DESC LIMIT 1',
            (file, index),
        ).fetchall()
        return found[0] if found else None

    def next_run(self) -> int:
        return self._database.value("SELECT coalesce(max(id), 0) + 1 FROM runs")

    def save_file(self, path: str, stamp: Stamp, items: int, step: int, *, readable: bool) -> int:
        """Adds or updates a file's record, and returns its id."""
        folder, name = os.path.split(path)
        if self._folder_id(folder) is None:
            paths = _stored(os.path.realpath(folder)), _stored(folder)
            self._database.execute("INSERT INTO folders (path, as_given) VALUES (?, ?)", paths)
        earlier = self.file(path)
        file = earlier.id if earlier else self._database.value("SELECT coalesce(max(id), 0) + 1 FROM files")
        values = (self._folder_id(folder), self._dataset, _stored(name), file, *stamp, readable, items, step)
        self._database.execute(f"INSERT OR REPLACE INTO files VALUES ({_placeholders(values)})", values)
        return file

    def set_unreadable(self, file: int) -> None:
        self._database.execute("UPDATE files SET readable = 0 WHERE id = ?", [file])

    def add_items(self, run: int, items: Iterable[tuple[int, Row, int | None]]) -> None:
        """Adds a run's items, each given as its file's id, its row and its fingerprint."""
        rows = [
            (run, file, row.index, row.weight, row.score, row.outlier, row.reason, fingerprint)
            for file, row, fingerprint in items
        ]
        self._database.execute_many("INSERT INTO items VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?)", rows)

    def save_run(self, run: int, summary: Summary, preparation: str) -> None:
        values = [run, *(_stored(each) if isinstance(each, str) else each for each in astuple(summary)), preparation]
        self._database.execute(f"INSERT OR REPLACE INTO runs VALUES ({_placeholders(values)})", values)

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


def _placeholders(values: Sequence[object]) -> str:
    return ",".join("?" * len(values))


def _primary_code(error: sqlite3.Error) -> int:
    """SQLite's result code, without the detail that an extended code adds in its higher bytes."""
    return getattr(error, "sqlite_errorcode", 0) & 0xFF
