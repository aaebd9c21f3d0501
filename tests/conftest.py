import os
import warnings

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from rfpca_cli import RFPCA, screen
from tests.support import pictures

settings.register_profile("quick", max_examples=12, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
threadpool_limits(1)  # the tests run side by side
os.environ["SOURCE_DATE_EPOCH"] = "0"  # so that two fits give the same file, even around midnight


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def _model(factory, items):
    path = factory.mktemp("model") / "model.rfpca"
    RFPCA().fit(items).save(path)
    return path


@pytest.fixture(scope="session")
def grey_model(tmp_path_factory):
    """For `pictures` of the default shape."""
    return _model(tmp_path_factory, pictures(150, seed=100))


@pytest.fixture(scope="session")
def colour_model(tmp_path_factory):
    return _model(tmp_path_factory, pictures(150, seed=100, colour=True))


@pytest.fixture
def reads_as():
    """Asserts that some files give the weights that these items do, given as an array."""

    def check(paths, model, items, tolerance=1e-5, **options):
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            found = [row.weight for row in screen(paths, model, **options)]
            assert found == pytest.approx(list(RFPCA.load(model).expected_weights(items)), rel=tolerance)

    return check
