"""The paper's synthetic data."""

import numpy as np


def factor(leading: list[float], rest: np.ndarray) -> np.ndarray:
    """A covariance whose first eigenvectors are (1, −1)/√2 on successive pairs of coordinates."""
    size = len(leading) + len(rest)
    pairs = np.zeros((size, len(leading)))
    for at in range(len(leading)):
        pairs[2 * at : 2 * at + 2, at] = 1, -1
    vectors = np.linalg.qr(pairs, mode="complete")[0]
    return (vectors * np.concatenate([leading, rest])) @ vectors.T


DATA1 = factor([5], np.linspace(0.8, 0.5, 3)), factor([4, 3, 2], np.linspace(0.5, 0.3, 7))
DATA2 = factor([5, 0.8, 0.65], np.linspace(0.8, 0.5, 97)), factor([4, 3, 2], np.linspace(0.5, 0.3, 97))


def draw(
    random: np.random.Generator, count: int, factors: tuple[np.ndarray, np.ndarray] = DATA1, df: float = np.inf
) -> np.ndarray:
    left, right = map(np.linalg.cholesky, factors)
    items = left @ random.standard_normal((count, len(left), len(right))) @ right.T
    return items if np.isinf(df) else items / np.sqrt(random.chisquare(df, (count, 1, 1)) / df)


def with_outliers(
    random: np.random.Generator, items: np.ndarray, count: int, low: float = 100, high: float = 110
) -> np.ndarray:
    return np.concatenate([items, random.uniform(low, high, (count, *items.shape[1:]))])


def timing_set(random: np.random.Generator, count: int) -> np.ndarray:
    """`count` items of 100×100, and 0.5% more that are outliers."""
    return with_outliers(random, draw(random, count, DATA2), round(0.005 * count))
