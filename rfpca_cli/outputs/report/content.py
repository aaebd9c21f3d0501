"""What the report is drawn from."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

from rfpca_cli.arrays import Bools, Floats
from rfpca_cli.model_file.model import Model
from rfpca_cli.outputs.rows import Row
from rfpca_cli.outputs.summary import Counts

GALLERY = 60
TYPICAL = 4
UNUSABLE = 200


@dataclass(frozen=True)
class Entry:
    row: Row
    detector: int  # its place among the model's submodels
    values: Floats  # as prepared, with channels side by side
    items_in_file: int
    heat: Floats | None = None
    sentence: str = ""  # why it is flagged, with {row} and {col} for its place
    posed_normal: Floats | None = None  # shown beside it, in place of the model's mean
    recorded: Floats | None = None  # a recording from a table, at its full length
    marked: tuple[int, int] | None = None  # the first and the last of those rows that depart
    copy: Floats | None = None  # with its spectra, if those are what departs
    band: tuple[int, int] | None = None  # the sensor and the band that depart most


@dataclass(frozen=True)
class Content:
    inputs: str  # in a few words
    paths: Sequence[str]  # as they were given
    made: datetime
    model: Model
    model_name: str | None  # None if it was fitted on these inputs
    counts: Counts
    warnings: list[str]
    weights: Floats
    scores: Floats
    flagged: Bools
    worst: list[Entry]
    typical: list[Entry]
    unusable: list[tuple[Row, str]]
