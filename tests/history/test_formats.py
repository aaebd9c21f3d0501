"""Histories of each format, of the files that `write_inputs` makes.

To add one, run `rfpca score in --history history-versionN.db` on those files, with a model of 24x20 grey pictures.
"""

import os
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from rfpca_cli import RFPCA, read_items, read_runs, screen
from rfpca_cli.history.database import FORMAT_VERSION
from tests.support import pictures, write_folder, write_npy

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ITEMS = (np.arange(20 * 24 * 20) ** 2 % 251).astype("u1").reshape(20, 24, 20)
RECORDED = [*(("a.npy", index) for index in range(6)), ("cut.bmp", 0), ("frame0.bmp", 0), ("frame1.bmp", 0)]


def write_inputs():
    write_folder(Path("in"), ITEMS[10:12], ".bmp")
    write_npy("in/a.npy", ITEMS[:6])
    Path("in/cut.bmp").write_bytes(Path("in/frame0.bmp").read_bytes()[:200])
    set_clock(0)


def set_clock(time):
    for path in Path("in").iterdir():
        os.utime(path, (time, time))


def named(rows):
    return [(Path(row.source).name, row.index) for row in rows]


@pytest.fixture(params=range(1, FORMAT_VERSION + 1))
def history(request):
    write_inputs()
    shutil.copy(Path(__file__).with_name(f"history-version{request.param}.db"), "h.db")
    with closing(sqlite3.connect("h.db")) as database, database:
        assert database.execute("PRAGMA user_version").fetchone() == (request.param,)
        database.execute("UPDATE folders SET path = ?", [os.path.realpath("in")])
    return Path("h.db")


def test_it_opens_whole_and_reading_leaves_it_as_it_is(history):
    before = history.read_bytes()
    assert [(run.items, run.unreadable) for run in read_runs(history)] == [(9, 1)]
    assert named(read_items(history)) == RECORDED
    assert history.read_bytes() == before


@pytest.mark.parametrize("clock", [0, 3600])
def test_its_first_night_repeats_nothing(history, grey_model, clock):
    for time in (clock, 7200):
        set_clock(time)
        assert screen("in", grey_model, history=history) == []
    assert named(read_items(history)) == RECORDED


def test_its_first_night_gives_the_items_that_differ(history, grey_model):
    write_npy("in/a.npy", ITEMS[[0, 1, 19, 3, 4, 5, 6]])
    write_folder(Path("in"), ITEMS[[10, 12]], ".bmp")
    assert named(screen("in", grey_model, history=history)) == [("a.npy", 2), ("a.npy", 6), ("frame1.bmp", 0)]
    assert screen("in", grey_model, history=history) == []


def test_a_new_model_on_its_first_night_does_not_rescore_the_past(history):
    write_npy("in/a.npy", ITEMS[:7])
    smaller = RFPCA(size=(16, 16)).fit(pictures(40, seed=3))
    assert named(screen("in", smaller, history=history)) == [("a.npy", 6)]
