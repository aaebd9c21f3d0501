import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from scipy.ndimage import gaussian_filter
from scipy.stats import multivariate_t

from rfpca_cli import RFPCA
from rfpca_cli.matrix_t.gap_solvers import Staircase
from tests.data import datasets, synthetic
from tests.support import pictures, public, refused, relative_error, rfpca, write_npy


def marginal(model, item):
    """The dense multivariate t of the observed cells, and their values."""
    values = item.T.ravel()
    seen = ~np.isnan(values)
    scale = np.kron(model.colcov_, model.rowcov_)[np.ix_(seen, seen)]
    return multivariate_t(model.mean_.T.ravel()[seen], scale, model.df_), values[seen]


def dense_weight(model, item):
    density, values = marginal(model, item)
    residual = values - density.loc
    return (model.df_ + len(values)) / (model.df_ + residual @ np.linalg.solve(density.shape, residual))


def with_gaps(items, share, seed=0, *, shared=False):
    return np.where(np.random.default_rng(seed).random(items.shape[shared:]) < share, np.nan, items)


@pytest.fixture(scope="module")
def complete_model():
    return RFPCA(df=6).fit(pictures(100, (36, 30)))


@pytest.mark.parametrize("share", [0.002, 0.1, 0.6])
@pytest.mark.parametrize("shared", [False, True])
@settings(max_examples=2)
@given(seed=st.integers(0, 1000))
def test_the_weight_is_that_of_the_observed_cells(complete_model, seed, share, shared):
    items = with_gaps(pictures(2, (36, 30), seed), share, seed, shared=shared)
    expected = [dense_weight(complete_model, item) for item in items]
    assert complete_model.expected_weights(items) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("shared", [False, True])
def test_the_fit_is_a_maximum_of_the_observed_likelihood(shared):
    items = with_gaps(synthetic.draw(np.random.default_rng(0), 150, df=5), 0.2, shared=shared)
    model = RFPCA(plain=True).fit(items)

    def likelihood():
        return sum(density.logpdf(values) for density, values in (marginal(model, item) for item in items))

    best, rowcov = likelihood(), model.rowcov_
    assert model.log_likelihood_ == pytest.approx(best, rel=1e-9)
    for factors in ([1.02] * 4, [0.98] * 4, [1.03, 1, 1, 1], [0.97, 1, 1, 1]):
        model.rowcov_ = rowcov * np.outer(factors, factors)
        assert likelihood() < best


@pytest.mark.slow
def test_large_gaps_give_nearly_the_fit_of_the_complete_items():
    items = pictures(120, (36, 30)).astype(float)
    gappy = with_gaps(items, 0.45)
    whole, model = RFPCA(plain=True).fit(items), RFPCA(plain=True).fit(gappy)
    assert model.converged_
    error = relative_error(np.kron(model.colcov_, model.rowcov_), np.kron(whole.colcov_, whole.rowcov_))
    assert error < 0.33  # exact EM gives 0.23
    exact = sum(density.logpdf(values) for density, values in (marginal(model, item) for item in gappy))
    assert model.log_likelihood_ == pytest.approx(exact, rel=0.01)


def test_a_large_round_mask_gives_exact_weights(tmp_path):
    items, (rows, cols) = pictures(30, (56, 56)).astype(float), np.mgrid[:56, :56]
    items[:, (rows - 27.5) ** 2 + (cols - 27.5) ** 2 > 18**2] = np.nan
    rfpca("fit", write_npy(tmp_path / "round.npy", items), "-o", "model", "--max-iter", 2)
    model = RFPCA.load("model")
    assert model.expected_weights(items[:1]) == pytest.approx([dense_weight(model, items[0])], rel=1e-5)


def test_the_likelihood_is_exact_under_a_mask_of_many_cells():
    items = with_gaps(pictures(40, (32, 28)), 0.6, shared=True)
    model = RFPCA(plain=True, max_iter=3).fit(items)
    density, seen = marginal(model, items[0])[0], ~np.isnan(items[0].T)
    assert model.log_likelihood_ == pytest.approx(density.logpdf(items.mT[:, seen]).sum(), rel=1e-6)


