"""Faults that last: the stretches between an abrupt step and the one that undoes it, or an end of the run."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from rfpca_cli.arrays import Bools, Floats, Ints, Numbers
from rfpca_cli.detection.order.describing import spikes
from rfpca_cli.detection.order.evidence import PLACES, RunCalibration, levels_and_details, statistics, with_margins

# All are checked by `python -m benchmarks.quality.stacks`.
BURST = 5  # frames; a longer stretch must also differ by an amount that matters
CLEAR_UNITS, CLEAR_ABRUPTNESS = 5, 4
MATTERS = (0.05, 0.2)  # the least change of a level, as a share of it, and of the log of the detail
LEAST_PLACES = 0.03  # their share
BLANK_SHARE, BACKGROUND = 0.6, 0.25  # of the places that change; the share of a frame that a blank background fills
LEFT_OVER = 0.5  # of a jump, once it counts as undone
LASTING_SCORE = 3.3
# A jump that is never undone must be this abrupt to condemn half the run, and less so for fewer frames. It must also be
# this many times the size of earlier ones, and this many interquartile ranges in this share of its clear places.
LONE_ABRUPTNESS, STANDS_OUT, OUTSIDE, OUTSIDE_SHARE = 12, 3, 2, 0.3
SAMPLED = 24  # frames of a stretch
TRIED_AS_NORMAL, LEAST_NORMAL = 5, 0.2  # the longest segments, and their least length as a share of the first's
SCENE_FRAMES, SCENE_SHARE = 16, 0.25  # the fewest frames of another scene; and their share, if the first one returns
SCENE_AGREEMENT, SCENE_CONTRAST = 0.6, 4


@dataclass(frozen=True, eq=False)
class Jump:
    at: int  # the position of the frame after it
    abruptness: float
    change: Floats
    units: Floats
    sides: Numbers  # the records of the frames before and after it

    @cached_property
    def clear(self) -> Bools:
        """Where the change is far above the noise and large enough to matter."""
        sizes = np.abs(self.change)
        levels = with_margins(np.nan_to_num(np.abs(self.sides["level"]).max(axis=0)))
        matters = np.stack([sizes[0] > MATTERS[0] * np.maximum(levels, levels.mean()), sizes[1] > MATTERS[1]])
        matters[1][PLACES] = False  # a video's key frame changes the detail of single places, some each way
        return matters & (sizes > CLEAR_UNITS * self.units)

    @cached_property
    def matters(self) -> bool:
        return self.abruptness > CLEAR_ABRUPTNESS and (self.blanks != 0 or _is_wide(self.clear))

    @cached_property
    def blanks(self) -> int:
        """1 if most of the change is where pixels go dead, constant or saturated, and −1 if they come back there."""
        (level, detail), least = self.change[PLACES], CLEAR_UNITS * self.units[PLACES]
        for way, (live, blank) in ((1, self.sides["blank"]), (-1, self.sides["blank"][::-1])):
            moved = (np.abs(level) > least[0]) | (-way * detail > np.maximum(least[1], MATTERS[1]))
            lost = moved & (blank > 2 * live)
            if lost.sum() > BLANK_SHARE * moved.sum() and (lost.mean() >= LEAST_PLACES or _is_wide(self.clear)):
                return way
        return 0


@dataclass(frozen=True)
class Stretch:
    positions: range
    score: float
    departure: Floats  # the change from the normal frames, in units
    first: Jump  # from the normal frames
    undone: bool


@dataclass(frozen=True)
class StretchFinder:
    count: int  # of the frames
    records: Callable[[Ints], Numbers]  # of the frames at some positions
    calibration: RunCalibration

    def __call__(self, jumps: list[Jump], joins: set[int]) -> tuple[list[Stretch], list[int]]:
        """The faulty stretches, and the cuts at which another run begins: a new scene, or one of the files' `joins`."""
        bursts, jumps = self._without_bursts(jumps)
        cuts: set[int] = set()
        while True:
            found = self._stretches([jump for jump in jumps if jump.at not in cuts])
            long = [each for each in found if len(each.positions) >= SCENE_FRAMES and not each.first.blanks]
            scenes = [each for each in long if self._is_a_scene(each)]
            common = _frames_in(scenes) >= SCENE_SHARE * self.count
            further = {each.first.at for each in scenes if common or not each.undone}
            further |= {each.first.at for each in long} & joins
            if not further:
                return bursts + found, sorted(cuts)
            cuts |= further

    def _is_a_scene(self, stretch: Stretch) -> bool:
        """Whether it shows something else, and keeps to it. Garbage changes at every frame."""
        return _changes_scene(stretch.first.sides) and not _changes_scene(self._middle(stretch.positions))

    def _middle(self, positions: range) -> Numbers:
        return self.records(positions[(len(positions) - 1) // 2] + np.arange(2))

    def _without_bursts(self, jumps: list[Jump]) -> tuple[list[Stretch], list[Jump]]:
        """The short stretches between two jumps that undo each other, and the other jumps."""
        bursts, others = [], []
        while jumps:
            first, *jumps = jumps
            last = _undoing(first, [jump for jump in jumps[:BURST] if jump.at - first.at <= BURST])
            if last is not None and _undoing(last, [first]):
                bursts.append(self._stretch(first, last.at, _shared(first, last), undone=True))
                jumps.remove(last)
            else:
                others.append(first)
        return bursts, others

    def _stretches(self, jumps: list[Jump]) -> list[Stretch]:
        """The normal state is that of most frames, unless part of the detector is blank in it."""
        strong = [jump for jump in jumps if jump.matters]
        segments = [range(*edges) for edges in pairwise([0, *(jump.at for jump in strong), self.count])]
        blank = np.cumsum([0, *(jump.blanks for jump in strong)])
        longest = sorted(range(len(segments)), key=lambda at: -len(segments[at]))[:TRIED_AS_NORMAL]
        live = [at for at in longest if blank[at] < blank[longest[0]] and len(segments[at]) > BURST]
        if live and self._middle(segments[longest[0]])["blank"].mean() > BACKGROUND:  # garbage may have filled it
            live = [at for at in live if not _changes_scene(self._middle(segments[at]))]
        longest = [at for at in longest if at in live or len(segments[at]) >= LEAST_NORMAL * len(segments[longest[0]])]
        choices = []
        for at in longest:
            found = self._around(segments[at], jumps)
            if blank[at] == blank[longest].min() or (found and all(stretch.undone for stretch in found)):
                choices.append(found)
        minorities = [found for found in choices if 2 * _frames_in(found) <= self.count]
        least = min(choices, key=_frames_in)
        return max(minorities, key=lambda found: _frames_in([each for each in found if each.undone]), default=least)

    def _around(self, normal: range, jumps: list[Jump]) -> list[Stretch]:
        earlier = [replace(jump, change=-jump.change) for jump in reversed(jumps) if jump.at <= normal.start]
        later = [jump for jump in jumps if jump.at > normal.start]
        return [*self._outward(earlier, normal, end=0), *self._outward(later, normal, end=self.count)]

    def _outward(self, jumps: list[Jump], normal: range, end: int) -> Iterator[Stretch]:
        """The stretches that these jumps begin, going from the normal frames to one end of the run."""
        unexplained = 0.0  # a later jump may undo an earlier one in a way that the moving scene hides
        while jumps:
            first, *jumps = jumps
            last = self._partner(first, jumps)
            if last is not None:
                yield self._stretch(first, last.at, _shared(first, last), undone=True)
                jumps = jumps[jumps.index(last) + 1 :]
            elif first.matters:
                rest, size = range(*sorted([first.at, end])), float(np.linalg.norm(first.change / first.units))
                abrupt = first.abruptness > LONE_ABRUPTNESS * min(2 * len(rest) / self.count, 1)
                stands_out = first.blanks or (abrupt and size > STANDS_OUT * unexplained)
                if stands_out and self._stays_outside(first, normal, rest):
                    yield self._stretch(first, end, first.change / first.units, undone=False)
                    return
                unexplained = max(unexplained, size)

    def _partner(self, first: Jump, later: list[Jump]) -> Jump | None:
        """The jump that ends the stretch which the first begins."""
        last = _undoing(first, [jump for jump in later if jump.abruptness > CLEAR_ABRUPTNESS])
        if last is None or not first.matters:
            return None
        gross = min(first.abruptness, last.abruptness) > LONE_ABRUPTNESS  # a short run gives no high scores
        dead = first.blanks and last.blanks
        return last if gross or dead or self._score(_shared(first, last)) > LASTING_SCORE else None

    def _score(self, departure: Floats) -> float:
        """It allows for all the bursts that a frame could be part of."""
        return float(self.calibration(statistics(departure[None]))[0]) - math.log10(sum(range(BURST + 1)))

    def _stretch(self, first: Jump, stop: int, departure: Floats, *, undone: bool) -> Stretch:
        positions = range(*sorted([first.at, stop]))
        least = LASTING_SCORE if len(positions) > BURST or not undone else -math.inf  # it has passed stricter tests
        return Stretch(positions, max(self._score(departure), least), departure, first, undone)

    def _stays_outside(self, jump: Jump, normal: range, rest: range) -> bool:
        """Whether the frames after a jump keep away from the normal ones. After a drift is corrected, they do not."""
        picks = [np.linspace(each[0], each[-1], SAMPLED).astype(int) for each in (normal, rest)]
        values = with_margins(np.nan_to_num(levels_and_details(self.records(np.concatenate(picks)))))
        low, middle, high = np.quantile(values[:SAMPLED], [0.25, 0.5, 0.75], axis=0)
        apart = (np.median(values[SAMPLED:], axis=0) - middle) / np.where(jump.clear, jump.change, np.nan)
        outside = (apart > LEFT_OVER) & (np.abs(jump.change) > OUTSIDE * (high - low))
        return _is_wide(outside) and bool(outside.sum() > OUTSIDE_SHARE * jump.clear.sum())


def _changes_scene(pair: Numbers) -> bool:
    """Whether the frames of these two records both show something, and their slopes have little in common."""
    before, after = np.nan_to_num(np.hstack([np.diff(pair["level"], axis=axis).reshape(2, -1) for axis in (2, 3)]))
    faint, strong = sorted([np.abs(before).sum(), np.abs(after).sum()])
    shared = np.minimum(np.abs(before), np.abs(after))
    agreed = (shared * np.sign(before) * np.sign(after)).sum()
    return bool(strong < SCENE_CONTRAST * faint and agreed < SCENE_AGREEMENT * shared.sum())


def _is_wide(cells: Bools) -> bool:
    """Whether some cells of a change take in a margin, or enough places."""
    anywhere = cells.max(axis=(0, 1))
    return bool(anywhere[-1].any() or anywhere[:, -1].any() or anywhere.mean() >= LEAST_PLACES)


def _frames_in(stretches: list[Stretch]) -> int:
    return sum(len(stretch.positions) for stretch in stretches)


def _shared(first: Jump, last: Jump) -> Floats:
    """What one jump does and the other undoes, in units."""
    return spikes(first.change / first.units, -last.change / last.units)


def _undoing(first: Jump, later: list[Jump]) -> Jump | None:
    """Which of the later jumps brings the frames back to where they were before the first."""
    weights = np.sign(first.change) * np.abs(first.change / first.units) ** 2 / first.units
    size = left = np.vdot(weights, first.change)
    for jump in later:
        left += np.vdot(weights, jump.change)
        if abs(left) < LEFT_OVER * size:
            return jump
    return None
