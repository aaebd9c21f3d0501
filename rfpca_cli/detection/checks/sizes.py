"""Flagging a picture whose size or proportions are far from all the usual ones. Resizing would hide that."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from rfpca_cli.arrays import Floats, Ints
from rfpca_cli.detection.checks import Context
from rfpca_cli.detection.kinds.clustering import MIN_KIND
from rfpca_cli.detection.results import Explanation, Predictions
from rfpca_cli.matrix_t.items import Block
from rfpca_cli.options import DEFAULT_THRESHOLD, shape_text
from rfpca_cli.parallel.run import Run
from rfpca_cli.prepare.loading import Loaded
from rfpca_cli.prepare.pictures import USUAL_SHARE, size_distances
from rfpca_cli.prepare.preparation import Preparation

SENTENCE = "It is {} pixels, and the usual pictures are about {}. Look for a thumbnail, a crop or another camera."
MOST_SHAPES = 512


@dataclass(frozen=True, eq=False)
class SizeCheck:
    attribute: ClassVar[str] = "sizes"
    calibrated_on: ClassVar[None] = None

    usual: Ints  # (n, 2): rows and columns

    def scores(self, shapes: Ints) -> Floats:
        """0 within the tolerance. Like the other limits, 2 just beyond it and 5 at twice that."""
        distances = size_distances(shapes, self.usual).min(axis=1)
        return np.where(distances > 1, DEFAULT_THRESHOLD + 10 * np.log10(np.maximum(distances, 1)), 0)

    def predict(self, earlier: Predictions, items: Block, loaded: Loaded, context: Context) -> Predictions:
        shapes = loaded.stored_shapes(items.ids)
        scores = self.scores(shapes)

        def explain(at: int) -> Explanation:
            if not scores[at]:
                return earlier.explain_score(at)
            sentence = SENTENCE.format(shape_text(tuple(shapes[at])), shape_text(context.preparation.input_shape))
            return Explanation("size", sentence, lambda: np.ones(context.preparation.size))

        return replace(earlier, scores=np.maximum(earlier.scores, scores), explain_score=explain)

    def accept(self, run: Run, ids: Ints, examples: Block | None, threshold: float, context: Context) -> Self:
        shapes = _shapes_of(run, ids)
        return replace(self, usual=np.vstack([self.usual, np.unique(shapes[self.scores(shapes) > 0], axis=0)]))

    def validate(self, context: Context) -> None:
        self.scores(np.array([context.preparation.input_shape]))


def fit_sizes(run: Run, number: int, ids: Ints, preparation: Preparation) -> SizeCheck | None:
    """The check for the submodel of this `number`, from all its pictures. Enough for a kind make a size usual."""
    if preparation.shaped_like_recordings:
        return None
    shapes = _shapes_of(run, ids)
    distinct, counts = np.unique(shapes[:: math.ceil(len(ids) / MOST_SHAPES)], axis=0, return_counts=True)
    near = (size_distances(distinct, distinct) <= 1) @ counts
    check = SizeCheck(distinct[(near > USUAL_SHARE * counts.sum()) | (near >= min(MIN_KIND, near.max()))])
    for item in ids[check.scores(shapes) > 0].tolist():
        run.cache.scores.pop((number, item), None)
    return check


def _shapes_of(run: Run, ids: Ints) -> Ints:
    return np.array([run.catalog.locate(item)[0].shape for item in ids.tolist()])
