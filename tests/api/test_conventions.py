"""scikit-learn's conventions, and that a call leaves nothing behind."""

import inspect
import logging
import os
import pickle
import subprocess
import sys
import warnings
from functools import partial

import numpy as np
import pytest
import scipy.io
import sklearn
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks
from threadpoolctl import threadpool_info, threadpool_limits

import rfpca_cli
from rfpca_cli import RFPCA, RfpcaError, RfpcaWarning, accept, evaluate, screen
from rfpca_cli.parallel.local import Threads
from tests.support import pictures

ITEMS = pictures(40, (6, 5))


class OnTables(RFPCA):
    """scikit-learn's checks make only 2-D data. This takes each of its rows as an item with one column."""

    def _catalog(self, opener, X):
        is_table = not hasattr(X, "toarray") and np.asarray(X).ndim == 2
        return super()._catalog(opener, np.asarray(X)[..., None] if is_table else X)

    def __sklearn_tags__(self):
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = True
        return tags


WORDING = "it wants scikit-learn's own words, about 2-D data, in an error that is raised"
DO_NOT_APPLY = dict.fromkeys(
    (
        "check_complex_data",
        "check_estimators_empty_data_messages",
        "check_fit2d_1sample",
        "check_fit2d_predict1d",
        "check_n_features_in_after_fitting",
    ),
    WORDING,
) | {"check_dtype_object": "it wants a TypeError, and a wrong type raises RfpcaError, which is a ValueError"}


@estimator_checks.parametrize_with_checks([OnTables()], expected_failed_checks=lambda _: DO_NOT_APPLY)
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def test_scikit_learns_check_of_set_output():
    """Its checks for pandas need a data frame as input, which cannot be 3-D."""
    estimator_checks.check_set_output_transform("RFPCA", OnTables())


def test_data_frames_and_feature_names_in_a_pipeline():
    pipeline = clone(make_pipeline(RFPCA(rank=(1, 2)), StandardScaler()).set_output(transform="pandas"))
    assert list(pipeline.fit_transform(ITEMS).columns) == list(pipeline.get_feature_names_out()) == ["z0_0", "z0_1"]
    with sklearn.config_context(transform_output="pandas"):
        assert RFPCA(rank=(1, 2)).fit_transform(ITEMS).shape == (40, 2)


@pytest.mark.parametrize("generator", [np.random.RandomState, np.random.default_rng])
def test_a_generator_seeds_the_fit(generator):
    scores = [RFPCA(random_state=generator(seed), n_jobs=-5).fit(ITEMS).score_samples(ITEMS) for seed in (0, 0, 1)]
    assert scores[0].tolist() == scores[1].tolist() != scores[2].tolist()


def test_errors_survive_a_pickle():
    with pytest.raises(NotFittedError) as caught:
        RFPCA().predict(ITEMS)
    again = pickle.loads(pickle.dumps(caught.value))
    assert (type(again), again.remedy) == (type(caught.value), caught.value.remedy)


WRONG = [object(), {"a": 1}, [[1], 2], 1j, b"\0", np.ones((2, 2))]


@pytest.mark.parametrize("name", RFPCA().get_params())
def test_a_parameter_of_the_wrong_type(name):
    for value in [*WRONG, "no such thing"]:
        with pytest.raises(RfpcaError):
            RFPCA(**{name: value}).fit(ITEMS)


def test_an_argument_of_the_wrong_type():
    model = RFPCA().fit(ITEMS)
    methods = ("fit", "predict", "explain", "heat_maps", "transform", "inverse_transform", "save", "load")
    methods += ("fit_transform", "mahalanobis", "log_density", "score", "aic", "bic", "sample")
    calls = [getattr(model, name) for name in methods] + [
        *(partial(function, model=model) for function in (screen, accept, partial(evaluate, ITEMS))),
        *(partial(function, ITEMS) for function in (screen, accept, partial(evaluate, ITEMS))),
    ]
    for name in list(inspect.signature(screen).parameters)[2:]:
        calls.append(lambda value, name=name: screen(ITEMS, model, **{name: value}))
    for call in calls:
        for value in WRONG:
            with pytest.raises(RfpcaError):
                call(value)


def test_every_public_name_and_parameter_is_documented():
    public = [getattr(rfpca_cli, name) for name in rfpca_cli.__all__ if name != "__version__"]
    for thing in public + [getattr(RFPCA, name) for name in dir(RFPCA) if not name.startswith("_")]:
        assert thing.__doc__
        if inspect.isroutine(thing) or thing is RFPCA:
            for name in inspect.signature(thing).parameters.keys() - {"self"}:
                assert any(line.strip(" *").split(" :")[0] == name for line in thing.__doc__.splitlines()), (
                    thing,
                    name,
                )


def test_a_warning_points_to_the_caller():
    with pytest.warns(RfpcaWarning) as caught:
        RFPCA().fit_predict(ITEMS)
    assert {warning.filename for warning in caught} == {__file__}


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_a_replaced_file_is_read_anew(grey_model, suffix):
    def flagged(items):
        if suffix == "npz":
            np.savez("a.npz", items)
        else:
            scipy.io.savemat("a.mat", {"items": np.moveaxis(items, 0, -1)})
        os.utime(f"a.{suffix}", (0, 0))
        return sum(row.outlier for row in screen(f"a.{suffix}", grey_model))

    assert [flagged(pictures(4)), flagged(0 * pictures(4))] == [0, 4]


def test_a_call_changes_no_setting_of_the_process():
    def settings():
        return list(warnings.filters), dict(os.environ), logging.root.manager.disable, threadpool_info()

    before = settings()
    RFPCA().fit_predict(ITEMS)
    assert settings() == before


def test_overlapping_calls_give_the_threads_of_blas_back():
    with threadpool_limits(2):
        before = threadpool_info()
        first, second = Threads(1, 0).__enter__(), Threads(1, 0).__enter__()
        first.__exit__()
        assert list(second.in_order(abs, [-1])) == [1]
        second.__exit__()
        assert threadpool_info() == before


def test_screening_files_does_not_wait_for_the_import_of_scikit_learn(tmp_path):
    np.save(tmp_path / "items.npy", ITEMS)
    RFPCA().fit(ITEMS).save(tmp_path / "model")
    script = "import sys, rfpca_cli; print(len(rfpca_cli.screen('items.npy', 'model')), 'sklearn' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path).split() == [b"40", b"False"]
