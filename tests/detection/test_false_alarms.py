"""The stated rate on fault-free scenes, and what a fit says of its own items."""

from unittest import mock

import numpy as np
import pytest
from scipy.stats import ks_2samp

from benchmarks.quality.in_process import prepare
from rfpca_cli import RFPCA, RfpcaWarning
from rfpca_cli.detection.calibration import Calibration, Statistic
from rfpca_cli.detection.training import pipeline
from rfpca_cli.detection.training.selection import select_clean
from tests.data import fault_free, scenes
from tests.data.trials import NORMAL
from tests.support import rfpca, write_npy


def test_the_rate_holds():
    """Pooled over 7,000 new items. With 400 references, one model's own rate can be off by half."""
    runs = [("the paper's 100×100 noise, as bytes", 400, 0, 500), ("more rows than items", 150, 0, 500)]
    runs += [(scene, 400, seed, 1000) for scene in ("unrelated sensors", "missing sensors") for seed in range(3)]
    prepared = [prepare(fault_free.trial(*run)) for run in runs]
    for clean in (True, False):
        scores = [each.scores(clean=clean)[0][NORMAL] for each in prepared]
        assert max(np.mean(each > 2) for each in scores) <= 0.03
        assert np.mean(np.concatenate(scores) > 2) <= 0.015
        assert np.mean(np.concatenate(scores) > 3) <= 0.0025


@pytest.mark.parametrize("scene", ["shake", "unrelated sensors", "matrix normal"])
def test_each_statistic_is_distributed_alike_on_held_out_and_new_items(scene):
    prepared, fits = prepare(fault_free.trial(scene, 200, 0, new=200)), []
    with mock.patch.object(pipeline, "select_clean", lambda fitter: fits.append(select_clean(fitter)) or fits[0]):
        detector = prepared.train(clean=True).detector
    new = []
    for block in prepared.batches[NORMAL]:
        measured = detector.measure(block)
        match = detector.in_sample.match(measured.measures.sketches)
        new.append(
            detector.ensemble.evidence(detector.comparison(measured.measures, measured.log_distances, match).departures)
        )
    for statistic, held_out, fresh in zip(
        detector.ensemble.statistics, fits[0].fit.evidence.T, np.vstack(new).T, strict=True
    ):
        assert statistic.is_score or ks_2samp(held_out, fresh).statistic < 0.22  # chance alone reaches 0.16


def test_a_tail_that_is_longer_than_an_exponential_is_corrected():
    evidence, new = np.random.default_rng(0).pareto(2, (2, 4000, 1))
    fitted = Calibration.fit(evidence, (Statistic(),))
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
