"""Fit each view to the reference items."""

from dataclasses import dataclass

import numpy as np

from rfpca_cli.model.distribution import MatrixT
from rfpca_cli.model.items import Bools, Floats, Ints, Mapper
from rfpca_cli.screening.reference.neighbours import NeighbourIndex
from rfpca_cli.screening.reference.reference_set import Candidates, slots_of
from rfpca_cli.screening.training.groups import alike_groups
from rfpca_cli.screening.training.trimming import ReferenceFit, trim, usual_items
from rfpca_cli.screening.views.ensemble import Ensemble, Measures
from rfpca_cli.screening.views.protocol import Sample
from rfpca_cli.settings import FitSettings


@dataclass(frozen=True)
class EnsembleFit:
    """Its arrays have one entry for each item of the sample."""

    ensemble: Ensemble  # the views, with what they have view_fits
    neighbour_index: NeighbourIndex
    slots: Ints  # the item's place among the prototypes, if it is one
    evidence: Floats  # held out
    normal: Bools
    groups: list[Bools]


def fit_ensemble(
    ensemble: Ensemble,
    measures: Measures,
    rounding: list[Floats],
    model: MatrixT,
    settings: FitSettings,
    mapper: Mapper,
) -> EnsembleFit:
    """This empties `measures.by_view`, so that each array is freed once its view has made its own copy."""
    usual = usual_items(measures, model, clean=settings.clean)
    candidates = Candidates(measures.places, measures.trust, usual, settings.seed, clean=settings.clean)
    by_view = measures.by_view
    del measures
    fitters = [
        view.fitter(Sample(by_view.pop(0), changes, usual, mapper))
        for view, changes in zip(ensemble.views.values(), rounding, strict=True)
    ]

    def fit_on(members: Bools) -> ReferenceFit:
        reference = candidates.reference(members)
        view_fits = [fitter(reference) for fitter in fitters]
        return ReferenceFit(reference, view_fits, ensemble.evidence([each.departures for each in view_fits]))

    fit, normal = (fit_on(usual), np.ones_like(usual)) if settings.clean else trim(fit_on, usual, ensemble.statistics)
    groups = [] if settings.clean else alike_groups(fit_on, fit, normal, ensemble.statistics)
    fitted = Ensemble({name: each.view() for name, each in zip(ensemble.views, fit.view_fits, strict=True)})
    slots = slots_of(fit.reference.prototypes, len(usual))
    return EnsembleFit(fitted, candidates.neighbour_index(fit.reference), slots, fit.evidence, normal, groups)
