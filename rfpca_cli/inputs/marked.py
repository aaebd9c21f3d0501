"""The catalog of inputs among which are files of marks."""

import os
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from rfpca_cli.errors import RfpcaError
from rfpca_cli.inputs.catalog import Catalog
from rfpca_cli.inputs.files import Found, find_files
from rfpca_cli.inputs.marks import Mark, Marks
from rfpca_cli.options import ReadSettings, given_in
from rfpca_cli.readers.source import Broken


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


def marked_catalog(
    inputs: Sequence[str], marked: Mapping[str, Marks], wanted: Mark | None, build: Callable[[list[Found]], Catalog]
) -> Catalog:
    """The catalog of the other inputs and of the items with the `wanted` mark. Of two marks, the later one counts."""
    label = " and ".join(marked)
    latest = {item: mark for marks in marked.values() for item, mark in marks.items.items()}
    indices = defaultdict(set)
    for (path, index), mark in latest.items():
        if wanted in (None, mark):
            indices[path].add(index)
    if not indices:
        raise RfpcaError(f"{label} marks no item as {wanted or 'fine or faulty'}", "Leave it out, or mark some.")
    others = find_files([path for path in inputs if path not in marked])
    whole = {os.path.abspath(file.path) for file in others}
    chosen = {path: np.array(sorted(some)) for path, some in indices.items() if path not in whole}
    catalog = build(others + find_files(list(chosen)))
    for source in catalog.sources:
        held = range(source.first, source.first + source.count)
        if isinstance(source, Broken):  # it gets its own warning
            indices[source.name].clear()
        indices[source.name] = {index for index in indices[source.name] if index not in held}
    absent = next((path for path in chosen if indices[path]), None)
    if absent is not None:
        raise RfpcaError(
            f"{label} marks item {min(indices[absent])} of {absent}, which has no such item",
            "The file has changed since the report was made. Make the report again.",
        )
    return catalog.only(chosen)
