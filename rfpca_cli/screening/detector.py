"""The detector of today's format: it shows items to the views, and has the calibration turn their votes into scores."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from rfpca_cli.model.distribution import MatrixT, expected_weights
from rfpca_cli.model.items import LENGTHS, MEASURE_CELLS, PATCHES, Block, Floats, items_in
from rfpca_cli.model.whitening import Whitened, Whitener, log_distances
from rfpca_cli.screening.accepted import Allowances
from rfpca_cli.screening.calibration.in_sample import Match, Seen
from rfpca_cli.screening.calibration.scores import Calibration
from rfpca_cli.screening.explain.heat import distance_heat, to_unit_peak
from rfpca_cli.screening.explain.intervals import odd_stretch
from rfpca_cli.screening.features.batch import Subject
from rfpca_cli.screening.features.extractor import Lens
from rfpca_cli.screening.features.features import Sight
from rfpca_cli.screening.normalise.normaliser import Steadier
from rfpca_cli.screening.patches.extractor import PatchFeatures
from rfpca_cli.screening.patches.memory_bank import PatchModel, PatchScorer
from rfpca_cli.screening.reference.neighbours import Likeness, Neighbours
from rfpca_cli.screening.results import EXTREME, Explanation, Looks, Stretch, Verdicts
from rfpca_cli.screening.views.ensemble import Measures, Panel
from rfpca_cli.screening.views.protocol import Case
from rfpca_cli.screening.views.recordings.length import Length


@dataclass(frozen=True)
class Measured:
    """The weights and the logs of δ are under the paper's model, where `measures` may be of steadied copies."""

    weights: Floats
    log_distances: Floats
    measures: Measures


@dataclass(frozen=True)
class Finding:
    neighbours: Neighbours
    departures: list[Floats]
    votes: Floats
    scores: Floats


