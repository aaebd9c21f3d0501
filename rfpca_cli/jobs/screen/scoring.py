"""Screening a run's items against a model: a stream of rows, and the counts behind the summary."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from rfpca_cli.arrays import Bools, Floats, Ints
from rfpca_cli.jobs.dispatch import Dispatched, map_dispatched, preparations_in
from rfpca_cli.jobs.run import Run
from rfpca_cli.jobs.screen.batch_warnings import (
    CHANGE_EXAMPLES,
    FrozenWatch,
    Repeat,
    change_warning,
    much_is_flagged,
    repeats_in,
    warn_of_few_items,
)
from rfpca_cli.jobs.screen.locating import Located, locate
from rfpca_cli.model.items import PATCHES, Block
from rfpca_cli.model_file.model import Model
from rfpca_cli.outputs.rows import Row, usable_path
from rfpca_cli.outputs.summary import Counts
from rfpca_cli.screening.explain.heat import to_unit_peak
from rfpca_cli.screening.results import Explanation, Interval
from rfpca_cli.settings import Rule, Shape
from rfpca_cli.sources.loading import PART_CELLS, Problem
from rfpca_cli.sources.prepare.preparation import Preparation
from rfpca_cli.sources.resampling import resize
from rfpca_cli.wording import counted

SCORED_AT_ONCE = 512


@dataclass(frozen=True)
class ScoredPart:
    """A part's predictions, one for each item of `span`. Those in `problems` have NaN for their numbers."""

    span: range
    problems: dict[int, Problem]
    weights: Floats
    scores: Floats
    flagged: Bools
    reasons: dict[int, str]  # of the flagged items, by their ids
    peaks: dict[int, tuple[int, int, Shape]]  # a cell of the item's heat map, and that map's shape
    intervals: dict[int, Interval | None]  # of recordings with named sensors
    colour_dropped: int
    patches: dict[int, Floats]  # the network's maps of the flagged items, so that the report need not run it again
    maps: dict[int, Floats]  # the heat maps that were asked for; each peaks at its item's score
    repeats: list[Repeat]
    learnt_from: int
    kinds: Ints  # each item's place among the model's kinds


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
        self.counts = Counts(
            rule, model.sha256 is None and not model.settings.clean, other_files=len(run.catalog.other_files)
        )
        self._predict = _Scoring(model, run.stack.preparation, rule, places, maps, maps and not flagged_only)

    def parts(self) -> Iterator[ScoredPart]:
        run, counts = self.run, self.counts
        if self._watching:
            warn_of_few_items(self.model, self.rule, run.listener)
        frozen, colour_dropped = FrozenWatch(self.model, run.listener), 0
        reasons, flagged = Counter[str](), dict[int, int]()
        for scored_part in run.reporting(map_dispatched(run, self.model, "Scoring", self._predict)):
            counts.items += len(scored_part.span)
            counts.flagged += int(scored_part.flagged.sum())
            counts.unscored += len(scored_part.problems)
            counts.learnt_from += scored_part.learnt_from
            colour_dropped += scored_part.colour_dropped
            if self._watching:
                frozen.see(scored_part.repeats, run.catalog)
                reasons.update(scored_part.reasons.values())
                flagged |= self.detectors_of(scored_part, scored_part.reasons)
            yield scored_part
        if colour_dropped:
            run.listener.warn(
                f"the model is grey, so the colour of {counted(colour_dropped, 'item')} was not looked at"
            )
        scored = counts.items - counts.unscored
        if self._watching:
            frozen.finish(scored)
        if self._watching and much_is_flagged(len(flagged), scored, self.rule):
            number = Counter(flagged.values()).most_common(1)[0][0]
            ids = [item for item, its_detector in flagged.items() if its_detector == number]
            examples = self.prepared_for(number, ids[:: -(-len(ids) // CHANGE_EXAMPLES)])
            submodel, share = self.model.submodels[number], len(flagged) / scored
            run.listener.warn(change_warning(submodel, share, "the items", examples, reasons))

    def detectors_of(self, scored_part: ScoredPart, ids: Iterable[int]) -> dict[int, int]:
        """For some items of a part, the place among the model's submodels of the one that scored each."""
        kinds, start = self.model.kinds, scored_part.span.start
        return {item: kinds[scored_part.kinds[item - start]].detector if kinds else 0 for item in ids}

    def prepared_for(self, detector: int, ids: Iterable[int]) -> Block:
        """A few items, read again as that detector sees them."""
        return self.run.stack.gathered(np.array(sorted(ids)), preparations_in(self.run, self.model)[detector])

    def shown(self, scored_part: ScoredPart) -> Iterable[int]:
        """The positions in a part of the items that get a row."""
        return np.flatnonzero(scored_part.flagged).tolist() if self.flagged_only else range(len(scored_part.span))

    def rows(self, parts: Iterable[ScoredPart]) -> Iterator[Row]:
        for scored_part in parts:
            for at in self.shown(scored_part):
                yield self.row(scored_part, at)

    def plain_row(self, scored_part: ScoredPart, at: int) -> Row:
        """Without a recording's sensor and time, for which its file is read again."""
        item = scored_part.span[at]
        source, index = self.run.catalog.locate(item)
        path = usable_path(source.name)
        if item in scored_part.problems:
            return Row(path, index, None, None, True, scored_part.problems[item].reason)
        flagged, peak = bool(scored_part.flagged[at]), scored_part.peaks.get(item)
        place = None if peak is None else original_place(peak[:2], peak[2], source.shape)
        reason = scored_part.reasons.get(item, "")
        kind = self.model.kinds[scored_part.kinds[at]].name if self.model.kinds else None
        weight, score = float(scored_part.weights[at]), float(scored_part.scores[at])
        return Row(path, index, weight, score, flagged, reason, place, kind=kind)

    def row(self, scored_part: ScoredPart, at: int) -> Row:
        row, item, preparation = self.plain_row(scored_part, at), scored_part.span[at], self.model.preparation
        sensors, spectra = preparation.sensors, preparation.spectra
        if spectra and (interval := scored_part.intervals.get(item)) and interval.band is not None:
            place = (interval.sensor, 0) if spectra.transposed else (0, interval.sensor)
            row = replace(row, place=place, frequency=spectra.frequency(interval.band, preparation.rate))
        if sensors is None:  # an array's sensors have numbers for names
            return replace(row, sensor=str(row.place[not spectra.transposed])) if spectra and row.place else row
        if (found := self._located(scored_part, item)) is None:
            return row
        if found.sensor is None:
            return replace(row, place=(found.row, 0))
        sensor = sensors.names[found.sensor]
        return replace(row, place=(found.row, found.sensor), sensor=sensor, start=found.start, end=found.end)

    def _located(self, scored_part: ScoredPart, item: int) -> Located | None:
        if item not in scored_part.intervals:
            return None
        return locate(*self.run.catalog.locate(item), scored_part.intervals[item], self.model.preparation)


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
class _Scoring:
    model: Model
    preparation: Preparation
    rule: Rule
    places: bool
    maps_of_flagged: bool
    maps_of_all: bool

    def __call__(self, dispatched: Dispatched) -> tuple[range, dict[int, Problem], ScoredPart]:
        loaded, whole, problems = dispatched.loaded, dispatched.whole, dispatched.problems
        span, learnt_from = loaded.span, 0
        weights, scores = np.full((2, len(span)), np.nan)
        flagged, repeats, kinds = np.ones(len(span), bool), repeats_in(whole), np.zeros(len(span), np.intp)
        kinds[whole.ids - span.start] = dispatched.kinds
        scored_part = ScoredPart(
            span, problems, weights, scores, flagged, {}, {}, {}, loaded.colour_dropped, {}, {}, repeats, 0, kinds
        )
        for number, items in dispatched.by_detector.items():
            detector = self.model.submodels[number].detector
            for block in items.chunks(min(PART_CELLS, SCORED_AT_ONCE * items.values[0].size)):
                predictions, at = detector.predict(block), block.ids - span.start
                if detector.model is not self.model.matrix_t:  # the weights describe one model of all the kinds
                    own = self.model.weights_of(whole.where(np.isin(whole.ids, block.ids)))
                    predictions = replace(predictions, weights=own)
                weights[at], scores[at] = predictions.weights, predictions.scores
                flagged[at] = predictions.flagged(self.rule)
                learnt_from += int(predictions.learnt_from.sum())
                for index in np.flatnonzero(flagged[at] | self.maps_of_all).tolist():
                    self._explain(scored_part, block.item(index), predictions.explain(index, self.rule))
        return span, problems, replace(scored_part, learnt_from=learnt_from)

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
