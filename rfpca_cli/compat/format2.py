"""The parts of a detector that score differently in models of format 2. `accept` keeps them in the files it writes."""

from dataclasses import dataclass

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.screening.calibration.scores import Calibration, Tail
from rfpca_cli.screening.views.general.lines import Lines
from rfpca_cli.screening.views.general.places import Places, trusted_median


@dataclass(frozen=True, kw_only=True)
class AddingCalibration(Calibration):
    """The network's score is added to a share of the others', which are first joined into a score of their own."""

    independent: tuple[bool, ...]  # which statistics are the network's
    others_tail: Tail
    others_share: float
    others_offset: float  # a fault that only the others see keeps their whole score, less this

    def _joined(self, statistic_scores: Floats) -> Floats:
        scores, independent = self._weighted(statistic_scores), np.array(self.independent)
        others = self.others_tail(self._highest(scores[:, ~independent]))
        both = self._highest(scores[:, independent]) + self.others_share * others
        return self._highest(np.column_stack([both, others - self.others_offset]))


class CubeRootLines(Lines):
    def evidence(self, departures: Floats) -> Floats:
        return np.cbrt(self._worst(departures) + 1)


class PlacesWithMedian(Places):
    """The median place is a third statistic."""

    def evidence(self, departures: Floats) -> Floats:
        median = trusted_median(*departures.swapaxes(0, 1))
        return np.column_stack([super().evidence(departures), np.cbrt(median + 1e-6)])
