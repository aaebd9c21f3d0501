"""For the views that hold a measure, such as the light, to the normal items' range plus a tolerance."""

import numpy as np

from rfpca_cli.model.items import Floats
from rfpca_cli.screening.neighbours import Company
from rfpca_cli.settings import DEFAULT_THRESHOLD

# In a mixed folder, the range ends at the first gap of more than a tolerance. Checked by `quality mixed`.


def normal_range(values: Floats, company: Company, tolerance: float) -> Floats:
    """The lowest and the highest normal value."""
    if company.clean:
        return np.array([values[company.members].min(), values[company.members].max()])
    # The other views no longer see this measure, so the items that are faulty in it alone are among the members.
    low, middle, high = np.quantile(values[company.members], [0.25, 0.5, 0.75])
    reach = FENCE * (high - low) + tolerance / 2
    inside = values[np.abs(values - middle) <= reach]
    return np.array([inside.min(initial=middle), inside.max(initial=middle)])


FENCE = 2.5


def limit_score(tolerances: Floats) -> Floats:
    """It stays near 0 well within the tolerance, and passes the default threshold just at it."""
    beyond = np.log10(np.maximum(tolerances, 1))
    scores: Floats = DEFAULT_THRESHOLD * np.minimum(tolerances, 1) ** 4 + 10 * beyond
    return scores
