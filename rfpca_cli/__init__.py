"""Find the odd ones out in a pile of same-shaped matrices. The names in `__all__` are the whole public API."""

from importlib import import_module
from typing import TYPE_CHECKING

from rfpca_cli.errors import RfpcaError, RfpcaWarning
from rfpca_cli.version import __version__

if TYPE_CHECKING:
    from rfpca_cli.api import Evaluation, Row, Rows, Summary, accept, evaluate, read_items, read_runs, refit, screen
    from rfpca_cli.api.estimator import RFPCA

__all__ = [
    "RFPCA",
    "Evaluation",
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


def __getattr__(name: str) -> object:
    """Import the API on first use. The command line starts here too, and must not wait for scikit-learn."""
    if name == "RFPCA":
        return import_module("rfpca_cli.api.estimator").RFPCA
    if name in __all__:
        return getattr(import_module("rfpca_cli.api"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
