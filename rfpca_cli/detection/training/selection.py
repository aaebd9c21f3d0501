"""Choosing the normal items of the sample, and calibrating on them.

1. `find_inliers` leaves out the gross outliers. What is left are the *inliers*.
2. `select_clean` or `select_mixed` chooses the *members*: the inliers that the views are fitted to.
3. `calibrate_clean` or `calibrate_mixed` turns the items' held-out evidence into scores.

Without --clean, the members are found by concentration steps and then reweighting, as in the minimum covariance
determinant (Rousseeuw and Van Driessen, 1999): fit, score every item, keep the lowest, and fit again. The items of a
small group are each other's neighbours and would score low, so `small_groups` leaves such groups out first.

`benchmarks.quality.ablation` can turn off each rule.
"""

from dataclasses import dataclass

import numpy as np

from rfpca_cli.arrays import Bools, Floats
from rfpca_cli.detection.calibration import RARE_SHARE, Calibration, Statistic
from rfpca_cli.detection.detector import Detector
from rfpca_cli.detection.features.texture import COARSE_COARSE, FINE_FINE
from rfpca_cli.detection.reference import PROTOTYPES, Candidates, components, squared_distances
from rfpca_cli.detection.training.cross_fit import EnsembleFitter, ReferenceFit
from rfpca_cli.detection.views.ensemble import Measures
from rfpca_cli.matrix_t.distribution import MatrixT
from rfpca_cli.matrix_t.fitting.guard import log_distances_under, within_gate
from rfpca_cli.matrix_t.fitting.pipeline import Fitted
from rfpca_cli.matrix_t.fitting.start import median_and_mad
from rfpca_cli.matrix_t.items import Without
from rfpca_cli.options import DEFAULT_THRESHOLD, MIN_ITEMS

SPACING_RANK = 3  # an item's *spacing* is its squared distance to its third nearest item

# Inliers.
# A far item is normal if it has close neighbours. That is, its log spacing continues the range of the other items',
# with no gap as wide as this. Noise and blank frames are far from that range however many they are.
LOCAL_GAP = 0.5
# An item is noisy or blurred if its fine detail is this many deviations from usual, both as it is and as a share of its
# coarse detail, which is its *grain*. A busier kind of item has more of both, and so passes.
DETAIL_DEVIATIONS = 2.5
GRAIN_DEVIATIONS = 4.0
# Under --clean, far items are a further kind if they make up this share. Any more of them, left without neighbours,
# would by themselves fill the default rate of false alarms.
KIND_SHARE = 0.01
# The detector sees a picture in grey and normalised, so an item can be gross to the paper's model alone. A few with a
# weight under about this are left out too. As members, they would be each other's neighbours.
GROSS_WEIGHT = 0.02

# Members and calibration.
# Under --clean, a few items that score far above the rest are taken to be there by mistake. Counted as normal, they
# would hide every milder fault. If they are more than this share, they are counted all the same.
MISTAKE_SCORE = 6.0
MOST_MISTAKES = 0.02
MOST_FAULTY = 0.2  # the oddest share of the inliers, on which neither the second fit nor the tails rest
FAULT_SCORE = 2.25  # an item that scores higher by those tails is left out of the final ones
# Where a condition such as the focus wanders, the items at its ends have neighbours on one side only, and score too
# high. So for choosing items, a score is divided by the square of `ReferenceSet.remoteness`, up to this factor.
MOST_LENIENCE = 5.0

# Small groups.
GROUP_SHARE = 0.115  # the most that the small groups may hold together; more are taken for normal kinds
NEIGHBOURHOOD = 12  # how many of its nearest items an item's score and sparsity are averaged over
LINKS = 6  # how many of its nearest items an item is linked to
CORE_STEPS = 3
EXPLAINED_SCORE = 1.5  # the core explains an item if the median score of its neighbourhood is lower
CHANCE_MARGIN = 6.0  # a group's median score must pass the threshold by this over its size, since a few can by chance
GAP = 1.5  # a group's squared distance from the rest is at least this many times the rest's spacing
NEAR_SIDE = 0.25  # that distance is this quantile over the group's items
LINKED_SHARE = 0.25  # an item belongs with a group if more than this share of its links lead into it
GROUP_SCORE = 0.5  # of a group's median score; an item that scores less is a normal one beside the group
# If more than this share of the other items score above 2, a group may be only the densest part of a long normal tail.
# It is then as doubtful as they are. Otherwise it is flagged whole.
LONG_TAIL_SHARE = 0.02


