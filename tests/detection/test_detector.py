import csv

import numpy as np
import pytest
from PIL import Image

from rfpca_cli import RFPCA, screen
from rfpca_cli.detection.calibration import Tail
from rfpca_cli.detection.explain.heat import distance_shares
from rfpca_cli.matrix_t.distribution import MatrixT
from rfpca_cli.matrix_t.items import Block
from rfpca_cli.matrix_t.whitening import Whitener
from tests.data import datasets, faults, scenes, synthetic, trials
from tests.harness import auroc
from tests.support import ROOT, pictures, public, rfpca, write_folder, write_npy


@pytest.mark.parametrize("name", ["parts", "keys", "sensors.npy", "sensors.h5"])
def test_every_planted_fault_of_the_sample_data_comes_first(name):
    with (ROOT / "sample_data" / "planted.csv").open() as table:
        planted = {
            (f"sample_data/{r['source']}", r["index"]) for r in csv.DictReader(table) if r["source"].startswith(name)
        }
    found = [(row["source"], row["index"]) for row in rfpca("detect", f"sample_data/{name}", cwd=ROOT).rows]
    assert set(found[: len(planted)]) == planted
    assert len(found) <= len(planted) + 5


def test_the_light_hides_no_defect_and_blur_has_no_place():
    model = RFPCA()
    rows = screen(ROOT / "sample_data" / "parts", model)
    assert (rows[58].reason, rows[58].box) == ("too-smooth", (0, 0, 96, 96))
    defects, good = [9, 34, 77, 102, 146], [0, 1, 2]
    frames = np.array([np.asarray(Image.open(rows[at].source)) for at in defects + good])
    darker = screen((0.75 * frames).round().astype(np.uint8), model)
    assert [row.reason for row in darker] == ["spot"] * len(defects) + ["lighting"] * len(good)
    for row, at in zip(darker, defects, strict=False):
        assert row.place == pytest.approx(rows[at].place, abs=8)


def test_the_papers_face_experiment(tmp_path):
    random = np.random.default_rng(0)
    faces = public(trials.papers_faces, 0).batches["normal"][:200]
    noise = faults.spoil(faces[:20], faults.STANDARD["random pixels"], random)
    write_folder(tmp_path / "faces", np.concatenate([faces, noise]), ".pgm")
    found = [int(row["source"][len("faces/frame") : -4]) for row in rfpca("detect", "faces").rows]
    assert sorted(found[:20]) == list(range(len(faces), len(faces) + 20))
    assert len(found) <= 26


def test_faults_in_faces_are_found_and_named(tmp_path):
    rows = trials.screen(tmp_path, public(trials.faces, 0))
    scores = {name: np.array([row["score"] for row in batch]) for name, batch in rows.items()}
    assert min(auroc(scores["normal"], scores[name]) for name in faults.STANDARD) >= 0.99
    assert np.mean([trials.flagged(rows[name]) for name in faults.STANDARD]) >= 0.95
    reasons = {
        "noisy": "extreme",
        "blurred": "too-smooth",
        "scratch": "spot",
        "inverted": "unfamiliar",
        "dead row": "row",
    }
    for name, reason in reasons.items():
        assert sum(row["reason"] == reason for row in rows[name]) >= 12


def test_a_stuck_sensor_is_found_and_named(tmp_path):
    data = public(datasets.auslan)
    stuck, sensors = faults.spoil_sensor(data["train"], data["test"], "stuck", np.random.default_rng(0))
    rows = trials.screen(tmp_path, trials.Trial(data["train"], {"normal": data["test"], "stuck": stuck}))
    assert auroc(*(np.array([row["score"] for row in batch]) for batch in rows.values())) > 0.95
    named = [
        row["place"]["col"] == sensor for row, sensor in zip(rows["stuck"], sensors, strict=True) if row["outlier"]
    ]
    assert np.mean(named) >= 0.95


@pytest.mark.parametrize("df", [4, np.inf])
@pytest.mark.parametrize(
    ("count", "clean", "low", "high"), [(1000, True, 0.003, 0.02), (1000, False, 0, 0.03), (25, False, 0, 0.05)]
)
def test_false_alarms_are_as_stated(df, count, clean, low, high):
    rates = []
    for seed in range(4):
        random = np.random.default_rng(seed)
        model = RFPCA(clean=clean).fit(synthetic.draw(random, count, df=df))
        rates.append(np.mean(model.score_samples(synthetic.draw(random, 3000, df=df)) < -2))
    assert low <= np.mean(rates) <= high


@pytest.mark.parametrize("scene", ["shake", "focus", "beam", "silhouette"])
@pytest.mark.slow
def test_the_ends_of_a_wandering_condition_are_not_taken_for_faults(scene):
    rates = []
    for seed in range(4):
        trial = trials.fixed_camera(scenes.SCENES[scene], seed)
        model = RFPCA(threshold=2).fit(trial.reference)  # a stated 1%
        assert model.converged_
        rates.append(np.mean(model.predict(trial.batches["normal"][:500]) < 0))
    assert np.mean(rates) <= 0.03


def test_a_wandering_condition_excuses_no_fault():
    frames = scenes.flicker(np.random.default_rng(0), 300)
    frames[:8] //= 3
    frames[8:16] = faults.spoil(frames[8:16], faults.STANDARD["scratch"], np.random.default_rng(0))
    flagged = RFPCA().fit_predict(frames) < 0
    assert flagged[:16].all()
    assert flagged[16:].mean() <= 0.03


