"""Judging a recording that lacks some sensors, by a detector that is fitted without them.

The detector's features mix the sensors, so it trusts nothing beside a gap, and would miss a fault in the sensors that
are there. So a model keeps some of its recordings. When an item needs it, a reduced detector is fitted to those.
"""

import pickle
import threading
import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from operator import add
from typing import ClassVar, Self

import numpy as np

from rfpca_cli.arrays import Bools, Floats, Ints, Numbers
from rfpca_cli.detection.building.training import input_spec
from rfpca_cli.detection.checks import Context
from rfpca_cli.detection.detector import Detector
from rfpca_cli.detection.in_sample import InSampleCorrection
from rfpca_cli.detection.reference import PROTOTYPES, padded
from rfpca_cli.detection.results import Explanation, InputSpec, Interval, Predictions
from rfpca_cli.detection.training.adaptation import adapt, with_accepted_passing
from rfpca_cli.detection.training.pipeline import ROUGH, DetectorFit, train_detector
from rfpca_cli.detection.training.sample import Workers
from rfpca_cli.errors import FitError
from rfpca_cli.matrix_t.distribution import MatrixT
from rfpca_cli.matrix_t.fitting.pipeline import fit_items
from rfpca_cli.matrix_t.items import COPY, DETAILS, LENGTHS, Block, Items, Result, Total
from rfpca_cli.options import DEFAULT_THRESHOLD, FitSettings
from rfpca_cli.parallel.local import Store
from rfpca_cli.parallel.run import Run
from rfpca_cli.prepare.loading import Loaded
from rfpca_cli.prepare.preparation import Preparation

# If these numbers hold too few recordings, none are kept. They then have so many sensors that a gap hides only a few.
KEPT_NUMBERS, LEAST_KEPT = 1 << 21, 100
# A gap is long if it is as high as one place, and has more cells than scattered dropouts give by chance. Otherwise
# nearly every item would need a detector of its own.
LONG_GAP, LEAST_GAP_CELLS = 1 / 16, 4
HELD_BYTES, SPILLED_BYTES = 16 << 20, 2 << 30  # of fitted detectors, in memory and on disk
USUAL_HOLE = 0.9  # a cell that this share of the kept recordings lack is no gap of an item's own
MOST_MISSING = 0.75  # of the cells of a kept recording that a reduced detector learns from


@dataclass(frozen=True, eq=False)
class Kept:
    """Recordings as a model file holds them: in the detector's units, so that float32 serves any data."""

    count: int
    values: Floats
    copies: Floats | None
    details: Floats | None
    lengths: Numbers | None

    @classmethod
    def of(cls, items: Block, detector: Detector, slots: int) -> "Kept":
        def standard(cells: Numbers, model: MatrixT) -> Floats:
            with np.errstate(over="ignore"):
                return padded(((cells - model.mean) / model.cell_scale).clip(-1e30, 1e30).astype(np.float32), slots)

        values = standard(items.values, detector.model)
        copies = None if detector.copy_model is None else standard(items.extras[COPY], detector.copy_model)
        details, lengths = (
            padded(items.extras[name], slots) if name in items.extras else None for name in (DETAILS, LENGTHS)
        )
        return cls(len(items), values, copies, details, lengths)

    def block(self, detector: Detector) -> Block:
        model = detector.model
        copy_model = detector.copy_model or model
        copies = None if self.copies is None else copy_model.mean + self.copies * copy_model.cell_scale
        arrays = {COPY: copies, DETAILS: self.details, LENGTHS: self.lengths}
        values = model.mean + self.values * model.cell_scale
        extras = {name: array for name, array in arrays.items() if array is not None}
        return Block(np.arange(len(values)), values, gaps=True, extras=extras)[: self.count]


