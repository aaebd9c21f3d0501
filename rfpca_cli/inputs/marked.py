"""Catalogs of items that the user has sorted: by files of marks, or as examples of faults."""

import hashlib
import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rfpca_cli.errors import RfpcaError
from rfpca_cli.inputs.catalog import Catalog
from rfpca_cli.inputs.files import Found, find_files
from rfpca_cli.inputs.marks import Entry, Mark, Marks, cut_of, fingerprint_of, read_marks
from rfpca_cli.options import ReadSettings, given_in
from rfpca_cli.readers.fingerprints import UNREADABLE, fingerprints_of
from rfpca_cli.readers.recording import Recording
from rfpca_cli.readers.source import Broken, Source
from rfpca_cli.readers.tables.table import Table

MARK_AGAIN = "Make the report again, and mark what it shows now."


def reading_for(marked: Mapping[str, Marks], reading: ReadSettings) -> ReadSettings:
    """The settings with those of the marks files. An index means the same item only if it is counted the same way."""
    for path, marks in marked.items():
        for name, value in given_in(reading).items():
            if marks.reading.get(name, value) != value:
                raise RfpcaError(
                    f"the items in {path} were read with another --{name.replace('_', '-')}",
                    "Leave the option out, and give only marks that were made with the same options.",
                )
        reading = replace(reading, **marks.reading)
    return reading


def latest_marks(marked: Mapping[str, Marks]) -> dict[tuple[str, int], Entry]:
    """By real path and index. Of two marks for one item, the later one counts."""
    return {
        (os.path.realpath(path), index): entry
        for marks in marked.values()
        for (path, index), entry in marks.items.items()
    }


def marks_among(inputs: Sequence[str], mark: Mark) -> list[str]:
    """The files of marks among these inputs, if between them they give any item this mark."""
    marked = {path: marks for path in inputs if (marks := read_marks(path)) is not None}
    return list(marked) if any(entry.mark == mark for entry in latest_marks(marked).values()) else []


def marked_catalog(
    inputs: Sequence[str], marked: Mapping[str, Marks], wanted: Mark | None, build: Callable[[list[Found]], Catalog]
) -> Catalog:
    """The catalog of the items with the `wanted` mark, and of those in the other inputs that have no other mark."""
    label = " and ".join(marked)
    chosen: dict[str, dict[int, Entry]] = defaultdict(dict)
    unwanted = defaultdict(set)
    for (path, index), entry in latest_marks(marked).items():
        if wanted in (None, entry.mark):
            chosen[path][index] = entry
        else:
            unwanted[path].add(index)
    others = find_files([path for path in inputs if path not in marked])
    if not (chosen or others):
        raise RfpcaError(f"{label} marks no item as {wanted or 'fine or faulty'}", "Leave it out, or mark some.")
    if lost := next((path for path in chosen if not os.path.exists(path)), None):
        raise RfpcaError(f"{label} marks {lost}, which is no longer there", f"Put it back. Or else: {MARK_AGAIN}")

    # A file is listed under the name that the marks give it, since its folder may name its kind.
    names = {os.path.realpath(path): path for marks in marked.values() for path, _ in marks.items}
    whole = {os.path.realpath(file.path) for file in others}
    further = {names[path]: np.array(sorted(entries)) for path, entries in chosen.items() if path not in whole}
    catalog = build(others + find_files(list(further)))
    by_path = defaultdict(list)
    for source in catalog.sources:
        by_path[os.path.realpath(source.path)].append(source)
    for path, entries in chosen.items():
        for index, entry in entries.items():
            _check_is_as_marked(by_path[path], index, entry, f"{label} marks item {index} of {names[path]}")
    return _without(catalog.only(further), lambda source: unwanted[os.path.realpath(source.path)])


def _check_is_as_marked(sources: Sequence[Source], index: int, entry: Entry, marks_it: str) -> None:
    """Refuses a mark whose item is not the one that was seen. `sources` are those of its file."""
    if sources and entry.cut not in (None, cut := cut_of(sources[0])) and not isinstance(sources[0], Broken):
        raise RfpcaError(
            f"{marks_it}, which was read {_cut_text(entry.cut or {})} and is now read {_cut_text(cut)}",
            "Use a model and options that cut it as it was marked, or make the report again with these.",
        )
    source = next((each for each in sources if each.first <= index < each.first + each.count), None)
    if isinstance(source, Broken) or (source is None and any(isinstance(each, Broken) for each in sources)):
        return  # it gets its own warning
    if source is None:
        raise RfpcaError(f"{marks_it}, which has no such item", f"The file has changed. {MARK_AGAIN}")
    if entry.fingerprint is not None and entry.fingerprint != fingerprint_of(source, index):
        raise RfpcaError(f"{marks_it}, which has changed since it was marked", MARK_AGAIN)


def _cut_text(cut: Mapping[str, Any]) -> str:
    if "window" in cut:
        return f"with --window {cut['window']} --step {cut.get('step')}"
    return "with --item-per-row" if cut else "with no --window"


def without_examples(catalog: Catalog, examples: Catalog) -> Catalog:
    """The catalog less the items that are among the examples, in the same file or as copies, or that overlap one."""
    by_file: dict[bytes, set[int]] = defaultdict(set)  # the examples' indices, by their file's digest
    sizes: set[int] = set()
    fingerprints: set[int] = set()
    for source, span in zip(examples.sources, examples.spans, strict=True):
        if _is_slow(source):
            by_file[_file_digest(source)].update(source.first + at for at in span)
            sizes.add(os.path.getsize(source.path))
        if not isinstance(source, Table):
            fingerprints.update(fingerprints_of(source, span.start, span.stop, decoded=True))
    fingerprints.discard(UNREADABLE)

    def among_examples(source: Source) -> Iterable[int]:
        if _is_slow(source):
            return by_file[_file_digest(source)] if os.path.getsize(source.path) in sizes else ()
        own = fingerprints_of(source, 0, source.count)
        return [index for index, fingerprint in enumerate(own, source.first) if fingerprint in fingerprints]

    def with_overlapping(source: Source) -> set[int]:
        reach = (source.window - 1) // source.step if isinstance(source, Recording) and source.window else 0
        return {index + offset for index in among_examples(source) for offset in range(-reach, reach + 1)}

    return _without(catalog, with_overlapping)


def _is_slow(source: Source) -> bool:
    """Whether its items take so long to read that a copy is better known by the bytes of its file."""
    return isinstance(source, Table) or (source.picture and source.count == 1)


def _file_digest(source: Source) -> bytes:
    with open(source.path, "rb") as file:
        return hashlib.file_digest(file, "sha256").digest()


def _without(catalog: Catalog, unwanted: Callable[[Source], set[int]]) -> Catalog:
    """The catalog less the `unwanted` indices of each source's file."""
    sources = {id(source): source for source in catalog.sources}.values()
    dropped: dict[str, set[int]] = defaultdict(set)
    for source in sources:
        dropped[source.name] |= unwanted(source)
    ends = {source.name: source.first + source.count for source in sources}
    rest = catalog.only({name: np.setdiff1d(range(ends[name]), list(some)) for name, some in dropped.items() if some})
    if catalog.count and not rest.count:
        raise RfpcaError(f"each item of {catalog.label} is given as both normal and faulty", "Check the inputs.")
    return rest
