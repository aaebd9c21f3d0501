"""Building a detector from a fit, on items that may themselves hold outliers."""

import math

import numpy as np

from rfpca_cli.model.fitting import Fitted
from rfpca_cli.model.guard import MIN_ITEMS, centre_and_spread, within_gate
from rfpca_cli.model.items import Bools, Floats
from rfpca_cli.screening.candidates import Candidates, Mapper
from rfpca_cli.screening.detector import Detector, Seen
from rfpca_cli.screening.filters import FilterBank
from rfpca_cli.screening.views import Calibration, evidence

CORE_SHARE = 0.8
SIFTING_ROUNDS = 3
CUT_SCORE = 2.6
LOW_CONTRAST_DEVIATIONS = 4.0


def train_detector(fitted: Fitted, channels: int, *, clean: bool, seed: int, mapper: Mapper = map) -> Detector:
    filters = FilterBank.of(fitted.fit.model, fitted.floor, channels)
    log_distances, shares, features = filters.split(fitted.held_out(filters, seed))
    # A plain fit sets nothing aside, but its gross outliers must still stay out of the reference.
    inside = fitted.sample_inside if fitted.rules.floor else within_gate(fitted.fit.model, log_distances)[1]
    if not clean:
        inside = inside & _has_usual_contrast(filters.contrast(features), inside)
    candidates = Candidates(filters.groups, features, shares, inside, seed, mapper)

    members = inside
    prototypes, whiteners, departures = candidates.build(members)
    found = evidence(filters.groups, log_distances, departures)
    normal = np.ones(len(found), bool)
    if not clean:
        # Faults that resemble one another pass as each other's neighbours. So start from a core that has lost most of
        # them, and let back in whatever that core can account for.
        normal = _least_odd(Calibration.fit(found[inside]).scores(found), inside, CORE_SHARE)
        among_all = found
        for _ in range(SIFTING_ROUNDS):
            if np.array_equal(normal & inside, members):
                break
            members = normal & inside
            prototypes, whiteners, departures = candidates.build(members)
            found = evidence(filters.groups, log_distances, departures)
            normal = _grown(found, normal)
            # A rare kind of normal item can be lost from the core whole. Among its own kind, it looked ordinary.
            normal |= inside & (Calibration.fit(among_all[normal]).scores(among_all) < CUT_SCORE)

    slots = np.full(len(found), -1)
    slots[prototypes] = np.arange(len(prototypes))
    seen = Seen.of(fitted.sample.prints, found, slots)
    return Detector(
        fitted.fit.model, filters, candidates.reference(prototypes, whiteners), Calibration.fit(found[normal]), seen
    )


def _has_usual_contrast(contrast: Floats, among: Bools) -> Bools:
    """A run of dark or washed-out items is a fault, however many of them there are to vouch for one another."""
    centre, spread = centre_and_spread(contrast[among])
    return contrast > centre - LOW_CONTRAST_DEVIATIONS * spread


def _least_odd(scores: Floats, among: Bools, share: float) -> Bools:
    count = min(max(math.ceil(share * among.sum()), 2 * MIN_ITEMS), int(among.sum()))
    return among & (scores <= float(np.sort(scores[among])[count - 1]))


def _grown(found: Floats, normal: Bools) -> Bools:
    """Grow from the centre until the next item is too far out for the tail of those already in."""
    normal = _least_odd(Calibration.fit(found[normal]).scores(found), normal, CORE_SHARE)
    while True:
        grown = normal | (Calibration.fit(found[normal]).scores(found) < CUT_SCORE)
        if np.array_equal(grown, normal):
            return normal
        normal = grown
