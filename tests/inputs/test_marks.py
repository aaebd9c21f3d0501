import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile

from rfpca_cli.inputs.marks import empty_marks, entry_of
from rfpca_cli.jobs.opening import Opener
from rfpca_cli.listener import Listener
from tests.support import pictures, refused, rfpca, write_folder, write_npy

NOISE = np.random.default_rng(0).standard_normal((2000, 3)).round(3)


def save_marks(name, path, marks, **options):
    """As the report saves them. `marks` are by the items' numbers in the input."""
    catalog = Opener.of(options, Listener()).catalog([str(path)])
    entries = [entry_of(*catalog.locate(item)) | {"mark": mark} for item, mark in marks.items()]
    catalog.close()
    Path(name).write_text(json.dumps(empty_marks({}) | {"marks": entries}))
    return name


def write_log(path, rows):
    if path.endswith(".wav"):
        soundfile.write(path, rows / 10, 8000)
    else:
        np.savetxt(path, rows, "%.3f", ",", header="x,y,z", comments="")
    return path


def facts(model):
    found = json.loads(rfpca("info", model, "--json").out)
    return found["items"], found["examples"]


def test_a_fit_takes_fine_marks_as_normal_and_faulty_ones_as_examples(grey_model):
    reference, night = write_folder(Path("reference"), pictures(30)), write_npy("night.npy", pictures(9, seed=1))
    fine, faulty = save_marks("fine.json", night, {0: "fine", 1: "fine"}), save_marks("bad.json", night, {1: "faulty"})
    for inputs, expected in (
        ([reference, fine], (32, 0)),
        ([reference, faulty], (30, 1)),
        ([reference, fine, faulty], (31, 1)),
        ([reference, faulty, fine], (32, 0)),
        ([night, faulty], (8, 1)),
    ):
        rfpca("fit", *inputs, "--like", grey_model, "-o", "new")
        assert facts("new") == expected


@pytest.mark.parametrize("mark", ["fine", "faulty"])
def test_nothing_is_learnt_from_an_item_that_has_changed_or_gone(mark):
    reference = write_folder(Path("reference"), pictures(10))
    marks = save_marks("marks.json", write_folder(Path("night"), pictures(2, seed=1)), {1: mark})
    shutil.copy("night/frame0.png", "night/frame1.png")
    refused("fit", reference, marks, "-o", "new", saying=["marks.json", "frame1.png", "has changed"])
    Path("night/frame1.png").unlink()
    refused("fit", reference, marks, "-o", "new", saying=["marks.json", "frame1.png", "no longer there"])
    assert not Path("new").exists()


@pytest.mark.parametrize("log", ["log.csv", "log.wav"])
def test_a_marked_window_outlives_growth_and_other_sensors_but_not_another_cut(log):
    marks = save_marks("marks.json", write_log(log, NOISE[:1000]), {10: "faulty"}, window=40, step=20)
    write_log(log, NOISE)
    columns = "x,y" if log == "log.csv" else "0,1"
    rfpca("fit", log, marks, "--window", 40, "--step", 20, "--columns", columns, "-o", "model")
    assert facts("model") == (99 - 3, 1)  # the two windows that overlap it are left out too
    refused("fit", log, marks, "--window", 40, "-o", "model", saying=["marks.json", "--window 40 --step 20"])
    write_log(log, NOISE[1:])
    refused("score", marks, "-m", "model", saying=["item 10 of", "has changed"])


def test_a_file_of_format_2_still_knows_its_item(grey_model):
    """The file holds an absolute path, so its folder is replaced by this one."""
    saved = (Path(__file__).parent / "marks-version2.json").read_text()
    Path("marks.json").write_text(saved.replace("/data", Path.cwd().as_posix()))
    items = (np.arange(3 * 24 * 20) % 251).astype(np.uint8).reshape(3, 24, 20)
    write_npy("stack.npy", items)
    assert rfpca("score", "marks.json", "-m", grey_model).column("index").tolist() == [0, 2]
    write_npy("stack.npy", items[::-1])
    refused("score", "marks.json", "-m", grey_model, saying=["has changed"])


def test_no_threshold_is_stored_from_flagged_items_alone(grey_model):
    odd = pictures(6, seed=1)
    odd[:, 5:9, 5:9] += 60
    marks = save_marks("marks.json", write_npy("good.npy", pictures(6, seed=2)), {0: "fine", 1: "fine"})
    for normal in (marks, write_npy("odd.npy", odd)):
        refused("evaluate", "--normal", normal, "-m", grey_model, "-o", "tuned", saying=[normal, "flagged"])
    assert not Path("tuned").exists()
