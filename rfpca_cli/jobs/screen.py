"""Screening a run's items against a model: a stream of rows, and the counts behind the summary."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rfpca_cli.jobs.examining import with_patches
from rfpca_cli.jobs.locating import Located, locate
from rfpca_cli.jobs.run import Run
from rfpca_cli.model.items import PATCHES, Block, Bools, Floats
from rfpca_cli.outputs.model_file import Model
from rfpca_cli.outputs.rows import Row, usable_path
from rfpca_cli.outputs.summary import Counts, counted
from rfpca_cli.screening.detector import Detector
from rfpca_cli.screening.verdicts import Judge, Stretch
from rfpca_cli.settings import Rule, Shape
from rfpca_cli.sources.parts import PART_CELLS, Loaded, Problem
from rfpca_cli.sources.preparation import Preparation

JUDGED_AT_ONCE = 512
CHANGED_SHARE = 0.2
CHANGED_COUNT = 5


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


class Screening:
    """Iterate over `rows` once. `counts` is complete after that."""

    def __init__(self, run: Run, model: Model, rule: Rule, *, places: bool) -> None:
        self.run, self.model, self.rule, self._places = run, model, rule, places
        self.counts = Counts(rule, other_files=len(run.catalog.other_files))

    def parts(self) -> Iterator[Judged]:
        run, counts = self.run, self.counts
        self._warn_of_few_items()
        colour_dropped = 0
        for judged in run.reporting(self._judged()):
            counts.items += len(judged.span)
            counts.flagged += int(judged.flagged.sum())
            counts.unscored += len(judged.problems)
            colour_dropped += judged.colour_dropped
            yield judged
        if colour_dropped:
            run.listener.warn(
                f"the model is grey, so the colour of {counted(colour_dropped, 'item')} was not looked at"
            )
        self._warn_of_change()

    def _judged(self) -> Iterator[tuple[range, dict[int, Problem], Judged]]:
        run, detector = self.run, self.model.detector
        judge = partial(_judge, detector, run.stack.preparation, self.rule, self._places)
        if not isinstance(detector, Detector) or detector.patches is None:
            run.listener.begin("Scoring", run.stack.count)
            return run.stack.map_loaded(partial(judge, None))
        all_known = len(run.known_patches) == run.stack.count
        examine = partial(with_patches, detector, None if all_known else run.network().transformer, run.known_patches)
        run.listener.begin("Scoring", run.stack.count)
        size = None if all_known else detector.patches.examiner.framing.read_size
        return run.one_by_one(partial(judge, examine), range(run.stack.count), size)

    def rows(self, parts: Iterable[Judged], *, flagged_only: bool = False) -> Iterator[Row]:
        for judged in parts:
            for at in np.flatnonzero(judged.flagged).tolist() if flagged_only else range(len(judged.span)):
                yield self.row(judged, at)

    def row(self, judged: Judged, at: int) -> Row:
        item = judged.span[at]
        source, index = self.run.catalog.locate(item)
        path = usable_path(source.name)
        if item in judged.problems:
            return Row(path, index, None, None, True, judged.problems[item].reason)
        flagged, peak = bool(judged.flagged[at]), judged.peaks.get(item)
        place = None if peak is None else original_place(peak, self.model.preparation.size, source.shape)
        reason = judged.reasons.get(item, "")
        row = Row(path, index, float(judged.weights[at]), float(judged.scores[at]), flagged, reason, place)
        sensors, found = self.model.preparation.sensors, self.located(judged, item)
        if sensors is None or found is None:
            return row
        if found.sensor is None:
            return replace(row, place=(found.last, 0))
        sensor = sensors.names[found.sensor]
        return replace(row, place=(found.first, found.sensor), sensor=sensor, start=found.start, end=found.end)

    def located(self, judged: Judged, item: int) -> Located | None:
        if item not in judged.stretches:
            return None
        return locate(*self.run.catalog.locate(item), judged.stretches[item], self.model.preparation)

    def _warn_of_few_items(self) -> None:
        rate, count = self.rule.false_alarms, self.model.detector.calibrated_on
        if rate is not None and (count + 1) * rate < 0.95:
            self.run.listener.warn(
                f"too few items to support a false-alarm rate of {100 * rate:.3g}%: scores are calibrated on {count}, "
                "so the true rate may be several times higher or lower"
            )

    def _warn_of_change(self) -> None:
        counts = self.counts
        flagged, scored = counts.flagged - counts.unscored, counts.items - counts.unscored
        if flagged >= CHANGED_COUNT and flagged >= scored * max(CHANGED_SHARE, 3 * (self.rule.false_alarms or 0)):
            self.run.listener.warn(
                f"{flagged / scored:.0%} of the items are flagged, so the conditions have probably changed "
                "(lighting, focus, position, units); if these items are normal, fit a new model on them"
            )


def worst_first(rows: Iterable[Row], rule: Rule) -> list[Row]:
    """Items that could not be scored come last."""
    return sorted(rows, key=lambda row: -severity(row.weight, row.score, rule))


def severity(weight: float | None, score: float | None, rule: Rule) -> float:
    if weight is None or score is None:
        return -math.inf
    return score if rule.weight_below is None else -weight


def original_place(peak: tuple[int, int], size: Shape, shape: Shape) -> tuple[int, int]:
    return int((peak[0] + 0.5) * shape[0] / size[0]), int((peak[1] + 0.5) * shape[1] / size[1])


def _judge(
    detector: Judge,
    preparation: Preparation,
    rule: Rule,
    places: bool,
    examine: Callable[[Block, Loaded], Block] | None,
    loaded: Loaded,
) -> tuple[range, dict[int, Problem], Judged]:
    whole, problems = loaded.finish(preparation)
    if examine is not None and len(whole):
        whole = examine(whole, loaded)
    span = loaded.span
    weights, scores = np.full((2, len(span)), np.nan)
    flagged, reasons, peaks, stretches, patches = np.ones(len(span), bool), {}, {}, {}, {}
    for block in whole.chunks(min(PART_CELLS, JUDGED_AT_ONCE * math.prod(preparation.matrix_shape))):
        verdicts = detector.judge(block)
        at = block.ids - span.start
        weights[at], scores[at] = verdicts.weights, verdicts.scores
        flagged[at] = verdicts.flagged(rule)
        for index in np.flatnonzero(flagged[at]).tolist():
            item, explanation = int(block.ids[index]), verdicts.explain(index, rule)
            reasons[item] = explanation.reason
            if PATCHES in block.extras:
                patches[item] = block.extras[PATCHES][index]
            if places and preparation.sensors is not None:
                stretches[item] = explanation.stretch and explanation.stretch()
            elif places:
                heat = explanation.heat()
                peaks[item] = divmod(int(heat.argmax()), heat.shape[1])
    return (
        span,
        problems,
        Judged(span, problems, weights, scores, flagged, reasons, peaks, stretches, loaded.colour_dropped, patches),
    )
