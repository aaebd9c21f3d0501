"""The check by order: whether it applies, its pass over the frames, and the scorer that gives its results."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, chain, groupby
from typing import ClassVar

import numpy as np

from rfpca_cli.arrays import Floats, Ints, Numbers
from rfpca_cli.detection.detector import Detector
from rfpca_cli.detection.explain.heat import distance_heat, to_unit_peak
from rfpca_cli.detection.features.pooling import spread_out
from rfpca_cli.detection.order.deciding import is_a_run
from rfpca_cli.detection.order.describing import described
from rfpca_cli.detection.order.judging import REASONS, SENTENCES, Judgement, Records, judge_run
from rfpca_cli.detection.results import Explanation, Predictions
from rfpca_cli.detection.views.overall import EXTREME
from rfpca_cli.errors import FitError, RfpcaError
from rfpca_cli.matrix_t.distribution import MatrixT, expected_weights
from rfpca_cli.matrix_t.items import Block, Fingerprints, fingerprints, slices
from rfpca_cli.matrix_t.whitening import Whitener
from rfpca_cli.options import DEFAULT_THRESHOLD
from rfpca_cli.parallel.local import Store
from rfpca_cli.parallel.run import Run
from rfpca_cli.prepare.loading import PART_CELLS, Loaded, Part, cut_into_parts
from rfpca_cli.prepare.preparation import Preparation

LEAST_FRAMES = 16
TASK_FRAMES = 48  # at least; each task reads two more, which are its neighbours
MEMORY_SHARE = 64  # this part of the budget holds the records, and the rest of them go to a temporary file


@dataclass(frozen=True)
class Order:
    """What the order says of a run's usable frames."""

    ids: Ints
    judgement: Judgement  # by the frames' positions in `ids`

    @property
    def flagged(self) -> Ints:
        return self.ids[self.judgement.scores > DEFAULT_THRESHOLD]


