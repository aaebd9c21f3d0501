"""A night of new items under --memory 64M, with a history that already has very many.

Scoring a million items would take long. So one is scored, and its records are copied in SQL for the others.
"""

import os
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
from PIL import Image

from benchmarks.common import main, print_table
from benchmarks.speed.racing import PYTHON, race
from rfpca_cli.inputs.files import stamp_of
from tests.data import scenes
from tests.harness import RFPCA, rfpca

LISTING = "import os, sys\nfor entry in os.scandir(sys.argv[1]): entry.stat()"
LINKS_TO_A_FILE = 50_000  # ext4 allows 65,000
COPY_ITEM = "INSERT INTO items SELECT NULL, run, ?, ?, weight, score, outlier, reason, NULL FROM items WHERE id = 1"
COPY_FILE = (
    "INSERT INTO files SELECT folder, dataset, ?, ?, size, modified, readable, items, step, length, ?, refers_to "
    "FROM files WHERE id = 1"
)


def history(scratch: Path, *, quick: bool) -> None:
    old, new = (2000, 20) if quick else (1_000_000, 1000)
    frames = scenes.shake(np.random.default_rng(0), 300 + new)[:, ::4, ::4]
    np.save(scratch / "reference.npy", frames[:300])
    rfpca("fit", scratch / "reference.npy", "--clean", "-o", scratch / "model")
    rows = [
        *_stack_nights(scratch, old, frames[0], frames[300:]),
        *_folder_nights(scratch, old, frames[0], frames[300:]),
    ]
    header = ["items", "seconds", "scoring the new ones + listing", "ratio", "peak MiB", "bytes per item"]
    print_table(f"{new:,} new items after {old:,}", header, rows)


def _night(scratch: Path, inputs: Path, only_new: Path, *peers: list[object]) -> list[str]:
    """Time one night, and check that it gives the scores of the new items alone."""
    history, tables = scratch / f"{inputs.name}.db", [scratch / "ours.csv", scratch / "peer.csv"]
    scoring = [*RFPCA, "score", "-m", scratch / "model", "--memory", "64M"]
    ours = [*scoring, inputs, "--history", history, "-o", tables[0]]
    (seconds, peak), *others = race([ours, [*scoring, only_new, "-o", tables[1]], *peers], 1)
    assert np.array_equal(*(np.loadtxt(table, delimiter=",", skiprows=1, usecols=3) for table in tables))
    with closing(sqlite3.connect(history)) as database:
        (items,) = database.execute("SELECT count(*) FROM items").fetchone()
    parts = [each for each, _ in others]
    times = [f"{seconds:.1f}", " + ".join(f"{each:.1f}" for each in parts), f"{seconds / sum(parts):.2f}"]
    return [*times, f"{peak:.0f}", f"{history.stat().st_size / items:.0f}"]


def _stack_nights(scratch: Path, old: int, frame: np.ndarray, new: np.ndarray) -> list[list[str]]:
    stack = scratch / "stack.npy"
    np.save(stack, frame[None])
    rfpca("detect", stack, "-m", scratch / "model", "--history", scratch / "stack.npy.db")
    with closing(sqlite3.connect(scratch / "stack.npy.db")) as database, database:
        database.executemany(COPY_ITEM, ((1, index) for index in range(1, old)))
        (fingerprint,) = database.execute("SELECT fingerprints FROM contents").fetchone()
        database.execute("UPDATE contents SET fingerprints = ?", [fingerprint * old])
        database.execute("UPDATE files SET items = ?", [old])
    np.save(stack, np.concatenate([np.broadcast_to(frame, (old, *frame.shape)), new]))
    np.save(scratch / "new.npy", new)
    return [["one growing stack", *_night(scratch, stack, scratch / "new.npy")]]


def _folder_nights(scratch: Path, old: int, frame: np.ndarray, new: np.ndarray) -> list[list[str]]:
    camera = scratch / "camera"
    camera.mkdir()
    Image.fromarray(frame).save(camera / "old0.png")
    rfpca("detect", camera, "-m", scratch / "model", "--history", scratch / "camera.db")
    links = min(LINKS_TO_A_FILE, old // 20)
    with closing(sqlite3.connect(scratch / "camera.db")) as database, database:
        for first in range(1, old + 1, links):
            Image.fromarray(frame).save(original := f"{camera}/old{first}.png")
            for at in range(first + 1, first + links):
                os.link(original, f"{camera}/old{at}.png")
            stamp = stamp_of(original, [])
            database.executemany(COPY_FILE, ((f"old{at}.png", at + 1, stamp) for at in range(first, first + links)))
        database.executemany(COPY_ITEM, ((file, 0) for file in range(2, old + 2)))
        database.execute("INSERT INTO contents SELECT id, fingerprints FROM files, contents WHERE id > 1 AND file = 1")

    rows = []
    for night, label in enumerate(["files in one folder", f"the same, with new times on {links:,}"]):
        (tonight := scratch / f"night{night}").mkdir()
        for at, item in enumerate(new):
            Image.fromarray(item).save(tonight / f"new{night}_{at}.png")
            os.link(tonight / f"new{night}_{at}.png", camera / f"new{night}_{at}.png")
        rows.append([label, *_night(scratch, camera, tonight, [*PYTHON, LISTING, camera])])
        os.utime(camera / "old1.png", (0, 0))
    return rows


if __name__ == "__main__":
    main(__doc__, {"history": history})
