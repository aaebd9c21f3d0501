"""Choosing the normal items of a folder that may hold faults, by a forward search.

The *usual* items are those that are no gross outliers. The *members* are the usual items that the views are fitted to.
The *normal* items are those that the calibration is fitted to. The search starts with members that are typical and in
no small group, and then admits every item that they can account for.

The constants are checked by the mixed folders of `ablation`, against `false_alarms`.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rfpca_cli.arrays import Bools, Floats
from rfpca_cli.model.distribution import MatrixT
from rfpca_cli.model.fitting.guard import MIN_ITEMS, median_and_mad, within_gate
from rfpca_cli.screening.calibration.scores import DOUBTFUL_SCORE, Calibration, Statistic
from rfpca_cli.screening.detector import Detector
from rfpca_cli.screening.features.texture import COARSE_COARSE, FINE_FINE
from rfpca_cli.screening.reference.neighbours import PROTOTYPES, squared_distances
from rfpca_cli.screening.reference.reference_set import ReferenceSet
from rfpca_cli.screening.views.ensemble import Measures
from rfpca_cli.screening.views.protocol import View
from rfpca_cli.settings import DEFAULT_THRESHOLD

SUSPECT_SHARE = 0.17  # the oddest items, which neither the first members nor the shape of a tail rest on
ROUNDS = 2
CUT_SCORE = 2.4  # an item that scores higher is not normal
# Where a condition such as the focus wanders, the items at its ends have neighbours on one side only, and score too
# high. So an item's score is divided by the square of its `ReferenceSet.remoteness`, up to this factor.
MOST_LENIENCE = 5.0
# Far items are a further kind if the logs of their δ from their own neighbours continue those of the other items, with
# no gap as wide as this. Noise and blank frames are far from that range however many they are.
LOCAL_GAP = 0.5
# An item is noisy or blurred if its fine detail is this many deviations from usual, both as it is and as a share of its
# coarse detail. A busier kind of item has more of both, and so passes.
DETAIL_DEVIATIONS, GRAIN_DEVIATIONS = 2.5, 4.0
# Under --clean, far items are a further kind if they make up this share. Any more of them, left without neighbours,
# would by themselves fill the default rate of false alarms.
KIND_SHARE = 0.01


@dataclass(frozen=True)
class ReferenceFit:
    """What the views learn from one choice of members, and every item's held-out evidence under it."""

    reference: ReferenceSet
    views: list[Callable[[], View]]
    evidence: Floats
    in_sample: Floats  # the evidence as scoring will find it, if the item's measures stay as they were


ReferenceFitter = Callable[[Bools], ReferenceFit]


def usual_items(measures: Measures, model: MatrixT, *, clean: bool) -> Bools:
    inside = within_gate(model, measures.logs)[1]
    far = ~inside & (measures.logs < Detector.wild_log_distance)
    if clean:
        return inside | far if far.sum() >= max(MIN_ITEMS, KIND_SHARE * len(inside)) else inside
    far &= measures.logs > np.median(measures.logs)
    far[far] = _like_their_neighbours(measures.sketches[far], measures.sketches[inside][:PROTOTYPES])
    return (inside | far) & ~_noisy_or_blurred(measures.places.mean(axis=1), inside)


def _like_their_neighbours(far: Floats, inside: Floats) -> Bools:
    """For each far item, by its sketch: whether it is about as near its third neighbour as the items inside are."""
    everything = np.concatenate([inside, far[:PROTOTYPES]], dtype=np.float64)
    usual, own = (
        np.log(np.maximum(np.partition(squared_distances(some.astype(np.float64), everything), 3)[:, 3], 1e-9))
        for some in (inside, far)
    )
    middle, ordered = np.median(usual), np.sort(np.concatenate([usual, own]))
    highest = ordered[(ordered >= middle) & (np.diff(ordered, append=np.inf) > LOCAL_GAP)][0]
    alike: Bools = (own >= middle - 2 * LOCAL_GAP) & (own <= highest)
    return alike


def _noisy_or_blurred(whole: Floats, inside: Bools) -> Bools:
    """These are faults however many items share them. `whole` has each item's features, averaged over the places."""

    def deviations(measure: Floats) -> Floats:
        centre, spread = median_and_mad(measure[inside])
        return (measure - centre) / spread

    detail, grain = deviations(whole[:, FINE_FINE]), deviations(whole[:, FINE_FINE] - whole[:, COARSE_COARSE])
    spoilt: Bools = (np.abs(grain) > GRAIN_DEVIATIONS) & (detail * np.sign(grain) > DETAIL_DEVIATIONS)
    return spoilt


def trim(fit_on: ReferenceFitter, eligible: Bools, statistics: tuple[Statistic, ...]) -> tuple[ReferenceFit, Bools]:
    """The last fit, and the normal items among the `eligible`."""
    suspects = SUSPECT_SHARE * int(eligible.sum())
    fit = fit_on(eligible)
    scores = Calibration.fit(fit.evidence[eligible], statistics, suspects).scores(fit.evidence)
    members, normal = _lowest(scores, eligible, float(np.quantile(scores[eligible], 1 - SUSPECT_SHARE))), eligible
    for _ in range(ROUNDS):
        if not np.array_equal(members, fit.reference.members):
            fit = fit_on(members)
        lenience, normal = np.clip(np.square(fit.reference.remoteness), 1, MOST_LENIENCE), eligible
        while True:
            dropped = int((eligible & ~normal).sum())
            calibration = Calibration.fit(fit.evidence[normal], statistics, suspects - dropped)
            scores = calibration.scores(fit.evidence) / lenience
            kept = _lowest(scores, normal, CUT_SCORE)
            if np.array_equal(kept, normal) or dropped > suspects:
                break
            normal = kept
        members = _lowest(scores, eligible, DEFAULT_THRESHOLD)
    # Some normal items are expected above the cut. Without them, the calibration's tail would be too short.
    expected = round(normal.sum() * 10**-CUT_SCORE)
    doubtful = np.flatnonzero(eligible & ~normal & (scores < DOUBTFUL_SCORE))
    normal = normal.copy()
    normal[doubtful[np.argsort(scores[doubtful])[:expected]]] = True
    return fit, normal


def _lowest(scores: Floats, among: Bools, cut: float) -> Bools:
    """Those that score no higher than the cut, and never fewer than a fit needs."""
    return among & (scores <= max(cut, np.sort(scores[among])[:MIN_ITEMS][-1]))
