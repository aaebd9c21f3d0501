import json
from datetime import date
from pathlib import Path

import numpy as np
import pytest

from rfpca_cli import RFPCA, evaluate, refit, screen
from tests.data import cycles
from tests.store.released import unpack_release
from tests.support import pictures, refused, rfpca, write_npy


def info(model):
    return json.loads(rfpca("info", model, "--json").out)


@pytest.mark.slow
def test_a_stored_threshold_is_the_default_everywhere():
    write_npy("a.npy", items := pictures(120))
    rfpca("fit", "a.npy", "--threshold", 0.5, "-o", "model")
    done = rfpca("score", write_npy("b.npy", batch := pictures(40, seed=1)), "-m", "model")
    assert np.array_equal(done.column("outlier"), done.column("score") > 0.5)
    assert "score above 0.5" in done.err
    assert rfpca("detect", "b.npy", "-m", "model", "--threshold", 9).rows == []
    assert [row.outlier for row in screen(batch, "model")] == list(done.column("outlier"))
    assert list(RFPCA.load("model").predict(batch) < 0) == list(done.column("outlier"))

    rfpca("accept", "b.npy", "-m", "model", "-o", "wider")
    assert (info("wider")["threshold"], rfpca("detect", "b.npy", "-m", "wider").rows) == (0.5, [])
    RFPCA(threshold=3).fit(items).save("unstored")
    RFPCA.load("model").save("changed", threshold=4)
    assert (info("unstored")["threshold"], info("changed")["threshold"]) == (1.6, 4)
    for earlier, options, expected in (
        ("unstored", [], 1.6),
        ("unstored", ["--clean"], 2),
        ("changed", ["--clean"], 4),
    ):
        rfpca("fit", "b.npy", "--like", earlier, *options, "-o", "refitted")
        assert info("refitted")["threshold"] == expected
    refused("fit", "a.npy", "--threshold", -1, "-o", "model", saying=["--threshold"])


def test_info_gives_the_day_of_the_fit(monkeypatch):
    monkeypatch.delenv("SOURCE_DATE_EPOCH")
    before = date.today().isoformat()
    rfpca("fit", write_npy("a.npy", pictures(20)), "-o", "model")
    assert before <= info("model")["fit_date"] <= date.today().isoformat()


def test_like_gives_the_model_that_the_same_options_would():
    for seed, name in enumerate(("old.npz", "new.npz")):
        np.savez(name, dark=np.zeros((3, 24, 20)), frames=pictures(40, seed=seed).reshape(40, -1))
    write_npy("mask.npy", np.arange(480).reshape(24, 20) < 40)
    options = ("--dataset", "frames", "--shape", "24x20", "--size", "12x10", "--mask", "mask.npy", "--clean")
    options += ("--df", 7, "--align", "off", "--threshold", 3)
    rfpca("fit", "old.npz", *options, "--seed", 1, "-o", "old")
    rfpca("fit", "new.npz", *options, "--seed", 2, "-o", "typed")
    assert "--size 12x10" in rfpca("fit", "new.npz", "--like", "old", "--seed", 2, "-o", "like").err
    refit("new.npz", RFPCA.load("old").set_params(random_state=2)).save("api")
    assert Path("like").read_bytes() == Path("typed").read_bytes() == Path("api").read_bytes()

    rfpca("fit", write_npy("a.npy", pictures(30)), "--like", "old", "--size", "native", "--threshold", 2, "-o", "old")
    assert [info("old")[key] for key in ("size", "masked_cells", "threshold", "df")] == [[24, 20], 40, 2, 7]
    other = write_npy("b.npy", pictures(30, (20, 24)))
    refused("fit", other, "--like", "old", "--shape", "20x24", "-o", "x", saying=["mask", "24x20"])


def test_like_reads_recordings_in_the_same_way():
    random = np.random.default_rng(0)
    cycles.write_cycles(Path("in"), [cycles.cycle(random, speed_varies=False, rows=200) for _ in range(8)])
    rfpca("fit", "in", "--window", 50, "--step", 25, "--exclude", "pressure", "-o", "old")
    rfpca("fit", "in", "--like", "old", "-o", "new")
    assert Path("new").read_bytes() == Path("old").read_bytes()


@pytest.mark.parametrize("name", ["version1-grey", "version2-tables", "version3-sound", "version3-strips"])
def test_a_released_model_can_be_refitted_and_given_a_threshold(name):
    unpack_release(name)
    rfpca("fit", "batch", "--like", "model", "-o", "new")
    earlier, new = info("model"), info("new")
    for key in ("options", "masked_cells", "sensors", "window", "signal", "clean", "channels"):
        assert new[key] == earlier[key]
    rfpca("evaluate", "--normal", "batch", "-m", "model", "-o", "tuned")
    assert info("tuned")["threshold"] > 2
    assert rfpca("score", "batch", "-m", "tuned", "--threshold", 2).out == rfpca("score", "batch", "-m", "model").out


@pytest.fixture
def sorted_items():
    faulty = pictures(10, seed=2)
    faulty[:, 5:7, 5:7] += 25
    return write_npy("good.npy", pictures(250, seed=1)), write_npy("bad.npy", faulty)


def test_evaluate_stores_its_threshold_and_compares_two_models(grey_model, sorted_items):
    good, bad = sorted_items
    RFPCA().fit(pictures(6)).save("small")

    def evaluated(*options):
        return json.loads(rfpca("evaluate", "--normal", good, "--faulty", bad, "--json", *options).out)

    both = evaluated("-m", "small", "--against", grey_model, "-o", "tuned")
    assert both.pop("against") == evaluated("-m", grey_model)
    assert both == evaluated("-m", "small")
    assert evaluate(good, bad, "small", against=grey_model).against.auroc == evaluate(good, bad, grey_model).auroc
    (chosen,) = (at for at in both["thresholds"] if at["threshold"] == both["best_threshold"] != 2)
    assert len(rfpca("detect", bad, "-m", "tuned").rows) == chosen["found"]
    page = rfpca("evaluate", "--normal", good, "--faulty", bad, "-m", "tuned", "--against", grey_model).out
    assert f"{grey_model}, at its default threshold" in page
    refused("evaluate", "--normal", good, "-m", "small", "-o", good, saying=["it holds data"])


def test_normal_items_alone_give_a_threshold_that_one_in_a_hundred_passes(grey_model, sorted_items):
    good = sorted_items[0]
    result = json.loads(rfpca("evaluate", "--normal", good, "-m", grey_model, "--json", "-o", "tuned").out)
    assert (result["auroc"], result["normal"], result["faulty"]) == (None, 250, 0)
    assert len(rfpca("detect", good, "-m", "tuned").rows) <= 1
    assert result["best_threshold"] < np.sort(rfpca("score", good, "-m", grey_model).column("score"))[-2] + 0.2
    assert "AUROC" not in rfpca("evaluate", "--normal", good, "-m", grey_model).out
    assert evaluate(np.load(good)[:5], None, grey_model).best_threshold == 1.6
