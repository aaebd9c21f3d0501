"""Learning the normal patches from the features of the fit's sample."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from rfpca_cli.arrays import Bools, Floats, Ints
from rfpca_cli.detection.features.pooling import worst
from rfpca_cli.detection.patches.extractor import PatchExtractor, PatchFeatures
from rfpca_cli.detection.patches.memory_bank import (
    Appearance,
    MemoryBank,
    PatchModel,
    appearance_map,
    cluster_centres,
    cluster_sums,
    joined_map,
    nearest,
    patch_weights,
)
from rfpca_cli.matrix_t.fitting.holdout import FOLDS
from rfpca_cli.matrix_t.items import Keeper, Mapper
from rfpca_cli.options import FitSettings

# MERGED screening.patches.fitting

# All are checked by `pretrained photos`.
CENTRES, COMPONENTS = 2048, 64
PATCHES_FOR_CENTRE = 6  # a small sample gets fewer centres, so that most have patches of several pictures
PATCHES_FOR_BASIS, PATCHES_FOR_CLUSTERS, PATCHES_FOR_WHITENER = 8_000, 40_000, 30_000
RIDGE = 0.05  # of the residuals' mean variance
MIN_DISTANCE = 1e-6  # about what rounding the features leaves
WORST_SHARE = 0.01
# If several pictures of a mixed folder share a fault, it gets centres of its own and looks normal. So there a centre
# counts only if this share of the pictures use it.
MIN_USERS = 0.02

Fetch = Callable[[], Floats]


class PatchLearner:
    """Learns a model of the patches from each choice of members that it is given. It keeps the last."""

    model: PatchModel

    def __init__(
        self,
        extractor: PatchExtractor,
        found: Iterable[PatchFeatures],
        fold: Ints,
        inliers: Bools,
        settings: FitSettings,
        keep: Keeper,
        mapper: Mapper,
    ) -> None:
        """`found`, `fold` and `inliers` have an entry for each picture of the sample."""
        self._extractor, self._clean, self._map, self._pictures = extractor, settings.clean, mapper, range(len(fold))
        self._kept = [([keep(layer, layer.nbytes) for layer in each.layers], each.trust) for each in found]
        by_layer, random = (
            zip(*(fetches for fetches, _ in self._kept), strict=True),
            np.random.default_rng(settings.seed),
        )
        self._layers = [_Layer(list(fetches), fold, inliers, random, mapper) for fetches in by_layer]
        self._means = np.stack(list(mapper(self._mean_features, self._pictures)), axis=1)

    def learn(self, members: Bools) -> Floats:
        """Each picture's maps, by a model that it had no part in."""
        users = 1 if self._clean else max(2, MIN_USERS * members.sum())
        banks, distances = zip(*(layer.learn(members, users) for layer in self._layers), strict=True)
        appearances, growth = zip(*(Appearance.fit(means, members) for means in self._means), strict=True)
        self.model = PatchModel(self._extractor, banks, appearances)

        def maps(at: int) -> Floats:
            features, own = self._features(at), np.array([layer[at] for layer in distances])
            whole = appearance_map(appearances, features, np.array([layer[at] for layer in growth]))
            return np.stack([joined_map(own, features.trust), whole])

        return np.array(list(self._map(maps, self._pictures)))

    def as_scored(self) -> Floats:
        """Each picture's maps by the model itself."""
        return np.array(list(self._map(lambda at: self.model(self._features(at)), self._pictures)))

    def _features(self, at: int) -> PatchFeatures:
        fetches, trust = self._kept[at]
        return PatchFeatures([fetch() for fetch in fetches], trust)

    def _mean_features(self, at: int) -> Floats:
        picture = self._features(at)
        return np.array([patch_weights(picture.trust) @ layer.astype(np.float32) for layer in picture.layers])


