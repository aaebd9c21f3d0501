"""Anderson acceleration: extrapolate from the last few steps to where they are heading."""

import math
from typing import NamedTuple

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.model.distribution import MatrixT
from rfpca_cli.model.fitting.degrees import DF_RANGE
from rfpca_cli.model.fitting.update import gain_of

MEMORY = 5
MAX_LEAP = 0.1  # squared length, as in step_vector


class Step(NamedTuple):
    end: MatrixT
    move: Floats  # from step_vector. Each is whitened by its own start, but short steps' starts hardly differ.


def extrapolate(steps: list[Step]) -> MatrixT | None:
    """The mix of the steps' ends whose moves best cancel, or None if that is no usable model."""
    if len(steps) < 2:
        return None
    last, moves = steps[-1].end, np.array([step.move for step in steps])
    differences = moves[:-1] - moves[-1]
    gram = differences @ differences.T
    norms = np.sqrt(np.diag(gram)) + 1e-300
    shares = np.linalg.lstsq(gram / norms / norms[:, None], -(differences @ moves[-1]) / norms, rcond=1e-10)[0] / norms
    ends = list(zip(shares.tolist(), (step.end for step in steps), strict=False))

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
    try:
        return mixed if gain_of(mixed, last) < MAX_LEAP else None
    except np.linalg.LinAlgError:
        return None
