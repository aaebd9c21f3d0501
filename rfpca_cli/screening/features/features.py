"""What the views are shown of some items. Each part is computed when a view first asks for it, and then shared."""

from collections.abc import Callable
from functools import cache

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.model.caching import unlocked_property
from rfpca_cli.screening.features.batch import Batch
from rfpca_cli.screening.features.extractor import FeatureExtractor
from rfpca_cli.screening.features.texture import ACROSS, DOWN, ENERGY, LEAN, LEVEL, MAPS
from rfpca_cli.screening.pooling import even_weights, pooled, pooled_to, windows

ALONG_ROWS = (*range(DOWN), ACROSS, LEVEL)  # the maps that describe a row


class Features:
    """Every array has the items on its first axis."""

    def __init__(self, extractor: FeatureExtractor, batch: Batch) -> None:
        self.extractor, self.ids, self.normalised = extractor, batch.block.ids, batch.normalised
        self.batch, self.extras = batch, batch.block.extras
        self.whitened = extractor.whitener(batch.block)
        self.holes = self.whitened.holes if self.normalised is None else self.normalised.holes
        self.poses = None if self.normalised is None else self.normalised.poses
        self.count, self.rows, self.cols = self.whitened.white.shape

    @unlocked_property
    def level(self) -> Floats:
        """(n, rows, cols)"""
        return self.extractor.texture.level(self.whitened)

    @property
    def by_column(self) -> Floats:
        """(n, MAPS, places down, cols): the maps of `texture`, averaged over the height of each place."""
        return self._averaged_maps[0]

    @property
    def by_row(self) -> dict[int, Floats]:
        """Those of ALONG_ROWS, by their numbers, averaged over each whole row: (n, rows)."""
        return self._averaged_maps[1]

    @unlocked_property
    def _averaged_maps(self) -> tuple[Floats, dict[int, Floats]]:
        down, by_row = windows(self.rows, self.extractor.grid), dict[int, Floats]()
        by_column = np.empty((self.count, MAPS, len(down), self.cols), np.float32)
        for number, cells in self.extractor.texture.maps(self.whitened.white, self.level):
            np.matmul(down, cells, out=by_column[:, number])
            if number in ALONG_ROWS:
                by_row[number] = cells @ even_weights(self.cols)
        return by_column, by_row

    @unlocked_property
    def loss(self) -> Floats | None:
        """(n, rows, cols): the share of each cell's residual that was filled in. None if nothing was."""
        return None if self.holes is None else self.extractor.loss_of(self.holes.astype(np.float32, copy=False))

    def trust(self, per_site: Callable[[Floats], Floats], *, relative: bool = False) -> Floats:
        """(n, sites), from 1 to 0. `per_site` averages a map, (n, rows, cols), over each site.

        A filled cell has no noise and looks too smooth, so trust falls quickly with what an item lacks beyond the
        usual. What all items lack misleads no comparison, so it only lowers trust in proportion. If `relative`, it
        does not lower it at all.
        """
        kept, share = self._shares(per_site)
        return _trusted(share if relative else kept * share)

    def _shares(self, per_site: Callable[[Floats], Floats]) -> tuple[Floats, Floats]:
        """What a usual item has of each site, and the trust that each item's own gaps leave."""
        kept = 1 - per_site(self.extractor.usual_loss)
        if self.loss is None:
            return kept, np.ones((self.count, kept.shape[1]), kept.dtype)
        share = np.clip((1 - per_site(self.loss)) / np.maximum(kept, 1e-3), 0.1, 1)
        return kept, share ** np.float32(self.extractor.trust_power)

    @unlocked_property
    def _place_shares(self) -> tuple[Floats, Floats]:
        def per_place(cells: Floats) -> Floats:
            # A place's features draw on windows of both widths.
            near, far = (pooled(cells, self.extractor.grid, width) for width in (0.5, 1))
            return np.maximum(near, far).reshape(len(cells), -1)

        return self._shares(per_place)

    @unlocked_property
    def place_trust(self) -> Floats:
        """(n, places)"""
        return _trusted(np.multiply(*self._place_shares))

    @property
    def relative_place_trust(self) -> Floats:
        return _trusted(self._place_shares[1])

    @unlocked_property
    def places(self) -> Floats:
        """(n, places, features). The first features are the maps' averages over each place, in the maps' order."""
        grid = self.extractor.grid
        averages = self.by_column.reshape(self.count, -1, self.cols) @ windows(self.cols, grid).T
        averages = averages.reshape(*self.by_column.shape[:3], -1)
        level = averages[:, LEVEL:]
        features = [
            np.log(averages[:, :LEAN] + self.extractor.floors),
            (averages[:, LEAN] / (averages[:, ENERGY] + np.float32(self.extractor.lean_floor)))[:, None],
            level,
            level - pooled(level, grid, width=1),
            # Shading and edges along either axis have no mixed derivative, so it picks out blots and slanted edges.
            _derivative(level.shape[2]) @ level @ _derivative(level.shape[3]).T,
        ]
        if self.normalised is not None and self.normalised.colour is not None:
            features.append(pooled_to(self.normalised.colour, level.shape[2:]))
        joined = np.concatenate(features, axis=1)
        return np.ascontiguousarray(joined.reshape(*joined.shape[:2], -1).mT)

    @unlocked_property
    def whole(self) -> Floats:
        """(n, 1, features): the mean over the places that can be trusted."""
        trust = self.place_trust[:, None] + np.float32(1e-9)
        whole: Floats = trust @ self.places / trust.sum(axis=2, keepdims=True)
        return whole


def _trusted(trust: Floats) -> Floats:
    return np.where(trust < 1e-4, 0, trust)  # its powers would be denormal floats, which are very slow


@cache
def _derivative(length: int) -> Floats:
    return np.array(np.gradient(np.eye(length), axis=0) if length > 1 else [[0]], np.float32)
