import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from rfpca_cli import RFPCA, RfpcaWarning, accept, refit, screen
from rfpca_cli.detection.building.examples import RIDGE, _fisher
from tests.network.test_pretrained import flawed, surfaces
from tests.support import pictures, refused, rfpca, write_folder, write_npy

TIMES, SENSOR, FAINT = slice(20, 28), 3, 1.7


def cycles(count, seed, *, faint=0.0):
    """Six noisy sensors. A faint fault raises one of them for a while, by little more than its noise."""
    items = np.random.default_rng(seed).standard_normal((count, 40, 6)) + 5 * np.sin(np.arange(40) / 5)[:, None]
    items[:, TIMES, SENSOR] += faint
    return items


def smudged(count, seed):
    items = pictures(count, (48, 48), seed)
    items[:, 30:36:2, 8:20] += 15
    return items


def flagged(model, items):
    return np.mean(-model.score_samples(items) > 2)


@pytest.fixture(scope="module")
def taught():
    return RFPCA(clean=True).fit(cycles(300, 0), faulty=cycles(10, 1, faint=FAINT))


def test_each_position_is_that_by_a_direction_fitted_without_the_item():
    random = np.random.default_rng(0)
    fitted, examples = random.standard_normal((30, 50)), random.standard_normal((4, 50)) + 1
    normal = np.arange(30) < 25
    direction, of_fitted, of_examples = _fisher(fitted, normal, examples)
    fitted, examples = direction.scaled(fitted), direction.scaled(examples)
    ridge = RIDGE * fitted[normal].var(axis=0).sum()

    def position(item, normal_items, faults):
        centre = normal_items.mean(axis=0)
        scatter = (normal_items - centre).T @ (normal_items - centre)
        return (item - centre) @ np.linalg.solve(scatter + ridge * np.eye(50), faults.mean(axis=0) - centre)

    expected = [position(item, fitted[normal & (np.arange(30) != at)], examples) for at, item in enumerate(fitted)]
    expected += [position(item, fitted[normal], np.delete(examples, at, 0)) for at, item in enumerate(examples)]
    origin = fitted[normal].mean(axis=0) @ direction.weights
    assert np.r_[of_fitted, of_examples] - origin == pytest.approx(expected / np.std(expected[:25]), abs=1e-5)


@pytest.mark.filterwarnings("ignore:most of the items score higher")
@pytest.mark.parametrize("clean", [True, False])
def test_examples_find_their_like_and_keep_the_rate_and_other_faults(clean):
    plain = RFPCA(clean=clean).fit(cycles(300, 0))
    taught = RFPCA(clean=clean).fit(cycles(300, 0), faulty=cycles(10, 1, faint=FAINT))
    faint, others = cycles(200, 2, faint=FAINT), cycles(200, 3)
    others[:, 5, 0] += 8
    assert flagged(taught, faint) > flagged(plain, faint) + 0.2
    assert flagged(taught, cycles(2000, 4)) <= 0.025
    assert np.all(taught.score_samples(others) <= plain.score_samples(others) + 0.5 + 1e-9)
    assert flagged(taught, others) > flagged(plain, others) - 0.1
    np.testing.assert_array_equal(taught.expected_weights(faint), plain.expected_weights(faint))


def test_fitted_items_score_as_new_ones_do_and_no_score_depends_on_its_batch(taught):
    fitted, new = (-taught.score_samples(cycles(300, seed)) for seed in (0, 5))
    assert np.quantile(fitted, [0.5, 0.9]) == pytest.approx(np.quantile(new, [0.5, 0.9]), abs=0.2)
    alone = [-taught.score_samples(item[None])[0] for item in cycles(300, 5)[:5]]
    assert alone == pytest.approx(new[:5], rel=1e-6)


def test_wild_values_and_gaps_get_sound_scores(taught):
    wild, lacking = cycles(3, 6), cycles(100, 7)
    wild[:, :2, 0] = [[1e30, -1e30], [1e8, 0], [-1e300, 1e300]]
    lacking[:, :, 1] = np.nan
    assert np.all(-taught.score_samples(wild) > 10)
    assert flagged(taught, lacking) <= 0.05
    assert flagged(RFPCA(clean=True).fit(cycles(300, 0), faulty=wild), cycles(300, 8)) <= 0.03


def test_a_recording_that_examples_flag_is_placed_where_their_fault_is():
    def write(name, items):
        np.savetxt(name, items.reshape(-1, 6), "%.3f", ",", header="a,b,c,d,e,f", comments="")
        return name

    inputs = write("good.csv", cycles(300, 0)), "--faulty", write("bad.csv", cycles(10, 1, faint=FAINT))
    rfpca("fit", *inputs, "--window", 40, "--clean", "-o", "model")
    rows = rfpca("detect", write("new.csv", cycles(60, 2, faint=FAINT)), "-m", "model", "--explain").rows
    rows = [row for row in rows if row["reason"] == "like-example"]
    assert len(rows) >= 10
    assert np.mean([row["sensor"] == "d" and 18 <= int(row["start"]) % 40 < 28 for row in rows]) >= 0.8


