"""Looking for small defects in a picture's tiles, which all share one detector.

A picture's statistic is its worst tile's score. That is calibrated among the reference pictures, so the rate of false
alarms is for a picture, however many tiles it has.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Protocol

import numpy as np

from rfpca_cli.arrays import Bools, Floats
from rfpca_cli.detection.calibration import MIN_JOINED_SCALE, Calibration, Statistic
from rfpca_cli.detection.detector import Detector
from rfpca_cli.detection.explain.heat import to_unit_peak
from rfpca_cli.detection.features.extractor import Batch, Features
from rfpca_cli.detection.results import Explanation, Predictions
from rfpca_cli.detection.training.pipeline import DetectorFit
from rfpca_cli.detection.training.selection import MOST_FAULTY, calibrate_clean, calibrate_mixed
from rfpca_cli.matrix_t.items import Block
from rfpca_cli.matrix_t.whitening import Whitened
from rfpca_cli.options import DEFAULT_THRESHOLD, Shape

# MERGED screening.tiles

SENTENCE = "At full resolution, a {size} area around row {row}, column {col} is unlike the normal surface."
MAPPED_TILES = 32  # the most that a heat map shows


class TileSource(Protocol):
    """One picture."""

    shape: Shape
    map_size: Shape
    side: int
    corners: list[tuple[int, int]]

    def blocks(self, ids: Iterable[int]) -> Iterator[Block]: ...

    def hidden(self, at: int) -> Bools | None: ...


@dataclass(frozen=True, eq=False)
class TileDetector(Detector):
    """A tile has no gaps and needs no weight, so it is not whitened by the paper's model. That saves up to a third."""

    @classmethod
    def of(cls, detector: Detector) -> "TileDetector":
        return cls(**{each.name: getattr(detector, each.name) for each in fields(detector)})

    def features(self, block: Block) -> tuple[Features, Whitened]:
        batch = Batch(block) if self.normaliser is None else Batch.of(block.ids, self.normaliser(block, None))
        features = Features(self.extractor, batch)
        return features, features.whitened


def tile_scores(detector: Detector, tiles: TileSource) -> Floats:
    """One for each corner. It is 0 for a tile that is blank or hidden."""
    scores = np.zeros(len(tiles.corners))
    for block in tiles.blocks(range(len(scores))):
        scores[block.ids] = detector.scores(block, detector.measure(block))[0]
    return scores


@dataclass(frozen=True, eq=False)
class TileModel:
    detector: TileDetector
    # For each corner, what its tile's score is divided by. An edge or a label that is always there scores high in every
    # picture, and would otherwise hide the defects of all the other tiles.
    divisors: Floats
    calibration: Calibration

    def picture_scores(self, scores: Floats) -> Floats:
        """For each tile: the picture's score, if that tile were its worst."""
        return self.calibration.scores((scores / self.divisors)[:, None])

    def joined(self, whole: Predictions, tiles: TileSource, scores: Floats | None = None) -> Predictions:
        """`whole` is for the one picture as a whole. `scores` are those of its tiles, if they are known."""
        by_tile = self.picture_scores(tile_scores(self.detector, tiles) if scores is None else scores)
        score = _either(max(float(whole.scores[0]), float(by_tile.max())))

        def explain(at: int) -> Explanation:
            # A fault that shows in the whole picture and in many tiles is better described by the whole.
            widespread = whole.scores[0] > DEFAULT_THRESHOLD and np.mean(by_tile > DEFAULT_THRESHOLD) > 0.25
            if widespread or whole.scores[0] >= by_tile.max():
                return whole.explain_score(at)
            return Explanation("spot", SENTENCE, partial(self._heat, tiles, by_tile))

        return replace(whole, scores=np.array([score]), explain_score=explain)

    def _heat(self, tiles: TileSource, by_tile: Floats) -> Floats:
        """Of the worst tile, and of the others that would flag the picture."""
        worst = np.argsort(-by_tile, kind="stable")[:MAPPED_TILES]
        heat, step = np.zeros(tiles.map_size, np.float32), np.divide(tiles.map_size, tiles.shape)
        for block in tiles.blocks(np.sort(worst[by_tile[worst] >= min(by_tile.max(), DEFAULT_THRESHOLD)]).tolist()):
            explain = self.detector.scores(block, self.detector.measure(block))[2]
            for place, at in enumerate(block.ids.tolist()):
                own, hidden = explain(place).heat(), tiles.hidden(at)
                own = to_unit_peak(own if hidden is None else own * ~hidden) * by_tile[at]
                rows, cols = ((np.add.outer(tiles.corners[at], np.arange(tiles.side)) + 0.5) * step[:, None]).astype(
                    int
                )
                np.maximum.at(heat, (rows[:, None], cols), own.astype(np.float32))
        return to_unit_peak(heat)


def _either(score: float) -> float:
    """From the higher of two scores to the chance that either test gives so much (Šidák's correction)."""
    return score - math.log10(2 - 10**-score)


# MERGED screening.training.tiles
# Calibrating the tiles' detector, and then the worst tile of a picture.

STATISTICS = (Statistic(resolution=MIN_JOINED_SCALE),)  # the evidence is itself a score


def tile_detector(trained: DetectorFit) -> TileDetector:
    """The oddest tiles are censored. Those with an edge or a label would stretch the tails, and hide every defect."""
    detector, evidence = trained.detector, trained.evidence
    calibration = Calibration.fit(evidence, detector.calibration.statistics, MOST_FAULTY * len(evidence))
    return TileDetector.of(replace(detector, calibration=calibration))


def calibrate_tiles(detector: TileDetector, scores: Floats, *, clean: bool) -> TileModel:
    """`scores` are (pictures, corners)."""
    divisors = np.maximum(np.median(scores, axis=0), 1)  # by chance, a tile's median score is about 0.3
    worst = (scores / divisors).max(axis=1, keepdims=True)
    if clean:
        return TileModel(detector, divisors, calibrate_clean(worst, STATISTICS)[0])
    calibration = calibrate_mixed(worst, STATISTICS, np.ones(len(worst), bool), MOST_FAULTY * len(worst))
    return TileModel(detector, divisors, calibration)
