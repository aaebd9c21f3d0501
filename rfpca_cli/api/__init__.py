"""The Python API. Import its names from rfpca_cli."""

from rfpca_cli.api.estimator import RFPCA
from rfpca_cli.api.functions import accept, evaluate, screen
from rfpca_cli.outputs.evaluation import Evaluation
from rfpca_cli.outputs.rows import Row

__all__ = ["RFPCA", "Evaluation", "Row", "accept", "evaluate", "screen"]
