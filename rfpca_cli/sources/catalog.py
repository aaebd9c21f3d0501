"""Every item of a run, numbered in input order, from the files' headers alone."""

import os
from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate

from rfpca_cli.errors import RfpcaError, UnreadableError
from rfpca_cli.settings import shape_text
from rfpca_cli.sources.arrays import Array
from rfpca_cli.sources.discovery import Found
from rfpca_cli.sources.formats import SUPPORTED, is_note, look
from rfpca_cli.sources.layout import CHANNEL_COUNTS, Hints
from rfpca_cli.sources.source import Broken, NotItemsError, OwnFileError, Source

MANY_FILES = 5


@dataclass(frozen=True)
class Catalog:
    label: str  # the inputs, in a few words
    sources: list[Source]
    other_files: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @cached_property
    def _starts(self) -> list[int]:
        return [0, *accumulate(source.count for source in self.sources)]

    @property
    def count(self) -> int:
        return self._starts[-1]

    @cached_property
    def sound(self) -> list[Source]:
        return [source for source in self.sources if not isinstance(source, Broken)]

    def name_of(self, item: int) -> str:
        """For messages."""
        source, index = self.locate(item)
        return source.name if source.count == 1 and not index else f"{source.name}, item {index}"

    def locate(self, item: int) -> tuple[Source, int]:
        """An item's source, and its index in that file."""
        at = bisect_right(self._starts, item) - 1
        return self.sources[at], self.sources[at].first + item - self._starts[at]


def label_of(inputs: Sequence[str]) -> str:
    return ", ".join(inputs[:3]) + (f" and {len(inputs) - 3} more" if len(inputs) > 3 else "")


def build_catalog(
    label: str, files: Sequence[Found], hints: Hints, mask: str | None, advance: Callable[[int], None]
) -> Catalog:
    catalog = Catalog(label, [])
    mask_status = os.stat(mask) if mask and os.path.exists(mask) else None
    refusals: list[tuple[str, NotItemsError]] = []
    for path, named, problem in files:
        advance(1)
        try:
            if problem is not None:
                raise UnreadableError(problem, "Check its permissions.")
            if named or not (mask_status and os.path.exists(path) and os.path.samestat(mask_status, os.stat(path))):
                catalog.sources.extend(look(path, hints))
        except NotItemsError as error:
            if named:
                refusals.append((path, error))
            if not (isinstance(error, OwnFileError) or is_note(path)):
                catalog.other_files.append(path)
        except UnreadableError as error:
            if hints.settings.strict:
                raise unreadable(path, error) from None
            catalog.sources.append(Broken.of(path, error))

    if not catalog.sound:
        raise _nothing_to_read(catalog, refusals)
    catalog.warnings.extend(f"passed over {path}: {error.cause}" for path, error in refusals[:5])
    catalog.warnings.extend([note for source in catalog.sources for note in source.notes][:5])
    _check_options_apply(catalog, hints)
    _check_stacks_are_not_pictures(catalog, hints)
    return catalog


def unreadable(path: str, error: RfpcaError) -> RfpcaError:
    return RfpcaError(f"cannot read {path}: {error.cause}", error.remedy)


def nothing_readable(label: str, count: int, path: str, error: RfpcaError) -> RfpcaError:
    first = unreadable(path, error)
    return first if count == 1 else RfpcaError(f"nothing in {label} could be used; first, {first.cause}", first.remedy)


def _nothing_to_read(catalog: Catalog, refusals: list[tuple[str, NotItemsError]]) -> RfpcaError:
    for source in catalog.sources:
        if isinstance(source, Broken):
            return nothing_readable(catalog.label, catalog.count, source.name, RfpcaError(source.cause, source.remedy))
    if refusals:
        return unreadable(*refusals[0])
    others = f", only files of other kinds, such as {catalog.other_files[0]}" if catalog.other_files else ""
    return RfpcaError(f"there are no images or arrays in {catalog.label}{others}", f"rfpca reads {SUPPORTED}.")


def _check_options_apply(catalog: Catalog, hints: Hints) -> None:
    arrays = [source for source in catalog.sound if isinstance(source, Array)]
    settings = hints.settings
    for option, value, applies, kinds in (
        ("--dataset", settings.dataset, any(array.in_container for array in arrays), "an HDF5, NPZ or MATLAB file"),
        ("--axis", settings.axis, bool(arrays), "an array"),
        ("--shape", settings.shape, bool(arrays), "an array"),
    ):
        if value is not None and not applies:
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
