"""The stated rate on fault-free scenes, and what a fit says of its own items."""

from unittest import mock

import numpy as np
import pytest
from scipy.stats import ks_2samp

from benchmarks.data import datasets, fault_free, faults, scenes, trials
from benchmarks.data.trials import NORMAL
from benchmarks.quality.in_process import prepare
from rfpca_cli import RFPCA, RfpcaWarning
from rfpca_cli.screening.calibration.scores import Calibration, Statistic
from rfpca_cli.screening.training import pipeline
from tests.support import public, rfpca, write_npy


@pytest.mark.parametrize(
    "scene", ["the paper's 100×100 noise, as bytes", "unrelated sensors", "more rows than items", "missing sensors"]
)
def test_the_rate_holds(scene):
    prepared = prepare(fault_free.trial(scene, 400 if scene != "more rows than items" else 150, 0, new=500))
    for clean in (True, False):
        scores = prepared.scores(clean=clean)[0][NORMAL]
        assert np.mean(scores > 2) <= 0.03
        assert np.mean(scores > 3) <= 0.01


@pytest.mark.parametrize("scene", ["shake", "unrelated sensors", "matrix normal"])
def test_each_statistic_is_distributed_alike_on_held_out_and_new_items(scene):
    prepared, fits = prepare(fault_free.trial(scene, 200, 0, new=200)), []
    fit_ensemble = pipeline.fit_ensemble
    with mock.patch.object(pipeline, "fit_ensemble", lambda *given: fits.append(fit_ensemble(*given)) or fits[0]):
        detector = prepared.train(clean=True).detector
    new = []
    for block in prepared.batches[NORMAL]:
        measured = detector.measure(block)
        match = detector.in_sample.match(measured.measures.sketches)
        new.append(
            detector.ensemble.evidence(detector.comparison(measured.measures, measured.log_distances, match).departures)
        )
    for statistic, held_out, fresh in zip(
        detector.ensemble.statistics, fits[0].evidence.T, np.vstack(new).T, strict=True
    ):
        assert statistic.is_score or ks_2samp(held_out, fresh).statistic < 0.22  # chance alone reaches 0.16


def test_a_tail_that_is_longer_than_an_exponential_is_corrected():
    evidence, new = np.random.default_rng(0).pareto(2, (2, 4000, 1))
    fitted = Calibration.fit(evidence, (Statistic(),))
    assert np.mean(fitted.scores(new) > 3) > 0.002
    assert np.mean(fitted.checked(evidence).scores(new) > 3) <= 0.002


def test_a_fit_warns_of_drift_and_not_of_the_same_items_shuffled():
    random = np.random.default_rng(0)
    items = fault_free.curves(random, 200)
    items[:, 40:60, 2] += np.maximum(np.linspace(-1.2, 0.3, 200), 0)[:, None]
    with pytest.warns(RfpcaWarning, match="If conditions are drifting"):
        RFPCA(clean=True).fit(items)
    assert "drifting" not in rfpca("fit", write_npy("a.npy", random.permutation(items)), "--clean", "-o", "model").err


def test_a_stray_among_clean_items_is_named():
    frames = scenes.flicker(np.random.default_rng(0), 120)
    frames[7, 30, 10:50] ^= 64
    assert "flags 1 item far from all the others, such as a.npy, item 7." in (
        rfpca("fit", write_npy("a.npy", frames), "--clean", "-o", "model").err
    )


@pytest.mark.parametrize("fault", ["inverted", "upside down"])
def test_a_small_group_is_flagged_unless_it_is_vouched_for(fault):
    write_npy("faces.npy", public(trials.mixed_faces, [fault], 0).reference)
    done = rfpca("score", "faces.npy")
    assert done.column("outlier")[:40].mean() >= 0.8
    assert done.column("outlier")[40:].mean() <= 0.02
    assert done.err.count("they resemble one another") == 1
    assert rfpca("score", "faces.npy", "--clean").column("outlier")[:40].mean() <= 0.1


def test_a_large_group_stays_normal_with_a_warning():
    faces = np.random.default_rng(0).permutation(public(datasets.faces)[0])
    faces[:70] = faults.spoil(faces[:70], faults.STANDARD["inverted"], None)
    done = rfpca("score", write_npy("faces.npy", faces))
    assert done.column("outlier")[:70].mean() <= 0.1
    assert "pass as a second normal kind" in done.err


def test_the_ends_of_a_smooth_range_are_no_group():
    random = np.random.default_rng(0)
    speeds = random.uniform(0.9, 1.1, (400, 1, 1))
    items = np.sin(2 * np.pi * np.linspace(0, 1, 80)[:, None] * [1, 2, 3] * speeds) + random.normal(
        0, 0.005, (400, 80, 3)
    )
    done = rfpca("score", write_npy("range.npy", items))
    assert "group" not in done.err
    assert done.column("outlier").mean() <= 0.025


def test_real_faults_that_resemble_one_another_are_found():
    trial = public(trials.mixed, "wafer", 0)
    flagged = RFPCA().fit_predict(trial.reference) < 0
    assert flagged[500:].mean() >= 0.8
    assert flagged[:500].mean() <= 0.05
