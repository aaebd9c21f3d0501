"""Looking for small defects in a picture's tiles, which all share one detector."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from functools import partial
from itertools import chain, islice
from typing import ClassVar, Self

import numpy as np

from rfpca_cli.arrays import Floats, Ints
from rfpca_cli.detection.building.training import fit_for_detector, train
from rfpca_cli.detection.calibration import MIN_JOINED_SCALE, Calibration, Statistic
from rfpca_cli.detection.checks import Context
from rfpca_cli.detection.detector import Detector
from rfpca_cli.detection.explain.heat import spot_heat, to_unit_peak
from rfpca_cli.detection.features.extractor import Batch, Features
from rfpca_cli.detection.model import Submodel
from rfpca_cli.detection.results import Explanation, Predictions
from rfpca_cli.detection.training.adaptation import MOST_PROTOTYPES, adapt, with_accepted_passing
from rfpca_cli.detection.training.selection import MOST_FAULTY, calibrate_bulk, calibrate_clean
from rfpca_cli.errors import FitError
from rfpca_cli.matrix_t.items import Block, Result
from rfpca_cli.matrix_t.whitening import Whitened
from rfpca_cli.options import DEFAULT_THRESHOLD, MIN_ITEMS, FitSettings
from rfpca_cli.parallel.run import Run
from rfpca_cli.prepare.loading import Loaded, Problem
from rfpca_cli.prepare.preparation import Preparation
from rfpca_cli.prepare.tiles import FullPicture, tile_corners, tile_preparation

SENTENCE = "At full resolution, a {size} area around row {row}, column {col} is unlike the normal surface."
MAPPED_TILES = 32  # the most that a heat map shows
WIDESPREAD = 0.25  # a fault in this share of the tiles is better described by the whole picture
MOST_PICTURES = 256  # each is scanned for the calibration
FITTED_TILES, FITTED_PIXELS = 512, 1 << 24  # the detector learns from no more than either
STATISTICS = (Statistic(resolution=MIN_JOINED_SCALE),)  # the evidence is itself a score
RAISED = 1  # `accept` learns from the tiles that would give their picture a higher score


@dataclass(frozen=True, eq=False)
class TileDetector(Detector):
    """A tile has no gaps and needs no weight, so it is not whitened by the paper's model. That saves up to a third."""

    @classmethod
    def of(cls, detector: Detector) -> Self:
        return cls(**{each.name: getattr(detector, each.name) for each in fields(detector)})

    def features(self, block: Block) -> tuple[Features, Whitened]:
        batch = Batch(block) if self.normaliser is None else Batch.of(block.ids, self.normaliser(block, None))
        features = Features(self.extractor, batch)
        return features, features.whitened

    def tile_scores(self, tiles: FullPicture) -> Floats:
        """A score for each corner. It is 0 for a tile that is blank or hidden."""
        scores = np.zeros(len(tiles.corners))
        for block in tiles.blocks(range(len(scores))):
            scores[block.ids] = self.scores(block, self.measure(block))[0]
        return scores

    def heats(self, block: Block) -> Iterator[Floats]:
        """Each tile's map. What is said of a tile as a whole would light all of it, so its worst places are shown."""
        measured = self.measure(block)
        measures = measured.measures
        explain = self.scores(block, measured)[2]
        comparison = self.comparison(measures, measured.log_distances, self.in_sample.match(measures.sketches))
        for at, explanation in enumerate(map(explain, range(len(block)))):
            if explanation.reason in ("too-smooth", "extreme"):
                features = Features(self.extractor, measured.item(at))
                yield spot_heat(comparison.departures[-1][at, 0].reshape(features.grid_shape), features)
            else:
                yield explanation.heat()