@pytest.mark.parametrize(
    ("every", "other"), [(20, lambda frames: frames // 3), (4, lambda frames: frames.mT)], ids=["night", "turned"]
)
def test_clean_makes_a_second_kind_normal_and_faults_in_both_are_found(every, other):
    random = np.random.default_rng(0)
    frames = scenes.flicker(random, 900)
    frames[::every] = other(frames[::every]).copy()
    model = RFPCA(clean=True).fit(frames[:300])
    assert 0.002 <= np.mean(model.predict(frames[300:]) < 0) <= 0.025
    frames[300:340, 30, 22:42] ^= 32
    assert (model.predict(frames[300:340]) < 0).all()


def test_a_stray_in_a_clean_reference_dulls_nothing():
    random = np.random.default_rng(0)
    frames = scenes.flicker(random, 320)
    frames[0] = random.integers(0, 256, frames[0].shape)
    frames[300:, 30, 22:42] ^= 32
    assert (RFPCA(clean=True).fit(frames[:300]).predict(frames[300:]) < 0).all()


@pytest.mark.parametrize("seed", range(3))
def test_a_few_large_frames_of_pure_noise_raise_no_flood_of_alarms(seed):
    frames = np.random.default_rng(seed).normal(size=(125, 100, 100))
    assert np.mean(RFPCA().fit(frames[:25]).predict(frames[25:]) < 0) < 0.1


@pytest.mark.parametrize("count", [8, 12, 20])
@pytest.mark.parametrize("fault", ["black", "random pixels"])
def test_a_gross_fault_is_flagged_among_a_handful(count, fault):
    items = pictures(count, (40, 30))
    items[:1] = faults.spoil(items[:1], faults.STANDARD[fault], np.random.default_rng(0))
    assert np.flatnonzero(RFPCA().fit_predict(items) < 0).tolist() == [0]


def test_a_run_of_noisy_faces_is_flagged_with_no_model():
    random = np.random.default_rng(0)
    faces = random.permutation(public(datasets.faces)[0])[:200]
    faces[:20] = faults.spoil(faces[:20], faults.STANDARD["noisy"], random)
    flagged = RFPCA().fit(faces).predict(faces) < 0
    assert flagged[:20].all()
    assert flagged[20:].mean() < 0.03


def test_a_faint_offset_along_a_column_is_found_and_named(tmp_path):
    frames = np.random.default_rng(0).normal(size=(160, 100, 40))
    frames[150:, :, 7] += 1
    rows = trials.screen(tmp_path, trials.Trial(frames[:150], {"offset": frames[150:]}))["offset"]
    assert {(row["reason"], row["place"]["col"]) for row in rows} == {("column", 7)}


def test_fitted_items_score_as_new_ones_do():
    model = RFPCA(clean=True).fit(pictures(60, (40, 30)))
    fitted, new = (-model.score_samples(pictures(60, (40, 30), seed)) for seed in (0, 1))
    assert 0.3 < auroc(fitted, new) < 0.7


def test_scores_keep_rising_with_the_size_of_a_fault():
    items = synthetic.draw(np.random.default_rng(0), 300)
    scores = -RFPCA().fit(items).score_samples(items[0] * np.logspace(1, 40, 14)[:, None, None])
    assert np.diff(scores).min() > 0


def test_a_row_does_not_depend_on_the_rest_of_the_batch():
    model, batch = RFPCA().fit(pictures(100, (40, 30))), pictures(40, (40, 30), seed=1).astype(float)
    batch[3], batch[4, 0, 0], batch[5, 0, 0] = 0, np.nan, 1e200
    for measure in (model.score_samples, model.expected_weights):
        assert measure(batch).tolist() == [measure(item[None])[0] for item in batch]


def test_the_tail_of_an_exponential_is_recovered():
    tail = Tail.fit(np.random.default_rng(0).exponential(size=20_000), tail_items=5000, min_scale=0.01)
    assert tail(np.log([2, 100, 1e4])) == pytest.approx([np.log10(2), 2, 4], rel=0.03)


def test_rounding_does_not_move_a_score_across_tied_values():
    tied = np.float32(np.log1p(0.5))
    tail = Tail.fit(np.full(40, tied), tail_items=12, min_scale=0.08)
    assert tail(np.nextafter(tied, np.float32([0, 1]))) == pytest.approx(tail(np.array([tied, tied])), abs=1e-4)


def test_the_cells_shares_add_up_to_the_distance():
    model = MatrixT(np.zeros((4, 10)), *synthetic.DATA1, df=5)
    items = synthetic.draw(np.random.default_rng(0), 3)
    whitened = Whitener(model)(Block(np.arange(3), items))
    shares = distance_shares(model, whitened)
    assert shares == pytest.approx(items * (np.linalg.inv(model.rowcov) @ items @ np.linalg.inv(model.colcov)))
    assert shares.sum(axis=(1, 2)) == pytest.approx(whitened.distances)


def test_the_place_is_in_the_original_coordinates(tmp_path):
    items = pictures(61, (300, 200))
    items[-1, 240:252, 30:42] = 255
    (row,) = trials.screen(tmp_path, trials.Trial(items[:-1], {"marked": items[-1:]}))["marked"]
    assert row["reason"] == "spot"
    assert row["place"] == {"row": pytest.approx(246, abs=9), "col": pytest.approx(36, abs=9)}


def test_warnings_of_too_few_items_and_of_changed_conditions(tmp_path, grey_model):
    same, darker = write_npy(tmp_path / "same.npy", pictures(30)), write_npy(tmp_path / "dark.npy", pictures(30) // 2)
    assert rfpca("score", same, "-m", grey_model, "-q").err == ""
    assert "too few items" in rfpca("score", same, "-m", grey_model, "--false-alarms", 0.001).err
    assert "conditions have probably changed" in rfpca("score", darker, "-m", grey_model).err
