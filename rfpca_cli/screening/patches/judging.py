"""From a picture to a map of how far each of its patches lies from the normal ones."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rfpca_cli.model.items import Block, Floats, Numbers
from rfpca_cli.model.whitening import Whitener
from rfpca_cli.network.transformer import Transformer
from rfpca_cli.screening.patches.clustering import nearest
from rfpca_cli.screening.patches.framing import Framing
from rfpca_cli.screening.steadying.steadier import Steadier


@dataclass(frozen=True)
class Features:
    """Of one picture."""

    layers: list[Floats]  # each (patches, width), of unit length, in float16
    trust: Floats  # on the grid of patches


@dataclass(frozen=True, eq=False)
class Examiner:
    """How a picture is put through the network."""

    sha256: str  # of the weights
    framing: Framing
    layers: tuple[int, ...] = (6, 9, 12)  # checked by `pretrained photos`

    def __call__(
        self, network: Transformer, steadier: Steadier, whitener: Whitener, item: Block, enlarged: Numbers
    ) -> Features:
        picture, trust = self.framing(steadier, item, whitener(item) if item.gaps else None, enlarged)
        tokens = network(picture, self.layers)
        tokens /= np.sqrt(np.vecdot(tokens, tokens))[..., None]
        return Features([layer.astype(np.float16) for layer in tokens.swapaxes(0, 1)], trust)


@dataclass(frozen=True, eq=False)
class Centres:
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
    examiner: Examiner
    layers: tuple[Centres, ...]

    def __call__(self, features: Features) -> Floats:
        """The picture's map. Where a normal picture is at its worst, it is near 1."""
        distances = [centres.distances(layer) for centres, layer in zip(self.layers, features.layers, strict=True)]
        return joined_map(np.array(distances), features.trust)


def joined_map(distances: Floats, trust: Floats) -> Floats:
    """From one picture's (layers, 2, patches)."""
    joined: Floats = (distances.mean(axis=(0, 1)).reshape(trust.shape) * trust).astype(np.float32)
    return joined
