"""The report's sink: it picks the items to show from each batch, and reads those again at the end."""

import heapq
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from functools import partial
from typing import NamedTuple

import numpy as np

from rfpca_cli.arrays import Bools, Floats, Ints
from rfpca_cli.detection.monitoring.counts import Counts
from rfpca_cli.detection.results import Row
from rfpca_cli.detection.scoring import Finding, preparations_in
from rfpca_cli.detection.screening import Needs, ScoredBatch, Sink, locate, recorded, severity
from rfpca_cli.errors import UnreadableError
from rfpca_cli.inputs.catalog import Catalog
from rfpca_cli.inputs.marks import entry_of
from rfpca_cli.matrix_t.items import COPY, Block
from rfpca_cli.options import ReadSettings
from rfpca_cli.options.declaring import given_for
from rfpca_cli.outputs.report.content import CONDITIONS, FOLDED, GALLERY, TYPICAL, UNUSABLE, Content, Entry
from rfpca_cli.outputs.report.drawing import crop_around
from rfpca_cli.outputs.report.page import save_report
from rfpca_cli.outputs.report.refit import refit_for
from rfpca_cli.parallel.run import Run
from rfpca_cli.prepare.loading import read_again
from rfpca_cli.prepare.preparation import Preparation, depth_ratio
from rfpca_cli.readers.recording import Recording


class _Candidate(NamedTuple):
    rank: float  # the highest are shown
    item: int
    detector: int
    row: Row
    finding: Finding | None


class _Shortlist:
    """The items with the highest ranks so far, highest first."""

    def __init__(self, length: int) -> None:
        self._length = length
        self.candidates: list[_Candidate] = []

    def offer(self, batch: ScoredBatch, ranks: dict[int, float]) -> None:
        is_full = len(self.candidates) == self._length
        least = self.candidates[-1].rank if is_full else -np.inf
        new = [
            _Candidate(ranks[item], item, batch.detector_of(item), batch.row(item), batch.scored.findings.get(item))
            for item in heapq.nlargest(self._length, ranks, key=ranks.__getitem__)
            if ranks[item] > least
        ]
        self.candidates = heapq.nlargest(self._length, self.candidates + new, key=lambda each: each.rank)

    def among(self, entries: dict[int, Entry]) -> list[Entry]:
        return [entries[each.item] for each in self.candidates if each.item in entries]


