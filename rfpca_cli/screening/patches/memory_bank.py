"""The memory bank of normal patches, and the map of how far a picture's patches lie from it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rfpca_cli.arrays import Floats, Numbers
from rfpca_cli.model.items import Block
from rfpca_cli.model.whitening import Whitener
from rfpca_cli.network.transformer import Transformer
from rfpca_cli.screening.normalise.normaliser import Normaliser
from rfpca_cli.screening.patches.appearance import Appearance
from rfpca_cli.screening.patches.clustering import nearest
from rfpca_cli.screening.patches.extractor import PatchExtractor, PatchFeatures
from rfpca_cli.settings import Shape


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