@dataclass(frozen=True)
class Selection:
    fit: ReferenceFit
    calibration: Calibration
    notable: Bools  # flagged items that the user is told of: those of small groups, or any far ones under --clean


def gross_by_weight(fitted: Fitted) -> Bools:
    """The items of the sample that the paper's model has set aside, and gives next to no weight."""
    gross = ~fitted.sample_inliers
    if gross.any():
        set_aside = Without(fitted.sample.items, fitted.sample.ids[~gross])
        gross[gross] = log_distances_under(set_aside, fitted.model) > -np.log(GROSS_WEIGHT)
    return gross


def find_inliers(measures: Measures, model: MatrixT, kinds: list[Bools], gross: Bools, *, clean: bool) -> Bools:
    """The items within the guard's gate, and those far items that seem to be a further kind."""
    logs = measures.logs
    texture = measures.places.mean(axis=1)
    _, within = within_gate(model, logs)
    spoilt = _noisy_or_blurred(texture, within)
    if len(kinds) > 1:
        for kind in kinds:  # it is enough to be usual among an item's own kind
            _, within_kind = within_gate(model, logs[kind])
            within[kind] |= within_kind
            spoilt[kind] &= _noisy_or_blurred(texture[kind], within_kind)
    far = ~within & (logs < Detector.wild_log_distance)
    if clean:
        further_kind = far.sum() >= max(MIN_ITEMS, KIND_SHARE * len(logs))
        return within | far if further_kind else within
    if len(kinds) == 1:  # items that are too smooth are faults; among several small kinds, more likely one more kind
        far &= logs > np.median(logs)
    if far.any():
        far[far] = _have_close_neighbours(measures.sketches[far], measures.sketches[within][:PROTOTYPES])
    for kind in kinds:
        if gross[kind].mean() <= GROUP_SHARE:
            spoilt |= gross & kind
    return (within | far) & ~spoilt


def _noisy_or_blurred(texture: Floats, within: Bools) -> Bools:
    """The items that are faults however many share them. `texture` has their features, averaged over the places."""

    def deviations(measure: Floats) -> Floats:
        centre, spread = median_and_mad(measure[within])
        return (measure - centre) / spread

    detail = deviations(texture[:, FINE_FINE])
    grain = deviations(texture[:, FINE_FINE] - texture[:, COARSE_COARSE])
    return (np.abs(grain) > GRAIN_DEVIATIONS) & (detail * np.sign(grain) > DETAIL_DEVIATIONS)


def _have_close_neighbours(far: Floats, within: Floats) -> Bools:
    """Whether each far item's spacing is about that of the items within the gate. Both are given by their sketches."""
    everything = np.concatenate([within, far[:PROTOTYPES]], dtype=np.float64)

    def log_spacings(sketches: Floats) -> Floats:
        distances = squared_distances(sketches.astype(np.float64), everything)
        spacings = np.partition(distances, SPACING_RANK)[:, SPACING_RANK]  # column 0 is the item itself
        return np.log(np.maximum(spacings, 1e-9))

    usual = log_spacings(within)
    own = log_spacings(far)
    middle = np.median(usual)
    ordered = np.sort(np.concatenate([usual, own]))
    before_a_gap = np.diff(ordered, append=np.inf) > LOCAL_GAP
    end_of_range = ordered[before_a_gap & (ordered >= middle)][0]
    return (own >= middle - 2 * LOCAL_GAP) & (own <= end_of_range)


def select_clean(fitter: EnsembleFitter) -> Selection:
    """Take every inlier as a member."""
    fit = fitter.fit(fitter.candidates.inliers)
    calibration, mistakes = calibrate_clean(fit.evidence, fitter.statistics)
    return Selection(fit, calibration, notable=mistakes)