class ReportFile(Sink):
    needs = Needs.PLACES | Needs.REPORT

    def __init__(self, path: str, counts: Counts, model_path: str | None, mask: str | None) -> None:
        self._path = path
        self._counts = counts
        self._model_path = model_path
        self._mask = mask
        self._weights: list[Floats] = [np.empty(0)]
        self._scores: list[Floats] = [np.empty(0)]
        self._flagged: list[Bools] = [np.empty(0, bool)]
        self._worst = _Shortlist(GALLERY)
        # The flags for CONDITIONS have a list of their own, so that many of them cannot push the defects out.
        self._conditions = _Shortlist(FOLDED)
        self._condition_flags = 0
        kinds = len(counts.model.kinds) or 1
        self._typical = [_Shortlist(max(TYPICAL // kinds, 1)) for _ in range(kinds)]
        self._unusable: list[tuple[Row, str]] = []

    def add(self, batch: ScoredBatch) -> None:
        scored = batch.scored
        start = scored.span.start
        self._weights.append(scored.weights)
        self._scores.append(scored.scores)
        self._flagged.append(scored.flagged)

        defects: dict[int, float] = {}
        conditions: dict[int, float] = {}
        for item in sorted(scored.findings):
            ranks = conditions if scored.findings[item].reason in CONDITIONS else defects
            ranks[item] = severity(scored.weights[item - start], scored.scores[item - start], batch.rule)
            if batch.model.by_order and item > start and scored.scores[item - start] == scored.scores[item - start - 1]:
                ranks[item] = 0  # the rest of a lasting fault must not push the other faults out
        self._worst.offer(batch, defects)
        self._conditions.offer(batch, conditions)
        self._condition_flags += len(conditions)

        # The lowest scores are the least likely to be faults that were missed.
        for kind, typical in enumerate(self._typical):
            own = np.flatnonzero(~scored.flagged & (scored.kinds == kind))
            typical.offer(batch, dict(zip((start + own).tolist(), (-scored.scores[own]).tolist(), strict=True)))

        room = UNUSABLE - len(self._unusable)
        for item in sorted(scored.problems)[:room]:
            self._unusable.append((batch.row(item), scored.problems[item].cause))

    def finish(self, run: Run) -> None:
        run.listener.begin("Drawing the report", None)
        entries = self._entries(run)
        content = Content(
            inputs=run.catalog.label,
            paths=run.catalog.inputs,
            reading=given_for(ReadSettings, run.input_options),
            made=datetime.now().astimezone(),
            model=self._counts.model,
            model_name=self._model_path,
            refit=refit_for(self._counts.model, self._model_path, run.catalog.inputs, self._mask),
            counts=self._counts,
            warnings=run.listener.warnings,
            weights=np.concatenate(self._weights),
            scores=np.concatenate(self._scores),
            flagged=np.concatenate(self._flagged),
            worst=self._worst.among(entries),
            conditions=self._conditions.among(entries),
            condition_flags=self._condition_flags,
            typical=[entry for typical in self._typical for entry in typical.among(entries)],
            unusable=self._unusable,
        )
        save_report(content, self._path)

    def _entries(self, run: Run) -> dict[int, Entry]:
        """Read the chosen items again, each as its own detector sees it."""
        shortlists = self._worst, self._conditions, *self._typical
        chosen = [each for shortlist in shortlists for each in shortlist.candidates]
        entries: dict[int, Entry] = {}
        for detector, preparation in enumerate(preparations_in(run, self._counts.model)):
            own = {each.item: each for each in chosen if each.detector == detector}
            if own:
                stack = run.stack.select(np.array(sorted(own)), preparation)
                for some in stack.map(partial(_entries_of, run.catalog, preparation, own)):
                    entries |= some
        if self._counts.model.by_order:
            good = np.flatnonzero(~np.concatenate(self._flagged))
            entries |= {item: _with_neighbours(run, entry, good) for item, entry in entries.items() if entry.sentence}
        return entries


def _with_neighbours(run: Run, entry: Entry, good: Ints) -> Entry:
    after = int(np.searchsorted(good, entry.item))
    if not len(ids := good[max(after - 1, 0) : after + 1]):
        return entry
    frames = run.stack.gathered(ids).values.astype(np.float64)
    return replace(entry, neighbours=dict(zip((ids - entry.item).tolist(), frames, strict=True)))


def _entries_of(
    catalog: Catalog, preparation: Preparation, candidates: dict[int, _Candidate], block: Block
) -> dict[int, Entry]:
    ids = block.ids.tolist()
    return {item: _entry(catalog, preparation, candidates[item], block.item(at)) for at, item in enumerate(ids)}


def _entry(catalog: Catalog, preparation: Preparation, candidate: _Candidate, prepared: Block) -> Entry:
    _, item, detector, row, finding = candidate
    source, index = catalog.locate(item)
    values = prepared.values[0].astype(np.float64)
    entry = Entry(row, item, detector, values=values, source=source, identity=entry_of(source, index))
    if preparation.sensors is not None:
        entry = replace(entry, recorded=recorded(source, index))
        with suppress(UnreadableError, OSError):  # its file has changed since it was scored
            entry = _with_times(entry, preparation)
    if finding is None:
        return entry
    entry = replace(entry, heat=finding.heat, sentence=finding.sentence, posed_normal=finding.posed_normal)
    interval = finding.interval
    if interval is not None and interval.band is not None:
        return replace(entry, copy=prepared.extras[COPY][0], band=(interval.sensor, interval.band))
    if interval is not None and preparation.sensors is not None:
        found = locate(source, index, interval, preparation)
        return entry if found is None else replace(entry, stretch=(found.first, found.last))
    if row.box is None or preparation.shaped_like_recordings:
        return entry
    if (stored := read_again(source, index, source.shape)) is None:
        return entry
    return replace(entry, crop=crop_around(stored, row.box, depth_ratio(source, preparation)))


def _with_times(entry: Entry, preparation: Preparation) -> Entry:
    """Add what the time axis of a recording with named sensors shows."""
    source, index, sensors = entry.source, entry.row.index, preparation.sensors
    if sensors is None or not isinstance(source, Recording):
        return entry
    last = (source.shape[0] if entry.recorded is None else len(entry.recorded)) - 1
    times = source.moments(index, 0, last // 2) + source.moments(index, last, last)[1:]
    if source.time is not None:
        unit = f"{sensors.time or ''} {source.time_unit(source.time)}"
    else:
        unit = "seconds" if source.known_rate else "row" if sensors.points is None else "point"
    return replace(entry, times=times, time_unit=unit)
