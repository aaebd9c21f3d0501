"""Building a detector from a fit, on items that may themselves hold outliers."""

import math
from functools import partial

import numpy as np

from rfpca_cli.model.fitting import Fitted
from rfpca_cli.model.guard import MIN_ITEMS, centre_and_spread, within_gate
from rfpca_cli.model.items import Bools, Floats
from rfpca_cli.screening.candidates import Candidates, Mapper
from rfpca_cli.screening.conditions import rarity_of_conditions
from rfpca_cli.screening.detector import Detector, Seen
from rfpca_cli.screening.filters import FilterBank
from rfpca_cli.screening.maps import ACROSS, COARSE_COARSE, DOWN, FINE_FINE
from rfpca_cli.screening.views import WILD_LOG_DISTANCE, Calibration, evidence

CORE_SHARE = 0.8
SIFTING_ROUNDS = 3
CUT_SCORE = 2.6
CUT_ITEMS = 10  # raises the cut for a small sample, where each normal item lost is a large share
TEXTURE_DEVIATIONS = 4.0
KIND_SHARE = 0.01  # any more, left out of the reference, would set the default threshold
END_ALLOWANCE = 1.5  # times the rarity of an item's conditions, this multiplies the cut


def train_detector(fitted: Fitted, channels: int, *, clean: bool, seed: int, mapper: Mapper = map) -> Detector:
    filters_of = partial(FilterBank.of, floor=fitted.floor, channels=channels)
    filters = filters_of(fitted.fit.model)
    log_distances, shares, features = filters.split(fitted.held_out(filters_of, seed))
    # A plain fit sets nothing aside, but its gross outliers must still stay out of the reference.
    inside = fitted.sample_inside if fitted.rules.floor else within_gate(fitted.fit.model, log_distances)[1]
    if clean:
        inside = _with_second_kinds(inside, log_distances)
    else:
        inside = inside & _has_usual_texture(filters.whole(features), inside)
    candidates = Candidates(filters.groups, features, shares, inside, seed, mapper)

    members = inside
    prototypes, whiteners, departures = candidates.build(members)
    found = evidence(filters.groups, log_distances, departures)
    normal = np.ones(len(found), bool)
    if not clean:
        # Faults that resemble one another pass as each other's neighbours. So start from a core that has lost most of
        # them, and let back in whatever that core can account for.
        normal = _least_odd(Calibration.fit(found[inside]).scores(found), inside, CORE_SHARE)
        among_all, cut = found, CUT_SCORE + CUT_ITEMS / int(inside.sum())
        end_cuts = cut * END_ALLOWANCE * rarity_of_conditions(filters.levels(features), normal)
        for _ in range(SIFTING_ROUNDS):
            if np.array_equal(normal & inside, members):
                break
            members = normal & inside
            prototypes, whiteners, departures = candidates.build(members)
            found = evidence(filters.groups, log_distances, departures)
            normal = _grown(found, normal, cut)
            # A rare kind of normal item can be lost from the core whole. Among its own kind, it looked ordinary.
            normal |= inside & (Calibration.fit(among_all[normal]).scores(among_all) < cut)
            # Without its ends a range of conditions would be shorter, and every new item beyond it would be flagged.
            normal |= Calibration.fit(found[normal]).scores(found) < end_cuts

    slots = np.full(len(found), -1)
    slots[prototypes] = np.arange(len(prototypes))
    seen = Seen.of(fitted.sample.prints, found, slots)
    calibration = Calibration.fit(found[normal]).for_new_items()
    return Detector(fitted.fit.model, filters, candidates.reference(prototypes, whiteners), calibration, seen)


def _with_second_kinds(inside: Bools, log_distances: Floats) -> Bools:
    """A kind of normal item may be too far out to fit, yet new ones need neighbours. A few strays are no kind."""
    others = ~inside & (log_distances < WILD_LOG_DISTANCE)
    return inside | others if others.sum() >= max(MIN_ITEMS, KIND_SHARE * len(inside)) else inside


def _has_usual_texture(whole: Floats, among: Bools) -> Bools:
    """A run of washed-out or noisy items is a fault, however many of them there are to vouch for one another."""

    def stands_out(measure: Floats) -> Bools:
        centre, spread = centre_and_spread(measure[among])
        return measure > centre + TEXTURE_DEVIATIONS * spread

    washed_out = stands_out(-(whole[:, DOWN] + whole[:, ACROSS]) / 2)
    # A busier kind of item has more detail at every scale. Noise adds only to the finest.
    noisy = stands_out(whole[:, FINE_FINE]) & stands_out(whole[:, FINE_FINE] - whole[:, COARSE_COARSE])
    return ~(washed_out | noisy)


def _least_odd(scores: Floats, among: Bools, share: float) -> Bools:
    count = min(max(math.ceil(share * among.sum()), 2 * MIN_ITEMS), int(among.sum()))
    return among & (scores <= float(np.sort(scores[among])[count - 1]))


def _grown(found: Floats, normal: Bools, cut: float) -> Bools:
    """Grow from the centre until the next item is too far out for the tail of those already in."""
    normal = _least_odd(Calibration.fit(found[normal]).scores(found), normal, CORE_SHARE)
    while True:
        grown = normal | (Calibration.fit(found[normal]).scores(found) < cut)
        if np.array_equal(grown, normal):
            return normal
        normal = grown
