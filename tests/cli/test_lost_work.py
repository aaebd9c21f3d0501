import os
import pty
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from rfpca_cli import screen
from tests.support import SAMPLES, command, pictures, refused, rfpca, write_folder, write_npy


@pytest.mark.parametrize(("name", "sample"), [("score", "cycles"), ("project", "cycles"), ("fit", "parts")])
def test_a_forgotten_output_name_replaces_no_data(name, sample):
    first, *rest = sorted(Path(shutil.copytree(SAMPLES / sample, "in")).iterdir())[:12]
    first = first.rename(first.with_stem("another name"))
    before = first.read_bytes()
    refused(name, "-o", first, *rest, saying=[first, "holds data like"])
    assert first.read_bytes() == before


def test_earlier_results_are_replaced():
    first, second = (write_npy(f"night{at}.npy", pictures(12, seed=at)) for at in (1, 2))
    for _ in range(2):
        rfpca("score", SAMPLES / "cycles", "-o", "scores.csv")
        rfpca("detect", first, "--keep", "clean.npy")
        rfpca("project", first, "-o", "z.npy")
    refused("detect", "--keep", first, second, saying=[first, "holds data like"])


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
