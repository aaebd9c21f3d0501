"""Which items of a mixed folder count as normal."""

import math
from dataclasses import dataclass
import numpy as np
from rfpca_cli.model.guard import MIN_ITEMS, centre_and_spread, within_gate
from rfpca_cli.screening.calibration import Calibration
from rfpca_cli.screening.texture import *

Group = None


@dataclass(frozen=True)
class Trial:
    company: object
    learnt: list
    evidence: object


CORE_SHARE = 0.8
SIFTING_ROUNDS = 3
CUT_SCORE = 2.6
CUT_ITEMS = 10


def usual_items(measures, model, inside, *, clean):
    logs = measures.logs
    inside = within_gate(model, logs)[1]
    if clean:
        others = ~inside & (logs < 12)
        return inside | others if others.sum() >= max(MIN_ITEMS, 0.01 * len(inside)) else inside
    whole = measures.places.mean(axis=1)

    def stands_out(measure):
        centre, spread = centre_and_spread(measure[inside])
        return measure > centre + 4 * spread

    washed_out = stands_out(-(whole[:, DOWN] + whole[:, ACROSS]) / 2)
    noisy = stands_out(whole[:, FINE_FINE]) & stands_out(whole[:, FINE_FINE] - whole[:, COARSE_COARSE])
    return inside & ~(washed_out | noisy)


def sift(learn, inside, votes, candidates, *, clean):
    members = inside
    trial = learn(members)
    normal = np.ones(len(inside), bool)
    fit = lambda found: Calibration.fit(found, votes)

    def grown(found, normal, cut):
        normal = _least_odd(fit(found[normal]).scores(found), normal, CORE_SHARE)
        while True:
            grown = normal | (fit(found[normal]).scores(found) < cut)
            if np.array_equal(grown, normal):
                return normal
            normal = grown

    if not clean:
        found = trial.evidence
        normal = _least_odd(fit(found[inside]).scores(found), inside, CORE_SHARE)
        among_all, cut = found, CUT_SCORE + CUT_ITEMS / int(inside.sum())
        for _ in range(SIFTING_ROUNDS):
            if np.array_equal(normal & inside, members):
                break
            members = normal & inside
            trial = learn(members)
            normal = grown(trial.evidence, normal, cut)
            normal |= inside & (fit(among_all[normal]).scores(among_all) < cut)
    return trial, normal, []


def _least_odd(scores, among, share):
    count = min(max(math.ceil(share * among.sum()), 2 * MIN_ITEMS), int(among.sum()))
    return among & (scores <= float(np.sort(scores[among])[count - 1]))
