"""The facts and items that the report of `score` and `detect` shows."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from rfpca_cli.arrays import Bools, Floats
from rfpca_cli.detection.model import Model
from rfpca_cli.detection.monitoring.counts import Counts
from rfpca_cli.detection.results import Row
from rfpca_cli.outputs.report.drawing import Crop
from rfpca_cli.outputs.report.refit import Refit
from rfpca_cli.readers.recording import Moment
from rfpca_cli.readers.source import Source

CONDITIONS = ("lighting", "position")  # the reasons that many good items can share

# The most items that each section shows.
GALLERY = 200
FOLDED = 30  # those flagged for CONDITIONS
TYPICAL = 4  # shared among the kinds, but at least one of each
UNUSABLE = 200


@dataclass(frozen=True)
class Entry:
    """One item that gets a card."""

    row: Row
    item: int  # its place in the run
    detector: int  # its place among the model's submodels
    values: Floats  # as prepared, with channels side by side
    source: Source
    identity: dict[str, Any]  # its entry in a file of marks
    heat: Floats | None = None
    sentence: str = ""  # why it is flagged, as in Explanation
    posed_normal: Floats | None = None  # shown beside it, in place of the model's mean
    recorded: Floats | None = None  # a recording from a table, at its full length
    times: tuple[Moment, ...] = ()  # of a recording's first, middle and last rows
    time_unit: str = ""
    stretch: tuple[int, int] | None = None  # the first and the last of those rows that depart
    copy: Floats | None = None  # its detection copy, if the spectra in that are what departs
    band: tuple[int, int] | None = None  # the sensor and the band that depart most
    crop: Crop | None = None
    neighbours: dict[int, Floats] | None = None  # in a run, the nearest unflagged frames, by how much later they are


@dataclass(frozen=True)
class Content:
    inputs: str  # described in a few words
    paths: Sequence[str]  # as they were given
    reading: dict[str, Any]  # the fields of ReadSettings that were given
    made: datetime
    model: Model
    model_name: str | None  # None if it was fitted on these inputs
    refit: Refit
    counts: Counts
    warnings: list[str]
    weights: Floats
    scores: Floats
    flagged: Bools
    worst: list[Entry]
    conditions: list[Entry]  # the worst of those flagged for CONDITIONS, which are not in `worst`
    condition_flags: int  # how many were flagged for CONDITIONS
    typical: list[Entry]
    unusable: list[tuple[Row, str]]  # each with its cause
