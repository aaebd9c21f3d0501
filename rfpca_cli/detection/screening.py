"""Scored items as the outputs get them: the batch, its rows, and the sink that takes batches."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import Flag, auto

import numpy as np

from rfpca_cli.detection.locating import locate
from rfpca_cli.detection.model import Model
from rfpca_cli.detection.results import Interval, Row
from rfpca_cli.detection.scoring import ScoredPart
from rfpca_cli.options import Rule
from rfpca_cli.parallel.run import Run
from rfpca_cli.wording import usable_path


class Needs(Flag):
    """What scoring must work out beyond the scores. Each costs time, so it is done only if a sink needs it."""

    NOTHING = 0
    PLACES = auto()  # where each flagged item departs
    FLAGGED_MAPS = auto()
    ALL_MAPS = auto()
    RECORDING = auto()  # each item's fingerprint, and a picture's brightness and shift
    REPORT = auto()  # what the report draws of each flagged item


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
        return self._with_sensor(self._with_frequency(row, finding.interval), item, finding.interval)

    def _with_frequency(self, row: Row, interval: Interval | None) -> Row:
        preparation = self.model.preparation
        spectra = preparation.spectra
        if spectra is None or interval is None or interval.band is None:
            return row
        place = (interval.sensor, 0) if spectra.transposed else (0, interval.sensor)
        return replace(row, place=place, frequency=spectra.frequency(interval.band + 0.5, preparation.rate))

    def _with_sensor(self, row: Row, item: int, interval: Interval | None) -> Row:
        preparation = self.model.preparation
        if preparation.sensors is None:
            if preparation.spectra is None or row.place is None:
                return row
            sensor_axis = 0 if preparation.spectra.transposed else 1
            return replace(row, sensor=str(row.place[sensor_axis]))  # an array's sensors have numbers for names
        source, index = self.run.catalog.locate(item)
        if (found := locate(source, index, interval, preparation)) is None:
            return row
        if found.sensor is None:
            return replace(row, place=(found.row, 0))
        sensor = preparation.sensors.names[found.sensor]
        return replace(row, place=(found.row, found.sensor), sensor=sensor, start=found.start, end=found.end)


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
