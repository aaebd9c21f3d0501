"""A model's kinds, and telling which of them an item belongs to: by its thumbnail, or by its file's folder.

A thumbnail is (planes, down, across). Its planes are the level of each channel, and last the log of the fine detail.
An item's *margin* is the log of its distance from its folder's kind over that from the nearest other kind.
"""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from rfpca_cli.arrays import Bools, Floats, Ints
from rfpca_cli.detection.calibration import TAIL_SHARE, Tail
from rfpca_cli.detection.explain.heat import throughout
from rfpca_cli.detection.features.pooling import windows
from rfpca_cli.detection.reference import squared_distances
from rfpca_cli.detection.results import Explanation, Predictions
from rfpca_cli.matrix_t.items import Block, Fingerprints, fingerprints
from rfpca_cli.options import Shape
from rfpca_cli.parallel.stack import Stack
from rfpca_cli.prepare.loading import Loaded
from rfpca_cli.readers.arrays import InMemory
from rfpca_cli.readers.source import Source

EXAMPLES = 64  # thumbnails of each kind; fewer are repeated, so that the file's size does not depend on their number
NO_KIND = -1
SIDE = 16
UNIT_QUANTILES = (0.02, 0.98)  # a unit is a quarter of the range between these
DETAIL_FLOOR = 0.01  # in units; added before a log is taken, so that a flat area has a finite one
DETAIL_WEIGHT = 0.7
WILD = 30.0  # in units; no cell counts for more
MIN_OBSERVED = 0.25  # a thumbnail's cell is missing unless more than this share of it was observed
NOISE_DETAIL = 2.26  # in deviations: cells of pure noise differ from the next by 1.13, both down and across
MOST_PATTERN = 2.0  # times the variance that pure noise leaves in a thumbnail
SURFACE_PATTERN = 1.25  # times the fine detail; paper has 1, solar cells 1.6, and parts 3 or more

# The rest are for kinds that folders name. The next three are checked by `kinds misfiled`.
NEAREST = 6  # the distance from a kind is the mean over this many examples, so a few misfiled ones vouch for nothing
MOST_MISFILED = 0.1  # of a fit without --clean
REACH = 2.0  # an item looks like a kind only within this multiple of its spread
ITSELF = 1e-5  # an example this near is the item itself, but for rounding
MIN_SCALE = 0.05  # of the margins' tail
MISFILED = "It lies in the folder of kind {}, but looks like kind {}."


