"""How a screening went: the counts while it runs, and its summary as a line, a record and a JSON file."""

import json
from collections import Counter
from dataclasses import asdict, dataclass, field
from datetime import datetime

import numpy as np

from rfpca_cli.detection.descriptions import few_items_text, passed_over
from rfpca_cli.detection.model import Model
from rfpca_cli.detection.monitoring.verdict import Histogram, Verdict, judge
from rfpca_cli.options import DEFAULT_THRESHOLD, Rule
from rfpca_cli.outputs.files import replacing

WITHOUT_CLEAN = "often 3 times that, since a fit without --clean takes rare normal items for faults"
MEANINGS: dict[Verdict, str] = {
    "empty": "there was nothing new",
    "normal": "chance explains what was flagged",
    "faults": "chance does not explain what was flagged",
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
    """"empty", "normal", "faults" or "changed"."""
    threshold: float | None
    """The score above which items were flagged. None under `weight_below`."""
    brightness: float | None
    """Of the median picture, as a multiple of the model's mean picture's."""
    shift: float | None
    """How far the median picture lies from that mean, in pixels."""
    model_sha256: str | None
    """The model file's checksum, which tells apart models that had the same path."""
    remarks: str
    """What has changed, if the verdict is "changed", and whether the model has too few items for the threshold."""


def _now() -> str:
    return datetime.now().astimezone().isoformat(timespec="seconds")


@dataclass
class Counts:
    model: Model
    rule: Rule
    time: str = field(default_factory=_now)
    items: int = 0
    flagged: int = 0  # with those that could not be scored
    unscored: int = 0
    other_files: int = 0
    learnt_from: int = 0  # recognised as fitted or accepted
    scores: Histogram = field(default_factory=Histogram)
    by_detector: Counter[int] = field(default_factory=Counter)  # the items that each has scored
    conditions: list[Histogram] = field(default_factory=lambda: [Histogram() for _ in range(3)])  # as `conditions_of`
    change: str | None = None  # the warning about it

    @property
    def verdict(self) -> Verdict:
        """Chance never explains an unreadable item."""
        verdict = self.verdict_on(self.scores)
        return "faults" if self.unscored and verdict != "changed" else verdict

    def verdict_on(self, scores: Histogram) -> Verdict:
        # Each detector errs in its own way, so a batch that is spread over several rests on more reference items.
        scored, submodels = self.by_detector.total(), self.model.submodels
        variance = sum(
            (count / scored) ** 2 / submodels[at].detector.calibrated_on for at, count in self.by_detector.items()
        )
        threshold = self.rule.threshold if self.rule.weight_below is None else DEFAULT_THRESHOLD
        return judge(scores, threshold, 1 / (variance or 1), clean=self.model.settings.clean)

    @property
    def expected(self) -> float | None:
        """How many normal items chance alone would flag."""
        rate = self.rule.false_alarms
        return None if rate is None else float(f"{(self.items - self.unscored) * rate:.6g}")

    @property
    def expected_text(self) -> str | None:
        if (expected := self.expected) is None:
            return None
        return (
            "under 0.1" if expected < 0.05 else f"about {expected:.1f}" if expected < 0.95 else f"about {expected:,.0f}"
        )

    @property
    def few_items(self) -> str | None:
        """For a saved model. Any other has just warned of it."""
        return few_items_text(self.model, self.rule) if self.model.sha256 and self.items else None

    def summary(self, model_name: str | None) -> Summary:
        brightness, down, right = (each.median for each in self.conditions)
        return Summary(
            time=self.time,
            model=model_name,
            items=self.items,
            flagged=self.flagged,
            expected=self.expected,
            unreadable=self.unscored,
            median_score=self.scores.median,
            verdict=self.verdict,
            threshold=self.rule.threshold if self.rule.weight_below is None else None,
            brightness=brightness,
            shift=None if down is None or right is None else round(float(np.hypot(down, right)), 2),
            model_sha256=self.model.sha256,
            remarks=". ".join(filter(None, [self.change, self.few_items])),
        )

    def __str__(self) -> str:
        unscored = f", {self.unscored:,} of them unreadable or unusable" if self.unscored else ""
        caveat = f" ({WITHOUT_CLEAN})" if self.model.sha256 is None and not self.model.settings.clean else ""
        # A threshold that the user has just typed needs no repeating.
        untyped = self.rule.false_discoveries or self.rule.threshold == self.model.threshold != DEFAULT_THRESHOLD
        rule = f" ({self.rule})" if untyped or self.expected is None else ""
        chance = f"; {self.expected_text} expected by chance{caveat}" if self.expected_text else ""
        flagged = f"{self.flagged:,} of {self.items:,} flagged{unscored}{rule}{chance}" if self.items else "nothing new"
        return f"{flagged}{passed_over(self.other_files)}; verdict: {self.verdict}"


def save_summary(summary: Summary, path: str) -> None:
    with replacing(path) as file:
        file.write(json.dumps(asdict(summary), indent=2).encode() + b"\n")
