"""A night of new items, with a history that already has very many."""

import os
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
from PIL import Image

from benchmarks.common import main, print_table
from benchmarks.speed.racing import PYTHON, race
from tests.data import scenes
from tests.harness import RFPCA, rfpca

LISTING = "import os, sys\nfor entry in os.scandir(sys.argv[1]): entry.stat()"
LINKS_TO_A_FILE = 50_000  # ext4 allows 65,000


def history(scratch: Path, *, quick: bool) -> None:
    for old, new in ((200, 20),) if quick else ((100_000, 1000), (1_000_000, 1000)):
        folder = scratch / str(old)
        folder.mkdir()
        _time_new_items(folder, old, new, quick=quick)


def _time_new_items(scratch: Path, old: int, new: int, *, quick: bool) -> None:
    model, earlier, copy = scratch / "model", scratch / "earlier.db", scratch / "history.db"
    frames = scenes.shake(np.random.default_rng(0), 300 + new)[:, ::2, ::2]
    np.save(scratch / "reference.npy", frames[:300])
    rfpca("fit", scratch / "reference.npy", "--clean", "-o", model)

    def night(inputs: Path, only_new: Path, *peers: list[object]) -> list[str]:
        """Each round starts from a copy of the earlier history, and its result is checked."""
        ours = [*RFPCA, "score", inputs, "-m", model, "--history", copy, "-o", scratch / "ours.csv"]
        rounds = []
        for _ in range(1 if quick else 3):
            with shutil.copy(earlier, copy).open("rb") as file:
                os.fsync(file.fileno())
            rounds.append(race([ours, [*RFPCA, "score", only_new, "-m", model, "-o", scratch / "peer.csv"], *peers], 1))
            tables = (scratch / name for name in ("ours.csv", "peer.csv"))
            assert np.array_equal(*(np.loadtxt(table, delimiter=",", skiprows=1, usecols=3) for table in tables))
            with closing(sqlite3.connect(copy)) as database:
                assert database.execute("SELECT count(*) FROM items").fetchone() == (old + new,)
        (seconds, *parts), (peak, *_) = np.median(rounds, axis=0).T
        times = [f"{seconds:.1f}", " + ".join(f"{each:.1f}" for each in parts), f"{seconds / sum(parts):.2f}"]
        earlier.unlink()
        return [*times, f"{peak:.0f}", f"{copy.stat().st_size / (old + new):.0f}"]

    camera, tonight = scratch / "camera", scratch / "tonight"
    for folder in (camera, tonight):
        folder.mkdir()
    for at in range(old):
        if at % LINKS_TO_A_FILE:
            os.link(camera / f"old{at - at % LINKS_TO_A_FILE}.png", camera / f"old{at}.png")
        else:
            Image.fromarray(frames[0]).save(camera / f"old{at}.png")
    rfpca("detect", camera, "-m", model, "--history", earlier)
    for at, frame in enumerate(frames[300:]):
        Image.fromarray(frame).save(tonight / f"new{at}.png")
        os.link(tonight / f"new{at}.png", camera / f"new{at}.png")
    rows = [["files in one folder", *night(camera, tonight, [*PYTHON, LISTING, camera])]]

    stack = np.concatenate([np.resize(frames[:300], (old, *frames.shape[1:])), frames[300:]])
    np.save(scratch / "stack.npy", stack[:old])
    rfpca("detect", scratch / "stack.npy", "-m", model, "--history", earlier)
    np.save(scratch / "stack.npy", stack)
    np.save(scratch / "new.npy", frames[300:])
    rows.append(["one growing stack", *night(scratch / "stack.npy", scratch / "new.npy")])
    header = ["items", "seconds", "scoring the new ones + listing", "ratio", "peak MiB", "bytes per item"]
    print_table(f"{new:,} new items after {old:,}", header, rows)


if __name__ == "__main__":
    main(__doc__, {"history": history})