def test_the_scale_is_recovered_and_outliers_found_with_15_percent_missing(tmp_path):
    factors = synthetic.factor([5], np.linspace(0.8, 0.5, 11)), synthetic.factor([4, 3], np.linspace(0.5, 0.3, 6))
    items = synthetic.draw(np.random.default_rng(0), 1010, factors)
    items[1000:] *= 4
    data = write_npy(tmp_path / "gaps.npy", with_gaps(items, 0.15))
    rfpca("fit", data, "-o", "model")
    model, flagged = RFPCA.load("model"), rfpca("score", data, "-m", "model").column("outlier")
    assert relative_error(np.kron(model.colcov_, model.rowcov_), np.kron(*factors[::-1])) < 0.08
    assert flagged[1000:].all()
    assert flagged[:1000].mean() <= 0.025


def test_gaps_alone_raise_no_alarm(complete_model):
    items = pictures(100, (36, 30), seed=1).astype(float)
    items[:30, 5:20, 5:15] = items[30:50, :, 7] = np.nan
    items[50:] = with_gaps(items[50:], 0.15)
    assert (complete_model.predict(items) == -1).sum() <= 4


@pytest.mark.parametrize("name", ["mask.png", "mask.npy"])
@pytest.mark.parametrize("shape", [(24, 20), (200, 20)])
def test_masked_cells_are_never_looked_at(tmp_path, name, shape):
    items, mask = pictures(60, shape).astype(float), np.zeros(shape, np.uint8)
    mask[3:8, 5:12] = 255
    Image.fromarray(mask).save("mask.png")
    np.save("mask.npy", mask > 0)
    rfpca("fit", write_npy(tmp_path / "items.npy", items), "--mask", name, "-o", "model")
    before = rfpca("score", "items.npy", "-m", "model")
    items[:30, mask > 0], items[30:, mask > 0] = 1e6, np.inf
    after = rfpca("score", write_npy(tmp_path / "items.npy", items), "-m", "model")
    assert after.column("weight") == pytest.approx(before.column("weight"), rel=1e-6)


def test_a_mask_may_hide_more_than_its_models_but_not_less(tmp_path):
    data, mask = write_npy(tmp_path / "items.npy", pictures(40)), np.zeros((3, 24, 20))
    mask[:2, 0, 0] = mask[1:, 5, 5] = 1
    for at in range(3):
        np.save(f"mask{at}.npy", mask[at])
    np.save("small.npy", np.zeros((3, 3)))
    rfpca("fit", data, "--mask", "mask0.npy", "-o", "model")
    assert rfpca("score", data, "-m", "model", "--mask", "mask1.npy").out != rfpca("score", data, "-m", "model").out
    refused("score", data, "-m", "model", "--mask", "mask2.npy", saying=["mask2.npy", "contradicts"])
    refused("score", data, "--mask", "small.npy", saying=["small.npy", "3x3", "24x20"])


def test_cells_that_are_never_observed_are_masked():
    items = pictures(80).astype(float)
    items[:, :, 4:] = np.nan
    model = RFPCA().fit(items)
    assert (model.predict(items) == -1).sum() <= 4
    assert model.expected_weights(np.nan_to_num(items, nan=1e4)) == pytest.approx(model.expected_weights(items))


def test_unusable_items_get_reasons_of_their_own(tmp_path):
    items = pictures(60).astype(np.float32)
    items[3], items[4, 2:], items[5, 0, 0], items[6, 0, 0] = np.nan, np.nan, -np.inf, np.nan
    done = rfpca("score", write_npy(tmp_path / "items.npy", items))
    assert [row["reason"] for row in done.rows[3:6]] == ["incomplete", "incomplete", "infinite"]
    assert np.flatnonzero(np.isnan(done.column("weight"))).tolist() == [3, 4, 5]
    assert done.column("outlier")[3:6].all()
    assert "items.npy, item 5" in done.err


