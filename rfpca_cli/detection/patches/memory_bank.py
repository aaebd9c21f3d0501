"""The memory bank of normal patches, and the map of how far a picture's patches lie from it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rfpca_cli.arrays import Bools, Floats, Ints, Numbers
from rfpca_cli.detection.normalise.normaliser import Normaliser
from rfpca_cli.detection.patches.extractor import PatchExtractor, PatchFeatures
from rfpca_cli.matrix_t.items import Block, Mapper
from rfpca_cli.matrix_t.whitening import Whitener
from rfpca_cli.network.transformer import Transformer
from rfpca_cli.options import Shape

# MERGED screening.patches.clustering
# k-means for thousands of clusters. scikit-learn has one, but the pretrained extra does not install it.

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


# MERGED screening.patches.appearance
# A picture as a whole, by the mean of its patches' features. It shows a wrong shape, colour, count or arrangement.

RIDGE = 0.05  # of the features' mean variance; checked by `pretrained photos`
MIN_VARIANCE = 1e-9


@dataclass(frozen=True, eq=False)
class Appearance:
    """The normal pictures' mean features in one layer."""

    centre: Floats  # (width,)
    precision: Floats  # (width, width), scaled so that a usual picture's squared distance is 1

    @classmethod
    def fit(cls, means: Floats, members: Bools) -> tuple["Appearance", Floats]:
        """From (n, width). It also gives the factor by which each picture's distance grows if it is left out."""
        count, centre = int(members.sum()), means[members].mean(axis=0, dtype=np.float64)
        offsets = means - centre
        covariance = offsets[members].T @ offsets[members] / count
        covariance += (RIDGE * np.trace(covariance) + MIN_VARIANCE) / len(centre) * np.eye(len(centre))
        precision = np.linalg.inv(covariance)
        distances = np.vecdot(offsets @ precision, offsets)
        # By Sherman and Morrison's formula.
        growth = np.where(members, (count / (count - 1)) ** 2 / np.maximum(1 - distances / (count - 1), 1e-3), 1)
        usual = max(float(np.median((distances * growth)[members])), MIN_VARIANCE)
        return cls(centre.astype(np.float32), (precision / usual).astype(np.float32)), growth

    def shares(self, features: Floats, trust: Floats) -> Floats:
        """(patches,): each patch's part in the picture's squared distance, which is their mean."""
        offsets, weights = features.astype(np.float32) - self.centre, patch_weights(trust)
        shares: Floats = offsets @ (self.precision @ (weights @ offsets)) * weights * len(weights)
        return shares


def patch_weights(trust: Floats) -> Floats:
    weights: Floats = (trust.ravel() + 1e-9).astype(np.float32)
    weights /= weights.sum()
    return weights


# MERGED screening.patches.memory_bank


@dataclass(frozen=True, eq=False)
class MemoryBank:
    """The normal patches of one layer, as the centres of their clusters."""

    basis: Floats  # (width, components): the nearest centre is looked for in these directions
    centres: Floats  # (count, width) in float16
    whitener: Floats  # (width, width), of the residuals from the nearest centre
    units: Floats  # the two distances of a normal picture's worst patches

    @cached_property
    def _table(self) -> tuple[Floats, Floats]:
        centres = self.centres.astype(np.float32)
        return centres, centres @ self.basis

    def residuals(self, features: Floats) -> Floats:
        patches, (centres, keys) = features.astype(np.float32), self._table
        patches -= centres[nearest(patches @ self.basis, keys)[0]]
        return patches

    def distances(self, features: Floats) -> Floats:
        """(2, patches): each residual's squared length in `units`, as it is and whitened."""
        residuals = self.residuals(features)
        white = residuals @ self.whitener
        distances: Floats = np.stack([np.vecdot(residuals, residuals), np.vecdot(white, white)]) / self.units[:, None]
        return distances


@dataclass(frozen=True, eq=False)
class PatchModel:
    extractor: PatchExtractor
    layers: tuple[MemoryBank, ...]
    appearances: tuple[Appearance, ...]  # one for each layer, or none

    def __call__(self, features: PatchFeatures) -> Floats:
        """The picture's maps: of its patches, near 1 where a normal picture is at its worst; and of its appearance."""
        distances = [centres.distances(layer) for centres, layer in zip(self.layers, features.layers, strict=True)]
        patches = joined_map(np.array(distances), features.trust)
        return np.stack([patches, appearance_map(self.appearances, features)])


def appearance_map(appearances: Sequence[Appearance], features: PatchFeatures, growth: Floats | float = 1) -> Floats:
    shares = np.zeros((features.trust.size, len(features.layers)), np.float32)
    for at, appearance in enumerate(appearances):
        shares[:, at] = appearance.shares(features.layers[at], features.trust)
    joined: Floats = (shares * growth).mean(axis=1).reshape(features.trust.shape).astype(np.float32)
    return joined


def joined_map(distances: Floats, trust: Floats) -> Floats:
    """From one picture's (layers, 2, patches)."""
    joined: Floats = (distances.mean(axis=(0, 1)).reshape(trust.shape) * trust).astype(np.float32)
    return joined


@dataclass(frozen=True)
class PatchScorer:
    """A patch model, with what it needs to frame a picture."""

    patches: PatchModel
    normaliser: Normaliser
    whitener: Whitener

    @property
    def sha256(self) -> str:
        return self.patches.extractor.sha256

    @property
    def read_size(self) -> Shape:
        return self.patches.extractor.framing.read_size

    def __call__(self, network: Transformer, item: Block, enlarged: Numbers) -> Floats:
        return self.patches(self.patches.extractor(network, self.normaliser, self.whitener, item, enlarged))
