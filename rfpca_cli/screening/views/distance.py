"""The paper's distance δ, which is high for a noisy or wild item and low for a blank or blurred one."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar, Self

import numpy as np

from rfpca_cli.model.items import Floats
from rfpca_cli.model.whitening import log_distances
from rfpca_cli.screening.heat import distance_heat, missing_detail
from rfpca_cli.screening.neighbours import Neighbours
from rfpca_cli.screening.sight import Sight
from rfpca_cli.screening.texture import ENERGY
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
    # An item is `extreme` only if three quarters of its places have gained this share of what log δ has. Otherwise the
    # fault is in a part of it. Checked by the reasons in tests/screening/test_verdicts.py.
    evenness: float = 0.5
    centres: Floats = field(default_factory=lambda: np.zeros(2))

    @classmethod
    def plan(cls, material: Material) -> Self:
        return cls()

    def measure(self, sight: Sight) -> Floats:
        # Cells differ in how much of δ they usually hold, so δ says less when some are filled in.
        trust = sight.trust(lambda loss: loss.mean(axis=(1, 2))[:, None], relative=True)
        quiet = np.sort(sight.places[..., ENERGY], axis=1)[:, sight.places.shape[1] // 4]
        return np.column_stack([log_distances(sight.whitened), quiet, trust[:, 0] ** 0.25])

    def learn(self, sample: Sample) -> Learner:
        view = replace(self, centres=np.median(sample.measured[sample.usual, :2], axis=0))
        return lambda company: Learnt(view.compare(sample.measured, company.neighbours), lambda: view)

    def compare(self, measured: Floats, neighbours: Neighbours) -> Floats:
        """How far log δ is above normal, and how far the log energy of a quiet place is."""
        return (measured[:, :2] - self.centres) * measured[:, 2:]

    def evidence(self, departures: Floats) -> Floats:
        return departures[:, :1] * np.array([1, -1])

    def explain(self, case: Case) -> Explanation | None:
        sight, (far, near), (overall, quiet) = case.sight, case.scores, case.departures
        if near > 2 or case.strongest == 1:
            return case.explained("too-smooth", TOO_SMOOTH, partial(missing_detail, sight))
        if (far > 2 or case.strongest == 0) and quiet > self.evenness * overall:
            return case.explained("extreme", EXTREME, partial(distance_heat, sight.lens.model, sight.whitened))
        return None


VIEW = Distance
