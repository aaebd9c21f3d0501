"""Adding centres for the patches of accepted pictures. The basis, the whitener and the units stay as they were."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from rfpca_cli.arrays import Bools, Floats, Ints
from rfpca_cli.model.fitting.holdout import FOLDS
from rfpca_cli.model.items import Keeper, Mapper
from rfpca_cli.screening.patches.clustering import cluster_centres, cluster_sums, nearest
from rfpca_cli.screening.patches.extractor import PatchFeatures
from rfpca_cli.screening.patches.fitting import PATCHES_FOR_CENTRE, Fetch
from rfpca_cli.screening.patches.memory_bank import MemoryBank, PatchModel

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
