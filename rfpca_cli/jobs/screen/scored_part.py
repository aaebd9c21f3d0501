"""Scoring one part of a run, on whichever engine."""

from dataclasses import dataclass, field, replace
from functools import cache
from typing import cast

import numpy as np

from rfpca_cli.arrays import Bools, Floats, Ints
from rfpca_cli.jobs.dispatch import Dispatched
from rfpca_cli.jobs.known import Key
from rfpca_cli.jobs.screen.frozen import Repeat, repeats_in
from rfpca_cli.model.fingerprints import Fingerprints, fingerprints
from rfpca_cli.model.items import Block
from rfpca_cli.model_file.model import Model, Submodel
from rfpca_cli.screening.detector import Detector
from rfpca_cli.screening.explain.changes import conditions_of
from rfpca_cli.screening.explain.heat import to_unit_peak
from rfpca_cli.screening.explain.region import Region
from rfpca_cli.screening.results import Explanation, Interval, Predictions
from rfpca_cli.screening.verdict import RAISED_SCORE
from rfpca_cli.settings import Rule, Shape
from rfpca_cli.sources.loading import PART_CELLS, Problem
from rfpca_cli.sources.prepare.preparation import Preparation
from rfpca_cli.sources.resampling import resize

SCORED_AT_ONCE = 512


@dataclass(frozen=True)
class Finding:
    """What is kept of a flagged item's explanation. All but the first two are there only if they were asked for."""

    reason: str
    sentence: str
    region: Region | None = None
    interval: Interval | None = None  # of a recording with named sensors or with spectra, in place of the region
    heat: Floats | None = None  # at the working size
    posed_normal: Floats | None = None

    @property
    def nbytes(self) -> int:
        return sum(each.nbytes for each in (self.heat, self.posed_normal) if each is not None)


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
    # These two are by the items' ids.
    findings: dict[int, Finding] = field(default_factory=dict)  # of the flagged items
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
        findings = {item: each for item, each in self.findings.items() if flagged[item - self.span.start]}
        return replace(self, flagged=flagged, findings=findings)


@dataclass(frozen=True)
class PartScorer:
    model: Model
    preparation: Preparation
    rule: Rule
    places: bool
    maps_of_flagged: bool
    maps_of_all: bool
    recording: bool
    for_report: bool
    known_scores: dict[Key, float]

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
            rest = self._less_known(scored_part, number, items, whole)
            learnt_from += len(items) - len(rest)
            for block in rest.chunks(min(PART_CELLS, SCORED_AT_ONCE * items.values[0].size)):
                predictions, at = self._predictions(submodel, block, dispatched), block.ids - span.start
                weights[at], scores[at] = predictions.weights, predictions.scores
                flagged[at] = predictions.flagged(self.rule)
                learnt_from += int(predictions.learnt_from.sum())
                for index in np.flatnonzero(flagged[at] | self.maps_of_all).tolist():
                    self._explain(scored_part, int(block.ids[index]), own, predictions.explain(index, self.rule))
        return span, problems, replace(scored_part, learnt_from=learnt_from, colour_dropped=loaded.colour_dropped)

    def _less_known(self, scored_part: ScoredPart, number: int, items: Block, whole: Block) -> Block:
        """Fills in the items whose scores the fit has found, unless they need an explanation. Returns the others.

        A fit fills gaps in another way, so it does not know the exact scores of items that have any.
        """
        if not self.known_scores or items.gaps or self.maps_of_all or self.rule.weight_below is not None:
            return items
        scores = np.array([self.known_scores.get((number, item), np.inf) for item in items.ids.tolist()])
        if (known := scores <= self.rule.threshold).any():
            at = items.ids[known] - scored_part.span.start
            scored_part.weights[at] = self.model.weights_of(whole.where(np.isin(whole.ids, items.ids[known])))
            scored_part.scores[at], scored_part.flagged[at] = scores[known], False
        return items.where(~known)

    def _predictions(self, submodel: Submodel, block: Block, dispatched: Dispatched) -> Predictions:
        detector, whole = submodel.detector, dispatched.whole
        predictions = detector.predict(block)
        if submodel.reduced is not None:
            predictions = submodel.reduced.joined(predictions, block, cast(Detector, detector))
        if submodel.tiles is not None and dispatched.tiles is not None:
            predictions = submodel.tiles.joined(predictions, dispatched.tiles, dispatched.tile_scores)
        if detector.model is self.model.matrix_t:
            return predictions
        # The weights describe one model of all the kinds.
        return replace(predictions, weights=self.model.weights_of(whole.where(np.isin(whole.ids, block.ids))))

    def _explain(self, scored_part: ScoredPart, item: int, own: Preparation, explanation: Explanation) -> None:
        heat, at = cache(explanation.heat), item - scored_part.span.start
        if self.maps_of_flagged:
            scored_part.maps[item] = (_resized(heat(), self.preparation.map_size) * scored_part.scores[at]).astype("f4")
        if not scored_part.flagged[at]:
            return
        finding = Finding(explanation.reason, explanation.sentence)
        if self.places and (self.preparation.sensors is not None or explanation.reason == "spectrum"):
            finding = replace(finding, interval=explanation.interval and explanation.interval())
        elif self.places:
            finding = replace(finding, region=Region.of(heat()))
        if self.for_report:
            posed_normal = None if explanation.posed_normal is None else explanation.posed_normal().astype(np.float32)
            finding = replace(finding, heat=_resized(heat(), own.size).astype(np.float32), posed_normal=posed_normal)
        scored_part.findings[item] = finding


def _resized(heat: Floats, size: Shape) -> Floats:
    """With its peak still at 1."""
    return np.maximum(heat, 0) if heat.shape == size else to_unit_peak(resize(heat, size))
