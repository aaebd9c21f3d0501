"""Giving a run's recordings their sensors and their sampling rate."""

from dataclasses import replace

from rfpca_cli.errors import UnreadableError
from rfpca_cli.settings import Sensors
from rfpca_cli.sources.catalog.axes import axis_warnings, stated_rate, with_usual_axis
from rfpca_cli.sources.catalog.matching import Matcher
from rfpca_cli.sources.catalog.sensors import choose_sensors, may_have_item_per_row
from rfpca_cli.sources.names import listed
from rfpca_cli.sources.readers.hints import Hints
from rfpca_cli.sources.recording import Recording
from rfpca_cli.sources.source import Broken, Source


def with_sensors(sources: list[Source], hints: Hints) -> tuple[list[Source], Sensors | None, list[str]]:
    """The sources, of which a recording that lacks a sensor is now Broken; the sensors; and the warnings."""
    recordings, settings = _recordings(sources), hints.settings
    if not recordings:
        return sources, None, []
    sensors, warnings = (hints.sensors, []) if hints.sensors else choose_sensors(recordings, settings)
    if hints.sensors is None:
        usable = _recordings(_matched(sources, Matcher(sensors))) if stated_rate(recordings) else []
        sensors = replace(sensors, rate=settings.rate or stated_rate(usable))
    matcher = Matcher(sensors)
    sources = _matched(sources, matcher)
    recordings = _recordings(sources)
    sensors = sensors if hints.sensors else with_usual_axis(sensors, recordings)
    warnings += axis_warnings(sensors, recordings)
    if settings.columns is None and matcher.further:
        warnings.append(f"some files have columns that are not looked at: {listed(sorted(matcher.further))}")
    if hints.sensors is None and settings.window is not None and may_have_item_per_row(sensors):
        warnings.append(
            f"each of the {len(sensors.names):,} columns was taken as a sensor; "
            "if each row is one item, such as a spectrum, give --item-per-row and no --window"
        )
    return sources, sensors, warnings


def spare_rows(sources: list[Source]) -> list[str]:
    """A message if some recordings end in rows that fill no window."""
    spare = [each for each in _recordings(sources) if each.spare_rows]
    others = f", nor do those of {len(spare) - 1:,} more" * (len(spare) > 1)
    return [f"the last {each.spare_rows:,} rows of {each.name} fill no window{others}" for each in spare[:1]]


def _recordings(sources: list[Source]) -> list[Recording]:
    return [source for source in sources if isinstance(source, Recording)]


def _matched(sources: list[Source], matcher: Matcher) -> list[Source]:
    found = []
    for source in sources:
        try:
            found.append(matcher.matched(source) if isinstance(source, Recording) else source)
        except UnreadableError as error:
            found.append(Broken.of(source.name, error))
    return found
