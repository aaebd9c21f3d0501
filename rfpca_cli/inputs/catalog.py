"""Every item of a run, numbered in input order, from the files' headers alone."""

import os
from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate
from typing import Any, TypeVar

import numpy as np

from rfpca_cli.arrays import Ints
from rfpca_cli.errors import RfpcaError, UnreadableError
from rfpca_cli.inputs.file_filter import Chosen, choose_sources, unreadable
from rfpca_cli.inputs.files import Found
from rfpca_cli.inputs.recordings import spare_rows, with_sensors
from rfpca_cli.options import ReadSettings, Sensors, Shape, shape_text
from rfpca_cli.readers.arrays import CHANNEL_COUNTS, Array
from rfpca_cli.readers.formats import SUPPORTED
from rfpca_cli.readers.names import listed
from rfpca_cli.readers.recording import Recording
from rfpca_cli.readers.source import Broken, Hints, NotItemsError, Source

MANY_FILES, MANY_COLUMNS = 5, 12
INSTEAD = {
    "shape": " To resize images, use --size.",
    "channel": " To choose a recording's channels, use --columns.",
    "item_per_row": " For the rows of an array, use --shape POINTSx1.",
}

Value = TypeVar("Value")


@dataclass(frozen=True)
class Catalog:
    inputs: Sequence[str]  # as they were given
    sources: list[Source]
    other_files: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    sensors: Sensors | None = None  # if the items are recordings
    shared: dict[str, Any] = field(default_factory=dict)  # as in Hints
    rate: float | None = None  # as --rate gave it
    notes: list[str] = field(default_factory=list)
    may_be_empty: bool = False  # whether it is no error that no item is readable, or that there is none
    chosen: list[range] | None = None  # as `spans`, if only some items are in the run

    @cached_property
    def spans(self) -> list[range]:
        """For each source, those of its own items that are in the run."""
        return [range(source.count) for source in self.sources] if self.chosen is None else self.chosen

    def only(self, indices: Mapping[str, Ints]) -> "Catalog":
        """Of the files with these names, only the items with these ascending indices. Other files stay whole."""
        sources, chosen = list[Source](), list[range]()
        for source, span in zip(self.sources, self.spans, strict=True):
            runs = [span]
            if source.name in indices:
                own = indices[source.name] - source.first
                own = own[(own >= span.start) & (own < span.stop)]
                pieces = np.split(own, np.flatnonzero(np.diff(own) > 1) + 1)
                runs = [range(int(piece[0]), int(piece[-1]) + 1) for piece in pieces if len(piece)]
            sources += [source] * len(runs)
            chosen += runs
        return replace(self, sources=sources, chosen=chosen)

    @property
    def label(self) -> str:
        """The inputs, in a few words."""
        return ", ".join(self.inputs[:3]) + (f" and {len(self.inputs) - 3} more" if len(self.inputs) > 3 else "")

    @cached_property
    def _starts(self) -> list[int]:
        return [0, *accumulate(map(len, self.spans))]

    @property
    def count(self) -> int:
        return self._starts[-1]

    @cached_property
    def readable(self) -> list[Source]:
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
        return self.sources[at], self.sources[at].first + self.spans[at][item - self._starts[at]]


def build_catalog(
    inputs: Sequence[str], files: Sequence[Found], hints: Hints, mask: str | None, advance: Callable[[int], None]
) -> Catalog:
    chosen = choose_sources(files, hints, mask, advance)
    continued = any(file.known for file in files)
    catalog = catalog_of(inputs, chosen.sources, hints, chosen.other_files, continued=continued)
    if not (catalog.readable or catalog.may_be_empty):
        raise _nothing_to_read(catalog, chosen)
    catalog.warnings.extend(_first_few([f"passed over {path}: {error.cause}" for path, error in chosen.refusals]))
    if continued:  # the rest is about the inputs as a whole, and the first run has said it
        return catalog
    if len(unread := chosen.unread_recordings) > max(len(catalog.sources), MANY_FILES) and catalog.sources:
        pattern = os.path.join(os.path.dirname(unread[0]), f"*{os.path.splitext(unread[0])[1]}")
        catalog.warnings.append(
            f"passed over {len(unread):,} tables or sound files, because the inputs also hold other items, such as "
            f"{catalog.sources[0].name}; to read them, name them: {pattern}"
        )
    if chosen.unread_texts:
        catalog.warnings.append(
            f"passed over tables that do not end in .csv or .tsv, such as {listed(chosen.unread_texts)}; "
            "to read them, name them"
        )
    _check_stacks_are_not_pictures(catalog, hints)
    return catalog


def catalog_of(
    inputs: Sequence[str],
    sources: list[Source],
    hints: Hints,
    other_files: Sequence[str] = (),
    *,
    continued: bool = False,
) -> Catalog:
    """Gives recordings their sensors, and makes a source that does not fit in with the rest unreadable.

    `continued` says that earlier runs have read other files of the same inputs.
    """
    sources, sensors, warnings = with_sensors(sources, hints)
    sources = _with_misfits_broken(sources, sensors or hints.sensors, hints.expected, continued)
    if hints.settings.strict and (broken := next((each for each in sources if isinstance(each, Broken)), None)):
        raise unreadable(broken.name, RfpcaError(broken.cause, broken.remedy))
    notes = list(dict.fromkeys(note for source in sources for note in source.notes))
    spare = spare_rows(sources)
    catalog = Catalog(
        inputs,
        sources,
        list(other_files),
        _first_few(warnings, MANY_COLUMNS) + spare * (not hints.only_new) + _first_few(notes),
        sensors,
        hints.shared,
        hints.settings.rate,
        spare * hints.only_new,
        hints.only_new,
    )
    if catalog.readable:
        _check_options_apply(catalog, hints)
    return catalog


