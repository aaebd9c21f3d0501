"""Teaching a finished detector that some further items are normal, without the items that it was fitted on."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rfpca_cli.model.guard import centre_and_spread
from rfpca_cli.model.items import PATCHES, Block, Bools, Floats, Ints
from rfpca_cli.model.whitening import log_distances
from rfpca_cli.screening.allowances import Allowances
from rfpca_cli.screening.detector import Detector
from rfpca_cli.screening.neighbours import NO_SLOT, Neighbours
from rfpca_cli.screening.patches.judging import PatchModel
from rfpca_cli.screening.seen import Seen

# All are checked by `quality accepted`.
MOST_PROTOTYPES = 128  # from one acceptance
ALIKE_SHARE = 0.25  # an item is of a new kind if this share of its neighbours' weight is on accepted items
MIN_ALIKE = 3  # an allowance needs this many such items that are neighbours
GROSS_SCORE = 6.0  # an item that scores higher, with the others accepted, is like none of them
# Where a fitted item's correlation with the mean is above the first, this share of it counts as no resemblance.
CLEAR_PATTERN, LOST_PATTERN = 0.5, 0.3
PASSING_SCORE = 0.9  # the most that an accepted item itself scores afterwards

# From which items are members: the network's model with those added, and each item's map without its own patches.
AddPatches = Callable[[Bools], tuple[PatchModel, Floats]]


@dataclass(frozen=True)
class Taught:
    """Its arrays have an entry for each item."""

    detector: Detector
    scores: Floats  # with the other items accepted, but not the item itself
    gross: Bools  # these are not made prototypes, since faults like them would then pass


def teach(detector: Detector, items: Block, add_patches: AddPatches | None) -> Taught:
    """`items` must differ from one another. `with_known` finishes the detector."""
    # The first round finds the gross items. It measures spreads robustly, so that they cannot hide themselves.
    scores = _with_members(detector, items, np.ones(len(items), bool), add_patches, robust=True)[1]
    gross = scores > GROSS_SCORE
    if not gross.all():
        detector = _with_members(detector, items, ~gross, add_patches, robust=False)[0]
    return Taught(detector, scores, gross)


def with_known(detector: Detector, sketches: Floats, scores: Floats) -> Detector:
    """`scores` are those of all the accepted items under `detector`. Afterwards each of them passes."""
    corrections = np.log(PASSING_SCORE / np.maximum(scores, PASSING_SCORE))[:, None]
    known = Seen.of(detector.seen.sketcher, sketches, np.full(len(scores), NO_SLOT), corrections, len(scores))
    # The floor is far above what rounding on another CPU moves a sketch by.
    floor = 1e-8 * float(np.square(sketches, dtype=np.float64).sum(axis=1).max())
    radius = max(min(known.squared_radius, detector.seen.squared_radius), floor, 1e-3 * detector.seen.squared_radius)
    kept = np.flatnonzero((scores > PASSING_SCORE) | (np.arange(len(scores)) < MOST_PROTOTYPES))
    known = Seen(known.sketcher, sketches[kept], known.slots[kept], known.corrections[kept], len(kept), radius)
    allowances = _allowances_of(detector)
    return replace(detector, allowances=replace(allowances, known=(*allowances.known, known)))


def unrecognisable(detector: Detector, items: Block) -> Bools:
    """The items that have lost the pattern that the fitted ones share, or whose values are wild."""
    sight = detector.sight(items, whitened := detector.whitener(items))
    model = sight.lens.model
    pattern = (model.mean - model.mean.mean()).ravel()
    values = sight.whitened.residuals.reshape(len(items), -1) + pattern
    usual_match = pattern.std() / np.sqrt(pattern.var() + np.square(model.cell_scale).mean())
    matches = values @ pattern / (len(pattern) * values.std(axis=1) * pattern.std() + 1e-300)
    lost: Bools = (usual_match > CLEAR_PATTERN) & (matches < LOST_PATTERN * usual_match)
    return lost | (log_distances(whitened) > detector.wild_log_distance)


def _allowances_of(detector: Detector) -> Allowances:
    none = np.empty((0, len(detector.panel.votes) + 1))
    return detector.allowances or Allowances(detector.likeness.count, none, none)


def _with_members(
    detector: Detector, items: Block, members: Bools, add_patches: AddPatches | None, *, robust: bool
) -> tuple[Detector, Floats]:
    """The detector with the members as prototypes, and each item's score when it may not use itself."""
    if add_patches is not None:
        patches, held_out = add_patches(members)
        detector, items = replace(detector, patches=patches), items.with_extras({PATCHES: held_out})
    measured, first, earlier = detector.measure(items), detector.likeness.count, _allowances_of(detector)
    measures = measured.measures
    likeness = detector.likeness.with_prototypes(measures.places[members], measures.trust[members])
    panel = detector.panel.accepting([array[members] for array in measures.by_view], first)
    own_slots = np.where(members, first + members.cumsum() - 1, NO_SLOT)
    neighbours = likeness.find(measures.places, measures.trust, own_slots, np.ones(len(items)))
    detector = replace(detector, likeness=likeness, panel=panel)

    evidence = np.column_stack([panel.evidence(panel.compare(measures, neighbours)), measured.log_distances])
    alike = _alike(neighbours[np.flatnonzero(members)], earlier.first_slot, first)
    slopes, shifts = np.ones((2, len(alike), evidence.shape[1])) * [[[1]], [[0]]]
    levels, spreads = _fitted_evidence(detector)
    for at, group in enumerate(alike):
        if len(group) >= MIN_ALIKE:
            found = evidence[members][group]
            spread = [centre_and_spread(column)[1] for column in found.T] if robust else found.std(axis=0, ddof=1)
            slopes[at] = np.minimum(spreads / np.maximum(spread, 1e-12), 1)
            shifts[at] = levels - slopes[at] * np.median(found, axis=0)
    allowances = replace(
        earlier, slopes=np.vstack([earlier.slopes, slopes]), shifts=np.vstack([earlier.shifts, shifts])
    )
    detector = replace(detector, allowances=allowances)
    return detector, detector.scores_of(evidence, neighbours)[1]


def _alike(neighbours: Neighbours, first_accepted: int, first: int) -> list[Ints]:
    """For each new prototype of a new kind: itself and its neighbours of that kind, counted from `first`."""
    weights = np.maximum(neighbours.weights, 0)
    new_kind = (weights * (neighbours.slots >= first_accepted)).sum(axis=1) > ALIKE_SHARE * weights.sum(axis=1)
    groups = (np.union1d(slots[slots >= first] - first, [at]) for at, slots in enumerate(neighbours.slots))
    return [group[new_kind[group] & new_kind[at]] for at, group in enumerate(groups)]


def _fitted_evidence(detector: Detector) -> tuple[Floats, Floats]:
    """The median and the upper spread of each column of evidence among the fitted items.

    A limit that the user set is never loosened, so its column has a level that no evidence reaches.
    """
    calibration = detector.calibration
    pairs = [
        (1e9, np.inf) if vote.is_score else (tail.value_at(0.5), tail.value_at(0.16) - tail.value_at(0.5))
        for vote, tail in zip(calibration.votes, calibration.tails, strict=True)
    ]
    levels, spreads = np.transpose([*pairs, (detector.wild_log_distance - 1, np.inf)])
    return levels, spreads
