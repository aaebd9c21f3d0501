"""The report of `score` and `detect`: it picks the items to show from each batch, and reads those again at the end."""

import heapq
import json
import os
import re
import shlex
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from functools import partial
from typing import NamedTuple

import numpy as np

from rfpca_cli.arrays import Bools, Floats, Ints
from rfpca_cli.detection.model import Model, remembered
from rfpca_cli.detection.model_options import options_text
from rfpca_cli.detection.monitoring.counts import Counts
from rfpca_cli.detection.results import Row
from rfpca_cli.detection.scoring import Finding, preparations_in
from rfpca_cli.detection.screening import Needs, ScoredBatch, Sink, locate, recorded, severity
from rfpca_cli.errors import UnreadableError
from rfpca_cli.inputs.catalog import Catalog
from rfpca_cli.inputs.marks import empty_marks, entry_of
from rfpca_cli.matrix_t.items import COPY, Block
from rfpca_cli.options import ReadSettings, Sensors
from rfpca_cli.options.declaring import given_for
from rfpca_cli.outputs.report import save_page
from rfpca_cli.outputs.report.cards import Card, Entry, Recordings, card_of
from rfpca_cli.outputs.report.charts import HEIGHT, WIDTH, score_chart, weight_chart
from rfpca_cli.outputs.report.drawing import Pictures, crop_around
from rfpca_cli.outputs.summary import MEANINGS
from rfpca_cli.parallel.run import Run
from rfpca_cli.prepare.loading import read_again
from rfpca_cli.prepare.preparation import Preparation, depth_ratio
from rfpca_cli.readers.recording import Recording

CONDITIONS = ("lighting", "position")  # the reasons that many good items can share

# The most items that each section shows.
GALLERY = 200
FOLDED = 30  # those flagged for CONDITIONS
TYPICAL = 4  # shared among the kinds, but at least one of each
UNUSABLE = 200
GALLERY_BYTES = 8_000_000
INPUTS_LISTED = 5
FOLD_FROM = 6  # this many flags for lighting or position get a folded section of their own

STAMP = re.compile(r"-\d{8}-\d{6}-\d{3}$")  # the date, time and milliseconds that review.js adds to a name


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
        self._unusable: list[tuple[Row, str]] = []  # each with its cause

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
        model, rule = self._counts.model, self._counts.rule
        drawer_type = Recordings if model.preparation.shaped_like_recordings else Pictures
        drawers = [drawer_type(submodel.detector.model, submodel.preparation) for submodel in model.submodels]

        def cards(shortlist: _Shortlist) -> Iterator[Card]:
            for entry in (entries[each.item] for each in shortlist.candidates if each.item in entries):
                yield card_of(entry, model.submodels[entry.detector], drawers[entry.detector])

        conditions = list(cards(self._conditions))
        gallery = []
        size = len(repr(conditions))
        for card in cards(self._worst):
            size += len(repr(card))
            if size > GALLERY_BYTES:
                break
            gallery.append(card)
        if self._condition_flags < FOLD_FROM:
            gallery += conditions
            gallery.sort(key=lambda card: (-severity(card["row"].weight, card["row"].score, rule), card["item"]))
            conditions = []

        flagged = np.concatenate(self._flagged)
        threshold = rule.threshold if rule.weight_below is None else None
        save_page(
            "page.html",
            self._path,
            script="review.js",
            catalog=run.catalog,
            warnings=run.listener.warnings,
            made=datetime.now().astimezone(),
            model=model,
            model_name=self._model_path,
            refit=_refit_for(model, self._model_path, run.catalog.inputs, self._mask),
            counts=self._counts,
            info=model.summary(),
            meanings=MEANINGS,
            listed=INPUTS_LISTED,
            box=f"0 0 {WIDTH} {HEIGHT}",
            weights=weight_chart(np.concatenate(self._weights), flagged, rule.weight_below),
            scores=score_chart(np.concatenate(self._scores), flagged, threshold),
            recordings=drawers[0] if drawer_type is Recordings else None,
            gallery=gallery,
            conditions=conditions,
            condition_flags=self._condition_flags,
            condition_words=[word for word in CONDITIONS if any(card["row"].reason == word for card in conditions)],
            typical=[card for typical in self._typical for card in cards(typical)],
            unusable=self._unusable,
            empty_marks=json.dumps(empty_marks(given_for(ReadSettings, run.input_options))),
        )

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
                    entries |= {entry.item: entry for entry in some}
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


def _entries_of(catalog: Catalog, preparation: Preparation, chosen: dict[int, _Candidate], block: Block) -> list[Entry]:
    return [_entry(catalog, preparation, chosen[item], block.item(at)) for at, item in enumerate(block.ids.tolist())]


def _entry(catalog: Catalog, preparation: Preparation, candidate: _Candidate, prepared: Block) -> Entry:
    _, item, detector, row, finding = candidate
    source, index = catalog.locate(item)
    values = prepared.values[0].astype(np.float64)
    entry = Entry(row, item, detector, values=values, source=source, identity=entry_of(source, index))
    if preparation.sensors is not None:
        entry = replace(entry, recorded=recorded(source, index))
        if isinstance(source, Recording):
            with suppress(UnreadableError, OSError):  # its file has changed since it was scored
                entry = _with_times(entry, source, preparation.sensors)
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


def _with_times(entry: Entry, source: Recording, sensors: Sensors) -> Entry:
    """Add what the time axis of a recording with named sensors shows."""
    index = entry.row.index
    last = (source.shape[0] if entry.recorded is None else len(entry.recorded)) - 1
    times = source.moments(index, 0, last // 2) + source.moments(index, last, last)[1:]
    if source.time is not None:
        unit = f"{sensors.time or ''} {source.time_unit(source.time)}"
    else:
        unit = "seconds" if source.known_rate else "row" if sensors.points is None else "point"
    return replace(entry, times=times, time_unit=unit)


class Refit(NamedTuple):
    """The parts of `rfpca fit INPUTS MARKS OPTIONS --output NEW`, quoted for a shell. The page names the marks."""

    inputs: str
    options: str
    new_stem: str  # the page adds the marks' stamp and the suffix
    lost: str | None  # the reference in words, if it cannot be found. `inputs` is then a placeholder.


def _refit_for(model: Model, model_path: str | None, screened: Sequence[str], mask: str | None) -> Refit:
    """A model is fitted again on all that it has learnt from. With no model file, that is the `screened` inputs."""
    provenance = model.provenance
    if model_path is None:
        inputs, examples = remembered(screened), []
        options = options_text(model, mask=mask and os.path.abspath(mask), in_full=True)
        stem = "model"
    else:
        # A released model has only labels, which name a few inputs as they were typed.
        labels = [provenance.inputs, *(each.inputs for each in model.accepted)]
        inputs = remembered(provenance.paths or ", ".join(labels).split(", "))
        examples = [path for path in provenance.example_paths if path not in inputs]
        words = [word for path in examples for word in ("--faulty", path)]
        options = shlex.join([*words, "--like", os.path.abspath(model_path)])
        stem = STAMP.sub("", os.path.splitext(model_path)[0])
    lost = None if inputs else provenance.inputs
    return Refit(shlex.join(inputs or ["REFERENCE"]), options, shlex.quote(os.path.abspath(stem)), lost)