def _first_few(warnings: list[str], most: int = MANY_FILES) -> list[str]:
    more = f" (and {len(warnings) - most:,} more warnings of this kind)" * (len(warnings) > most)
    return [text + more * (at == most) for at, text in enumerate(warnings[:most], 1)]


def _with_misfits_broken(
    sources: list[Source], sensors: Sensors | None, expected: Shape | None, continued: bool
) -> list[Source]:
    """Pictures can be resized, and arrays cannot. If nothing fits, it is left to the preparation to say so."""
    sound = [source for source in sources if not isinstance(source, Broken)]
    others = [source for source in sound if not isinstance(source, Recording)]
    if sensors is not None:
        wanted = f"the recordings have {len(sensors.names)} sensors"
        misfits = [source for source in others if not stands_in_for(source, sensors)]
    elif arrays := [source for source in others if not source.picture]:
        shape = expected or commonest((source.shape, source.count) for source in arrays)
        wanted = f"{'the model takes' if expected else 'the other arrays have items of'} {shape_text(shape)}"
        misfits = [source for source in arrays if source.shape != shape]
    else:
        return sources
    if len(misfits) == len(sound) and not continued:
        return sources
    remedy = "Give items of one shape. See also --axis."
    broken = {
        id(each): Broken.of(
            each.name, UnreadableError(f"it holds items of {shape_text(each.shape)}, but {wanted}", remedy), each.first
        )
        for each in misfits
    }
    return [broken.get(id(source), source) for source in sources]


def stands_in_for(source: Source, sensors: Sensors) -> bool:
    """An array's items may be recordings, with the sensors in the model's order."""
    return not source.picture and source.channels == 1 and source.shape[1] == len(sensors.names)


def commonest(counted: Iterable[tuple[Value, int]]) -> Value:
    totals: Counter[Value] = Counter()
    for value, count in counted:
        totals[value] += count
    return totals.most_common(1)[0][0]


def nothing_readable(label: str, count: int, path: str, error: RfpcaError) -> UnreadableError:
    first = unreadable(path, error)
    return (
        first
        if count == 1
        else UnreadableError(f"nothing in {label} could be used; first, {first.cause}", first.remedy)
    )


def _nothing_to_read(catalog: Catalog, chosen: Chosen) -> RfpcaError:
    for source in catalog.sources:
        if isinstance(source, Broken):
            return nothing_readable(catalog.label, catalog.count, source.name, RfpcaError(source.cause, source.remedy))
    if chosen.refusals:
        return NotItemsError(*unreadable(*chosen.refusals[0]).args)
    if chosen.without_items is not None:
        path, error = chosen.without_items
        return NotItemsError(f"there are no items in {catalog.label}; as for {path}, {error.cause}", error.remedy)
    others = f", only files of other kinds, such as {catalog.other_files[0]}" if catalog.other_files else ""
    return NotItemsError(
        f"there are no images, arrays, recordings or video in {catalog.label}{others}", f"rfpca reads {SUPPORTED}."
    )


def _check_options_apply(catalog: Catalog, hints: Hints) -> None:
    arrays = [source for source in catalog.readable if isinstance(source, Array)]
    kinds = {source.kind for source in catalog.readable if isinstance(source, Recording)}
    in_container = "array" in kinds or any(array.dataset is not None for array in arrays)
    for names, applies, what in (
        ("dataset", in_container, "an HDF5, NPZ or MATLAB file"),
        ("axis", arrays or "array" in kinds, "an array"),
        ("shape", arrays, "an array"),
        ("channel", any(each.channel is not None for each in catalog.readable), "a picture or a stack with channels"),
        ("window step columns exclude", kinds, "a CSV, TSV or sound file, or a long signal in an array"),
        ("time missing", kinds - {"sound"}, "a CSV or TSV file, or a long signal in an array"),
        ("item_per_row header_line encoding", "table" in kinds, "a CSV or TSV file"),
        ("rate", kinds or arrays, "a recording or an array"),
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
    """Many arrays of 64x64x3 are probably pictures, but each could as well be 64 recordings from three sensors."""
    if hints.expected or hints.settings.shape or hints.settings.axis is not None or len(catalog.readable) < MANY_FILES:
        return
    shapes = {source.layout.dimensions if isinstance(source, Array) else () for source in catalog.readable}
    dimensions = shapes.pop()
    if shapes or len(dimensions) != 3 or not {dimensions[0], dimensions[2]} & set(CHANNEL_COUNTS):
        return
    first = catalog.readable[0]
    plane = dimensions[:2] if dimensions[2] in CHANNEL_COUNTS else dimensions[1:]
    if first.count > 1 and isinstance(first, Array):
        raise RfpcaError(
            f"the arrays in {catalog.label} are each {shape_text(dimensions)}: one picture with channels, or a stack",
            f"Give --shape {shape_text(plane)} for pictures, or --axis {first.layout.item_axis} for stacks.",
        )
