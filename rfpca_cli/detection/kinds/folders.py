"""Kinds that folders name: sending a file to its folder's kind, and finding those that look like another.

An item's *margin* is the log of its distance from its folder's kind over that from the nearest other kind.
"""

import os
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rfpca_cli.arrays import Floats, Ints
from rfpca_cli.detection.calibration import TAIL_SHARE, Tail
from rfpca_cli.detection.explain.heat import throughout
from rfpca_cli.detection.kinds.routing import NO_KIND, Filing, Kind, Router, thumbnail_distances
from rfpca_cli.detection.results import Explanation, Predictions
from rfpca_cli.matrix_t.items import Block, fingerprints
from rfpca_cli.parallel.stack import Stack
from rfpca_cli.prepare.loading import Loaded
from rfpca_cli.readers.arrays import InMemory
from rfpca_cli.readers.source import Source

# The next three are checked by `kinds misfiled`.
NEAREST = 6  # the distance from a kind is the mean over this many examples, so a few misfiled ones vouch for nothing
MOST_MISFILED = 0.1  # of a fit without --clean
REACH = 2.0  # an item looks like a kind only within this multiple of its spread
ITSELF = 1e-5  # an example this near is the item itself, but for rounding
MIN_SCALE = 0.05  # of the margins' tail
MISFILED = "It lies in the folder of kind {}, but looks like kind {}."


def fit_filing(kinds: Sequence[Kind], *, clean: bool) -> Filing:
    """Learn from the kinds' own examples which margins are normal."""
    own = np.repeat(range(len(kinds)), [len(kind.distinct) for kind in kinds])
    margins, _ = _margins(_distances(np.concatenate([kind.distinct for kind in kinds]), own, kinds), own)
    censored = 0 if clean else MOST_MISFILED * len(margins)
    return Filing(Tail.fit(margins, TAIL_SHARE * len(margins), MIN_SCALE, censored))


def route(router: Router, loaded: Loaded, items: Block) -> Ints:
    """The place among the kinds of some items of a part: their folder's kind, or else the one that they look like."""
    if router.filing is None or not len(items):
        return router(items)
    own = _filed(router, loaded, items)
    return np.where(own == NO_KIND, _distances(router.thumbnailer(items), own, router.kinds).argmin(axis=1), own)


def with_misfiling(earlier: Predictions, router: Router, loaded: Loaded, items: Block) -> Predictions:
    """The `earlier` predictions for some items of a part, joined with the chances of their margins."""
    assert router.filing is not None
    own, tail = _filed(router, loaded, items), router.filing.margins
    distances = _distances(router.thumbnailer(items), own, router.kinds)
    margins, others = _margins(distances, own)
    judged = (own != NO_KIND) & ~np.isin(fingerprints(items), router.filing.accepted)
    reaches = REACH * np.array([kind.spread for kind in router.kinds])
    misfiled = judged & (margins > 0) & (distances.min(axis=1) < reaches[others])
    higher = np.maximum(earlier.scores, np.where(misfiled, tail(margins), 0))
    # Šidák's correction for two tests. The margin adds false alarms only as often as a normal item's is above 0.
    added = 10 ** np.minimum(higher - tail(np.zeros(1)), 0)
    scores = higher - judged * np.log10(1 + added * (1 - 10**-higher))

    def explain(at: int) -> Explanation:
        if not misfiled[at]:
            return earlier.explain_score(at)
        names = (router.kinds[kind].name.replace("{", "{{").replace("}", "}}") for kind in (own[at], others[at]))
        heat = earlier.explain_score(at).heat
        return Explanation("misfiled", MISFILED.format(*names), lambda: throughout(heat()))

    return replace(earlier, scores=scores, explain_score=explain)


def accepting(router: Router, stack: Stack) -> Router:
    """The router under which these items are never misfiled."""
    if router.filing is None:
        return router
    accepted = np.unique(np.concatenate([router.filing.accepted, *stack.map(fingerprints)]))
    return replace(router, filing=replace(router.filing, accepted=accepted))


def _filed(router: Router, loaded: Loaded, items: Block) -> Ints:
    """The place among the kinds that each item's folder names, or NO_KIND."""
    assert loaded.part is not None

    def kind_of(source: Source) -> int:
        folder = "" if isinstance(source, InMemory) else os.path.dirname(os.path.abspath(source.path))
        named = [at for at, kind in enumerate(router.kinds) if folder.endswith(os.sep + kind.name)]
        return max(named, key=lambda at: len(router.kinds[at].name), default=NO_KIND)

    runs = loaded.part.runs
    by_item = np.repeat([kind_of(run.source) for run in runs], [run.stop - run.start for run in runs])
    return by_item[items.ids - loaded.span.start]


def _distances(thumbnails: Floats, own: Ints, kinds: Sequence[Kind]) -> Floats:
    """(n, kinds): each item's distance from each kind. In its `own` kind, an item is not its own example."""
    columns = []
    for at, kind in enumerate(kinds):
        nearest = np.sort(thumbnail_distances(thumbnails, kind.distinct), axis=1)
        is_example = (own == at) & (nearest[:, 0] < ITSELF)
        nearest[is_example, :-1] = nearest[is_example, 1:]
        columns.append(nearest[:, :NEAREST].mean(axis=1) + ITSELF)
    return np.column_stack(columns)


def _margins(distances: Floats, own: Ints) -> tuple[Floats, Ints]:
    """Each item's margin, and the nearest other kind."""
    to_others = np.where(own[:, None] == np.arange(distances.shape[1]), np.inf, distances)
    return np.log(distances[np.arange(len(own)), own] / to_others.min(axis=1)), to_others.argmin(axis=1)
