"""Which items of the fitted sample count as normal.

An item is *usual* if it is no gross outlier. The *members* are the usual items that the views fit_on from. The *normal*
items are those that the calibration is fitted to.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rfpca_cli.model.distribution import MatrixT
from rfpca_cli.model.guard import MIN_ITEMS, centre_and_spread, within_gate
from rfpca_cli.model.items import Bools, Floats
from rfpca_cli.screening.calibration.scores import Calibration, Statistic
from rfpca_cli.screening.detector import Detector
from rfpca_cli.screening.features.texture import COARSE_COARSE, FINE_FINE
from rfpca_cli.screening.reference.reference_set import ReferenceSet
from rfpca_cli.screening.views.ensemble import Measures
from rfpca_cli.screening.views.protocol import ViewFit

# These are checked by `quality mixed` and the mixed folders of `quality photos`, against `quality false_alarms`.
CORE_SHARE = 0.8  # the least odd items, which are taken as normal to start with
ROUNDS = 3
# An item is let back in if it scores under CUT_SCORE + CUT_ITEMS / items. In a small sample each normal item that is
# lost adds much to the false alarms, so the cut is higher there. In a large one it rises to log10(items), the score
# that one normal item is expected to reach.
CUT_SCORE, CUT_ITEMS = 2.4, 40
# Where a condition such as the focus wanders, the sharpest and the softest normal items have neighbours on one side
# only, and score too high. If they were dropped, new items like them would be flagged. So an item's cut is multiplied
# by the square of its `ReferenceSet.remoteness`, up to this factor. Gross outliers are remote too, and keep the plain
# cut. Checked by the scenes in `quality false_alarms`.
MOST_CUT_FACTOR = 5.0
# The network's evidence for faults begins where that for normal items ends. With no gap between them, each fault that
# is let back in stretches the tail enough to let in the next. So by an independent statistic an item must also lie
# within this many deviations of the median. Checked by `pretrained photos`.
BULK_DEVIATIONS = 3.0
NORMAL_QUARTILES = 1.349  # the distance between them, in deviations
# An item is noisy or blurred if its fine detail is this many deviations from usual, both as it is and as a share of its
# coarse detail. A busier kind of item has more of both, and so passes.
DETAIL_DEVIATIONS, GRAIN_DEVIATIONS = 2.5, 4.0
# Under --clean, items that lie too far out for the fit are a second kind if they make up this share. Any more of them,
# left without neighbours, would by themselves fill the default rate of false alarms.
KIND_SHARE = 0.01


@dataclass(frozen=True)
class ReferenceFit:
    """What the views fit_on from one choice of members, and every item's held-out evidence under it."""

    reference: ReferenceSet
    view_fits: list[ViewFit]
    evidence: Floats


ReferenceFitter = Callable[[Bools], ReferenceFit]


def usual_items(measures: Measures, model: MatrixT, *, clean: bool) -> Bools:
    inside = within_gate(model, measures.logs)[1]
    if clean:
        others = ~inside & (measures.logs < Detector.wild_log_distance)
        return inside | others if others.sum() >= max(MIN_ITEMS, KIND_SHARE * len(inside)) else inside

    def deviations(measure: Floats) -> Floats:
        centre, spread = centre_and_spread(measure[inside])
        return (measure - centre) / spread

    # Noise and blur are faults however many items share them, so such items may not be one another's neighbours.
    whole = measures.places.mean(axis=1)
    detail, grain = deviations(whole[:, FINE_FINE]), deviations(whole[:, FINE_FINE] - whole[:, COARSE_COARSE])
    spoilt: Bools = (np.abs(grain) > GRAIN_DEVIATIONS) & (detail * np.sign(grain) > DETAIL_DEVIATIONS)
    return inside & ~spoilt


def trim(fit_on: ReferenceFitter, usual: Bools, statistics: tuple[Statistic, ...]) -> tuple[ReferenceFit, Bools]:
    """The last fit on a mixed folder, and its normal items.

    Faults that resemble one another pass as each other's neighbours. So the views are fitted again from a core that has
    lost most of them, and every item that this core can account for is let back in.
    """
    fit, count = fit_on(usual), int(usual.sum())
    cut = max(CUT_SCORE + CUT_ITEMS / count, math.log10(count))

    def scores(evidence: Floats, normal: Bools) -> Floats:
        return Calibration.fit(evidence[normal], statistics).scores(evidence)

    plausible = _near_the_bulk(fit.evidence[:, [statistic.independent for statistic in statistics]], usual)
    normal = _core(scores(fit.evidence, usual & plausible), usual & plausible)
    for _ in range(ROUNDS):
        if np.array_equal(normal & usual, fit.reference.members):
            break
        fit = fit_on(normal & usual)
        normal = _core(scores(fit.evidence, normal), normal)
        cuts = cut * np.clip(np.square(fit.reference.remoteness) * usual, 1, MOST_CUT_FACTOR)
        while (admitted := plausible & ~normal & (scores(fit.evidence, normal) < cuts)).any():
            normal = normal | admitted
    return fit, normal


def _near_the_bulk(evidence: Floats, usual: Bools) -> Bools:
    """The items that no column of the evidence puts too far from the middle half of the usual ones."""
    low, middle, high = np.quantile(evidence[usual], [0.25, 0.5, 0.75], axis=0)
    near: Bools = np.asarray((evidence - middle <= BULK_DEVIATIONS * (high - low) / NORMAL_QUARTILES).all(axis=1))
    return near


def _core(scores: Floats, among: Bools) -> Bools:
    count = min(max(math.ceil(CORE_SHARE * among.sum()), 2 * MIN_ITEMS), int(among.sum()))
    return among & (scores <= float(np.sort(scores[among])[count - 1]))
