"""What the rest of the program asks of a detector, whichever format version it comes from."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

from rfpca_cli.model.distribution import MatrixT
from rfpca_cli.model.items import Block, Bools, Floats, Numbers
from rfpca_cli.screening.steadying.steadier import Steadier
from rfpca_cli.settings import Rule

Stored = tuple[dict[str, Any], dict[str, Numbers]]  # attributes and arrays of a model file

EXTREME = (
    "Its values lie much further from normal than usual, most of all at row {row}, column {col}. "
    "Look for noise, or a wrong level or scale."
)


class Stretch(NamedTuple):
    """Where a recording departs from normal: a sensor, from one working row to another."""

    sensor: int
    first: int
    last: int
    detail: int | None = None  # the kind of detail that showed it, if one did


@dataclass(frozen=True)
class Explanation:
    """Why an item is flagged."""

    reason: str  # one word
    sentence: str  # for the report; {row} and {col} stand for the place
    heat: Callable[[], Floats]  # makes a map over the prepared item, (rows, cols) from 0 to 1
    # Makes the normal item as it would look in this one's pose. None where the model's mean shows that well enough.
    posed_normal: Callable[[], Floats] | None = None
    stretch: Callable[[], Stretch] | None = None  # for a recording with named sensors


@dataclass(frozen=True)
class Verdicts:
    """For the items of one block. Both functions take an item's position in the block."""

    weights: Floats
    scores: Floats
    explain_score: Callable[[int], Explanation]
    explain_weight: Callable[[int], Explanation]
    learnt_from: Bools  # recognised as an item that the model was fitted on, or has accepted

    def flagged(self, rule: Rule) -> Bools:
        return self.scores > rule.threshold if rule.weight_below is None else self.weights < rule.weight_below

    def explain(self, at: int, rule: Rule) -> Explanation:
        return self.explain_score(at) if rule.weight_below is None else self.explain_weight(at)


class Judge(Protocol):
    format_version: ClassVar[int]

    @property
    def model(self) -> MatrixT:
        """The paper's model of the prepared items."""

    @property
    def steadier(self) -> Steadier | None:
        """None if items are compared as they were prepared."""

    @property
    def calibrated_on(self) -> int:
        """How many items the scores rest on."""

    def judge(self, block: Block) -> Verdicts:
        """`block` must not be empty. No item's verdict depends on the others in it."""
