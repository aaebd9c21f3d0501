"""What a view is. docs/example_view.py has an example.

To compare each place with the neighbours', subclass `SiteView`, as `Whole` in places.py does.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, Self, runtime_checkable

import numpy as np

from rfpca_cli.arrays import Bools, Floats
from rfpca_cli.detection.calibration import Statistic
from rfpca_cli.detection.explain.heat import to_unit_peak
from rfpca_cli.detection.features.extractor import Features
from rfpca_cli.detection.normalise.alignment import Alignment
from rfpca_cli.detection.normalise.normaliser import Normaliser
from rfpca_cli.detection.reference import Neighbours, ReferenceSet
from rfpca_cli.detection.results import Explanation
from rfpca_cli.matrix_t.items import Mapper
from rfpca_cli.options import Shape

# The log weight of every statistic but the main one, that of the places. Each gets a fifth as many false alarms.
MINOR = -0.7
COVER_HEAT = 0.95  # the most that the map of a fault's extent reaches, so that it cannot move the peak


@dataclass(frozen=True)
class ViewSpec:
    """The items that a model is for, by which each view decides whether it applies."""

    shape: Shape  # as the views see them
    pictures: bool
    normaliser: Normaliser | None  # None for recordings, and for grey pictures from which nothing is taken out
    pretrained: bool = False
    from_tables: bool = False  # so they have lengths and details
    averaged: bool = False  # whether they have fewer rows than they were taken with
    spectra: int = 0  # how many of the last columns are spectra

    @property
    def alignment(self) -> Alignment | None:
        return None if self.normaliser is None else self.normaliser.alignment


@dataclass(frozen=True)
class ViewSample:
    """What a view measured on the fitted items, each under a model that had not seen it."""

    measured: Floats  # (n, ...)
    rounding: Floats  # (a few, ...): how the measures of some of them change with noise of under one grey level
    inliers: Bools  # the items that are not gross outliers
    mapper: Mapper


@dataclass(frozen=True)
class ViewFit:
    """What a view learnt from one choice of normal items, which are called the members."""

    departures: Floats  # of every item of the sample, as `compare` would give them if the item were new
    view: Callable[[], Any]  # makes the view that holds what was learnt; called only for the final choice of members
    in_sample: Floats | None = None  # as `compare` will give them to the members, where that differs

    @classmethod
    def of(cls, view: "View", sample: ViewSample, reference: ReferenceSet) -> "ViewFit":
        """The fit of a view that has learnt so little from each member that none needs to be held out."""
        return cls(view.compare(sample.measured, reference.neighbours), lambda: view)

    @property
    def as_scored(self) -> Floats:
        return self.departures if self.in_sample is None else self.in_sample


ViewFitter = Callable[[ReferenceSet], ViewFit]  # called for each choice of normal items that is tried


@dataclass(frozen=True)
class FlaggedItem:
    """One flagged item, as a view is asked to explain it."""

    features: Features
    normaliser: Normaliser | None
    departures: Floats  # this view's, with no axis for the items
    scores: Floats  # of this view's statistics, before their weights
    strongest: int | None  # which of this view's statistics set the item's score, if one did

    def explained(
        self,
        reason: str,
        sentence: str,
        heat: Callable[[], Floats],
        cover: Callable[[], Floats] | None = None,
        *,
        as_taken: bool = False,
    ) -> Explanation:
        """An explanation whose heat map is scaled, and moved back to the item's own pose.

        `heat` makes a map of any scale over the compared item, or if `as_taken` over the picture as it was taken.
        `cover` makes another, of the fault's whole extent. The two are joined, and the peak is still that of `heat`.
        """
        alignment = None if self.normaliser is None else self.normaliser.alignment
        poses = self.features.poses

        def posed(make: Callable[[], Floats]) -> Floats:
            cells = to_unit_peak(make())
            if as_taken or alignment is None or poses is None:
                return cells
            return to_unit_peak(alignment.as_taken(cells, poses[0]))

        def finished() -> Floats:
            return posed(heat) if cover is None else np.maximum(np.square(posed(heat)), COVER_HEAT * posed(cover))

        return Explanation(reason, sentence, finished)


class View(Protocol):
    """One way of looking at an item.

    A view is a frozen dataclass, whose fields the model file stores. A constant that is no field must never change.
    """

    reasons: ClassVar[tuple[str, ...]]  # the words that it may give; docs/results.md must explain each

    @property
    def statistics(self) -> tuple[Statistic, ...]: ...

    def measure(self, features: Features) -> Floats:
        """(n, ...): numbers that describe each item."""

    def compare(self, measured: Floats, neighbours: Neighbours) -> Floats:
        """(n, ...): how far each item departs from normal, in as much detail as `explain` needs."""

    def evidence(self, departures: Floats) -> Floats:
        """(n, statistics): higher is odder. On normal items, its upper tail should be about exponential.

        For a squared distance, the cube root does that.
        """

    def explain(self, case: FlaggedItem) -> Explanation | None:
        """Explains a flagged item with `case.explained`, or gives None to leave it to the next view."""


class TrainableView(View, Protocol):
    """A view that can be fitted, which is any but those that only older model files have."""

    @classmethod
    def plan(cls, spec: ViewSpec) -> Self | None:
        """The view before it has learnt anything, or None if it does not apply."""

    def fitter(self, sample: ViewSample) -> ViewFitter: ...


@runtime_checkable
class KeepsPrototypes(Protocol):
    """A view that compares an item with its neighbours must also have these, for `rfpca accept`."""

    def with_prototypes(self, measured: Floats, first_slot: int) -> Any:
        """The view with these items in the prototypes' slots from `first_slot` on."""

    def deviations(self, measured: Floats, neighbours: Neighbours) -> Floats:
        """What to take off `measured` to leave what the neighbours predict. It may be 0 where no sum would do that."""


@runtime_checkable
class KeepsLimits(Protocol):
    """A view that holds a measure to a normal range may also have this, for `rfpca accept`."""

    def allowing(self, measured: Floats) -> Any:
        """The view that lets these measures pass too."""
