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
    """An index means the same item only if the files are read as they were for the report."""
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
    """Where two files mark one item, the later one counts."""
    label, indices = " and ".join(marked), defaultdict(set)
    for (path, index), mark in {item: mark for each in marked.values() for item, mark in each.items.items()}.items():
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
        # A file that cannot be read gets its own warning.
        indices[source.name] = {at for at in indices[source.name] if at not in held and not isinstance(source, Broken)}
    if absent := next((path for path in chosen if indices[path]), None):
        raise RfpcaError(
            f"{label} marks item {min(indices[absent])} of {absent}, which has no such item",
            "The file has changed since the report was made. Make the report again.",
        )
    return catalog.only(chosen)
