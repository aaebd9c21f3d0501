import fcntl
import os
import pty
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from rfpca_cli import RFPCA, RfpcaError, screen
from rfpca_cli.outputs.files import updating
from tests.support import SAMPLES, command, pictures, refused, rfpca, write_folder, write_hdf5, write_npy


@pytest.mark.parametrize(("name", "sample"), [("score", "cycles"), ("project", "cycles"), ("fit", "parts")])
def test_a_forgotten_output_name_replaces_no_data(name, sample):
    first, *rest = sorted(Path(shutil.copytree(SAMPLES / sample, "in")).iterdir())[:12]
    first = first.rename(first.with_stem("another name"))
    before = first.read_bytes()
    refused(name, "-o", first, *rest, saying=[first, "holds data"])
    assert first.read_bytes() == before


@pytest.mark.parametrize("suffix", ["npy", "h5", "tif"])
def test_a_kept_stack_is_replaced_unless_the_inputs_are_its_like(grey_model, suffix):
    data = write_npy("a.npy", pictures(12))
    for name in ("friday", "monday", "monday"):
        rfpca("detect", data, "-m", grey_model, "--keep", f"{name}.{suffix}")
    refused("detect", "-m", grey_model, "--keep", f"friday.{suffix}", f"monday.{suffix}", saying=["holds data like"])


def test_earlier_results_are_replaced(grey_model):
    scoring = ("score", write_folder(Path("scan 12 a"), pictures(12)), "-m", grey_model, "--history", "h.db")
    for _ in range(2):
        rfpca(*scoring, "-o", "a.csv", "--summary", "a.json", "--report", "a.html", "--maps", "maps.h5")
        rfpca("project", *scoring[1:4], "-o", "z.npy")
        for form in ("csv", "table", "jsonl"):
            rfpca("history", "h.db", "--format", form, "-o", f"runs.{form}")
        for form in ("tsv", "table", "jsonl", "paths"):
            rfpca("history", "h.db", "--items", "--format", form, "-o", f"items.{form}")


@pytest.mark.slow
def test_no_output_replaces_a_file_of_another_sort(grey_model):
    data = write_npy("a.npy", pictures(12))
    screen(data, grey_model, history="h.db")
    shutil.copy(grey_model, "model.h5")
    Path("marks.json").write_text('{"rfpca": "marks", "version": 1, "options": {}, "marks": []}')
    Path("log.txt").write_text("time,force\n" + "1,2.5\n2,3.5\n" * 9)
    Path("frame.fits").write_bytes(b"SIMPLE  =".ljust(2880, b"\0"))
    stacks = [write_npy("friday.npy", pictures(2, (9, 9))), write_hdf5("scan.h5", data=pictures(2))]
    estimator = RFPCA.load(grey_model)
    for name in ("h.db", "model.h5", "marks.json", "log.txt", "frame.fits", *stacks):
        before = Path(name).read_bytes()
        refused("score", data, "-m", grey_model, "--summary", name, saying=[f"cannot write {name}: it holds"])
        if name.endswith((".npy", ".h5")):
            refused("score", data, "-m", grey_model, "--keep", name, saying=[f"cannot write {name}: it holds"])
        if name != "model.h5":
            refused("fit", data, "-o", name, saying=[f"cannot write {name}: it holds"])
            with pytest.raises(RfpcaError, match="it holds"):
                estimator.save(name)
        assert Path(name).read_bytes() == before


def test_the_lock_is_one_that_nfs_grants(monkeypatch):
    """There flock is a lock on a range of bytes, which needs a file that is open for writing."""
    granted = []
    monkeypatch.setattr(fcntl, "flock", lambda descriptor, how: granted.append(fcntl.lockf(descriptor, how)))
    Path("model").touch()
    with updating("model", pytest.fail):
        assert granted


def test_two_runs_that_accept_into_one_model_take_turns(grey_model):
    shutil.copy(grey_model, "model")
    paths = [write_npy(f"{at}.npy", pictures(1, seed=at)[:, ::-1] // at) for at in (1, 2)]
    runs = [subprocess.Popen(command("accept", path, "-m", "model", "-o", "model", "-q")) for path in paths]
    assert [run.wait(120) for run in runs] == [0, 0]
    assert [row.outlier for row in screen(paths, "model")] == [False, False]


def test_an_option_that_is_given_twice_is_named(grey_model):
    data = write_npy("a.npy", pictures(1))
    done = rfpca("score", data, "--model=other", "-m", grey_model, "--jobs", 1, "--jobs", 1, "-q")
    assert done.err == f"warning: --model is given more than once, so {grey_model} is used, and not other\n"


@pytest.mark.parametrize("form", ["csv", "paths"])
def test_a_terminal_gets_no_escape_codes_from_a_name(grey_model, form):
    folder = write_folder(Path("a\x1b[2Jb"), pictures(1))
    ours, theirs = pty.openpty()
    subprocess.run(command("score", folder, "-m", grey_model, "--format", form, "-q"), stdout=theirs, check=True)
    assert rb"a\x1b[2Jb/frame0.png" in os.read(ours, 4096)


@pytest.mark.parametrize("shape", [(5, 12), (200, 150), (400, 2)])
def test_the_missing_value_of_r_is_a_gap_like_any_other(shape):
    items = np.random.default_rng(0).normal(size=(12, *shape))
    items[3, 2, 1] = np.nan
    expected = rfpca("score", write_npy("a.npy", items), "--max-iter", 3).out
    items.view("u8")[3, 2, 1] = 0x7FF00000000007A2
    assert (
        rfpca("score", write_npy("a.npy", items), "--max-iter", 3, "--threshold", 2, "--report", "a.html").out
        == expected
    )
