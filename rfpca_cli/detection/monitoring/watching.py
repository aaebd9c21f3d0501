"""The sinks that warn about the items as a whole: of a frozen camera, and of a change of conditions.

The warning of a change says what the items with raised scores have in common. For that, some are read again.
"""

from collections import Counter, deque
from collections.abc import Sequence
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from rfpca_cli.detection.descriptions import few_items_text
from rfpca_cli.detection.explain.changes import picture_changes, recording_changes, statistics_of_mean
from rfpca_cli.detection.model import Model, Submodel
from rfpca_cli.detection.monitoring.counts import Counts
from rfpca_cli.detection.monitoring.frozen import FrozenWatch
from rfpca_cli.detection.monitoring.verdict import RAISED_SCORE, USUAL_MEDIAN, Histogram, has_changed
from rfpca_cli.detection.scoring import Dispatched, map_dispatched
from rfpca_cli.detection.screening import ScoredBatch, Sink
from rfpca_cli.listener import Listener
from rfpca_cli.matrix_t.items import LENGTHS, Block
from rfpca_cli.parallel.run import Run

EXAMPLES = 16  # the items that are read again
BLAMED_SHARE = 0.25  # light or pose that the model takes out is named only if it sets this share of the scores
RECENT = 25  # in a live feed, a change of conditions is looked for in this many items
SETTLED_SHARE = 0.25  # the feed is back to normal once no more than this share of those have raised scores


class _Example(NamedTuple):
    detector: int
    item: Block
    reason: str  # that it would have if it were flagged


class RunWatch(Sink):
    """Warns at the end of a run."""

    def __init__(self, counts: Counts, listener: Listener) -> None:
        self._counts = counts
        self._frozen = FrozenWatch(counts.model, partial(_warn_of_frozen, counts, listener))
        self._raised: list[int] = []

    def add(self, batch: ScoredBatch) -> None:
        self._frozen.see(batch.scored.repeats, batch.run.catalog)
        self._raised += batch.scored.raised[:EXAMPLES]

    def finish(self, run: Run) -> None:
        counts = self._counts
        model = counts.model
        few_items = few_items_text(model, counts.rule)
        # For a saved model the summary says it, since a warning at every run would make cron send mail.
        if few_items and model.sha256 is None:
            run.listener.warn(few_items)
        self._frozen.finish(counts.scored)
        if counts.verdict == "changed":
            examples = _examples_among(run, model, self._raised)
            counts.change = _change_warning(model, "the items", counts.scores.median or 0, examples)
            run.listener.warn(counts.change)


class FeedWatch(Sink):
    """Warns while a live feed goes on. It tells of a change once, and again only after the feed has been normal."""

    def __init__(self, counts: Counts, listener: Listener) -> None:
        self._counts = counts
        self.frozen = FrozenWatch(counts.model, partial(_warn_of_frozen, counts, listener), live=True)
        self._recent_scores: deque[float] = deque(maxlen=RECENT)
        self._raised: deque[int] = deque(maxlen=EXAMPLES)  # of the current run
        self._examples: deque[_Example] = deque(maxlen=EXAMPLES)
        self._has_warned = False

    def add(self, batch: ScoredBatch) -> None:
        self.frozen.see(batch.scored.repeats, batch.run.catalog)
        self._recent_scores.extend(batch.scored.scores.tolist())
        self._raised.extend(batch.scored.raised)

    def finish(self, run: Run) -> None:
        counts = self._counts
        recent = Histogram()
        recent.add(np.array(self._recent_scores))
        median = recent.median or 0
        if median <= RAISED_SCORE:
            self._examples.clear()
            if recent.above(RAISED_SCORE) <= SETTLED_SHARE * RECENT:
                self._has_warned = False
        elif not self._has_warned:
            self._examples += _examples_among(run, counts.model, self._raised)
            if has_changed(recent, counts.references):
                whose = f"the last {len(self._recent_scores)} items"
                counts.change = _change_warning(counts.model, whose, median, self._examples)
                run.listener.warn(counts.change)
                self._has_warned = True
        self._raised.clear()


def _warn_of_frozen(counts: Counts, listener: Listener, warning: str) -> None:
    counts.frozen = warning
    listener.warn(warning)


def _examples_among(run: Run, model: Model, ids: Sequence[int]) -> list[_Example]:
    """Read and score again an even spread of these items."""
    if not ids:
        return []
    spread = sorted({ids[at * len(ids) // EXAMPLES] for at in range(EXAMPLES)})
    return list(chain.from_iterable(map_dispatched(run, model, "Comparing", partial(_examples, model), spread)))


def _examples(model: Model, dispatched: Dispatched) -> list[_Example]:
    return [
        _Example(number, item, model.submodels[number].detector.predict(item).explain_score(0).reason)
        for number, item in dispatched.by_detector.items()
    ]


def _change_warning(model: Model, whose: str, median: float, examples: Sequence[_Example]) -> str:
    finding = f"most of {whose} score higher than the reference did (median {median:.1f}, not {USUAL_MEDIAN:.1f})"
    if not examples:  # their files have changed since they were scored
        return finding
    [(detector, _)] = Counter(example.detector for example in examples).most_common(1)
    submodel = model.submodels[detector]
    own = [example for example in examples if example.detector == detector]
    items = Block.joined([example.item for example in own])
    reasons = Counter(example.reason for example in own)
    describe = _picture_changes if submodel.takes_pictures else _recording_changes
    what = " and ".join(describe(submodel, items, reasons))
    if not what:
        [(reason, _)] = reasons.most_common(1)
        how_many = "most" if reasons[reason] > len(own) / 2 else "many"
        return (
            f"{finding}. No one change of conditions explains that, "
            f"and {how_many} have the reason `{reason}`, so look for faults in them"
        )
    remedy = "fit a new model with `rfpca fit --like`"
    if submodel.detector.adaptable:
        remedy += ", or add them with `rfpca accept`"
    if submodel.takes_pictures:
        return f"{finding}, so the conditions have probably changed: they are {what}. If they are good, {remedy}"
    return f"{finding}: they are {what}. That may be a fault. If it is only a new condition, {remedy}"


def _picture_changes(submodel: Submodel, items: Block, reasons: Counter[str]) -> list[str]:
    detector = submodel.detector
    channels = submodel.preparation.channels
    usual = detector.image_statistics or statistics_of_mean(detector.model, channels)
    phrases = picture_changes(detector.model, usual, items, channels, submodel.preparation.input_shape)
    common = {reason for reason, count in reasons.items() if count >= BLAMED_SHARE * len(items)}
    taken_out = detector.normalisation or []
    for step, reason in (("light", "lighting"), ("shift", "position")):
        if step in taken_out and reason not in common:
            phrases.pop(step, None)
    if phrases.get("sharpness") == "blurred" and reasons["spot"] > len(items) / 2:
        del phrases["sharpness"]  # sharpness is relative to contrast, which a spot on a plain surface raises
    if "position" in common:
        phrases.setdefault("shift", "turned or out of place")
    if "too-smooth" in common and "light" not in phrases:
        phrases.setdefault("sharpness", "blurred or blank")
    return list(phrases.values())


def _recording_changes(submodel: Submodel, items: Block, reasons: Counter[str]) -> list[str]:
    [(reason, _)] = reasons.most_common(1)
    if reason == "spectrum":
        return ["different in their spectra"]
    detector = submodel.detector
    usual_length = detector.usual_length if reason == "length" and LENGTHS in items.extras else None
    return recording_changes(detector.model, items, submodel.preparation.sensor_names, usual_length)
