"""Counting the scored items, and the verdict that follows from the counts."""

import math
from collections import Counter
from datetime import datetime

import numpy as np

from rfpca_cli.detection.descriptions import few_items_text
from rfpca_cli.detection.model import Model
from rfpca_cli.detection.monitoring import verdict
from rfpca_cli.detection.monitoring.frozen import FROZEN_BATCH
from rfpca_cli.detection.monitoring.verdict import Histogram, Verdict
from rfpca_cli.detection.screening import ScoredBatch, Sink
from rfpca_cli.options import MIXED_THRESHOLD, Rule
from rfpca_cli.parallel.run import Run
from rfpca_cli.readers.names import listed
from rfpca_cli.wording import counted

FEW_FLAGS = 5  # a mixed folder's scores adapt to its own faults, so they cannot show that more flags are chance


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
        self.frozen: str | None = None  # the warning about identical items
        self._empty_sensors: Counter[int] = Counter()  # the items in which each has no reading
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
        self._empty_sensors.update(scored.empty_sensors)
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
        if self.frozen or self.dead_sensors:
            return "faults"
        if verdict.has_changed(self.scores, self.references) and not self.model.by_order:  # a run has no reference
            return "changed"
        if self.unscored:
            return "faults"  # chance never explains an unreadable item
        if not self.flagged:
            return "normal" if self.items else "empty"
        threshold = self.rule.threshold if self.rule.weight_below is None else self.model.threshold
        chance = self._chance(threshold)
        clean = self.model.has_clean_reference
        # In a mixed folder that is its own reference, any number of mild flags may be rare normal items.
        only_mild = self._were_fitted and not clean and not self.scores.above(verdict.MOST_MILD)
        has_gross_item = verdict.has_gross_item(self.scores, threshold, by_order=self.model.by_order)
        if (chance < verdict.SIGNIFICANT or has_gross_item) and not only_mild:
            return "faults"
        doubtful = chance < verdict.SUGGESTIVE or (self._were_fitted and self.flagged > FEW_FLAGS)
        return "unclear" if doubtful and not clean else "normal"

    @property
    def references(self) -> float:
        """How many items the scores rest on. Each detector errs in its own way, so several together rest on more."""
        total = self._by_detector.total()
        variance = 0.0
        for number, count in self._by_detector.items():
            variance += (count / total) ** 2 / self.model.submodels[number].detector.calibrated_on
        return 1 / (variance or 1)

    @property
    def dead_sensors(self) -> str | None:
        """The remark on the sensors that the model has, and that most of the new items lack."""
        least = max(self.scored // 2 + 1, FROZEN_BATCH)
        dead = sorted(sensor for sensor, count in self._empty_sensors.items() if count >= least)
        if not dead or self._were_fitted:
            return None
        names = self.model.preparation.sensor_names
        return f"most items have no readings of {listed([names[at] if names else f'sensor {at}' for at in dead])}"

    @property
    def _were_fitted(self) -> bool:
        """Whether these are the items that the model was fitted on."""
        return self.learnt_from > self.model.calibrated_on / 2

    def _chance(self, threshold: float) -> float:
        """That of the scores' excess. A raised threshold raises its base too."""
        model = self.model
        raised = max(threshold - model.default_threshold, 0)
        rate = 10**-verdict.BASE_SCORE * math.exp(-raised / verdict.MEAN_EXCESS)
        # Without --clean, formats 1 to 4 give their default threshold to the items that now score MIXED_THRESHOLD.
        overstated = 0 if model.has_clean_reference else model.default_threshold - MIXED_THRESHOLD
        return verdict.chance_of_excess(self.scores, verdict.BASE_SCORE + overstated + raised, rate, self.references)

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
