"""Fitting the detector of a picture's tiles, and teaching it accepted pictures."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from rfpca_cli.arrays import Floats, Ints
from rfpca_cli.detection.building.training import fit_for_detector, train
from rfpca_cli.detection.checks.tiles import TileDetector, TileModel, calibrate_tiles, tile_detector, tile_scores
from rfpca_cli.detection.detector import Detector
from rfpca_cli.detection.training.adaptation import MOST_PROTOTYPES, adapt, with_known
from rfpca_cli.errors import FitError
from rfpca_cli.matrix_t.items import Block, Result
from rfpca_cli.options import MIN_ITEMS, FitSettings
from rfpca_cli.parallel.run import Run
from rfpca_cli.prepare.loading import Loaded, Problem
from rfpca_cli.prepare.preparation import Preparation, check_tile
from rfpca_cli.prepare.tiles import Tiles, tile_preparation

MOST_PICTURES = 256  # each is scanned for the calibration
FITTED_TILES, FITTED_PIXELS = 512, 1 << 24  # the detector learns from no more than either


def fit_tiles(run: Run, number: int, ids: Ints, preparation: Preparation, settings: FitSettings) -> TileModel | None:
    """For the model's detector of this `number`, from the pictures that look normal as a whole."""
    if preparation.tile is None:
        return None
    check_tile(preparation, f"the kind of {run.catalog.name_of(int(ids[0]))}")
    if len(ids) < MIN_ITEMS:
        raise FitError(f"--tile needs {MIN_ITEMS} normal pictures of each kind, and finds {len(ids)}", "Add more.")
    ids = np.sort(np.random.default_rng(settings.seed).permutation(ids)[:MOST_PICTURES])
    wanted, own = (
        min(FITTED_TILES, max(FITTED_PIXELS // preparation.tile**2, MOST_PROTOTYPES)),
        tile_preparation(preparation),
    )
    drawn = _each_picture(
        run, "Cutting tiles", ids, preparation, partial(_drawn, -(-wanted // len(ids)), settings.seed)
    )
    tiles = replace(run.stack, preparation=own).holding(_numbered(drawn), wanted)
    if tiles.count < MIN_ITEMS:
        raise FitError("nearly every tile is blank or masked", "Give a larger --tile, or leave it out.")
    # Even in a mixed folder, hardly any of these tiles has a defect.
    as_tiles = replace(settings, clean=True, align="off", pretrained=False)
    trained = train(run, number, fit_for_detector(tiles, settings.seed), own, as_tiles, None, for_new_items=True)
    detector = tile_detector(trained)
    scores = list(_each_picture(run, "Calibrating tiles", ids, preparation, partial(_scores, detector)))
    run.known.tiles.update({(number, item): each for item, each in zip(ids.tolist(), scores, strict=True)})
    return calibrate_tiles(detector, np.array(scores), clean=settings.clean)


def accept_tiles(run: Run, model: TileModel, ids: Ints, preparation: Preparation, threshold: float) -> TileModel:
    """The model learns from the pictures' worst tiles. Afterwards every tile of theirs passes."""
    some = ids[:: -(-len(ids) // MOST_PROTOTYPES)]
    worst = _each_picture(
        run, "Checking tiles", some, preparation, partial(_worst, model, MOST_PROTOTYPES // len(some))
    )
    if blocks := list(_numbered(worst)):
        model = replace(model, detector=TileDetector.of(adapt(model.detector, Block.joined(blocks), None).detector))
    found = _each_picture(run, "Checking tiles", ids, preparation, partial(_failing, model, min(threshold, 1)))
    if failing := [pair for pairs in found for pair in pairs]:
        sketches, scores = map(np.concatenate, zip(*failing, strict=True))
        model = replace(model, detector=TileDetector.of(with_known(model.detector, sketches, scores, threshold)))
    return model


def _each_picture(
    run: Run, stage: str, ids: Ints, preparation: Preparation, function: Callable[[int, Tiles], Result]
) -> Iterator[Result]:
    run.listener.begin(stage, len(ids))
    outcomes = run.one_by_one(partial(_on_tiles, function, preparation), ids.tolist(), preparation)
    for item, outcome in zip(ids.tolist(), outcomes, strict=True):
        if isinstance(outcome, Problem):
            raise run.changed_since_read(item, outcome)
        run.listener.advance()
        yield outcome


def _on_tiles(function: Callable[[int, Tiles], Result], preparation: Preparation, loaded: Loaded) -> Result | Problem:
    tiles = loaded.tiles(preparation)
    return tiles if isinstance(tiles, Problem) else function(loaded.span.start, tiles)


def _numbered(by_picture: Iterator[list[Block]]) -> Iterator[Block]:
    count = 0
    for blocks in by_picture:
        for block in blocks:
            yield replace(block, ids=np.arange(count, count := count + len(block)))


def _drawn(count: int, seed: int, item: int, tiles: Tiles) -> list[Block]:
    drawn = list[Block]()
    for at in np.random.default_rng([seed, item]).permutation(len(tiles.corners)).tolist():
        if len(drawn) < count:
            drawn += tiles.blocks([at])
    return drawn


def _scores(detector: Detector, item: int, tiles: Tiles) -> Floats:
    return tile_scores(detector, tiles)


def _worst(model: TileModel, count: int, item: int, tiles: Tiles) -> list[Block]:
    """Of those that would flag the picture, or nearly."""
    scores = model.picture_scores(tile_scores(model.detector, tiles))
    worst = np.argsort(-scores, kind="stable")[:count]
    return list(tiles.blocks(np.sort(worst[scores[worst] > 1]).tolist()))


def _failing(model: TileModel, limit: float, item: int, tiles: Tiles) -> list[tuple[Floats, Floats]]:
    """The sketches and the scores of the tiles that give the picture a score above `limit`."""
    detector, found = model.detector, []
    failing = np.flatnonzero(model.picture_scores(tile_scores(detector, tiles)) > limit)
    for block in tiles.blocks(failing.tolist()):
        measured = detector.measure(block)
        found.append((measured.measures.sketches, detector.scores(block, measured)[0]))
    return found
