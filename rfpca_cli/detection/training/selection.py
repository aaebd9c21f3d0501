"""Choosing the normal items of the sample, and calibrating on them.

The *inliers* are the items that are no gross outliers. The *members* are the inliers that the views are fitted to.

Without --clean, the members are found by concentration steps and then reweighting, as in the minimum covariance
determinant (Rousseeuw and Van Driessen, 1999): fit, score every item, keep the lowest, and fit again. The items of a
small group are each other's neighbours and would score low, so such groups are left out first.

`benchmarks.quality.ablation` can turn off each rule.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from rfpca_cli.arrays import Bools, Floats
from rfpca_cli.detection.calibration import Calibration, Statistic
from rfpca_cli.detection.detector import Detector
from rfpca_cli.detection.features.texture import COARSE_COARSE, FINE_FINE
from rfpca_cli.detection.reference import PROTOTYPES, Candidates, ReferenceSet, components, squared_distances
from rfpca_cli.detection.views.ensemble import Measures
from rfpca_cli.detection.views.protocol import View
from rfpca_cli.matrix_t.distribution import MatrixT
from rfpca_cli.matrix_t.fitting.guard import within_gate
from rfpca_cli.matrix_t.fitting.start import median_and_mad
from rfpca_cli.options import DEFAULT_THRESHOLD, MIN_ITEMS

MOST_FAULTY = 0.2  # the oddest share of the inliers, on which neither the second fit nor the first tails rest
# An item that scores above FAULT_SCORE by those tails is a clear fault. For each, up to HIDDEN_FAULTS of the highest
# other items may be faults too, and the final tails do not rest on them. So with no faults, the tails use every item.
FAULT_SCORE, HIDDEN_FAULTS = 2.25, 5
# Where a condition such as the focus wanders, the items at its ends have neighbours on one side only, and score too
# high. So for choosing items, a score is divided by the square of `ReferenceSet.remoteness`, up to this factor.
MOST_LENIENCE = 5.0

GROUP_SHARE = 0.115  # the most that the small groups may hold together; more are taken for normal kinds
NEIGHBOURHOOD = 12  # an item's nearest items
EXPLAINED_SCORE = 1.5  # a core explains an item if the median score of its neighbourhood is lower
DOUBT = 6.0  # a group's median score must pass the threshold by this over its size, since a few items can by chance
GAP = 1.5  # a group is this many times as far from the rest as those are from one another, in squared distance
GROUP_SCORE = 0.5  # of a group's median score; an item that scores less is a normal one beside the group

# Far items are a further kind if the logs of their δ from their own neighbours continue those of the other items, with
# no gap as wide as this. Noise and blank frames are far from that range however many they are.
LOCAL_GAP = 0.5
# An item is noisy or blurred if its fine detail is this many deviations from usual, both as it is and as a share of its
# coarse detail. A busier kind of item has more of both, and so passes.
DETAIL_DEVIATIONS, GRAIN_DEVIATIONS = 2.5, 4.0
# Under --clean, far items are a further kind if they make up this share. Any more of them, left without neighbours,
# would by themselves fill the default rate of false alarms.
KIND_SHARE = 0.01
# Under --clean, a few items that score far above the rest are taken to be there by mistake. Counted as normal, they
# would hide every milder fault. If they are more than this share, they are counted all the same.
MISTAKE_SCORE, MOST_MISTAKES = 6.0, 0.02


@dataclass(frozen=True)
class ReferenceFit:
    """What the views learn from one choice of members, and every item's held-out evidence under it."""

    reference: ReferenceSet
    views: list[Callable[[], View]]
    evidence: Floats
    in_sample: Floats  # the evidence as scoring will find it, if the item's measures stay as they were


class Fitter(Protocol):
    candidates: Candidates
    statistics: tuple[Statistic, ...]

    def fit(self, members: Bools) -> ReferenceFit: ...

    def quick_scores(self, members: Bools) -> Floats:
        """Every item's score by the main statistic alone, calibrated on the members."""


@dataclass(frozen=True)
class Selection:
    fit: ReferenceFit
    calibration: Calibration
    notable: Bools  # flagged items that the user is told of: those of small groups, or any far ones under --clean


