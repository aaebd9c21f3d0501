"""The Python API. Import its names from rfpca_cli."""

from rfpca_cli.api.estimator import RFPCA
from rfpca_cli.api.functions import Rows, accept, evaluate, read_items, read_runs, refit, screen
from rfpca_cli.detection.evaluation import Evaluation
from rfpca_cli.detection.results import Row
from rfpca_cli.outputs.summary import Summary

__all__ = [
    "RFPCA",
    "Evaluation",
    "Row",
    "Rows",
    "Summary",
    "accept",
    "evaluate",
    "read_items",
    "read_runs",
    "refit",
    "screen",
]
