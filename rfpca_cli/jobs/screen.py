"""Screening a run's items against a model: a stream of rows, and the counts behind the summary."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from rfpca_cli.jobs.examining import Examine, map_examined
from rfpca_cli.jobs.locating import Located, locate
from rfpca_cli.jobs.run import Run
from rfpca_cli.jobs.watching import (
    CHANGE_EXAMPLES,
    FrozenWatch,
    Repeat,
    change_warning,
    much_is_flagged,
    repeats_in,
    warn_of_few_items,
)
from rfpca_cli.model.items import PATCHES, Block, Bools, Floats
from rfpca_cli.outputs.model_file import Model
from rfpca_cli.outputs.rows import Row, usable_path
from rfpca_cli.outputs.summary import Counts, counted
from rfpca_cli.screening.results import Explanation, Judge, Stretch
from rfpca_cli.settings import Rule, Shape
from rfpca_cli.sources.loading import PART_CELLS, Loaded, Problem
from rfpca_cli.sources.prepare.preparation import Preparation

JUDGED_AT_ONCE = 512


@dataclass(frozen=True)
class Judged:
    """A part's verdicts, one for each item of `span`. Those in `problems` have NaN for their numbers."""

    span: range
    problems: dict[int, Problem]
    weights: Floats
    scores: Floats
    flagged: Bools
    reasons: dict[int, str]  # of the flagged items, by their ids
    peaks: dict[int, tuple[int, int]]  # at the working size
    stretches: dict[int, Stretch | None]  # of recordings with named sensors
    colour_dropped: int
    patches: dict[int, Floats]  # the network's maps of the flagged items, so that the report need not run it again
    maps: dict[int, Floats]  # the heat maps that were asked for; each peaks at its item's score
    repeats: list[Repeat]
    learnt_from: int


