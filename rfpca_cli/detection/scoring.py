"""Scoring the parts of a run: each item goes to its kind's submodel, prepared as that needs it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from enum import Flag, auto
from functools import cache, partial
from typing import cast

import numpy as np

from rfpca_cli.arrays import Bools, Floats, Ints
from rfpca_cli.detection.checks import Context
from rfpca_cli.detection.detector import Detector
from rfpca_cli.detection.explain.changes import conditions_of
from rfpca_cli.detection.explain.heat import Region, to_unit_peak
from rfpca_cli.detection.kinds.routing import route, with_misfiling
from rfpca_cli.detection.model import Model
from rfpca_cli.detection.monitoring.frozen import Repeat, empty_sensors_in, repeats_in
from rfpca_cli.detection.monitoring.verdict import RAISED_SCORE
from rfpca_cli.detection.results import Explanation, Interval, Predictions
from rfpca_cli.matrix_t.items import PATCHES, Block, Result
from rfpca_cli.network.transformer import Transformer
from rfpca_cli.options import Rule, Shape
from rfpca_cli.parallel.run import FitCache, Outcome, Run
from rfpca_cli.prepare.loading import PART_CELLS, Loaded, Problem
from rfpca_cli.prepare.preparation import Preparation
from rfpca_cli.readers.resampling import resize

SCORED_AT_ONCE = 512


@dataclass(frozen=True)
class Dispatched:
    """A part whose items are sorted by their submodels."""

    loaded: Loaded
    whole: Block  # the usable items, as the paper's model sees them
    kinds: Ints  # for each of those, its place among the router's kinds
    by_detector: dict[int, Block]  # by the submodel's place in the model; none is empty
    problems: dict[int, Problem]
    dispatcher: "Dispatcher"


@dataclass(frozen=True)
class Dispatcher:
    model: Model
    common: Preparation
    preparations: list[Preparation]
    network: Transformer | None
    cache: FitCache

    def __call__(self, loaded: Loaded) -> Dispatched:
        whole, problems = loaded.finish(self.common)
        problems = dict(problems)
        kinds: Ints = np.zeros(len(whole), np.intp)
        if self.model.kinds and self.model.router is not None:
            kinds = route(self.model.router, loaded, whole)
        detectors = self.model.detectors_of(kinds)
        by_detector = {}
        for number in sorted(set(detectors.tolist())):
            block = whole.where(detectors == number)
            if self.preparations[number] is not self.common:
                own = loaded.where(np.isin(loaded.ids, block.ids))
                block, further = own.finish_as(self.common, self.preparations[number])
                problems |= further
            if not len(block):
                continue
            ready = self._with_patches(number, block, loaded)
            if isinstance(ready, Problem):
                problems[int(block.ids[0])] = ready
            else:
                by_detector[number] = ready
        return Dispatched(loaded, whole, kinds, by_detector, problems, self)

    def context(self, number: int) -> Context:
        detector = cast("Detector", self.model.submodels[number].detector)  # a run's order has none, and needs none
        return Context(number, detector, self.preparations[number], self.cache)

    def _with_patches(self, number: int, block: Block, loaded: Loaded) -> Block | Problem:
        """Add the network's maps, if the submodel uses it. `block` then has one item."""
        scorer = self.model.submodels[number].detector.network
        if scorer is None:
            return block
        item = int(block.ids[0])
        maps = self.cache.patches.get((number, item))
        if maps is not None:
            return block.with_extras({PATCHES: np.array([maps])})
        enlarged = loaded.enlarged(item, scorer.read_size)
        if isinstance(enlarged, Problem):
            return enlarged
        assert self.network is not None
        return block.with_extras(scorer(self.network, block, enlarged))


def preparations_in(run: Run, model: Model) -> list[Preparation]:
    """Each submodel's preparation, with any further mask that this run was given."""
    return [run.stack.preparation.with_geometry(each.input_shape, each.size, each.copy) for each in model.preparations]


