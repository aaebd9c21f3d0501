"""Learning the normal patches from the features of the fit's sample."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from rfpca_cli.arrays import Bools, Floats, Ints
from rfpca_cli.model.fitting.holdout import FOLDS
from rfpca_cli.model.items import Keeper, Mapper
from rfpca_cli.screening.patches.appearance import Appearance, patch_weights
from rfpca_cli.screening.patches.clustering import cluster_centres, cluster_sums, nearest
from rfpca_cli.screening.patches.extractor import PatchExtractor, PatchFeatures
from rfpca_cli.screening.patches.memory_bank import MemoryBank, PatchModel, appearance_map, joined_map
from rfpca_cli.screening.pooling import softened, worst
from rfpca_cli.settings import FitSettings

# All are checked by `pretrained photos`.
CENTRES, COMPONENTS = 2048, 64
PATCHES_FOR_CENTRE = 6  # a small sample gets fewer centres, so that most have patches of several pictures
PATCHES_FOR_BASIS, PATCHES_FOR_CLUSTERS, PATCHES_FOR_WHITENER = 8_000, 40_000, 30_000
RIDGE = 0.05  # of the residuals' mean variance
MIN_DISTANCE = 1e-6  # about what rounding the features leaves
WORST_SHARE = 0.01
# If several pictures of a mixed folder share a fault, it gets centres of its own and looks normal. So there a centre
# counts only if this share of the pictures use it, and the centres are made again from this share that is least odd.
MIN_USERS, CORE_SHARE = 0.02, 0.8
# The network scores faults only a little above normal pictures, so the usual cut would admit many of them. A picture
# of a mixed folder is therefore not normal if its worst patches lie this many deviations above the median picture's.
MOST_DEVIATIONS = 3.0
NORMAL_QUARTILES = 1.349  # the distance between them, in deviations

Fetch = Callable[[], Floats]


@dataclass(frozen=True)
class PatchFit:
    model: PatchModel
    # The maps of the sample's pictures: by centres that each had no part in, and by the model's.
    held_out: Floats
    as_scored: Floats
    suspects: Bools  # the pictures that a fit of a mixed folder must not take as normal


def fit_patches(
    extractor: PatchExtractor,
    found: Iterable[PatchFeatures],
    fold: Ints,
    inliers: Bools,
    settings: FitSettings,
    keep: Keeper,
    mapper: Mapper,
) -> PatchFit:
    """`found`, `fold` and `inliers` have an entry for each picture of the sample."""
    kept = [([keep(layer, layer.nbytes) for layer in features.layers], features.trust) for features in found]
    members, random = inliers | settings.clean, np.random.default_rng(settings.seed)
    by_layer = zip(*(fetches for fetches, _ in kept), strict=True)
    layers = [_Layer(list(fetches), fold, members, random, mapper) for fetches in by_layer]

    def learnt_from(members: Bools) -> tuple[tuple[MemoryBank, ...], Floats]:
        users = 1 if settings.clean else max(2, MIN_USERS * members.sum())
        centres, distances = zip(*(layer.learn(members, users) for layer in layers), strict=True)
        pictures = zip(np.stack(distances, axis=1), kept, strict=True)
        return centres, np.array([joined_map(each, trust) for each, (_, trust) in pictures])

    centres, held_out = learnt_from(members)
    if not settings.clean:
        oddness = worst(held_out.reshape(len(fold), -1), WORST_SHARE)
        members = members & (oddness <= np.quantile(oddness[members], CORE_SHARE))
        centres, held_out = learnt_from(members)

    def features(at: int) -> PatchFeatures:
        return PatchFeatures([fetch() for fetch in kept[at][0]], kept[at][1])

    def means(at: int) -> Floats:
        picture = features(at)
        return np.array([patch_weights(picture.trust) @ layer.astype(np.float32) for layer in picture.layers])

    pictures = range(len(kept))
    by_layer_fits = [Appearance.fit(each, members) for each in np.stack(list(mapper(means, pictures)), axis=1)]
    appearances, growth = zip(*by_layer_fits, strict=True)
    wholes = mapper(lambda at: appearance_map(appearances, features(at), np.array([g[at] for g in growth])), pictures)
    model = PatchModel(extractor, centres, appearances)
    as_scored = np.array(list(mapper(lambda at: model(features(at)), pictures)))
    return PatchFit(model, np.stack([held_out, list(wholes)], axis=1), as_scored, _far_above(held_out, inliers))


def _far_above(maps: Floats, inliers: Bools) -> Bools:
    roots = np.cbrt(worst(np.array([each + softened(each) for each in maps]).reshape(len(maps), -1), WORST_SHARE))
    low, middle, high = np.quantile(roots[inliers], [0.25, 0.5, 0.75])
    far: Bools = roots - middle > MOST_DEVIATIONS * (high - low) / NORMAL_QUARTILES
    return far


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
