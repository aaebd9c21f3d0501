"""The memory bank of normal patches, and the maps of how far a picture's patches lie from it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rfpca_cli.arrays import Bools, Floats, Ints, Numbers
from rfpca_cli.detection.normalise.normaliser import Normaliser
from rfpca_cli.detection.patches.extractor import PatchExtractor, PatchFeatures
from rfpca_cli.matrix_t.items import PATCH_SUMMARY, PATCHES, Block, Extras, slices
from rfpca_cli.matrix_t.whitening import Whitener
from rfpca_cli.network.transformer import Transformer
from rfpca_cli.options import Shape

ROWS_AT_ONCE = 192  # so that their products with the centres stay in cache
RIDGE = 0.05  # of the mean variance of the pictures' mean features; checked by `pretrained photos`
MIN_VARIANCE = 1e-9
WORST_PATCHES = 6  # in a summary; checked by `examples`


@dataclass(frozen=True, eq=False)
class MemoryBank:
    """The normal patches of one layer, as the centres of their clusters."""

    basis: Floats  # (width, components): the nearest centre is looked for in these directions
    centres: Floats  # (count, width) in float16
    whitener: Floats  # (width, width), of the residuals from the nearest centre
    units: Floats  # the two distances of a normal picture's worst patches

    def residuals(self, features: Floats) -> Floats:
        """Each patch's features less its nearest centre."""
        centres, keys = self._centres_and_keys
        patches = features.astype(np.float32)
        found, _ = nearest(patches @ self.basis, keys)
        patches -= centres[found]
        return patches

    def distances(self, features: Floats) -> Floats:
        """Each residual's squared length in `units`, as it is and whitened: (2, patches)."""
        residuals = self.residuals(features)
        whitened = residuals @ self.whitener
        return np.stack([np.vecdot(residuals, residuals), np.vecdot(whitened, whitened)]) / self.units[:, None]

    @cached_property
    def _centres_and_keys(self) -> tuple[Floats, Floats]:
        centres = self.centres.astype(np.float32)
        return centres, centres @ self.basis


@dataclass(frozen=True, eq=False)
class Appearance:
    """The normal pictures' mean features in one layer. They show a wrong shape, colour, count or arrangement."""

    centre: Floats  # (width,)
    precision: Floats  # (width, width), scaled so that a usual picture's squared distance is 1

    @classmethod
    def fit(cls, means: Floats, members: Bools) -> tuple["Appearance", Floats]:
        """Fit to (n, width). Also gives the factor by which each picture's distance grows if it is left out."""
        count = int(members.sum())
        centre = means[members].mean(axis=0, dtype=np.float64)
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
        """Each patch's part in the picture's squared distance, which is the mean of these parts."""
        offsets = features.astype(np.float32) - self.centre
        weights = patch_weights(trust)
        return offsets @ (self.precision @ (weights @ offsets)) * weights * len(weights)


@dataclass(frozen=True, eq=False)
class PatchModel:
    extractor: PatchExtractor
    layers: tuple[MemoryBank, ...]
    appearances: tuple[Appearance, ...]  # one for each layer, or none

    def __call__(self, features: PatchFeatures) -> Floats:
        """The picture's maps: of its patches, near 1 where a normal picture is at its worst; and of its appearance."""
        distances = [bank.distances(layer) for bank, layer in zip(self.layers, features.layers, strict=True)]
        return self.maps(features, distances, growth=1)

    def extras(self, features: PatchFeatures) -> Extras:
        """What the block of this one picture must carry."""
        maps = self(features)
        return {PATCHES: maps[None], PATCH_SUMMARY: patch_summary(features, maps)[None]}

    def maps(self, features: PatchFeatures, distances: list[Floats], growth: Floats | float) -> Floats:
        """The two maps, given each layer's distances from its bank, and its growth as `Appearance.fit` defines that."""
        trust = features.trust
        patch_map = np.mean(distances, axis=(0, 1)).reshape(trust.shape) * trust
        shares = np.zeros((trust.size, len(features.layers)), np.float32)
        for at, appearance in enumerate(self.appearances):
            shares[:, at] = appearance.shares(features.layers[at], trust)
        appearance_map = (shares * growth).mean(axis=1).reshape(trust.shape)
        return np.array([patch_map, appearance_map], np.float32)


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

    def __call__(self, network: Transformer, item: Block, enlarged: Numbers) -> Extras:
        return self.patches.extras(self.patches.extractor(network, self.normaliser, self.whitener, item, enlarged))


def nearest(points: Floats, centres: Floats) -> tuple[Ints, Floats]:
    """Each point's nearest centre, and the squared distance to it."""
    # With one more coordinate, a single product gives p·c − |c|²/2, which is highest for the nearest centre.
    left = np.column_stack([points, np.ones(len(points), np.float32)])
    right = np.vstack([centres.T, np.vecdot(centres, centres) / -2])
    found = np.concatenate([(left[some] @ right).argmax(axis=1) for some in slices(len(points), ROWS_AT_ONCE)])
    offsets = points - centres[found]
    return found, np.vecdot(offsets, offsets)


def patch_summary(features: PatchFeatures, maps: Floats) -> Floats:
    """(2, layers × width): the mean features of a picture's worst patches, and of them all."""
    patches = np.hstack(features.layers, dtype=np.float32)
    heights = maps[0].ravel()
    worst = np.argsort(heights)[-WORST_PATCHES:]
    return np.array(
        [patch_weights(np.square(heights[worst])) @ patches[worst], patch_weights(features.trust) @ patches]
    )


def patch_weights(trust: Floats) -> Floats:
    weights = (trust.ravel() + 1e-9).astype(np.float32)
    return weights / weights.sum()
