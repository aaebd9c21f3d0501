"""What the views are shown of some items. Each part is computed when a view first asks for it, and then shared."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rfpca_cli.arrays import Bools, Floats, Ints
from rfpca_cli.detection.features.pooling import even_weights, mixed_derivative, pooled, pooled_to, windows
from rfpca_cli.detection.features.texture import ACROSS, DOWN, ENERGY, LEAN, LEVEL, MAPS, Texture
from rfpca_cli.detection.normalise.normaliser import Normalised
from rfpca_cli.matrix_t.distribution import Factor, MatrixT, unlocked_property
from rfpca_cli.matrix_t.fitting.update import Floor
from rfpca_cli.matrix_t.items import LENGTHS, Block, Extras, items_in, slices
from rfpca_cli.matrix_t.whitening import Whitener

ALONG_ROWS = (*range(DOWN), ACROSS, LEVEL)  # the maps that describe a row
LEAST_SHARE = 0.1  # of what a usual item has of a site; less counts as this much
LEAST_TRUST = 1e-4  # anything lower counts as 0: its powers would be denormal floats, which are very slow


@dataclass(frozen=True)
class Batch:
    """Some items as they are compared: recordings as prepared, and pictures as normalised."""

    block: Block
    normalised: Normalised | None = None

    def __getitem__(self, some: slice | Bools) -> "Batch":
        return Batch(self.block[some], None if self.normalised is None else self.normalised[some])

    @classmethod
    def of(cls, ids: Ints, normalised: Normalised) -> "Batch":
        return cls(Block(ids, normalised.grey), normalised)

    def with_extras(self, extras: Extras) -> "Batch":
        return replace(self, block=self.block.with_extras(extras))

    @classmethod
    def joined(cls, parts: Sequence["Batch"]) -> "Batch":
        """Joins batches of normalised pictures."""
        normalised = Normalised.joined([part.normalised for part in parts if part.normalised is not None])
        return cls.of(np.concatenate([part.block.ids for part in parts]), normalised)

    def chunks(self, cells: int) -> Iterator["Batch"]:
        return (self[some] for some in slices(len(self.block), items_in(cells, self.block.values.shape[1:])))

    @property
    def nbytes(self) -> int:
        return self.block.values.nbytes if self.normalised is None else self.normalised.nbytes

    @property
    def holes(self) -> Floats | Bools | None:
        if self.normalised is not None:
            return self.normalised.holes
        return np.isnan(self.block.values) if self.block.gaps else None


@dataclass(frozen=True)
class FeatureExtractor:
    """The model that residuals are taken from, and the settings of the features that several views share.

    The model is fitted to some of the items only, and to pictures as they are normalised.
    """

    model: MatrixT
    texture: Texture
    usual_holes: Floats | None  # (rows, cols): the cells that most normal items lack, as under a mask
    # The most places along each side. Checked by `quality photos` and `quality detection`.
    grid: int = 16
    # Added to a band's magnitude, and to a slope or an energy, before its log is taken, so that a flat area has a
    # finite one. Checked by the silhouettes in `false_alarms`.
    magnitude_floor: float = 4e-2
    slope_floor: float = 1e-2
    # Added to a place's energy before the lean is divided by it. A place of few cells has little energy by chance, so
    # a fit sets this to 1 over their number.
    lean_floor: float = 1e-2
    # A site is trusted by its observed share to this power. Checked by `quality robustness`.
    trust_power: float = 8.0

    @classmethod
    def of(cls, model: MatrixT, floor: Floor, examples: Batch) -> "FeatureExtractor":
        holes = examples.holes
        usual = np.zeros(0) if holes is None else np.median(holes.astype(np.float32), axis=0)
        texture = Texture.of(model, floor, time_only=LENGTHS in examples.block.extras)
        lean_floor = math.prod(min(cls.grid / side, 1) for side in model.mean.shape)
        return cls(model, texture, usual_holes=usual if usual.any() else None, lean_floor=lean_floor)

    def filling_by(self, model: MatrixT) -> "FeatureExtractor":
        """The extractor that fills gaps under `model`. Each such model costs an inversion, so one is shared."""
        extractor = replace(self)
        vars(extractor)["whitener"] = Whitener(self.model, filled_by=model)
        return extractor

    def for_fold(self, model: MatrixT, filled_by: MatrixT) -> "FeatureExtractor":
        """The extractor with a fold's model. Units and bands stay the same, so that the folds can be compared."""
        extractor = replace(self, model=model, texture=self.texture.about(model.mean)).filling_by(filled_by)
        vars(extractor)["reaches"] = self.reaches
        return extractor

    @unlocked_property
    def whitener(self) -> Whitener:
        return Whitener(self.model)

    def loss_of(self, holes: Floats) -> Floats:
        """The share of each cell's whitened residual that comes from cells that were filled in."""
        down, across = self.reaches
        return np.clip(down @ holes @ across.T, holes, 1)

    @unlocked_property
    def usual_loss(self) -> Floats:
        if self.usual_holes is None:
            return np.zeros((1, *self.model.mean.shape), np.float32)
        return self.loss_of(self.usual_holes[None])

    @unlocked_property
    def floors(self) -> Floats:
        return self.texture.floors(self.magnitude_floor, self.slope_floor)

    @unlocked_property
    def reaches(self) -> tuple[Floats, Floats]:
        """The share of each row's variance that moves to each other row, and the same for the columns."""
        return _reach(self.model.rows, self.texture.row_basis), _reach(self.model.cols, self.texture.col_basis)


