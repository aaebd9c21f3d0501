"""Recordings that lack a sensor. The oracle is a model that was fitted without that sensor."""

import pickle
from unittest import mock

import numpy as np
import pytest

from rfpca_cli import RFPCA, accept, screen
from rfpca_cli.detection.checks import reduced
from tests.data import trials
from tests.data.changes import emptied
from tests.detection.test_spectra import RATE, hums, with_tone
from tests.support import public


def curves(count, seed):
    """Three sensors that move together."""
    random, time = np.random.default_rng(seed), np.linspace(0, 1, 100)[:, None]
    stroke = random.normal(1, 0.03, (count, 1, 1)) * np.exp(
        -np.square((time - random.normal(0.5, 0.01, (count, 1, 1))) / 0.16)
    )
    return stroke * [40, 90, 5] + random.normal(0, [0.15, 0.4, 0.03], (count, 100, 3))


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    RFPCA(clean=True).fit(curves(150, 0)).save(path := tmp_path_factory.mktemp("reduced") / "model")
    return RFPCA.load(path)


@pytest.mark.parametrize("gap", [np.s_[:, 0], np.s_[5:45, 1], np.s_[:, :2]], ids=["empty", "for a while", "two"])
def test_the_sensors_that_are_there_are_judged_and_named(model, gap):
    items = curves(110, 1)
    items[:10, 18, 2] += 0.6
    items[:, *gap] = np.nan
    rows = model.explain(items)
    assert {(row.outlier, row.place) for row in rows[:10]} == {(True, (18, 2))}
    assert sum(row.outlier for row in rows[10:]) <= 5
    assert model.explain(items[3:4])[0].score == rows[3].score


def test_sensors_along_the_rows_and_a_folder_with_no_model():
    items = curves(120, 2)
    items[7, 18, 1] += 8
    items[5:9, :, 0] = np.nan
    assert [(row.outlier, row.place) for row in screen(items.mT)[6:8]] == [(False, None), (True, (1, 18))]


def test_an_accepted_recording_with_a_gap_passes(model):
    items = curves(2, 3)
    items[:, 18, 2] += 0.6
    items[..., 0] = np.nan
    assert list(accept(items[:1], model).predict(items)) == [1, -1]


def test_every_one_of_many_accepted_recordings_with_gaps_passes(model):
    items, random = curves(200, 4), np.random.default_rng(0)
    items[np.arange(200), random.integers(0, 100, 200), 2] += random.uniform(0.3, 2, 200)
    items[::2, :, 0] = items[1::2, :, 1] = np.nan
    assert (model.predict(items) == -1).mean() > 0.9
    accept(items, model).save("model")
    assert (RFPCA.load("model").predict(items) == 1).all()


def test_each_set_of_sensors_is_fitted_once_and_scores_the_same_from_disk(model, monkeypatch):
    items = curves(6, 5)
    items[0::3, :, 0] = items[1::3, :, 1] = items[2::3, :, 2] = np.nan
    from_memory = model.score_samples(items)
    monkeypatch.setattr(reduced, "HELD_BYTES", 0)
    copy = pickle.loads(pickle.dumps(model))
    with mock.patch.object(reduced, "_detector_of", wraps=reduced._detector_of) as fit:
        from_disk = [copy.score_samples(item[None])[0] for item in items]
    assert fit.call_count == 3
    assert from_disk == pytest.approx(from_memory, abs=1e-4)


def test_a_tone_is_found_beside_a_silent_channel():
    items = with_tone(hums(3, seed=1), size=0.1)
    items[..., 0] = np.nan
    for row in RFPCA(clean=True, rate=RATE).fit(hums(100)).explain(items):
        assert (row.reason, row.sensor, row.frequency) == ("spectrum", "1", pytest.approx(2510, abs=32))


def test_real_tightenings(tmp_path):
    whole = public(trials.labelled, "tightening")
    reference, good, faulty = whole.reference, *(each[:100] for each in whole.batches.values())
    screen(reference, model := RFPCA(clean=True))
    screen(reference, without := RFPCA(clean=True), exclude="gradient")
    flagged = [row.outlier for row in screen(emptied(good + faulty, "gradient", tmp_path / "gaps"), model)]
    assert sum(flagged[:100]) <= 5
    assert sum(flagged[100:]) >= 0.8 * sum(row.outlier for row in screen(faulty, without))
