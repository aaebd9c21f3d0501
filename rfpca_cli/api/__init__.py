"""The Python API. Import its names from rfpca_cli."""

from rfpca_cli.api.estimator import RFPCA
from rfpca_cli.api.paths import screen
from rfpca_cli.outputs.rows import Row

__all__ = ["RFPCA", "Row", "screen"]
