import gzip
import json
import re
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

from rfpca_cli import RFPCA
from tests.store.released import FOLDER, unpack_release
from tests.store.released.make import CASES
from tests.support import pictures, report_cards, rfpca, write_npy

NAMES = [f"version{version}-{case.__name__}" for case, versions in CASES.items() for version in versions]


def comparable(cards):
    """Each card's images, by its words."""
    return {_as_worded_now(card): card["images"] for card in cards}


def _as_worded_now(card):
    """Up to format 3, every area was called small. Up to format 4, recordings got the advice for pictures."""
    words = card["words"].replace("A large area", "A small area")
    return words if card["images"] else re.sub(r" Look for a (wrong, turned|blank, blurred), .*", "", words)


@pytest.mark.parametrize("name", NAMES)
def test_a_released_model_keeps_its_scores_reasons_places_and_report(name):
    unpack_release(name)
    expected = json.loads(Path("expected.json").read_text())
    lines = rfpca("score", "batch", "-m", "model", "--format", "jsonl", "--report", "page.html").out.splitlines()
    for row, released in zip(map(json.loads, lines), expected["rows"], strict=True):
        assert row["score"] == pytest.approx(released.pop("score"), abs=0.01)
        assert row["weight"] == pytest.approx(released.pop("weight"), rel=1e-4)
        if released["reason"] == "too-smooth":  # its box is the whole item, where it was a part
            released.pop("box", None)
        assert row.items() >= released.items()

    cards = comparable(report_cards(Path("page.html").read_text()))
    assert cards == {words: pytest.approx(images, abs=2) for words, images in comparable(expected["cards"]).items()}
    assert json.loads(rfpca("info", "model", "--json").out).items() >= expected["info"].items()


def test_a_model_of_tiny_items_keeps_its_verdicts():
    Path("model").write_bytes(gzip.decompress((FOLDER / "version1.rfpca.gz").read_bytes()))
    expected = json.loads((FOLDER / "version1.json").read_text())
    np.save("items.npy", np.array(expected["items"], float))
    done = rfpca("score", "items.npy", "-m", "model")
    assert done.column("weight") == pytest.approx(expected["weights"], rel=1e-5)
    assert done.column("score") == pytest.approx(expected["scores"], abs=2e-3)
    assert [row["reason"] for row in done.rows] == expected["reasons"]
    assert json.loads(rfpca("info", "model", "--json").out).items() >= expected["info"].items()


@pytest.mark.parametrize("name", ["version2-grey", "version2-pretrained", "version3-grey"])
def test_an_older_model_keeps_its_scores_when_it_is_saved_in_the_newest_format(name):
    unpack_release(name)
    RFPCA.load("model").save("newest")
    with h5py.File("model") as older, h5py.File("newest") as newest:
        assert newest.attrs["format_version"] > older.attrs["format_version"]
    assert rfpca("score", "batch", "-m", "newest").out == rfpca("score", "batch", "-m", "model").out


def test_marks_of_format_1_stand_for_their_items(grey_model):
    """The file holds absolute paths, so its folder is replaced by this one."""
    saved = (FOLDER / "marks-version1.json").read_text()
    Path("marks.json").write_text(saved.replace("/data", Path.cwd().as_posix()))
    write_npy("stack.npy", np.moveaxis(pictures(5, seed=1), 0, 2))  # the file says that --axis is 2
    shutil.copy(grey_model, "model")
    every = rfpca("score", "stack.npy", "--axis", 2, "-m", "model")
    marked = rfpca("score", "marks.json", "-m", "model")
    assert marked.column("index").tolist() == [0, 1, 3]
    assert marked.column("score").tolist() == every.column("score")[[0, 1, 3]].tolist()
    evaluation = rfpca("evaluate", "--normal", "marks.json", "--faulty", "marks.json", "-m", "model", "--json")
    assert json.loads(evaluation.out).items() >= {"normal": 2, "faulty": 1}.items()
