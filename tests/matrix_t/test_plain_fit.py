import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import digamma
from scipy.stats import matrix_normal, multivariate_t

from rfpca_cli import RFPCA, RfpcaError
from rfpca_cli.detection.opening import open_run
from rfpca_cli.inputs.catalog import Catalog
from rfpca_cli.listener import Listener
from rfpca_cli.matrix_t.fitting.moments import Tally, _digamma_less_log
from rfpca_cli.matrix_t.fitting.pipeline import fit_items
from rfpca_cli.options import FitSettings, PrepareSettings, ReadSettings, Resources
from rfpca_cli.readers.arrays import InMemory
from rfpca_cli.readers.source import Hints
from tests import textbook
from tests.data import synthetic
from tests.support import pictures, reference_file, refused, relative_error, rfpca, write_npy

seeds = st.integers(0, 10_000)
sides = st.integers(1, 7)


def heavy_tailed(seed, rows=4, cols=6, count=120):
    random = np.random.default_rng(seed)
    left, right = (random.normal(size=(side, side)) + 3 * np.eye(side) for side in (rows, cols))
    items = left @ random.normal(size=(count, rows, cols)) @ right / np.sqrt(random.chisquare(4, (count, 1, 1)) / 4)
    return items + random.normal(size=(rows, cols))


def scale(model):
    return np.kron(model.colcov_, model.rowcov_)


@pytest.mark.parametrize("name", ["heavy_tails", "outliers_2pct", "outliers_3pct", "outliers_5pct"])
def test_it_gives_the_authors_results(name):
    data, expected = reference_file(f"{name}.npy"), np.load(reference_file(f"{name}.expected.npz"))
    rfpca("fit", data, "--plain", "-o", "model")
    with h5py.File("model") as model:
        assert model.attrs["log_likelihood"] == pytest.approx(expected["log_likelihood"], rel=1e-7)
        assert model.attrs["df"] == pytest.approx(expected["df"], rel=1e-3)
        found = np.kron(model["colcov"], model["rowcov"])
        assert np.trace(model["colcov"]) == pytest.approx(10)
    assert relative_error(found, np.kron(expected["colcov"], expected["rowcov"])) < 2e-3
    assert rfpca("score", data, "-m", "model").column("weight") == pytest.approx(expected["weight"], rel=2e-3)


@given(seeds, sides, sides)
def test_the_likelihood_is_scipys_and_the_mean_weight_is_one(seed, rows, cols):
    items = heavy_tailed(seed, rows, cols)
    model = RFPCA(plain=True).fit(items)
    density = multivariate_t(model.mean_.T.ravel(), scale(model), model.df_)
    assert model.log_likelihood_ == pytest.approx(density.logpdf(items.mT.reshape(len(items), -1)).sum(), rel=1e-10)
    assert model.expected_weights(items).mean() == pytest.approx(1, abs=1e-4)


def test_infinite_df_is_the_matrix_normal():
    items = heavy_tailed(0)
    model = RFPCA(plain=True, df=np.inf).fit(items)
    assert model.mean_ == pytest.approx(items.mean(axis=0))
    assert model.log_likelihood_ == pytest.approx(
        matrix_normal(model.mean_, model.rowcov_, model.colcov_).logpdf(items).sum()
    )
    assert set(model.expected_weights(items)) == {1}


@given(seeds, st.sampled_from(["px-ecme", "ecme"]), st.sampled_from([None, 3.0, np.inf]), st.integers(0, 12))
def test_the_likelihood_never_falls(seed, algorithm, df, outliers):
    items = synthetic.with_outliers(np.random.default_rng(seed), heavy_tailed(seed), outliers)
    catalog = Catalog(["X"], [InMemory.of("X", items, Hints(ReadSettings()))])
    with open_run(catalog, ReadSettings(), PrepareSettings(), Resources(), Listener()) as run:
        history = fit_items(run.stack, FitSettings(plain=True, algorithm=algorithm, df=df, max_iter=60)).history
    assert np.diff(history).min() > -1e-8


def test_gross_outliers_cost_a_fit_few_iterations():
    items = synthetic.timing_set(np.random.default_rng(0), 400)[:, :40, :40]
    model, oracle = RFPCA(plain=True, tol=1e-8).fit(items), textbook.fit(items, tol=1e-12)
    assert model.n_iter_ <= 4
    assert model.log_likelihood_ == pytest.approx(oracle.history[-1], rel=1e-7)


