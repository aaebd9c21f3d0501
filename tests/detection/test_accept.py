import json
from pathlib import Path

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from rfpca_cli import RFPCA, RfpcaWarning, accept, screen
from tests.data import acceptance, cycles, scenes
from tests.store.released import unpack_release
from tests.support import pictures, public, refused, rfpca, write_folder, write_npy


def flagged(model, items):
    return np.mean([row.outlier for row in screen(items, model)])


def refocused(frames):
    return np.round(0.7 * gaussian_filter(frames.astype(float), (0, 1.2, 1.2))).astype(np.uint8)


def stained(frames):
    frames = frames.copy()
    frames[:, 40:46, 20:26] //= 2
    return frames


@pytest.fixture(scope="module")
def camera():
    frames = scenes.shake_and_flicker(np.random.default_rng(0), 500)
    return RFPCA(clean=True).fit(frames[:200]), frames[200:]


def test_a_new_condition_passes_and_its_defects_do_not(camera):
    model, frames = camera
    shown, later = refocused(frames[:20]), refocused(frames[20:120])
    wider = accept(shown, model)
    assert (flagged(model, later), flagged(wider, shown)) == (1, 0)
    assert flagged(wider, later) <= 0.15
    assert flagged(wider, frames[120:220]) <= 0.05
    defects = wider.explain(refocused(stained(frames[220:240])))
    assert {row.reason for row in defects} == {"spot"}
    assert all(37 <= row.place[0] <= 48 and 17 <= row.place[1] <= 28 for row in defects)
    assert wider.expected_weights(later).tolist() == model.expected_weights(later).tolist()


def test_acceptances_add_up_and_a_row_does_not_depend_on_its_batch(camera):
    model, frames = camera
    moved = np.roll(frames, 9, axis=2)
    accept(moved[20:40], accept(refocused(frames[:20]), model)).save("model")
    batch = np.concatenate([refocused(frames[:60]), moved[20:80]])
    scores = [row.score for row in screen(batch, "model")]
    assert np.mean(np.greater(scores, 2)) <= 0.1
    assert [screen(batch[at, None], "model")[0].score for at in (0, 50, 110)] == pytest.approx(
        np.take(scores, [0, 50, 110])
    )


def test_more_items_than_become_prototypes_all_pass(camera):
    model, frames = camera
    assert flagged(accept(refocused(frames), model), refocused(frames)) == 0


def test_a_gross_outlier_is_warned_of_and_teaches_nothing(camera):
    model, frames = camera
    shown = np.concatenate([refocused(frames[:20]), refocused(stained(frames[20:21])), 0 * frames[:1]])
    with pytest.warns(RfpcaWarning, match=r"2 gross outliers \(X, item 20; X, item 21\)"):
        wider = accept(shown, model)
    assert flagged(wider, shown) == 0
    assert flagged(wider, refocused(stained(frames[30:50]))) == 1


def test_a_lone_dark_picture_and_a_wild_one_let_nothing_else_pass(camera):
    model, frames = camera
    shown = np.stack([frames[0] * 0.6, stained(frames)[1], frames[2] * 1e12, frames[3]])
    with pytest.warns(RfpcaWarning, match="3 gross outliers"):
        wider = accept(shown, model)
    assert flagged(wider, shown) == 0
    assert flagged(wider, np.concatenate([frames[10:20] * 0.6, stained(frames[20:30])])) == 1


def test_a_group_with_no_resemblance_is_warned_of(camera):
    noise = np.random.default_rng(0).integers(0, 256, (8, 64, 64), np.uint8)
    with pytest.warns(RfpcaWarning, match="gross outliers .* with no resemblance"):
        accept(noise, camera[0])


@pytest.mark.parametrize(
    "change",
    [lambda values: values + 30 * cycles.NOISE * [0, 0, 1, 0], lambda values: 2 * values, lambda values: values[:200]],
    ids=["offset", "gain", "length"],
)
def test_recordings_from_tables(tmp_path, change):
    random = np.random.default_rng(0)
    made = [cycles.cycle(random, speed_varies=False, rows=250) for _ in range(200)]
    screen(cycles.write_cycles(tmp_path / "good", made[:100]), model := RFPCA(clean=True))
    shown, later = (cycles.write_cycles(tmp_path / f"{at}", map(change, made[at : at + 20])) for at in (100, 120))
    wider = accept(shown, model)
    assert (flagged(model, later), flagged(wider, shown)) == (1, 0)
    assert flagged(wider, later) <= 0.15
    assert flagged(wider, cycles.write_cycles(tmp_path / "earlier", made[140:])) <= 0.05
    for values in made[140:160]:
        values[60:90, 1] += 10 * cycles.NOISE[1]
    rows = screen(cycles.write_cycles(tmp_path / "faulty", map(change, made[140:160])), wider)
    assert {row.sensor for row in rows} == {"stroke"}


def test_an_offset_on_a_real_rig_hides_no_faults(tmp_path):
    figures = public(acceptance.of_hydraulic, tmp_path, 1, 5)
    assert figures["later"] <= 0.05
    assert figures["defects"] >= 0.9 * figures["defects as taken"]


@pytest.mark.parametrize("count", [1, 2, 5])
@pytest.mark.parametrize("shape", [(1, 1), (3, 30), (24, 20)])
def test_few_items_with_gaps_and_wild_values(count, shape):
    items = pictures(40 + count, shape).astype(float)
    shown = items[40:] + 90
    shown[0, 0, 0], shown[-1, 1:2, 1:] = 1e30, np.nan
    assert flagged(accept(shown, RFPCA().fit(items[:40])), shown) == 0


def test_the_command_replaces_the_model_and_info_tells(tmp_path, grey_model):
    Path("model").write_bytes(grey_model.read_bytes())
    (write_folder(tmp_path / "dim", pictures(12) // 2) / "empty.png").touch()
    assert "accepted 12 of 13 items" in rfpca("accept", "dim", "-m", "model", "-o", "model").err
    assert "accepted        12 items from dim\n" in rfpca("info", "model").out
    assert json.loads(rfpca("info", "model", "--json").out)["accepted"] == [{"inputs": "dim", "items": 12, "gross": 0}]
    assert [row.reason for row in screen("dim", "model") if row.outlier] == ["unreadable"]
    refused("accept", write_npy("a.npy", pictures(3)), "-m", "model", "-o", "a.npy", saying=["it holds data"])


def test_format_1_is_told_to_fit_again():
    unpack_release("version1-grey")
    refused("accept", "batch", "-m", "model", "-o", "new", saying=["model has format version 1", "Fit it again"])
    assert not Path("new").exists()
