"""Changes that must not matter, and faults that are easy to misname. `quality robustness` reports the same cases."""

import os

import numpy as np
import pytest
from PIL import Image

from rfpca_cli import RFPCA
from tests.data import robustness, scenes, trials
from tests.support import SAMPLES, pictures, public, rfpca, write_npy


@pytest.mark.slow
def test_a_change_of_under_a_grey_level_passes(tmp_path):
    (flagged,) = public(robustness.fine_bottles, tmp_path, 0).values()
    assert flagged <= 0.1


@pytest.mark.slow
def test_gaps_in_real_recordings_pass(tmp_path):
    assert max(public(robustness.gaps, tmp_path, 0).values()) <= 0.05


def test_gaps_in_smooth_recordings_pass_and_hide_no_other_fault():
    random = np.random.default_rng(0)
    time = np.linspace(0, 1, 100)[:, None]
    cycles = np.sin(2 * np.pi * time * np.arange(1, 7) + random.normal(0, 0.1, (400, 1, 6)))
    cycles = cycles * random.normal(1, 0.05, (400, 1, 6)) + random.normal(0, 0.02, cycles.shape)
    model = RFPCA(clean=True).fit(cycles[:300])
    for batch in robustness.with_gaps(cycles[300:], random).values():
        assert np.mean(model.predict(batch) < 0) <= 0.05
    cycles[300:, :, 0] = np.nan
    cycles[300:, 40:60, 3] += 0.5
    assert (model.predict(cycles[300:]) < 0).all()


@pytest.mark.slow
def test_an_unsteady_camera_keeps_the_stated_rate(tmp_path):
    at_one_percent, at_a_tenth = np.mean([[*robustness.unsteady_camera(tmp_path, seed).values()] for seed in (0, 1)], 0)
    assert at_one_percent <= 0.02
    assert at_a_tenth <= 0.003


@pytest.mark.parametrize("case", [robustness.lamp_failure, robustness.shared_fault, robustness.misnamed])
def test_faults_are_reported_for_what_they_are(tmp_path, case):
    assert min(public(case, tmp_path, 0).values()) >= 0.9


def test_a_folder_of_one_kind_gets_no_warning_of_a_group():
    for name in ("parts", "keys", "sensors.npy"):
        assert "group" not in rfpca("detect", SAMPLES / name).err


@pytest.mark.parametrize(
    "make",
    [
        lambda: np.array([Image.open(path) for path in sorted((SAMPLES / "keys").iterdir())]),
        lambda: scenes.shake_and_flicker(np.random.default_rng(0), 150),
        lambda: pictures(100, (40, 30), colour=True),
    ],
    ids=["turned", "fixed", "colour"],
)
def test_one_grey_level_in_one_pixel_hardly_moves_a_fitted_pictures_score(make):
    items, random = make(), np.random.default_rng(0)
    model, changed = RFPCA().fit(items), items.copy()
    for item in changed:
        item.flat[random.integers(item.size)] ^= 1
    assert model.score_samples(changed) == pytest.approx(model.score_samples(items), abs=0.1)


def test_a_fault_added_to_a_fitted_picture_is_found():
    items = scenes.shake(np.random.default_rng(0), 150)
    model = RFPCA(clean=True).fit(items)
    items[:, 30, 22:42] ^= 32
    assert (model.predict(items) < 0).all()


def test_another_cpus_rounding_hardly_moves_a_score(tmp_path):
    large = np.array([Image.open(path).resize((150, 150)) for path in sorted((SAMPLES / "keys").iterdir())])
    rfpca("fit", write_npy(tmp_path / "keys.npy", large), "-o", "model")
    # OpenBLAS then uses kernels without fused multiply-add, where it has them.
    older = {**os.environ, "OPENBLAS_CORETYPE": "Nehalem"}
    here, there = (rfpca("score", "keys.npy", "-m", "model", env=env).column("score") for env in (None, older))
    assert there == pytest.approx(here, abs=0.1)


@pytest.mark.filterwarnings("ignore::rfpca_cli.RfpcaWarning")
def test_a_chance_gap_in_the_brightness_of_a_few_items_does_not_end_their_range():
    rates = []
    for seed in (0, 3, 4, 10):  # these draws of 25 have such a gap
        trial = public(trials.fashion, seed)
        model = RFPCA(threshold=2).fit(trial.reference[:25])  # a stated 1%
        rates.append(np.mean(model.predict(trial.batches["normal"]) < 0))
    assert np.mean(rates) <= 0.04