def find_order(run: Run, *, forced: bool) -> Order | None:
    """Judge the items by their order, if they are the frames of a run or that is `forced`."""
    stack = run.stack
    if stack.preparation.shaped_like_recordings:
        if forced:
            raise FitError("--order on is for frames, and these items are recordings", "Leave the option out.")
        return None
    ids, hashes = map(np.concatenate, zip(*stack.map(_identities), strict=True))
    distinct = ids[np.diff(hashes, prepend=hashes[:1] + 1) != 0]
    if forced and len(distinct) < LEAST_FRAMES:
        cause = f"--order on needs at least {LEAST_FRAMES} different frames, and there are {len(distinct)}"
        raise FitError(cause, "Add more frames, or leave the option out.")
    if not forced and (len(distinct) < LEAST_FRAMES or not is_a_run(stack, distinct)):
        return None
    lengths = list(map(len, run.catalog.spans))
    joins = [first for first, length in zip(accumulate(lengths), lengths[1:], strict=False) if length > 1]
    with closing(Store(run.memory // MEMORY_SHARE)) as store:
        records, changed = _kept_records(run, ids, store)
        join_positions = set(np.searchsorted(ids, joins).tolist())
        return Order(ids, judge_run(records, changed, join_positions, stack.local.in_order))


def _identities(block: Block) -> tuple[Ints, Fingerprints]:
    return block.ids, fingerprints(block)


def _kept_records(run: Run, ids: Ints, store: Store) -> tuple[Records, Ints]:
    """Describe every frame. Returns the function that fetches records, and each frame's count of changed pixels."""
    tasks = _tasks(run, ids)
    run.listener.begin("Comparing frames", len(ids))
    fetchers, changed = [], []
    for records in run.stack.engine.stream(partial(_describe, tasks, ids), [parts[0] for parts in tasks.values()]):
        fetchers.append(store.keep_value(records, records.nbytes))
        changed.append(records["changed"].copy())
        run.listener.advance(len(records))
    starts = np.cumsum([0, *map(len, changed)])

    def fetch(positions: Ints) -> Numbers:
        owners = np.searchsorted(starts, positions, side="right") - 1
        runs = groupby(zip(owners.tolist(), positions.tolist(), strict=True), lambda pair: pair[0])
        return np.concatenate([fetchers[owner]()[[at - starts[owner] for _, at in own]] for owner, own in runs])

    return fetch, np.concatenate(changed)


def _tasks(run: Run, ids: Ints) -> dict[int, list[Part]]:
    """The parts of each task at the frames' own size, between a frame on each side; by the id of the one before.

    At an end of the run, the third frame from there stands in for the missing neighbour.
    """
    common = run.stack.preparation
    native = common.with_geometry(common.input_shape, common.input_shape, None)
    padded = [int(ids[2]), *ids.tolist(), int(ids[-3])]
    tasks, parts, start = {}, [], 0
    for part in cut_into_parts(run.catalog, native, run.memory // MEMORY_SHARE):
        parts.append(replace(part, complete=True))
        stop = int(np.searchsorted(ids, part.span.stop))
        if stop - start >= TASK_FRAMES or start < stop == len(ids):
            before, after = (Part.of_item(run.catalog, padded[at], native) for at in (start, stop + 1))
            tasks[padded[start]] = [replace(before, complete=True), *parts, replace(after, complete=True)]
            parts, start = [], stop
    return tasks


def _describe(tasks: dict[int, list[Part]], ids: Ints, before: Loaded) -> Numbers:
    parts = tasks[before.span.start]

    def pieces() -> Iterator[Numbers]:
        for part, loaded in zip(parts, chain([before], (part() for part in parts[1:])), strict=True):
            usable = ids[slice(*np.searchsorted(ids, [part.span.start, part.span.stop]))]
            if not np.isin(usable, loaded.ids).all():
                cause = f"{part.runs[0].source.name}, or a file after it, could not be read a second time"
                raise RfpcaError(cause, "Run again when nothing is writing to the inputs.")
            values = loaded.where(np.isin(loaded.ids, usable)).finish(part.preparation)[0].values
            rows, cols = part.preparation.size
            planes = values.reshape(len(values), rows, part.preparation.channels, cols).swapaxes(1, 2)
            yield from (planes[some] for some in slices(len(planes), 2 * PART_CELLS // (rows * values.shape[2])))

    return described(pieces())


@dataclass(frozen=True, eq=False)
class OrderScorer:
    """It stands in for a detector, and knows the frames of one run by their ids. So it is never saved."""

    adaptable: ClassVar[bool] = False
    format_version: ClassVar[int] = Detector.format_version
    copy_model = normal_spectra = normalisation = network = image_statistics = usual_length = None

    order: Order
    model: MatrixT
    whitener: Whitener
    preparation: Preparation

    @property
    def calibrated_on(self) -> int:
        return len(self.order.ids) - len(self.order.flagged)

    def predict(self, block: Block) -> Predictions:
        whitened = map(self.whitener, block.chunks())
        weights = np.concatenate([expected_weights(each.distances, self.model.df, each.observed) for each in whitened])
        positions = np.searchsorted(self.order.ids, block.ids)
        return Predictions(
            weights=weights,
            scores=self.order.judgement.scores[positions],
            explain_score=lambda at: self._explanation(int(positions[at])),
            explain_weight=lambda at: Explanation("extreme", EXTREME, partial(self._shares, block.item(at))),
            learnt_from=np.ones(len(block), bool),
        )

    def check(self, item: Block) -> None:
        """It has no stored arrays."""

    def _shares(self, item: Block) -> Floats:
        return to_unit_peak(distance_heat(self.model, Whitener(self.model)(item), self.preparation.channels))

    def _explanation(self, position: int) -> Explanation:
        reason = REASONS[self.order.judgement.reasons[position]]
        return Explanation(reason, SENTENCES[reason], partial(self._heat, position, reason))

    def _heat(self, position: int, reason: str) -> Floats:
        found = self.order.judgement
        if (peak := int(found.peaks[position])) < 0:
            return to_unit_peak(spread_out(found.maps[position].astype(np.float32) + 1, self.preparation.size))
        heat = np.zeros(self.preparation.input_shape, np.float32)
        cells = {"spot": heat.reshape(-1), "row": heat, "column": heat.T}
        cells[reason][peak] = 1
        return heat
