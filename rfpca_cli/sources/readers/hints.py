"""What a reader is told beside the file: the options, and what a model expects."""

from dataclasses import dataclass, field
from typing import Any

from rfpca_cli.settings import ReadSettings, Sensors, Shape


@dataclass(frozen=True)
class Hints:
    settings: ReadSettings
    expected: Shape | None = None  # a model's input shape, which settles what would otherwise be ambiguous
    sensors: Sensors | None = None  # a model's
    inherited: frozenset[str] = frozenset()  # the settings that come from the model, and were not asked for
    keeps_packed: bool = False  # the model was fitted on packed numbers as they are stored, with no scale applied
    along_time: bool = False  # an array is part of a long signal, and its items are single rows of that
    only_new: bool = False  # items from earlier runs are left out, so none may be left, and files may still grow
    shared: dict[str, Any] = field(default_factory=dict)  # what readers keep from file to file, for one run