class _DetectorCache:
    """Fits each detector once, and one at a time. All but the first few wait on disk. A copy starts empty."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._start_afresh()

    def __reduce__(self) -> tuple[type[Self], tuple[()]]:
        return type(self), ()

    def get(self, key: bytes, fit: Callable[[], Detector | None]) -> Detector | None:
        with self._lock:
            if key not in self._fetches:
                if self._nbytes > SPILLED_BYTES:
                    self._close()
                    self._start_afresh()
                detector = fit()
                nbytes = len(pickle.dumps(detector, pickle.HIGHEST_PROTOCOL))
                self._fetches[key] = self._store.keep_value(detector, nbytes)
                self._nbytes += nbytes
            return self._fetches[key]()

    def _start_afresh(self) -> None:
        self._store = Store(HELD_BYTES)
        self._close = weakref.finalize(self, self._store.close)
        self._fetches: dict[bytes, Callable[[], Detector | None]] = {}
        self._nbytes = 0


@dataclass(frozen=True, eq=False)
class ReducedDetectors:
    attribute: ClassVar[str] = "reduced"
    calibrated_on: ClassVar[None] = None

    fitted: Kept
    accepted: tuple[Kept, ...]
    spec: InputSpec
    axis: int  # of an item's sensors
    clean: bool
    seed: int
    # By the whole detector's sketches, the logs of the factors that make each accepted recording itself pass.
    known: tuple[InSampleCorrection, ...] = field(default=(), metadata={"earlier": ()})

    def accept(self, run: Run, ids: Ints, examples: Block | None, threshold: float, context: Context) -> Self:
        if examples is None:
            return self
        detector = context.detector
        adapted = replace(self, accepted=(*self.accepted, Kept.of(examples, detector, len(examples))))

        def scored(block: Block) -> tuple[Floats, Floats] | None:
            scores = adapted._scores(block, detector)
            some = scores > 0
            return (detector.measure(block[some]).measures.sketches, scores[some]) if some.any() else None

        items = _InMemory(examples) if len(examples) == len(ids) else run.stack.select(ids, context.preparation)
        if not (found := list(filter(None, items.map(scored)))):
            return adapted
        sketches, scores = map(np.concatenate, zip(*found, strict=True))
        passing = with_accepted_passing(detector, sketches, scores, threshold).adaptation
        assert passing is not None
        return replace(adapted, known=(*self.known, passing.known[-1]))

    def validate(self, context: Context) -> None:
        for kept in (self.fitted, *self.accepted):
            kept.block(context.detector)

    def predict(self, earlier: Predictions, items: Block, loaded: Loaded, context: Context) -> Predictions:
        """An item that lacks sensors gets the higher of the two scores."""
        scores = self._scores(items, context.detector)
        raised = scores > earlier.scores
        if not raised.any():
            return earlier

        def explain(at: int) -> Explanation:
            return self._explain(items.item(at), context.detector) if raised[at] else earlier.explain_score(at)

        return replace(earlier, scores=np.where(raised, scores, earlier.scores), explain_score=explain)

    def _scores(self, items: Block, detector: Detector) -> Floats:
        """Each item's score by its reduced detector, or −inf if it has none."""
        scores = np.full(len(items), -np.inf)
        if not items.gaps:
            return scores
        lacking = self._lacking(items)
        for pattern in np.unique(lacking[lacking.any(axis=1) & ~lacking.all(axis=1)], axis=0):
            if (reduced := self._detector(~pattern, detector)) is not None:
                own = (lacking == pattern).all(axis=1)
                scores[own] = reduced.predict(self._only(~pattern, items[own])).scores
        some = scores > 0
        if self.known and some.any():
            sketches = detector.measure(items[some]).measures.sketches
            scores[some] *= np.exp(sum(known.match(sketches).corrections[:, 0] for known in self.known))
        return scores

    def _lacking(self, items: Block) -> Bools:
        """(n, sensors): whether each has a long gap that the others, and the usual recording, do not have."""
        holes = np.moveaxis(np.isnan(items.values), 1 + self.axis, 1)
        usual = np.moveaxis(self._usual_holes, self.axis, 0)
        own = holes & ~usual & ~holes.all(axis=1, keepdims=True)
        run = max(round(LONG_GAP * own.shape[2]), min(LEAST_GAP_CELLS, own.shape[2]))
        runs = np.lib.stride_tricks.sliding_window_view(own, run, axis=2)
        return np.asarray(np.asarray(runs.all(axis=3)).any(axis=2))

    @cached_property
    def _usual_holes(self) -> Bools:
        return np.isnan(self.fitted.values[: self.fitted.count]).mean(axis=0) > USUAL_HOLE

    @cached_property
    def _cache(self) -> _DetectorCache:
        return _DetectorCache()

    def _detector(self, present: Bools, detector: Detector) -> Detector | None:
        return self._cache.get(present.tobytes(), partial(self._fit, present, detector))

    def _fit(self, present: Bools, detector: Detector) -> Detector | None:
        """None if the sensors that are left cannot be fitted, as when they never vary."""

        def usable(kept: Kept) -> Block:
            items = self._only(present, kept.block(detector))
            return items.where(np.isnan(items.values).mean(axis=(1, 2)) < MOST_MISSING)

        spec = self.spec
        items = usable(self.fitted)
        shape = list(spec.input_shape)
        shape[self.axis] = int(present.sum())
        spectral = tuple(int(present[:sensor].sum()) for sensor in spec.spectral if present[sensor])
        ignored = np.zeros(items.as_compared().values.shape[1:], bool)  # masked cells are gaps in every item
        copied = COPY in items.extras
        spec = replace(spec, input_shape=(shape[0], shape[1]), ignored=ignored, copied=copied, spectral=spectral)
        accepted = list(filter(len, map(usable, self.accepted)))
        try:
            return _detector_of(items, accepted, spec, FitSettings(clean=self.clean, seed=self.seed))
        except FitError:
            return None

    def _only(self, present: Bools, items: Block) -> Block:
        """The items with only the sensors that are `present`."""
        extras = dict(items.extras)
        spectral = self.spec.spectral
        if DETAILS in extras:
            extras[DETAILS] = extras[DETAILS].compress(present, 3)
        if spectral and not present[list(spectral)].any():
            del extras[COPY]
        elif COPY in extras:
            curves_and_spectra = np.append(present, present[list(spectral)])
            extras[COPY] = extras[COPY].compress(curves_and_spectra, 2 if spectral else 1 + self.axis)
        values = items.values.compress(present, 1 + self.axis)
        return Block(items.ids, values, bool(np.isnan(values).any()), 0, extras)

    def _explain(self, item: Block, detector: Detector) -> Explanation:
        """A reduced detector's explanation, in terms of all the sensors. Scoring again spares holding each detector."""
        present = ~self._lacking(item)[0]
        reduced = self._detector(present, detector)
        assert reduced is not None
        explanation = reduced.predict(self._only(present, item)).explain_score(0)
        sensors = np.flatnonzero(present)

        def heat() -> Floats:
            own = np.moveaxis(explanation.heat(), self.axis, 0)
            every = np.zeros((len(present), own.shape[1]))
            every[present] = own
            return np.moveaxis(every, 0, self.axis)

        def interval() -> Interval:
            assert explanation.interval is not None
            own = explanation.interval()
            return own._replace(sensor=int(sensors[own.sensor]))

        return replace(explanation, heat=heat, interval=explanation.interval and interval)


