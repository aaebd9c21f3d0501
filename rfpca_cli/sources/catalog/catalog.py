"""Every item of a run, numbered in input order, from the files' headers alone."""

import os
from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate
from typing import Any

from rfpca_cli.errors import RfpcaError, UnreadableError
from rfpca_cli.settings import Sensors, shape_text
from rfpca_cli.sources.catalog.choosing import choose_sources, unreadable
from rfpca_cli.sources.discovery.files import Found
from rfpca_cli.sources.readers.arrays.array import Array
from rfpca_cli.sources.readers.arrays.layout import CHANNEL_COUNTS
from rfpca_cli.sources.readers.formats import SUPPORTED
from rfpca_cli.sources.readers.hints import Hints
from rfpca_cli.sources.readers.tables.reader import Table
from rfpca_cli.sources.readers.tables.sensors import choose_sensors, further_columns, with_columns
from rfpca_cli.sources.source import Broken, NotItemsError, Source

MANY_FILES = 5


@dataclass(frozen=True)
class Catalog:
    inputs: Sequence[str]  # as they were given
    sources: list[Source]
    other_files: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    sensors: Sensors | None = None  # if the items come from tables
    shared: dict[str, Any] = field(default_factory=dict)  # as in Hints

    @property
    def label(self) -> str:
        """The inputs, in a few words."""
        return ", ".join(self.inputs[:3]) + (f" and {len(self.inputs) - 3} more" if len(self.inputs) > 3 else "")

    @cached_property
    def _starts(self) -> list[int]:
        return [0, *accumulate(source.count for source in self.sources)]

    @property
    def count(self) -> int:
        return self._starts[-1]

    @cached_property
    def sound(self) -> list[Source]:
        return [source for source in self.sources if not isinstance(source, Broken)]

    def close(self) -> None:
        """Let go of what the readers hold open."""
        for held in self.shared.values():
            if hasattr(held, "close"):
                held.close()

    def name_of(self, item: int) -> str:
        """For messages."""
        source, index = self.locate(item)
        return source.name if source.count == 1 and not index else f"{source.name}, item {index}"

    def locate(self, item: int) -> tuple[Source, int]:
        """An item's source, and its index in that file."""
        at = bisect_right(self._starts, item) - 1
        return self.sources[at], self.sources[at].first + item - self._starts[at]


def build_catalog(
    inputs: Sequence[str], files: Sequence[Found], hints: Hints, mask: str | None, advance: Callable[[int], None]
) -> Catalog:
    chosen = choose_sources(files, hints, mask, advance)
    catalog = _with_sensors(Catalog(inputs, chosen.sources, chosen.other_files, shared=hints.shared), hints)
    if not catalog.sound:
        raise _nothing_to_read(catalog, chosen.refusals)
    notes = list(dict.fromkeys(note for source in catalog.sources for note in source.notes))
    for warnings in ([f"passed over {path}: {error.cause}" for path, error in chosen.refusals], notes):
        more = f" (and {len(warnings) - MANY_FILES:,} more warnings about other files)" * (len(warnings) > MANY_FILES)
        catalog.warnings.extend(text + more * (at == MANY_FILES) for at, text in enumerate(warnings[:MANY_FILES], 1))
    if len(tables := chosen.unread_tables) > max(catalog.count, MANY_FILES):
        catalog.warnings.append(
            f"passed over {len(tables):,} CSV or TSV files, because the inputs also hold pictures or arrays, such as "
            f"{catalog.sources[0].name}; to read them, name them: {os.path.join(os.path.dirname(tables[0]), '*.csv')}"
        )
    check_options_apply(catalog, hints)
    _check_stacks_are_not_pictures(catalog, hints)
    return catalog


