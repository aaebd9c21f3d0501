"""The fitted part of feature extraction: the model that whitens items, and the settings of the features."""

import math
from dataclasses import dataclass, replace

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.model.caching import unlocked_property
from rfpca_cli.model.distribution import Factor, MatrixT
from rfpca_cli.model.fitting.floor import Floor
from rfpca_cli.model.items import LENGTHS
from rfpca_cli.model.whitening import Whitener
from rfpca_cli.screening.features.batch import Batch
from rfpca_cli.screening.features.texture import LEAN, Texture


@dataclass(frozen=True)
class FeatureExtractor:
    """The model that residuals are taken from, and the settings of the features that several views share.

    The model is fitted to some of the items only, and to the normalised copies of pictures.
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
    def of(cls, model: MatrixT, floor: Floor, examples: "Batch") -> "FeatureExtractor":
        holes = examples.holes
        usual = None if holes is None else np.median(holes.astype(np.float32), axis=0)
        texture = Texture.of(model, floor, time_only=LENGTHS in examples.block.extras)
        lean_floor = math.prod(min(cls.grid / side, 1) for side in model.mean.shape)
        return cls(model, texture, usual if usual is not None and usual.any() else None, lean_floor=lean_floor)

    def filling_by(self, model: MatrixT) -> "FeatureExtractor":
        """A copy that fills gaps under `model`. Each model that fills gaps costs an inversion, so one is shared."""
        extractor = replace(self)
        vars(extractor)["whitener"] = Whitener(self.model, filled_by=model)
        return extractor

    def for_fold(self, model: MatrixT, filled_by: MatrixT) -> "FeatureExtractor":
        """With a fold's model. The units and bands stay the same, so that the folds' features can be compared."""
        extractor = replace(self, model=model, texture=self.texture.about(model.mean)).filling_by(filled_by)
        vars(extractor)["reaches"] = self.reaches
        return extractor

    @unlocked_property
    def whitener(self) -> Whitener:
        return Whitener(self.model)

    def loss_of(self, holes: Floats) -> Floats:
        """The share of each cell's whitened residual that comes from cells that were filled in."""
        down, across = self.reaches
        loss: Floats = np.clip(down @ holes @ across.T, holes, 1)
        return loss

    @unlocked_property
    def usual_loss(self) -> Floats:
        if self.usual_holes is None:
            return np.zeros((1, *self.model.mean.shape), np.float32)
        return self.loss_of(self.usual_holes[None])

    @unlocked_property
    def floors(self) -> Floats:
        """For the maps whose logs are taken. A band's floor is in proportion to its usual magnitude."""
        row, col = (basis.shape[1] / basis.shape[0] for basis in (self.texture.row_basis, self.texture.col_basis))
        bands = self.magnitude_floor * np.sqrt(np.outer([row, 1 - row], [col, 1 - col]).ravel() + 1e-3)
        return np.array([*bands, *[self.slope_floor] * (LEAN - len(bands))], np.float32)[:, None, None]

    @unlocked_property
    def reaches(self) -> tuple[Floats, Floats]:
        """For the rows and the columns: the share of each line's variance that moves to each other line."""
        return _reach(self.model.rows, self.texture.row_basis), _reach(self.model.cols, self.texture.col_basis)


def _reach(factor: Factor, basis: Floats) -> Floats:
    """Whitening mixes correlated lines. The split into two bands can also mix unrelated ones, such as sensors."""
    by_whitening, by_bands = np.square(factor.local_whitener * factor.unit), 2 * np.square(basis @ basis.T)
    np.fill_diagonal(by_bands, 0)
    reach: Floats = np.maximum(by_whitening / by_whitening.sum(axis=0), by_bands).astype(np.float32)
    return reach
