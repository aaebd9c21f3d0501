"""Learning the normal patches from the network's features: of the fit's sample, or of accepted pictures.

`pretrained photos` and `pretrained accepted` check the constants.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from rfpca_cli.arrays import Bools, Floats, Ints
from rfpca_cli.detection.features.pooling import worst
from rfpca_cli.detection.patches.extractor import PatchExtractor, PatchFeatures
from rfpca_cli.detection.patches.memory_bank import (
    Appearance,
    MemoryBank,
    PatchModel,
    nearest,
    patch_summary,
    patch_weights,
)
from rfpca_cli.matrix_t.fitting.holdout import FOLDS
from rfpca_cli.matrix_t.items import KeepValue, Mapper, slices
from rfpca_cli.options import FitSettings

CENTRES = 2048  # for each layer
ACCEPTED_CENTRES = 1024  # for each layer, from one acceptance
COMPONENTS = 64
PATCHES_FOR_CENTRE = 6  # a small sample gets fewer centres, so that most have patches of several pictures
PATCHES_FOR_BASIS = 8_000
PATCHES_FOR_CLUSTERS = 40_000
PATCHES_FOR_WHITENER = 30_000
RIDGE = 0.05  # of the residuals' mean variance
MIN_DISTANCE = 1e-6  # about what rounding the features leaves
WORST_SHARE = 0.01  # of a picture's patches
# If several pictures of a mixed folder share a fault, it gets centres of its own and looks normal. So there a centre
# counts only if this share of the pictures use it.
MIN_USERS = 0.02

SEEDING_ROUNDS = 16
LLOYD_STEPS = 2
POINTS_IN_TASK = 4096

Fetch = Callable[[], Floats]  # gives one picture's features in one layer, (patches, width)


class KeptFeatures:
    """Some pictures' features, held within the memory budget."""

    def __init__(self, found: Iterable[PatchFeatures], keep: KeepValue, mapper: Mapper) -> None:
        self.mapper = mapper
        self._trust = []
        by_picture = []
        for features in found:
            by_picture.append([keep(layer, layer.nbytes) for layer in features.layers])
            self._trust.append(features.trust)
        self.layers: list[tuple[Fetch, ...]] = list(zip(*by_picture, strict=True))

    def map(self, function: Callable[[int, PatchFeatures], Floats]) -> Floats:
        """Stack what a function makes of each picture's number and features."""

        def of_picture(at: int) -> Floats:
            return function(at, PatchFeatures([layer[at]() for layer in self.layers], self._trust[at]))

        return np.array(list(self.mapper(of_picture, range(len(self._trust)))))


class PatchLearner:
    """Learns a model of the patches from each choice of members that it is given. It keeps the last."""

    model: PatchModel

    def __init__(
        self, extractor: PatchExtractor, features: KeptFeatures, fold: Ints, inliers: Bools, settings: FitSettings
    ) -> None:
        self._extractor = extractor
        self._features = features
        self._clean = settings.clean
        random = np.random.default_rng(settings.seed)
        self._layers = [_Layer(pictures, fold, inliers, random, features.mapper) for pictures in features.layers]
        by_picture = features.map(lambda _, picture: _mean_features(picture))
        self._means = np.ascontiguousarray(by_picture.swapaxes(0, 1))  # (layers, pictures, width)

    def learn(self, members: Bools) -> Floats:
        """Learn from the members. Gives each picture's maps, by a model that it had no part in."""
        min_users = 1 if self._clean else max(2, MIN_USERS * members.sum())
        banks, distances = zip(*(layer.learn(members, min_users) for layer in self._layers), strict=True)
        appearances, growth = zip(*(Appearance.fit(means, members) for means in self._means), strict=True)
        self.model = PatchModel(self._extractor, banks, appearances)

        def held_out_maps(at: int, picture: PatchFeatures) -> Floats:
            its_growth = np.array([layer[at] for layer in growth])
            return self.model.maps(picture, [layer[at] for layer in distances], its_growth)

        return self._features.map(held_out_maps)

    def summaries(self, maps: Floats) -> Floats:
        return self._features.map(lambda at, picture: patch_summary(picture, maps[at]))

    def as_scored(self) -> Floats:
        """Each picture's maps by the model itself."""
        return self._features.map(lambda _, picture: self.model(picture))


