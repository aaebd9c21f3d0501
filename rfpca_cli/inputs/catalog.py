"""Every item of a run, numbered in input order, from the files' headers alone."""

import os
from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from itertools import accumulate
from typing import Any, TypeVar

import numpy as np

from rfpca_cli.arrays import Ints
from rfpca_cli.errors import RfpcaError, UnreadableError
from rfpca_cli.inputs.file_filter import Chosen, unreadable
from rfpca_cli.inputs.files import Found
from rfpca_cli.inputs.recordings import spare_rows, with_sensors
from rfpca_cli.options import ReadSettings, Sensors, Shape, shape_text
from rfpca_cli.readers.arrays import CHANNEL_COUNTS, Array
from rfpca_cli.readers.formats import SUPPORTED
from rfpca_cli.readers.names import listed
from rfpca_cli.readers.recording import Recording
from rfpca_cli.readers.source import Broken, Hints, NotItemsError, Source
from rfpca_cli.wording import counted

MANY_FILES, MANY_COLUMNS = 5, 12
INPUTS_NAMED = 3
INSTEAD = {  # what the user may have meant by an option that does not apply
    "shape": " To resize images, use --size.",
    "channel": " To choose a recording's channels, use --columns.",
    "item_per_row": " For the rows of an array, use --shape POINTSx1.",
}

Value = TypeVar("Value")


@dataclass(frozen=True)
class Catalog:
    """The sources of a run and the numbering of their items, with what was found out while they were listed."""

    inputs: Sequence[str]  # as they were given
    sources: list[Source]
    _: KW_ONLY
    chosen: list[range] | None = None  # as `spans`, if only some items are in the run
    sensors: Sensors | None = None  # if the items are recordings
    rate: float | None = None  # as --rate gave it
    may_be_empty: bool = False  # whether it is no error that no item is readable, or that there is none
    continued: bool = False  # whether a history has earlier runs
    other_files: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    shared: dict[str, Any] = field(default_factory=dict)  # what the readers hold open, as in Hints

    @cached_property
    def spans(self) -> list[range]:
        """For each source, those of its own items that are in the run."""
        return [range(source.count) for source in self.sources] if self.chosen is None else self.chosen

    @cached_property
    def _starts(self) -> list[int]:
        return [0, *accumulate(map(len, self.spans))]

    @property
    def count(self) -> int:
        return self._starts[-1]

    @cached_property
    def readable(self) -> list[Source]:
        return [source for source in self.sources if not isinstance(source, Broken)]

    @property
    def label(self) -> str:
        """The inputs, in a few words."""
        named = ", ".join(self.inputs[:INPUTS_NAMED])
        more = len(self.inputs) - INPUTS_NAMED
        return f"{named} and {more} more" if more > 0 else named

    def locate(self, item: int) -> tuple[Source, int]:
        """An item's source, and its index in that file."""
        at = bisect_right(self._starts, item) - 1
        source, span = self.sources[at], self.spans[at]
        return source, source.first + span[item - self._starts[at]]

    def name_of(self, item: int) -> str:
        """What a message calls an item."""
        source, index = self.locate(item)
        return source.name if source.count == 1 and not index else f"{source.name}, item {index}"

    def only(self, indices: Mapping[str, Ints]) -> "Catalog":
        """A catalog in which the files with these names have only these ascending indices. Other files stay whole."""
        sources, chosen = [], []
        for source, span in zip(self.sources, self.spans, strict=True):
            runs = [span]
            if source.name in indices:
                own = indices[source.name] - source.first
                runs = runs_of(own[(own >= span.start) & (own < span.stop)])
            sources += [source] * len(runs)
            chosen += runs
        return replace(self, sources=sources, chosen=chosen)

    def close(self) -> None:
        """Lets go of what the readers hold open."""
        for held in self.shared.values():
            if hasattr(held, "close"):
                held.close()


def build_catalog(
    inputs: Sequence[str], files: Sequence[Found], hints: Hints, mask: str | None, advance: Callable[[int], None]
) -> Catalog:
    chosen = Chosen(files, hints)
    chosen.choose(mask, advance)
    continued = any(file.known for file in files)
    catalog = catalog_of(inputs, chosen.sources, hints, continued=continued)
    catalog.other_files.extend(chosen.other_files)
    if not (catalog.readable or catalog.may_be_empty):
        raise _nothing_to_read(catalog, chosen)
    catalog.warnings.extend(_first_few([f"passed over {path}: {error.cause}" for path, error in chosen.refusals]))
    if not continued:  # these are about the inputs as a whole, so only the first run speaks of them
        catalog.warnings.extend(_unread_warnings(chosen))
        _check_stacks_are_not_pictures(catalog, hints)
    return catalog


