"""Light and pose are taken out of pictures, and what was taken out is still judged."""

import io
import json
import re
from base64 import b64decode
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy.ndimage import rotate

from rfpca_cli import RFPCA, RfpcaError, screen
from rfpca_cli.detection.normalise.fitting import look_like_pictures
from sample_data.make import key
from tests.data import changes, datasets, scenes, synthetic, trials
from tests.data.defect_masks import is_on_the_defect
from tests.harness import auroc
from tests.support import SAMPLES, pictures, public, refused, rfpca, write_folder, write_npy


def keys(count, seed):
    random = np.random.default_rng(seed)
    return np.array([key(random, None) for _ in range(count)])


def frames(count, seed):
    return scenes.shake(np.random.default_rng(seed), count)


@pytest.fixture(scope="module")
def key_model():
    return RFPCA(clean=True).fit(keys(120, 0))


@pytest.fixture(scope="module")
def camera_model():
    return RFPCA(clean=True).fit(frames(200, 0))


def rows_of(model, items):
    np.save("items.npy", items)
    return screen("items.npy", model)


def steps_of(*arguments):
    rfpca("fit", *arguments, "-o", "model")
    return json.loads(rfpca("info", "model", "--json").out)["steadying"]


def test_what_was_chosen_is_stored_and_shown():
    done = rfpca("fit", SAMPLES / "keys", "-o", "model", "--light-tolerance", 5)
    line = "brightness divided out (tolerance 5%), shifted and turned into line, cropped to the part"
    assert f"pictures: {line}" in done.err
    assert line in rfpca("info", "model").out
    stored = json.loads(rfpca("info", "model", "--json").out)
    assert (stored["light_tolerance"], stored["align"]) == (5, "auto")
    refused("score", SAMPLES / "keys", "-m", "model", "--align", "off", saying=["--align", "contradicts"])


@pytest.mark.parametrize(
    ("options", "steps"),
    [
        ([], ["light", "shift"]),
        (["--align", "on"], ["light", "shift", "turn"]),
        (["--align", "off"], ["light"]),
        (["--align", "off", "--light-tolerance", 0], []),
    ],
)
def test_the_options_choose_the_steps(tmp_path, options, steps):
    assert steps_of(write_npy(tmp_path / "frames.npy", frames(40, 0)), *options) == steps


@pytest.mark.parametrize(
    ("option", "value"), [("--align", "yes"), ("--light-tolerance", -1), ("--light-tolerance", "nan")]
)
def test_a_wrong_value_is_refused(option, value):
    refused("fit", SAMPLES / "keys", "-o", "model", option, value, saying=[option])


def test_recordings_are_never_normalised():
    assert steps_of(SAMPLES / "sensors.npy") is None
    refused("fit", SAMPLES / "sensors.npy", "-o", "model", "--align", "on", saying=["sensors.npy", "recordings"])
    with pytest.raises(RfpcaError, match="recordings"):
        RFPCA(light_tolerance=20).fit(np.load(SAMPLES / "sensors.npy"))


@pytest.mark.parametrize(
    ("load", "are_pictures"),
    [
        (lambda: datasets.faces()[0], True),
        (lambda: datasets.fashion()[0], True),
        (lambda: scenes.beam(np.random.default_rng(0), 32), True),
        (lambda: datasets.auslan()["train"], False),
        (lambda: datasets.auslan()["train"].mT, False),
        (lambda: datasets.hydraulic(32), False),
        (lambda: synthetic.draw(np.random.default_rng(0), 32), False),
    ],
)
def test_an_array_is_known_as_pictures_or_recordings(load, are_pictures):
    items = public(load)[:32].astype(np.float32)
    assert look_like_pictures(items, items.shape[1:]) == are_pictures


def test_the_papers_model_is_the_same_whatever_is_taken_out():
    items = keys(30, 0)
    normalised, as_taken = RFPCA().fit(items), RFPCA(align="off", light_tolerance=0).fit(items)
    for name in ("mean_", "rowcov_", "colcov_"):
        assert np.array_equal(getattr(normalised, name), getattr(as_taken, name))
    assert np.array_equal(normalised.expected_weights(items), as_taken.expected_weights(items))
    assert np.array_equal(normalised.transform(items), as_taken.transform(items))


@pytest.mark.parametrize("change", changes.SMALL_CHANGES)
def test_a_small_change_of_light_or_camera_passes(camera_model, change):
    changed = np.array([changes.SMALL_CHANGES[change](frame) for frame in frames(60, 1)])
    assert np.mean(camera_model.predict(changed) < 0) <= 0.1


@pytest.mark.parametrize("gain", [0.5, 0.8, 1.25])
def test_light_beyond_the_tolerance_is_called_lighting(camera_model, gain):
    assert {row.reason for row in rows_of(camera_model, changes.relit(gain, frames(20, 1)))} == {"lighting"}


