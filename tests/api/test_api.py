import json
import pickle

import numpy as np
import pytest

import rfpca_cli
from rfpca_cli import RFPCA, RfpcaError, RfpcaWarning, screen
from tests.support import SAMPLES, pictures, rfpca, write_npy


def test_the_public_names():
    assert sorted(rfpca_cli.__all__) == [
        "Evaluation",
        "RFPCA",
        "RfpcaError",
        "RfpcaWarning",
        "Row",
        "Rows",
        "Summary",
        "__version__",
        "accept",
        "evaluate",
        "read_items",
        "read_runs",
        "refit",
        "screen",
    ]
    assert all(hasattr(rfpca_cli, name) for name in rfpca_cli.__all__)


@pytest.mark.slow
def test_the_estimator_and_the_command_line_agree():
    data = SAMPLES / "sensors.npy"
    items, done = np.load(data), rfpca("score", data, "--seed", 3, "--threshold", 1.5)
    model = RFPCA(random_state=3, threshold=1.5).fit(items)
    assert model.expected_weights(items) == pytest.approx(done.column("weight"), rel=1e-6)
    assert -model.score_samples(items) == pytest.approx(done.column("score"), abs=1e-4)
    assert list(model.predict(items) == -1) == list(model.decision_function(items) < 0) == list(done.column("outlier"))
    model.save("model")
    rfpca("project", data, "-m", "model", "-o", "z.npy")
    assert np.load("z.npy").reshape(len(items), -1) == pytest.approx(RFPCA.load("model").transform(items))


def test_screen_returns_the_commands_rows():
    printed = map(json.loads, rfpca("score", SAMPLES / "parts", "--format", "jsonl").out.splitlines())
    for row, record in zip(screen(SAMPLES / "parts"), printed, strict=True):
        assert (row.source, row.index, row.outlier, row.reason) == tuple(
            record[key] for key in ("source", "index", "outlier", "reason")
        )
        assert (row.weight, row.score) == pytest.approx((record["weight"], record["score"]), abs=1e-4)
        assert row.place == (tuple(record["place"].values()) if row.outlier else None)


@pytest.mark.parametrize("colour", [False, True])
def test_inverse_transform_at_full_rank_restores_the_items(colour):
    items = pictures(60, (6, 5), colour=colour)
    model = RFPCA(rank=(6, 15 if colour else 5))
    assert model.inverse_transform(model.fit_transform(items)) == pytest.approx(items)


def test_it_works_in_a_pipeline_a_search_a_clone_and_a_pickle():
    from sklearn.base import clone, is_outlier_detector
    from sklearn.exceptions import NotFittedError
    from sklearn.model_selection import GridSearchCV
    from sklearn.neighbors import KNeighborsClassifier
    from sklearn.pipeline import make_pipeline

    labels = np.arange(90) % 2
    items = pictures(90) + 40.0 * labels[:, None, None]
    search = GridSearchCV(make_pipeline(RFPCA(), KNeighborsClassifier()), {"rfpca__rank": [(1, 1), (2, 2)]}, cv=2)
    assert search.fit(items, labels).best_score_ > 0.95
    model = search.best_estimator_[0]
    assert is_outlier_detector(model)
    assert list(pickle.loads(pickle.dumps(model)).score_samples(items)) == list(model.score_samples(items))
    assert clone(model).get_params() == model.get_params()
    with pytest.raises(NotFittedError):
        clone(model).predict(items)


def test_the_command_line_does_without_scikit_learn():
    assert rfpca("score", SAMPLES / "sensors.npy", "--report", "page.html", without=("sklearn",)).rows


def test_the_callers_array_is_left_alone_and_masked_means_missing():
    items = pictures(40).astype(np.float32)
    items[0, 0, 0] = np.nan
    items.flags.writeable = False
    model = RFPCA().fit(items)
    masked = np.ma.masked_array(np.nan_to_num(items, nan=1e9), np.isnan(items))
    assert list(model.expected_weights(masked)) == list(model.expected_weights(items))


def test_problems_arrive_as_errors_and_warnings(tmp_path, grey_model):
    with pytest.raises(RfpcaError, match=r"item\[None\]"):
        RFPCA().fit(np.zeros((9, 9)))
    with pytest.raises(RfpcaError, match="complex"):
        RFPCA().fit(pictures(9) * 1j)
    with pytest.raises(RfpcaError, match="24x20"):
        RFPCA.load(grey_model).predict(pictures(2).mT)
    with pytest.raises(RfpcaError, match="no parameter"):
        RFPCA().set_params(ranks=3)
    (tmp_path / "empty.png").touch()
    write_npy(tmp_path / "a.npy", pictures(1))
    with pytest.warns(RfpcaWarning, match="cannot read"):
        assert [row.reason for row in screen(tmp_path, grey_model)] == ["", "unreadable"]
