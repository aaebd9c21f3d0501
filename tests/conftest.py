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
PASSED = "rfpca/passed"  # the key, in pytest's cache, of the tests that passed in the last run


def pytest_addoption(parser):
    parser.addoption("--remaining", action="store_true", help="leave out the tests that passed in the last run")


def pytest_collection_modifyitems(config, items):
    """With --remaining, keep what the last run deselected, skipped for lack of data, or failed."""
    if config.getoption("remaining"):
        passed = set(config.cache.get(PASSED, []))
        config.hook.pytest_deselected(items=[item for item in items if item.nodeid in passed])
        items[:] = [item for item in items if item.nodeid not in passed]


def pytest_terminal_summary(terminalreporter, config):
    is_worker = hasattr(config, "workerinput")
    if hasattr(config, "cache") and not is_worker:
        reports = terminalreporter.getreports("passed") + terminalreporter.getreports("xfailed")
        config.cache.set(PASSED, [report.nodeid for report in reports])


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
