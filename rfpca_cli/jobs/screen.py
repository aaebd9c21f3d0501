"""Screening a run's items against a model: a stream of rows, and the counts behind the summary."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.detection.descriptions import few_items_text
from rfpca_cli.detection.locating import locate
from rfpca_cli.detection.model import Model
from rfpca_cli.detection.monitoring.change_warning import EXAMPLES, change_warning, examples_among
from rfpca_cli.detection.monitoring.frozen import FrozenWatch
from rfpca_cli.detection.monitoring.verdict import discovery_threshold
from rfpca_cli.detection.results import Row
from rfpca_cli.detection.scoring import PartScorer, ScoredPart, map_dispatched
from rfpca_cli.options import Rule
from rfpca_cli.outputs.rows import usable_path
from rfpca_cli.outputs.summary import Counts
from rfpca_cli.parallel.run import Run
from rfpca_cli.wording import counted


class Screening:
    """Iterate over `parts` once. `counts` is complete after that.

    With `maps`, each item that gets a row also gets a heat map. `watching` turns on the warnings about the whole batch.
    `recording` adds what a summary and a history need. A live feed passes the `counts` of its earlier batches.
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
        recording: bool = False,
        for_report: bool = False,
        counts: Counts | None = None,
    ) -> None:
        self.run, self.model, self.rule, self.flagged_only, self._watching = run, model, rule, flagged_only, watching
        self.counts = counts or Counts(model, rule)
        self._predict = PartScorer(
            rule=rule,
            places=places,
            maps_of_flagged=maps,
            maps_of_all=maps and not flagged_only,
            recording=recording,
            for_report=for_report,
        )

    def parts(self) -> Iterator[ScoredPart]:
        run, model, counts = self.run, self.model, self.counts
        frozen, colour_dropped, raised = FrozenWatch(model, run.listener), 0, list[int]()
        scored_parts = run.reporting(map_dispatched(run, model, "Scoring", self._predict))
        if (share := self.rule.false_discoveries) is not None:
            scored_parts = self._discoveries(scored_parts, share)
        for scored_part in scored_parts:
            self._count(scored_part)
            colour_dropped += scored_part.colour_dropped
            if self._watching:
                frozen.see(scored_part.repeats, run.catalog)
                raised += scored_part.raised[:EXAMPLES]
            yield scored_part
        counts.other_files += len(run.catalog.other_files)
        if colour_dropped:
            run.listener.warn(
                f"the model is grey, so the colour of {counted(colour_dropped, 'item')} was not looked at"
            )
        if not self._watching:
            return
        # For a saved model the summary says it, since a warning at every run would make cron send mail.
        if model.sha256 is None and (few_items := few_items_text(model, self.rule)):
            run.listener.warn(few_items)
        frozen.finish(counts.items - counts.unscored)
        if counts.verdict == "changed":
            examples = examples_among(run, model, raised)
            counts.change = change_warning(model, "the items", counts.scores.median or 0, examples)
            run.listener.warn(counts.change)

    def _discoveries(self, parts: Iterable[ScoredPart], share: float) -> Iterator[ScoredPart]:
        """The threshold depends on every score, so the parts wait, within the memory budget."""
        scores, waiting = list[Floats]([np.empty(0)]), []
        for scored_part in parts:
            nbytes = sum(each.nbytes for each in (scored_part.conditions, *scored_part.maps.values()))
            nbytes += sum(each.nbytes for each in scored_part.findings.values())
            waiting.append(self.run.stack.local.store.keep_value(scored_part, nbytes))
            scores.append(scored_part.scores)
        threshold = discovery_threshold(np.concatenate(scores), share)
        self.rule = self.counts.rule = replace(self.rule, threshold=threshold)
        for fetch in waiting:
            yield fetch().flagged_above(threshold)

    def _count(self, scored_part: ScoredPart) -> None:
        counts = self.counts
        counts.items += len(scored_part.span)
        counts.flagged += int(scored_part.flagged.sum())
        counts.unscored += len(scored_part.problems)
        counts.learnt_from += scored_part.learnt_from
        counts.scores.add(scored_part.scores)
        counts.by_detector.update(self.model.detectors_of(scored_part.kinds[~np.isnan(scored_part.scores)]).tolist())
        for histogram, values in zip(counts.conditions, scored_part.conditions.T, strict=True):
            histogram.add(values)

    def detectors_of(self, scored_part: ScoredPart, ids: Iterable[int]) -> dict[int, int]:
        """For some items of a part, the place among the model's submodels of the one that scored each."""
        detectors = self.model.detectors_of(scored_part.kinds)
        return {item: int(detectors[item - scored_part.span.start]) for item in ids}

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
        kind = self.model.kinds[scored_part.kinds[at]].name if self.model.kinds else None
        weight, score = float(scored_part.weights[at]), float(scored_part.scores[at])
        if (finding := scored_part.findings.get(item)) is None:
            return Row(path, index, weight, score, False, "", kind=kind)
        row, region = Row(path, index, weight, score, True, finding.reason, kind=kind), finding.region
        return replace(row, place=region.place_in(source.shape), box=region.box_in(source.shape)) if region else row

    def row(self, scored_part: ScoredPart, at: int) -> Row:
        row, item, preparation = self.plain_row(scored_part, at), scored_part.span[at], self.model.preparation
        sensors, spectra = preparation.sensors, preparation.spectra
        if not self._predict.places or (finding := scored_part.findings.get(item)) is None:
            return row
        if spectra and (interval := finding.interval) and interval.band is not None:
            place = (interval.sensor, 0) if spectra.transposed else (0, interval.sensor)
            row = replace(row, place=place, frequency=spectra.frequency(interval.band + 0.5, preparation.rate))
        if sensors is None:  # an array's sensors have numbers for names
            return replace(row, sensor=str(row.place[not spectra.transposed])) if spectra and row.place else row
        if (found := locate(*self.run.catalog.locate(item), finding.interval, preparation)) is None:
            return row
        if found.sensor is None:
            return replace(row, place=(found.row, 0))
        sensor = sensors.names[found.sensor]
        return replace(row, place=(found.row, found.sensor), sensor=sensor, start=found.start, end=found.end)


def worst_first(rows: Iterable[Row], rule: Rule) -> list[Row]:
    """Items that could not be scored come last."""
    return sorted(rows, key=lambda row: -severity(row.weight, row.score, rule))


def severity(weight: float | None, score: float | None, rule: Rule) -> float:
    if weight is None or score is None:
        return -math.inf
    return score if rule.weight_below is None else -weight
