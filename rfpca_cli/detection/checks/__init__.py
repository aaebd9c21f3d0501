"""Further checks: each gives a second opinion on an item, after its kind's detector has scored it."""

from dataclasses import dataclass
from typing import ClassVar, Protocol, Self

from rfpca_cli.arrays import Ints
from rfpca_cli.detection.detector import Detector
from rfpca_cli.detection.results import Predictions
from rfpca_cli.matrix_t.items import Block
from rfpca_cli.parallel.run import FitCache, Run
from rfpca_cli.prepare.loading import Loaded, Problem
from rfpca_cli.prepare.preparation import Preparation

# By the attribute that holds it in a model file. A check's module is imported only for a model that has it.
CHECKS = {
    "tiles": "rfpca_cli.detection.checks.tiles:TileCheck",
    "reduced": "rfpca_cli.detection.checks.reduced:ReducedDetectors",
    "hits": "rfpca_cli.detection.checks.hits:HitCheck",
    "sizes": "rfpca_cli.detection.checks.sizes:SizeCheck",
}


@dataclass(frozen=True)
class Context:
    """The submodel that a check belongs to, as one run uses it."""

    number: int  # its place in the model
    detector: Detector
    preparation: Preparation
    cache: FitCache


class Check(Protocol):
    """A dataclass, whose fields a model file stores."""

    attribute: ClassVar[str]  # its key in CHECKS

    @property
    def calibrated_on(self) -> int | None:
        """How many items its scores rest on, if it has a calibration of its own."""

    def predict(self, earlier: Predictions, items: Block, loaded: Loaded, context: Context) -> Predictions | Problem:
        """The `earlier` predictions for some items of a part, raised where this check finds more."""

    def accept(self, run: Run, ids: Ints, examples: Block | None, threshold: float, context: Context) -> Self:
        """A check that passes the items with these ids. `examples` are some of them, unless the submodel is new."""

    def validate(self, context: Context) -> None:
        """Raise an exception if its arrays do not fit together."""
