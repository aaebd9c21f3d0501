"""Scoring by examples of faults: an item scores higher the further it lies in the direction that leads to them.

The direction is Fisher's, and building/examples.py learns it. The constants are checked by `examples`.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.detection.calibration import Calibration, Tail
from rfpca_cli.detection.features.extractor import Features
from rfpca_cli.detection.features.pooling import spread_out
from rfpca_cli.detection.in_sample import InSampleCorrection, Match
from rfpca_cli.detection.normalise.normaliser import Normaliser
from rfpca_cli.detection.reference import NO_SLOT, NeighbourIndex, Neighbours, standardised
from rfpca_cli.detection.results import Explanation, Interval
from rfpca_cli.detection.views.protocol import FlaggedItem
from rfpca_cli.matrix_t.items import PATCH_SUMMARY
from rfpca_cli.options import DEFAULT_THRESHOLD

REASON = "like-example"
SENTENCE = "It resembles the examples of faults that the model was given."
CLEAR_POSITION = 2.0  # in deviations. From here on, an item is placed where it is most like the examples.

Description = list[Floats]  # parts of (n, width), each with a direction of its own


def describe(
    index: NeighbourIndex, places: Floats, trust: Floats, statistics: Floats, patches: Floats | None
) -> Description:
    """A summary that ignores where a fault lies; and then the network's features, or without those every place's."""
    scaled = _scaled(index, places, trust)
    by_place = np.ascontiguousarray(scaled.swapaxes(0, 1))  # NumPy reduces fastest along the first axis
    extremes = [by_place.mean(axis=0), by_place.max(axis=0), by_place.min(axis=0)]
    summary = np.hstack([np.log1p(np.maximum(statistics, 0)), *extremes], dtype=np.float32)
    return [summary, scaled.reshape(len(scaled), -1)] if patches is None else [summary, *patches.swapaxes(0, 1)]


def _scaled(index: NeighbourIndex, places: Floats, trust: Floats) -> Floats:
    scaled = standardised(places, index.centre, 1 / index.spread).reshape(places.shape)
    if trust.min() < 1:  # what an item lacks counts as usual
        scaled *= np.minimum(trust / (index.usual_trust + np.float32(1e-9)), 1)[..., None]
    return scaled


@dataclass(frozen=True, eq=False)
class Direction:
    """The direction from the normal items to the examples, in one part of the description."""

    centre: Floats
    gain: Floats
    weights: Floats
    limit: float = 6.0  # in deviations, so that one wild feature decides little

    def scaled(self, part: Floats) -> Floats:
        scaled = part - self.centre
        scaled *= self.gain
        return np.clip(scaled, -self.limit, self.limit, out=scaled)

    def __call__(self, part: Floats) -> Floats:
        return np.vecdot(self.scaled(part), self.weights).astype(np.float64)


@dataclass(frozen=True, eq=False)
class Examples:
    """What a detector has learnt from examples. An item's *position* is the sum of those along the directions."""

    directions: tuple[Direction, ...]
    tail: Tail  # of the normal items' held-out positions
    calibration: Calibration  # of what `joined` gives them
    seen: InSampleCorrection  # by which the examples themselves are recognised
    corrections: Floats  # for each fitted prototype, from its position to the held-out one
    shifts: Floats  # by slot: how far the items around an accepted prototype lie towards the examples
    weight: float = 0.6  # of a position's score, beside the detector's
    most_lost: float = 0.5  # of the detector's score, by a fault that is unlike the examples

    def positions(self, description: Description) -> Floats:
        return np.sum([direction(part) for direction, part in zip(self.directions, description, strict=True)], axis=0)

    def joined(self, scores: Floats, positions: Floats) -> Floats:
        return (scores + self.weight * self.tail(positions))[:, None]

    def calibrated(self, scores: Floats, positions: Floats) -> Floats:
        return np.maximum(self.calibration.scores(self.joined(scores, positions)), scores - self.most_lost)

    def __call__(self, scores: Floats, description: Description, match: Match, neighbours: Neighbours) -> Floats:
        """The items' scores, given the detector's own."""
        held_out = np.where(match.slots == NO_SLOT, 0, match.closeness * self.corrections[match.slots])
        accepted = np.vecdot(np.append(self.shifts, 0).take(neighbours.slots, mode="clip"), neighbours.weights)
        return self.calibrated(scores, self.positions(description) + held_out - accepted)

    def decide(self, own_score: float, score: float) -> bool:
        """Whether an item's `score` is mainly due to the examples. `own_score` is the detector's."""
        return own_score <= DEFAULT_THRESHOLD and score > own_score + self.most_lost

    def explain(
        self, usual: Explanation, index: NeighbourIndex, item: Features, normaliser: Normaliser | None
    ) -> Explanation:
        """Explains an item that the examples decide. `usual` points to where it is least like the normal items."""
        if usual.reason == "spectrum":
            return usual
        explanation = replace(usual, reason=REASON, sentence=SENTENCE)
        places = _scaled(index, item.places, item.place_trust).reshape(1, -1)
        direction = self.directions[1]
        if PATCH_SUMMARY in item.extras or direction(places) < CLEAR_POSITION:
            return explanation
        shares = (direction.scaled(places) * direction.weights).reshape(*item.grid_shape, -1).sum(axis=2)
        cells = np.square(spread_out(np.maximum(shares, 0), item.shape))
        heat = FlaggedItem(item, normaliser, shares, shares, None).explained(REASON, SENTENCE, lambda: cells).heat
        sensor = int(cells.max(axis=0).argmax())
        rows = np.flatnonzero(cells[:, sensor] >= cells.max() / 2).tolist()
        return replace(explanation, heat=heat, interval=usual.interval and partial(Interval, sensor, rows[0], rows[-1]))
