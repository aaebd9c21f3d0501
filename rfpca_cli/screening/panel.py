"""A model's views, worked together. Their results are lists in the views' order."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from rfpca_cli.model.items import Floats, Ints
from rfpca_cli.model.whitening import log_distances
from rfpca_cli.screening.neighbours import Neighbours
from rfpca_cli.screening.seen import Sketcher
from rfpca_cli.screening.sight import Sight
from rfpca_cli.screening.view import Material, View, Vote
from rfpca_cli.screening.views import known_views


@dataclass(frozen=True)
class Measures:
    """All that is kept of some items once their cells have been looked at."""

    ids: Ints
    logs: Floats  # of δ
    sketches: Floats
    places: Floats
    trust: Floats
    by_view: list[Floats]

    @classmethod
    def joined(cls, parts: Sequence["Measures"]) -> "Measures":
        """In the order of their ids."""
        ids = np.concatenate([part.ids for part in parts])
        order = slice(None) if (np.diff(ids) > 0).all() else np.argsort(ids)
        by_field = zip(
            *((part.logs, part.sketches, part.places, part.trust, *part.by_view) for part in parts), strict=True
        )
        logs, sketches, places, trust, *by_view = (np.concatenate(arrays)[order] for arrays in by_field)
        return cls(ids[order], logs, sketches, places, trust, by_view)

    def __getitem__(self, some: slice) -> "Measures":
        arrays = (self.ids, self.logs, self.sketches, self.places, self.trust)
        return Measures(*(array[some] for array in arrays), [measured[some] for measured in self.by_view])  # type: ignore[arg-type, call-arg]


@dataclass(frozen=True)
class Panel:
    views: dict[str, View]  # in the order in which they are asked to explain an item

    @classmethod
    def plan(cls, material: Material) -> "Panel":
        planned = {name: kind.plan(material) for name, kind in known_views().items()}
        return cls({name: view for name, view in planned.items() if view is not None})

    @property
    def votes(self) -> tuple[Vote, ...]:
        return tuple(vote for view in self.views.values() for vote in view.votes)

    @cached_property
    def spans(self) -> list[slice]:
        """Each view's columns of the evidence."""
        ends = accumulate((len(view.votes) for view in self.views.values()), initial=0)
        return [slice(start, stop) for start, stop in pairwise(ends)]

    def measure(self, sight: Sight, sketcher: Sketcher) -> Measures:
        by_view = [view.measure(sight) for view in self.views.values()]
        logs, sketches = log_distances(sight.whitened), sketcher(sight.whitened.white)
        return Measures(sight.ids, logs, sketches, sight.places, sight.place_trust, by_view)

    def compare(self, measures: Measures, neighbours: Neighbours) -> list[Floats]:
        pairs = zip(self.views.values(), measures.by_view, strict=True)
        return [view.compare(measured, neighbours) for view, measured in pairs]

    def evidence(self, departures: Sequence[Floats]) -> Floats:
        """(n, votes)"""
        pairs = zip(self.views.values(), departures, strict=True)
        return np.hstack([view.evidence(found) for view, found in pairs], dtype=np.float64)
