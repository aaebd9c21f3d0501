"""Gathering what the report shows, while the rows stream past."""

import heapq
from collections.abc import Iterable, Iterator
from dataclasses import fields, replace
from datetime import datetime
from functools import partial
from typing import NamedTuple

import numpy as np

from rfpca_cli.arrays import Bools, Floats
from rfpca_cli.detection.locating import locate, recorded
from rfpca_cli.detection.monitoring.verdict import USUAL_MEDIAN
from rfpca_cli.detection.results import Row
from rfpca_cli.detection.scoring import Finding, ScoredPart, preparations_in
from rfpca_cli.jobs.refit import options_text
from rfpca_cli.jobs.screen import Screening, severity
from rfpca_cli.matrix_t.items import COPY, Block
from rfpca_cli.options import ReadSettings
from rfpca_cli.outputs.report.content import CONDITIONS, FOLDED, GALLERY, TYPICAL, UNUSABLE, Content, Entry
from rfpca_cli.outputs.report.drawing import crop_around
from rfpca_cli.prepare.loading import read_again
from rfpca_cli.prepare.preparation import Preparation, depth_ratio


class _Candidate(NamedTuple):
    rank: float  # the highest are shown
    item: int
    detector: int
    row: Row
    finding: Finding | None


class Gatherer:
    def __init__(self, screening: Screening) -> None:
        self._screening = screening
        self._weights: list[Floats] = [np.empty(0)]
        self._scores: list[Floats] = [np.empty(0)]
        self._flagged: list[Bools] = [np.empty(0, bool)]
        # The flags for CONDITIONS have a list of their own, so that many of them cannot push the defects out.
        self._worst, self._conditions, self._typical = list[_Candidate](), list[_Candidate](), list[_Candidate]()
        self._condition_flags = 0
        self._unusable: list[tuple[Row, str]] = []

    def watch(self, parts: Iterable[ScoredPart]) -> Iterator[ScoredPart]:
        screening = self._screening
        for part in parts:
            self._weights.append(part.weights)
            self._scores.append(part.scores)
            self._flagged.append(part.flagged)
            start = part.span.start
            ranks = {
                item: severity(part.weights[item - start], part.scores[item - start], screening.rule)
                for item in sorted(part.findings)
            }
            conditions = {item: ranks.pop(item) for item in list(ranks) if part.findings[item].reason in CONDITIONS}
            self._condition_flags += len(conditions)
            unflagged = np.flatnonzero(~part.flagged)
            nearness = -np.abs(part.scores[unflagged] - USUAL_MEDIAN)
            typical = dict(zip((start + unflagged).tolist(), nearness.tolist(), strict=True))
            self._worst = self._highest(GALLERY, self._worst, part, ranks)
            self._conditions = self._highest(FOLDED, self._conditions, part, conditions)
            self._typical = self._highest(TYPICAL, self._typical, part, typical)
            for item in sorted(part.problems)[: UNUSABLE - len(self._unusable)]:
                self._unusable.append((screening.row(part, item - start), part.problems[item].cause))
            yield part

    def _highest(
        self, count: int, known: list[_Candidate], part: ScoredPart, ranks: dict[int, float]
    ) -> list[_Candidate]:
        screening, least = self._screening, known[-1].rank if len(known) == count else -np.inf
        ids = [item for item in heapq.nlargest(count, ranks, ranks.__getitem__) if ranks[item] > least]
        new = [
            _Candidate(ranks[item], item, number, screening.row(part, item - part.span.start), part.findings.get(item))
            for item, number in screening.detectors_of(part, ids).items()
        ]
        return heapq.nlargest(count, known + new, lambda each: each.rank)

    def _entries(self) -> dict[int, Entry]:
        run, entries = self._screening.run, dict[int, Entry]()
        for number, preparation in enumerate(preparations_in(run, self._screening.model)):
            own = {
                each.item: each for each in self._worst + self._conditions + self._typical if each.detector == number
            }
            if own:
                for some in run.stack.select(np.array(sorted(own)), preparation).map(
                    partial(self._of_block, own, preparation)
                ):
                    entries |= some
        return entries

    def _of_block(self, own: dict[int, _Candidate], preparation: Preparation, block: Block) -> dict[int, Entry]:
        return {item: self._entry(own[item], preparation, block.item(at)) for at, item in enumerate(block.ids.tolist())}

    def _entry(self, candidate: _Candidate, preparation: Preparation, one: Block) -> Entry:
        _, item, number, row, finding = candidate
        source, index = self._screening.run.catalog.locate(item)
        entry = Entry(row, item, number, one.values[0].astype(np.float64), source)
        if preparation.sensors is not None:
            entry = replace(entry, recorded=recorded(source, index))
        if finding is None:
            return entry
        entry = replace(entry, heat=finding.heat, sentence=finding.sentence, posed_normal=finding.posed_normal)
        if (interval := finding.interval) and interval.band is not None:
            return replace(entry, copy=one.extras[COPY][0], band=(interval.sensor, interval.band))
        if interval and preparation.sensors and (found := locate(source, index, interval, preparation)):
            return replace(entry, marked=(found.first, found.last))
        if (
            row.box
            and not preparation.shaped_like_recordings
            and (stored := read_again(source, index, source.shape)) is not None
        ):
            return replace(entry, crop=crop_around(stored, row.box, depth_ratio(source, preparation)))
        return entry

    def content(self, model_name: str | None) -> Content:
        screening, run = self._screening, self._screening.run
        run.listener.begin("Drawing the report", None)
        entries = self._entries()
        worst, conditions, typical = (
            [entries[each.item] for each in shown if each.item in entries]
            for shown in (self._worst, self._conditions, self._typical)
        )
        return Content(
            inputs=run.catalog.label,
            paths=run.catalog.inputs,
            reading={
                each.name: run.input_options[each.name]
                for each in fields(ReadSettings)
                if each.name in run.input_options
            },
            made=datetime.now().astimezone(),
            model=screening.model,
            model_name=model_name,
            fit_options=options_text(screening.model),
            counts=screening.counts,
            warnings=screening.run.listener.warnings,
            weights=np.concatenate(self._weights),
            scores=np.concatenate(self._scores),
            flagged=np.concatenate(self._flagged),
            worst=worst,
            conditions=conditions,
            condition_flags=self._condition_flags,
            typical=typical,
            unusable=self._unusable,
        )
