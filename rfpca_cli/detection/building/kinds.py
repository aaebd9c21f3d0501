"""Sorting the items of a fit into kinds, and choosing which kinds share a detector."""

import math
import os
from dataclasses import dataclass, field, replace
from functools import partial
from operator import attrgetter

import numpy as np

from rfpca_cli.arrays import Floats, Ints
from rfpca_cli.detection.kinds.clustering import (
    LARGE_KIND,
    MIN_KIND,
    MOST_KINDS,
    Clusters,
    find_kinds,
    same_product,
    with_strays,
    with_variants,
)
from rfpca_cli.detection.kinds.routing import (
    EXAMPLES,
    NO_KIND,
    Kind,
    Router,
    Thumbnailer,
    examples_from,
    fit_filing,
    look_like_noise,
    route,
    show_surfaces,
    vary_alike,
)
from rfpca_cli.errors import RfpcaError
from rfpca_cli.matrix_t.fitting.pipeline import Sample
from rfpca_cli.matrix_t.items import Block, Items, only
from rfpca_cli.options import FitSettings
from rfpca_cli.parallel.run import Run
from rfpca_cli.parallel.stack import Stack
from rfpca_cli.prepare.loading import Loaded
from rfpca_cli.prepare.pictures import for_pictures_of, typical_shape
from rfpca_cli.prepare.preparation import Preparation
from rfpca_cli.readers.arrays import InMemory

SEARCHED, SCALE_EXAMPLES = 512, 32  # items


@dataclass(frozen=True)
class Sorting:
    """The kinds that a fit has found."""

    router: Router | None  # None if no kinds were looked for
    preparations: list[Preparation]  # for each submodel
    kind_of: Ints | None = None  # with several kinds, by id: an item's place among them, or NO_KIND
    rejected: Ints = field(default_factory=lambda: np.empty(0, int))  # the items in groups that are taken for faults

    def ids_for(self, number: int) -> Ints:
        """The items of the submodel with this number."""
        assert self.router is not None
        assert self.kind_of is not None
        own = [at for at, kind in enumerate(self.router.kinds) if kind.detector == number]
        if self.router.kinds[own[0]].reach:  # the strays are too few to learn from alone
            return np.flatnonzero(self.kind_of != NO_KIND)
        return np.flatnonzero(np.isin(self.kind_of, own))


def sort_into_kinds(run: Run, sample: Sample, settings: FitSettings) -> Sorting:
    preparation = run.stack.preparation
    recordings = preparation.shaped_like_recordings
    is_continuous = preparation.spectra is not None or (preparation.sensors and preparation.sensors.window)
    if settings.kinds == "off" or (settings.kinds == "auto" and recordings and not (settings.clean or is_continuous)):
        return Sorting(None, [preparation])
    shuffled = np.random.default_rng(settings.seed).permutation(sample.ids)
    examples = Block.joined(list(only(sample.items, sample.ids, shuffled[:SCALE_EXAMPLES]).map(lambda block: block)))
    plain_arrays = recordings and preparation.sensors is None and preparation.spectra is None
    transposed = plain_arrays and preparation.size[0] < preparation.size[1]
    thumbnailer = Thumbnailer.of(examples, 0 if recordings else preparation.channels, transposed=transposed)
    if settings.kinds == "folders":
        return _by_folders(run, thumbnailer, settings)

    searched = np.sort(shuffled[:SEARCHED])
    thumbnails = thumbnails_of(only(sample.items, sample.ids, searched), thumbnailer)
    found = _groups_in(run, searched, thumbnails, settings)

    def kind_from(members: Ints, example: int) -> Kind:
        name = run.catalog.name_of(int(searched[example]))
        return Kind("1", run.stack.count, name, 0, examples_from(thumbnails[members]))

    if len(found.kinds) < 2 and not found.faulty:
        typical = found.kinds[0] if found.kinds else np.arange(len(searched))
        return Sorting(Router(thumbnailer, (kind_from(typical, typical[0]),)), [preparation])

    members_of = (*found.kinds, *found.rejected, *found.faulty)
    groups = [kind_from(members, members.min()) for members in members_of]
    groups[-1] = replace(groups[-1], reach=found.reach)
    group_of = route_all(run.stack, Router(thumbnailer, tuple(groups)))
    for members in found.faulty:  # a small change may not sway the router
        group_of[searched[members]] = len(groups) - 1
    counts = np.bincount(group_of[group_of >= 0], minlength=len(groups))
    largest_first = np.argsort(-counts[: len(found.kinds)], kind="stable").tolist()
    kind_of = np.select([group_of == at for at in largest_first], range(len(largest_first)), NO_KIND)
    kinds = [replace(groups[at], name=str(name), items=int(counts[at])) for name, at in enumerate(largest_first, 1)]
    rejected = np.flatnonzero(group_of >= len(found.kinds))
    return replace(_with_submodels(run, Router(thumbnailer, tuple(kinds)), kind_of), rejected=rejected)


def _groups_in(run: Run, ids: Ints, thumbnails: Floats, settings: FitSettings) -> Clusters:
    """Recordings have kinds only under --clean, because an operating state cannot be told from a fault."""
    pictures, clean = not run.stack.preparation.shaped_like_recordings, settings.clean
    found = Clusters([], [], too_many=False)
    if pictures or clean:
        found = cluster(run, ids, thumbnails, pictures=pictures, clean=clean)
    if found.too_many:
        run.listener.warn(
            f"there are more than {MOST_KINDS} kinds of item, so the most similar ones are taken as one kind. "
            "Fit a model for each family of products to find more faults"
        )
    if not pictures:
        return with_strays(found, thumbnails, clean=clean)
    # Under --clean the user's word decides, but is questioned where a group would otherwise be taken for faults.
    varied = with_variants(found, thumbnails)
    if passing := varied.faulty if clean else varied.doubtful:
        examples = "; ".join(run.catalog.name_of(int(ids[group.min()])) for group in passing)
        run.listener.warn(
            f"{sum(map(len, passing)) / len(ids):.0%} of the items, such as {examples}, are unlike the commonest "
            "ones, but are taken as normal. If they are faulty, fit a model without them"
        )
    return found if clean else varied