@dataclass(frozen=True, eq=False)
class Detector:
    format_version: ClassVar[int] = 2
    adaptable: ClassVar[bool] = True
    model: MatrixT
    pictures: bool
    steadier: Steadier | None
    lens: Lens
    panel: Panel
    likeness: Likeness
    calibration: Calibration
    seen: Seen
    patches: PatchModel | None = None  # with one, a block must carry its items' maps
    looks: Looks | None = None  # by which a change of conditions is described
    allowances: Allowances | None = None  # None until items are accepted
    # Beyond this log δ the views' features have been clipped, so the excess is added to the score. That keeps gross
    # outliers in order. Checked by tests/screening/test_verdicts.py.
    wild_log_distance: float = 12.0

    @property
    def calibrated_on(self) -> int:
        return self.calibration.count

    @property
    def steadying(self) -> list[str] | None:
        if not self.pictures:
            return None
        return [] if self.steadier is None else self.steadier.steps

    @property
    def network(self) -> PatchScorer | None:
        if self.patches is None or self.steadier is None:
            return None
        return PatchScorer(self.patches, self.steadier, self.whitener)

    @property
    def usual_length(self) -> float | None:
        return next((view.usual for view in self.panel.views.values() if isinstance(view, Length)), None)

    @cached_property
    def whitener(self) -> Whitener:
        return self.lens.whitener if self.steadier is None else Whitener(self.model)

    def measure(self, block: Block) -> Measured:
        weights, logs, parts = [], [], []
        for chunk in self._chunks(block):
            whitened = self.whitener(chunk)
            weights.append(expected_weights(whitened.distances, self.model.df, whitened.observed))
            logs.append(log_distances(whitened))
            parts.append(self.panel.measure(self.sight(chunk, whitened), self.seen.sketcher))
        return Measured(np.concatenate(weights), np.concatenate(logs), Measures.joined(parts))

    def judge(self, block: Block) -> Verdicts:
        return self.judge_measured(block, self.measure(block))

    def judge_measured(self, block: Block, measured: Measured) -> Verdicts:
        measures, allowances = measured.measures, self.allowances
        match = self.seen.match(measures.sketches)
        blocks, findings = [block], [self.finding(measures, measured.log_distances, match)]
        for change in allowances.changes if allowances else ():
            blocks.append(block if change.cells is None else change.cells(block))
            again = measured if change.cells is None else self.measure(blocks[-1])
            findings.append(self.finding(change.undone(again.measures), again.log_distances, match))
        by_finding = np.array([finding.scores for finding in findings])
        scores, learnt_from = by_finding.min(axis=0), match.same
        for known in allowances.known if allowances else ():
            accepted = known.match(measures.sketches)
            scores, learnt_from = scores * np.exp(accepted.corrections[:, 0]), learnt_from | accepted.same

        def explain(at: int) -> Explanation:
            lowest = by_finding[:, at].argmin()
            return self._explain_score(blocks[lowest], findings[lowest], at)

        return Verdicts(measured.weights, scores, explain, partial(self._explain_weight, block), learnt_from)

    def finding(self, measures: Measures, log_distances: Floats, match: Match) -> Finding:
        neighbours = self.likeness.find(measures.places, measures.trust, match.slots, match.closeness)
        departures = self.panel.compare(measures, neighbours)
        evidence = np.column_stack([self.panel.evidence(departures) + match.corrections, log_distances])
        return Finding(neighbours, departures, *self.scores_of(evidence, neighbours))

    def scores_of(self, evidence: Floats, neighbours: Neighbours) -> tuple[Floats, Floats]:
        """The votes' scores and the items'. `evidence` has a column for each vote, and then one for log δ."""
        if self.allowances is not None:
            evidence = self.allowances.lowered(evidence, neighbours)
        votes = self.calibration.vote_scores(evidence[:, :-1])
        return votes, self.calibration.item_scores(votes) + np.maximum(evidence[:, -1] - self.wild_log_distance, 0)

    def check(self, item: Block) -> None:
        for seen in (self.seen, *(self.allowances.known if self.allowances else ())):
            if not seen.count <= len(seen.sketches) == len(seen.slots) == len(seen.corrections):
                raise ValueError("the arrays of the items that it has seen differ in length")
        if len(self.likeness.keys) < self.likeness.count:
            raise ValueError("it has fewer prototypes than it counts")
        if (steadier := self.steadier) is not None:
            pictures = [steadier.tones.backdrop, *([] if steadier.light is None else [steadier.light.usual])]
            if any(picture.size != self.model.mean.size for picture in pictures):
                raise ValueError("its usual picture is not of the working size")
        if (patches := self.patches) is not None:
            one_patch = patches(PatchFeatures([layer.centres[:1] for layer in patches.layers], np.ones((1, 1))))
            item = item.with_extras({PATCHES: np.full((1, *patches.examiner.framing.grid), one_patch)})
        self.judge(item).check()

    def _chunks(self, block: Block) -> Iterator[Block]:
        rows, cols = self.model.mean.shape
        return block.chunks(items_in(MEASURE_CELLS, (rows, cols // self._channels)) * rows * cols)

    @property
    def _channels(self) -> int:
        return 1 if self.steadier is None else self.steadier.tones.channels

    def sight(self, block: Block, whitened: Whitened) -> Sight:
        if self.steadier is None:
            return Sight(self.lens, Subject(block), whitened)
        return Sight(self.lens, Subject.of(block.ids, self.steadier(block, whitened)).with_extras(block.extras))

    def _explain_score(self, block: Block, finding: Finding, at: int) -> Explanation:
        item, departures, votes = block.item(at), finding.departures, finding.votes
        sight = self.sight(item, self.whitener(item))
        strongest = self.calibration.strongest(votes[at])
        for view, found, span in zip(self.panel.views.values(), departures, self.panel.spans, strict=True):
            its_own = strongest - span.start if span.start <= strongest < span.stop else None
            explanation = view.explain(Case(sight, self.steadier, found[at], votes[at, span], its_own))
            if explanation is not None:
                if explanation.stretch is None and explanation.reason != "length" and LENGTHS in item.extras:
                    explanation = replace(explanation, stretch=partial(odd_stretch, self.model, sight.whitened))
                return self._with_posed_normal(explanation, sight)
        raise AssertionError("the last view explains every item")

    def _with_posed_normal(self, explanation: Explanation, sight: Sight) -> Explanation:
        """Has the report show the normal part in this item's pose, because the mean of turned parts is a blur.

        An item flagged for its position keeps the mean, since a normal part in the same pose would hide the fault.
        """
        steadier = self.steadier
        if steadier is None or sight.poses is None or "turn" not in steadier.steps or explanation.reason == "position":
            return explanation
        return replace(explanation, posed_normal=partial(steadier.usual_in_pose, sight.poses[0]))

    def _explain_weight(self, block: Block, at: int) -> Explanation:
        def heat() -> Floats:
            return to_unit_peak(distance_heat(self.model, self.whitener(block.item(at)), self._channels))

        def stretch() -> Stretch:
            return odd_stretch(self.model, self.whitener(block.item(at)))

        return Explanation("extreme", EXTREME, heat, stretch=stretch if LENGTHS in block.extras else None)
