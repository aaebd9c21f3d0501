"""Scoring one part of a run, on whichever engine."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import cast

import numpy as np

from rfpca_cli.arrays import Bools, Floats, Ints
from rfpca_cli.detection.detector import Detector
from rfpca_cli.detection.explain.changes import conditions_of
from rfpca_cli.detection.explain.heat import Region, to_unit_peak
from rfpca_cli.detection.model import Model, Submodel
from rfpca_cli.detection.monitoring.frozen import Repeat, repeats_in
from rfpca_cli.detection.monitoring.verdict import RAISED_SCORE
from rfpca_cli.detection.results import Explanation, Interval, Predictions
from rfpca_cli.matrix_t.items import PATCHES, Block, Fingerprints, Result, fingerprints
from rfpca_cli.network.transformer import Transformer
from rfpca_cli.options import Rule, Shape
from rfpca_cli.parallel.run import Key, Known, Run
from rfpca_cli.prepare.loading import PART_CELLS, Loaded, Problem
from rfpca_cli.prepare.preparation import Preparation, with_geometry
from rfpca_cli.prepare.tiles import Tiles
from rfpca_cli.readers.resampling import resize

# MERGED jobs.dispatch
# Sending each item of a part to its kind's detector, prepared as that detector needs it.


@dataclass(frozen=True)
class Dispatched:
    loaded: Loaded
    whole: Block  # the usable items, as the paper's model sees them
    kinds: Ints  # for each of those, its place among the router's kinds
    by_detector: dict[int, Block]  # none is empty
    problems: dict[int, Problem]
    tiles: Tiles | None = None  # with a model of tiles, a part has one item
    tile_scores: Floats | None = None  # if the fit has found them


def preparations_in(run: Run, model: Model) -> list[Preparation]:
    """For each of the model's detectors, with any further mask that this run was given."""
    stored = (submodel.preparation for submodel in model.submodels)
    return [with_geometry(run.stack.preparation, each.input_shape, each.size, each.copy) for each in stored]


def map_dispatched(
    run: Run, model: Model, stage: str, function: Callable[[Dispatched], Result], ids: Sequence[int] | None = None
) -> Iterator[Result]:
    """`function` of each part. With `ids`, the network or tiles, each item is a part of its own."""
    all_known = len(model.submodels) == 1 and len(run.known.patches) == run.stack.count
    network = None if model.network_sha256 is None or all_known else run.network().transformer
    dispatcher = _Dispatcher(model, run.stack.preparation, preparations_in(run, model), network, run.known)
    work = partial(_applied, function, dispatcher)
    run.listener.begin(stage, run.stack.count if ids is None else None)
    if model.network_sha256 is None and model.preparation.tile is None and ids is None:
        return run.stack.map_loaded(work, long=True)
    return run.one_by_one(work, range(run.stack.count) if ids is None else ids, run.stack.preparation)


@dataclass(frozen=True)
class _Dispatcher:
    model: Model
    common: Preparation
    preparations: list[Preparation]
    network: Transformer | None
    known: Known

    def __call__(self, loaded: Loaded) -> Dispatched:
        whole, problems = loaded.finish(self.common)
        kinds: Ints = np.zeros(len(whole), np.intp)
        if self.model.kinds and self.model.router is not None:
            kinds = self.model.router(whole)
        detectors, by_detector, tiles, tile_scores = self.model.detectors_of(kinds), {}, None, None
        for number in sorted(set(detectors.tolist())):
            block = whole.where(detectors == number)
            if self.preparations[number] is not self.common:
                own = loaded.where(np.isin(loaded.ids, block.ids))
                block, further = own.finish_as(self.common, self.preparations[number])
                problems = problems | further
            if not len(block):
                continue
            item, ready = int(block.ids[0]), self._with_patches(number, block, loaded)
            cut = None if self.model.submodels[number].tiles is None else loaded.tiles(self.preparations[number])
            if isinstance(ready, Problem):
                problems = problems | {item: ready}
            elif isinstance(cut, Problem):
                problems = problems | {item: cut}
            else:
                by_detector[number], tiles, tile_scores = ready, cut, self.known.tiles.get((number, item))
        return Dispatched(loaded, whole, kinds, by_detector, problems, tiles, tile_scores)

    def _with_patches(self, number: int, block: Block, loaded: Loaded) -> Block | Problem:
        """For a detector that uses the network, `block` has one item, and gets its maps."""
        if (scorer := self.model.submodels[number].detector.network) is None:
            return block
        if (maps := self.known.patches.get((number, item := int(block.ids[0])))) is None:
            if isinstance(enlarged := loaded.enlarged(item, scorer.read_size), Problem):
                return enlarged
            assert self.network is not None
            maps = scorer(self.network, block, enlarged)
        return block.with_extras({PATCHES: np.array([maps])})


def _applied(function: Callable[[Dispatched], Result], dispatcher: _Dispatcher, loaded: Loaded) -> Result:
    return function(dispatcher(loaded))


# MERGED jobs.screen.scored_part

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