def test_both_algorithms_reach_one_point_and_px_ecme_far_sooner():
    items = heavy_tailed(1)
    fast, slow = (RFPCA(plain=True, algorithm=algorithm).fit(items) for algorithm in ("px-ecme", "ecme"))
    assert fast.log_likelihood_ == pytest.approx(slow.log_likelihood_, rel=1e-9)
    assert relative_error(scale(fast), scale(slow)) < 1e-3
    assert 4 * fast.n_iter_ < slow.n_iter_


@given(seeds, sides, sides)
def test_weights_survive_transposition_and_affine_maps(seed, rows, cols):
    random = np.random.default_rng(seed + 1)
    items = heavy_tailed(seed, rows, cols)
    left, right = (random.normal(size=(side, side)) + 3 * np.eye(side) for side in (rows, cols))
    expected = RFPCA(plain=True).fit(items).expected_weights(items)
    for changed in (items.mT, left @ items @ right + random.normal(0, 1e6, (rows, cols))):
        assert RFPCA(plain=True).fit(changed).expected_weights(changed) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("df", [None, 5.0])
@pytest.mark.parametrize("offset", [0, 1e7])
def test_the_float32_pass_matches_the_textbook_with_fewer_items_than_cells(df, offset):
    items = synthetic.with_outliers(np.random.default_rng(0), heavy_tailed(2, 40, 30, 150), 2) + offset
    model, oracle = RFPCA(plain=True, df=df).fit(items), textbook.fit(items, df=df, tol=1e-13)
    assert model.log_likelihood_ == pytest.approx(oracle.history[-1], rel=1e-7)
    assert model.df_ == pytest.approx(oracle.df, rel=1e-3)
    assert model.expected_weights(items) == pytest.approx(oracle.weights, rel=2e-3)


def test_ill_conditioned_data_falls_back_to_float64():
    items = heavy_tailed(3, 40, 30, 150)
    mixing = np.linalg.qr(np.random.default_rng(0).normal(size=(30, 30)))[0]
    squashed = items @ (mixing * np.logspace(0, -4.5, 30)) @ mixing.T
    weights = [RFPCA(plain=True).fit(data).expected_weights(data) for data in (items, squashed)]
    assert weights[1] == pytest.approx(weights[0], rel=1e-3)


def test_many_items_give_the_textbook_fit_from_a_binned_tally_and_a_warm_start():
    items = heavy_tailed(4, 3, 2, 30_000)
    model, oracle = RFPCA(plain=True).fit(items), textbook.fit(items, tol=1e-13)
    assert model.df_ == pytest.approx(oracle.df, rel=1e-3)
    assert model.log_likelihood_ == pytest.approx(oracle.history[-1], rel=1e-8)


def test_a_tally_stays_small():
    part = Tally(np.random.default_rng(0).chisquare(40, 50_000), np.full(50_000, 40), np.ones(50_000))
    assert len((part + part).counts) < 2000
    assert (part + part).counts.sum() == 100_000


@pytest.mark.parametrize("x", [0.3, 1.005, 7.5, 16, 5000.5])
def test_digamma_is_scipys(x):
    assert _digamma_less_log(x) == pytest.approx(digamma(x) - np.log(x), abs=1e-13)


def test_a_fit_that_does_not_converge_says_so(tmp_path):
    data = write_npy(tmp_path / "items.npy", heavy_tailed(0))
    assert "did not converge" in rfpca("fit", data, "-o", "model", "--max-iter", 1, "-q").err
    assert "NOT converged after 1 iteration" in rfpca("info", "model").out


def test_a_collapse_is_a_clear_error(tmp_path):
    items = pictures(60)
    items[30:] = items[0]
    refused("fit", write_npy(tmp_path / "copies.npy", items), "--plain", "-o", "m", saying=["copies.npy", "collapsed"])


@pytest.mark.parametrize("column", [lambda items: 3.3, lambda items: items[..., 1] - items[..., 2]])
def test_a_singular_factor_is_a_clear_error(column):
    items = heavy_tailed(0, 40, 30)
    items[..., 0] = column(items)
    with pytest.raises(RfpcaError, match="collapsed"):
        RFPCA(plain=True).fit(items)