class Screening:
    """Iterate over `parts` once. `counts` is complete after that.

    With `maps`, each item that gets a row also gets a heat map. `watching` turns on the warnings about the whole batch.
    """

    def __init__(
        self,
        run: Run,
        model: Model,
        rule: Rule,
        *,
        places: bool,
        maps: bool = False,
        flagged_only: bool = False,
        watching: bool = True,
    ) -> None:
        self.run, self.model, self.rule, self.flagged_only, self._watching = run, model, rule, flagged_only, watching
        self.counts = Counts(rule, other_files=len(run.catalog.other_files))
        self._judge = _Judging(model.detector, run.stack.preparation, rule, places, maps, maps and not flagged_only)

    def parts(self) -> Iterator[Judged]:
        run, counts = self.run, self.counts
        if self._watching:
            warn_of_few_items(self.model, self.rule, run.listener)
        frozen, colour_dropped = FrozenWatch(self.model, run.listener), 0
        reasons, flagged = Counter[str](), list[int]()
        for judged in run.reporting(map_examined(run, self.model.detector, "Scoring", self._judge)):
            counts.items += len(judged.span)
            counts.flagged += int(judged.flagged.sum())
            counts.unscored += len(judged.problems)
            counts.learnt_from += judged.learnt_from
            colour_dropped += judged.colour_dropped
            if self._watching:
                frozen.see(judged.repeats, run.catalog)
                reasons.update(judged.reasons.values())
                flagged += judged.reasons
            yield judged
        if colour_dropped:
            run.listener.warn(
                f"the model is grey, so the colour of {counted(colour_dropped, 'item')} was not looked at"
            )
        scored = counts.items - counts.unscored
        if self._watching:
            frozen.finish(scored)
        if self._watching and much_is_flagged(len(flagged), scored, self.rule):
            examples = run.stack.gathered(np.array(flagged[:: -(-len(flagged) // CHANGE_EXAMPLES)]))
            run.listener.warn(change_warning(self.model, len(flagged) / scored, "the items", examples, reasons))

    def shown(self, judged: Judged) -> Iterable[int]:
        """The positions in a part of the items that get a row."""
        return np.flatnonzero(judged.flagged).tolist() if self.flagged_only else range(len(judged.span))

    def rows(self, parts: Iterable[Judged]) -> Iterator[Row]:
        for judged in parts:
            for at in self.shown(judged):
                yield self.row(judged, at)

    def plain_row(self, judged: Judged, at: int) -> Row:
        """Without a recording's sensor and time, for which its file is read again."""
        item = judged.span[at]
        source, index = self.run.catalog.locate(item)
        path = usable_path(source.name)
        if item in judged.problems:
            return Row(path, index, None, None, True, judged.problems[item].reason)
        flagged, peak = bool(judged.flagged[at]), judged.peaks.get(item)
        place = None if peak is None else original_place(peak, self.model.preparation.size, source.shape)
        reason = judged.reasons.get(item, "")
        return Row(path, index, float(judged.weights[at]), float(judged.scores[at]), flagged, reason, place)

    def row(self, judged: Judged, at: int) -> Row:
        row, sensors = self.plain_row(judged, at), self.model.preparation.sensors
        if sensors is None or (found := self._located(judged, judged.span[at])) is None:
            return row
        if found.sensor is None:
            return replace(row, place=(found.last, 0))
        sensor = sensors.names[found.sensor]
        return replace(row, place=(found.first, found.sensor), sensor=sensor, start=found.start, end=found.end)

    def _located(self, judged: Judged, item: int) -> Located | None:
        if item not in judged.stretches:
            return None
        return locate(*self.run.catalog.locate(item), judged.stretches[item], self.model.preparation)


def worst_first(rows: Iterable[Row], rule: Rule) -> list[Row]:
    """Items that could not be scored come last."""
    return sorted(rows, key=lambda row: -severity(row.weight, row.score, rule))


def severity(weight: float | None, score: float | None, rule: Rule) -> float:
    if weight is None or score is None:
        return -math.inf
    return score if rule.weight_below is None else -weight


def original_place(peak: tuple[int, int], size: Shape, shape: Shape) -> tuple[int, int]:
    return int((peak[0] + 0.5) * shape[0] / size[0]), int((peak[1] + 0.5) * shape[1] / size[1])


@dataclass(frozen=True)
class _Judging:
    detector: Judge
    preparation: Preparation
    rule: Rule
    places: bool
    maps_of_flagged: bool
    maps_of_all: bool

    def __call__(self, examine: Examine | None, loaded: Loaded) -> tuple[range, dict[int, Problem], Judged]:
        whole, problems = loaded.finish(self.preparation)
        if examine is not None and len(whole):
            whole = examine(whole, loaded)
        span, learnt_from = loaded.span, 0
        weights, scores = np.full((2, len(span)), np.nan)
        flagged, repeats = np.ones(len(span), bool), repeats_in(whole)
        judged = Judged(span, problems, weights, scores, flagged, {}, {}, {}, loaded.colour_dropped, {}, {}, repeats, 0)
        for block in whole.chunks(min(PART_CELLS, JUDGED_AT_ONCE * math.prod(self.preparation.matrix_shape))):
            verdicts = self.detector.judge(block)
            at = block.ids - span.start
            weights[at], scores[at], flagged[at] = verdicts.weights, verdicts.scores, verdicts.flagged(self.rule)
            learnt_from += int(verdicts.learnt_from.sum())
            for index in np.flatnonzero(flagged[at] | self.maps_of_all).tolist():
                self._explain(judged, block.item(index), verdicts.explain(index, self.rule))
        return span, problems, replace(judged, learnt_from=learnt_from)

    def _explain(self, judged: Judged, one: Block, explanation: Explanation) -> None:
        item, heat = int(one.ids[0]), cache(explanation.heat)
        at = item - judged.span.start
        if self.maps_of_flagged:
            judged.maps[item] = (np.maximum(heat(), 0) * judged.scores[at]).astype(np.float32)
        if not judged.flagged[at]:
            return
        judged.reasons[item] = explanation.reason
        if PATCHES in one.extras:
            judged.patches[item] = one.extras[PATCHES][0]
        if self.places and self.preparation.sensors is not None:
            judged.stretches[item] = explanation.stretch and explanation.stretch()
        elif self.places:
            judged.peaks[item] = divmod(int(heat().argmax()), heat().shape[1])