def fit_reduced(
    run: Run, trained: DetectorFit, preparation: Preparation, settings: FitSettings
) -> ReducedDetectors | None:
    """The check, if the items are recordings of several sensors."""
    axis = 1 - preparation.time_axis
    if trained.detector.pictures or not preparation.shaped_like_recordings or preparation.size[axis] == 1:
        return None
    one = run.stack.gathered(trained.sampled[:1], preparation)
    numbers = one.values[0].size + sum(each[0].size for each in one.extras.values())
    slots = min(KEPT_NUMBERS // numbers, PROTOTYPES)
    if slots < LEAST_KEPT:
        return None
    ids = np.sort(np.random.default_rng(settings.seed).permutation(trained.sampled)[:slots])
    kept = Kept.of(run.stack.gathered(ids, preparation), trained.detector, slots)
    return ReducedDetectors(kept, (), input_spec(preparation), axis, settings.clean, settings.seed)


def _detector_of(items: Block, accepted: list[Block], spec: InputSpec, settings: FitSettings) -> Detector:
    """A whole detector from a few hundred items in memory, with no run to lend threads or a store."""
    fitted = fit_items(_InMemory(items), replace(ROUGH, seed=settings.seed))
    workers = Workers(map, lambda value, nbytes: lambda: value, None)
    detector = train_detector(fitted, spec, settings, workers, for_new_items=True).detector
    for block in accepted:
        detector = adapt(detector, block.as_compared(), None).detector
        measured = detector.measure(block)
        scores = detector.scores(block, measured)[0]
        detector = with_accepted_passing(detector, measured.measures.sketches, scores, DEFAULT_THRESHOLD)
    return detector


@dataclass(frozen=True)
class _InMemory:
    block: Block

    @property
    def shape(self) -> tuple[int, int]:
        return self.block.values.shape[1], self.block.values.shape[2]

    @property
    def count(self) -> int:
        return len(self.block)

    def map(self, function: Callable[[Block], Result]) -> Iterator[Result]:
        return map(function, self.block.chunks())

    def total(self, function: Callable[[Block], Total]) -> Total:
        return reduce(add, self.map(function))

    def sample(self, size: int, seed: int) -> Items:
        return self  # no sample is smaller than PROTOTYPES
