"""For the views that hold a measure, such as the light, to the normal items' range plus a tolerance."""

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.screening.reference.reference_set import ReferenceSet
from rfpca_cli.settings import DEFAULT_THRESHOLD

# In a mixed folder, the range starts as the shortest one that leaves out no more items than the view allows. It then
# runs on to the first gap that is wider than the tolerance, and than this share of the starting range.
# Checked by `quality robustness` and `false_alarms`.
WIDE_GAP = 0.5
# A small sample's range is shorter than the true one, by a share of about SHORTFALL / items. Each end is moved out by
# that share of the range. A small sample also has wide gaps by chance, so GAP_SHORTFALLS times that share is added to
# WIDE_GAP. Checked by `false_alarms`.
SHORTFALL, GAP_SHORTFALLS = 8.0, 8


def normal_range(values: Floats, reference: ReferenceSet, tolerance: float, most_odd: float) -> Floats:
    """The lowest and the highest normal value. In a mixed folder, a share of up to `most_odd` may lie outside."""
    shortfall = SHORTFALL / reference.inliers.sum()

    def ends(ordered: Floats) -> Floats:
        if reference.clean or len(ordered) < 3:
            return ordered
        # The other views no longer see this measure, so they let the items pass that are faulty in it alone.
        span = len(ordered) - 1 - max(int(most_odd * len(ordered)), 1)
        first = int((ordered[span:] - ordered[:-span]).argmin())
        widest = max(tolerance, (WIDE_GAP + GAP_SHORTFALLS * shortfall) * (ordered[first + span] - ordered[first]))
        runs = np.concatenate([[0], np.cumsum(np.diff(ordered) > widest)])
        normal: Floats = ordered[(runs >= runs[first]) & (runs <= runs[first + span])]
        return normal

    ordered = np.sort(np.concatenate([ends(np.sort(values[reference.inliers & kind])) for kind in reference.kinds]))
    margin = shortfall * (ordered[-1] - ordered[0])
    return np.array([ordered[0] - margin, ordered[-1] + margin])


def limit_score(tolerances: Floats) -> Floats:
    """The score of a measure that lies this many tolerances outside the range. It passes the default threshold at 1."""
    beyond = np.log10(np.maximum(tolerances, 1))
    scores: Floats = DEFAULT_THRESHOLD * np.minimum(tolerances, 1) ** 4 + 10 * beyond
    return scores