def select_clean(fitter: Fitter) -> Selection:
    fit = fitter.fit(fitter.candidates.inliers)
    return Selection(fit, *calibrate_clean(fit.evidence, fitter.statistics))


def calibrate_clean(evidence: Floats, statistics: tuple[Statistic, ...]) -> tuple[Calibration, Bools]:
    """Also gives the items that are taken to be there by mistake."""
    calibration = Calibration.fit(evidence, statistics)
    far = calibration.scores(evidence) >= MISTAKE_SCORE
    far &= far.mean() <= MOST_MISTAKES
    return calibration.checked(evidence[~far]), far


def calibrate_mixed(
    evidence: Floats, statistics: tuple[Statistic, ...], among: Bools, most_faulty: float, lenience: Floats | float = 1
) -> Calibration:
    """On the items `among`, of which up to `most_faulty` may be faults."""
    cautious = Calibration.fit(evidence[among], statistics, most_faulty)
    normal = _up_to(FAULT_SCORE, cautious.scores(evidence) / lenience, among)
    clear = int((among & ~normal).sum())
    return Calibration.fit(evidence[normal], statistics, max(min(HIDDEN_FAULTS * clear, most_faulty - clear), 0))


def select_mixed(fitter: Fitter) -> Selection:
    inliers, (grouped, beside) = fitter.candidates.inliers, small_groups(fitter)
    rest = inliers & ~grouped
    # One item of a group's kind among the members would make the whole group look normal.
    eligible = rest & ~beside if (rest & ~beside).sum() >= MIN_ITEMS else rest
    most_faulty = max(MOST_FAULTY * inliers.sum() - grouped.sum(), 0)

    def step(members: Bools) -> tuple[ReferenceFit, Calibration, Floats]:
        fit = fitter.fit(members)
        lenience = np.clip(np.square(fit.reference.remoteness), 1, MOST_LENIENCE)
        calibration = calibrate_mixed(fit.evidence, fitter.statistics, rest, most_faulty, lenience)
        return fit, calibration, calibration.scores(fit.evidence) / lenience

    fit, calibration, scores = step(eligible)
    if len(fitter.candidates.kinds) == 1:  # where kinds share a detector, the oddest fifth can be a whole kind
        fit, calibration, scores = step(_lowest(1 - MOST_FAULTY, scores, eligible))
    fit, calibration, scores = step(_up_to(DEFAULT_THRESHOLD, scores, eligible))
    calibration = calibration.checked(fit.evidence[_up_to(DEFAULT_THRESHOLD, scores, rest)]).hedged(fit.evidence)
    return Selection(fit, calibration, grouped & (calibration.scores(fit.evidence) > DEFAULT_THRESHOLD))


