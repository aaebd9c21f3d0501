"""Probing a file of arrays, which holds either a stack of items or, under --window, one long signal.

A signal is a vector, a matrix of samples × sensors, or a vector for each sensor.
"""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from rfpca_cli.arrays import Numbers
from rfpca_cli.errors import UnreadableError
from rfpca_cli.options import RecordingKind, shape_text
from rfpca_cli.readers.arrays import Dimensions, Shapes
from rfpca_cli.readers.names import find_names, find_variables, labelled, listed, name_key, spellings
from rfpca_cli.readers.recording import MAX_COLUMNS, MAX_SENSORS, Recording, cut_into_items
from rfpca_cli.readers.source import Broken, Hints, Source, with_notes

# A bare `rate` is left out: it is as often the speed of a shaft.
RATE_NAME = re.compile(r"(?:fs|sr|srate|sfreq|fsamp(?:le)?|sampl(?:e|ing)(?:rate|freq|frequency))(?:hz)?")
SPACING_NAME = re.compile(r"(?:wf)?increment|dt|deltat|sampl(?:e|ing)(?:interval|period)")  # in seconds

OpenArray = Callable[[str, Hints], Sequence[Source]]  # the sources of the array with this name
RatesOf = Callable[[list[str]], Iterable[float]]  # the sampling rates that the file states for these arrays
ChooseStack = Callable[[], tuple[list[str], list[str]]]  # the stack's pieces, usually one, and notes on what was left


@dataclass(frozen=True, kw_only=True)
class Signal(Recording):
    kind: ClassVar[RecordingKind] = "array"

    # For each variable, its pieces end to end. Each is an array whose items are single rows of the signal.
    variables: tuple[tuple[Source, ...], ...] = field(repr=False)

    @property
    def portable(self) -> bool:
        return all(piece.portable for pieces in self.variables for piece in pieces)

    def stored(self, first: int, stop: int | None, columns: tuple[int, ...]) -> Numbers:
        found: dict[int, Numbers] = {}
        offset = 0
        for pieces in self.variables:
            own_columns = range(offset, offset + pieces[0].shape[1])
            offset = own_columns.stop
            if any(at in own_columns for at in columns):
                found |= zip(own_columns, _rows(pieces, first, stop or 0).T, strict=True)
        return np.stack([found[at] for at in columns]).T


def probe_arrays(
    path: str, shapes: Shapes, hints: Hints, open_array: OpenArray, rates_of: RatesOf, choose_stack: ChooseStack
) -> list[Source]:
    """Describe the signal among a file's arrays, or else the stack."""
    if holds_signal(shapes, hints):
        return probe_signal(path, shapes, open_array, rates_of, hints)
    names, notes = choose_stack()
    if len(names) == 1:
        return with_notes(open_array(names[0], hints), notes)
    sources: list[Source] = []
    for name in names:
        first = sum(source.count for source in sources)
        try:
            sources += [replace(source, first=first + source.first) for source in open_array(name, hints)]
        except UnreadableError as error:
            sources.append(Broken.of(path, error, first=first))
    return with_notes(sources, notes)


def holds_signal(shapes: Shapes, hints: Hints) -> bool:
    """Whether windows are to be cut from these arrays. A stack is taken as windows that have been cut already."""
    if hints.settings.window is None or hints.settings.shape is not None:
        return False
    named = [shape for name, shape in shapes.items() if _lies_in(name, hints.settings.dataset)]
    return _may_be_signal(max(named or shapes.values(), key=math.prod, default=()))


def probe_signal(path: str, shapes: Shapes, open_array: OpenArray, rates_of: RatesOf, hints: Hints) -> list[Source]:
    chosen, unread = _choose_variables(shapes, hints)
    opened = [open_array(name, replace(hints, along_time=True)) for name in chosen]
    variables = tuple(tuple(piece for piece in pieces if not isinstance(piece, Broken)) for pieces in opened)
    heads = [pieces[0] for pieces in variables]
    header = _header(chosen, widths=[head.shape[1] for head in heads])
    rates = {rate for rate in rates_of(chosen) if 0 < rate < math.inf}
    notes = [note for head in heads for note in head.notes]
    if unread:
        notes.append(f"{path}: read {listed(chosen)}, and not {listed(unread)}; --dataset chooses")
    rows = sum(piece.count for piece in variables[0])
    signal = Signal(
        name=path,
        header=header,
        variables=variables,
        rate=float(rates.pop()) if len(rates) == 1 else None,
        itemsize=max(head.itemsize for head in heads),
        notes=tuple(notes),
        stands_for=tuple(other for head in heads for other in head.stands_for),
        **cut_into_items(rows, len(header), hints.settings),
    )
    cut = [replace(piece, first=signal.count) for pieces in opened for piece in pieces if isinstance(piece, Broken)]
    return [signal, *cut]