@dataclass(frozen=True, eq=False)
class TileCheck:
    """With it, each part has one picture."""

    attribute: ClassVar[str] = "tiles"

    detector: TileDetector
    # For each corner, what its tile's score is divided by. An edge or a label that is always there scores high in every
    # picture, and would otherwise hide the defects of all the other tiles.
    divisors: Floats
    calibration: Calibration  # of a picture's worst tile

    @property
    def calibrated_on(self) -> int:
        return self.calibration.count

    def predict(self, earlier: Predictions, items: Block, loaded: Loaded, context: Context) -> Predictions | Problem:
        tiles = next(loaded.pictures(context.preparation, items.ids))
        if isinstance(tiles, Problem):
            return tiles
        scores = context.cache.tiles.get((context.number, loaded.span.start))
        by_tile = self._picture_scores(self.detector.tile_scores(tiles) if scores is None else scores)
        whole, worst = float(earlier.scores[0]), float(by_tile.max())

        def explain(at: int) -> Explanation:
            widespread = whole > DEFAULT_THRESHOLD and np.mean(by_tile > DEFAULT_THRESHOLD) > WIDESPREAD
            if widespread or whole >= worst:
                return earlier.explain_score(at)
            return Explanation("spot", SENTENCE, partial(self._heat, tiles, by_tile))

        return replace(earlier, scores=np.array([_either(max(whole, worst))]), explain_score=explain)

    def accept(self, run: Run, ids: Ints, examples: Block | None, threshold: float, context: Context) -> Self:
        """The detector learns from the pictures' worst tiles. Afterwards every tile of theirs passes."""
        check = self
        some = ids[:: math.ceil(len(ids) / MOST_PROTOTYPES)]
        worst_of = partial(check._worst, MOST_PROTOTYPES // len(some))
        if blocks := list(_numbered(each_picture(run, "Checking tiles", some, context.preparation, worst_of))):
            check = replace(check, detector=TileDetector.of(adapt(check.detector, Block.joined(blocks), None).detector))
        failing_of = partial(check._failing, min(threshold, RAISED))
        if failing := list(chain(*each_picture(run, "Checking tiles", ids, context.preparation, failing_of))):
            sketches, scores = map(np.concatenate, zip(*failing, strict=True))
            detector = with_accepted_passing(check.detector, sketches, scores, threshold)
            check = replace(check, detector=TileDetector.of(detector))
        return check

    def validate(self, context: Context) -> None:
        Submodel(self.detector, tile_preparation(context.preparation)).validate()
        self._picture_scores(np.zeros(len(tile_corners(context.preparation))))

    def _picture_scores(self, scores: Floats) -> Floats:
        """For each tile, the score that the picture would have if that tile were its worst."""
        return self.calibration.scores((scores / self.divisors)[:, None])

    def _heat(self, tiles: FullPicture, by_tile: Floats) -> Floats:
        """The map of the worst tile, and of the others that would flag the picture."""
        worst = np.argsort(-by_tile, kind="stable")[:MAPPED_TILES]
        shown = np.sort(worst[by_tile[worst] >= min(by_tile.max(), DEFAULT_THRESHOLD)])
        heat = np.zeros(tiles.map_size, np.float32)
        cells_per_pixel = np.divide(tiles.map_size, tiles.shape)[:, None]
        for block in tiles.blocks(shown.tolist()):
            for own, at in zip(self.detector.heats(block), block.ids.tolist(), strict=True):
                if (hidden := tiles.hidden(at)) is not None:
                    own = own * ~hidden
                pixels = np.add.outer(tiles.corners[at], np.arange(tiles.side)) + 0.5
                rows, cols = (pixels * cells_per_pixel).astype(int)
                np.maximum.at(heat, (rows[:, None], cols), (to_unit_peak(own) * by_tile[at]).astype(np.float32))
        return to_unit_peak(heat)

    def _worst(self, count: int, tiles: FullPicture) -> list[Block]:
        """The worst of the tiles that would flag the picture, or nearly."""
        scores = self._picture_scores(self.detector.tile_scores(tiles))
        worst = np.argsort(-scores, kind="stable")[:count]
        return list(tiles.blocks(np.sort(worst[scores[worst] > RAISED]).tolist()))

    def _failing(self, limit: float, tiles: FullPicture) -> list[tuple[Floats, Floats]]:
        """The sketches and the scores of the tiles that give the picture a score above `limit`."""
        failing = np.flatnonzero(self._picture_scores(self.detector.tile_scores(tiles)) > limit)
        found = []
        for block in tiles.blocks(failing.tolist()):
            measured = self.detector.measure(block)
            found.append((measured.measures.sketches, self.detector.scores(block, measured)[0]))
        return found


def fit_tiles(run: Run, number: int, ids: Ints, preparation: Preparation, settings: FitSettings) -> TileCheck | None:
    """The check for the submodel of this `number`, from the pictures that look normal as a whole."""
    if preparation.tile is None:
        return None
    try:
        return _fitted(run, number, ids, preparation, settings)
    except FitError as error:
        if isinstance(run.input_options.get("tile"), int):  # they were asked for
            raise
        run.listener.note(f"pictures like {run.catalog.name_of(int(ids[0]))} get no tiles: {error.cause}")
        return None


def calibrated(evidence: Floats, statistics: tuple[Statistic, ...], *, clean: bool) -> Calibration:
    """Calibrate a check on the pictures that look normal as a whole."""
    if clean:
        return calibrate_clean(evidence, statistics)[0]
    return calibrate_bulk(evidence, statistics, np.ones(len(evidence), bool), MOST_FAULTY * len(evidence))


def _fitted(run: Run, number: int, ids: Ints, preparation: Preparation, settings: FitSettings) -> TileCheck:
    assert preparation.tile is not None
    if len(ids) < MIN_ITEMS:
        raise FitError(f"tiles need {MIN_ITEMS} normal pictures of each kind, and there are {len(ids)}", "Add more.")
    ids = np.sort(np.random.default_rng(settings.seed).permutation(ids)[:MOST_PICTURES])
    wanted = min(FITTED_TILES, max(FITTED_PIXELS // preparation.tile**2, MOST_PROTOTYPES))
    draw = partial(_drawn, math.ceil(wanted / len(ids)), settings.seed)
    drawn = _numbered(each_picture(run, "Cutting tiles", ids, preparation, draw))
    tiles = replace(run.stack, preparation=tile_preparation(preparation)).holding(drawn, wanted)
    if tiles.count < MIN_ITEMS:
        raise FitError("nearly every tile is blank or masked", "Give a larger --tile, or leave it out.")

    # Even in a mixed folder, hardly any of these tiles has a defect.
    as_tiles = replace(settings, clean=True, align="off", pretrained=False)
    trained = train(run, fit_for_detector(tiles, settings.seed), tiles.preparation, as_tiles, for_new_items=True)
    # The oddest tiles are censored. Those with an edge or a label would stretch the tails, and hide every defect.
    censored = MOST_FAULTY * len(trained.evidence)
    of_tiles = Calibration.fit(trained.evidence, trained.detector.calibration.statistics, censored)
    detector = TileDetector.of(replace(trained.detector, calibration=of_tiles))

    scores = np.array(list(each_picture(run, "Calibrating tiles", ids, preparation, detector.tile_scores)))
    run.cache.tiles.update({(number, item): each for item, each in zip(ids.tolist(), scores, strict=True)})
    divisors = np.maximum(np.median(scores, axis=0), 1)  # by chance, a tile's median score is about 0.3
    worst = (scores / divisors).max(axis=1, keepdims=True)
    return TileCheck(detector, divisors, calibrated(worst, STATISTICS, clean=settings.clean))


def _either(score: float) -> float:
    """From the higher of two scores to the chance that either test gives so much (Šidák's correction)."""
    return score - math.log10(2 - 10**-score)


def each_picture(
    run: Run, stage: str, ids: Ints, preparation: Preparation, function: Callable[[FullPicture], Result]
) -> Iterator[Result]:
    return run.each_again(stage, partial(_on_picture, function, preparation), ids.tolist(), preparation)


def _on_picture(
    function: Callable[[FullPicture], Result], preparation: Preparation, loaded: Loaded
) -> Result | Problem:
    tiles = next(loaded.pictures(preparation, np.array(loaded.span)))
    return tiles if isinstance(tiles, Problem) else function(tiles)


def _numbered(by_picture: Iterator[list[Block]]) -> Iterator[Block]:
    """The tiles of several pictures, with ids that count through them all."""
    first = 0
    for block in chain.from_iterable(by_picture):
        yield replace(block, ids=np.arange(first, first + len(block)))
        first += len(block)


def _drawn(count: int, seed: int, tiles: FullPicture) -> list[Block]:
    order = np.random.default_rng([seed, tiles.item]).permutation(len(tiles.corners)).tolist()
    return list(islice(chain.from_iterable(tiles.blocks([at]) for at in order), count))