def test_the_tolerance_is_the_users():
    dimmed = changes.relit(0.8, frames(30, 1))
    assert np.mean(RFPCA(light_tolerance=30).fit(frames(100, 0)).predict(dimmed) < 0) <= 0.1
    assert (RFPCA(light_tolerance=0).fit(frames(100, 0)).predict(changes.relit(0.95, frames(30, 1))) < 0).all()


def test_a_part_far_from_its_usual_place_or_angle_is_called_position(camera_model):
    assert {row.reason for row in rows_of(camera_model, np.array([changes.moved(0.15, f) for f in frames(9, 1)]))} == {
        "position"
    }
    turned = rotate(frames(9, 1), 30, axes=(1, 2), reshape=False, mode="nearest")
    assert {row.reason for row in rows_of(RFPCA(align="on").fit(frames(100, 0)), turned)} == {"position"}


def test_the_place_is_in_the_picture_as_it_was_taken(key_model):
    items, places = keys(12, 1), []
    for item in items:
        metal = np.argwhere(np.maximum.reduce([np.roll(item, (a, b), (0, 1)) for a in (-2, 2) for b in (-2, 2)]) < 110)
        places.append(row_col := metal[len(metal) // 2])
        item[row_col[0] - 1 : row_col[0] + 2, row_col[1] - 1 : row_col[1] + 2] = 160
    rows = rows_of(key_model, items)
    assert {row.reason for row in rows} == {"spot"}
    assert np.abs(np.array([row.place for row in rows]) - places).max() <= 4


def test_the_report_shows_the_normal_part_in_the_flagged_ones_pose():
    rfpca("detect", SAMPLES / "keys", "--report", "page.html")
    cards = re.findall(r"<article.*?>(.*?)</article>", Path("page.html").read_text(), re.DOTALL)
    for card in cards[:4]:
        pictures = re.findall(r'base64,([^"]+)" alt="The (?:flagged|average normal) item', card)
        item, normal = (Image.open(io.BytesIO(b64decode(data))) for data in pictures)
        assert np.corrcoef(np.ravel(item), np.ravel(normal))[0, 1] > 0.9
    assert len(cards) >= 4


def test_a_stray_object_outside_the_crop_is_found(key_model):
    items = keys(10, 1)
    items[:, 2:10, 2:10] = 60
    rows = rows_of(key_model, items)
    assert all(row.outlier and max(row.place) < 16 for row in rows)


@pytest.mark.parametrize("model", ["key_model", "camera_model"])
def test_blank_black_and_partly_missing_pictures_get_a_finite_score(request, model):
    items = (keys if model == "key_model" else frames)(27, 1).astype(float)
    items[0], items[1], items[2], items[3] = 0, 255, 128, 1e30
    items[4, :, ::2], items[5, :40], items[6, 20:50, 20:50] = np.nan, np.nan, np.nan
    for at, item in enumerate(items[7:]):
        item[2 * at : 2 * at + 8, 30:38] = np.nan
    rows = rows_of(request.getfixturevalue(model), items)
    assert np.isfinite([[row.score, row.weight] for row in rows]).all()
    assert all(row.outlier for row in rows[:4])
    assert sum(row.outlier for row in rows[7:]) <= 2


def test_a_fit_survives_blank_and_partly_missing_pictures():
    items = keys(60, 0).astype(np.float32)
    items[0], items[1] = 0, 255
    items[2:12, 10:20, 10:20] = np.nan
    scores = -RFPCA().fit(items).score_samples(items)
    assert np.isfinite(scores).all()
    assert np.argsort(-scores)[:2].tolist() in ([0, 1], [1, 0])


def test_what_a_mask_hides_does_not_count(tmp_path):
    mask, batch = np.zeros((64, 64), np.uint8), frames(40, 1)
    mask[:12, :20] = 255
    batch[:, :12, :20] = 0
    Image.fromarray(mask).save("mask.png")
    model = RFPCA(mask="mask.png").fit(frames(100, 0))
    assert np.mean(model.predict(batch) < 0) <= 0.1
    batch[:, 40, 20:40] ^= 32
    assert (model.predict(batch) < 0).all()


def test_a_normalised_row_does_not_depend_on_the_rest_of_the_batch(key_model):
    batch = keys(20, 1).astype(float)
    batch[3], batch[4, 40:50, 40:50] = 0, np.nan
    assert key_model.score_samples(batch).tolist() == [key_model.score_samples(item[None])[0] for item in batch]


def test_a_stack_is_normalised_as_its_files_are(tmp_path):
    items = pictures(40, (48, 40), colour=True)
    from_files = rfpca("score", write_folder(tmp_path / "frames", items)).column("score")
    assert rfpca("score", write_npy(tmp_path / "frames.npy", items)).column("score") == pytest.approx(
        from_files, abs=0.1
    )


def test_screws_at_any_angle_are_screened(tmp_path):
    rows = trials.screen(tmp_path, public(trials.labelled, "screw"), "--clean")
    assert auroc(*(np.array([row["score"] for row in batch]) for batch in rows.values())) >= 0.96
    assert np.mean([is_on_the_defect(row) for row in rows[trials.FAULTY] if row["outlier"]]) >= 0.75
