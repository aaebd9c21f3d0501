"""Scored items as the outputs get them: the batch, the sink that takes batches, and the rows.

A recording's row gives its fault in the file's own rows and times, so for that the file is read again.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.detection.model import Model
from rfpca_cli.detection.results import Interval, Row
from rfpca_cli.detection.scoring import Needs as Needs
from rfpca_cli.detection.scoring import ScoredPart
from rfpca_cli.detection.views.recordings import FROZEN, GLITCH
from rfpca_cli.errors import UnreadableError
from rfpca_cli.options import Rule
from rfpca_cli.parallel.run import Run
from rfpca_cli.prepare.preparation import Preparation
from rfpca_cli.prepare.timeline import Timeline, frozen_runs, glitches
from rfpca_cli.readers.recording import LONG_CELLS, Moment, Recording, Samples, in_seconds, is_long, samples_of
from rfpca_cli.readers.source import Source
from rfpca_cli.wording import usable_path


@dataclass(frozen=True)
class ScoredBatch:
    """Some consecutive items of an open run, with their scores. Its methods take an item's id in the run."""

    run: Run
    model: Model
    rule: Rule
    needs: Needs
    scored: ScoredPart

    def ids(self, *, flagged_only: bool = False) -> Iterable[int]:
        span = self.scored.span
        return (span.start + np.flatnonzero(self.scored.flagged)).tolist() if flagged_only else span

    def rows(self, *, flagged_only: bool = False) -> list[Row]:
        return [self.row(item) for item in self.ids(flagged_only=flagged_only)]

    def detector_of(self, item: int) -> int:
        """The place among the model's submodels of the one that scored this item."""
        return int(self.model.detectors_of(self.scored.kinds[item - self.scored.span.start]))

    def plain_row(self, item: int) -> Row:
        """The item's row, without a recording's sensor and time, for which its file would be read again."""
        scored = self.scored
        source, index = self.run.catalog.locate(item)
        path = usable_path(source.name)
        if item in scored.problems:
            return unscored_row(path, index, scored.problems[item].reason)
        at = item - scored.span.start
        kinds = self.model.kinds
        finding = scored.findings.get(item)
        row = Row(
            source=path,
            index=index,
            weight=float(scored.weights[at]),
            score=float(scored.scores[at]),
            outlier=finding is not None,
            reason="" if finding is None else finding.reason,
            kind=kinds[scored.kinds[at]].name if kinds else None,
        )
        if finding is None or finding.region is None:
            return row
        return replace(row, place=finding.region.place_in(source.shape), box=finding.region.box_in(source.shape))

    def row(self, item: int) -> Row:
        row = self.plain_row(item)
        finding = self.scored.findings.get(item)
        if finding is None or Needs.PLACES not in self.needs:
            return row
        interval, preparation = finding.interval, self.model.preparation
        spectra = preparation.spectra
        if spectra is not None and interval is not None and interval.band is not None:
            place = (interval.sensor, 0) if spectra.transposed else (0, interval.sensor)
            row = replace(row, place=place, frequency=spectra.frequency(interval.band + 0.5, preparation.rate))
        if preparation.sensors is None:
            if spectra is None or row.place is None:
                return row
            sensor_axis = 0 if spectra.transposed else 1
            return replace(row, sensor=str(row.place[sensor_axis]))  # an array's sensors have numbers for names
        source, index = self.run.catalog.locate(item)
        if (found := locate(source, index, interval, preparation)) is None:
            return row
        if interval is None:  # only the length is odd
            return replace(row, place=(found.row, 0))
        sensor = preparation.sensors.names[interval.sensor]
        return replace(row, place=(found.row, interval.sensor), sensor=sensor, start=found.start, end=found.end)


class Sink:
    """Something that takes a run's scored batches in order. A live feed gives the same sinks one run after another."""

    needs = Needs.NOTHING

    def add(self, batch: ScoredBatch) -> None:
        """Take the next batch."""

    def finish(self, run: Run) -> None:
        """Act on the end of a run, which is still open."""


class RowSink(Sink):
    """Delivers the rows: to `rows`, unless a subclass sends them elsewhere."""

    def __init__(self, needs: Needs = Needs.PLACES) -> None:
        self.needs = needs
        self.rows: list[Row] = []

    def add(self, batch: ScoredBatch) -> None:
        self.deliver(batch.rows())

    def deliver(self, rows: list[Row]) -> None:
        self.rows += rows

    def flush(self) -> None:
        """Send on any rows that are held back."""


def unscored_row(path: str, index: int, reason: str) -> Row:
    return Row(path, index, weight=None, score=None, outlier=True, reason=reason)


def severity(weight: float | None, score: float | None, rule: Rule) -> float:
    """A number by which flagged items are ranked. It is lowest for those that could not be scored."""
    if weight is None or score is None:
        return -math.inf
    return score if rule.weight_below is None else -weight


@dataclass(frozen=True)
class Located:
    first: int  # rows of the item
    last: int
    row: int  # the first, counted as the file has the rows
    start: Moment
    end: Moment


def recorded(source: Source, index: int) -> Floats | None:
    """Read the item again at its full length, as (rows, sensors). None if it is too long, or its file has changed."""
    try:
        return None if is_long(source) else samples_of(source, index - source.first)[:].astype(np.float64)
    except (UnreadableError, OSError):
        return None


def locate(source: Source, index: int, interval: Interval | None, preparation: Preparation) -> Located | None:
    """Place the interval in the item's file, or with no interval the item's end. None if the file has changed."""
    try:
        item = samples_of(source, index - source.first)
        first = last = len(item) - 1
        if interval is not None:
            timeline = Timeline(preparation.input_shape[0], preparation.size[0], preparation.stretched)
            first, last = timeline.rows_covered(len(item), interval.first, interval.last)
            first, last = _narrowed(item, interval, first, max(first, last))
        if isinstance(source, Recording):
            row = source.row_in_file(first, len(item))
            start, end = source.moments(index, first, last)
        else:
            row = first
            start = in_seconds(first, preparation.rate)
            end = in_seconds(last, preparation.rate)
    except (UnreadableError, OSError):
        return None
    return Located(first, last, row, start, end)


def _narrowed(item: Samples, interval: Interval, first: int, last: int) -> tuple[int, int]:
    """Place a glitch or a frozen run to the sample, if the rows around it are few enough to hold in memory."""
    if interval.detail not in (GLITCH, FROZEN):
        return first, last
    margin = len(item)
    if not isinstance(item, np.ndarray):
        rows_held = LONG_CELLS // item[:1].shape[1]
        margin = (rows_held - (last - first)) // 2
    if margin < 2:
        return first, last
    offset = max(first - margin, 0)
    values = item[offset : last + 1 + margin][:, interval.sensor].astype(np.float64)
    inside = slice(first - offset, last + 1 - offset)
    as_stack = values[None, :, None]
    with np.errstate(over="ignore", invalid="ignore"):
        if interval.detail == GLITCH:
            sizes = np.nan_to_num(glitches(as_stack).ravel())
            row = first + int(sizes[inside].argmax())
            return row, row
        run_lengths = frozen_runs(as_stack).ravel()
    in_longest = inside.start + int(run_lengths[inside].argmax())
    last_different = int(np.flatnonzero(values[:in_longest] != values[in_longest]).max(initial=-1))
    first = offset + last_different + 1
    return first, first + int(run_lengths[in_longest]) - 1
