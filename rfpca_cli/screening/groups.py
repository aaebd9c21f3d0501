"""Finding groups of items that pass as normal only because they resemble one another.

Such a group may be one fault that many items share, or a second kind of normal item. The data cannot tell which, so it
stays normal and the user is told.
"""

import numpy as np

from rfpca_cli.model.guard import MIN_ITEMS
from rfpca_cli.model.items import Bools, Floats, Ints
from rfpca_cli.screening.calibration import Calibration
from rfpca_cli.screening.sifting import Learn, Trial
from rfpca_cli.screening.view import Vote
from rfpca_cli.settings import DEFAULT_THRESHOLD

# All are checked by the groups in `quality robustness`.
SHARES = (0.02, 0.2)  # of the normal items: the smallest and the largest group
DIRECTIONS = 12  # the eigenvectors of the graph of neighbours that groups are looked for along
MAX_LEAK = 0.2  # the share of a group's weight that may go to neighbours outside it
MOST_TRIALS = 2
FLAGGED_SHARE = 0.5  # a group is reported if this share of it is flagged once the views have learnt without it


def vouching_groups(learn: Learn, trial: Trial, normal: Bools, votes: tuple[Vote, ...]) -> list[Bools]:
    company, groups = trial.company, []
    for slots in _closed_sets(np.maximum(company.mixing[company.prototypes], 0), company.distances)[:MOST_TRIALS]:
        group = normal & (company.mixing[:, slots].sum(axis=1) > 0.5)
        rest = normal & ~group
        if group.sum() >= MIN_ITEMS and (company.members & rest).sum() > group.sum():
            evidence = learn(company.members & rest).evidence
            scores = Calibration.fit(evidence[rest], votes).for_new_items().scores(evidence[group])
            if np.mean(scores > DEFAULT_THRESHOLD) >= FLAGGED_SHARE:
                groups.append(group)
    return groups


def _closed_sets(weights: Floats, distances: Floats) -> list[Ints]:
    """Sets of prototypes that take their neighbours from among themselves, and lie far from the rest. Largest first."""
    count = len(weights)
    smallest, largest = max(MIN_ITEMS, round(SHARES[0] * count)), int(SHARES[1] * count)
    if largest < smallest:
        return []
    links = weights + weights.T
    roots = np.sqrt(links.sum(axis=1))
    directions = np.linalg.eigh(links / roots / roots[:, None])[1][:, -DIRECTIONS:].T / roots
    found = []
    for order in np.argsort(np.vstack([directions, -directions]), axis=1)[:, :largest]:
        within = weights[np.ix_(order, order)].cumsum(axis=0).cumsum(axis=1).diagonal()
        leaks = (1 - within / weights[order].sum(axis=1).cumsum())[smallest - 1 :]
        slots = order[: smallest + int(leaks.argmin())]
        if leaks.min() < MAX_LEAK and _lies_apart(slots, distances):
            found.append(slots)
    distinct: list[Ints] = []
    for slots in sorted(found, key=len, reverse=True):
        if not any(np.isin(slots, other).any() for other in distinct):
            distinct.append(slots)
    return distinct


def _lies_apart(slots: Ints, distances: Floats) -> bool:
    """Whether a typical item of the set is further from the rest than nearly all of the rest are from one another."""
    rest = np.setdiff1d(np.arange(len(distances)), slots)
    nearest = np.partition(distances[:, rest], 1, axis=1)  # the nearest to an item of the rest is itself
    return bool(np.median(nearest[slots, 0]) > np.quantile(nearest[rest, 1], 0.98))
