import numpy as np
import pytest
from scipy.stats import invwishart, multivariate_t
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import KNeighborsClassifier

from benchmarks.paper.classification import errors_by_rank
from benchmarks.paper.rivals import MatrixVariateT, fit_bpca, fit_tpca
from tests.data import synthetic
from tests.harness import auroc
from tests.support import relative_error

ROWCOV, COLCOV = synthetic.DATA1


@pytest.mark.parametrize("one_row", [True, False])
def test_the_matrix_variate_t_of_one_line_is_a_multivariate_t(one_row):
    values = np.random.default_rng(0).normal(size=(5, 10))
    factors = (np.array([[2.0]]), COLCOV)[:: 1 if one_row else -1]
    items = values[:, None] if one_row else values[..., None]
    found = MatrixVariateT(np.zeros(items.shape[1:]), *factors, df=4.5).log_densities(items)
    assert found == pytest.approx(multivariate_t(shape=2 * COLCOV / 4.5, df=4.5).logpdf(values))


def test_tpca_climbs_to_the_parameters_of_its_own_distribution():
    random = np.random.default_rng(0)
    mixing = np.linalg.cholesky(invwishart(6 + 3, ROWCOV).rvs(4000, random))
    model, history = fit_tpca(mixing @ random.normal(size=(4000, 4, 10)) @ np.linalg.cholesky(COLCOV).T + 3)
    assert np.diff(history).min() > -1e-6
    assert model.df == pytest.approx(6, rel=0.1)
    assert model.mean == pytest.approx(3, abs=0.1)
    assert relative_error(np.kron(model.colcov, model.rowcov), np.kron(COLCOV, ROWCOV)) < 0.1


def test_bpca_recovers_a_matrix_normal():
    _, rowcov, colcov = fit_bpca(synthetic.draw(np.random.default_rng(0), 20_000))
    assert relative_error(np.kron(colcov, rowcov), np.kron(COLCOV, ROWCOV)) < 0.03


def test_the_measures_are_scikit_learns():
    random = np.random.default_rng(0)
    labels = np.arange(80) % 2
    items = random.normal(size=(80, 3, 4)) + 0.5 * labels[:, None, None]
    flat, ties = items[:, :2, :3].reshape(80, -1), items[:, 0, 0].round()
    right = KNeighborsClassifier(1).fit(flat[:50], labels[:50]).score(flat[50:], labels[50:])
    assert errors_by_rank(items[:50], labels[:50], items[50:], labels[50:])[1, 2] == pytest.approx(1 - right)
    assert auroc(ties[::2], ties[1::2]) == pytest.approx(roc_auc_score(labels, ties))
