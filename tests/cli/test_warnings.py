import re
import warnings

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from rfpca_cli import RFPCA, screen
from tests.data import cycles, scenes
from tests.support import SAMPLES, pictures, rfpca, write_folder, write_npy


def warned(inputs, model):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        screen(inputs, model)
    return " ".join(str(warning.message) for warning in caught)


def test_a_frozen_camera_is_warned_of_even_when_quiet(tmp_path, grey_model):
    done = rfpca("detect", write_folder(tmp_path / "in", [pictures(1)[0]] * 3), "-m", grey_model, "-q")
    assert done.rows == []
    assert re.search(r"3 items in a row are identical, starting at \S*frame0.png: the camera may be frozen", done.err)


def test_a_freeze_is_followed_from_part_to_part(grey_model):
    items = pictures(3000).astype(np.float32)
    items[:, 0, 0] = np.nan
    assert "identical" not in warned(items, grey_model)
    items[700:2900] = items[700]
    assert "2,200 items in a row are identical, starting at X, item 700:" in warned(items, grey_model)
    items[1::2, 11, 11] += 1
    assert "identical" not in warned(items, grey_model)


def test_a_frozen_folder_with_no_model_is_called_so():
    assert "frozen camera" in rfpca("detect", write_npy("a.npy", [pictures(1)[0]] * 30), "-q", status=2).err


@pytest.fixture(scope="module")
def camera():
    frames = scenes.shake_and_flicker(np.random.default_rng(0), 180).astype(np.float32)
    return RFPCA(clean=True).fit(frames[:150]), frames[150:]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda frames: frames * 1.4, r"(3[6-9]|4[0-4])% brighter"),
        (lambda frames: np.roll(frames, (-7, 9), (1, 2)), r"(noisier or sharper and )?shifted 7 px up, 9 px right"),
        (lambda frames: gaussian_filter(frames, (0, 1, 1)), "blurred"),
        (lambda frames: gaussian_filter(frames, (0, 1, 1)) / 2, r"\d+% darker and blurred"),
        (lambda frames: frames + np.random.default_rng(0).normal(0, 6, frames.shape), "noisier or sharper"),
    ],
)
def test_a_change_in_pictures_is_named(camera, change, words):
    model, frames = camera
    assert re.search(rf"probably changed: they are {words}\. If .* `rfpca accept`", warned(change(frames), model))


def test_light_and_pose_that_the_model_allows_are_not_blamed(camera):
    model, frames = camera
    said = warned(np.roll(gaussian_filter(frames, (0, 1, 1)), 2, 2) * 0.88, model)
    assert re.search(r"they are blurred( or blank)?\. ", said)
    spotted = frames * 0.88
    spotted[:, 30:34, 30:34] = 255
    assert "look for faults" in warned(spotted, model)


def test_a_change_in_recordings_is_named(tmp_path):
    random = np.random.default_rng(0)
    made = [cycles.cycle(random, speed_varies=False, rows=200) for _ in range(112)]
    screen(cycles.write_cycles(tmp_path / "good", made[:100]), model := RFPCA(clean=True))
    lower = cycles.write_cycles(tmp_path / "lower", [values - [0, 0, 0.5, 0] for values in made[100:]])
    assert float(re.search(r"they are (\S+) lower in pressure\.", warned(lower, model))[1]) == pytest.approx(
        0.5, abs=0.05
    )
    assert "shorter (150 rows against" in warned(
        cycles.write_cycles(tmp_path / "cut", [each[:150] for each in made[100:]]), model
    )


@pytest.mark.parametrize("line", ["column", "row"])
def test_an_arrays_sensor_is_named_by_its_line(line):
    items = np.load(SAMPLES / "sensors.npy")
    raised = items[:20] + 5 * items[..., 3].std() * (np.arange(items.shape[2]) == 3)
    turn = np.asarray if line == "column" else np.matrix_transpose
    assert f"higher in {line} 3." in warned(turn(raised), RFPCA().fit(turn(items)))
