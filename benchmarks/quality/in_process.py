"""Running a trial through the Python API, on one thread of this process, where a part can be patched out."""

import time
import warnings

import numpy as np

from rfpca_cli import RFPCA, screen
from tests.data.trials import Trial


def timed_scores(trial: Trial, *, clean: bool) -> tuple[dict[str, np.ndarray], float, float]:
    """Each batch's scores under a model with no kinds, its threshold, and the CPU seconds of fitting and scoring."""
    start = time.process_time()
    model = RFPCA(clean=clean, size=trial.size, kinds="off", n_jobs=1)
    with warnings.catch_warnings(action="ignore"):
        screen(trial.reference, model)
        scores = {name: np.array([row.score for row in screen(batch, model)]) for name, batch in trial.batches.items()}
    return scores, -model.offset_, time.process_time() - start
