import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from sklearn.datasets import load_sample_images

from rfpca_cli import RFPCA, RfpcaError
from rfpca_cli.matrix_t.fitting.update import LineScales
from tests.data import scenes, synthetic
from tests.support import pictures, reference_file


def screened(items, **options):
    model = RFPCA(**options).fit(items)
    weights, scores = model.expected_weights(items), -model.score_samples(items)
    assert model.converged_
    assert np.isfinite([weights, scores]).all()
    return model, weights, scores > 2


def test_heavy_tails_keep_their_plain_weights():
    items = np.load(reference_file("heavy_tails.npy"))
    assert np.median(np.abs(screened(items)[1] / screened(items, plain=True)[1] - 1)) < 0.05


@pytest.mark.parametrize(("normal", "share"), [(1000, 0.09), (1000, 0.25), (1000, 0.4), (8000, 0.4)])
def test_a_tight_cluster_of_outliers_breaks_nothing(normal, share):
    random = np.random.default_rng(0)
    items = synthetic.with_outliers(random, synthetic.draw(random, normal), round(normal * share / (1 - share)))
    model, _, flagged = screened(items)
    assert np.linalg.norm(np.kron(model.colcov_, model.rowcov_) - np.kron(*synthetic.DATA1[::-1])) < 2
    assert flagged[normal:].all()
    assert flagged[:normal].mean() < 0.03
    assert model.n_set_aside_ == pytest.approx(len(items) - normal, abs=5)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("fault", ["black", "blurred", "noisy"])
def test_the_first_steps_on_a_few_large_items_withstand_many_outliers(fault, seed):
    items, random = pictures(120, (100, 100)).astype(np.float32), np.random.default_rng(seed)
    noise = random.normal(size=(48, 100, 100))
    items[:48] = {"black": noise, "blurred": gaussian_filter(items[:48], (0, 2, 2)), "noisy": items[:48] + 15 * noise}[
        fault
    ]
    model, weights, _ = screened(items, random_state=seed)
    assert model.n_set_aside_ == 48
    assert weights[48:] == pytest.approx(1, abs=0.15)


def test_a_large_fit_stops_with_its_weights_near_their_limits():
    items = pictures(110, (100, 100)) * np.random.default_rng(0).uniform(0.7, 1.3, (110, 1, 1))
    (early, weights, _), (late, limits, _) = screened(items), screened(items, tol=1e-11)
    assert early.n_iter_ < late.n_iter_
    assert weights == pytest.approx(limits, rel=3e-3)


@pytest.mark.parametrize("noise", [0, 2])
@pytest.mark.parametrize("blanks", [1, 25])
def test_black_frames_are_flagged(blanks, noise):
    black = np.random.default_rng(0).integers(0, noise + 1, (blanks, 24, 20))
    flagged = screened(np.concatenate([pictures(100), black]))[2]
    assert flagged[100:].all()
    assert flagged[:100].sum() <= 4


@pytest.mark.parametrize(("count", "copies"), [(100, 30), (5000, 4000)])
def test_copies_of_a_normal_item_count_once(count, copies):
    items = pictures(count, (12, 10))
    model, weights, flagged = screened(np.concatenate([items, items[[7] * copies]]))
    assert model.n_set_aside_ >= copies
    assert weights[:count] == pytest.approx(screened(items)[1], rel=0.02)
    assert not flagged[count:].any()


def test_near_duplicates_do_not_draw_the_mean_onto_themselves():
    items = pictures(100).astype(float)
    near = items[7] + np.random.default_rng(0).normal(0, 0.01, (30, 24, 20))
    _, weights, flagged = screened(np.concatenate([items, near]))
    assert 0.5 < np.median(weights[:100]) < 1.5
    assert flagged[:100].sum() <= 5


@pytest.mark.parametrize("constant", [np.s_[:, :, 3], np.s_[:, :, :16], np.s_[:, [0, 1, -2, -1]]])
def test_constant_lines_are_fitted_and_a_change_in_them_is_flagged(constant):
    items = pictures(150)
    items[constant] = 9
    model, weights, flagged = screened(items)
    assert np.median(weights) == pytest.approx(1, abs=0.1)
    assert flagged.sum() <= 6
    items[constant] = 90
    assert model.predict(items[:1]) == [-1]


