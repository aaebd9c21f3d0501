"""The list of all views, and the ensemble that runs a model's own. Its results are lists in the views' order."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import cast

import numpy as np

from rfpca_cli.arrays import Floats, Ints
from rfpca_cli.detection.calibration import Statistic
from rfpca_cli.detection.features.extractor import Batch, FeatureExtractor, Features
from rfpca_cli.detection.in_sample import Sketcher
from rfpca_cli.detection.reference import Neighbours
from rfpca_cli.detection.views.lines import Lines, Streaks
from rfpca_cli.detection.views.overall import Distance, Lighting, Position
from rfpca_cli.detection.views.places import Background, Network, Places, Whole, WholePicture
from rfpca_cli.detection.views.protocol import (
    KeepsLimits,
    KeepsPrototypes,
    TrainableView,
    View,
    ViewFitter,
    ViewSample,
    ViewSpec,
)
from rfpca_cli.detection.views.recordings import Bands, Details, Length
from rfpca_cli.matrix_t.items import CACHE_CELLS
from rfpca_cli.matrix_t.whitening import log_distances

# Every view, by its name in the model file. They are asked to explain an item in this order, so the most specific
# reasons come first.
VIEWS: dict[str, type[TrainableView]] = {
    "length": Length,  # padding makes a short recording odd to the other views too
    "lighting": Lighting,
    "position": Position,
    "background": Background,
    "samples": Details,
    "bands": Bands,
    "lines": Lines,
    "distance": Distance,
    "whole": Whole,
    "streaks": Streaks,
    "network": Network,
    "appearance": WholePicture,
    "places": Places,  # explains every item
}


@dataclass(frozen=True)
class Measures:
    """All that is kept of some items once their cells have been looked at."""

    ids: Ints
    logs: Floats  # of δ
    sketches: Floats
    places: Floats
    trust: Floats
    by_view: list[Floats]

    @property
    def arrays(self) -> list[Floats]:
        return [self.logs, self.sketches, self.places, self.trust, *self.by_view]

    def __getitem__(self, some: slice) -> "Measures":
        logs, sketches, places, trust, *by_view = (array[some] for array in self.arrays)
        return Measures(self.ids[some], logs, sketches, places, trust, by_view)

    @classmethod
    def joined(cls, parts: Sequence["Measures"]) -> "Measures":
        if len(parts) == 1:
            return parts[0]
        return cls.gathered(parts, np.concatenate([part.ids for part in parts]))

    @classmethod
    def gathered(cls, parts: Iterable["Measures"], ids: Ints) -> "Measures":
        """Joins parts that come in any order, and between them hold the ascending `ids`. It holds one at a time."""
        wholes: list[Floats] = []
        for part in parts:
            if not wholes:
                wholes = [np.empty((len(ids), *array.shape[1:]), array.dtype) for array in part.arrays]
            at = np.searchsorted(ids, part.ids)
            for whole, array in zip(wholes, part.arrays, strict=True):
                whole[at] = array
        logs, sketches, places, trust, *by_view = wholes
        return cls(ids, logs, sketches, places, trust, by_view)


@dataclass(frozen=True)
class Comparison:
    """How some items depart from their neighbours."""

    neighbours: Neighbours
    departures: list[Floats]  # one array for each view
    statistics: Floats  # (n, statistics): the score of each on its own
    scores: Floats


@dataclass(frozen=True)
class Ensemble:
    """A model's views. Most methods call the method of the same name on each view that has it."""

    views: dict[str, View]  # in the order in which they are asked to explain an item

    @classmethod
    def plan(cls, spec: ViewSpec) -> "Ensemble":
        planned = {name: view.plan(spec) for name, view in VIEWS.items()}
        return cls({name: view for name, view in planned.items() if view is not None})

    @property
    def statistics(self) -> tuple[Statistic, ...]:
        return tuple(statistic for view in self.views.values() for statistic in view.statistics)

    @cached_property
    def spans(self) -> list[slice]:
        """Each view's columns of the evidence."""
        ends = accumulate((len(view.statistics) for view in self.views.values()), initial=0)
        return [slice(start, stop) for start, stop in pairwise(ends)]

    def fitters(self, samples: Iterable[ViewSample]) -> list[ViewFitter]:
        """Each view's fitter. The ensemble must come from `plan`."""
        pairs = zip(self.views.values(), samples, strict=True)
        return [cast(TrainableView, view).fitter(sample) for view, sample in pairs]

    def allowing(self, by_view: list[Floats]) -> "Ensemble":
        views = dict(self.views)
        for (name, view), measured in zip(self.views.items(), by_view, strict=True):
            if isinstance(view, KeepsLimits):
                views[name] = view.allowing(measured)
        return Ensemble(views)

    def with_prototypes(self, by_view: list[Floats], first_slot: int) -> "Ensemble":
        views = dict(self.views)
        for (name, view), measured in zip(self.views.items(), by_view, strict=True):
            if isinstance(view, KeepsPrototypes):
                views[name] = view.with_prototypes(measured, first_slot)
        return Ensemble(views)

    def deviations(self, measures: Measures, neighbours: Neighbours) -> list[Floats]:
        return [
            view.deviations(own, neighbours) if isinstance(view, KeepsPrototypes) else np.zeros_like(own)
            for view, own in zip(self.views.values(), measures.by_view, strict=True)
        ]

    def measure(self, features: Features, sketcher: Sketcher) -> Measures:
        by_view = [view.measure(features) for view in self.views.values()]
        logs = log_distances(features.whitened)
        sketches = sketcher(features.whitened.values)
        return Measures(features.batch.block.ids, logs, sketches, features.places, features.place_trust, by_view)

    def measure_all(self, extractor: FeatureExtractor, batch: Batch, sketcher: Sketcher) -> list[Measures]:
        return [self.measure(Features(extractor, chunk), sketcher) for chunk in batch.chunks(CACHE_CELLS)]

    def compare(self, measures: Measures, neighbours: Neighbours) -> list[Floats]:
        pairs = zip(self.views.values(), measures.by_view, strict=True)
        return [view.compare(measured, neighbours) for view, measured in pairs]

    def evidence(self, departures: Sequence[Floats]) -> Floats:
        """(n, statistics): all the views' evidence, side by side."""
        pairs = zip(self.views.values(), departures, strict=True)
        return np.hstack([view.evidence(found) for view, found in pairs], dtype=np.float64)
