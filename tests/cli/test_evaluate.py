import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import roc_auc_score, roc_curve

from rfpca_cli import RfpcaWarning, Row, evaluate, screen
from rfpca_cli.detection.evaluation import evaluation_of
from tests.support import pictures, refused, rfpca, write_folder


@pytest.fixture
def folders():
    faint, clear = pictures(15, seed=2), pictures(10, seed=3)
    faint[:, 5:7, 5:7] += 10
    clear[:, 5:9, 5:9] += 60
    for name, items in {"good": pictures(40, seed=1), "faint": faint, "clear": clear}.items():
        write_folder(Path(name), items)
    return "--normal", "good", "--faulty", "faint", "--faulty", "clear"


def test_the_figures_are_those_of_the_scores(folders, grey_model):
    good, faint, clear = (np.array([row.score for row in screen(name, grey_model)]) for name in folders[1::2])
    Path("clear/empty.png").touch()
    done = rfpca("evaluate", *folders, "-m", grey_model, "--json")
    result, bad = json.loads(done.out), np.r_[faint, clear]
    assert result["auroc"] == pytest.approx(roc_auc_score([0] * 40 + [1] * 25, np.r_[good, bad]))
    assert {2, result["best_threshold"]} <= {row["threshold"] for row in result["thresholds"]}
    for row in result["thresholds"]:
        assert (row["found"], row["false_alarms"]) == ((bad > row["threshold"]).sum(), (good > row["threshold"]).sum())
    assert [(row["input"], row["items"]) for row in result["by_input"]] == [("faint", 15), ("clear", 10)]
    assert (result["by_input"][1]["auroc"], result["unscored"]) == (1, 1)
    assert "in the fit" not in done.err
    assert evaluate("good", ["faint", "clear"], grey_model).best_threshold == result["best_threshold"]

    text = rfpca("evaluate", *folders, "-m", grey_model).out
    assert f"--threshold {result['best_threshold']:g}\nRule: " in text
    assert f"faint/frame{faint.argmin()}.png" in text[text.index("worst misses") :].splitlines()[1]


SCORES = st.lists(st.integers(0, 12).map(lambda step: step / 3) | st.floats(0, 30), min_size=1, max_size=30)


@given(SCORES, SCORES)
def test_the_recommended_threshold_has_the_best_youden_index(good, bad):
    normal, faulty = ([Row("a", 0, 1.0, score, outlier=False, reason="") for score in scores] for scores in (good, bad))
    result = evaluation_of(normal, [("b", faulty)], 0, 2)
    false_share, found_share, _ = roc_curve([0] * len(good) + [1] * len(bad), good + bad)
    best = (found_share - false_share).max()
    index = np.mean(np.greater(bad, result.best_threshold)) - np.mean(np.greater(good, result.best_threshold))
    assert index == pytest.approx(best) if best > 1e-9 else result.best_threshold == 2
    assert result.auroc == pytest.approx(roc_auc_score([0] * len(good) + [1] * len(bad), good + bad))


def test_fitted_items_are_warned_of(grey_model):
    with pytest.warns(RfpcaWarning, match="at least 30 of the 30 items in normal were in the fit"):
        result = evaluate(pictures(150, seed=100)[:30], {"dark": pictures(5) // 3}, grey_model)
    assert (result.auroc, result.by_input[0].input) == (1, "dark")


def test_a_file_cannot_be_both_normal_and_faulty(folders, grey_model):
    refused("evaluate", "--normal", "good", "--faulty", ".", "-m", grey_model, saying=["good/frame0.png", "both"])
    refused("evaluate", *folders, "good/frame1.png", "-m", grey_model, saying=["good/frame1.png", "Repeat the option"])


def test_swapped_inputs_are_suspected(folders, grey_model):
    assert "swapped" in rfpca("evaluate", "--normal", "clear", "--faulty", "good", "-m", grey_model).err
    assert "swapped" not in rfpca("evaluate", *folders, "-m", grey_model).err
