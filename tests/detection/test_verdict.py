import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import betabinom, false_discovery_control, gamma

from rfpca_cli import RFPCA, screen
from rfpca_cli.detection.monitoring.verdict import MEAN_EXCESS, Histogram, chance_of_excess
from tests.data import datasets, fault_free, stacks, trials
from tests.support import pictures, public, refused, rfpca, write_npy


@given(st.integers(1, 3000), st.floats(0.01, 100), st.floats(1e-5, 0.5), st.integers(4, 4000))
def test_the_chance_of_an_excess_is_that_of_a_beta_binomial_sum_of_exponentials(items, excess, rate, references):
    scores = Histogram()
    scores.add(np.r_[1 + excess, np.zeros(items - 1)])
    counts = np.arange(1, items + 1)
    of_counts = betabinom.pmf(counts, items, rate * (references + 1), (1 - rate) * (references + 1))
    expected = of_counts @ gamma.sf(round(excess, 4), counts, scale=MEAN_EXCESS)
    assert chance_of_excess(scores, 1, rate, references) == pytest.approx(expected, abs=1e-5)


@given(st.lists(st.floats(0, 50), min_size=1, max_size=30))
def test_a_histogram_has_the_median_of_its_values(values):
    histogram = Histogram()
    histogram.add(np.array([*values, np.nan]))
    assert histogram.median == pytest.approx(np.median(values), abs=2e-4)


def test_normal_batches_are_normal():
    verdicts = []
    for seed, references in enumerate((100, 100, 200, 500)):
        items = fault_free.curves(np.random.default_rng(seed), references + 2000)
        model = RFPCA(clean=seed > 0).fit(items[:references])
        for size in (20, 20, 100, 500, 2000):
            batch = np.random.default_rng(len(verdicts)).permutation(items[references:])[:size]
            verdicts.append(screen(batch, model).summary.verdict)
    assert verdicts.count("normal") >= 19


def test_one_gross_fault_is_not_put_down_to_chance(grey_model):
    items = pictures(1000)
    assert screen(items, grey_model).summary.verdict == "normal"
    items[5, 4:16, 4:16] = 255
    assert screen(items, grey_model).summary.verdict == "faults"


def test_one_gross_item_is_not_lost_in_a_large_batch():
    items = np.random.default_rng(0).normal(size=(20_200, 5, 12))
    model = RFPCA().fit(items[:200])
    items[200] *= 200
    assert screen(items[201:], model).summary.verdict == "normal"
    rows = screen(items[200:], model)
    assert (rows[0].score > 20, rows.summary.verdict) == (True, "faults")


@pytest.mark.parametrize("fault", range(6), ids=["dimmed", "dark", "hit", "shifted", "blurred", "torn"])
def test_one_bad_frame_in_a_run_is_not_put_down_to_chance(fault):
    frames = stacks.steady(300, 48, seed=fault)
    assert screen(frames).summary.verdict == "normal"
    assert screen(stacks.with_faults(frames, {100: fault})[0]).summary.verdict == "faults"


def test_one_dark_frame_among_hundreds_is_not_put_down_to_chance():
    frames = stacks.steady(500, 48)
    model = RFPCA().fit(frames[:200])
    assert screen(frames[200:], model).summary.verdict == "normal"
    frames[300] //= 3
    assert screen(frames[200:], model).summary.verdict == "faults"


def test_a_frozen_logger_and_dead_sensors_are_faults():
    items = fault_free.curves(np.random.default_rng(0), 140)
    model, night = RFPCA().fit(items[:120]), items[120:]
    frozen = screen(night[[0] * 20], model).summary
    assert (frozen.verdict, "identical" in frozen.remarks) == ("faults", True)
    night[0, :, 4] = np.nan
    assert screen(night, model).summary.verdict == "normal"
    night[5:, :, 4] = np.nan
    dead = screen(night, model).summary
    assert (dead.verdict, dead.remarks) == ("faults", "most items have no readings of sensor 4")


def test_many_faults_among_good_items_are_no_change_of_conditions(grey_model):
    items = pictures(60)
    items[:36, 5:9, 5:9] = 255
    assert screen(items, grey_model).summary.verdict == "faults"


