"""The paper's distance δ, which is high for a noisy or wild item and low for a blank or blurred one."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Self

import numpy as np

from rfpca_cli.model.items import Floats
from rfpca_cli.model.whitening import log_distances
from rfpca_cli.screening.heat import distance_heat, missing_detail
from rfpca_cli.screening.neighbours import Neighbours
from rfpca_cli.screening.pooling import pooled
from rfpca_cli.screening.sight import Sight
from rfpca_cli.screening.verdicts import EXTREME, Explanation
from rfpca_cli.screening.view import Case, Learner, Learnt, Material, Sample, Vote

TOO_SMOOTH = "It has much less detail than normal. Look for a blank, blurred, dark or frozen item."


@dataclass(frozen=True)
class Distance:
    """It uses no neighbours, so it also flags a fault that many items share."""

    order: ClassVar[int] = 50
    reasons: ClassVar[tuple[str, ...]] = ("extreme", "too-smooth")
    # A fold's δ is slightly high, so the second vote is coarse: otherwise new items would seem too smooth.
    # Checked by `quality false_alarms` and `quality mixed`.
    votes: tuple[Vote, ...] = (Vote(2.0, resolution=0.001), Vote(2.0, resolution=0.05))
    # A reason is given only if the median cell has moved, by this share of what log δ has. Otherwise the fault is in
    # a part of the item. Checked by `quality places`.
    evenness: float = 0.5
    centre: float = 0.0

    @classmethod
    def plan(cls, material: Material) -> Self:
        return cls()

    def measure(self, sight: Sight) -> Floats:
        # Cells differ in how much of δ they usually hold, so δ says less when some are filled in.
        trust = sight.trust(lambda loss: loss.mean(axis=(1, 2))[:, None], relative=True)
        return np.column_stack([log_distances(sight.whitened), trust[:, 0] ** 0.25])

    def learn(self, sample: Sample) -> Learner:
        view = replace(self, centre=float(np.median(sample.measured[sample.usual, 0])))
        return lambda company: Learnt(view.compare(sample.measured, company.neighbours), lambda: view)

    def compare(self, measured: Floats, neighbours: Neighbours) -> Floats:
        return (measured[:, :1] - self.centre) * measured[:, 1:]

    def evidence(self, departures: Floats) -> Floats:
        return np.hstack([departures, -departures])

    def explain(self, case: Case) -> Explanation | None:
        sight, (far, near) = case.sight, case.scores
        if near > 2 or case.strongest == 1:
            return case.explained("too-smooth", TOO_SMOOTH, partial(missing_detail, sight))
        white = np.square(sight.whitened.white[0], dtype=np.float64)
        even = np.median(pooled(white, 4)) > self.evenness * white.mean()
        if (far > 2 or case.strongest == 0) and even:
            return case.explained("extreme", EXTREME, partial(distance_heat, sight.lens.model, sight.whitened))
        return None


VIEW = Distance