def catalog_of(inputs: Sequence[str], sources: list[Source], hints: Hints, *, continued: bool = False) -> Catalog:
    """The catalog of these sources. Recordings get their sensors, and a source unlike the rest becomes unreadable.

    `continued` says that earlier runs have read other files of the same inputs.
    """
    sources, sensors, sensor_warnings = with_sensors(sources, hints)
    sources = _with_misfits_broken(sources, sensors or hints.sensors, hints.expected, continued=continued)
    for source in sources:
        if hints.settings.strict and isinstance(source, Broken):
            raise unreadable(source.name, source)

    warnings = _first_few(sensor_warnings, MANY_COLUMNS)
    unjudged = {source.name: sum(run.count for run in source.unjudged) for source in sources if source.unjudged}
    notes = [
        f"{name}: image_key marks {counted(count, 'frame')} as flat, dark or invalid; those are not judged, "
        "and --keep keeps them"
        for name, count in unjudged.items()
    ]
    if hints.only_new:  # the files may still grow, so rows that fill no window yet are to be expected
        notes += spare_rows(sources)
    else:
        warnings += spare_rows(sources)
    warnings += _first_few(list(dict.fromkeys(note for source in sources for note in source.notes)))
    catalog = Catalog(
        inputs,
        sources,
        sensors=sensors,
        rate=hints.settings.rate,
        may_be_empty=hints.only_new,
        warnings=warnings,
        notes=notes,
        shared=hints.shared,
    )
    if catalog.readable:
        _check_options_apply(catalog, hints)
    return catalog


def stands_in_for(source: Source, sensors: Sensors) -> bool:
    """Whether an array's items can be taken as recordings, with the sensors in the model's order."""
    return not source.picture and source.channels == 1 and source.shape[1] == len(sensors.names)


def runs_of(indices: Ints) -> list[range]:
    """Ascending indices, as runs of adjacent ones."""
    adjacent = np.split(indices, np.flatnonzero(np.diff(indices) > 1) + 1)
    return [range(int(run[0]), int(run[-1]) + 1) for run in adjacent if len(run)]


def commonest(counts: Iterable[tuple[Value, int]]) -> Value:
    """The value with the highest total count."""
    totals: Counter[Value] = Counter()
    for value, count in counts:
        totals[value] += count
    return totals.most_common(1)[0][0]


def nothing_readable(label: str, count: int, path: str, error: RfpcaError | Broken) -> UnreadableError:
    """The error for a run of `count` items that all failed, the first of them in this way."""
    first = unreadable(path, error)
    if count == 1:
        return first
    return UnreadableError(f"nothing in {label} could be used; first, {first.cause}", first.remedy)


def _first_few(warnings: list[str], most: int = MANY_FILES) -> list[str]:
    shown = warnings[:most]
    if len(warnings) > most:
        shown[-1] += f" (and {len(warnings) - most:,} more warnings of this kind)"
    return shown


def _unread_warnings(chosen: Chosen) -> Iterator[str]:
    """Warnings of passed-over files that the user may have meant to be read."""
    sources, unread = chosen.sources, chosen.unread_recordings
    if sources and len(unread) > max(len(sources), MANY_FILES):
        pattern = os.path.join(os.path.dirname(unread[0]), f"*{os.path.splitext(unread[0])[1]}")
        yield (
            f"passed over {len(unread):,} tables or sound files, because the inputs also hold other items, such as "
            f"{sources[0].name}; to read them, name them: {pattern}"
        )
    example = _commonest_other_format(chosen)
    if example and len(chosen.other_formats) >= min(len(sources), MANY_FILES):
        path, error = example
        files = counted(len(chosen.other_formats), "file")
        yield f"passed over {files} that rfpca does not read; as for {path}, {error.cause}. {error.remedy}"
    if chosen.unread_texts:
        yield (
            f"passed over tables that do not end in .csv or .tsv, such as {listed(chosen.unread_texts)}; "
            "to read them, name them"
        )


def _commonest_other_format(chosen: Chosen) -> tuple[str, NotItemsError] | None:
    """The first file of the commonest format that is not read."""
    causes = Counter(error.cause for _, error in chosen.other_formats)
    return max(chosen.other_formats, key=lambda other: causes[other[1].cause], default=None)