def select_mixed(fitter: EnsembleFitter) -> Selection:
    """Choose the members from inliers that may hold faults."""
    inliers = fitter.candidates.inliers
    grouped, beside_groups = small_groups(fitter)
    ungrouped = inliers & ~grouped
    # One item of a group's kind among the members would make the whole group look normal.
    eligible = ungrouped & ~beside_groups
    if eligible.sum() < MIN_ITEMS:
        eligible = ungrouped
    most_faulty = max(MOST_FAULTY * inliers.sum() - grouped.sum(), 0)

    def fit_and_score(members: Bools) -> tuple[ReferenceFit, Calibration, Floats]:
        fit = fitter.fit(members)
        lenience = np.clip(np.square(fit.reference.remoteness), 1, MOST_LENIENCE)
        calibration = calibrate_bulk(fit.evidence, fitter.statistics, ungrouped, most_faulty, lenience)
        return fit, calibration, calibration.scores(fit.evidence) / lenience

    fit, calibration, scores = fit_and_score(eligible)
    # Concentrate: leave out the oddest fifth. Where kinds share a detector, that could be a whole kind.
    if len(fitter.candidates.kinds) == 1:
        fit, calibration, scores = fit_and_score(_lowest_share(scores, 1 - MOST_FAULTY, among=eligible))
    # Reweight: take back every item that is not flagged.
    fit, calibration, _ = fit_and_score(_at_most(scores, DEFAULT_THRESHOLD, among=eligible))

    long_tailed = np.mean(calibration.scores(fit.evidence[ungrouped]) > DEFAULT_THRESHOLD) > LONG_TAIL_SHARE
    known_faults = ~inliers if long_tailed else ~ungrouped
    # A few count as doubtful like any others, and a long tail may have a small group's worth of outliers.
    are_many = known_faults.mean() > (GROUP_SHARE if long_tailed else RARE_SHARE)
    calibration = calibration.with_doubtful(fit.evidence[~known_faults] if are_many else fit.evidence)
    flagged = calibration.scores(fit.evidence) > calibration.default_threshold
    return Selection(fit, calibration, notable=grouped & flagged)


def calibrate_clean(evidence: Floats, statistics: tuple[Statistic, ...]) -> tuple[Calibration, Bools]:
    """Calibrate on items that the user vouched for. Also gives those that are taken to be there by mistake."""
    calibration = Calibration.fit(evidence, statistics)
    mistakes = calibration.scores(evidence) >= MISTAKE_SCORE
    if mistakes.mean() > MOST_MISTAKES:
        mistakes[:] = False
    return calibration.checked(evidence[~mistakes]), mistakes


def calibrate_mixed(
    evidence: Floats, statistics: tuple[Statistic, ...], among: Bools, most_faulty: float
) -> Calibration:
    """Calibrate on the items `among`, of which up to `most_faulty` may be faults."""
    return calibrate_bulk(evidence, statistics, among, most_faulty).with_doubtful(evidence)


def calibrate_bulk(
    evidence: Floats, statistics: tuple[Statistic, ...], among: Bools, most_faulty: float, lenience: Floats | float = 1
) -> Calibration:
    """A first calibration censors `most_faulty` items. The second leaves out the far ones, and censors the rest."""
    cautious = Calibration.fit(evidence[among], statistics, most_faulty)
    normal = _at_most(cautious.scores(evidence) / lenience, FAULT_SCORE, among=among)
    hidden_faults = most_faulty - (among & ~normal).sum()
    return Calibration.fit(evidence[normal], statistics, max(hidden_faults, 0))


