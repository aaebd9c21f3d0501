"""Scoring one part of a run, on whichever engine."""

from dataclasses import dataclass, field, replace
from functools import cache
from typing import TypeVar

import numpy as np

from rfpca_cli.arrays import Bools, Floats, Ints
from rfpca_cli.jobs.dispatch import Dispatched
from rfpca_cli.jobs.screen.frozen import Repeat, repeats_in
from rfpca_cli.model.fingerprints import Fingerprints, fingerprints
from rfpca_cli.model.items import PATCHES, Block
from rfpca_cli.model_file.model import Model
from rfpca_cli.screening.explain.changes import conditions_of
from rfpca_cli.screening.explain.heat import to_unit_peak
from rfpca_cli.screening.results import Explanation, Interval
from rfpca_cli.screening.verdict import RAISED_SCORE
from rfpca_cli.settings import Rule, Shape
from rfpca_cli.sources.loading import PART_CELLS, Problem
from rfpca_cli.sources.prepare.preparation import Preparation
from rfpca_cli.sources.resampling import resize

SCORED_AT_ONCE = 512

Value = TypeVar("Value")


@dataclass(frozen=True)
class ScoredPart:
    """A part's predictions, one for each item of `span`. Those in `problems` have NaN for their numbers."""

    span: range
    problems: dict[int, Problem]
    weights: Floats
    scores: Floats
    flagged: Bools
    kinds: Ints  # each item's place among the model's kinds
    repeats: list[Repeat]
    conditions: Floats  # (n, 3), as `conditions_of` gives them, if they were asked for
    fingerprints: Fingerprints  # likewise
    # These five are by the items' ids.
    reasons: dict[int, str] = field(default_factory=dict)  # of the flagged items
    peaks: dict[int, tuple[int, int, Shape]] = field(default_factory=dict)  # a heat map's cell, and the map's shape
    intervals: dict[int, Interval | None] = field(default_factory=dict)  # of recordings with named sensors
    patches: dict[int, Floats] = field(default_factory=dict)  # the network's, so that the report need not run it again
    maps: dict[int, Floats] = field(default_factory=dict)  # those that were asked for; each peaks at its item's score
    colour_dropped: int = 0
    learnt_from: int = 0

    @property
    def raised(self) -> list[int]:
        """The ids of the items that score as most of a changed batch does."""
        ids: list[int] = (self.span.start + np.flatnonzero(self.scores > RAISED_SCORE)).tolist()
        return ids

    def flagged_above(self, threshold: float) -> "ScoredPart":
        """As if it had been scored with this threshold, which is no lower than its own."""
        flagged = ~(self.scores <= threshold)

        def kept(by_id: dict[int, Value]) -> dict[int, Value]:
            return {item: value for item, value in by_id.items() if flagged[item - self.span.start]}

        explained = {name: kept(getattr(self, name)) for name in ("reasons", "peaks", "intervals", "patches")}
        return replace(self, flagged=flagged, **explained)  # type: ignore[arg-type]


@dataclass(frozen=True)
class PartScorer:
    model: Model
    preparation: Preparation
    rule: Rule
    places: bool
    maps_of_flagged: bool
    maps_of_all: bool
    recording: bool

    def __call__(self, dispatched: Dispatched) -> tuple[range, dict[int, Problem], ScoredPart]:
        loaded, whole, problems = dispatched.loaded, dispatched.whole, dispatched.problems
        span, learnt_from = loaded.span, 0
        weights, scores = np.full((2, len(span)), np.nan)
        flagged, repeats, kinds = np.ones(len(span), bool), repeats_in(whole), np.zeros(len(span), np.intp)
        kinds[whole.ids - span.start] = dispatched.kinds
        conditions, prints = np.full((len(span), 3), np.nan), np.zeros(len(span), np.uint64)
        if self.recording:
            prints[whole.ids - span.start] = fingerprints(whole)
        scored_part = ScoredPart(span, problems, weights, scores, flagged, kinds, repeats, conditions, prints)
        for number, items in dispatched.by_detector.items():
            submodel = self.model.submodels[number]
            detector, own = submodel.detector, submodel.preparation
            if self.recording and submodel.takes_pictures:
                found = conditions_of(detector.model, items, own.channels or 1, own.input_shape)
                conditions[items.ids - span.start] = found
            for block in items.chunks(min(PART_CELLS, SCORED_AT_ONCE * items.values[0].size)):
                predictions, at = detector.predict(block), block.ids - span.start
                if detector.model is not self.model.matrix_t:  # the weights describe one model of all the kinds
                    papers = self.model.weights_of(whole.where(np.isin(whole.ids, block.ids)))
                    predictions = replace(predictions, weights=papers)
                weights[at], scores[at] = predictions.weights, predictions.scores
                flagged[at] = predictions.flagged(self.rule)
                learnt_from += int(predictions.learnt_from.sum())
                for index in np.flatnonzero(flagged[at] | self.maps_of_all).tolist():
                    self._explain(scored_part, block.item(index), predictions.explain(index, self.rule))
        return span, problems, replace(scored_part, learnt_from=learnt_from, colour_dropped=loaded.colour_dropped)

    def _explain(self, scored_part: ScoredPart, one: Block, explanation: Explanation) -> None:
        item, heat = int(one.ids[0]), cache(explanation.heat)
        at = item - scored_part.span.start
        if self.maps_of_flagged:
            scored_part.maps[item] = (at_working_size(heat(), self.preparation) * scored_part.scores[at]).astype(
                np.float32
            )
        if not scored_part.flagged[at]:
            return
        scored_part.reasons[item] = explanation.reason
        if PATCHES in one.extras:
            scored_part.patches[item] = one.extras[PATCHES][0]
        if not self.places:
            return
        sensors, spectral = self.preparation.sensors, explanation.reason == "spectrum"
        if sensors is not None or spectral:
            scored_part.intervals[item] = explanation.interval and explanation.interval()
        else:
            rows, cols = heat().shape
            row, col = divmod(int(heat().argmax()), cols)
            scored_part.peaks[item] = row, col, (rows, cols)


def at_working_size(heat: Floats, preparation: Preparation) -> Floats:
    """With its peak still at 1."""
    return np.maximum(heat, 0) if heat.shape == preparation.size else to_unit_peak(resize(heat, preparation.size))
