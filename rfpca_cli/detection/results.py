"""What goes into a detector and what comes out, whichever format version the detector comes from."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Protocol

import numpy as np

from rfpca_cli.arrays import Bools, Floats
from rfpca_cli.matrix_t.distribution import MatrixT
from rfpca_cli.matrix_t.items import Block
from rfpca_cli.options import Box, Rule, Shape

if TYPE_CHECKING:
    from rfpca_cli.detection.patches.memory_bank import PatchScorer


@dataclass(frozen=True, slots=True)
class Row:
    """One item's verdict. `weight` and `score` are None if it could not be scored, and `reason` then says why."""

    source: str
    """The file's path, or the argument's name for an array in memory."""
    index: int
    """The item's position in that file or array, from 0."""
    weight: float | None
    """The paper's expected weight. Typical items are near 1; noisy ones are lower, and too smooth ones higher."""
    score: float | None
    """−log10 of the chance that a normal item looks this unusual: 2 is one in 100, and 3 one in 1,000."""
    outlier: bool
    """Whether it is flagged."""
    reason: str
    """For a flagged item, one word such as "spot" or "lighting". Otherwise empty."""
    place: tuple[int, int] | None = None
    """For a flagged item, the row and column where it departs most, in its original coordinates."""
    sensor: str | None = None
    """For a flagged recording, the sensor that departs most."""
    start: float | str | None = None
    """When that sensor begins to depart: in the file's own time, or else in seconds by the rate, or else in rows."""
    end: float | str | None = None
    """When it last does."""
    frequency: float | None = None
    """If its spectrum departs, the middle of the band that does most: in Hz, or else in cycles per sample."""
    kind: str | None = None
    """With a model of several kinds, the one that it was compared with."""
    time: str | None = None
    """In a history, when its run began."""
    box: Box | None = None
    """Around `place`, the area that departs: top, left, bottom and right. The last two lie just outside it."""


@dataclass(frozen=True)
class InputSpec:
    """What the files and their preparation say of the items."""

    input_shape: Shape
    channels: int
    from_images: bool
    white: int | None  # the white level, if the files give one
    ignored: Bools  # (rows, cols): the cells that no item has
    from_tables: bool  # also true of items with spectra; either way the items have lengths and details
    copied: bool = False  # whether detection sees copies of the items. `ignored` is then of their size.
    spectral: tuple[int, ...] = ()  # the sensors that have a spectrum


class Interval(NamedTuple):
    """Where a recording departs from normal: a sensor, from one working row to another."""

    sensor: int
    first: int
    last: int
    detail: int | None = None  # GLITCH or FROZEN, if single samples showed it
    band: int | None = None  # of the sensor's spectrum, if that is what departs


@dataclass(frozen=True)
class Explanation:
    """Why an item is flagged."""

    reason: str  # one word
    sentence: str  # for the report; {row} and {col} stand for the place, and {size} for "small" or "large"
    heat: Callable[[], Floats]  # makes a map from 0 to 1, over the prepared item or over its finer copy
    # Makes the normal item as it would look in this one's pose. None where the model's mean shows that well enough.
    posed_normal: Callable[[], Floats] | None = None
    interval: Callable[[], Interval] | None = None  # for a recording with named sensors


@dataclass(frozen=True)
class Predictions:
    """The weights and scores of a block's items. Both functions take an item's position in the block."""

    weights: Floats
    scores: Floats
    explain_score: Callable[[int], Explanation]
    explain_weight: Callable[[int], Explanation]
    learnt_from: Bools  # recognised as an item that the model was fitted on, or has accepted

    def check(self) -> None:
        if np.isnan(self.scores).any():
            raise ValueError("it cannot score its own mean")

    def flagged(self, rule: Rule) -> Bools:
        return self.scores > rule.threshold if rule.weight_below is None else self.weights < rule.weight_below

    def explain(self, at: int, rule: Rule) -> Explanation:
        return self.explain_score(at) if rule.weight_below is None else self.explain_weight(at)


@dataclass(frozen=True)
class ImageStatistics:
    """The usual logs of some pictures' brightness, red over blue, sharpness and grain. NaN is unknown."""

    medians: Floats
    spreads: Floats


class Scorer(Protocol):
    """What the rest of the program asks of a `Detector`, or of the detector of a format 1 file."""

    adaptable: ClassVar[bool]  # whether `rfpca accept` can add to it

    @property
    def format_version(self) -> int: ...

    @property
    def model(self) -> MatrixT:
        """The paper's model of the prepared items."""

    @property
    def copy_model(self) -> MatrixT | None:
        """The model of the copies that a block must carry, if it must."""

    @property
    def normal_spectra(self) -> tuple[Floats, Floats] | None:
        """The mean and the deviation of each cell of the copies, if they have spectra."""

    @property
    def calibrated_on(self) -> int:
        """How many items the scores rest on."""

    @property
    def normalisation(self) -> list[str] | None:
        """What is taken out of each picture before it is compared. None unless the items are known to be pictures."""

    @property
    def network(self) -> "PatchScorer | None":
        """The part that needs the pretrained network, if it has one."""

    @property
    def image_statistics(self) -> ImageStatistics | None: ...

    @property
    def usual_length(self) -> float | None:
        """The usual number of rows, if the items are recordings."""

    def predict(self, block: Block) -> Predictions:
        """Scores a block, which must not be empty. No item's prediction depends on the others in it."""

    def check(self, item: Block) -> None:
        """Raises an exception if its arrays do not fit together. `item` is the mean, with a recording's extras."""
