"""Having the views learn what is normal from the sample's held-out measures."""

from dataclasses import dataclass

import numpy as np

from rfpca_cli.model.distribution import MatrixT
from rfpca_cli.model.items import Bools, Floats, Ints, Mapper
from rfpca_cli.screening.reference.neighbours import Likeness
from rfpca_cli.screening.reference.reference_set import Candidates, slots_of
from rfpca_cli.screening.training.groups import vouching_groups
from rfpca_cli.screening.training.trimming import Trial, sift, usual_items
from rfpca_cli.screening.views.ensemble import Measures, Panel
from rfpca_cli.screening.views.protocol import Sample
from rfpca_cli.settings import FitSettings


@dataclass(frozen=True)
class Lesson:
    """Its arrays have one entry for each item of the sample."""

    panel: Panel  # the views, with what they have learnt
    likeness: Likeness
    slots: Ints  # the item's place among the prototypes, if it is one
    evidence: Floats  # held out
    normal: Bools
    groups: list[Bools]


def learn_normal(
    panel: Panel, measures: Measures, rounding: list[Floats], model: MatrixT, settings: FitSettings, mapper: Mapper
) -> Lesson:
    """This empties `measures.by_view`, so that each array is freed once its view has made its own copy."""
    usual = usual_items(measures, model, clean=settings.clean)
    candidates = Candidates(measures.places, measures.trust, usual, settings.seed, clean=settings.clean)
    by_view = measures.by_view
    del measures
    learners = [
        view.learn(Sample(by_view.pop(0), changes, usual, mapper))
        for view, changes in zip(panel.views.values(), rounding, strict=True)
    ]

    def learn(members: Bools) -> Trial:
        company = candidates.company(members)
        learnt = [learner(company) for learner in learners]
        return Trial(company, learnt, panel.evidence([each.departures for each in learnt]))

    trial, normal = (learn(usual), np.ones_like(usual)) if settings.clean else sift(learn, usual, panel.votes)
    groups = [] if settings.clean else vouching_groups(learn, trial, normal, panel.votes)
    taught = Panel({name: each.view() for name, each in zip(panel.views, trial.learnt, strict=True)})
    slots = slots_of(trial.company.prototypes, len(usual))
    return Lesson(taught, candidates.likeness(trial.company), slots, trial.evidence, normal, groups)
