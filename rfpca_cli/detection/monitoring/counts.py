"""Counting the scored items, and the verdict that follows from the counts."""

from collections import Counter
from datetime import datetime

import numpy as np

from rfpca_cli.detection.descriptions import few_items_text
from rfpca_cli.detection.model import Model
from rfpca_cli.detection.monitoring.verdict import Histogram, Verdict, judge
from rfpca_cli.detection.screening import ScoredBatch, Sink
from rfpca_cli.options import DEFAULT_THRESHOLD, Rule
from rfpca_cli.parallel.run import Run
from rfpca_cli.wording import counted


class Counts(Sink):
    """The totals of a screening. It comes first among the sinks, since others read it."""

    def __init__(self, model: Model, rule: Rule) -> None:
        self.model = model
        self.rule = rule
        self.time = datetime.now().astimezone().isoformat(timespec="seconds")
        self.items = 0
        self.flagged = 0  # with those that could not be scored
        self.unscored = 0
        self.other_files = 0
        self.learnt_from = 0  # recognised as fitted or accepted
        self.scores = Histogram()
        self.conditions = [Histogram() for _ in range(3)]  # the pictures' brightness, and their shift down and right
        self.change: str | None = None  # the warning about a change of conditions
        self._by_detector: Counter[int] = Counter()  # the items that each has scored
        self._colour_dropped = 0  # in the current run

    def add(self, batch: ScoredBatch) -> None:
        scored = batch.scored
        self.rule = batch.rule  # --false-discoveries raises the threshold
        self.items += len(scored.span)
        self.flagged += int(scored.flagged.sum())
        self.unscored += len(scored.problems)
        self.learnt_from += scored.learnt_from
        self._colour_dropped += scored.colour_dropped
        self.scores.add(scored.scores)
        kinds = scored.kinds[~np.isnan(scored.scores)]
        self._by_detector.update(self.model.detectors_of(kinds).tolist())
        for histogram, values in zip(self.conditions, scored.conditions.T, strict=True):
            histogram.add(values)

    def add_unreadable(self) -> None:
        """Count a path of a live feed that could not even be opened."""
        self.items += 1
        self.flagged += 1
        self.unscored += 1

    def finish(self, run: Run) -> None:
        self.other_files += len(run.catalog.other_files)
        if self._colour_dropped:
            items = counted(self._colour_dropped, "item")
            run.listener.warn(f"the model is grey, so the colour of {items} was not looked at")
        self._colour_dropped = 0

    @property
    def scored(self) -> int:
        return self.items - self.unscored

    @property
    def verdict(self) -> Verdict:
        verdict = self.verdict_on(self.scores)
        if self.unscored and verdict != "changed":
            return "faults"  # chance never explains an unreadable item
        return verdict

    def verdict_on(self, scores: Histogram) -> Verdict:
        # Each detector errs in its own way, so a batch that is spread over several rests on more reference items.
        total = self._by_detector.total()
        variance = 0.0
        for number, count in self._by_detector.items():
            variance += (count / total) ** 2 / self.model.submodels[number].detector.calibrated_on
        threshold = self.rule.threshold if self.rule.weight_below is None else DEFAULT_THRESHOLD
        by_order = self.model.by_order
        verdict = judge(scores, threshold, references=1 / (variance or 1), clean=self.model.settings.clean or by_order)
        return "faults" if by_order and verdict == "changed" else verdict  # there is no reference to go stale

    @property
    def expected(self) -> float | None:
        """How many normal items chance alone would flag."""
        rate = self.rule.false_alarms
        return None if rate is None else float(f"{self.scored * rate:.6g}")

    @property
    def expected_text(self) -> str | None:
        if (expected := self.expected) is None:
            return None
        if expected < 0.05:
            return "under 0.1"
        return f"about {expected:.1f}" if expected < 0.95 else f"about {expected:,.0f}"

    @property
    def few_items(self) -> str | None:
        """The remark that a saved model has too few items for the threshold. Any other model has just warned of it."""
        return few_items_text(self.model, self.rule) if self.model.sha256 and self.items else None