def small_groups(fitter: EnsembleFitter) -> tuple[Bools, Bools]:
    """The items that resemble one another and that a gap separates from the rest; and the items that they link to.

    The views are fitted to a *core* of items from the dense regions. The items that the core does not explain are split
    into connected components. A component is a group if it scores high and lies apart.
    """
    inliers = fitter.candidates.inliers
    none = np.zeros_like(inliers)
    largest_group = int(len(fitter.candidates.pool) * GROUP_SHARE)
    # Where kinds share a detector, the smaller ones would be taken for groups.
    if largest_group < MIN_ITEMS - 1 or len(fitter.candidates.kinds) > 1:
        return none, none
    graph = _NeighbourGraph(fitter.candidates, largest_group)

    core = _lowest_share(graph.sparsity(), 1 - 2 * GROUP_SHARE, among=inliers)
    for _ in range(CORE_STEPS):
        scores = fitter.quick_scores(core)
        local_scores = np.median(scores[graph.neighbourhoods], axis=1)
        unexplained = inliers & (local_scores > EXPLAINED_SCORE)
        if unexplained.sum() < MIN_ITEMS - 1:
            return none, none
        core = _lowest_share(local_scores, 1 - GROUP_SHARE, among=inliers)
        core &= _at_most(local_scores, EXPLAINED_SCORE, among=inliers)

    grouped = none.copy()
    flagged = 0
    for group in components(unexplained, graph.links):
        if _scores_high(scores[group]) and graph.lies_apart(group, rest=~unexplained):
            flagged += int(np.sum(scores[group] > DEFAULT_THRESHOLD))
            # A few of the group's items may have been explained, and would make the others look normal.
            linked = inliers & (group[graph.links].mean(axis=1) > LINKED_SHARE)
            wider = group | linked
            grouped |= wider & (scores > GROUP_SCORE * np.median(scores[wider]))
    if flagged > GROUP_SHARE * inliers.sum():
        return none, none
    return grouped, np.isin(np.arange(len(grouped)), graph.links[grouped])


def _scores_high(scores: Floats) -> bool:
    """Whether these items are enough for a group, and score higher than so many could by chance."""
    return len(scores) >= MIN_ITEMS and bool(np.median(scores) > DEFAULT_THRESHOLD + CHANCE_MARGIN / len(scores))


class _NeighbourGraph:
    """Each item's nearest items in the pool, apart from itself."""

    def __init__(self, candidates: Candidates, largest_group: int) -> None:
        self._pool = candidates.pool
        self._distances = np.maximum(candidates.distances, 0, dtype=np.float32) + 1  # (items, pool)
        self._distances[self._pool, np.arange(len(self._pool))] = np.inf
        order = np.argsort(self._distances, axis=1)
        # The distance to a neighbour so far down the order is high for all the items of a group, however tight it is.
        self._reach = self._distances[np.arange(len(order)), order[:, largest_group]]
        self._surroundings = self._pool[order[:, : 2 * largest_group]]
        self.neighbourhoods = self._surroundings[:, : min(NEIGHBOURHOOD, largest_group)]
        self.links = self._surroundings[:, :LINKS]

    def sparsity(self) -> Floats:
        """How few items lie around each, relative to its surroundings. So a loose normal kind is not sparse."""
        sparsity = np.log(self._reach)[self.neighbourhoods].mean(axis=1)
        return sparsity - np.median(sparsity[self._surroundings], axis=1)

    def lies_apart(self, group: Bools, rest: Bools) -> bool:
        """Whether a gap separates the group from the rest.

        At the end of a smooth range, some of the items are as near to the rest as those are to one another.
        """
        columns = rest[self._pool]
        if columns.sum() < MIN_ITEMS:
            return False
        across = self._distances[group][:, columns]
        gap = np.quantile(across.min(axis=1), NEAR_SIDE)
        nearest_first = self._pool[columns][np.argsort(across.mean(axis=0))]
        facing = nearest_first[: max(len(across), NEIGHBOURHOOD)]
        spacings = np.sort(self._distances[facing][:, columns])[:, SPACING_RANK - 1]
        return bool(gap > GAP * np.median(spacings))


def _at_most(values: Floats, cut: float, *, among: Bools) -> Bools:
    """The items whose values are at most `cut`, but never fewer than a fit needs."""
    lowest_cut = np.sort(values[among])[:MIN_ITEMS][-1]
    return among & (values <= max(cut, lowest_cut))


def _lowest_share(values: Floats, share: float, *, among: Bools) -> Bools:
    return _at_most(values, float(np.quantile(values[among], share)), among=among)