def small_groups(fitter: Fitter) -> tuple[Bools, Bools]:
    """The items that resemble one another and that a gap separates from the rest; and their close neighbours."""
    inliers, pool = fitter.candidates.inliers, fitter.candidates.pool
    none, largest = np.zeros_like(inliers), int(len(pool) * GROUP_SHARE)
    # Where kinds share a detector, the smaller ones would be taken for groups.
    if largest < MIN_ITEMS - 1 or len(fitter.candidates.kinds) > 1:
        return none, none
    distances = np.maximum(fitter.candidates.distances, 0, dtype=np.float32) + 1
    distances[pool, np.arange(len(pool))] = np.inf
    order = np.argsort(distances, axis=1)[:, : 2 * largest].astype(np.int16)
    nearest, close = pool[order[:, : min(NEIGHBOURHOOD, largest)]], pool[order[:, : NEIGHBOURHOOD // 2]]

    # The distance to a neighbour so far down the order is high for all the items of a group, however tight it is.
    sparsity = np.log(distances[np.arange(len(order)), order[:, largest]])[nearest].mean(axis=1)
    sparsity -= np.median(sparsity[pool[order]], axis=1)  # so that a loose normal kind stays in the core
    core = _lowest(1 - 2 * GROUP_SHARE, sparsity, inliers)
    for _ in range(3):
        scores = fitter.quick_scores(core)
        around = np.median(scores[nearest], axis=1)
        if (unexplained := inliers & (around > EXPLAINED_SCORE)).sum() < MIN_ITEMS - 1:
            return none, none
        core = _lowest(1 - GROUP_SHARE, around, inliers) & _up_to(EXPLAINED_SCORE, around, inliers)

    explained, grouped, flagged = ~unexplained[pool], none.copy(), 0
    for group in components(unexplained, close):
        size = int(group.sum())
        if min(size, explained.sum()) < MIN_ITEMS or np.median(scores[group]) <= DEFAULT_THRESHOLD + DOUBT / size:
            continue
        across = distances[group][:, explained]
        facing = pool[explained][np.argsort(across.mean(axis=0))[: max(size, NEIGHBOURHOOD)]]
        # At the end of a smooth range, some of the items are as near to the rest as those are to one another.
        if np.quantile(across.min(axis=1), 0.25) > GAP * np.median(np.sort(distances[facing][:, explained])[:, 2]):
            flagged += int(np.sum(scores[group] > DEFAULT_THRESHOLD))
            # A few of the group's items may have been explained, and would make the others look normal.
            wider = group | inliers & (group[close].mean(axis=1) > 0.25)
            grouped |= wider & (scores > GROUP_SCORE * np.median(scores[wider]))
    if flagged > GROUP_SHARE * inliers.sum():
        return none, none
    return grouped, np.isin(np.arange(len(grouped)), close[grouped])


def _up_to(cut: float, values: Floats, among: Bools) -> Bools:
    """Never fewer items than a fit needs."""
    return among & (values <= max(cut, np.sort(values[among])[:MIN_ITEMS][-1]))


def _lowest(share: float, values: Floats, among: Bools) -> Bools:
    return _up_to(float(np.quantile(values[among], share)), values, among)


def find_inliers(measures: Measures, model: MatrixT, kinds: list[Bools], *, clean: bool) -> Bools:
    within, whole = within_gate(model, measures.logs)[1], measures.places.mean(axis=1)
    spoilt = _noisy_or_blurred(whole, within)
    for own in kinds if len(kinds) > 1 else ():  # it is enough to be usual among an item's own kind
        among_own = within_gate(model, measures.logs[own])[1]
        within[own] |= among_own
        spoilt[own] &= _noisy_or_blurred(whole[own], among_own)
    far = ~within & (measures.logs < Detector.wild_log_distance)
    if clean:
        return within | far if far.sum() >= max(MIN_ITEMS, KIND_SHARE * len(within)) else within
    if len(kinds) == 1:  # among several small kinds, a few smoother items are more likely one more than a fault
        far &= measures.logs > np.median(measures.logs)
    if far.any():
        far[far] = _like_their_neighbours(measures.sketches[far], measures.sketches[within][:PROTOTYPES])
    return (within | far) & ~spoilt


def _like_their_neighbours(far: Floats, within: Floats) -> Bools:
    """For each far item, by its sketch: whether it is about as near its third neighbour as the other items are."""
    everything = np.concatenate([within, far[:PROTOTYPES]], dtype=np.float64)
    usual, own = (
        np.log(np.maximum(np.partition(squared_distances(some.astype(np.float64), everything), 3)[:, 3], 1e-9))
        for some in (within, far)
    )
    middle, ordered = np.median(usual), np.sort(np.concatenate([usual, own]))
    highest = ordered[(ordered >= middle) & (np.diff(ordered, append=np.inf) > LOCAL_GAP)][0]
    alike: Bools = (own >= middle - 2 * LOCAL_GAP) & (own <= highest)
    return alike


def _noisy_or_blurred(whole: Floats, within: Bools) -> Bools:
    """These are faults however many items share them. `whole` has each item's features, averaged over the places."""

    def deviations(measure: Floats) -> Floats:
        centre, spread = median_and_mad(measure[within])
        return (measure - centre) / spread

    detail, grain = deviations(whole[:, FINE_FINE]), deviations(whole[:, FINE_FINE] - whole[:, COARSE_COARSE])
    spoilt: Bools = (np.abs(grain) > GRAIN_DEVIATIONS) & (detail * np.sign(grain) > DETAIL_DEVIATIONS)
    return spoilt
