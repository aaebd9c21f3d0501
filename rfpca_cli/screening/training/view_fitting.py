"""Fitting the views and the calibration to the normal items of the sample."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rfpca_cli.arrays import Bools, Floats, Ints
from rfpca_cli.model.distribution import MatrixT
from rfpca_cli.model.fitting.guard import MIN_ITEMS
from rfpca_cli.model.fitting.holdout import FOLDS
from rfpca_cli.model.items import Mapper
from rfpca_cli.screening.calibration.scores import DOUBTFUL_SCORE, Calibration
from rfpca_cli.screening.reference.neighbours import NeighbourIndex
from rfpca_cli.screening.reference.reference_set import Candidates, slots_of
from rfpca_cli.screening.training.groups import find_groups
from rfpca_cli.screening.training.trimming import ReferenceFit, trim, usual_items
from rfpca_cli.screening.views.ensemble import Ensemble, Measures
from rfpca_cli.screening.views.protocol import ViewSample
from rfpca_cli.settings import DEFAULT_THRESHOLD, FitSettings

# Under --clean, a few items that score far above the rest are taken to be there by mistake. Counted as normal, they
# would hide every milder fault. If they are more than this share, they are counted all the same.
MOST_STRAYS = 0.02


@dataclass(frozen=True)
class Findings:
    """What the user should know of the fitted items. Each array marks some of the sample."""

    alike: Bools  # flagged, though they resemble one another
    large_group: Bools  # taken as normal, though they are unlike the rest
    strays: Bools  # flagged, though the user vouched for them
    drift: float  # the share of the last fifth of the normal items that a model of the earlier ones flags


@dataclass(frozen=True)
class EnsembleFit:
    """Its arrays have one entry for each item of the sample."""

    ensemble: Ensemble  # the fitted views
    neighbour_index: NeighbourIndex
    calibration: Calibration
    slots: Ints  # the item's place among the prototypes, if it is one
    evidence: Floats  # held out
    in_sample: Floats  # as scoring will find it, if the item's measures stay as they were
    findings: Findings


def fit_ensemble(
    ensemble: Ensemble,
    measures: Measures,
    rounding: list[Floats],
    model: MatrixT,
    suspects: Bools,
    settings: FitSettings,
    mapper: Mapper,
    for_new_items: bool,
) -> EnsembleFit:
    """This empties `measures.by_view`, so that each array is freed once its view has made its own copy."""
    usual, statistics = usual_items(measures, model, clean=settings.clean), ensemble.statistics
    candidates = Candidates(measures.places, measures.trust, usual, settings.seed, clean=settings.clean)
    fitters = ensemble.fitters(ViewSample(measures.by_view.pop(0), changes, usual, mapper) for changes in rounding)

    def fit_on(members: Bools) -> ReferenceFit:
        reference = candidates.reference(members)
        view_fits = [fitter(reference) for fitter in fitters]
        held_out = ensemble.evidence([each.departures for each in view_fits])
        in_sample = ensemble.evidence([each.as_scored for each in view_fits])
        return ReferenceFit(reference, [each.view for each in view_fits], held_out, in_sample)

    def main_scores(members: Bools) -> Floats:
        """By the main statistic alone, which is quicker. It is the first of the last view."""
        view = [*ensemble.views.values()][-1]
        evidence = view.evidence(fitters[-1](candidates.reference(members)).departures)[:, :1]
        return Calibration.fit(evidence[members], view.statistics[:1]).statistic_scores(evidence)[:, 0]

    alike = large_group = strays = np.zeros_like(usual)
    if settings.clean:
        fit = fit_on(usual)
        calibration = Calibration.fit(fit.evidence, statistics)
        if (far := calibration.scores(fit.evidence) >= DOUBTFUL_SCORE).mean() <= MOST_STRAYS:
            strays = far
        calibration = calibration.checked(fit.evidence[~strays])
    else:
        groups = find_groups(candidates, main_scores)
        fit, normal = trim(fit_on, usual & ~groups.small & ~suspects, statistics)
        calibration = Calibration.fit(fit.evidence[normal], statistics).checked(fit.evidence[normal])
        calibration = calibration.hedged(fit.evidence)
        alike, large_group = groups.small & (calibration.scores(fit.evidence) > DEFAULT_THRESHOLD), groups.large
    findings = Findings(alike, large_group, strays, _drift(fit.reference.members, main_scores) if for_new_items else 0)
    fitted = Ensemble({name: view() for name, view in zip(ensemble.views, fit.views, strict=True)})
    slots = slots_of(fit.reference.prototypes, len(usual))
    index = candidates.neighbour_index(fit.reference)
    return EnsembleFit(fitted, index, calibration, slots, fit.evidence, fit.in_sample, findings)


def _drift(members: Bools, scores_under: Callable[[Bools], Floats]) -> float:
    """Held-out items lie among their neighbours in time, and new ones do not. So this holds out the last items."""
    count = int(members.sum()) // FOLDS
    if count < 2 * MIN_ITEMS:
        return 0
    last = members & (members[::-1].cumsum()[::-1] <= count)
    return float(np.mean(scores_under(members & ~last)[last] > DEFAULT_THRESHOLD))
