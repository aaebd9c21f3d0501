"""k-means for thousands of clusters. scikit-learn has one, but the pretrained extra does not install it."""

import numpy as np

from rfpca_cli.arrays import Floats, Ints
from rfpca_cli.model.items import Mapper

ROWS_AT_ONCE = 192  # so that their products with the centres stay in cache
POINTS_IN_TASK = 4096
START_ROUNDS, STEPS = 16, 2  # checked by `pretrained photos`


def nearest(points: Floats, centres: Floats) -> tuple[Ints, Floats]:
    """Each point's nearest centre, and the squared distance to it."""
    # With one more coordinate, a single product gives p·c − |c|²/2, which is highest for the nearest centre.
    left = np.column_stack([points, np.ones(len(points), np.float32)])
    right = np.vstack([centres.T, np.vecdot(centres, centres) / -2])
    starts = range(0, len(points), ROWS_AT_ONCE)
    found = np.concatenate([(left[start : start + ROWS_AT_ONCE] @ right).argmax(axis=1) for start in starts])
    offsets = points - centres[found]
    return found, np.vecdot(offsets, offsets)


def cluster_sums(points: Floats, clusters: Ints) -> tuple[Ints, Floats, Ints]:
    """The clusters that have points, the sum of each one's points, and their number."""
    order = np.argsort(clusters, kind="stable")
    present, starts, counts = np.unique(clusters[order], return_index=True, return_counts=True)
    return present, np.add.reduceat(points[order].astype(np.float32), starts), counts


def cluster_centres(points: Floats, most: int, random: np.random.Generator, mapper: Mapper) -> Floats:
    """The start is k-means++ in a few large rounds: it favours points that lie far from the centres drawn so far."""

    def assigned(centres: Floats) -> tuple[Ints, Floats]:
        tasks = (points[start : start + POINTS_IN_TASK] for start in range(0, len(points), POINTS_IN_TASK))
        clusters, distances = map(np.concatenate, zip(*mapper(lambda some: nearest(some, centres), tasks), strict=True))
        return clusters, distances

    drawn, distances = [], np.full(len(points), 4.0)  # no two points of unit length lie further apart
    for _ in range(START_ROUNDS):
        chances = distances + 1e-12
        size = max(min(most, len(points)) // START_ROUNDS, 1)
        drawn.append(points[random.choice(len(points), size, replace=False, p=chances / chances.sum())])
        distances = np.minimum(distances, assigned(drawn[-1])[1])
    centres = np.concatenate(drawn)
    for _ in range(STEPS):
        _, sums, counts = cluster_sums(points, assigned(centres)[0])
        centres = (sums / counts[:, None]).astype(np.float32)
    return centres
