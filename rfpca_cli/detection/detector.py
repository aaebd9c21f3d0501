"""The detector: it normalises items, runs the views on them, and turns the views' statistics into scores."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from rfpca_cli.arrays import Bools, Floats
from rfpca_cli.detection.accepted import Adaptation
from rfpca_cli.detection.calibration import Calibration
from rfpca_cli.detection.explain.heat import distance_heat, to_unit_peak
from rfpca_cli.detection.explain.intervals import SENTENCE as SPECTRUM
from rfpca_cli.detection.explain.intervals import NormalSpectra, odd_interval
from rfpca_cli.detection.features.extractor import Batch, FeatureExtractor, Features
from rfpca_cli.detection.in_sample import InSampleCorrection, Match
from rfpca_cli.detection.normalise.normaliser import Normaliser
from rfpca_cli.detection.patches.extractor import PatchFeatures
from rfpca_cli.detection.patches.memory_bank import PatchModel, PatchScorer
from rfpca_cli.detection.reference import NeighbourIndex, Neighbours
from rfpca_cli.detection.results import EXTREME, Explanation, ImageStatistics, Interval, Predictions
from rfpca_cli.detection.views.ensemble import Ensemble, Measures
from rfpca_cli.detection.views.protocol import FlaggedItem
from rfpca_cli.detection.views.recordings import Length, glitches_throughout
from rfpca_cli.matrix_t.distribution import MatrixT, expected_weights
from rfpca_cli.matrix_t.items import CACHE_CELLS, LENGTHS, PATCHES, Block, items_in
from rfpca_cli.matrix_t.whitening import Whitened, Whitener, log_distances


@dataclass(frozen=True)
class Measured:
    weights: Floats | None  # None if measuring did not whiten the items by the paper's model
    log_distances: Floats  # of the items before they are normalised
    measures: Measures
    batches: list[Batch]  # kept, so that a picture is not normalised again for its explanation

    def item(self, at: int) -> Batch:
        number, place = divmod(at, len(self.batches[0].block))
        return self.batches[number][place : place + 1]


@dataclass(frozen=True)
class Comparison:
    neighbours: Neighbours
    departures: list[Floats]
    statistics: Floats
    scores: Floats


@dataclass(frozen=True, eq=False)
class Detector:
    adaptable: ClassVar[bool] = True
    model: MatrixT  # of the detector's own items
    pictures: bool
    normaliser: Normaliser | None  # of light and pose
    extractor: FeatureExtractor
    ensemble: Ensemble
    neighbour_index: NeighbourIndex  # the prototypes' keys
    calibration: Calibration
    in_sample: InSampleCorrection  # for the fitted items
    patches: PatchModel | None = None  # with one, a block must carry its items' maps
    image_statistics: ImageStatistics | None = None  # by which a change of conditions is described
    adaptation: Adaptation | None = None  # None until items are accepted
    # Beyond this log δ the views' features have been clipped, so the excess is added to the score. That keeps gross
    # outliers in order. Checked by tests/screening/test_detector.py.
    wild_log_distance: float = 12.0
    copy_model: MatrixT | None = None  # with one, a block must carry its items' copies, and those are compared
    spectra: NormalSpectra | None = None
    format_version: int = 4  # of the file that it was read from. It is always written in the newest.

    @property
    def calibrated_on(self) -> int:
        return self.calibration.count

    @property
    def normalisation(self) -> list[str] | None:
        if not self.pictures:
            return None
        return [] if self.normaliser is None else self.normaliser.steps

    @property
    def network(self) -> PatchScorer | None:
        if self.patches is None or self.normaliser is None:
            return None
        return PatchScorer(self.patches, self.normaliser, self.whitener)

    @property
    def usual_length(self) -> float | None:
        return next((view.usual for view in self.ensemble.views.values() if isinstance(view, Length)), None)

    @property
    def normal_spectra(self) -> tuple[Floats, Floats] | None:
        return None if self.spectra is None else (self.spectra.centre, self.spectra.spread)

    @cached_property
    def whitener(self) -> Whitener:
        """Of the items as they are compared. It is triangular: good for δ and gaps, but not for heat maps."""
        return self._weighing if self.copy_model is None else Whitener(self.copy_model, triangular=True)

    @cached_property
    def _weighing(self) -> Whitener:
        return Whitener(self.model, triangular=True)

    @cached_property
    def _locating(self) -> Whitener:
        """Under the paper's model. It is symmetric, so a whitened cell stays where it was, as heat maps need."""
        return Whitener(self.model)

    @cached_property
    def _extractor(self) -> FeatureExtractor:
        return self.extractor.filling_by(self.whitener.model)

    def measure(self, block: Block) -> Measured:
        weights, logs, parts, batches = [], [], [], []
        for chunk in self._chunks(block.as_compared()):
            features, whitened = self.features(chunk)
            weights.append(self._weights(whitened))
            logs.append(log_distances(whitened))
            parts.append(self.ensemble.measure(features, self.in_sample.sketcher))
            batches.append(features.batch)
        whitened_by = (self.extractor if self.normaliser is None else self.whitener).model
        papers = np.concatenate(weights) if whitened_by.mean is self.model.mean else None
        return Measured(papers, np.concatenate(logs), Measures.joined(parts), batches)

    def _weights(self, whitened: Whitened) -> Floats:
        return expected_weights(whitened.distances, self.model.df, whitened.observed)

    def predict(self, block: Block) -> Predictions:
        measured = self.measure(block)
        if (weights := measured.weights) is None:
            weights = np.concatenate([self._weights(self._weighing(chunk)) for chunk in block.chunks()])
        scores, learnt_from, explain = self.scores(block, measured)
        return Predictions(weights, scores, explain, partial(self._explain_weight, block), learnt_from)

    def scores(self, prepared: Block, measured: Measured) -> tuple[Floats, Bools, Callable[[int], Explanation]]:
        """The scores, whether each item was learnt from, and the function that explains an item's score."""
        measures, adaptation = measured.measures, self.adaptation
        match = self.in_sample.match(measures.sketches)
        versions, comparisons = [measured], [self.comparison(measures, measured.log_distances, match)]
        for change in adaptation.changes if adaptation else ():
            again = measured if change.cells is None else self.measure(change.cells(prepared.as_compared()))
            versions.append(again)
            comparisons.append(self.comparison(change.undone(again.measures), again.log_distances, match))
        by_comparison = np.array([comparison.scores for comparison in comparisons])
        scores, learnt_from = by_comparison.min(axis=0), match.same
        for known in adaptation.known if adaptation else ():
            accepted = known.match(measures.sketches)
            scores, learnt_from = scores * np.exp(accepted.corrections[:, 0]), learnt_from | accepted.same

        def explain(at: int) -> Explanation:
            lowest = by_comparison[:, at].argmin()
            item = versions[lowest].item(at)
            return self._located(self._explain_score(item, comparisons[lowest], at), prepared.item(at), item.block)

        return scores, learnt_from, explain

    def comparison(self, measures: Measures, log_distances: Floats, match: Match) -> Comparison:
        neighbours = self.neighbour_index.find(measures.places, measures.trust, match.slots, match.closeness)
        departures = self.ensemble.compare(measures, neighbours)
        evidence = np.column_stack([self.ensemble.evidence(departures) + match.corrections, log_distances])
        return Comparison(neighbours, departures, *self.scores_of(evidence, neighbours))

    def scores_of(self, evidence: Floats, neighbours: Neighbours) -> tuple[Floats, Floats]:
        """The statistics' scores and the items'. `evidence` has a column for each statistic, and then one for log δ."""
        if self.adaptation is not None:
            evidence = self.adaptation.lowered(evidence, neighbours)
        statistics = self.calibration.statistic_scores(evidence[:, :-1])
        return statistics, self.calibration.item_scores(statistics) + np.maximum(
            evidence[:, -1] - self.wild_log_distance, 0
        )

    def check(self, item: Block) -> None:
        for seen in (self.in_sample, *(self.adaptation.known if self.adaptation else ())):
            if not seen.count <= len(seen.sketches) == len(seen.slots) == len(seen.corrections):
                raise ValueError("the arrays of the items that it has seen differ in length")
        if len(self.neighbour_index.keys) < self.neighbour_index.count:
            raise ValueError("it has fewer prototypes than it counts")
        if (normaliser := self.normaliser) is not None:
            pictures = [normaliser.tones.backdrop, *([] if normaliser.light is None else [normaliser.light.usual])]
            if any(picture.size != self.whitener.model.mean.size for picture in pictures):
                raise ValueError("its usual picture is not of the working size")
        if (patches := self.patches) is not None:
            one_patch = patches(PatchFeatures([layer.centres[:1] for layer in patches.layers], np.ones((1, 1))))
            item = item.with_extras({PATCHES: np.tile(one_patch, patches.extractor.framing.grid)[None]})
        self.predict(item).check()

    def _chunks(self, block: Block) -> Iterator[Block]:
        rows, cols = self.whitener.model.mean.shape
        return block.chunks(items_in(CACHE_CELLS, (rows, cols // self._channels)) * rows * cols)

    @property
    def _channels(self) -> int:
        return 1 if self.normaliser is None else self.normaliser.tones.channels

    def features(self, block: Block) -> tuple[Features, Whitened]:
        """Also gives the items whitened before they are normalised, since normalising clips wild values."""
        if self.normaliser is None:
            features = Features(self._extractor, Batch(block))
            return features, features.whitened
        whitened = self.whitener(block)
        batch = Batch.of(block.ids, self.normaliser(block, whitened)).with_extras(block.extras)
        return Features(self._extractor, batch), whitened

    def _explain_score(self, item: Batch, comparison: Comparison, at: int) -> Explanation:
        features, departures, statistics = Features(self._extractor, item), comparison.departures, comparison.statistics
        strongest = self.calibration.strongest(statistics[at])
        for view, found, span in zip(self.ensemble.views.values(), departures, self.ensemble.spans, strict=True):
            its_own = strongest - span.start if span.start <= strongest < span.stop else None
            explanation = view.explain(FlaggedItem(features, self.normaliser, found[at], statistics[at, span], its_own))
            if explanation is not None:
                return self._with_posed_normal(explanation, features)
        raise AssertionError("the last view explains every item")

    def _located(self, explanation: Explanation, prepared: Block, compared: Block) -> Explanation:
        """A recording's explanation gets the sensor that departs, and the time or the band."""
        if LENGTHS not in compared.extras:
            return explanation
        if self.spectra is not None and explanation.interval and glitches_throughout(compared, explanation.interval()):
            explanation = replace(explanation, interval=None)
        if explanation.interval is None and explanation.reason != "length":
            if self.spectra is not None and (found := self.spectra.departures(compared.values[0])) is not None:
                band, sensor = divmod(int(found.argmax()), found.shape[1])
                interval = Interval(sensor, 0, len(found) - 1, band=band)
                explanation = Explanation("spectrum", SPECTRUM, partial(to_unit_peak, found), None, lambda: interval)
            else:
                item = compared if self.copy_model is None else prepared
                explanation = replace(explanation, interval=partial(self._interval, item))
        if (spectra := self.spectra) is None:
            return explanation
        heat, as_stored = explanation.heat, self.model.mean.shape == (len(spectra.centre), spectra.curves)

        def over_the_item() -> Floats:
            cells = to_unit_peak(heat()[:, : spectra.curves])
            return cells if as_stored else cells.T

        return replace(explanation, heat=over_the_item)

    def _interval(self, item: Block) -> Interval:
        return odd_interval(self.model, self._weighing(item))

    def _with_posed_normal(self, explanation: Explanation, features: Features) -> Explanation:
        """Has the report show the normal part in this item's pose, because the mean of turned parts is a blur.

        An item flagged for its position keeps the mean, since a normal part in the same pose would hide the fault.
        """
        normaliser = self.normaliser
        if (
            normaliser is None
            or self.copy_model is not None
            or features.poses is None
            or "turn" not in normaliser.steps
            or explanation.reason == "position"
        ):
            return explanation
        return replace(explanation, posed_normal=partial(normaliser.usual_in_pose, features.poses[0]))

    def _explain_weight(self, block: Block, at: int) -> Explanation:
        def heat() -> Floats:
            return to_unit_peak(distance_heat(self.model, self._locating(block.item(at)), self._channels))

        interval = partial(self._interval, block.item(at)) if LENGTHS in block.extras else None
        return Explanation("extreme", EXTREME, heat, interval=interval)