def test_projection_fills_gaps_with_their_conditional_means():
    items = synthetic.draw(np.random.default_rng(0), 200)
    model = RFPCA(rank=(4, 10)).fit(items)
    values, scale = with_gaps(items[:1], 0.3)[0].T.ravel(), np.kron(model.colcov_, model.rowcov_)
    seen, mean = ~np.isnan(values), model.mean_.T.ravel()
    expected = mean + scale[:, seen] @ np.linalg.solve(scale[np.ix_(seen, seen)], (values - mean)[seen])
    assert model.inverse_transform(model.transform(with_gaps(items[:1], 0.3)))[0].T.ravel() == pytest.approx(expected)


def shaped_gaps(shape):
    """One pattern of each kind that the solvers tell apart, with up to half of the cells."""
    random = np.random.default_rng(0)
    down, across = np.mgrid[-1 : 1 : shape[0] * 1j, -1 : 1 : shape[1] * 1j]
    radius = np.hypot(down, across)
    return [
        radius > 0.85,
        radius < 0.6,
        (np.abs(down - 0.3) < 0.1) | (np.abs(across) < 0.1),
        (radius > 0.9) | (radius < 0.3) | (random.random(shape) < 0.02),
        np.abs(down + across) < 0.5,
        gaussian_filter(random.standard_normal(shape), 3) > 0,
        random.random(shape) < 0.5,
        random.random(shape) < 0.04,
    ]


@pytest.mark.parametrize("noise", [0.3, 0.01], ids=["rough", "smooth"])
def test_gaps_of_any_shape_give_the_distance_of_the_observed_cells_in_any_batch(noise):
    random = np.random.default_rng(0)
    items = gaussian_filter(random.standard_normal((68, 32, 28)), (0, 2, 2)) + noise * random.normal(size=(68, 32, 28))
    model, items = RFPCA(df=6, align="off").fit(items[:60]), items[60:]
    items[np.array(shaped_gaps((32, 28)))] = np.nan
    expected = [dense_weight(model, item) for item in items]
    cells = np.isfinite(items).sum(axis=(1, 2))
    assert (6 + cells) / (6 + model.mahalanobis(items)) == pytest.approx(expected, rel=1e-7)
    alone = model.explain(items)
    assert [row.weight for row in alone] == pytest.approx(expected, rel=1e-3)
    twice = model.explain(np.concatenate([items[::-1], items]))[8:]
    assert [row.weight for row in twice] == pytest.approx([row.weight for row in alone], rel=1e-6)
    assert [row.score for row in twice] == pytest.approx([row.score for row in alone], abs=1e-4)


def test_ragged_gaps_in_real_recordings_whose_sensors_are_nearly_alike():
    items = public(datasets.auslan)["train"]
    model = RFPCA(df=6).fit(items)
    field = gaussian_filter(np.random.default_rng(0).normal(size=items.shape), (0, 3, 3))
    items = np.where(field > np.median(field, axis=(1, 2), keepdims=True), np.nan, items)[:200]
    exact = (6 + np.isfinite(items).sum(axis=(1, 2))) / (6 + model.mahalanobis(items))
    usable = np.flatnonzero(np.isfinite(exact))
    assert exact[usable[0]] == pytest.approx(dense_weight(model, items[usable[0]]), rel=1e-6)
    assert model.expected_weights(items)[usable] == pytest.approx(exact[usable], rel=3e-4)


def test_a_fit_with_a_staircase_of_gaps_is_that_of_the_dense_inverse(monkeypatch):
    items = synthetic.draw(np.random.default_rng(0), 150, df=5)
    items[::2, 1:3, 2:7] = items[::2, 3, 3:5] = items[1::4, :, 8] = np.nan
    model = RFPCA(plain=True).fit(items)
    monkeypatch.setattr(Staircase, "suits", lambda holes: False)
    dense = RFPCA(plain=True).fit(items)
    assert model.rowcov_ == pytest.approx(dense.rowcov_, rel=1e-6)
    assert model.colcov_ == pytest.approx(dense.colcov_, rel=1e-6)
    exact = sum(density.logpdf(values) for density, values in (marginal(model, item) for item in items))
    assert model.log_likelihood_ == pytest.approx(exact, rel=1e-9)
