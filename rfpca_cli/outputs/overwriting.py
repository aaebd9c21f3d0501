"""Refusing to replace data that is like the inputs. In `-o in/*.csv`, the shell makes the first file the output."""

import os
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

from rfpca_cli.errors import RfpcaError
from rfpca_cli.sources.catalog.file_filter import name_pattern
from rfpca_cli.sources.readers.formats import family_of, format_of, look
from rfpca_cli.sources.readers.hints import Hints
from rfpca_cli.sources.recording import Recording
from rfpca_cli.sources.source import Source


def check_not_data(outputs: Iterable[str], inputs: Sequence[Source], hints: Hints, stacks: Collection[str]) -> None:
    """`stacks` are the outputs that hold items, and so are like the inputs even if an earlier run wrote them."""
    for path in outputs:
        if not (os.path.isfile(path) and os.path.getsize(path)):
            continue
        suffix = os.path.splitext(path)[1].lower()
        if not (peers := [each for each in inputs if each.name.lower().endswith(suffix)]):
            continue
        outcome = look(path, replace(hints, shared={}), family_of(format_of(path))).outcome
        if not isinstance(outcome, list):
            continue
        folder, pattern = os.path.dirname(os.path.abspath(path)), name_pattern(path)
        for peer in peers:
            in_series = name_pattern(peer.name) == pattern and os.path.dirname(os.path.abspath(peer.name)) == folder
            if in_series or (path not in stacks and _alike(outcome[0], peer)):
                raise RfpcaError(
                    f"cannot write {path}: it holds data like {peer.name}, and is no result of rfpca's",
                    "Check that the option is followed by the output's name. To replace the file, delete it first.",
                )


def _alike(source: Source, other: Source) -> bool:
    if isinstance(source, Recording) and isinstance(other, Recording):
        return source.header == other.header
    return source.shape == other.shape or (source.picture and other.picture)
