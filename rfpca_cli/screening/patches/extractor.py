"""From a picture to the pretrained network's features of its patches."""

from dataclasses import dataclass

import numpy as np

from rfpca_cli.arrays import Floats, Numbers
from rfpca_cli.model.items import Block
from rfpca_cli.model.whitening import Whitener
from rfpca_cli.network.transformer import Transformer
from rfpca_cli.screening.normalise.normaliser import Normaliser
from rfpca_cli.screening.patches.framing import Framing


@dataclass(frozen=True)
class PatchFeatures:
    """Of one picture."""

    layers: list[Floats]  # each (patches, width), of unit length, in float16
    trust: Floats  # on the grid of patches


@dataclass(frozen=True, eq=False)
class PatchExtractor:
    """How a picture is put through the network."""

    sha256: str  # of the weights
    framing: Framing
    layers: tuple[int, ...] = (5, 7)  # checked by `pretrained photos`

    def __call__(
        self, network: Transformer, normaliser: Normaliser, whitener: Whitener, item: Block, enlarged: Numbers
    ) -> PatchFeatures:
        item = item.as_compared()
        picture, trust = self.framing(normaliser, item, whitener(item) if item.gaps else None, enlarged)
        tokens = network(picture, self.layers)
        tokens /= np.sqrt(np.vecdot(tokens, tokens))[..., None]
        return PatchFeatures([layer.astype(np.float16) for layer in tokens.swapaxes(0, 1)], trust)