def _with_sensors(catalog: Catalog, hints: Hints) -> Catalog:
    """Tell each table where its sensors are. One that lacks some becomes unreadable."""
    tables = [source for source in catalog.sources if isinstance(source, Table)]
    if not tables:
        return catalog
    sensors = hints.sensors or choose_sensors(tables, hints.settings)

    def matched(source: Source) -> Source:
        try:
            return with_columns(source, sensors) if isinstance(source, Table) else source
        except UnreadableError as error:
            if hints.settings.strict:
                raise unreadable(source.name, error) from None
            return Broken.of(source.name, error)

    catalog = replace(catalog, sources=list(map(matched, catalog.sources)), sensors=sensors)
    tables = [source for source in catalog.sources if isinstance(source, Table)]
    if hints.settings.columns is None and (further := further_columns(tables, sensors)):
        catalog.warnings.append(f"some files have columns that are not looked at: {', '.join(further[:8])}")
    if spare := [table for table in tables if table.spare_rows]:
        others = f", nor do those of {len(spare) - 1:,} more" * (len(spare) > 1)
        catalog.warnings.append(f"the last {spare[0].spare_rows:,} rows of {spare[0].name} fill no window{others}")
    return catalog


def nothing_readable(label: str, count: int, path: str, error: RfpcaError) -> UnreadableError:
    first = unreadable(path, error)
    return (
        first
        if count == 1
        else UnreadableError(f"nothing in {label} could be used; first, {first.cause}", first.remedy)
    )


def _nothing_to_read(catalog: Catalog, refusals: list[tuple[str, NotItemsError]]) -> RfpcaError:
    for source in catalog.sources:
        if isinstance(source, Broken):
            return nothing_readable(catalog.label, catalog.count, source.name, RfpcaError(source.cause, source.remedy))
    if refusals:
        return NotItemsError(*unreadable(*refusals[0]).args)
    others = f", only files of other kinds, such as {catalog.other_files[0]}" if catalog.other_files else ""
    return NotItemsError(
        f"there are no images, arrays, recordings or video in {catalog.label}{others}", f"rfpca reads {SUPPORTED}."
    )


def check_options_apply(catalog: Catalog, hints: Hints) -> None:
    arrays = [source for source in catalog.sound if isinstance(source, Array)]
    settings = hints.settings
    for option, value, applies, kinds in (
        (
            "--dataset",
            settings.dataset,
            any(array.dataset is not None for array in arrays),
            "an HDF5, NPZ or MATLAB file",
        ),
        ("--axis", settings.axis, bool(arrays), "an array"),
        ("--shape", settings.shape, bool(arrays), "an array"),
        (
            "--channel",
            settings.channel,
            any(each.channel is not None for each in catalog.sound),
            "a file with channels",
        ),
        *(
            (f"--{name}", getattr(settings, name), catalog.sensors is not None, "a CSV or TSV file")
            for name in ("columns", "time", "window", "step")
        ),
    ):
        if value is not None and not applies and option[2:] not in hints.inherited:
            raise RfpcaError(
                f"{option} applies to {kinds}, and there is none in {catalog.label}",
                f"Leave out {option}." + (" To resize images, use --size." if option == "--shape" else ""),
            )


def _check_stacks_are_not_pictures(catalog: Catalog, hints: Hints) -> None:
    """Many arrays of 64x64x3 are probably pictures, but each could as well be 64 recordings from three sensors."""
    if hints.expected or hints.settings.shape or hints.settings.axis is not None or len(catalog.sound) < MANY_FILES:
        return
    shapes = {source.layout.dimensions if isinstance(source, Array) else () for source in catalog.sound}
    dimensions = shapes.pop()
    if shapes or len(dimensions) != 3 or not {dimensions[0], dimensions[2]} & set(CHANNEL_COUNTS):
        return
    first = catalog.sound[0]
    plane = dimensions[:2] if dimensions[2] in CHANNEL_COUNTS else dimensions[1:]
    if first.count > 1 and isinstance(first, Array):
        raise RfpcaError(
            f"the arrays in {catalog.label} are each {shape_text(dimensions)}: one picture with channels, or a stack",
            f"Give --shape {shape_text(plane)} for pictures, or --axis {first.layout.item_axis} for stacks.",
        )