class Features:
    """The features of one batch. Every array has the items on its first axis."""

    def __init__(self, extractor: FeatureExtractor, batch: Batch) -> None:
        self.extractor = extractor
        self.batch = batch
        self.normalised = batch.normalised
        self.extras = batch.block.extras
        self.whitened = extractor.whitener(batch.block)
        self.holes = self.whitened.holes if self.normalised is None else self.normalised.holes
        self.poses = None if self.normalised is None else self.normalised.poses
        self.count, self.rows, self.cols = self.whitened.residuals.shape
        self.shape = (self.rows, self.cols)
        self.grid_shape = (min(extractor.grid, self.rows), min(extractor.grid, self.cols))  # of the places

    @unlocked_property
    def level(self) -> Floats:
        """(n, rows, cols): the residual in its lines' units."""
        return self.extractor.texture.level(self.whitened)

    @property
    def by_column(self) -> Floats:
        """(n, MAPS, places down, cols): the maps of `texture`, averaged over the height of each place."""
        return self._averaged_maps[0]

    @property
    def by_row(self) -> dict[int, Floats]:
        """The maps of ALONG_ROWS by their numbers, each averaged over whole rows to (n, rows)."""
        return self._averaged_maps[1]

    @unlocked_property
    def _averaged_maps(self) -> tuple[Floats, dict[int, Floats]]:
        down = windows(self.rows, self.extractor.grid)
        by_row: dict[int, Floats] = {}
        by_column = np.empty((self.count, MAPS, len(down), self.cols), np.float32)
        for number, cells in self.extractor.texture.maps(self.whitened.values, self.level):
            np.matmul(down, cells, out=by_column[:, number])
            if number in ALONG_ROWS:
                by_row[number] = cells @ even_weights(self.cols)
        return by_column, by_row

    @unlocked_property
    def loss(self) -> Floats | None:
        """(n, rows, cols): the share of each cell's residual that was filled in. None if nothing was."""
        return None if self.holes is None else self.extractor.loss_of(self.holes.astype(np.float32, copy=False))

    def trust(self, per_site: Callable[[Floats], Floats], *, relative: bool = False) -> Floats:
        """(n, sites): how far each site is trusted, from 0 to 1. `per_site` averages (n, rows, cols) over each site.

        A filled cell has no noise and looks too smooth, so trust falls quickly with what an item lacks beyond the
        usual. What all items lack misleads no comparison, so it only lowers trust in proportion. If `relative`, it
        does not lower it at all.
        """
        kept = 1 - per_site(self.extractor.usual_loss)
        if self.loss is None:
            share = np.ones((self.count, kept.shape[1]), kept.dtype)
        else:
            share = np.clip((1 - per_site(self.loss)) / np.maximum(kept, 1e-3), LEAST_SHARE, 1)
            share = share ** np.float32(self.extractor.trust_power)
        trust = share if relative else kept * share
        return np.where(trust < LEAST_TRUST, 0, trust)

    def _per_place(self, cells: Floats) -> Floats:
        # A place's features draw on windows of both widths.
        near, far = (pooled(cells, self.extractor.grid, width) for width in (0.5, 1))
        return np.maximum(near, far).reshape(len(cells), -1)

    @unlocked_property
    def place_trust(self) -> Floats:
        """(n, places): the `trust` of each place."""
        return self.trust(self._per_place)

    @unlocked_property
    def relative_place_trust(self) -> Floats:
        return self.trust(self._per_place, relative=True)

    @unlocked_property
    def places(self) -> Floats:
        """(n, places, features). The first features are the maps' averages over each place, in the maps' order."""
        grid = self.extractor.grid
        averages = self.by_column.reshape(self.count, -1, self.cols) @ windows(self.cols, grid).T
        averages = averages.reshape(*self.by_column.shape[:3], -1)
        level = averages[:, LEVEL:]
        lean = averages[:, LEAN] / (averages[:, ENERGY] + np.float32(self.extractor.lean_floor))
        features = [
            np.log(averages[:, :LEAN] + self.extractor.floors),
            lean[:, None],
            level,
            level - pooled(level, grid, width=1),
            mixed_derivative(level),
        ]
        if self.normalised is not None and self.normalised.colour is not None:
            features.append(pooled_to(self.normalised.colour, self.grid_shape))
        joined = np.concatenate(features, axis=1)
        return np.ascontiguousarray(joined.reshape(*joined.shape[:2], -1).mT)

    @unlocked_property
    def whole(self) -> Floats:
        """(n, 1, features): the mean over the places that can be trusted."""
        trust = self.place_trust[:, None] + np.float32(1e-9)
        return trust @ self.places / trust.sum(axis=2, keepdims=True)


def _reach(factor: Factor, basis: Floats) -> Floats:
    """One axis of `reaches`. Whitening mixes correlated lines, and the split into bands can mix unrelated ones too."""
    by_whitening = np.square(factor.local_whitener * factor.unit)
    by_bands = 2 * np.square(basis @ basis.T)
    np.fill_diagonal(by_bands, 0)
    return np.maximum(by_whitening / by_whitening.sum(axis=0), by_bands).astype(np.float32)