class _Layer:
    """The patches are put into clusters once. The centres for any choice of pictures are the means of theirs."""

    def __init__(
        self, pictures: list[Fetch], fold: Ints, members: Bools, random: np.random.Generator, mapper: Mapper
    ) -> None:
        self._pictures, self._fold, self._random, self._map = pictures, fold, random, mapper
        self._patches, self._width = pictures[0]().shape
        some = np.concatenate(list(self._drawn(members, PATCHES_FOR_BASIS)))
        some -= some.mean(axis=0)
        self._basis = basis = np.ascontiguousarray(np.linalg.eigh(some.T @ some)[1][:, -COMPONENTS:])
        points = np.concatenate([patches @ basis for patches in self._drawn(members, PATCHES_FOR_CLUSTERS)])
        keys = cluster_centres(points, min(CENTRES, len(points) // PATCHES_FOR_CENTRE), random, mapper)
        self._count = len(keys)
        self._clusters = list(mapper(lambda fetch: nearest(fetch().astype(np.float32) @ basis, keys)[0], pictures))

    def _drawn(self, members: Bools, total: int) -> Iterable[Floats]:
        """About `total` patches, as many from each member."""
        each = math.ceil(total / members.sum())
        for at in np.flatnonzero(members):
            yield self._pictures[at]()[self._random.permutation(self._patches)[:each]].astype(np.float32)

    def learn(self, members: Bools, min_users: float) -> tuple[MemoryBank, Floats]:
        """The members' centres, and every picture's held-out distances from them, (n, 2, patches)."""
        *without_fold, whole = self._whitened(self._centres(members, min_users), members)
        pictures = zip(self._fold, self._pictures, strict=True)
        distances = np.array(list(self._map(lambda pair: without_fold[pair[0]].distances(pair[1]()), pictures)))
        usual = [np.median(worst(kind, WORST_SHARE)) for kind in distances[members].swapaxes(0, 1)]
        units = np.maximum(usual, MIN_DISTANCE).astype(np.float32)
        return replace(whole, units=units), distances / units[:, None]

    def _centres(self, members: Bools, min_users: float) -> list[MemoryBank]:
        """Without each fold in turn, and then from all."""
        sums = np.zeros((FOLDS, self._count, self._width), np.float32)
        counts, users = np.zeros((2, FOLDS, self._count), np.float32)
        chosen = np.flatnonzero(members)
        by_picture = self._map(lambda at: cluster_sums(self._pictures[at](), self._clusters[at]), chosen)
        for fold, (present, its_sums, its_counts) in zip(self._fold[chosen], by_picture, strict=True):
            sums[fold, present] += its_sums
            counts[fold, present] += its_counts
            users[fold, present] += 1

        def centres(folds: Bools) -> MemoryBank:
            used_by = users[folds].sum(axis=0)
            kept = used_by >= min(min_users, used_by.max())
            means = sums[folds].sum(axis=0)[kept] / counts[folds].sum(axis=0)[kept, None]
            return MemoryBank(self._basis, means.astype(np.float16), np.empty(0), np.ones(2, np.float32))

        return [centres(np.arange(FOLDS) != fold) for fold in range(FOLDS + 1)]

    def _whitened(self, by_fold: list[MemoryBank], members: Bools) -> list[MemoryBank]:
        """Each gets the whitener of the held-out residuals in its own folds."""

        def scatter(at: int) -> Floats:
            residuals = by_fold[self._fold[at]].residuals(self._pictures[at]())
            found: Floats = residuals.T @ residuals / len(residuals)
            return found

        scatters, counts = np.zeros((FOLDS + 1, self._width, self._width)), np.zeros(FOLDS + 1)
        chosen = self._random.permutation(np.flatnonzero(members))[: PATCHES_FOR_WHITENER // self._patches]
        for fold, found in zip(self._fold[chosen], self._map(scatter, chosen), strict=True):
            scatters[fold] += found
            counts[fold] += 1

        def whitened(fold: int) -> MemoryBank:
            covariance = (scatters.sum(axis=0) - scatters[fold]) / (counts.sum() - counts[fold])
            covariance += (RIDGE * np.trace(covariance) + MIN_DISTANCE) / self._width * np.eye(self._width)
            whitener = np.linalg.inv(np.linalg.cholesky(covariance)).T
            return replace(by_fold[fold], whitener=np.ascontiguousarray(whitener, np.float32))

        return list(self._map(whitened, range(FOLDS + 1)))


# MERGED screening.adaptation.patches
# Adding centres for the patches of accepted pictures. The basis, the whitener and the units stay as they were.

MOST_CENTRES = 1024  # for each layer, from one acceptance; checked by `pretrained accepted`


class AcceptedPatches:
    def __init__(
        self, model: PatchModel, found: Iterable[PatchFeatures], seed: int, keep: Keeper, mapper: Mapper
    ) -> None:
        self._model, self._map = model, mapper
        kept = [([keep(layer, layer.nbytes) for layer in features.layers], features.trust) for features in found]
        self._layers, self._trust = list(zip(*(fetches for fetches, _ in kept), strict=True)), [t for _, t in kept]
        self._fold, random = np.arange(len(kept)) % FOLDS, np.random.default_rng(seed)
        self._clusters: list[list[Ints]] = []
        for centres, pictures in zip(model.layers, self._layers, strict=True):
            points = [fetch().astype(np.float32) @ centres.basis for fetch in pictures]
            count = min(MOST_CENTRES, sum(map(len, points)) // PATCHES_FOR_CENTRE)
            keys = cluster_centres(np.concatenate(points), count, random, mapper)
            self._clusters.append([nearest(each, keys)[0] for each in points])

    def __call__(self, members: Bools) -> tuple[PatchModel, Floats]:
        """The model with the members' centres, and each picture's map by centres that it had no part in."""
        without_fold = [self._with(members & (self._fold != fold)) for fold in range(FOLDS)]
        held_out = self._map(lambda at: without_fold[self._fold[at]](self._features(at)), range(len(members)))
        return self._with(members), np.array(list(held_out))

    def maps(self, model: PatchModel) -> list[Floats]:
        return list(self._map(lambda at: model(self._features(at)), range(len(self._fold))))

    def _features(self, at: int) -> PatchFeatures:
        return PatchFeatures([pictures[at]() for pictures in self._layers], self._trust[at])

    def _with(self, members: Bools) -> PatchModel:
        layers = zip(self._model.layers, self._layers, self._clusters, strict=True)
        return replace(self._model, layers=tuple(_extended(*layer, members) for layer in layers))


def _extended(centres: MemoryBank, pictures: tuple[Fetch, ...], clusters: list[Ints], members: Bools) -> MemoryBank:
    sums, counts = np.zeros((MOST_CENTRES, centres.centres.shape[1]), np.float32), np.zeros(MOST_CENTRES)
    for at in np.flatnonzero(members):
        present, its_sums, its_counts = cluster_sums(pictures[at](), clusters[at])
        sums[present] += its_sums
        counts[present] += its_counts
    means = sums[counts > 0] / counts[counts > 0, None]
    return replace(centres, centres=np.vstack([centres.centres, means.astype(np.float16)]))
