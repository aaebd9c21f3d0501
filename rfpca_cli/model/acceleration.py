"""Anderson acceleration: extrapolate from the last few steps to where they are heading."""

import math

import numpy as np

from rfpca_cli.model.degrees import DF_RANGE
from rfpca_cli.model.distribution import MatrixT
from rfpca_cli.model.items import Mapper
from rfpca_cli.model.update import step_vector

MEMORY = 5
MAX_LEAP = 0.1  # squared length, as in step_vector

Step = tuple[MatrixT, MatrixT]


def extrapolate(steps: list[Step], mapper: Mapper = map) -> MatrixT | None:
    """The mix of the steps' ends whose moves best cancel, or None if that is no usable model."""
    if len(steps) < 2:
        return None
    frame, last = steps[-1]
    moves = np.array(list(mapper(lambda step: step_vector(frame, *step), steps)))
    differences = moves[:-1] - moves[-1]
    gram = differences @ differences.T
    norms = np.sqrt(np.diag(gram)) + 1e-300
    shares = np.linalg.lstsq(gram / norms / norms[:, None], -(differences @ moves[-1]) / norms, rcond=1e-10)[0] / norms
    ends = list(zip(shares.tolist(), (end for _, end in steps), strict=False))

    df = last.df
    if any(end.df != df for _, end in ends):
        log_df = math.log(df) + sum(share * math.log(end.df / df) for share, end in ends)
        df = math.exp(min(max(log_df, math.log(DF_RANGE[0])), math.log(DF_RANGE[1])))
    mixed = MatrixT(
        last.mean + sum(share * (end.mean - last.mean) for share, end in ends),
        last.rowcov + sum(share * (end.rowcov - last.rowcov) for share, end in ends),
        last.colcov + sum(share * (end.colcov - last.colcov) for share, end in ends),
        df,
    )
    leap = step_vector(frame, last, mixed)
    try:
        return mixed if leap @ leap < MAX_LEAP and math.isfinite(mixed.log_det) else None
    except np.linalg.LinAlgError:
        return None
