import pickle

import numpy as np
import pytest
from scipy import stats
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline

from rfpca_cli import RFPCA, RfpcaWarning
from rfpca_cli.detection.building import training
from tests.data import synthetic
from tests.support import pictures, relative_error

ITEMS = synthetic.draw(np.random.default_rng(0), 300, df=5) * np.geomspace(1, 1000, 10)


@pytest.fixture(scope="module")
def model():
    return RFPCA().fit(ITEMS)


@pytest.mark.parametrize("missing", [0, 0.1, 0.6])
def test_distances_and_densities_are_scipys_for_the_observed_cells(model, missing):
    items, scale = ITEMS[:20].copy(), np.kron(model.rowcov_, model.colcov_)
    for item in items:
        item.flat[np.random.default_rng(int(abs(item[0, -1]))).permutation(40)[: int(40 * missing)]] = np.nan
    for item, distance, density in zip(items, model.mahalanobis(items), model.log_density(items), strict=True):
        seen = ~np.isnan(item.ravel())
        residual, own = (item - model.mean_).ravel()[seen], scale[np.ix_(seen, seen)]
        assert distance == pytest.approx(residual @ np.linalg.solve(own, residual))
        assert density == pytest.approx(stats.multivariate_t(shape=own, df=model.df_).logpdf(residual))


def test_with_infinite_df_it_is_the_matrix_normal_and_the_criteria_prefer_the_t(model):
    normal = RFPCA(df=np.inf, plain=True).fit(ITEMS)
    densities = stats.matrix_normal(normal.mean_, normal.rowcov_, normal.colcov_).logpdf(ITEMS)
    assert normal.log_density(ITEMS) == pytest.approx(densities)
    assert normal.score(ITEMS) == pytest.approx(normal.log_likelihood_ / 300)
    parameters = 40 + 10 + 55 - 1
    assert normal.aic(ITEMS) == pytest.approx(-2 * densities.sum() + 2 * parameters)
    assert model.bic(ITEMS) == pytest.approx(-600 * model.score(ITEMS) + (parameters + 1) * np.log(300))
    assert GridSearchCV(RFPCA(), {"df": [5, np.inf]}, cv=2).fit(ITEMS).best_params_ == {"df": 5}


def test_an_unusable_item_has_no_density_and_is_named(model):
    items = np.concatenate([ITEMS[:5], np.full((1, 4, 10), np.inf)])
    with pytest.warns(RfpcaWarning, match="infinite"):
        assert model.score(items) == pytest.approx(model.log_density(items)[:5].mean())
    assert np.isnan(model.mahalanobis(items)[5])


def test_samples_follow_the_fitted_distribution(model):
    drawn = model.sample(20_000, random_state=1)
    assert stats.kstest(model.mahalanobis(drawn) / 40, stats.f(40, model.df_).cdf).pvalue > 0.01
    assert np.array_equal(model.sample(3, 1), model.sample(3, 1))
    assert not np.array_equal(model.sample(3), model.sample(3))


def test_the_components_describe_the_transform():
    model = RFPCA(rank=0.95, whiten=False)
    projected = model.fit_transform(ITEMS).reshape(300, *model.rank_)
    assert projected == pytest.approx(model.row_components_.T @ (ITEMS - model.mean_) @ model.col_components_)
    rebuilt, (rows, cols) = model.inverse_transform(projected), model.rank_
    whitened = model.set_params(whiten=True).transform(ITEMS).reshape(projected.shape)
    assert whitened == pytest.approx(
        projected / np.sqrt(np.outer(model.row_variances_[:rows], model.col_variances_[:cols]))
    )
    assert relative_error(model.inverse_transform(whitened), rebuilt) < 1e-12


def test_a_reduced_size_is_warned_of(recwarn):
    items = np.random.default_rng(0).normal(size=(30, 200, 6))
    with pytest.warns(RfpcaWarning, match="200x6 are reduced to 128x6"):
        RFPCA().fit_transform(items)
    RFPCA(size=(128, 6)).fit_transform(items)
    assert not any("reduced" in str(each.message) for each in recwarn)


def test_a_pipeline_fits_no_detector_until_one_is_needed(monkeypatch):
    items, trained, train = pictures(60), [], training.train_detector
    expected = RFPCA().fit(items).score_samples(pictures(60))
    monkeypatch.setattr(training, "train_detector", lambda *args, **more: trained.append(1) or train(*args, **more))
    pipeline = make_pipeline(RFPCA(), KNeighborsClassifier(1)).fit(items, np.arange(60) % 2)
    assert (pipeline.score(items, np.arange(60) % 2), trained) == (1, [])
    items[:] = 0
    pipeline[0].set_params(random_state=5)
    assert list(pickle.loads(pickle.dumps(pipeline))[0].score_samples(pictures(60))) == list(expected)
    assert (list(pipeline[0].score_samples(pictures(60))), trained) == (list(expected), [1])


def test_a_postponed_fit_needs_the_mask_file_no_more(tmp_path):
    items, mask = pictures(40), tmp_path / "mask.npy"
    np.save(mask, np.eye(24, 20))
    at_once, postponed = RFPCA(mask=mask).fit(items), RFPCA(mask=mask)
    postponed.fit_transform(items)
    mask.unlink()
    assert postponed.score_samples(items) == pytest.approx(at_once.score_samples(items))
