"""Comparison groups of items that pass as normal only because they resemble one another.

Such a group may be one fault that many items share, or a second kind of normal item. The data cannot tell which, so it
stays normal and the user is told.
"""

import numpy as np

from rfpca_cli.model.guard import MIN_ITEMS
from rfpca_cli.model.items import Bools, Floats, Ints
from rfpca_cli.screening.calibration.scores import Calibration, Statistic
from rfpca_cli.screening.training.trimming import ReferenceFit, ReferenceFitter
from rfpca_cli.settings import DEFAULT_THRESHOLD

# All are checked by the groups in `quality robustness`.
SHARES = (0.03, 0.2)  # of the normal items: the smallest and the largest group
DIRECTIONS = 12  # the eigenvectors of the graph of neighbours that groups are looked for along
MAX_LEAK = 0.3  # the share of a group's weight that may go to neighbours outside it
# A set lies apart if its log squared distance from the rest exceeds, by the margin, this quantile of the prototypes'
# distances to their nearest. Without the margin, one end of a smooth range would count as a group.
APART_QUANTILE, APART_MARGIN = 0.98, 0.07
DOUBTFUL_WEIGHT = 0.25  # an item that gives this much weight to a group is left out of the fit with it
MOST_REFITS = 2  # each fit has the views fit_on again
FLAGGED_SHARE = 0.5  # a group is reported if this share of it is flagged once the views have view_fits without it


def alike_groups(
    fit_on: ReferenceFitter, fit: ReferenceFit, normal: Bools, statistics: tuple[Statistic, ...]
) -> list[Bools]:
    reference, groups = fit.reference, []
    for slots in _closed_sets(np.maximum(reference.mixing[reference.prototypes], 0), reference.distances)[:MOST_REFITS]:
        group = normal & (reference.mixing[:, slots].sum(axis=1) > 0.5)
        # The set may have missed a few of its kind, and those would still make the others look normal.
        doubtful = reference.mixing[:, group[reference.prototypes]].sum(axis=1) > DOUBTFUL_WEIGHT
        rest = normal & ~group & ~doubtful
        if group.sum() >= MIN_ITEMS and (reference.members & rest).sum() > group.sum():
            evidence = fit_on(reference.members & rest).evidence
            flagged = Calibration.fit(evidence[rest], statistics).for_new_items().scores(evidence) > DEFAULT_THRESHOLD
            if flagged[group].mean() >= FLAGGED_SHARE:
                groups.append(group | normal & doubtful & flagged)
    return groups


def _closed_sets(weights: Floats, distances: Floats) -> list[Ints]:
    """Sets of prototypes that take their neighbours from among themselves. Those furthest from the rest come first."""
    count = len(weights)
    smallest, largest = max(MIN_ITEMS, round(SHARES[0] * count)), int(SHARES[1] * count)
    if largest < smallest:
        return []
    links = weights + weights.T
    roots = np.sqrt(links.sum(axis=1))
    directions = np.linalg.eigh(links / roots / roots[:, None])[1][:, -DIRECTIONS:].T / roots
    usual_gap = np.log(np.quantile(np.partition(distances, 1, axis=1)[:, 1], APART_QUANTILE) + 1) + APART_MARGIN
    found = []
    for order in np.argsort(np.vstack([directions, -directions]), axis=1):
        # Each array has an entry for the first 1, 2, ... prototypes of the order, taken as the set.
        first = order[:largest]
        within = weights[np.ix_(first, first)].cumsum(axis=0).cumsum(axis=1).diagonal()
        leaks = 1 - within / weights[first].sum(axis=1).cumsum()
        to_rest = np.minimum.accumulate(distances[np.ix_(first, order[:0:-1])], axis=1)[:, : -largest - 1 : -1]
        gaps = np.log(np.maximum(to_rest, 0) + 1).cumsum(axis=0).diagonal() / np.arange(1, largest + 1)
        gaps[(leaks > MAX_LEAK) | (np.arange(1, largest + 1) < smallest)] = -np.inf
        if gaps.max() > usual_gap:
            found.append((float(gaps.max()), order[: gaps.argmax() + 1]))
    distinct: list[Ints] = []
    for _, slots in sorted(found, key=lambda pair: -pair[0]):
        if not any(np.isin(slots, other).any() for other in distinct):
            distinct.append(slots)
    return distinct