def _mean_features(picture: PatchFeatures) -> Floats:
    return np.array([patch_weights(picture.trust) @ layer.astype(np.float32) for layer in picture.layers])


class _Layer:
    """Learns one layer's memory bank. The patches are clustered once; the centres are the means of the members'."""

    def __init__(
        self, pictures: tuple[Fetch, ...], fold: Ints, inliers: Bools, random: np.random.Generator, mapper: Mapper
    ) -> None:
        self._pictures = pictures
        self._fold = fold
        self._random = random
        self._map = mapper
        self._patches, self._width = pictures[0]().shape
        centred = np.concatenate(list(self._drawn(inliers, PATCHES_FOR_BASIS)))
        centred -= centred.mean(axis=0)
        _, eigenvectors = np.linalg.eigh(centred.T @ centred)
        self._basis = basis = np.ascontiguousarray(eigenvectors[:, -COMPONENTS:])
        points = np.concatenate([patches @ basis for patches in self._drawn(inliers, PATCHES_FOR_CLUSTERS)])
        keys = _k_means(points, CENTRES, random, mapper)
        self._count = len(keys)
        self._clusters = list(mapper(lambda fetch: nearest(fetch().astype(np.float32) @ basis, keys)[0], pictures))

    def learn(self, members: Bools, min_users: float) -> tuple[MemoryBank, Floats]:
        """The members' memory bank, and every picture's held-out distances from it, (n, 2, patches)."""
        *without_fold, whole = self._with_whiteners(self._banks(members, min_users), members)

        def held_out(at: int) -> Floats:
            return without_fold[self._fold[at]].distances(self._pictures[at]())

        distances = np.array(list(self._map(held_out, range(len(members)))))
        usual = [np.median(worst(of_members, WORST_SHARE)) for of_members in distances[members].swapaxes(0, 1)]
        units = np.maximum(usual, MIN_DISTANCE).astype(np.float32)
        return replace(whole, units=units), distances / units[:, None]

    def _drawn(self, among: Bools, total: int) -> Iterator[Floats]:
        """About `total` random patches, as many from each picture."""
        each = math.ceil(total / among.sum())
        for at in np.flatnonzero(among):
            chosen = self._random.permutation(self._patches)[:each]
            yield self._pictures[at]()[chosen].astype(np.float32)

    def _banks(self, members: Bools, min_users: float) -> list[MemoryBank]:
        """The banks without each fold in turn, and then the bank of all the folds. They have no whiteners yet."""
        sums = np.zeros((FOLDS, self._count, self._width), np.float32)
        counts, users = np.zeros((2, FOLDS, self._count), np.float32)
        chosen = np.flatnonzero(members)
        by_picture = self._map(lambda at: _cluster_sums(self._pictures[at](), self._clusters[at]), chosen)
        for fold, (present, its_sums, its_counts) in zip(self._fold[chosen], by_picture, strict=True):
            sums[fold, present] += its_sums
            counts[fold, present] += its_counts
            users[fold, present] += 1

        def bank(folds: Bools) -> MemoryBank:
            used_by = users[folds].sum(axis=0)
            kept = used_by >= min(min_users, used_by.max())
            means = sums[folds].sum(axis=0)[kept] / counts[folds].sum(axis=0)[kept, None]
            return MemoryBank(self._basis, means.astype(np.float16), whitener=np.empty(0), units=np.ones(2, np.float32))

        return [bank(np.arange(FOLDS) != left_out) for left_out in range(FOLDS + 1)]

    def _with_whiteners(self, banks: list[MemoryBank], members: Bools) -> list[MemoryBank]:
        """Give each bank the whitener of the held-out residuals in its own folds."""

        def scatter(at: int) -> Floats:
            residuals = banks[self._fold[at]].residuals(self._pictures[at]())
            return residuals.T @ residuals / len(residuals)

        scatters = np.zeros((len(banks), self._width, self._width))
        chosen = self._random.permutation(np.flatnonzero(members))[: PATCHES_FOR_WHITENER // self._patches]
        for fold, found in zip(self._fold[chosen], self._map(scatter, chosen), strict=True):
            scatters[fold] += found

        def with_whitener(left_out: int) -> MemoryBank:
            covariance = (scatters.sum(axis=0) - scatters[left_out]) / np.sum(self._fold[chosen] != left_out)
            covariance += (RIDGE * np.trace(covariance) + MIN_DISTANCE) / self._width * np.eye(self._width)
            whitener = np.linalg.inv(np.linalg.cholesky(covariance)).T
            return replace(banks[left_out], whitener=np.ascontiguousarray(whitener, np.float32))

        return list(self._map(with_whitener, range(len(banks))))


class AcceptedPatches:
    """Adds centres for the patches of accepted pictures. The basis, the whitener and the units stay as they were."""

    def __init__(
        self, model: PatchModel, found: Iterable[PatchFeatures], seed: int, keep: KeepValue, mapper: Mapper
    ) -> None:
        self._model = model
        self._features = KeptFeatures(found, keep, mapper)
        self._clusters: list[list[Ints]] = []  # of each layer's pictures' patches
        random = np.random.default_rng(seed)
        for bank, pictures in zip(model.layers, self._features.layers, strict=True):
            points = [fetch().astype(np.float32) @ bank.basis for fetch in pictures]
            keys = _k_means(np.concatenate(points), ACCEPTED_CENTRES, random, mapper)
            self._clusters.append([nearest(each, keys)[0] for each in points])

    def learn(self, members: Bools) -> tuple[PatchModel, Floats]:
        """The model with the members' centres, and each picture's maps by centres that it had no part in."""
        fold_of = np.arange(len(members)) % FOLDS
        without_fold = [self._model_with(members & (fold_of != fold)) for fold in range(FOLDS)]
        held_out = self._features.map(lambda at, picture: without_fold[fold_of[at]](picture))
        return self._model_with(members), held_out

    def maps(self, model: PatchModel) -> Floats:
        return self._features.map(lambda _, picture: model(picture))

    def _model_with(self, members: Bools) -> PatchModel:
        banks = []
        for bank, pictures, clusters in zip(self._model.layers, self._features.layers, self._clusters, strict=True):
            sums = np.zeros((ACCEPTED_CENTRES, bank.centres.shape[1]), np.float32)
            counts = np.zeros(ACCEPTED_CENTRES)
            for at in np.flatnonzero(members):
                present, its_sums, its_counts = _cluster_sums(pictures[at](), clusters[at])
                sums[present] += its_sums
                counts[present] += its_counts
            means = sums[counts > 0] / counts[counts > 0, None]
            banks.append(replace(bank, centres=np.vstack([bank.centres, means.astype(np.float16)])))
        return replace(self._model, layers=tuple(banks))


def _k_means(points: Floats, most: int, random: np.random.Generator, mapper: Mapper) -> Floats:
    """Up to `most` centres, seeded by k-means++ in a few large rounds. SciPy's `kmeans2` takes three times as long."""

    def assigned(centres: Floats) -> tuple[Ints, Floats]:
        parts = mapper(lambda some: nearest(points[some], centres), slices(len(points), POINTS_IN_TASK))
        clusters, distances = zip(*parts, strict=True)
        return np.concatenate(clusters), np.concatenate(distances)

    count = min(most, len(points) // PATCHES_FOR_CENTRE)
    per_round = max(count // SEEDING_ROUNDS, 1)
    seeds = []
    distances = np.full(len(points), 4.0)  # no two points of unit length lie further apart
    for _ in range(SEEDING_ROUNDS):
        chances = distances + 1e-12
        seeds.append(points[random.choice(len(points), per_round, replace=False, p=chances / chances.sum())])
        distances = np.minimum(distances, assigned(seeds[-1])[1])
    centres = np.concatenate(seeds)
    for _ in range(LLOYD_STEPS):
        _, sums, counts = _cluster_sums(points, assigned(centres)[0])
        centres = (sums / counts[:, None]).astype(np.float32)
    return centres


def _cluster_sums(points: Floats, clusters: Ints) -> tuple[Ints, Floats, Ints]:
    """The clusters that have points, the sum of each one's points, and their number."""
    order = np.argsort(clusters, kind="stable")
    present, starts, counts = np.unique(clusters[order], return_index=True, return_counts=True)
    return present, np.add.reduceat(points[order].astype(np.float32), starts), counts
