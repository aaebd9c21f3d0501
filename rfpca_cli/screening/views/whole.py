"""The item as a whole: its places' features, averaged."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from rfpca_cli.model.items import Floats
from rfpca_cli.screening.sight import Sight
from rfpca_cli.screening.sites import SiteView, with_trust
from rfpca_cli.screening.view import Case, Material, Vote


@dataclass(frozen=True)
class Whole(SiteView):
    order: ClassVar[int] = 80
    reasons: ClassVar[tuple[str, ...]] = ()
    votes: tuple[Vote, ...] = (Vote(0.9),)  # checked by the faces in `quality detection`

    @classmethod
    def plan(cls, material: Material) -> Self:
        return cls()

    def measure(self, sight: Sight) -> Floats:
        trust = sight.relative_place_trust
        # A mean over other places than usual is another measure, so the item is trusted only as far as its worst place.
        # But every aligned picture lacks some of its border, and there the normal items show what that does.
        worst = np.sqrt(trust.min(axis=1)) if sight.poses is None else trust.mean(axis=1)
        return with_trust(sight.whole, worst[:, None])

    def evidence(self, departures: Floats) -> Floats:
        return np.cbrt(departures + 1)

    def explain(self, case: Case) -> None:
        """It has no map, so the view of the places explains for it."""


VIEW = Whole
