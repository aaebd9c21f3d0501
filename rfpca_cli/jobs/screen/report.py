"""Gathering what the report shows, while the rows stream past."""

import heapq
from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import datetime

import numpy as np

from rfpca_cli.arrays import Bools, Floats
from rfpca_cli.jobs.dispatch import preparations_in
from rfpca_cli.jobs.screen.locating import locate, recorded
from rfpca_cli.jobs.screen.scored_part import ScoredPart, at_working_size
from rfpca_cli.jobs.screen.scoring import Screening, severity
from rfpca_cli.model.items import COPY, PATCHES
from rfpca_cli.outputs.report.content import GALLERY, TYPICAL, UNUSABLE, Content, Entry
from rfpca_cli.outputs.rows import Row
from rfpca_cli.screening.verdict import USUAL_MEDIAN


class Gatherer:
    def __init__(self, screening: Screening) -> None:
        self._screening = screening
        self._weights: list[Floats] = [np.empty(0)]
        self._scores: list[Floats] = [np.empty(0)]
        self._flagged: list[Bools] = [np.empty(0, bool)]
        self._worst: list[tuple[int, Row]] = []
        self._patches: dict[int, Floats] = {}
        self._detectors: dict[int, int] = {}
        self._typical: list[tuple[int, Row]] = []
        self._unusable: list[tuple[Row, str]] = []

    def watch(self, parts: Iterable[ScoredPart]) -> Iterator[ScoredPart]:
        screening = self._screening
        for scored_part in parts:
            self._weights.append(scored_part.weights)
            self._scores.append(scored_part.scores)
            self._flagged.append(scored_part.flagged)
            start = scored_part.span.start
            worst = self._rows(
                scored_part, np.flatnonzero(scored_part.flagged & ~np.isnan(scored_part.scores)).tolist()
            )
            self._worst = heapq.nlargest(
                GALLERY, self._worst + worst, lambda at: severity(at[1].weight, at[1].score, screening.rule)
            )
            known = self._patches | scored_part.patches
            self._patches = {item: known[item] for item, _ in self._worst if item in known}
            usual = np.argsort(np.abs(scored_part.scores - USUAL_MEDIAN))[:TYPICAL]
            typical = self._rows(scored_part, usual[~scored_part.flagged[usual]].tolist())
            self._typical = heapq.nsmallest(
                TYPICAL, self._typical + typical, lambda at: abs((at[1].score or 0) - USUAL_MEDIAN)
            )
            detectors = self._detectors | screening.detectors_of(scored_part, [item for item, _ in worst + typical])
            self._detectors = {item: detectors[item] for item, _ in self._worst + self._typical}
            for item in sorted(scored_part.problems)[: UNUSABLE - len(self._unusable)]:
                self._unusable.append((screening.row(scored_part, item - start), scored_part.problems[item].cause))
            yield scored_part

    def _rows(self, scored_part: ScoredPart, positions: list[int]) -> list[tuple[int, Row]]:
        return [(scored_part.span[at], self._screening.row(scored_part, at)) for at in positions]

    def _entries(self, number: int) -> Iterator[tuple[int, Entry]]:
        """Of the items that the detector of this number scored."""
        screening, run = self._screening, self._screening.run
        detector, preparation = (
            screening.model.submodels[number].detector,
            preparations_in(run, screening.model)[number],
        )
        rows = {item: row for item, row in self._worst + self._typical if self._detectors[item] == number}
        for block in run.stack.select(np.array(sorted(rows), np.int64), preparation).map(lambda block: block):
            for at, item in enumerate(block.ids.tolist()):
                source, index = run.catalog.locate(item)
                entry = Entry(rows[item], number, block.values[at].astype(np.float64), source.count)
                if preparation.sensors is not None:
                    entry = replace(entry, recorded=recorded(source, index))
                if entry.row.outlier:
                    one = block.item(at)
                    one = one.with_extras({PATCHES: self._patches[item][None]}) if item in self._patches else one
                    explanation = detector.predict(one).explain(0, screening.rule)
                    entry = replace(
                        entry, heat=at_working_size(explanation.heat(), preparation), sentence=explanation.sentence
                    )
                    interval = explanation.interval and explanation.interval()
                    if interval and interval.band is not None:
                        entry = replace(entry, copy=block.extras[COPY][at], band=(interval.sensor, interval.band))
                    elif interval and preparation.sensors and (found := locate(source, index, interval, preparation)):
                        entry = replace(entry, marked=(found.first, found.last))
                    if explanation.posed_normal is not None:
                        entry = replace(entry, posed_normal=explanation.posed_normal())
                yield item, entry

    def content(self, model_name: str | None) -> Content:
        screening, run = self._screening, self._screening.run
        run.listener.begin("Drawing the report", None)
        entries = {item: entry for number in set(self._detectors.values()) for item, entry in self._entries(number)}
        return Content(
            inputs=run.catalog.label,
            paths=run.catalog.inputs,
            made=datetime.now().astimezone(),
            model=screening.model,
            model_name=model_name,
            counts=screening.counts,
            warnings=screening.run.listener.warnings,
            weights=np.concatenate(self._weights),
            scores=np.concatenate(self._scores),
            flagged=np.concatenate(self._flagged),
            worst=[entries[item] for item, _ in self._worst if item in entries],
            typical=[entries[item] for item, _ in self._typical if item in entries],
            unusable=self._unusable,
        )
