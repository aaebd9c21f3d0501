"""From the views' evidence to a score: −log10 of the chance that a normal item looks this odd."""

import math
from dataclasses import dataclass, replace

import numpy as np

from rfpca_cli.model.items import Floats
from rfpca_cli.screening.view import Vote

KNOTS = 17
TAIL_SHARE = 0.2
MIN_TAIL_ITEMS = 4
CLIP_SHARE = 0.1
MIN_JOINT_SCALE = 0.3
OPTIMISM_ITEMS = 18
MAX_WIDENING = 1.5


@dataclass(frozen=True)
class Tail:
    """Empirical up to the last knot, and exponential beyond it."""

    knots: Floats
    knot_scores: Floats
    scale: float
    support: int | None  # how many items `scale` rests on; None to take it as exact

    @classmethod
    def fit(cls, values: Floats, min_scale: float, *, exact: bool = False) -> "Tail":
        ordered = np.sort(values.astype(np.float64))
        count = len(ordered)
        in_tail = min(max(round(TAIL_SHARE * count), MIN_TAIL_ITEMS), count - 2)
        ranks = np.linspace(0, count - in_tail - 1, KNOTS)
        knots = np.interp(ranks, np.arange(count), ordered)
        measured = in_tail - math.ceil(CLIP_SHARE * in_tail)
        excess = ordered[-in_tail:] - knots[-1]
        scale = float(np.minimum(excess, excess[measured - 1]).sum() / measured)
        return cls(knots, -np.log10((count - ranks) / (count + 1)), max(scale, min_scale), None if exact else measured)

    def __call__(self, values: Floats) -> Floats:
        values = values.astype(np.float64)
        beyond = np.maximum(values - self.knots[-1], 0) / self.scale
        if self.support is not None:
            beyond = self.support * np.log1p(beyond / self.support)
        below = np.maximum(self.knots[0] - values, 0) / self.scale
        scores: Floats = np.interp(values, self.knots, self.knot_scores) / (1 + below) + beyond / math.log(10)
        return scores


@dataclass(frozen=True)
class Calibration:
    votes: tuple[Vote, ...]
    tails: tuple[Tail, ...]
    joint: Tail
    count: int

    @classmethod
    def fit(cls, normal: Floats, votes: tuple[Vote, ...]) -> "Calibration":
        tails = tuple(Tail.fit(normal[:, at], vote.resolution, exact=True) for at, vote in enumerate(votes))
        unjoined = cls(votes, tails, tails[0], len(normal))
        return replace(unjoined, joint=Tail.fit(unjoined._handicapped(unjoined.vote_scores(normal)), MIN_JOINT_SCALE))

    def for_new_items(self) -> "Calibration":
        widening = min(1 + (OPTIMISM_ITEMS / self.count) ** 2, MAX_WIDENING)
        return replace(self, joint=replace(self.joint, scale=self.joint.scale * widening))

    def vote_scores(self, evidence: Floats) -> Floats:
        columns = zip(self.votes, self.tails, evidence.T, strict=True)
        return np.stack([found if vote.is_score else tail(found) for vote, tail, found in columns], axis=1)

    def _handicapped(self, scores: Floats) -> Floats:
        handicaps = [math.inf if vote.is_score else vote.handicap for vote in self.votes]
        return (scores - handicaps).max(axis=1)

    def joined(self, scores: Floats) -> Floats:
        limits = scores[:, [vote.is_score for vote in self.votes]].max(axis=1, initial=0)
        return np.maximum(self.joint(self._handicapped(scores)), limits)

    def scores(self, evidence: Floats) -> Floats:
        return self.joined(self.vote_scores(evidence))

    def strongest(self, scores: Floats) -> int:
        return int((scores - [vote.handicap for vote in self.votes]).argmax())
