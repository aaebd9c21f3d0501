"""The warning for a batch whose verdict is `changed`. It says what the items with raised scores have in common."""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from itertools import chain
from typing import NamedTuple

from rfpca_cli.detection.explain.changes import picture_changes, recording_changes, statistics_of_mean
from rfpca_cli.detection.model import Model, Submodel
from rfpca_cli.detection.monitoring.verdict import USUAL_MEDIAN
from rfpca_cli.detection.scoring import Dispatched, map_dispatched
from rfpca_cli.matrix_t.items import LENGTHS, Block
from rfpca_cli.parallel.run import Run

EXAMPLES = 16
BLAMED_SHARE = 0.25  # light or pose that the model takes out is named only if it sets this share of the scores


class Example(NamedTuple):
    detector: int
    item: Block
    reason: str  # that it would have if it were flagged


def examples_among(run: Run, model: Model, ids: Sequence[int]) -> list[Example]:
    """Some of these items, read and scored again."""
    spread = sorted({ids[at * len(ids) // EXAMPLES] for at in range(EXAMPLES if ids else 0)})
    return list(chain.from_iterable(map_dispatched(run, model, "Comparing", partial(_examples, model), spread)))


def _examples(model: Model, dispatched: Dispatched) -> list[Example]:
    return [
        Example(number, item, model.submodels[number].detector.predict(item).explain_score(0).reason)
        for number, item in dispatched.by_detector.items()
    ]


def change_warning(model: Model, whose: str, median: float, examples: Sequence[Example]) -> str:
    finding = f"most of {whose} score higher than the reference did (median {median:.1f}, not {USUAL_MEDIAN:.1f})"
    if not examples:  # their files have changed since they were scored
        return finding
    number = Counter(example.detector for example in examples).most_common(1)[0][0]
    submodel, own = model.submodels[number], [example for example in examples if example.detector == number]
    items, reasons = Block.joined([example.item for example in own]), Counter(example.reason for example in own)
    reason, count = reasons.most_common(1)[0]
    describe = _picture_changes if submodel.takes_pictures else _recording_changes
    if not (what := " and ".join(describe(submodel, items, reasons))):
        most = f"{'most' if 2 * count > len(own) else 'many'} have the reason `{reason}`"
        return f"{finding}. No one change of conditions explains that, and {most}, so look for faults in them"
    remedy = (
        "fit a new model with `rfpca fit --like`" + ", or add them with `rfpca accept`" * submodel.detector.adaptable
    )
    if submodel.takes_pictures:
        return f"{finding}, so the conditions have probably changed: they are {what}. If they are good, {remedy}"
    return f"{finding}: they are {what}. That may be a fault. If it is only a new condition, {remedy}"


def _picture_changes(model: Submodel, items: Block, reasons: Counter[str]) -> list[str]:
    detector, preparation = model.detector, model.preparation
    channels, steps = preparation.channels or 1, detector.normalisation or []
    usual = detector.image_statistics or statistics_of_mean(detector.model, channels)
    phrases = picture_changes(detector.model, usual, items, channels, preparation.input_shape)
    common = {reason for reason, count in reasons.items() if count >= BLAMED_SHARE * len(items)}
    for step, reason in (("light", "lighting"), ("shift", "position")):
        if step in steps and reason not in common:
            phrases.pop(step, None)
    if phrases.get("sharpness") == "blurred" and 2 * reasons["spot"] > len(items):
        del phrases["sharpness"]  # sharpness is relative to contrast, which a spot on a plain surface raises
    if "position" in common:
        phrases.setdefault("shift", "turned or out of place")
    if "too-smooth" in common and "light" not in phrases:
        phrases.setdefault("sharpness", "blurred or blank")
    return list(phrases.values())


def _recording_changes(model: Submodel, items: Block, reasons: Counter[str]) -> list[str]:
    if (reason := reasons.most_common(1)[0][0]) == "spectrum":
        return ["different in their spectra"]
    usual_length = model.detector.usual_length if reason == "length" and LENGTHS in items.extras else None
    return recording_changes(model.detector.model, items, model.preparation.sensor_names, usual_length)
