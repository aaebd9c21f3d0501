"""The stated rate on fault-free scenes, and what a fit says of its own items."""

from unittest import mock

import numpy as np
import pytest
from scipy.stats import ks_2samp

from rfpca_cli import RFPCA, RfpcaWarning
from rfpca_cli.detection.calibration import Calibration, Statistic
from rfpca_cli.detection.detector import Detector
from rfpca_cli.detection.training import pipeline
from rfpca_cli.detection.training.selection import calibrate_mixed
from tests.data import fault_free, scenes
from tests.data.trials import NORMAL
from tests.support import rfpca, write_npy


def scores_of_new_items(scene, references, seed, new, *, clean):
    trial = fault_free.trial(scene, references, seed, new)
    model = RFPCA(clean=clean, size=trial.size).fit(trial.reference)
    return -model.score_samples(trial.batches[NORMAL])


@pytest.mark.slow
@pytest.mark.parametrize("clean", [True, False])
def test_the_rate_holds_on_four_scenes_with_short_tails(clean):
    """These are easy cases: synthetic scenes with Gaussian noise, and no rare normal items.

    The rate is pooled over 7,000 new items, since with 400 references one model's own rate can be off by half.
    """
    runs = [("the paper's 100×100 noise, as bytes", 400, 0, 500), ("more rows than items", 150, 0, 500)]
    runs += [(scene, 400, seed, 1000) for scene in ("unrelated sensors", "missing sensors") for seed in range(3)]
    scores = [scores_of_new_items(*run, clean=clean) for run in runs]
    assert max(np.mean(each > 2) for each in scores) <= 0.03
    assert np.mean(np.concatenate(scores) > 2) <= 0.015
    assert np.mean(np.concatenate(scores) > 3) <= 0.0025


@pytest.mark.slow
@pytest.mark.parametrize("clean", [True, False])
@pytest.mark.parametrize("scene", ["coarse sensors", "moving texture"])
def test_the_rate_nearly_holds_on_scenes_with_long_tails(scene, clean):
    assert np.mean(scores_of_new_items(scene, 400, 0, 1500, clean=clean) > 2) <= 0.02


@pytest.mark.parametrize("law", ["gumbel", "exponential", "lognormal"])
def test_a_mixed_calibration_keeps_near_its_stated_rate_and_flags_clear_faults(law):
    rates = []
    for seed in range(20):
        evidence, new = getattr(np.random.default_rng(seed), law)(size=(2, 500, 1))
        evidence[:25] += 200
        calibration = calibrate_mixed(evidence, (Statistic(),), np.ones(500, bool), most_faulty=100)
        assert calibration.scores(evidence[:25]).min() > 5
        assert np.all(np.diff(calibration.scores(np.sort(new, axis=0))) >= 0)
        rates.append([np.mean(calibration.scores(new) > score) * 10**score for score in (1.6, 2)])
    assert 1 / 3 < np.mean(rates, axis=0).min() <= np.mean(rates, axis=0).max() < 2


@pytest.mark.parametrize("scene", ["shake", "unrelated sensors", "matrix normal"])
def test_each_statistic_is_distributed_alike_on_held_out_and_new_items(scene):
    trial = fault_free.trial(scene, 200, 0, new=200)
    with mock.patch.object(pipeline, "DetectorFit", wraps=pipeline.DetectorFit) as trained:
        model = RFPCA(clean=True, kinds="off").fit(trial.reference)
    with mock.patch.object(Detector, "scores_of", autospec=True, side_effect=Detector.scores_of) as scored:
        model.score_samples(trial.batches[NORMAL])
    statistics = trained.call_args.args[0].ensemble.statistics
    held_out = trained.call_args.kwargs["evidence"]
    new = np.vstack([call.args[1] for call in scored.call_args_list])
    assert len(new) == 200
    for column, statistic in enumerate(statistics):
        distance = ks_2samp(held_out[:, column], new[:, column], method="asymp").statistic
        assert statistic.is_score or distance < 0.22  # chance alone reaches 0.16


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