def test_the_command_leaves_out_copies_of_examples_and_tells_what_it_learnt():
    write_folder(Path("all"), np.concatenate([pictures(100, (48, 48)), smudged(8, 1)]))
    write_folder(Path("bad"), smudged(8, 1))
    shutil.copy("all/frame0.png", "mistake.png")
    done = rfpca("fit", "all", "--faulty", "bad", "--faulty", "mistake.png", "--clean", "-o", "model")
    assert "learnt from 9 examples" in done.err
    assert "nothing odd in 1 example of faults (mistake.png)" in done.err
    assert json.loads(rfpca("info", "model", "--json").out).items() >= {"items": 99, "examples": 9}.items()
    assert "9 faults, from bad, mistake.png" in rfpca("info", "model").out

    rows = rfpca("detect", write_folder(Path("new"), smudged(20, 2)), "-m", "model", "--explain").rows
    assert len(rows) >= 16
    assert np.mean([27 <= int(row["row"]) < 39 and 5 <= int(row["col"]) < 23 for row in rows]) >= 0.8
    write_folder(Path("good"), pictures(5, (48, 48), seed=3))
    assert "8 of the 8 items in bad" in rfpca("evaluate", "--normal", "good", "--faulty", "bad", "-m", "model").err
    assert "faults in bad, mistake.png" in rfpca("fit", "all", "--like", "model", "-o", "again").err
    refused("fit", "bad", "--faulty", "bad", "-o", "again", saying=["both normal and faulty"])
    refused("fit", "all", "--faulty", "mistake.png", "-o", "mistake.png", saying=["mistake.png"])
    assert Path("mistake.png").read_bytes() == Path("all/frame0.png").read_bytes()


def test_examples_that_x_holds_too_are_left_out_of_it(taught):
    examples = cycles(10, 1, faint=FAINT)
    again = refit(np.concatenate([examples[:4], cycles(300, 0)]), RFPCA(clean=True).fit(cycles(30, 0)), faulty=examples)
    taught.save("model")
    new = cycles(20, 2, faint=1)
    assert again.score_samples(new) == pytest.approx(taught.score_samples(new), rel=1e-3)
    assert rfpca("score", write_npy("new.npy", new), "-m", "model").column("score") == pytest.approx(
        -taught.score_samples(new), abs=0.01
    )


@pytest.mark.filterwarnings("ignore:most of the items score higher")
def test_each_kind_learns_from_its_own_examples():
    def turned(items):
        return items[:, ::-1, ::-1]

    reference = np.concatenate([pictures(60, (48, 48)), turned(pictures(60, (48, 48), seed=1))])
    plain, taught = (RFPCA(clean=True).fit(reference, faulty=faulty) for faulty in (None, turned(smudged(6, 2))))
    assert len(taught.kinds_) == 2
    upright, faults = smudged(10, 3), turned(smudged(20, 4))
    np.testing.assert_array_equal(taught.score_samples(upright), plain.score_samples(upright))
    assert flagged(taught, faults) > flagged(plain, faults) + 0.2


def test_a_condition_that_is_accepted_passes_though_it_is_like_the_examples(taught):
    with pytest.warns(RfpcaWarning, match="score higher"):
        assert screen(cycles(100, 2, faint=FAINT), taught).summary.flagged > 50
    wider = accept(cycles(40, 3, faint=FAINT), taught)
    assert flagged(wider, cycles(40, 3, faint=FAINT)) == 0
    assert flagged(wider, cycles(200, 4, faint=FAINT)) <= 0.1
    still_taught = accept(cycles(20, 5), taught)
    assert flagged(still_taught, cycles(200, 4, faint=FAINT)) > 0.5


@pytest.mark.slow
def test_the_network_learns_from_examples_and_still_accepts():
    good, bad = write_folder(Path("good"), surfaces(20, seed=7)), write_folder(Path("bad"), flawed(surfaces(3, seed=1)))
    rfpca("fit", good, "--faulty", bad, "--clean", "--pretrained", "--size", "8x12", "-o", "model")
    batch = write_folder(Path("batch"), [*surfaces(3, seed=2), *flawed(surfaces(3, seed=3))])
    assert rfpca("score", batch, "-m", "model").column("outlier").tolist() == [0, 0, 0, 1, 1, 1]
    rfpca("accept", batch / "frame3.png", "-m", "model", "-o", "wider")
    assert rfpca("score", batch, "-m", "wider").column("outlier").tolist()[:4] == [0, 0, 0, 0]