@dataclass(frozen=True, eq=False)
class Thumbnailer:
    """Gives the level and the log of the detail in each cell of a grid. A recording's sensors are never averaged."""

    channels: int  # of pictures, or 0 for recordings
    transposed: bool  # whether a recording has a sensor in each row
    centres: Floats  # one for pictures, or one for each sensor
    units: Floats

    @classmethod
    def of(cls, examples: Block, channels: int, *, transposed: bool) -> "Thumbnailer":
        examples = examples if channels else examples.as_compared()
        values = examples.values.mT if transposed else examples.values
        columns = values[:, ::2, ::2].reshape(-1, 1) if channels else values.reshape(-1, values.shape[2])
        if examples.gaps:
            columns = np.where(np.isnan(columns).all(axis=0), 0, columns)
        quantile = np.nanquantile if examples.gaps else np.quantile
        low, high = quantile(columns.astype(np.float64), UNIT_QUANTILES, axis=0)
        return cls(channels, transposed, low / 2 + high / 2, units=np.where(high > low, high / 4 - low / 4, np.inf))

    def __call__(self, block: Block) -> Floats:
        """The items' thumbnails. They are NaN where cells are missing."""
        block = block if self.channels else block.as_compared()
        values = block.values.mT if self.transposed else block.values
        exact = np.float32 if values.dtype.itemsize <= 2 else np.float64
        with np.errstate(over="ignore", invalid="ignore"):
            cells = np.subtract(values, self.centres.astype(exact), dtype=exact)
            cells *= (1 / self.units).astype(exact)
        cells = np.clip(cells, -WILD, WILD, out=cells).astype(np.float32, copy=False)
        count, rows, cols = cells.shape
        channels = self.channels or 1
        planes = cells.reshape(count, rows, channels, cols // channels).swapaxes(1, 2)
        green = planes[:, channels // 2, None]
        detail = _step_sizes(green, axis=2)
        if self.channels:
            detail += _step_sizes(green, axis=3)
        pool = self._pooled_with_gaps if block.gaps else self._pooled
        return np.concatenate([pool(planes), DETAIL_WEIGHT * np.log(pool(detail) + DETAIL_FLOOR)], axis=1)

    def _pooled(self, planes: Floats) -> Floats:
        down = windows(planes.shape[2], SIDE) @ planes
        return down @ windows(planes.shape[3], SIDE).T if self.channels else down

    def _pooled_with_gaps(self, planes: Floats) -> Floats:
        observed = self._pooled((~np.isnan(planes)).astype(np.float32))
        return self._pooled(np.nan_to_num(planes)) / np.where(observed > MIN_OBSERVED, observed, np.nan)


@dataclass(frozen=True, eq=False)
class Kind:
    name: str
    items: int
    example: str  # an item's name
    detector: int  # its place among the model's; small kinds share one
    thumbnails: Floats
    # Only the strays' kind has one: an item goes to it only within this distance of an example.
    reach: float | None = field(default=None, metadata={"earlier": None})

    @cached_property
    def distinct(self) -> Floats:
        """Its thumbnails, without those that are repeated."""
        return self.thumbnails[np.unique(np.nan_to_num(self.thumbnails), axis=0, return_index=True)[1]]

    @cached_property
    def spread(self) -> float:
        """The mean distance between its examples."""
        return float(thumbnail_distances(self.thumbnails, self.thumbnails).mean())


@dataclass(frozen=True, eq=False)
class Filing:
    """What is normal for an item that lies in its kind's folder."""

    margins: Tail
    accepted: Fingerprints = field(default_factory=lambda: np.empty(0, np.uint64))  # items that pass in any folder


@dataclass(frozen=True, eq=False)
class Router:
    thumbnailer: Thumbnailer
    kinds: tuple[Kind, ...]
    # With one, a file is judged as its folder's kind.
    filing: Filing | None = field(default=None, metadata={"earlier": None})

    def __call__(self, block: Block) -> Ints:
        """Each item's place in `kinds`, which is that of the nearest example."""
        if len(self.kinds) == 1 or not len(block):
            return np.zeros(len(block), np.intp)
        thumbnails = np.concatenate([self.thumbnailer(chunk) for chunk in block.chunks()])
        distances = thumbnail_distances(thumbnails, self._examples)
        reaches = np.repeat([kind.reach or np.inf for kind in self.kinds], EXAMPLES)
        return np.where(distances < reaches, distances, np.inf).argmin(axis=1) // EXAMPLES

    @cached_property
    def _examples(self) -> Floats:
        return np.concatenate([kind.thumbnails for kind in self.kinds], dtype=np.float64)


def examples_from(thumbnails: Floats) -> Floats:
    """Evenly spaced thumbnails, as a `Kind` keeps them."""
    return thumbnails[np.arange(EXAMPLES) * len(thumbnails) // EXAMPLES].astype(np.float16)


def thumbnail_distances(some: Floats, others: Floats) -> Floats:
    """The table of mean squared differences between thumbnails, over the cells that both have."""
    left, right = (each.reshape(len(each), others[0].size).astype(np.float64) for each in (some, others))
    has_left, has_right = ~np.isnan(left), ~np.isnan(right)
    if has_left.all() and has_right.all():
        return np.maximum(squared_distances(left, right), 0) / left.shape[1]
    left, right = np.nan_to_num(left), np.nan_to_num(right)
    sums = np.square(left) @ has_right.T + has_left @ np.square(right).T - 2 * left @ right.T
    counts = has_left.astype(np.float64) @ has_right.T
    return np.where(counts, np.maximum(sums, 0) / np.maximum(counts, 1), WILD**2)


def look_like_noise(thumbnails: Floats, shape: Shape) -> Bools:
    """Whether each picture, of this shape, has no more pattern than its own noise would leave in a thumbnail."""
    averaging = np.prod([np.square(windows(side, SIDE)).sum(axis=1).mean() for side in shape])
    pattern = np.nanvar(_green(thumbnails), axis=(1, 2))
    return pattern < MOST_PATTERN * averaging * np.square(_noise_levels(thumbnails))


def show_surfaces(thumbnails: Floats) -> bool:
    """Whether some pictures have hardly more pattern than fine detail, stripes apart, and so no part to align."""
    pattern = np.nan_to_num(_green(thumbnails)).astype(np.float64)
    for axis in (1, 2):
        pattern -= pattern.mean(axis=axis, keepdims=True)
    return bool(np.median(pattern.std(axis=(1, 2)) / _noise_levels(thumbnails)) < SURFACE_PATTERN)


def vary_alike(some: Floats, others: Floats) -> bool:
    """Whether two sets of recordings have the same fine detail within a factor of 2, on average over the sensors."""
    first, second = (np.nan_to_num(each[:, -1]).mean(axis=(0, 1), dtype=np.float64) for each in (some, others))
    return bool(np.sqrt(np.mean(np.square(first - second))) < DETAIL_WEIGHT * np.log(2))


def _step_sizes(planes: Floats, axis: int) -> Floats:
    """How much each cell differs from the next. The last cell is compared with the one before."""
    last_but_one = planes.take([-min(2, planes.shape[axis])], axis)
    return np.abs(np.diff(planes, axis=axis, append=last_but_one))


def _green(thumbnails: Floats) -> Floats:
    """The level of the green channel, or of the only one."""
    return thumbnails[:, thumbnails.shape[1] // 2 - 1]


def _noise_levels(thumbnails: Floats) -> Floats:
    """Each picture's standard deviation, if its detail is all noise."""
    log_detail = np.nanmean(thumbnails[:, -1], axis=(1, 2), dtype=np.float64) / DETAIL_WEIGHT
    return np.exp(log_detail) / NOISE_DETAIL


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