def map_dispatched(
    run: Run, model: Model, stage: str, function: Callable[[Dispatched], Result], ids: Sequence[int] | None = None
) -> Iterator[Result]:
    """Apply `function` to each part. With `ids`, the network or tiles, each item is a part of its own."""
    all_cached = len(model.submodels) == 1 and len(run.cache.patches) == run.stack.count
    network = None if model.network_sha256 is None or all_cached else run.network().transformer
    dispatcher = Dispatcher(model, run.stack.preparation, preparations_in(run, model), network, run.cache)
    work = partial(_applied, function, dispatcher)
    run.listener.begin(stage, run.stack.count if ids is None else None)
    if model.network_sha256 is None and model.preparation.tile is None and ids is None:
        return run.stack.map_loaded(work, long=True)
    return run.one_by_one(work, range(run.stack.count) if ids is None else ids, run.stack.preparation)


def _applied(function: Callable[[Dispatched], Result], dispatcher: Dispatcher, loaded: Loaded) -> Result:
    return function(dispatcher(loaded))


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
    empty_sensors: list[int]
    conditions: Floats  # (n, 3), as `conditions_of` gives them, if they were asked for
    # These two are by the items' ids.
    findings: dict[int, Finding] = field(default_factory=dict)  # of the flagged items
    maps: dict[int, Floats] = field(default_factory=dict)  # those that were asked for; each peaks at its item's score
    colour_dropped: int = 0
    learnt_from: int = 0

    @property
    def raised(self) -> list[int]:
        """The ids of the items that score as most of a changed batch does."""
        return (self.span.start + np.flatnonzero(self.scores > RAISED_SCORE)).tolist()

    def flagged_above(self, threshold: float) -> "ScoredPart":
        """The part as if it had been scored with this threshold, which is no lower than its own."""
        flagged = ~(self.scores <= threshold)
        findings = {item: each for item, each in self.findings.items() if flagged[item - self.span.start]}
        return replace(self, flagged=flagged, findings=findings)


class Needs(Flag):
    """What scoring must work out beyond the scores. Each costs time, so it is done only if a sink needs it."""

    NOTHING = 0
    PLACES = auto()  # where each flagged item departs
    FLAGGED_MAPS = auto()
    ALL_MAPS = auto()
    RECORDING = auto()  # a picture's brightness and shift
    REPORT = auto()  # what the report draws of each flagged item