def cluster(run: Run, ids: Ints, thumbnails: Floats, *, pictures: bool, clean: bool) -> Clusters:
    noise = np.zeros(len(ids), bool)
    shapes = np.ones((len(ids), 2), int)
    if pictures:
        noise = look_like_noise(thumbnails, run.stack.preparation.size)
        shapes = np.array([run.catalog.locate(item)[0].shape for item in ids.tolist()])
    return find_kinds(thumbnails, noise, shapes, clean=clean)


def thumbnails_of(items: Items, thumbnailer: Thumbnailer) -> Floats:
    parts = items.map(lambda block: [thumbnailer(chunk) for chunk in block.chunks()])
    return np.concatenate([each for part in parts for each in part])


def route_all(stack: Stack, router: Router) -> Ints:
    """Each item's place among the router's kinds, by id. It is NO_KIND for an item that cannot be used."""
    kind_of = np.full(stack.count, NO_KIND)
    for ids, places in stack.map_loaded(partial(_routed, router, stack.preparation)):
        kind_of[ids] = places
    return kind_of


def _routed(router: Router, preparation: Preparation, loaded: Loaded) -> tuple[Ints, Ints]:
    block, _ = loaded.finish(preparation)
    return block.ids, route(router, loaded, block)


def _by_folders(run: Run, thumbnailer: Thumbnailer, settings: FitSettings) -> Sorting:
    sources = run.catalog.sources
    if any(isinstance(source, InMemory) for source in sources):
        raise RfpcaError("an array in memory lies in no folder", 'Give files, or kinds="auto".')
    folders = [os.path.dirname(os.path.abspath(source.path)) for source in sources]
    names = [os.path.basename(folder) for folder in folders]
    if len(set(names)) == 1 < len(set(folders)):  # as with bottle/good and screw/good
        names = [os.path.relpath(folder, os.path.commonpath(folders)) for folder in folders]
    usable = np.concatenate(list(run.stack.map(attrgetter("ids"))))
    distinct, of_source = np.unique(names, return_inverse=True)
    folder_of = np.repeat(of_source, list(map(len, run.catalog.spans)))[usable]
    counts = np.bincount(folder_of)
    if (count := np.count_nonzero(counts)) > MOST_KINDS:
        raise RfpcaError(
            f"{run.catalog.label}: --kinds folders finds {count} folders, and a model holds up to {MOST_KINDS} kinds",
            "Fit a model for each family of products, or leave the option out.",
        )
    kinds: list[Kind] = []
    kind_of = np.full(run.stack.count, NO_KIND)
    for at in np.argsort(-counts, kind="stable")[:count]:
        ids = usable[folder_of == at]
        some = run.stack.select(np.sort(np.random.default_rng(settings.seed).permutation(ids)[:EXAMPLES]))
        kind_of[ids] = len(kinds)
        example = run.catalog.name_of(int(ids[0]))
        kinds.append(Kind(str(distinct[at]), len(ids), example, 0, examples_from(thumbnails_of(some, thumbnailer))))
    if len(kinds) == 1:
        return Sorting(Router(thumbnailer, tuple(kinds)), [run.stack.preparation])
    return _with_submodels(run, Router(thumbnailer, tuple(kinds), fit_filing(kinds, clean=settings.clean)), kind_of)


def preparation_for(run: Run, ids: Ints) -> Preparation:
    """The preparation of a kind with these items."""
    spread = ids[:: math.ceil(len(ids) / SEARCHED)].tolist()
    shape = typical_shape((run.catalog.locate(item)[0].shape, 1) for item in spread)
    return for_pictures_of(run.stack.preparation, shape)


def _with_submodels(run: Run, router: Router, kind_of: Ints) -> Sorting:
    """Give each kind a submodel. The kinds come largest first."""
    kinds = list(router.kinds)
    preparations: list[Preparation] = []
    firsts: list[Kind] = []  # the largest kind of each submodel

    def can_share(kind: Kind, own: Preparation, number: int) -> bool:
        first, its = firsts[number], preparations[number]
        if kind.reach or (own.size, own.copy) != (its.size, its.copy):
            return False
        if kind.items < MIN_KIND:
            return True
        pair = kind.thumbnails, first.thumbnails
        if not router.thumbnailer.channels:
            # States that vary alike teach one detector more than each would teach its own.
            return first.items < LARGE_KIND or (router.filing is None and vary_alike(*pair))
        # Different parts need their own templates, however few pictures there are.
        return first.items < LARGE_KIND and (all(map(show_surfaces, pair)) or same_product(*pair))

    for at, kind in enumerate(kinds):
        own = preparation_for(run, np.flatnonzero(kind_of == at))
        number = next((each for each in range(len(firsts))[::-1] if can_share(kind, own, each)), len(firsts))
        if number == len(firsts):
            firsts.append(kind)
            preparations.append(own)
        kinds[at] = replace(kind, detector=number)
    return Sorting(replace(router, kinds=tuple(kinds)), preparations, kind_of)