def rates_in_scalars(shapes: Shapes, load: Callable[[str], Numbers]) -> list[float]:
    """The sampling rates that a file's arrays of one number state."""
    names = [name for name, shape in shapes.items() if math.prod(shape) == 1 and states_rate(name)]
    return [rate_from(name, load(name).real.item()) for name in names]


def states_rate(name: str) -> bool:
    return any(pattern.fullmatch(_last_key(name)) for pattern in (RATE_NAME, SPACING_NAME))


def rate_from(name: str, value: float) -> float:
    """The rate in Hz, from a variable or an attribute that states either it or the time between samples."""
    return float(f"{1 / value:.7g}") if value and SPACING_NAME.fullmatch(_last_key(name)) else value


def _last_key(name: str) -> str:
    """The key of a name's last part, without a prefix such as X097."""
    return name_key(re.split(r"[/.]", name)[-1]).lstrip("x0123456789")


def _may_be_signal(shape: Dimensions) -> bool:
    return len(shape) in (1, 2) and math.prod(shape) > 1


def _lies_in(name: str, dataset: str | None) -> bool:
    """Whether an array is the given dataset, or is in that group, struct or cell array."""
    if dataset is None:
        return False
    return re.match(re.escape(dataset.strip("/")) + r"(?:$|[/.{])", name.lstrip("/")) is not None


def _choose_variables(shapes: Shapes, hints: Hints) -> tuple[list[str], list[str]]:
    """The arrays of one length that have the wanted sensors, or else the longest; and others that are worth a note."""
    groups = _groups_by_length(shapes, hints.settings.dataset)
    wanted = hints.settings.columns or (hints.sensors.names if hints.sensors else ())
    merits = {}  # by length: how many of the wanted sensors are found, and how many as they are spelt
    for length, group in groups.items():
        names = [name.lstrip("/") for name in group]
        merits[length] = [sum(map(bool, find(wanted, names))) for find in (find_variables, find_names)]
    best = max(groups, key=lambda length: (merits[length], length))
    others = [length for length in groups if length != best and length >= (hints.settings.window or 0)]
    if merits[best][0]:  # beside the wanted sensors, only a second run of them matters
        others = [length for length in others if merits[length][0]]
    return groups[best], [name for length in others for name in groups[length]]


def _groups_by_length(shapes: Shapes, dataset: str | None) -> dict[int, list[str]]:
    """The names of the arrays that may be a signal, and that --dataset allows."""
    groups = defaultdict(list)
    for name, shape in shapes.items():
        if _may_be_signal(shape):
            groups[max(shape)].append(name)
    if dataset is None:
        return groups
    allowed = defaultdict(list)
    for length, group in groups.items():
        for name, unnumbered in zip(group, spellings(group)[1], strict=True):
            if _lies_in(name, dataset) or _lies_in(unnumbered, dataset):
                allowed[length].append(name)
    if not allowed:
        held = listed([f"{name} ({shape_text(shape)})" for name, shape in shapes.items()])
        raise UnreadableError(f"it holds no signal named {dataset}", f"It holds: {held}")
    return allowed


def _header(names: list[str], widths: list[int]) -> tuple[str, ...]:
    """The name of each column. Those of a lone matrix have none, and those of several are numbered."""
    if sum(widths) > MAX_COLUMNS:
        raise UnreadableError(
            f"as a signal it has {sum(widths):,} sensors, over the limit of {MAX_SENSORS:,}",
            "Give a vector, or an array of samples × sensors.",
        )
    header: list[str] = []
    for name, width in zip(names, widths, strict=True):
        unnamed = [""] * width
        if width == 1:
            header.append(name.lstrip("/"))
        else:
            header += unnamed if len(names) == 1 else labelled(unnamed, name.lstrip("/"))
    return tuple(header)


def _rows(pieces: Sequence[Source], first: int, stop: int) -> Numbers:
    """Read (rows, sensors) from the pieces of one variable."""
    parts = []
    for piece in pieces:
        low = max(first - piece.first, 0)
        high = min(stop - piece.first, piece.count)
        if low < high:
            parts.append(piece.read(low, high, piece.shape)[:, 0, :, 0])
    return parts[0] if len(parts) == 1 else np.concatenate(parts)
