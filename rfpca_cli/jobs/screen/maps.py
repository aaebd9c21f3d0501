"""Writing the heat maps of the rows that are printed, while those stream past."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

from rfpca_cli.arrays import Floats
from rfpca_cli.jobs.screen.scored_part import ScoredPart
from rfpca_cli.jobs.screen.scoring import Screening, severity
from rfpca_cli.outputs.folders import make_folder
from rfpca_cli.outputs.maps import MapDrawer, save_maps
from rfpca_cli.outputs.rows import Row
from rfpca_cli.sources.loading import read_again
from rfpca_cli.sources.prepare.preparation import depth_ratio


def _printed(screening: Screening, scored_part: ScoredPart) -> Iterator[tuple[int, Row]]:
    return ((scored_part.span[at], screening.plain_row(scored_part, at)) for at in screening.shown(scored_part))


def drawing_maps(folder: str, screening: Screening, parts: Iterable[ScoredPart]) -> Iterator[ScoredPart]:
    """A part is passed on once its maps are written, so a program that reads a row finds its map."""
    run, drawers = screening.run, list(map(MapDrawer, screening.model.submodels))

    def draw(scored_part: ScoredPart, printed: tuple[int, Row]) -> None:
        (item, row), (source, index) = printed, run.catalog.locate(printed[0])
        drawer = drawers[screening.detectors_of(scored_part, [item])[item]]
        values, shape = scored_part.maps.get(item), drawer.shape_for(source.shape)
        picture = read_again(source, index, shape) if values is not None and drawer.over_items else None
        drawer.save(folder, row, shape, values, picture, depth_ratio(source, screening.model.preparation))

    for scored_part in parts:
        make_folder(folder)
        for _ in run.stack.local.in_order(partial(draw, scored_part), _printed(screening, scored_part)):
            pass
        yield scored_part


class MapFile:
    """`detect` prints its rows only once it has them all, so the maps wait within the memory budget."""

    def __init__(self, screening: Screening) -> None:
        self._screening = screening
        self._waiting: list[tuple[Row, Callable[[], Floats | None]]] = []

    def watch(self, parts: Iterable[ScoredPart]) -> Iterator[ScoredPart]:
        keep = self._screening.run.stack.local.store.keep_value
        for scored_part in parts:
            for item, row in _printed(self._screening, scored_part):
                values = scored_part.maps.get(item)
                self._waiting.append((row, keep(values, 0 if values is None else values.nbytes)))
            yield scored_part

    def save(self, path: str) -> None:
        screening = self._screening
        if screening.flagged_only:
            self._waiting.sort(key=lambda pair: -severity(pair[0].weight, pair[0].score, screening.rule))
        save_maps(path, len(self._waiting), screening.model, ((row, fetch()) for row, fetch in self._waiting))
