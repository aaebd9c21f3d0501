"""The detector: it normalises items, runs the views on them, and turns the views' statistics into scores."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from rfpca_cli.arrays import Bools, Floats
from rfpca_cli.detection.accepted import Adaptation
from rfpca_cli.detection.calibration import Calibration
from rfpca_cli.detection.examples import Examples, describe
from rfpca_cli.detection.explain.explainer import Explainer, NormalSpectra
from rfpca_cli.detection.features.extractor import Batch, FeatureExtractor, Features
from rfpca_cli.detection.in_sample import InSampleCorrection, Match
from rfpca_cli.detection.normalise.normaliser import Normaliser
from rfpca_cli.detection.patches.extractor import PatchFeatures
from rfpca_cli.detection.patches.memory_bank import PatchModel, PatchScorer
from rfpca_cli.detection.reference import NeighbourIndex, Neighbours
from rfpca_cli.detection.results import Explanation, ImageStatistics, Predictions
from rfpca_cli.detection.views.ensemble import Comparison, Ensemble, Measures
from rfpca_cli.detection.views.recordings import Length
from rfpca_cli.matrix_t.distribution import MatrixT, expected_weights
from rfpca_cli.matrix_t.items import CACHE_CELLS, PATCH_SUMMARY, PATCHES, Block, items_in
from rfpca_cli.matrix_t.whitening import Whitened, Whitener, log_distances


@dataclass(frozen=True)
class Measured:
    """The result of measuring a block, before any item is compared with its neighbours."""

    weights: Floats | None  # None if measuring did not whiten the items by the paper's model
    log_distances: Floats  # of the items before they are normalised
    measures: Measures
    batches: list[Batch]  # kept, so that a picture is not normalised again for its explanation

    def item(self, at: int) -> Batch:
        number, place = divmod(at, len(self.batches[0].block))
        return self.batches[number][place : place + 1]


@dataclass(frozen=True, eq=False)
class Detector:
    """All that is fitted to score items of one shape. A model file stores its fields under their names."""

    adaptable: ClassVar[bool] = True
    model: MatrixT  # the paper's model of the detector's own items
    pictures: bool
    normaliser: Normaliser | None  # of light and pose
    extractor: FeatureExtractor
    ensemble: Ensemble
    neighbour_index: NeighbourIndex
    calibration: Calibration
    in_sample: InSampleCorrection  # for the fitted items
    patches: PatchModel | None = None  # with one, a block must carry its items' patch maps
    image_statistics: ImageStatistics | None = None  # by which a change of conditions is described
    adaptation: Adaptation | None = None  # None until items are accepted
    # Beyond this log δ the views' features have been clipped, so the excess is added to the score. That keeps gross
    # outliers in order. Checked by tests/detection/test_detector.py.
    wild_log_distance: float = 12.0
    copy_model: MatrixT | None = None  # with one, a block must carry its items' copies, and those are compared
    spectra: NormalSpectra | None = None
    examples: Examples | None = field(default=None, metadata={"earlier": None})  # of faults
    format_version: int = 5  # of the file that it was read from. It is always written in the newest.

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
        view = self.ensemble.views.get("length")
        return view.usual if isinstance(view, Length) else None

    @property
    def normal_spectra(self) -> tuple[Floats, Floats] | None:
        return None if self.spectra is None else (self.spectra.centre, self.spectra.spread)

    @cached_property
    def whitener(self) -> Whitener:
        """Whitens the items as they are compared. It is triangular: good for δ and gaps, but not for heat maps."""
        return self._paper_whitener if self.copy_model is None else Whitener(self.copy_model, triangular=True)

    def predict(self, block: Block) -> Predictions:
        measured = self.measure(block)
        weights = measured.weights
        if weights is None:
            weights = np.concatenate([self._weights(self._paper_whitener(chunk)) for chunk in block.chunks()])
        scores, learnt_from, explain = self.scores(block, measured)
        return Predictions(weights, scores, explain, partial(self._explainer.of_weight, block), learnt_from)

    def features(self, block: Block) -> tuple[Features, Whitened]:
        """The items' features, and the items whitened before they are normalised, which clips wild values."""
        if self.normaliser is None:
            features = Features(self._extractor, Batch(block))
            return features, features.whitened
        whitened = self.whitener(block)
        batch = Batch.of(block.ids, self.normaliser(block, whitened)).with_extras(block.extras)
        return Features(self._extractor, batch), whitened

    def measure(self, block: Block) -> Measured:
        weights, logs, measures, batches = [], [], [], []
        for chunk in self._chunks(block.as_compared()):
            features, whitened = self.features(chunk)
            weights.append(self._weights(whitened))
            logs.append(log_distances(whitened))
            measures.append(self.ensemble.measure(features, self.in_sample.sketcher))
            batches.append(features.batch)
        whitened_by = self.extractor.model if self.normaliser is None else self.whitener.model
        paper_weights = np.concatenate(weights) if whitened_by.mean is self.model.mean else None
        return Measured(paper_weights, np.concatenate(logs), Measures.joined(measures), batches)

    def scores(self, prepared: Block, measured: Measured) -> tuple[Floats, Bools, Callable[[int], Explanation]]:
        """The scores, whether each item was learnt from, and the function that explains an item's score."""
        sketches = measured.measures.sketches
        match = self.in_sample.match(sketches)
        # An item gets its lowest score: as it is, or with one accepted change of conditions undone.
        versions = [measured]
        patches = prepared.extras.get(PATCH_SUMMARY)
        comparisons = [self.comparison(measured.measures, measured.log_distances, match, patches)]
        for change in self.adaptation.changes if self.adaptation else ():
            version = measured if change.cells is None else self.measure(change.cells(prepared.as_compared()))
            versions.append(version)
            comparisons.append(self.comparison(change.undone(version.measures), version.log_distances, match))
        by_version = np.array([comparison.scores for comparison in comparisons])
        scores = by_version.min(axis=0)
        learnt_from = match.same if self.examples is None else match.same | self.examples.seen.match(sketches).same
        for known in self._accepted:
            accepted = known.match(sketches)
            scores = scores * np.exp(accepted.corrections[:, 0])
            learnt_from = learnt_from | accepted.same

        def explain(at: int) -> Explanation:
            lowest = by_version[:, at].argmin()
            item = versions[lowest].item(at)
            explanation = self._explainer.of_score(prepared, item, comparisons[lowest], at)
            if self.examples is None:
                return explanation
            own_score = self.calibration.item_scores(comparisons[lowest].statistics[at : at + 1])[0]
            if not self.examples.decide(own_score, scores[at]):
                return explanation
            features = Features(self._extractor, item)
            return self.examples.explain(explanation, self.neighbour_index, features, self.normaliser)

        return scores, learnt_from, explain

    def comparison(
        self, measures: Measures, log_distances: Floats, match: Match, patches: Floats | None = None
    ) -> Comparison:
        """Finds each item's neighbours, and scores how far it departs from them. `patches` is a PATCH_SUMMARY."""
        neighbours = self.neighbour_index.find(measures.places, measures.trust, match.slots, match.closeness)
        departures = self.ensemble.compare(measures, neighbours)
        evidence = np.column_stack([self.ensemble.evidence(departures) + match.corrections, log_distances])
        statistics, scores = self.scores_of(evidence, neighbours)
        if self.examples is not None:
            description = describe(self.neighbour_index, measures.places, measures.trust, statistics, patches)
            scores = self.examples(scores, description, match, neighbours)
            scores = np.maximum(scores, self.calibration.by_limits(statistics))
        return Comparison(neighbours, departures, statistics, scores)

    def scores_of(self, evidence: Floats, neighbours: Neighbours) -> tuple[Floats, Floats]:
        """The statistics' scores and the items'. `evidence` has a column for each statistic, and then one for log δ."""
        if self.adaptation is not None:
            evidence = self.adaptation.lowered(evidence, neighbours)
        statistics = self.calibration.statistic_scores(evidence[:, :-1])
        wild_excess = np.maximum(evidence[:, -1] - self.wild_log_distance, 0)
        return statistics, self.calibration.item_scores(statistics) + wild_excess

    def check(self, item: Block) -> None:
        """Raises an exception if its arrays do not fit together. `item` is the mean, with a recording's extras."""
        for seen in (self.in_sample, *self._accepted):
            if not seen.count <= len(seen.sketches) == len(seen.slots) == len(seen.corrections):
                raise ValueError("the arrays of the items that it has seen differ in length")
        if len(self.neighbour_index.keys) < self.neighbour_index.count:
            raise ValueError("it has fewer prototypes than it counts")
        if self.normaliser is not None:
            sizes = {self.whitener.model.mean.size, self.normaliser.tones.backdrop.size}
            if self.normaliser.light is not None:
                sizes.add(self.normaliser.light.usual.size)
            if len(sizes) > 1:
                raise ValueError("its usual picture is not of the working size")
        if self.patches is not None:
            one_patch = PatchFeatures([layer.centres[:1] for layer in self.patches.layers], np.ones((1, 1)))
            extras = self.patches.extras(one_patch)
            item = item.with_extras({**extras, PATCHES: np.tile(extras[PATCHES], self.patches.extractor.framing.grid)})
        self.predict(item).check()

    @property
    def _accepted(self) -> tuple[InSampleCorrection, ...]:
        return self.adaptation.known if self.adaptation else ()

    @cached_property
    def _paper_whitener(self) -> Whitener:
        return Whitener(self.model, triangular=True)

    @cached_property
    def _extractor(self) -> FeatureExtractor:
        return self.extractor.filling_by(self.whitener.model)

    @cached_property
    def _explainer(self) -> Explainer:
        return Explainer(
            whitener=self._paper_whitener,
            normaliser=self.normaliser,
            extractor=self._extractor,
            ensemble=self.ensemble,
            calibration=self.calibration,
            spectra=self.spectra,
            copied=self.copy_model is not None,
        )

    def _weights(self, whitened: Whitened) -> Floats:
        return expected_weights(whitened.distances, self.model.df, whitened.observed)

    def _chunks(self, block: Block) -> Iterator[Block]:
        """The block in chunks whose grey versions stay in cache."""
        rows, cols = self.whitener.model.mean.shape
        channels = 1 if self.normaliser is None else self.normaliser.tones.channels
        return block.chunks(items_in(CACHE_CELLS, (rows, cols // channels)) * rows * cols)