@pytest.mark.parametrize("scene", [scenes.beam, scenes.silhouette])
def test_the_ends_of_a_range_are_fitted(scene):
    set_aside = [screened(scene(np.random.default_rng(seed), 300))[0].n_set_aside_ for seed in range(3)]
    assert np.mean(set_aside) <= 0.01 * 300


def test_bursty_sensors_leave_the_scale_of_the_quiet_ones_alone():
    random = np.random.default_rng(0)
    items = random.normal(size=(300, 60, 40))
    items[:, :, :5] += random.normal(0, 100, (300, 60, 5)) * (random.random((300, 60, 5)) < 0.2)
    model = screened(items)[0]
    assert np.diag(model.colcov_)[5:] * np.diag(model.rowcov_).mean() == pytest.approx(1, rel=0.1)


@pytest.mark.parametrize("shape", [(12, 8), (40, 30)])
@pytest.mark.parametrize(
    "change",
    [
        lambda items: items * 1e-20,
        lambda items: items * 1e20,
        lambda items: items + 1e8,
        lambda items: items * np.logspace(-5, 5, items.shape[2]),
        lambda items: items * np.logspace(5, -5, items.shape[1])[:, None],
    ],
    ids=["tiny", "huge", "shifted", "column units", "row units"],
)
def test_units_change_no_weight_and_no_verdict(shape, change):
    items = pictures(150, shape).astype(float)
    items[0, :, 0] += np.random.default_rng(0).normal(0, 60, shape[0])
    items[1, :, -1] += np.random.default_rng(1).normal(0, 60, shape[0])
    _, weights, flagged = screened(change(items))
    assert weights == pytest.approx(screened(items)[1], rel=1e-3)
    assert flagged[:2].all()
    assert flagged[2:].sum() <= 6


@pytest.mark.parametrize(("shape", "plain"), [((6, 5), False), ((6, 5), True), ((40, 30), True), ((140, 9), False)])
@pytest.mark.parametrize("value", [1e30, 1e300, -1.7e308])
def test_one_enormous_value_is_flagged(shape, value, plain):
    items = pictures(100, shape).astype(float)
    items[3, 2, 2] = value
    _, weights, flagged = screened(items, plain=plain)
    assert flagged[3]
    assert weights.argmin() == 3
    assert flagged.sum() <= 6


@pytest.mark.parametrize("photo", [0, 1])
def test_tiles_of_a_photo_converge_though_their_channels_are_nearly_alike(photo):
    pixels = load_sample_images().images[photo]
    tiles = pixels[:408, :624].reshape(17, 24, 26, 24, 3).swapaxes(1, 2).reshape(-1, 24, 24, 3)
    assert RFPCA(max_iter=60).fit(np.random.default_rng(0).permutation(tiles)[:300].astype(float)).converged_


@pytest.mark.parametrize("shape", [(1, 2), (1, 9), (9, 1), (2, 2)])
def test_tiny_matrices(shape):
    items = np.random.default_rng(0).normal(size=(300, *shape))
    items[0] += 15
    flagged = screened(items)[2]
    assert flagged[0]
    assert flagged.sum() <= 12


@pytest.mark.parametrize("shape", [(3, 4), (60, 50)])
@pytest.mark.parametrize("count", [5, 6, 9])
def test_the_fewest_items(count, shape):
    weights = screened(pictures(count, shape))[1]
    assert weights.max() / weights.min() < 100


@pytest.mark.parametrize(
    ("items", "cause"),
    [(pictures(4), "found 4"), (pictures(1)[[0] * 50], "all identical"), (pictures(3)[[0, 1, 2] * 9], "3 different")],
)
def test_too_little_to_fit_says_how_much_is_needed(items, cause):
    with pytest.raises(RfpcaError, match=f"{cause}.*at least 5"):
        RFPCA().fit(items)


def test_a_few_different_items_among_many_copies():
    items = pictures(8, (120, 120))[[*range(8), *[0] * 400]]
    assert screened(items)[0].n_set_aside_ >= 400


def test_rounding_in_many_empty_directions_leaves_the_filled_share_positive():
    line = np.ones(400)
    rounded = np.outer(line, line) - 1e-3 * np.eye(400)
    assert LineScales(line, np.zeros(400, bool)).floored(rounded, 1e-3)[1] == pytest.approx(1 / 400)
