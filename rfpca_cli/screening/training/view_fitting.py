"""Fitting the views to a choice of members."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rfpca_cli.arrays import Bools, Floats
from rfpca_cli.model.fitting.holdout import FOLDS
from rfpca_cli.model.items import Mapper
from rfpca_cli.screening.calibration.scores import Calibration
from rfpca_cli.screening.reference.reference_set import Candidates
from rfpca_cli.screening.training.cross_fit import HeldOut
from rfpca_cli.screening.training.selection import ReferenceFit
from rfpca_cli.screening.views.ensemble import Ensemble
from rfpca_cli.screening.views.protocol import ViewSample
from rfpca_cli.settings import DEFAULT_THRESHOLD, MIN_ITEMS


class EnsembleFitter:
    """Making one empties `held_out.measures.by_view`, so that each array is freed once its view has its own copy."""

    def __init__(
        self,
        ensemble: Ensemble,
        held_out: HeldOut,
        candidates: Candidates,
        patch_maps: Callable[[Bools], Floats] | None,
        mapper: Mapper,
    ) -> None:
        self.candidates, self.statistics = candidates, ensemble.statistics
        self._ensemble, self._patch_maps, by_view = ensemble, patch_maps, held_out.measures.by_view
        self._fitters = ensemble.fitters(
            ViewSample(by_view.pop(0), changes, candidates.inliers, mapper) for changes in held_out.rounding
        )

    def fit(self, members: Bools) -> ReferenceFit:
        reference = self.candidates.reference(members)
        if self._patch_maps is not None:
            reference = replace(reference, patch_maps=self._patch_maps(members))
        fits = [fitter(reference) for fitter in self._fitters]
        held_out = self._ensemble.evidence([each.departures for each in fits])
        in_sample = self._ensemble.evidence([each.as_scored for each in fits])
        return ReferenceFit(reference, [each.view for each in fits], held_out, in_sample)

    def quick_scores(self, members: Bools) -> Floats:
        """The main statistic is the first of the last view."""
        view = [*self._ensemble.views.values()][-1]
        evidence = view.evidence(self._fitters[-1](self.candidates.reference(members)).departures)[:, :1]
        return Calibration.fit(evidence[members], view.statistics[:1]).statistic_scores(evidence)[:, 0]

    def drift(self, members: Bools) -> float:
        """The share of the last fifth of the members that a model of the earlier ones flags.

        Held-out items lie among their neighbours in time, and new ones do not. So only this shows a drift.
        """
        count = int(members.sum()) // FOLDS
        if count < 2 * MIN_ITEMS:
            return 0
        last = members & (members[::-1].cumsum()[::-1] <= count)
        return float(np.mean(self.quick_scores(members & ~last)[last] > DEFAULT_THRESHOLD))
