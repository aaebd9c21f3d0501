"""The runs, files and items of a history: looking them up, and adding to them."""

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import astuple, fields
from functools import lru_cache
from typing import NamedTuple

from rfpca_cli.outputs.history.database import Database, stored
from rfpca_cli.outputs.rows import Row, usable_path
from rfpca_cli.outputs.summary import Summary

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