@dataclass(frozen=True)
class PartScorer:
    """Calling it scores one part, on whichever engine."""

    rule: Rule
    needs: Needs

    def __call__(self, dispatched: Dispatched) -> Outcome[ScoredPart]:
        scored = self._unscored(dispatched)
        learnt_from = 0
        for number, items in dispatched.by_detector.items():
            submodel = dispatched.dispatcher.model.submodels[number]
            if Needs.RECORDING in self.needs and submodel.takes_pictures:
                own = submodel.preparation
                conditions = conditions_of(submodel.detector.model, items, own.channels, own.input_shape)
                scored.conditions[items.ids - scored.span.start] = conditions
            rest = self._fill_from_cache(scored, number, items, dispatched)
            learnt_from += len(items) - len(rest)
            for block in rest.chunks(min(PART_CELLS, SCORED_AT_ONCE * items.values[0].size)):
                learnt_from += self._fill(scored, number, block, dispatched)
        return Outcome(scored.span, scored.problems, replace(scored, learnt_from=learnt_from))

    def _unscored(self, dispatched: Dispatched) -> ScoredPart:
        span, whole = dispatched.loaded.span, dispatched.whole
        scored = ScoredPart(
            span=span,
            problems=dispatched.problems,
            weights=np.full(len(span), np.nan),
            scores=np.full(len(span), np.nan),
            flagged=np.ones(len(span), bool),
            kinds=np.zeros(len(span), np.intp),
            repeats=repeats_in(whole),
            empty_sensors=empty_sensors_in(whole, dispatched.dispatcher.common),
            conditions=np.full((len(span), 3), np.nan),
            colour_dropped=dispatched.loaded.colour_dropped,
        )
        scored.kinds[whole.ids - span.start] = dispatched.kinds
        return scored

    def _fill_from_cache(self, scored: ScoredPart, number: int, items: Block, dispatched: Dispatched) -> Block:
        """Fill in the items whose scores the fit has found, unless they need an explanation. Returns the others.

        A fit fills gaps in another way, so it does not know the exact scores of items that have any.
        """
        # Nor does it know which items are misfiled.
        cached = {} if dispatched.dispatcher.model.settings.kinds == "folders" else dispatched.dispatcher.cache.scores
        if not cached or items.gaps or Needs.ALL_MAPS in self.needs or self.rule.weight_below is not None:
            return items
        scores = np.array([cached.get((number, item), np.inf) for item in items.ids.tolist()])
        passing = scores <= self.rule.threshold
        if passing.any():
            at = items.ids[passing] - scored.span.start
            scored.weights[at] = _weights(dispatched, items.ids[passing])
            scored.scores[at] = scores[passing]
            scored.flagged[at] = False
        return items.where(~passing)

    def _fill(self, scored: ScoredPart, number: int, block: Block, dispatched: Dispatched) -> int:
        """Score a few items of one submodel. Returns how many of them the model has learnt from."""
        predictions = _predictions(number, block, dispatched)
        if isinstance(predictions, Problem):
            scored.problems.update(dict.fromkeys(block.ids.tolist(), predictions))
            return 0
        at = block.ids - scored.span.start
        scored.weights[at] = predictions.weights
        scored.scores[at] = predictions.scores
        scored.flagged[at] = predictions.flagged(self.rule)
        common, own = dispatched.dispatcher.common, dispatched.dispatcher.preparations[number]
        for index in np.flatnonzero(scored.flagged[at] | (Needs.ALL_MAPS in self.needs)).tolist():
            self._explain(scored, int(block.ids[index]), predictions.explain(index, self.rule), common, own)
        return int(predictions.learnt_from.sum())

    def _explain(
        self, scored: ScoredPart, item: int, explanation: Explanation, common: Preparation, own: Preparation
    ) -> None:
        heat = cache(explanation.heat)
        at = item - scored.span.start
        if self.needs & (Needs.FLAGGED_MAPS | Needs.ALL_MAPS):
            scored.maps[item] = (_resized(heat(), common.map_size) * scored.scores[at]).astype(np.float32)
        if not scored.flagged[at]:
            return
        finding = Finding(explanation.reason, explanation.sentence)
        if Needs.PLACES in self.needs and (common.sensors is not None or explanation.reason == "spectrum"):
            finding = replace(finding, interval=explanation.interval and explanation.interval())
        elif Needs.PLACES in self.needs:
            finding = replace(finding, region=Region.of(heat()))
        if Needs.REPORT in self.needs:
            posed_normal = None if explanation.posed_normal is None else explanation.posed_normal().astype(np.float32)
            finding = replace(finding, heat=_resized(heat(), own.size).astype(np.float32), posed_normal=posed_normal)
        scored.findings[item] = finding


def _predictions(number: int, block: Block, dispatched: Dispatched) -> Predictions | Problem:
    """The detector's predictions, after each further check has had its say."""
    model = dispatched.dispatcher.model
    submodel = model.submodels[number]
    predictions = submodel.detector.predict(block)
    for check in submodel.checks:
        checked = check.predict(predictions, block, dispatched.loaded, dispatched.dispatcher.context(number))
        if isinstance(checked, Problem):
            return checked
        predictions = checked
    if model.router is not None and model.router.filing is not None:
        whole = dispatched.whole.where(np.isin(dispatched.whole.ids, block.ids))
        predictions = with_misfiling(predictions, model.router, dispatched.loaded, whole)
    if submodel.detector.model is model.matrix_t:
        return predictions
    return replace(predictions, weights=_weights(dispatched, block.ids))


def _weights(dispatched: Dispatched, ids: Ints) -> Floats:
    """The weights of some items, which always describe the one model of all the kinds."""
    whole = dispatched.whole
    return dispatched.dispatcher.model.weights_of(whole.where(np.isin(whole.ids, ids)))


def _resized(heat: Floats, size: Shape) -> Floats:
    """A heat map at another size, with its peak still at 1."""
    return np.maximum(heat, 0) if heat.shape == size else to_unit_peak(resize(heat, size))
