"""A whole fit: draw a bounded sample, guard against what would break the fit, and run PX-ECME on the rest."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rfpca_cli.arrays import Bools, Ints
from rfpca_cli.errors import FitError
from rfpca_cli.matrix_t.distribution import MatrixT
from rfpca_cli.matrix_t.fitting.ecme import NEGLIGIBLE_GAIN, fit_matrix_t
from rfpca_cli.matrix_t.fitting.guard import CHANCE_GAIN, Gate, guard, log_distances_under, rough_fit, within_gate
from rfpca_cli.matrix_t.fitting.near_duplicates import NearDuplicates, find_near_duplicates
from rfpca_cli.matrix_t.fitting.start import robust_start
from rfpca_cli.matrix_t.fitting.update import Floor, Rules
from rfpca_cli.matrix_t.items import (
    Block,
    Fingerprints,
    Items,
    Mapper,
    Population,
    Without,
    fingerprints,
    items_in,
    only,
)
from rfpca_cli.matrix_t.whitening import Whitener
from rfpca_cli.options import MIN_ITEMS, FitSettings

SAMPLE_NUMBERS = 1 << 22  # the features of all the sample's items
MIN_SAMPLE = 512
MAX_SAMPLE = 4096
EIGENVALUE_FLOOR = 1e-3
PLAIN_HELD_OUT_FLOOR = 1e-8
FINE_TOL = 1e-10
# From this many cells on, passes are slow enough to stop at this tolerance. The first is about the paper's rule.
PLAIN_BIG = (10_000_000, 1e-8)
GUARDED_BIG = (1_000_000, 1e-6)
# The second rises for few items, up to this. The weights are then within about 0.3% of their limits, which is far less
# than another sample would move them.
COARSE_TOL = 3e-5
MANY_HIDDEN = 1000
MASKED_TOL = 1e-4  # under a mask of so many cells, finer steps move little but those
UNDETERMINED_TOL = 1e-4  # with too few items for a side's covariance, finer steps only creep along its floor
LONG_SIDE = 512  # beyond this, such steps take minutes in all
WARM_FROM_SAMPLES = 3  # with over this many times the sample's items, the first steps use the sample alone
WARM_STEPS = 10


@dataclass(frozen=True)
class Sample:
    """The distinct items of a random sample, on which all work that must not grow with the data is done."""

    items: Items
    ids: Ints
    duplicates: Ints  # the ids of the duplicates and near-duplicates that were left out
    repeated: Fingerprints  # of the items that have exact duplicates
    near_duplicates: NearDuplicates | None
    near_duplicate_counts: Ints  # how many items of the sample each of its runs has


@dataclass(frozen=True)
class Fitted:
    model: MatrixT
    sample: Sample
    excluded: Ints  # the ids of the items that were set aside
    floor: Floor
    history: tuple[float, ...] = ()  # the log-likelihood at the start and after each iteration
    converged: bool = False

    @property
    def sample_inliers(self) -> Bools:
        return ~np.isin(self.sample.ids, self.excluded)


def sample_size(shape: tuple[int, int]) -> int:
    return min(max(items_in(SAMPLE_NUMBERS, shape), MIN_SAMPLE), MAX_SAMPLE)


def fit_items(
    items: Population, settings: FitSettings, on_pass: Callable[[], None] = lambda: None, mapper: Mapper = map
) -> Fitted:
    """Fit the matrix-t. `on_pass` is called before each pass over the items."""
    size = sample_size(items.shape)
    sample = _draw(items, size, settings.seed)
    start, rows, cols = robust_start(sample.items, sample.ids, settings.df, settings.seed)
    floor = Floor(PLAIN_HELD_OUT_FLOOR if settings.plain else EIGENVALUE_FLOOR, rows, cols)
    rules = Rules(expanded=settings.algorithm == "px-ecme", estimate_df=settings.df is None)
    excluded: Ints = np.empty(0, np.int64)

    if settings.plain:
        _require_enough_for_plain(items)
    else:
        rules = replace(rules, floor=floor)
        gate, inliers = guard(
            sample.items, sample.ids, start, rules, seed=settings.seed, on_pass=on_pass, mapper=mapper
        )
        start = gate.model
        rules = replace(rules, weight_cap=gate.weight_cap(int(inliers.sum())))
        excluded = np.union1d(sample.ids[~inliers], sample.duplicates)
        if items.count > size:
            on_pass()
            whitener = Whitener(gate.model, triangular=True, rough=True)
            refused_in = partial(_refused_ids, gate, whitener, sample.repeated, sample.near_duplicates)
            excluded = np.union1d(excluded, np.concatenate(list(Without(items, sample.ids).map(refused_in))))

    if items.count > WARM_FROM_SAMPLES * size:
        # The first, long steps are cheap on the sample. They go on until a step is within the sampling error.
        warming = replace(rules, expanded=True, floor=floor)
        start = rough_fit(Without(sample.items, excluded), start, warming, WARM_STEPS, least_gain=CHANCE_GAIN)
    tol = settings.tol or _default_tol(items, sample, plain=settings.plain)
    fit = fit_matrix_t(Without(items, excluded), start, rules, tol=tol, max_iter=settings.max_iter, on_pass=on_pass)
    return Fitted(fit.model, sample, excluded, floor, fit.history, fit.converged)


def fit_roughly(items: Population, seed: int) -> Fitted:
    """Take one step for each factor, on the items that are near the cells' medians, in a tenth of a fit's time."""
    sample = _draw(items, sample_size(items.shape), seed)
    start, rows, cols = robust_start(sample.items, sample.ids, df=None, seed=seed)
    gate, inliers = within_gate(start, log_distances_under(sample.items, start))
    floor = Floor(EIGENVALUE_FLOOR, rows, cols)
    excluded = sample.ids[~inliers]
    rules = Rules(estimate_df=False, floor=floor, weight_cap=gate.weight_cap(int(inliers.sum())))
    model = rough_fit(Without(sample.items, excluded), start, rules, steps=2, by_turns=True)
    return Fitted(model, sample, excluded, floor)


def _refused_ids(
    gate: Gate, whitener: Whitener, repeated: Fingerprints, near: NearDuplicates | None, block: Block
) -> Ints:
    """The items of a block that the gate refuses, or that are duplicates of an item of the sample."""
    refused = ~gate.admits(whitener.log_distances(block))
    if len(repeated):
        refused |= np.isin(fingerprints(block), repeated)
    if near is not None:
        refused |= near.runs_of(block) >= 0
    return block.ids[refused]


def _default_tol(items: Items, sample: Sample, *, plain: bool) -> float:
    if max(sample.items.map(lambda block: block.hidden)) > MANY_HIDDEN:
        return MASKED_TOL
    short, long = sorted(items.shape)
    if long > max(items.count * short, LONG_SIDE):
        return UNDETERMINED_TOL
    cells, tol = PLAIN_BIG if plain else GUARDED_BIG
    if items.count * math.prod(items.shape) < cells:
        return FINE_TOL
    return tol if plain else min(max(NEGLIGIBLE_GAIN / items.count, tol), COARSE_TOL)


def _draw(items: Population, size: int, seed: int) -> Sample:
    drawn = items.sample(size, seed)
    found = drawn.map(lambda block: (block.ids, fingerprints(block)))
    ids, hashes = map(np.concatenate, zip(*found, strict=True))
    distinct, first, counts = np.unique(hashes, return_index=True, return_counts=True)
    _require_enough(usable=len(ids), distinct=len(distinct))
    kept = np.sort(ids[first])
    run_sizes = np.empty(0, np.int64)
    near = find_near_duplicates(only(drawn, ids, kept), kept, seed)
    if near is not None:
        runs = np.concatenate(list(drawn.map(near.runs_of)))
        kept = np.union1d(np.setdiff1d(kept, ids[runs >= 0]), near.originals)
        run_sizes = np.bincount(runs[runs >= 0])
    duplicates = np.setdiff1d(ids, kept)
    return Sample(
        items=Without(drawn, duplicates),
        ids=kept,
        duplicates=duplicates,
        repeated=distinct[counts > 1],
        near_duplicates=near,
        near_duplicate_counts=run_sizes,
    )


def _require_enough(*, usable: int, distinct: int) -> None:
    if distinct >= MIN_ITEMS:
        return
    if distinct == 1 and usable > 1:
        cause = "the items are all identical, as from a frozen camera or logger"
    else:
        cause = f"too few items to fit: found {distinct} {'different' if distinct < usable else 'usable'}"
    raise FitError(
        f"{cause}, and a fit needs at least {MIN_ITEMS} different items",
        "Add more items (100 or more work best), or score these against a model fitted on others.",
    )


def _require_enough_for_plain(items: Items) -> None:
    rows, cols = items.shape
    needed = math.ceil(max(rows / cols, cols / rows)) + 2
    if items.count < needed:
        raise FitError(
            f"too few items for --plain: found {items.count}, and items of {rows}x{cols} need at least {needed}",
            "Add more items, or leave out --plain.",
        )
