"""The summary of a screening: as a record, as a line for people, and as a JSON file."""

import json
import math
from dataclasses import asdict, dataclass

from rfpca_cli.detection.descriptions import passed_over
from rfpca_cli.detection.monitoring.counts import Counts
from rfpca_cli.detection.monitoring.verdict import Verdict
from rfpca_cli.detection.screening import Needs, Sink
from rfpca_cli.outputs.files import replacing
from rfpca_cli.parallel.run import Run

MEANINGS: dict[Verdict, str] = {
    "empty": "there was nothing new",
    "normal": "chance explains what was flagged",
    "unclear": "with no clean reference, the flags may be faults or rare normal items",
    "faults": "chance does not explain what was found",
    "changed": "most items score higher than the reference did",
}


@dataclass(frozen=True)
class Summary:
    """How one run went, as `--summary` writes it and a history keeps it."""

    time: str
    """When it began, in ISO 8601 with the offset from UTC."""
    model: str | None
    """The model file's path, if there was one."""
    items: int
    """How many items it had."""
    flagged: int
    """How many of those were flagged, with the unreadable ones."""
    expected: float | None
    """How many flags chance alone would give. None under `weight_below`."""
    unreadable: int
    """How many items could not be scored."""
    median_score: float | None
    """It is about 0.3 for items like the reference."""
    verdict: Verdict
    """"empty", "normal", "unclear", "faults" or "changed"."""
    threshold: float | None
    """The score above which items were flagged. None under `weight_below`."""
    brightness: float | None
    """Of the median picture, as a multiple of the model's mean picture's."""
    shift: float | None
    """How far the median picture lies from that mean, in pixels."""
    model_sha256: str | None
    """The model file's checksum, which tells apart models that had the same path."""
    remarks: str
    """What has changed, frozen or has no readings, and whether the model has too few items for the threshold."""


class SummaryFile(Sink):
    """Writes --summary. A live feed has many runs, so it calls `save` itself at its end."""

    needs = Needs.RECORDING

    def __init__(self, path: str, counts: Counts, model_path: str | None, *, live: bool) -> None:
        self._path = path
        self._counts = counts
        self._model_path = model_path
        self._live = live

    def finish(self, run: Run) -> None:
        if not self._live:
            self.save()

    def save(self) -> None:
        summary = summary_of(self._counts, self._model_path)
        with replacing(self._path) as file:
            file.write(json.dumps(asdict(summary), indent=2).encode() + b"\n")


def summary_of(counts: Counts, model_path: str | None) -> Summary:
    brightness, down, right = (each.median for each in counts.conditions)
    return Summary(
        time=counts.time,
        model=model_path,
        items=counts.items,
        flagged=counts.flagged,
        expected=counts.expected,
        unreadable=counts.unscored,
        median_score=counts.scores.median,
        verdict=counts.verdict,
        threshold=counts.rule.threshold if counts.rule.weight_below is None else None,
        brightness=brightness,
        shift=None if down is None or right is None else round(math.hypot(down, right), 2),
        model_sha256=counts.model.sha256,
        remarks=". ".join(filter(None, [counts.change, counts.frozen, counts.dead_sensors, counts.few_items])),
    )


def summary_line(counts: Counts) -> str:
    flagged = _flagged_text(counts) if counts.items else "nothing new"
    return f"{flagged}{passed_over(counts.other_files)}; verdict: {counts.verdict}"


def _flagged_text(counts: Counts) -> str:
    rule = counts.rule
    text = f"{counts.flagged:,} of {counts.items:,} flagged"
    if counts.unscored:
        text += f", {counts.unscored:,} of them unreadable or unusable"
    # A threshold that the user has just typed needs no repeating.
    stored_in_model = rule.threshold == counts.model.chosen_threshold
    if stored_in_model or rule.false_discoveries or rule.weight_below is not None:
        text += f" ({rule})"
    if counts.expected_text:
        text += f"; {counts.expected_text} expected by chance"
    if counts.dead_sensors:
        text += f"; {counts.dead_sensors}"
    return text
