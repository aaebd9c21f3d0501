"""What lies outside the box that a picture was cropped to, such as a second part or a stray object."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Self

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.detection.calibration import Statistic
from rfpca_cli.detection.features.extractor import Features
from rfpca_cli.detection.features.pooling import pooled, spread_out, worst
from rfpca_cli.detection.normalise.warping import Frame, inverted
from rfpca_cli.detection.results import Explanation
from rfpca_cli.detection.views.protocol import MINOR, FlaggedItem, ViewSpec
from rfpca_cli.detection.views.sites import SiteView, with_trust

SENTENCE = "Something in the background, around row {row}, column {col}, is not in similar items."


@dataclass(frozen=True, kw_only=True)
class Background(SiteView):
    """Its sites are the places of the picture as it was taken. Those near the box are not trusted."""

    reasons: ClassVar[tuple[str, ...]] = ("spot",)
    taken: Frame
    box: Frame
    # Dust on the background matters less than a mark on the part. Checked by `quality robustness`.
    statistics: tuple[Statistic, ...] = (Statistic(MINOR, resolution=0.3),)

    @classmethod
    def plan(cls, spec: ViewSpec) -> Self | None:
        alignment = spec.alignment
        return cls(taken=alignment.taken, box=alignment.frame) if alignment and alignment.cropped else None

    def measure(self, features: Features) -> Floats:
        normalised, grid = features.normalised, features.extractor.grid
        assert normalised is not None and normalised.uncropped is not None and normalised.poses is not None  # noqa: PT018
        picture = normalised.uncropped
        detail = np.abs(np.diff(picture, axis=1))[:, :, 1:] + np.abs(np.diff(picture, axis=2))[:, 1:]
        own = np.stack([pooled(picture, grid), np.log(pooled(detail, grid) + 0.1)], axis=-1)
        coarse = Frame(self.taken.extent, (4 * own.shape[1], 4 * own.shape[2]))
        down, across = coarse.placed(inverted(normalised.poses))
        depth = np.minimum(self.box.extent[0] / 2 - np.abs(down), self.box.extent[1] / 2 - np.abs(across))
        covered = np.clip(depth / np.float32(coarse.spacing.max()) + 0.5, 0, 1)
        trust = np.maximum(1 - pooled(covered, grid), 0) ** 4
        return with_trust(own.reshape(features.count, -1, 2), trust.reshape(features.count, -1))

    def evidence(self, departures: Floats) -> Floats:
        return np.cbrt(worst(departures, 0.01))[:, None]

    def explain(self, case: FlaggedItem) -> Explanation | None:
        if case.strongest is None:
            return None
        places = case.departures.reshape(min(case.features.extractor.grid, self.taken.shape[0]), -1)
        return case.explained("spot", SENTENCE, partial(spread_out, places, self.taken.shape), as_taken=True)