def test_a_folder_cannot_put_its_own_flags_down_to_chance():
    folder = write_npy("a.npy", fault_free.curves(np.random.default_rng(0), 600))
    done = rfpca("detect", folder, "-q", "--exit-verdict", "--report", "r.html")
    assert "about 15 expected by chance; verdict: unclear" in done.err
    assert "Verdict: unclear" in Path("r.html").read_text()
    assert 6 <= len(done.rows) <= 23
    assert rfpca("detect", folder, "--clean", "-q", "--exit-verdict").err == ""


def test_a_group_of_rare_good_wafers_is_not_called_faults():
    assert screen(public(trials.mixed, "wafer", 10, 0).reference).summary.verdict == "unclear"


@pytest.mark.slow
def test_real_defects_among_good_transistors_are_faults():
    trial = public(trials.labelled, "transistor")
    screen(trial.reference, model := RFPCA(clean=True))
    assert screen(trials.joined(*trial.batches.values()), model).summary.verdict == "faults"


def test_the_summary_and_the_exit_status_follow_the_verdict(grey_model):
    good = pictures(60)
    spotted = good.copy()
    spotted[:8, 5:9, 5:9] = 255
    for items, verdict, status in ((good, "normal", 0), (spotted, "faults", 3), (good // 2, "changed", 4)):
        arguments = ("score", write_npy("a.npy", items), "-m", grey_model, "--summary", "s.json")
        done, summary = rfpca(*arguments), json.loads(Path("s.json").read_text())
        assert f"verdict: {verdict}" in done.err
        assert (summary["verdict"], summary["items"], summary["expected"], summary["unreadable"]) == (
            verdict,
            60,
            pytest.approx(60 * 10**-1.6, rel=1e-5),
            0,
        )
        assert summary["flagged"] == done.column("outlier").sum()
        assert summary["median_score"] == pytest.approx(np.median(done.column("score")), abs=1e-3)
        assert summary["brightness"] == pytest.approx(items.mean() / good.mean(), abs=0.02)
        assert bool(rfpca(*arguments, "-q", "--exit-verdict", status=status).err) == bool(status)


def test_a_small_reference_is_named_at_the_fit_and_not_at_each_quiet_run():
    assert "too few items" in rfpca("fit", write_npy("a.npy", pictures(40)), "-o", "model", "-q").err
    assert "too few items" in rfpca("info", "model").out
    arguments = ("detect", write_npy("b.npy", pictures(9, seed=1)), "-m", "model")
    assert rfpca(*arguments, "-q", "--summary", "s.json").err == ""
    assert "too few items" in json.loads(Path("s.json").read_text())["remarks"]
    assert "too few items" in rfpca(*arguments).err


def test_discoveries_are_those_of_benjamini_and_hochberg(grey_model):
    items = pictures(2000).astype(float)
    items[:20, 5:8, 5:8] += 60
    items[20] = np.nan
    arguments = (write_npy("a.npy", items), "-m", grey_model)
    plain, ruled = rfpca("score", *arguments), rfpca("score", *arguments, "--false-discoveries", 0.1, "--explain")
    scores, flagged = np.delete(ruled.column("score"), 20), np.delete(ruled.column("outlier"), 20) > 0
    assert np.array_equal(flagged, false_discovery_control(10**-scores) <= 0.1)
    assert np.array_equal(ruled.column("score"), plain.column("score"), equal_nan=True)
    assert all((row["outlier"] == "1") == bool(row["reason"]) >= bool(row["row"]) for row in ruled.rows)
    assert (flagged[:20].sum() >= 18, flagged[20:].sum() <= 7) == (True, True)
    assert len(rfpca("detect", *arguments, "--false-discoveries", 0.1).rows) == flagged.sum() + 1
    assert sum(row.outlier for row in screen(items, grey_model, false_discoveries=0.1)) == flagged.sum() + 1
    refused("score", *arguments, "--false-discoveries", 1, saying=["--false-discoveries"])
    refused("score", *arguments, "--false-discoveries", 0.1, "--threshold", 3, saying=["--false-discoveries"])


def test_broken_bottles_are_not_blamed_on_the_conditions():
    reference, _, broken = public(datasets.photos, "bottle")
    screen(reference[:60], model := RFPCA(clean=True, size=(64, 64)))
    remarks = screen(broken[::2], model).summary.remarks
    assert "look for faults" in remarks
    assert "accept" not in remarks