def _with_misfits_broken(
    sources: list[Source], sensors: Sensors | None, expected: Shape | None, *, continued: bool
) -> list[Source]:
    """The sources, of which those with items of the wrong shape are Broken. Pictures can be resized; arrays cannot."""
    readable = [source for source in sources if not isinstance(source, Broken)]
    others = [source for source in readable if not isinstance(source, Recording)]
    arrays = [source for source in others if not source.picture]
    if sensors is not None:
        wanted = f"the recordings have {len(sensors.names)} sensors"
        misfits = [source for source in others if not stands_in_for(source, sensors)]
    elif arrays:
        shape = expected or commonest((source.shape, source.count) for source in arrays)
        wanted = f"{'the model takes' if expected else 'the other arrays have items of'} {shape_text(shape)}"
        misfits = [source for source in arrays if source.shape != shape]
    else:
        return sources
    if len(misfits) == len(readable) and not continued:
        return sources  # nothing fits, and the preparation says so
    broken = {}
    for source in misfits:
        cause = f"it holds items of {shape_text(source.shape)}, but {wanted}"
        error = UnreadableError(cause, "Give items of one shape. See also --axis.")
        broken[id(source)] = Broken.of(source.name, error, source.first)
    return [broken.get(id(source), source) for source in sources]


def _nothing_to_read(catalog: Catalog, chosen: Chosen) -> RfpcaError:
    for source in catalog.sources:
        if isinstance(source, Broken):
            return nothing_readable(catalog.label, catalog.count, source.name, source)
    if chosen.refusals:
        return NotItemsError(*unreadable(*chosen.refusals[0]).args)
    if example := _commonest_other_format(chosen) or chosen.without_items:
        path, error = example
        return NotItemsError(f"there are no items in {catalog.label}; as for {path}, {error.cause}", error.remedy)
    others = f", only files of other kinds, such as {catalog.other_files[0]}" if catalog.other_files else ""
    return NotItemsError(
        f"there are no images, arrays, recordings or video in {catalog.label}{others}", f"rfpca reads {SUPPORTED}."
    )


def _check_options_apply(catalog: Catalog, hints: Hints) -> None:
    """Refuses an option for a format that the inputs do not hold."""
    arrays = [source for source in catalog.readable if isinstance(source, Array)]
    recordings = {source.kind for source in catalog.readable if isinstance(source, Recording)}
    in_container = "array" in recordings or any(array.dataset is not None for array in arrays)
    for names, applies, what in (
        ("dataset", in_container, "an HDF5, NPZ or MATLAB file"),
        ("axis", arrays or "array" in recordings, "an array"),
        ("shape", arrays, "an array"),
        ("channel", any(each.channel is not None for each in catalog.readable), "a picture or a stack with channels"),
        ("window step columns exclude", recordings, "a CSV, TSV or sound file, or a long signal in an array"),
        ("time missing", recordings - {"sound"}, "a CSV or TSV file, or a long signal in an array"),
        ("item_per_row header_line encoding", "table" in recordings, "a CSV or TSV file"),
        ("rate", recordings or arrays, "a recording or an array"),
    ):
        for name in names.split():
            given = getattr(hints.settings, name) is not getattr(ReadSettings, name) and name not in hints.inherited
            if given and not applies:
                option = f"--{name.replace('_', '-')}"
                raise RfpcaError(
                    f"{option} applies to {what}, and there is none in {catalog.label}",
                    f"Leave out {option}.{INSTEAD.get(name, '')}",
                )


def _check_stacks_are_not_pictures(catalog: Catalog, hints: Hints) -> None:
    """Refuses many arrays such as 64x64x3. They are probably pictures, but each could be 64 recordings of 3 sensors."""
    is_settled = hints.expected or hints.settings.shape or hints.settings.axis is not None
    arrays = [source for source in catalog.readable if isinstance(source, Array)]
    if is_settled or len(arrays) < max(len(catalog.readable), MANY_FILES):
        return
    first = arrays[0]
    dimensions = first.layout.dimensions
    all_alike = all(array.layout.dimensions == dimensions for array in arrays)
    may_have_channels = len(dimensions) == 3 and (dimensions[0] in CHANNEL_COUNTS or dimensions[2] in CHANNEL_COUNTS)
    if all_alike and may_have_channels and first.count > 1:
        plane = dimensions[:2] if dimensions[2] in CHANNEL_COUNTS else dimensions[1:]
        raise RfpcaError(
            f"the arrays in {catalog.label} are each {shape_text(dimensions)}: one picture with channels, or a stack",
            f"Give --shape {shape_text(plane)} for pictures, or --axis {first.layout.item_axis} for stacks.",
        )
